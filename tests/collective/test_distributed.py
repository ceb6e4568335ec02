"""A user's own parallel code, against SciPy on the whole matrices."""

from contextlib import nullcontext

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from distributed_plants import STEP, Quasilinear, Schloegl, gaussians
from petsc4py import PETSc
from test_c_export import self_test

import hjbpod_mpi as hjb

SIZES = [7, 6]
X, Y = np.meshgrid(*((np.arange(size) + 1) / (size + 1) for size in SIZES))
SECOND = [(size + 1) ** 2 * (np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size)) for size in SIZES]
SMOOTHING = np.linalg.inv(np.eye(42) - STEP * 0.1 * (np.kron(np.eye(6), SECOND[0]) + np.kron(SECOND[1], np.eye(7))))
A, B = (1 + 3 * STEP) * SMOOTHING, STEP * SMOOTHING @ gaussians((X, Y), [(0.3, 0.4), (0.7, 0.6)], 0.15).T
START = ((0.9 * np.sin(np.pi * X) + 0.4 * np.sin(2 * np.pi * X)) * np.sin(np.pi * Y)).ravel()
QUICK = hjb.Settings(law="riccati", max_plant_calls=500, certificate_starts=20)


def plant_on(comm, cubic=0.0):
    """It is split along x, so that PETSc's order is not the natural one."""
    return Schloegl(SIZES, comm, cubic, 3, ranks_an_axis=[comm.size, 1])


def cost_of(law, cubic=0.0, steps=20):
    state, cost = START, 0.0
    for k in range(steps):
        control = law(k, state)
        cost += STEP * np.exp(-0.1 * STEP * k) * (state @ state / 56 + 0.01 * control @ control)
        state = A @ state - 3 * cubic * STEP * SMOOTHING @ state**3 + B @ control
    return cost


def riccati_gain():
    a, b = np.exp(-0.05 * STEP) * A, np.exp(-0.05 * STEP) * B
    form = scipy.linalg.solve_discrete_are(a, b, np.eye(42) / 56, 0.01 * np.eye(2))
    return np.linalg.solve(0.01 * np.eye(2) + b.T @ form @ b, b.T @ form @ a)


class Doubling:
    def mult(self, matrix, given, found):
        found.array[:] = 2 * given.array_r


@pytest.mark.heavy
def test_the_law_is_riccatis_and_loads_on_any_ranks(comm, shared_folder):
    plant = plant_on(comm)
    weight = PETSc.Mat().createPython([plant.start().getSizes()] * 2, Doubling(), comm=comm)
    weight.setUp()
    problem = plant.problem(
        hjb.QuadraticCost(weight, 0.01 * 2 / plant.volume),
        bound=100,
        horizon=1,
        other_starts=lambda random: plant.start(random.uniform(-1, 1, 2)),
    )
    result = hjb.solve(problem, QUICK, comm=comm)
    gain = riccati_gain()
    assert result.summary["learnt"]["plant_calls"] == plant.steps <= 500 and result.summary["unknowns"] == 42
    assert result.cost * plant.volume / 2 == pytest.approx(cost_of(lambda _, y: -gain @ y), rel=1e-3)
    assert hjb.simulate(problem, result.controller, comm=comm).cost == pytest.approx(result.cost, rel=1e-5)
    assert result.trajectory.states[0].norm() == pytest.approx(np.linalg.norm(START))

    hjb.save_result(result, shared_folder, comm=comm)
    alone = Schloegl(SIZES, PETSc.COMM_SELF).start()
    with pytest.warns() if result.warnings else nullcontext():
        loaded = [(hjb.Controller.load(shared_folder, like=like), like) for like in (plant.start(), alone)]
        loaded.append((hjb.Controller.load(shared_folder), START))
    for controller, state in loaded:
        assert controller(state) == pytest.approx(-gain @ START, rel=2e-2)
        assert controller(state) == pytest.approx(result.controller(plant.start()), rel=1e-10)
    rough = plant.start()
    rough.array[:] = 3 * (-1.0) ** np.arange(len(rough.array))
    assert not loaded[0][0].contains(rough)
    with pytest.raises(hjb.InputError, match="has 5 entries"):
        loaded[0][0](PETSc.Vec().createMPI(5, comm=comm))


@pytest.mark.long
def test_an_adjoint_gives_the_plants_own_optimum(comm, tmp_path):
    result = hjb.solve(plant_on(comm, 1.0).problem(adjoint=True, horizon=1), hjb.Settings(law="riccati"), comm=comm)
    best = scipy.optimize.minimize(
        lambda flat: cost_of(lambda k, _: flat[2 * k : 2 * k + 2], 1.0), np.zeros(40), bounds=[(-3, 3)] * 40, tol=1e-12
    )
    assert result.summary["baselines"]["optimum"] == pytest.approx(best.fun, rel=2e-4)
    assert "the simulator's own optimum" not in result.summary["unchecked"]
    self_test(result.controller, tmp_path, ["double"])


