"""The Riccati law of the largest affordable model: exact where it can be, and elsewhere the floor."""

from dataclasses import replace

import numpy as np

from .._types import Array
from ..controller.recursion import RecursionLaw
from ..controller.riccati import RiccatiLaw
from ..errors import SimulationError
from ..optimisation.linearisation import Linearisation
from ..optimisation.riccati import LocalLaw
from ..problem.controls import ControlBox
from ..problem.model import FunctionModel
from ..problem.problem import Problem
from ..problem.traced import MOST_TRACED
from ..reduction.basis import Basis, empty_basis
from ..runtime.collective import dealt_out
from ..runtime.rows import blocks, runs_at_once
from ..simulation.paths import along_paths
from ..simulation.policies import feedback
from ..simulation.rollouts import costs_only
from .design import Advice, Design, controller_for, ending_for
from .models import Models
from .recursion import cost_of_the_noise, recursion_law
from .task import Task

_ADVICE = Advice(
    poor="It is the clipped Riccati law, which knows nothing of bounds or nonlinear terms. Leave law out.",
    basis="",
    outside="Add other_starts farther out.",
    value="The Riccati value leaves out bounds and nonlinear terms.",
)
_NOTHING_BETTER = "It is the clipped Riccati law, and no other did better. Give other_starts, or try another seed."
NO_LAW = "the linearisation at the target has no Riccati law"
_ACTS_LINEARLY = "from every initial condition the plant costs what its linearisation does, so no other law was tried"
_ROUNDING = 1e-5  # with that of derivatives by differences
_PATHS = 64  # under a diffusion, on none of which an exact law may reach a bound
_RARE_STARTS = 2000  # drawn too, from none of which an exact law may reach a bound
_COVERED = 1.5**2  # times the Riccati form of the farthest start


def _has_finite_cost(local: LocalLaw, problem: Problem) -> bool:
    return local.constant < np.inf or (local.stabilising and problem.discount == 0)


def _unsaturated_level(local: LocalLaw, problem: Problem) -> float:
    """The highest level of the Riccati value's quadratic part below which the law reaches no bound."""
    steady: Array = local.offset - local.gain @ local.value.centre
    room = np.minimum(steady - problem.controls.lower, problem.controls.upper - steady).clip(0)
    reach = np.einsum("ij,ji->i", local.gain, np.linalg.lstsq(local.value.form, local.gain.T, rcond=1e-12)[0])
    return float((room[reach > 0] ** 2 / reach[reach > 0]).min(initial=np.inf))


def riccati_law(local: LocalLaw, problem: Problem, basis: Basis | None, starts: Array) -> RiccatiLaw:
    """For the states of `problem`. `local` is for the coordinates of `basis`, if there is one."""
    linear = local if basis is None else local.lifted(basis)
    form = local.value.form
    slope = local.value.slope
    centre = local.value.centre
    projector = np.empty((0, problem.model.size))
    if basis is not None:
        centre = basis.lift(centre)
        projector = basis.projector
        if len(projector) == problem.model.size:
            form = projector.T @ form @ projector
            slope = slope @ projector
            projector = projector[:0]
    is_bounded = bool(np.isfinite([problem.controls.lower, problem.controls.upper]).any())
    law = RiccatiLaw(
        gain=linear.gain,
        offset=linear.offset,
        lower=problem.controls.lower,
        upper=problem.controls.upper,
        projector=projector,
        centre=centre,
        form=form,
        slope=slope,
        constant=np.array(local.constant),
        level=np.array(-np.inf),
        linear=np.array(problem.is_linear_quadratic and _has_finite_cost(local, problem) and not is_bounded),
    )
    if not _has_finite_cost(local, problem):
        return law
    unsaturated = _unsaturated_level(local, problem) if problem.is_linear_quadratic and is_bounded else 0.0
    return replace(law, level=np.array(max(_COVERED * law.height(starts).max(), unsaturated)))


def full_riccati_law(task: Task, linearisation: Linearisation) -> RiccatiLaw | None:
    """The stationary law for the plant's own states. Its value includes what a diffusion costs for all time."""
    with task.progress.stage("snapshots"):
        local, problem = linearisation.riccati, task.problem
        if local is None:
            return None
        law = riccati_law(local, problem, linearisation.model.basis, task.initial_conditions.starts)
    a_step = cost_of_the_noise(linearisation.model.problem, local.value.form)
    for_all_time = a_step / np.expm1(problem.discount * problem.typical_step) if a_step and problem.discount else 0.0
    return replace(law, constant=law.constant + for_all_time)


