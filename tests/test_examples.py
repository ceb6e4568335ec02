import json
import re

import pytest
from conftest import ROOT
from references import COSTS

EXAMPLES = ROOT / "examples"


@pytest.mark.parametrize(
    ("script", "ranks", "result"),
    [("own_matrices", 0, "heat"), ("own_matrices", 2, "heat"), ("finite_elements", 2, "plate")],
)
def test_examples_make_good_controllers(python, tmp_path, script, ranks, result):
    python(ranks, EXAMPLES / f"{script}.py")
    summary = json.loads((tmp_path / "results" / result / "summary.json").read_text())
    assert summary["gap"] < 0.01 and summary["warnings"] == []


def test_step_by_step(python):
    cost = float(re.search(r"cost (\S+)", python(2, EXAMPLES / "step_by_step.py").stdout)[1])
    assert cost == pytest.approx(COSTS["semilinear"][2], rel=1e-3)


def test_the_pendulum_swings_up_inside_solve_ivp(python):
    assert "warnings=[]" in python(2, EXAMPLES / "pendulum.py").stdout
    assert abs(float(python(0, EXAMPLES / "in_solve_ivp.py").stdout.split()[-1])) < 0.01


def test_the_readme_shows_the_first_example_in_at_most_twelve_lines():
    code = (EXAMPLES / "own_matrices.py").read_text().split('"""')[2].strip()
    assert code in (ROOT / "README.md").read_text()
    assert len([line for line in code.splitlines() if line]) <= 12
