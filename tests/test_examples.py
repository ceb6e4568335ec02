import importlib.util
import json
import os
import re
import shutil
import sys
from pathlib import Path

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


@pytest.fixture
def tutorial(python):
    """Runs a page as it is printed, with this interpreter's folder first on the path."""
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    return lambda page: python(0, ROOT / "scripts/run_tutorial.py", ROOT / "docs" / page, env=path).stdout


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_the_first_tutorial_leads_to_compiled_c(tutorial, tmp_path):
    printed = tutorial("from-matrices.md")
    control = hjb.Controller.load(tmp_path / "results/heat").observer()([0.085, 0.082])
    assert "No warnings" in printed and float(printed.split()[-1]) == pytest.approx(control[0], abs=1e-8)


@pytest.mark.long
def test_the_released_tutorial_still_runs(python):
    assert "No warnings" in python(2, RELEASED / "to_c.py").stdout


@pytest.mark.long
def test_the_tutorial_on_constraints_keeps_them(tutorial):
    printed = tutorial("from-a-function.md")
    assert "No warnings" in printed and "'failures': 0" in printed and float(printed.split()[-1]) < 1


@pytest.mark.long
def test_the_tutorial_on_a_simulator_learns_it(tutorial):
    printed = tutorial("from-a-simulator.md")
    assert "No sign of trouble" in printed and float(printed.split()[-1]) < 0.01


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
