"""Features together on any number of ranks, and the verdict as a list of findings."""

import deadline_plants
import feature_plants
import numpy as np
import pytest

import hjbpod_mpi as hjb

TOGETHER = [
    ("state bounds", "max_slew", "sensors", "terminal_cost"),
    ("slew_weight", "set points", "data", "diffusion"),
    ("disturbance", "complex", "singular mass", "target_set"),
]


@pytest.mark.parametrize("features", TOGETHER, ids=" + ".join)
@pytest.mark.heavy
def test_four_features_combine(comm, shared_folder, features):
    file = comm.bcast(feature_plants.problem_file(features, shared_folder, nodes=1000) if comm.rank == 0 else None)
    result = hjb.solve(*hjb.load_problem(file, comm=comm), comm=comm)
    law = result.controller
    cost = feature_plants.closed_loop(features, lambda y, previous, time: law(y, previous=previous, time=time))[2]
    assert result.cost == pytest.approx(cost, rel=0.05 if "diffusion" in features else 2e-3)
    assert comm.allgather(result.summary["findings"]) == [result.summary["findings"]] * comm.size


@pytest.mark.heavy
def test_bryson_and_denhams_bound_is_kept_at_the_known_cost(comm, shared_folder):
    problem = deadline_plants.bryson_denham(step=0.05, other_starts=[[0, 0.9]])
    result = hjb.solve(problem, hjb.Settings(law="fitted"), comm=comm)
    assert result.cost == pytest.approx(4, rel=0.01)
    assert result.trajectory.states[:, 0].max() <= 1 / 9
    assert result.trajectory.states[-1] == pytest.approx([0, -1], abs=5e-3)


@pytest.mark.parametrize("diffusion", [None, 0.1])
def test_a_loop_that_diverges_is_caught_with_or_without_noise(comm, diffusion):
    parts = hjb.Model(0.2, 1), hjb.QuadraticCost(1, 100), hjb.ControlBox(-np.inf, np.inf), [1]
    result = hjb.solve(hjb.Problem(*parts, discount=1, step=0.1, horizon=10, diffusion=diffusion), comm=comm)
    findings = result.summary["findings"]
    warned = [finding for finding in findings if finding["status"] == "warning"]
    assert [finding["message"] for finding in warned] == result.warnings
    assert warned[0]["name"] == "settling" and "diverges" in warned[0]["message"]
    assert result.summary["headline"].startswith("Do not rely")
