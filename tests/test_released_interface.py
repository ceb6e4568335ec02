"""A program written against a release keeps working. `released/` records what each one offered."""

import argparse
import inspect
import json
import shutil
from dataclasses import replace
from functools import reduce

import pytest
from conftest import ROOT, quick_fits, with_euler_steps
from references import COSTS

import hjbpod_mpi as hjb
from hjbpod_mpi.cases import CASES
from hjbpod_mpi.cli.arguments import _parser
from hjbpod_mpi.files.sections import KEYS
from hjbpod_mpi.settings import CHOICES

V1, SECOND, THIRD = (ROOT / "tests/released" / name for name in ("v1", "c7829bc", "73f0564"))
INTERFACES = {folder.name: json.loads((folder / "interface.json").read_text()) for folder in (V1, SECOND, THIRD)}


@pytest.fixture(scope="module")
def result(comm):
    problem, settings = hjb.load_problem(V1 / "problem.toml", comm=comm)
    return hjb.solve(problem, replace(settings, baselines=True), comm=comm)


@pytest.mark.parametrize("release", INTERFACES)
def test_names_flags_and_keys(release):
    interface = INTERFACES[release]
    assert set(interface["names"]) <= set(hjb.__all__) and set(interface.get("cases", ())) <= set(CASES)
    commands = next(action for action in _parser()._actions if isinstance(action, argparse._SubParsersAction)).choices
    for command, flags in interface["flags"].items():
        assert set(flags) <= {flag for action in commands[command]._actions for flag in action.option_strings}
    for table, keys in interface["problem_file"].items():
        assert set(keys) <= set(KEYS[table])


@pytest.mark.parametrize(("release", "name"), [(r, name) for r in INTERFACES for name in INTERFACES[r]["signatures"]])
def test_arguments_keep_their_names_places_and_defaults(release, name):
    parameters = inspect.signature(reduce(getattr, name.split("."), hjb)).parameters.values()
    today = [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]
    released = INTERFACES[release]["signatures"][name]
    positional = [parameter for parameter in released if parameter[1] != "KEYWORD_ONLY"]
    assert today[: len(positional)] == positional
    assert all(parameter in today for parameter in released)
    assert all(parameter[2] is not None for parameter in today if parameter not in released)


@pytest.mark.parametrize("release", INTERFACES)
def test_attributes(result, release, comm):
    problem = result.problem
    objects = [result, result.controller, result.basis, result.trajectory, problem, problem.model, problem.controls]
    objects += [hjb.ControlList([0, 1]), hjb.load_case("aircraft").model]
    objects.append(hjb.Controller.load(SECOND / "controller").observer())
    objects.append(hjb.Bellman(problem, hjb.Settings(nodes=9), comm=comm, box=([-1, -1], [1, 1])))
    by_type = {type(item).__name__: item for item in objects}
    for name, attributes in INTERFACES[release]["attributes"].items():
        assert [attribute for attribute in attributes if not hasattr(by_type[name], attribute)] == []


# Null for a law without a grid
OF_A_GRID = {
    *("reduced_cost", "distance_to_reduced_loop", "distance_under_same_control", "unstable_mode_missed"),
    *("error_bound", "error_bounds", "error_terms", "sweeps", "nodes", "grid_shape", "controls", "operators_reason"),
    *("settings/modes", "settings/nodes", "settings/hjb_step", "settings/tolerance"),
}


def changed_types(released, today, path=""):
    if isinstance(released, dict) and isinstance(today, dict):
        return [p for key in released for p in changed_types(released[key], today.get(key, ...), f"{path}/{key}")]
    has_no_grid_figure = today is None and path[1:] in OF_A_GRID
    may_be_anything = has_no_grid_figure or (released is None and today is not ...)
    return [] if may_be_anything or type(released) is type(today) else [path]


@pytest.mark.parametrize("law", CHOICES["law"])
def test_summary_keys_keep_their_types(result, law, comm):
    with quick_fits():
        summary = hjb.solve(result.problem, hjb.Settings(law=law, modes=2, nodes=150), comm=comm).summary
    assert changed_types(json.loads((V1 / "summary.json").read_text()), summary) == []


def test_problem_file_fit_checkpoint_and_summary_of_the_second_release(comm, tmp_path):
    checkpoint = shutil.copytree(SECOND / "fit-checkpoint", tmp_path / "checkpoint")
    with quick_fits():
        result = hjb.solve(*hjb.load_problem(SECOND / "problem.toml", comm=comm), comm=comm, checkpoint=checkpoint)
    released = json.loads((SECOND / "summary.json").read_text())
    assert result.summary["resumed"] and result.cost == pytest.approx(released["cost"], rel=1e-4)
    assert changed_types(released, result.summary) == []


@pytest.mark.parametrize("name", ["euler", "limits", "deadline"])
def test_problem_files_checkpoints_and_summaries_of_the_third_release(comm, tmp_path, name):
    folder = shutil.copytree(THIRD / name, tmp_path / name)
    file = with_euler_steps(folder / "problem.toml", folder) if name == "euler" else folder / "problem.toml"
    result = hjb.solve(*hjb.load_problem(file, comm=comm), comm=comm, checkpoint=folder / "checkpoint")
    released = json.loads((folder / "summary.json").read_text())
    # A table over time is taken only for the very same box, and that follows the optimiser's last digits.
    assert result.summary["resumed"] or name == "deadline"
    # That release had gone on to accurate steps by the end, so its cost is another plant's.
    assert result.cost == pytest.approx(released["cost"], rel=0.15 if name == "euler" else 0.05)
    assert changed_types(released, result.summary) == (["/continuous/loss"] if name == "euler" else [])


@pytest.mark.parametrize(("script", "name"), [("own_matrices", "heat"), ("finite_elements", "plate")])
def test_released_example(python, tmp_path, script, name):
    python(2, V1 / "examples" / f"{script}.py")
    summary = json.loads((tmp_path / "results" / name / "summary.json").read_text())
    assert summary["gap"] < 0.01 and summary["warnings"] == []


def test_released_steps(python):
    cost = float(python(0, V1 / "examples/step_by_step.py").stdout.split()[1])
    assert cost == pytest.approx(COSTS["semilinear"][2], rel=1e-3)


def test_released_pendulum(python):
    assert "warnings=[]" in python(2, V1 / "examples/pendulum.py").stdout
    assert abs(float(python(0, V1 / "examples/in_solve_ivp.py").stdout.split()[-1])) < 0.01


@pytest.mark.parametrize("version", ["v3", "v4", "v5", "c7829bc/controller", "73f0564/controller"])
def test_a_controller_with_an_observer_gives_what_it_gave(version):
    folder = ROOT / "tests/released" / version
    controller, expected = hjb.Controller.load(folder), json.loads((folder / "expected.json").read_text())
    observer, states = controller.observer(), expected["states"]
    assert controller(states).ravel() == pytest.approx(expected["controls"], abs=1e-12)
    assert controller.value(states) == pytest.approx(expected["values"], rel=1e-7)
    assert [observer(state[:1])[0] for state in states] == pytest.approx(expected["observed"], abs=1e-8)
