import pytest
from mpi4py import MPI

import hjbpod_mpi as hjb
from hjbpod_mpi.optimisation.guesses import _restless_steps
from hjbpod_mpi.optimisation.riccati import sampled_law
from hjbpod_mpi.simulation.plant import Plant


@pytest.mark.parametrize("sizes", [[2.0], [0.1, 2.0, -1.0, 0.5]])
def test_the_ranks_agree_on_when_the_slowest_start_has_come_to_rest(comm, sizes):
    model, bounds = hjb.Model([[-0.5]], [[1]], nonlinearity=hjb.Polynomial([0, 0, 0, -0.1])), hjb.ControlBox(-0.3, 0.3)
    problem = hjb.Problem(model, hjb.QuadraticCost(), bounds, [2], discount=0.1, step=0.05, horizon=15)
    plant = Plant(problem)
    local, starts = sampled_law(plant), problem.as_starts([[size] for size in sizes], "starts")
    run = hjb.simulate(problem, lambda y: local.clipped(bounds)(0, y), comm=MPI.COMM_SELF)
    heights = local.value(run.states.T)
    assert _restless_steps(plant, local, starts, comm) == sum(heights > 1e-3 * heights[0])