def _reaches_a_bound(task: Task, law: RiccatiLaw | RecursionLaw) -> bool:
    """From the starts that the user gave; if that is only one, from its mirror image too."""
    problem, initial_conditions = task.problem, task.initial_conditions
    starts = initial_conditions.starts[:2]
    if problem.has_other_starts:
        starts = np.vstack(
            [initial_conditions.starts if problem.sampler else problem.given_starts, initial_conditions.unseen]
        )
    if problem.sampler is not None and task.plant.affords(_RARE_STARTS):
        starts = np.vstack(
            [starts, initial_conditions.stated(np.random.default_rng([task.settings.seed, 65]), _RARE_STARTS)]
        )
    if problem.diffusion is not None and task.plant.affords(_PATHS):
        starts = np.tile(starts, (1 + _PATHS // len(starts), 1))
    unbounded = ControlBox(np.full(len(law.lower), -np.inf), np.full(len(law.lower), np.inf))
    unclipped = controller_for(replace(law, lower=unbounded.lower, upper=unbounded.upper), unbounded)
    policy = feedback(ending_for(unclipped, problem))
    plant = along_paths(task.plant, task.settings.seed)
    parts = blocks(0, len(starts), runs_at_once(problem.model.size * len(problem.times)))
    batches = starts if plant.is_large else (starts[part] for part in parts)
    stretches = (stretch for batch in batches for stretch in plant.march(policy, batch))
    try:
        return any(np.any((stretch.controls < law.lower) | (stretch.controls > law.upper)) for stretch in stretches)
    except SimulationError:
        return True


def _acts_linearly(task: Task, models: Models, law: RiccatiLaw) -> bool:
    """Whether each closed loop costs its value, to rounding. Nothing else shows that a large function is linear."""
    problem, initial_conditions = task.problem, task.initial_conditions
    is_slow = isinstance(problem.model, FunctionModel) and problem.model.size > MOST_TRACED and models.training is None
    if not is_slow or not task.traits.is_regulation:
        return False
    if not isinstance(problem.controls, ControlBox) or law.constant == np.inf:
        return False

    def work(starts: Array) -> bool:
        costs = costs_only(task.plant, lambda _: feedback(law.control), starts, lambda ends: law.value(ends.T))
        return bool(np.all(np.abs(costs - law.value(starts)) <= _ROUNDING * np.abs(law.value(starts))))

    with task.progress.stage("closed_loop"):
        if not task.comm.bcast(work(initial_conditions.starts[:1])):
            return False
        starts = np.vstack([initial_conditions.starts, initial_conditions.unseen])
        return all(dealt_out(task.comm, lambda some: work(starts[some]), len(starts))[0])


def _is_linear(task: Task, models: Models, law: RiccatiLaw | RecursionLaw) -> bool:
    """Whether the problem is linear-quadratic apart from its bounds, and has a finite cost."""
    if isinstance(law, RecursionLaw):
        return bool(law.linear)
    local = models.linearisation.riccati if models.linearisation else None
    return task.problem.is_linear_quadratic and local is not None and _has_finite_cost(local, task.problem)


def _is_exact(task: Task, models: Models, law: RiccatiLaw | RecursionLaw) -> bool:
    """Whether it is the optimal law of the model that it was made on, from every start that the user gave."""
    problem = task.problem
    has_additive_noise = problem.diffusion is None or problem.diffusion.is_additive
    is_accurate = models.training is None or models.training.is_accurate
    if not (
        _is_linear(task, models, law)
        and has_additive_noise
        and is_accurate
        and isinstance(problem.controls, ControlBox)
    ):
        return False
    with task.progress.stage("closed_loop"):
        return not task.comm.bcast(_reaches_a_bound(task, law))


def design(task: Task, models: Models) -> Design | None:
    """The Riccati law, or for a finite horizon the Riccati recursion; None if there is none.

    It has the `last_word` where no other law can do better.
    """
    problem = task.problem
    linearisation = models.linearise()
    if not task.traits.has_riccati_law or linearisation is None:
        return None
    law: RiccatiLaw | RecursionLaw | None
    if problem.terminal_cost is None:
        law = full_riccati_law(task, linearisation)
    else:
        law = task.comm.bcast(recursion_law(linearisation.model, task.initial_conditions.starts))
    if law is None:
        return None
    advice = _ADVICE._replace(poor=_NOTHING_BETTER) if task.settings.chosen_law == "auto" else _ADVICE
    found = Design(ending_for(controller_for(law, problem.controls), problem), empty_basis(problem.model.size), advice)

    if isinstance(law, RiccatiLaw) and _acts_linearly(task, models, law):
        return replace(found, last_word=_ACTS_LINEARLY)
    if isinstance(law, RiccatiLaw) and problem.is_linear_quadratic and not _is_linear(task, models, law):
        return replace(found, last_word="no law has a finite cost, so this one serves the modes that the inputs reach")
    if not _is_exact(task, models, law):
        return found
    is_whole = linearisation.model.is_whole
    optimal = "optimal" if is_whole else "optimal for the surrogate"
    reason = f"the problem is linear-quadratic and no bound is reached, so this law is {optimal} and no grid was needed"
    return replace(found, last_word=reason, is_optimal=is_whole, is_optimal_on_surrogate=True)
