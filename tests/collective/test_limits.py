import numpy as np
import pytest
from limited_plants import least_cost, tanks, trolley, wrong_tanks

import hjbpod_mpi as hjb

pytestmark = pytest.mark.timeout(100)


@pytest.mark.heavy
def test_a_grid_keeps_a_bound_at_the_cost_of_scipys_optimum(comm):
    bounds = hjb.StateBounds(-0.6, 0.6, output=[0, 1])
    problem = trolley(state_bounds=bounds, other_starts=[[-1.2, 0.3], [1, 0.5], [0.5, 1.3]])
    result = hjb.solve(problem, hjb.Settings(law="grid", nodes=4000), comm=comm)
    for start in ([1.5, 0], [-1, 0.1]):
        run = hjb.simulate(problem, result.controller, comm=comm, initial_state=start)
        assert np.abs(run.states[:, 1]).max() <= 0.6
        assert run.cost == pytest.approx(least_cost(start, 0.6), rel=0.01)
    limits = result.summary["limits"]
    assert limits["lqr_excess"] > 0.2 and limits["excess"]["own"] == 0
    assert limits["excess"]["out_of_reach"] >= 1 and "no control was found that keeps" in " ".join(result.warnings)


@pytest.mark.heavy
def test_a_wrong_plant_rests_on_each_set_point_also_after_saturation(comm):
    problem = tanks(sensors=hjb.Sensors([0, 1], 0.001), disturbance=[1, 0])
    result = hjb.solve(problem, hjb.Settings(law="riccati"), comm=comm)
    assert result.summary["limits"]["set_point_offset"] < 1e-3 and result.summary["robustness"]["offset"] < 1e-4
    observer, state = result.controller.observer(), np.zeros(2)
    for wanted, leak in ((0.3, 0.05), (0.75, 0.05), (0.75, 1.2), (0.5, 0.05)):
        for _ in range(80):
            state = wrong_tanks(state, control := observer(state[1], set_point=wanted), leak)
        assert state[1] == pytest.approx(wanted, rel=2e-3) if leak < 1 else control == 2


def test_the_certificate_does_not_depend_on_the_ranks(comm):
    """y' = y + u is lost from beyond 1, so the failures can be counted from the same draws."""
    drawn = []

    def draw(random):
        drawn.append(random.normal(0, 0.5, 1))
        return drawn[-1]

    parts = hjb.Model(1, 1), hjb.QuadraticCost(), hjb.ControlBox(-1, 1), [0.5]
    problem = hjb.Problem(*parts, discount=0, step=0.2, horizon=8, other_starts=draw)
    result = hjb.solve(problem, hjb.Settings(law="riccati", certificate_starts=1500, baselines=False), comm=comm)
    lost = comm.bcast(int(np.sum(np.abs(drawn[-1500:]) > 1)))
    assert result.summary["certificate"]["failures"] == lost > 40
    assert comm.allgather(result.controller.contains([[0.6], [1.01]]).tolist()) == [[True, False]] * comm.size
