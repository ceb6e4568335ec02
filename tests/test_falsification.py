"""The starts from which failures are sought."""

import numpy as np
import pytest
from constrained_plants import obstacle
from mpi4py import MPI

import hjbpod_mpi as hjb
from hjbpod_mpi.controller.feedback import Controller
from hjbpod_mpi.optimisation.starts import extreme_rows, moved_out
from hjbpod_mpi.runtime.progress import Progress
from hjbpod_mpi.safety import safeguarding
from hjbpod_mpi.safety.scenarios import from_starts
from hjbpod_mpi.safety.testbed import Testbed
from hjbpod_mpi.tasks.setup import make_task


def test_extreme_starts_are_judged_by_each_entrys_own_spread():
    problem = obstacle()
    starts = np.random.default_rng(0).uniform(-1, 1, (200, 4)) * [1000, 1, 0, 0]
    starts[7, 1] = 5
    assert extreme_rows(problem, starts, 1).tolist() == [7]


def test_parameters_are_not_moved_out_of_their_range():
    moved = moved_out(obstacle().replaced(constants=1), np.array([[0.0, 0, 0, 1], [2, 0, 0, 3]]), 0.5)
    assert moved.tolist() == [[-0.5, 0, 0, 1], [2.5, 0, 0, 3]]


@pytest.mark.parametrize("border", [0.0123, -0.3])
def test_the_border_between_two_ways_is_found(border, monkeypatch):
    """A law that steers away from a line has closed loops that part there."""
    problem = obstacle()
    controller = hjb.solve(
        problem.replaced(constraints=None), hjb.Settings(law="riccati", baselines=False, certificate_starts=0),
        comm=MPI.COMM_SELF,
    ).controller  # fmt: skip
    monkeypatch.setattr(Controller, "__call__", lambda _, y, **__: np.sign(y[:, :2] - [0, border]) * [0, 1])
    testbed = Testbed(make_task(problem, hjb.Settings(), MPI.COMM_SELF, Progress(False), is_a_solve=True))
    pairs = from_starts(problem, np.array([[-3, -0.9, 0, 0], [-2.6, 0.8, 0, 0]]))
    found = safeguarding._near_borders(testbed, controller, pairs, safeguarding.SafeguardingOptions())
    assert found.starts[-2:, 1] == pytest.approx([border, border], abs=1e-4)
