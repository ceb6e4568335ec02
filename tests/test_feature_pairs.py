"""Every pair of features, from a problem file through a checkpoint to a stored controller and its C."""

import ctypes
import shutil
from itertools import combinations

import feature_plants as plants
import numpy as np
import pytest
from conftest import quick_fits
from test_c_export import compiled

import hjbpod_mpi as hjb
from hjbpod_mpi.hjb.checkpoint import Checkpoints
from hjbpod_mpi.report.terminal import terminal_summary

MEANINGLESS = {
    ("simulator", "data"): "runs.*step_function|step_function.*runs",
    ("simulator", "singular mass"): "mass",
    ("data", "singular mass"): "mass",
}
PAIRS = [pair for pair in combinations(plants.FEATURES, 2) if pair not in MEANINGLESS]


def control_in_c(library, controller, state, previous, time):
    control = np.empty(1)
    state, previous, out = (array.ctypes.data_as(ctypes.c_void_p) for array in (state, previous, control))
    if controller.is_timed:
        library.hjbpod_control_at_with(state, ctypes.c_double(time), previous, None, out)
    else:
        library.hjbpod_control_with(state, previous, None, out)
    return control


def cases():
    """A small grid for each pair, and a fit for some. The default settings take some seconds for each."""
    fitted = [("state bounds", "terminal_cost"), ("max_slew", "terminal_cost"), ("sensors", "terminal_cost")]
    for pair in PAIRS:
        name = " + ".join(pair)
        yield pytest.param(pair, {"nodes": 600, "certificate_starts": 50}, id=f"{name}, grid")
        yield pytest.param(pair, {}, id=f"{name}, defaults", marks=pytest.mark.long)
        if "target_set" not in pair:
            marks = () if pair in fitted else pytest.mark.long
            yield pytest.param(pair, {"law": "fitted"}, id=f"{name}, fitted", marks=marks)


@pytest.mark.filterwarnings("ignore:.*Do not rely")  # such small grids are often poor
@pytest.mark.parametrize(("features", "settings"), list(cases()))
def test_two_features_combine(comm, tmp_path, features, settings):
    file = plants.problem_file(features, tmp_path, checkpoint_seconds=0, **settings)
    problem, settings = hjb.load_problem(file, comm=comm)
    with quick_fits():
        result = hjb.solve(problem, settings, comm=comm, checkpoint=tmp_path / "checkpoint")
    assert result.summary["headline"].split()[0] in terminal_summary(result.summary)
    result.controller.save(tmp_path / "result")
    stored = hjb.Controller.load(tmp_path / "result")
    library = compiled(stored, tmp_path)[0] if shutil.which("cc") else None

    def law(state, previous, time):
        control = stored(state, previous=previous, time=time)
        assert control == pytest.approx(result.controller(state, previous=previous, time=time), abs=1e-12)
        assert library is None or control_in_c(library, stored, state, previous, time) == pytest.approx(
            control, abs=1e-8
        )
        return control

    points, controls, cost = plants.closed_loop(features, law)
    assert result.cost == pytest.approx(cost, rel=0.05 if "diffusion" in features else 2e-3)
    if "state bounds" in features or "constraints" in features:
        assert points[:, 1].min() >= plants.SLOWEST
    else:
        assert cost < 0.97 * plants.closed_loop(features, lambda *_: np.zeros(1))[2]
    if "max_slew" in features:
        assert np.abs(np.diff(controls, axis=0)).max() <= plants.MAX_SLEW * plants.STEP + 1e-12
    if "target_set" in features:
        assert points[-1] @ points[-1] <= plants.RADIUS**2
    if "sensors" in features:
        observer = stored.observer()
        assert np.isfinite(plants.closed_loop(features, lambda state, *_: observer(state[:1]))[2])


RESUMED = [("state bounds", "terminal_cost"), ("max_slew", "simulator"), ("set points", "target_set")]


@pytest.mark.parametrize(
    "features",
    [pytest.param(pair, marks=() if pair in RESUMED else pytest.mark.long) for pair in PAIRS],
    ids=" + ".join,
)
def test_two_features_resume_from_a_checkpoint(comm, tmp_path, monkeypatch, features):
    monkeypatch.setattr(Checkpoints, "remove", lambda _: None)  # as if the job were killed at its very end
    law = {"law": "fitted"} if "terminal_cost" in features and "target_set" not in features else {"nodes": 600}
    file = plants.problem_file(features, tmp_path, checkpoint_seconds=0, **law)
    first, second = (
        hjb.solve(*hjb.load_problem(file, comm=comm), comm=comm, checkpoint=tmp_path / "checkpoint") for _ in range(2)
    )
    assert second.summary["resumed"] and not first.summary["resumed"]
    assert second.cost == pytest.approx(first.cost, rel=1e-4)


@pytest.mark.parametrize("features", MEANINGLESS, ids=" + ".join)
def test_a_pair_without_meaning_is_refused_by_name(comm, tmp_path, features):
    with pytest.raises(hjb.InputError, match=MEANINGLESS[features]):
        hjb.solve(*hjb.load_problem(plants.problem_file(features, tmp_path), comm=comm), comm=comm)