@pytest.mark.long
def test_bounds_sensors_and_set_points(comm):
    plant = plant_on(comm, 1.0)
    probes = [plant.start((1, 0)), plant.start((0, 1))]
    for probe in probes:
        probe.scale(4 * plant.volume)
    problem = plant.problem(bound=20, horizon=2, state_bounds=hjb.StateBounds(-0.03, np.inf))
    result = hjb.solve(problem, comm=comm)
    assert min(state.min()[1] for state in hjb.simulate(problem, result.controller, comm=comm).states) >= -0.03

    cost = hjb.QuadraticCost(1, 0.001, output=probes[0], output_target=0.6)
    problem = plant.problem(cost, 10, horizon=2, sensors=hjb.Sensors(probes, 1e-4), set_point_range=(0.5, 0.7))
    observer = hjb.solve(problem, comm=comm).controller.observer()
    state = plant.start()
    for _ in range(60):
        plant.step(state, observer([probe.dot(state) for probe in probes], set_point=0.55))
    assert probes[0].dot(state) == pytest.approx(0.55, abs=0.01)
    assert probes[0].dot(observer.state) == pytest.approx(probes[0].dot(state), abs=0.01)


def test_a_checkpoint_resumes_on_other_ranks_and_knows_its_plant(comm, shared_folder):
    first = Schloegl(SIZES, PETSc.COMM_SELF, 0.0, 3)
    step = first.step

    def until_it_is_stopped(state, control):
        if first.steps == 150:
            raise KeyboardInterrupt
        step(state, control)

    first.step = until_it_is_stopped
    if comm.rank == 0:
        with pytest.raises(KeyboardInterrupt):
            hjb.solve(first.problem(horizon=1), QUICK, comm=PETSc.COMM_SELF.tompi4py(), checkpoint=shared_folder)
    comm.Barrier()
    with pytest.raises(hjb.InputError, match="another simulator"):
        hjb.solve(plant_on(comm, 1.0).problem(horizon=1), QUICK, comm=comm, checkpoint=shared_folder)
    plant = plant_on(comm)
    learnt = hjb.solve(plant.problem(horizon=1), QUICK, comm=comm, checkpoint=shared_folder).summary["learnt"]
    assert learnt["resumed_calls"] > 130 and plant.steps == learnt["plant_calls"] - learnt["resumed_calls"]


def test_a_ts_is_stepped_and_left_as_it_was(comm):
    plant = Quasilinear(6, comm)
    run = hjb.simulate(plant.problem(horizon=0.15), [1.0, -2.0], comm=comm)
    assert (plant.ts.getTime(), plant.ts.getStepNumber(), plant.ts.getTimeStep()) == (0, 0, STEP)
    state = plant.start([1.2, 0.4, 0])
    plant.ts.setMaxSteps(3)
    plant.ts.solve(state)
    assert (state - run.states[-1]).norm() < 1e-9 * state.norm()


def test_mistakes_are_named_on_all_ranks(comm):
    plant = plant_on(comm)
    start = plant.start()

    def solved(step):
        parts = hjb.DistributedModel(step, start, 2), hjb.QuadraticCost(), hjb.ControlBox(-1, 1), start
        return hjb.solve(hjb.Problem(*parts, discount=0.1, step=STEP, horizon=1), QUICK, comm=comm)

    def raising(state, control):
        plant.step(state, control)
        assert comm.rank < comm.size - 1, "the mesh is tangled"

    def diverging(state, control):
        state.array[:] *= np.nan if comm.rank == 0 else 1

    for step, words in ((raising, "mesh is tangled"), (diverging, "NaN"), (lambda y, _: 2 * y, "in place")):
        with pytest.raises((hjb.SimulationError, hjb.InputError), match=words):
            solved(step)
    with pytest.raises(hjb.InputError, match="target has 5 entries"):
        plant.problem(hjb.QuadraticCost(target=PETSc.Vec().createMPI(5, comm=comm)))
    with pytest.raises(hjb.InputError, match="FunctionCost would need whole states"):
        plant.problem(hjb.FunctionCost(lambda y, _: y.dot(y)))
    if comm.size > 1:
        with pytest.raises(hjb.InputError, match="another communicator"):
            plant.problem(other_starts=[PETSc.Vec().createSeq(42, comm=PETSc.COMM_SELF)])
        with pytest.raises(hjb.InputError, match="split among the ranks in another way"):
            plant.problem(other_starts=[PETSc.Vec().createMPI((42 * (comm.rank == 0), 42), comm=comm)])
        with pytest.raises(hjb.InputError, match="other ranks"):
            hjb.simulate(plant.problem(), comm=PETSc.COMM_SELF.tompi4py())


@pytest.mark.long
def test_a_collective_step_is_no_step_model(comm):
    if comm.size == 1:
        pytest.skip("it takes two ranks")
    model = hjb.StepModel(lambda y, u: comm.allreduce(y / comm.size) / 2 + u, 1, opaque=True)
    problem = hjb.Problem(model, hjb.QuadraticCost(), hjb.ControlBox(-1, 1), 1, discount=0.1, step=1, horizon=9)
    with pytest.raises(hjb.InputError, match="as a DistributedModel"):
        hjb.solve(problem, comm=comm)


def test_vectors_serve_a_model_of_matrices_too(comm):
    def vector(entries):
        made = PETSc.Vec().createMPI(4, comm=comm)
        made.array[:] = entries[slice(*made.getOwnershipRange())]
        return made

    cost = hjb.QuadraticCost(vector(np.arange(1.0, 5)))
    parts = hjb.Model(-np.eye(4), np.ones(4)), cost, hjb.ControlBox(-9, 9), vector(np.ones(4))
    problem = hjb.Problem(*parts, discount=0, step=0.1, horizon=2, other_starts=lambda r: vector(r.random(4)))
    controller = hjb.solve(problem, hjb.Settings(law="riccati", certificate_starts=20), comm=comm).controller
    assert controller(vector(np.arange(4.0))) == pytest.approx(controller(np.arange(4.0)))
