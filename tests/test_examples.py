import importlib.util
import json
import re
import shutil
import subprocess

import pytest
from conftest import ROOT
from references import COSTS

import hjbpod_mpi as hjb
from hjbpod_mpi.report.terminal import brief_summary

EXAMPLES, RELEASED = ROOT / "examples", ROOT / "tests/released/c7829bc/examples"


def changed_since_the_release(script):
    """The released examples are run with the released interface's tests."""
    released = ROOT / "tests/released/v1/examples" / f"{script}.py"
    if released.exists() and released.read_text() == (EXAMPLES / f"{script}.py").read_text():
        pytest.skip("the same script is run as a released example")
    return EXAMPLES / f"{script}.py"


@pytest.mark.parametrize(
    ("script", "ranks", "result"),
    [("own_matrices", 0, "heat"), ("finite_elements", 2, "plate"), ("fenicsx", 2, "fenicsx")],
)
def test_examples_make_good_controllers(python, tmp_path, script, ranks, result):
    if script == "fenicsx" and not importlib.util.find_spec("dolfinx"):
        pytest.skip("FEniCSx is not installed")
    python(ranks, changed_since_the_release(script))
    summary = json.loads((tmp_path / "results" / result / "summary.json").read_text())
    assert summary["gap"] < 0.01 and summary["warnings"] == []


@pytest.mark.long
@pytest.mark.parametrize(("script", "result"), [("petsc_ts", "ts"), ("fenicsx_solver", "fenicsx-solver")])
def test_examples_of_distributed_codes(python, tmp_path, script, result):
    if script == "fenicsx_solver" and not importlib.util.find_spec("dolfinx"):
        pytest.skip("FEniCSx is not installed")
    python(2, EXAMPLES / f"{script}.py")
    summary = json.loads((tmp_path / "results" / result / "summary.json").read_text())
    assert summary["gap"] < 0.01 and summary["warnings"] == []


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_the_tutorial_leads_to_compiled_c(python, hjbpod, tmp_path):
    for script in {path.read_text(): path for path in (RELEASED / "to_c.py", EXAMPLES / "to_c.py")}.values():
        assert "No warnings" in python(2, script).stdout
    hjbpod(0, "export", "results/heat", "--to", "c", "--out", "c")
    subprocess.run(
        ["cc", "-Ic", EXAMPLES / "to_c_main.c", "c/controller.c", "-lm", "-o", "heat"], cwd=tmp_path, check=True
    )
    control = hjb.Controller.load(tmp_path / "results/heat").observer()([0.085, 0.082])
    assert float(subprocess.check_output([tmp_path / "heat"]).split()[-1]) == pytest.approx(control[0], abs=1e-8)
    tutorial = (ROOT / "docs/own-model.md").read_text()
    assert all(line in tutorial for line in (EXAMPLES / "to_c.py").read_text().splitlines()[1:])


def test_step_by_step(python):
    cost = float(re.search(r"cost (\S+)", python(2, changed_since_the_release("step_by_step")).stdout)[1])
    assert cost == pytest.approx(COSTS["semilinear"][2], rel=1e-3)


def test_the_pendulum_swings_up_inside_solve_ivp(python):
    assert "warnings=[]" in python(2, changed_since_the_release("pendulum")).stdout
    assert abs(float(python(0, EXAMPLES / "in_solve_ivp.py").stdout.split()[-1])) < 0.01


def test_the_readme_shows_the_first_example_in_at_most_twelve_lines():
    code = (EXAMPLES / "own_matrices.py").read_text().split('"""')[2].strip()
    assert code in (ROOT / "README.md").read_text()
    assert len([line for line in code.splitlines() if line]) <= 12


def test_the_gallery_runs(python):
    lines = [
        line for line in python(0, ROOT / "scripts/gallery.py", "--quick").stdout.splitlines() if ": cost " in line
    ]
    for name, _, cost, *_ in map(str.split, lines):
        assert float(cost) > 0 and f"gallery/{name.split('.')[0]}.png" in (ROOT / "docs/gallery.md").read_text()
    assert len(lines) == 10


def test_a_brief_verdict_comes_first_and_a_notebook_shows_text_as_text(comm):
    case = hjb.load_case("semilinear")
    result = hjb.solve(case, hjb.Settings(law="riccati"), comm=comm)
    assert brief_summary(result.summary).splitlines()[2].startswith("No warnings")
    result.summary["notes"].append("<script>")
    assert (view := result._repr_html_()).count("<img") == 2 and "<table>" in view and "<script>" not in view
