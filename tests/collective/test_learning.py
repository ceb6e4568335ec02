"""Solves from a simulator and from recorded runs, against SciPy's Riccati law of the plant that they do not know."""

import numpy as np
import pytest
from learnt_plants import SIZE, cost_of, draw, recorded, riccati, rod, rod_problem

import hjbpod_mpi as hjb

pytestmark = pytest.mark.timeout(100)


class Watched:
    """A simulator that checks how it is called."""

    def __init__(self, fails=lambda y, u: False, stops_after=np.inf):
        self.calls, self.known, self._fails, self._stops_after = 0, set(), fails, stops_after

    def start(self, random):
        self.known.add((start := draw(random)).tobytes())
        return start

    def __call__(self, y, u):
        assert y.shape == (SIZE,) and u.shape == (1,) and y.dtype == u.dtype == float
        if self.calls >= self._stops_after:
            raise hjb.InputError("the job was killed")
        self.calls += 1
        if failure := self._fails(y, u):
            return failure(y)
        return rod(y, u)


def solved(comm, simulator, calls=1500, **options):
    problem = rod_problem(hjb.StepModel(simulator, SIZE, opaque=True))
    return hjb.solve(problem, hjb.Settings(law="riccati", max_plant_calls=calls), comm=comm, **options)


def assert_is_the_riccati_law(controller):
    (gain, _), start = riccati(), draw(np.random.default_rng(5))
    assert cost_of(rod, controller, start) == pytest.approx(cost_of(rod, lambda y: -gain @ y, start), rel=1e-4)


def test_a_simulator_is_called_within_its_budget_and_only_on_its_own_states(comm):
    starts, seen, returned = np.array([draw(np.random.default_rng(k)) for k in range(12)]), [], []

    def simulator(y, u):
        seen.append(y.tobytes())
        returned.append((reached := rod(y, u)).tobytes())
        return reached

    problem = rod_problem(hjb.StepModel(simulator, SIZE, opaque=True), other_starts=starts)
    result = hjb.solve(problem, hjb.Settings(law="riccati", max_plant_calls=1500), comm=comm)
    assert set(seen) <= {*returned, *(start.tobytes() for start in problem.given_starts)}
    assert seen and comm.allreduce(len(seen)) == result.summary["learnt"]["plant_calls"] <= 1500
    assert_is_the_riccati_law(result.controller)
    assert result.cost == pytest.approx(cost_of(rod, result.controller, problem.initial_state), rel=1e-12)
    assert result.warnings == [] and "only the learnt model's" in result.summary["headline"]
    assert result.trajectory.states.shape == (41, SIZE) and result.summary["unseen_starts"]["worst_gap"] < 0.01


@pytest.mark.heavy
def test_a_failing_simulator_loses_only_those_runs(comm):
    def fails(y, u):
        return (lambda y: np.nan * y) if u[0] > 3.5 else (lambda y: 1 / 0) if u[0] < -3.5 else None

    result = solved(comm, Watched(fails))
    assert result.summary["learnt"]["failed_runs"] > 1 and "The simulator failed in" in " ".join(
        result.summary["notes"]
    )
    assert_is_the_riccati_law(result.controller)
    with pytest.raises(hjb.SimulationError, match="ZeroDivisionError"):
        solved(comm, Watched(lambda y, u: lambda y: 1 / 0))


@pytest.mark.heavy
def test_a_killed_solve_does_not_pay_again(comm, shared_folder):
    first, second = Watched(stops_after=400 // comm.size), Watched()
    with pytest.raises(hjb.InputError, match="killed"):
        solved(comm, first, checkpoint=shared_folder / "kept")
    with pytest.raises(hjb.InputError, match="another simulator"):
        solved(comm, lambda y, u: 0.9 * rod(y, u), checkpoint=shared_folder / "kept")
    result = solved(comm, second, checkpoint=shared_folder / "kept")
    record, (before, after) = result.summary["learnt"], comm.allreduce(np.array([first.calls, second.calls]))
    before -= comm.size + 1 if comm.size > 1 else 0  # those that check for a collective step are not kept
    assert record["resumed_calls"] == before and record["plant_calls"] == before + after
    assert_is_the_riccati_law(result.controller)
    assert not (shared_folder / "kept").exists()


def test_recorded_runs_give_the_same_law_on_any_ranks(comm):
    result = hjb.solve(rod_problem(hjb.DataModel(recorded(rod, count=40))), hjb.Settings(law="riccati"), comm=comm)
    assert_is_the_riccati_law(result.controller)
    assert result.summary["headline"].startswith("Nothing was tried on the plant") and result.warnings == []
    start = result.problem.initial_state
    assert result.controller.value(start) == pytest.approx(start @ riccati()[1] @ start, rel=1e-3)
    assert result.controller.contains(start) and not result.controller.contains(30 * start)
    assert not result.controller.contains(start + np.cos(np.pi * np.arange(SIZE)))
    assert hjb.simulate(result.problem, result.controller, comm=comm).cost == pytest.approx(result.cost, rel=1e-3)
