"""Plants with more growing modes than their inputs can hold."""

from functools import partial

import numpy as np
import pytest
from conftest import quick_fits

import hjbpod_mpi as hjb
from hjbpod_mpi.synthesis import whole_model

STEP = 0.1


def bistable_cells(size, inputs):
    """`y' = y - y^3` in each cell. An input pushes several cells alike, so it cannot hold them apart."""
    pushes, shape = np.repeat(np.eye(inputs), size // inputs, axis=0), np.linspace(0.5, 1.5, size)
    return hjb.Problem(
        hjb.Model(np.eye(size), pushes, nonlinearity=hjb.Polynomial([0, 0, 0, -1])), hjb.QuadraticCost(1, 0.2),
        hjb.ControlBox([-3] * inputs, [3] * inputs), 0.6 * shape, discount=0.5, step=STEP, horizon=8,
        stepping="semi-implicit", other_starts=lambda random: random.uniform(0.4, 0.8) * shape,
    )  # fmt: skip


def paid(problem, law):
    """By separate code."""
    y, total = problem.initial_state, 0.0
    for k in range(len(problem.times) - 1):
        u = law(y)
        total += STEP * np.exp(-0.5 * STEP * k) * (y @ y + 0.2 * u @ u)
        y = (y + STEP * (problem.model.input @ u - y**3)) / (1 - STEP)
    return total


def test_many_growing_modes_get_a_trained_law_that_beats_the_discounted_one(comm, monkeypatch):
    monkeypatch.setattr(whole_model, "WholeModelOptions", partial(whole_model.WholeModelOptions, work=1.5e10))
    problem = bistable_cells(26, 2)
    trained, floor = (hjb.solve(problem, hjb.Settings(law=law), comm=comm) for law in ("auto", "riccati"))
    assert trained.summary["law"] == "fitted" and trained.summary["fit"]["closed_loop_rounds"] >= 10
    assert paid(problem, trained.controller) < paid(problem, floor.controller) < paid(problem, lambda _: np.zeros(2))
    for result in (trained, floor):
        assert any("26 modes grow there, too many for 2 input(s)" in text for text in result.warnings)
        assert any("24 still grow" in text for text in result.warnings)
    assert len(set(comm.allgather(trained.controller(problem.initial_state).tobytes()))) == 1


def test_few_growing_modes_can_still_be_fitted(comm):
    problem = bistable_cells(3, 1)
    polishing = {"needed_above": -1, "rounds": 12, "least_share": 1, "runs": 4}
    with quick_fits(polishing, usual_rounds=1, most_rounds=1):
        result = hjb.solve(problem, hjb.Settings(law="fitted"), comm=comm)
    assert result.summary["unseen_starts"]["median_gap"] == pytest.approx(0, abs=0.02)
    assert paid(problem, result.controller) < 0.8 * paid(problem, lambda _: np.zeros(1))
    assert any("The target is not stabilised" in text for text in result.warnings)
