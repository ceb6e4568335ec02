import numpy as np
import pytest
from conftest import quick_fits
from references import ExactPlant, bounded_optimum

import hjbpod_mpi as hjb

A, B = np.array([[0, 1, 0], [-2, -0.1, 1], [0, 0, -1.0]]), np.array([[0, 0], [1, 0], [0, 1.0]])
PLANT = ExactPlant(A, B, np.eye(3), 0.1 * np.eye(2), 0.1, 0.2)
FITTED = hjb.Settings(law="fitted")


def saturated(other_starts):
    return hjb.Problem(
        hjb.Model(A, B), hjb.QuadraticCost(1, 0.1), hjb.ControlBox([-0.5] * 2, [0.5] * 2), [2, 0, 1], discount=0.1,
        step=0.2, horizon=12, stepping="accurate", other_starts=other_starts,
    )  # fmt: skip


@pytest.mark.heavy
def test_a_fit_from_a_sampler_is_near_optimal_and_repeats(comm):
    with quick_fits():
        first, second = (
            hjb.solve(saturated(lambda random: random.uniform(-2, 2, 3)), FITTED, comm=comm) for _ in range(2)
        )
    starts, unseen = np.random.default_rng(9).uniform(-2, 2, (6, 3)), first.summary["unseen_starts"]
    gaps = [PLANT.run(first.controller, start, 60)[0] / bounded_optimum(PLANT, start, 60, 0.5) - 1 for start in starts]
    assert min(gaps) > -1e-7 and np.median(gaps) < 2e-3 and max(gaps) < 0.02
    assert unseen["origin"] == "sampler" and unseen["median_gap"] < 2e-3 < unseen["lqr_median_gap"]
    assert np.array_equal(first.controller(starts), second.controller(starts))
    assert all(
        np.array_equal(controls, first.controller(starts)) for controls in comm.allgather(first.controller(starts))
    )


def test_more_ranks_than_starts(comm):
    with quick_fits(starts=2, steps=50, usual_rounds=1, most_rounds=1):
        result = hjb.solve(saturated([[0, 1, 0]]), FITTED, comm=comm)
    assert result.gap < 0.2


def test_a_sampler_that_fails_is_refused_on_every_rank(comm):
    with pytest.raises(hjb.InputError, match="an initial condition that other_starts drew must be a vector of 3"):
        hjb.solve(saturated(lambda random: random.random(4)), comm=comm)
