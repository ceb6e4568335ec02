"""A distributed plant's own optimum: Newton steps with the learnt model's curvature and the adjoint's gradient."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array
from ..errors import InputError, SimulationError
from ..learning.distributed_simulator import DistributedSimulator
from ..learning.simulator import Job, Simulated
from ..optimisation.directions import preconditioned_direction
from ..optimisation.trajectories import tracking
from ..problem.arrays import as_vector
from ..reduction.surrogate import Surrogate
from ..runtime.collective import failure_of
from ..simulation.rollouts import rollouts_of


@dataclass(frozen=True)
class OwnOptimumOptions:
    """The effort for it.

    Attributes:
        tolerance: the promised decrease, over the cost, at which a run counts as optimal.
        iterations: the most. Each takes an adjoint pass, and a run for as long as calls are left.
    """

    tolerance: float = 1e-4
    iterations: int = 5


class _AdjointSteps:
    """Takes the simulator's kept run backwards. The optimiser sees a costate's coordinates; the rest is kept here."""

    def __init__(self, simulator: DistributedSimulator) -> None:
        assert simulator.kept_states is not None
        self._simulator = simulator
        self._states = simulator.kept_states
        self._step = self._states.count - 1
        self._beyond_the_modes = np.zeros(len(simulator.stated.own_start))

    def _by_the_users_adjoint(self, state: Array, control: Array, costate: Array) -> tuple[Array, Array]:
        stated = self._simulator.stated
        layout = stated.layout
        vectors = layout.vector(state), layout.vector(costate)
        returned: list[Any] = []
        failure = failure_of(
            lambda: returned.append(stated.model.adjoint(vectors[0], control.copy(), vectors[1])), layout.comm
        )
        if failure:
            raise SimulationError(f"the adjoint failed: {failure}. Mend it, or leave it out.")
        if returned[0] is None:
            raise InputError("adjoint returned nothing, but must return the gradient in u.")
        costate = vectors[1].array_r.copy()
        for vector in vectors:
            vector.destroy()
        return costate, layout.comm.bcast(as_vector(returned[0], "the gradient that adjoint returned", len(control)))

    def adjoint(
        self, costate: Array, weight: float, state: Array, control: Array, next_state: Array, step: float
    ) -> tuple[Array, Array]:
        space = self._simulator.space
        stated = self._simulator.stated
        self._step -= 1
        exact = self._states.read(self._step)
        after = space.lifted(costate) + np.exp(-stated.discount * step) * self._beyond_the_modes
        before, by_control = self._by_the_users_adjoint(exact, control, after)
        before += weight * step * stated.running.gradient(exact)
        coordinates = space.coordinates(before)
        self._beyond_the_modes = before - space.lifted(coordinates)
        price = self._simulator.task.problem.cost.gradients(state[:, None], control[:, None])[1][:, 0]
        return coordinates, by_control + weight * step * price


def own_optimum(simulator: DistributedSimulator, model: Surrogate, job: Job, run: Simulated) -> tuple[Simulated, bool]:
    """The best run found from the `run` of a `job` that kept its states; and whether that is optimal. Collective."""
    options = OwnOptimumOptions()
    comm = simulator.task.comm
    for iteration in range(options.iterations):
        trajectory = simulator.trajectory(run)
        plant = simulator.task.plant.stepping_by(_AdjointSteps(simulator))  # type: ignore[arg-type]
        direction = preconditioned_direction(plant, model, rollouts_of(trajectory), np.full(1, 1e-9), None)
        changes, gains, _, (promised,) = comm.bcast(direction)
        if promised <= options.tolerance * abs(run.cost):
            return run, True
        if not np.isfinite(promised) or simulator.calls + job.steps > simulator.budget:
            break
        points = model.project(trajectory.states)[:, None]
        law = tracking(model.problem, points, run.controls + changes[:, 0], gains, 0, model.basis)
        trials = simulator.run([job._replace(name=f"{job.name}-{iteration}", law=law)], 0, 1.0)
        if not trials or not trials[0].cost < run.cost:
            break
        (run,) = trials
    return run, False
