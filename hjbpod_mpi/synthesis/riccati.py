"""The Riccati law of the largest affordable model: exact where it can be, and elsewhere the floor."""

from dataclasses import replace

import numpy as np

from .._types import Array
from ..controller.riccati import RiccatiLaw
from ..errors import SimulationError
from ..optimisation.groundwork import Groundwork
from ..optimisation.riccati import LocalLaw
from ..problem.controls import ControlBox
from ..problem.problem import Problem
from ..reduction.basis import Basis, empty_basis
from ..simulation.steering import feedback
from .task import Advice, Design, Task, controller_for

_ADVICE = Advice(
    poor="It is the clipped Riccati law, which knows nothing of bounds or nonlinear terms. Leave law out, "
    "or widen the bounds.",
    basis="",
    outside="Add other_starts farther out.",
    value="The Riccati value leaves out bounds and nonlinear terms.",
)
_NOTHING_BETTER = "It is the clipped Riccati law, and no other did better. Widen the bounds, or give other_starts."
NO_LAW = "the linearisation at the target has no Riccati law"
_COVERED = 1.5**2  # times the Riccati form of the farthest start


def riccati_law(local: LocalLaw, problem: Problem, basis: Basis | None, starts: Array) -> RiccatiLaw:
    """For the states of `problem`. `local` is for the coordinates of `basis`, if there is one."""
    linear, (form, slope, centre) = local if basis is None else local.lifted(basis), vars(local.value).values()
    projector = np.empty((0, problem.model.size))
    if basis is not None:
        centre, projector = basis.lift(centre), basis.projector
        if len(projector) == problem.model.size:
            form, slope, projector = projector.T @ form @ projector, slope @ projector, projector[:0]
    finite = local.constant < np.inf or local.stabilising and problem.discount == 0
    law = RiccatiLaw(
        linear.gain, linear.offset, problem.controls.lower, problem.controls.upper, projector, centre, form, slope,
        np.array(local.constant), np.array(-np.inf), np.array(problem.is_linear_quadratic and finite),
    )  # fmt: skip
    return replace(law, level=np.array(_COVERED * law.height(starts).max())) if finite else law


def full_riccati_law(task: Task, groundwork: Groundwork) -> RiccatiLaw | None:
    if groundwork.riccati is None:
        return None
    return riccati_law(groundwork.riccati, task.problem, groundwork.largest_model.basis, groundwork.starts)


def _reaches_a_bound(task: Task, groundwork: Groundwork, law: RiccatiLaw) -> bool:
    """From the starts that the user gave; if that is only one, from its mirror image too."""
    family = groundwork.family
    starts = (*family.training, *family.unseen) if task.problem.has_family else family.training[:2]
    stretches = (stretch for start in starts for stretch in task.plant.march(feedback(law.unclipped), start))
    try:
        return any(np.any((stretch.controls < law.lower) | (stretch.controls > law.upper)) for stretch in stretches)
    except SimulationError:
        return True


def design(task: Task, groundwork: Groundwork, earlier: list[Design]) -> Design | str:
    problem, law = task.problem, full_riccati_law(task, groundwork)
    if law is None:
        return NO_LAW
    advice = _ADVICE._replace(poor=_NOTHING_BETTER) if task.settings.chosen_law == "auto" else _ADVICE
    found = Design(controller_for(law, problem.controls), empty_basis(problem.model.size), advice)
    if not problem.is_linear_quadratic:
        return found
    if law.constant == np.inf and not law.linear:
        return replace(found, last_word="no law has a finite cost, so this one serves the modes that the inputs reach")
    whole = groundwork.largest_model.is_whole
    faithful = whole or groundwork.training.faithful
    with task.progress.stage("closed_loop"):
        if not (faithful and isinstance(problem.controls, ControlBox)) or task.comm.bcast(
            _reaches_a_bound(task, groundwork, law)
        ):
            return found
    optimal = "optimal" if whole else "optimal for the surrogate"
    reason = f"the problem is linear-quadratic and no bound is reached, so this law is {optimal} and no grid was needed"
    return replace(found, last_word=reason, is_optimal=whole, holds_within_bounds=True)
