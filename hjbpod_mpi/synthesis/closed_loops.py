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
from ..simulation.policies import Policy, feedback
from ..simulation.rollouts import costs_only, roll_out
from .task import Task

_LIFTED_UP_TO = 2000  # unknowns; beyond, lifting each state would cost more than all else


class OnSurrogate(NamedTuple):
    """Both take rows of the surrogate's coordinates."""

    policy: Policy
    value: Callable[[Array], Array]


def on_surrogate(training: Training, controller: Controller) -> OnSurrogate:
    surrogate, basis = training.surrogate, training.surrogate.basis
    if len(basis.centre) <= _LIFTED_UP_TO or not training.spans_the_laws:
        return OnSurrogate(surrogate.policy(feedback(controller)), lambda x: controller.value(surrogate.lift(x)))
    root = training.length_root
    small = restricted(controller, basis.centre, basis.modes, basis.projector, root)
    return OnSurrogate(lambda _, x: small(x @ root.T), lambda x: small.value(x @ root.T))


def costs_of(
    task: Task, training: Training, law: Controller | Policy, starts: Array, terminal: Quadratic | None = None
) -> Array:
    """Of the closed loop from each start: on the full model, or on the surrogate if that is too dear.

    `terminal` prices the last state, in the surrogate's coordinates.
    """
    surrogate = training.surrogate

    def work(some: Array) -> Array:
        if task.plant.affords(len(starts)):
            policy = feedback(law) if isinstance(law, Controller) else law
            return costs_only(task.plant, lambda _: policy, starts[some], surrogate.for_full_states(terminal))
        policy = on_surrogate(training, law).policy if isinstance(law, Controller) else surrogate.policy(law)
        return roll_out(surrogate.plant, policy, surrogate.project(starts)[some], terminal).costs

    with task.progress.stage("closed_loop"):
        costs, order = dealt_out(task.comm, work, len(starts))
    return np.concatenate(costs)[order]
