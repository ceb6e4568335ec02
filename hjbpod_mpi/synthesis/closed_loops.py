"""The one evaluation of a law: its costs from many starts, on the full model or as the surrogate sees them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..controller.feedback import Controller
from ..controller.restriction import restricted
from ..optimisation.training import Training
from ..problem.quadratic import Quadratic
from ..runtime.collective import dealt_out
from ..simulation.paths import along_paths, paths
from ..simulation.policies import Policy, feedback
from ..simulation.rollouts import costs_only
from .task import Task

_LIFTED_UP_TO = 2000  # unknowns; beyond, lifting each state would cost more than all else
_ENOUGH_TO_CHOOSE = 0.02  # a surrogate's error in cost; a choice that is wrong by less makes no law poor
_PATHS = 256  # over all starts. Two laws meet the same noise, so their difference is known far better than each cost.


class OnSurrogate(NamedTuple):
    """A controller's control and value at a step's number, for rows of the surrogate's coordinates."""

    policy: Policy
    value: Callable[[int, Array], Array]


def on_surrogate(training: Training, controller: Controller) -> OnSurrogate:
    """For a controller as it comes from the choice of a law."""
    surrogate = training.surrogate
    basis = training.surrogate.basis
    if len(basis.centre) <= _LIFTED_UP_TO or not training.spans_the_laws or surrogate.problem.ends:
        times = surrogate.problem.times
        return OnSurrogate(
            surrogate.policy(feedback(controller)),
            lambda step, x: controller.value(surrogate.lift(x), time=times[step]),
        )
    root = training.length_root
    small = restricted(controller, basis.centre, basis.modes, basis.projector, root)
    return OnSurrogate(lambda _, x: small(x @ root.T), lambda _, x: small.value(x @ root.T))


def costs_of(
    task: Task,
    training: Training,
    law: Controller | Policy,
    starts: Array,
    terminal: Quadratic | None = None,
    only_to_choose: bool = False,
) -> Array:
    """The cost of the closed loop from each start: on the full model, or on the surrogate if that is too much work.

    `terminal` prices the last state, in the surrogate's coordinates. Under a diffusion each cost is a mean over paths.
    For costs that serve `only_to_choose` among laws, an accurate surrogate stands in for any plant with slower steps;
    failing that, an expensive plant takes rough ones.
    """
    surrogate = training.surrogate
    seed = task.settings.seed
    repeats = 1 if task.problem.diffusion is None else 1 + _PATHS // len(starts)
    is_slower = task.plant.slowness > surrogate.plant.slowness or task.plant.work.is_expensive
    surrogate_will_do = only_to_choose and is_slower and training.mismatch <= _ENOUGH_TO_CHOOSE
    on_the_plant = task.plant.affords(repeats * len(starts)) and not surrogate_will_do
    plant = task.plant.rough() if only_to_choose and task.plant.work.is_expensive else task.plant

    def work(some: Array) -> Array:
        if on_the_plant:
            policy = feedback(law) if isinstance(law, Controller) else law
            each = np.repeat(starts[some], repeats, axis=0)
            costs = costs_only(along_paths(plant, seed), lambda _: policy, each, surrogate.for_full_states(terminal))
        else:
            policy = on_surrogate(training, law).policy if isinstance(law, Controller) else surrogate.policy(law)
            each = np.repeat(surrogate.project(starts)[some], repeats, axis=0)
            costs = paths(surrogate.plant, policy, each, seed, terminal=terminal).costs
        return costs.reshape(len(some), repeats).mean(axis=1)

    with task.progress.stage("closed_loop"):
        costs, order = dealt_out(task.comm, work, len(starts))
    return np.concatenate(costs)[order]
