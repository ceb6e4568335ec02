"""A few of the plants of scripts/nonlinear_verdicts.py."""

import pytest
from nonlinear_plants import Plant, judge, outcome

import hjbpod_mpi as hjb


@pytest.mark.parametrize("seed", [2, 11, 13, 29, 31, 49, 54, 65, 83])
def test_the_verdict_is_that_of_an_independent_judge(comm, seed):
    plant = Plant(seed)
    result = hjb.solve(plant.problem(), hjb.Settings(**plant.settings), comm=comm)
    judged = judge(plant, result)
    assert outcome(result, judged) in ("true pass", "true warning") and judged.gap == pytest.approx(
        result.gap, abs=2e-3
    )
