"""A solve with state bounds, slew, set points or disturbances: extend the plant, solve on that, and judge the plant."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..additions.extended import ExtendedPlant, extended_plant
from ..additions.observer import require_distinguishable, with_disturbances
from ..controller.data_range import DataRange
from ..controller.feedback import Controller
from ..controller.law import Limits
from ..optimisation.family import Family
from ..problem.sensors import whole_state
from ..reduction.basis import empty_basis, residual_limit
from ..runtime.collective import on_root
from ..simulation.policies import feedback
from ..simulation.rollouts import roll_out
from ..synthesis.observer.design import with_observer
from ..synthesis.task import Design, Task, for_users_states
from ..verdict.extended import on_the_plant
from .result import Result
from .summary import summarise
from .tasks import inner_task, on_accurate_steps, require_right_tapes

_SAMPLED_STARTS = 16


def _for_the_plant(task: Task, family: Family, extended: ExtendedPlant, inner: Controller) -> Controller:
    problem, basis, span = task.problem, extended.base.basis, None
    if not extended.base.is_whole:
        limit = np.array(residual_limit(basis, family.starts, problem.scales))
        span = DataRange(
            basis.projector,
            basis.centre,
            basis.modes,
            problem.scales,
            limit,
            0 * basis.coordinates.T[:1],
            np.array(np.inf),
        )
    limits = Limits(problem.controls.lower, problem.controls.upper, inner.limits.choices)
    return Controller(inner.law, limits, None, inner.value_correction, None, span, extended.extension)


def _observed(task: Task, family: Family, extended: ExtendedPlant, design: Design) -> Design:
    if task.problem.sensors is None:
        return design
    base, law = extended.base, extended.base.policy(feedback(design.controller))
    design = with_observer(task, design, family, base, law)
    if (filter := design.controller.filter) is None or task.problem.disturbance is None:
        return design
    runs = roll_out(base.plant, law, base.project(family.starts[:_SAMPLED_STARTS]))
    filter, notes = on_root(task.comm, partial(with_disturbances, filter, extended, runs))
    return replace(
        design, controller=Controller(*design.controller.parts._replace(filter=filter)), notes=(*design.notes, *notes)
    )


def run_with_additions(task: Task, solve: Callable[[Task], Result]) -> Result:
    """`solve` is for a task without them. A bound is of little use if only Euler steps keep it."""
    if not task.problem.stepping_is_stated and not task.plant.is_large:
        task = on_accurate_steps(task)
    given = task.as_written.problem
    if given.disturbance is not None and given.sensors is None:
        task = replace(task, plant=task.plant.for_problem(task.problem.replaced(sensors=whole_state(given.model.size))))
    family = Family(task.plant, task.settings.seed, task.comm)
    extended = extended_plant(task, family)
    if (sensors := task.problem.sensors) is not None and given.disturbance is not None:
        on_root(task.comm, lambda: require_distinguishable(extended, sensors))

    def for_users(controller: Controller) -> Controller:
        return for_users_states(_for_the_plant(task, family, extended, controller), given)

    settings = replace(task.settings, law=task.settings.chosen_law, snapshots=None, snapshot_controls=None)
    inner = inner_task(task, extended.problem, settings)
    result = solve(replace(inner, keep=lambda controller: task.keep(for_users(controller))))
    if inner.checkpoints and result.converged and not task.was_cut_short:
        inner.checkpoints.remove()
    task.keep(controller := for_users(result.controller))
    basis = replace(empty_basis(given.model.size), singular_values=result.basis.singular_values)
    design = replace(result.design, controller=controller, basis=basis, minimising_law=None, reduced=None, section=None)
    with task.progress.stage("closed_loop"):
        design = _observed(task, family, extended, design)
        verdict = on_the_plant(task, family, extended, design, result.verdict)
    require_right_tapes(task, verdict.loops.clean, None)
    return Result(given, design, verdict, summarise(task, design, verdict))
