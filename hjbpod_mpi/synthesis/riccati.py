"""The Riccati law of the largest affordable model: exact where it can be, and elsewhere the floor."""

from dataclasses import replace

import numpy as np

from .._types import Array
from ..controller.riccati import RiccatiLaw
from ..errors import SimulationError
from ..optimisation.family import Family
from ..optimisation.linearisation import Linearisation
from ..optimisation.riccati import LocalLaw
from ..optimisation.training import Training
from ..plants.small import MOST_TRACED
from ..problem.controls import ControlBox
from ..problem.model import FunctionModel
from ..problem.problem import Problem
from ..reduction.basis import Basis, empty_basis
from ..runtime.collective import dealt_out
from ..runtime.rows import blocks
from ..simulation.policies import feedback
from ..simulation.rollouts import costs_only
from .task import Advice, Design, Task, controller_for

_ADVICE = Advice(
    poor="It is the clipped Riccati law, which knows nothing of bounds or nonlinear terms. Leave law out.",
    basis="",
    outside="Add other_starts farther out.",
    value="The Riccati value leaves out bounds and nonlinear terms.",
)
_NOTHING_BETTER = "It is the clipped Riccati law, and no other did better. Give other_starts, or try another seed."
NO_LAW = "the linearisation at the target has no Riccati law"
_ACTS_LINEARLY = "from every start the plant pays what its linearisation does, so no other law was tried"
_ROUNDING = 1e-5  # with that of derivatives by differences
_ENTRIES_AT_ONCE = 5_000_000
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


def full_riccati_law(task: Task, linearisation: Linearisation, family: Family) -> RiccatiLaw | None:
    with task.progress.stage("snapshots"):
        local = linearisation.riccati
        return None if local is None else riccati_law(local, task.problem, linearisation.model.basis, family.starts)


def _reaches_a_bound(task: Task, family: Family, law: RiccatiLaw) -> bool:
    """From the starts that the user gave; if that is only one, from its mirror image too."""
    problem, plant = task.problem, task.plant
    starts = family.starts[:2]
    if problem.has_family:
        starts = np.vstack([family.starts if problem.sampler else problem.given_starts, family.unseen])
    parts = blocks(0, len(starts), 1 + _ENTRIES_AT_ONCE // (problem.model.size * len(problem.times)))
    batches = starts if plant.is_large else (starts[part] for part in parts)
    stretches = (stretch for batch in batches for stretch in plant.march(feedback(law.unclipped), batch))
    try:
        return any(np.any((stretch.controls < law.lower) | (stretch.controls > law.upper)) for stretch in stretches)
    except SimulationError:
        return True


def _pays_its_value(task: Task, family: Family, law: RiccatiLaw) -> bool:
    """Whether each closed loop does, to rounding. Nothing else shows that a function is linear."""
    if not isinstance(task.problem.controls, ControlBox) or law.constant == np.inf:
        return False

    def work(starts: Array) -> bool:
        paid = costs_only(task.plant, lambda _: feedback(law.control), starts, lambda ends: law.value(ends.T))
        return bool(np.all(np.abs(paid - law.value(starts)) <= _ROUNDING * np.abs(law.value(starts))))

    with task.progress.stage("closed_loop"):
        if not task.comm.bcast(work(family.starts[:1])):
            return False
        starts = np.vstack([family.starts, family.unseen])
        return all(dealt_out(task.comm, lambda some: work(starts[some]), len(starts))[0])


def design(task: Task, law: RiccatiLaw, family: Family, made_on: Training | None) -> Design:
    """`made_on` has the surrogate whose law it is, unless that is the whole model."""
    problem = task.problem
    advice = _ADVICE._replace(poor=_NOTHING_BETTER) if task.settings.chosen_law == "auto" else _ADVICE
    found = Design(controller_for(law, problem.controls), empty_basis(problem.model.size), advice)
    if not problem.is_linear_quadratic:
        is_dear = isinstance(problem.model, FunctionModel) and problem.model.size > MOST_TRACED and made_on is None
        return replace(found, last_word=_ACTS_LINEARLY) if is_dear and _pays_its_value(task, family, law) else found
    if law.constant == np.inf and not law.linear:
        return replace(found, last_word="no law has a finite cost, so this one serves the modes that the inputs reach")
    whole, faithful = made_on is None or made_on.surrogate.is_whole, made_on is None or made_on.faithful
    with task.progress.stage("closed_loop"):
        if not (faithful and isinstance(problem.controls, ControlBox)) or task.comm.bcast(
            _reaches_a_bound(task, family, law)
        ):
            return found
    optimal = "optimal" if whole else "optimal for the surrogate"
    reason = f"the problem is linear-quadratic and no bound is reached, so this law is {optimal} and no grid was needed"
    return replace(found, last_word=reason, is_optimal=whole, holds_within_bounds=True)
