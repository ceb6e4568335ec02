"""From the verdict on an extended problem, whose costs hold penalties, to one on the plant itself."""

from dataclasses import asdict, replace

import numpy as np

from ..additions.extended import ExtendedPlant
from ..optimisation.family import Family
from ..optimisation.guesses import TOLERANCE
from ..optimisation.trajectories import optimise, tracking
from ..simulation.plant import Plant, Trajectory
from ..simulation.policies import feedback, open_loop
from ..simulation.rollouts import rollouts_of
from ..synthesis.task import Design, Task
from .baselines import Baselines
from .checks import ALLOWED_EXCESS, POOR_GAP, relative_gap
from .continuous import ContinuousCheck
from .distances import final_distance
from .headline import headline, percent, unchecked_in
from .judge import Loops, Verdict
from .limits import excess_from_all, excess_of, excess_warnings, offset_warnings, set_point_offset
from .robustness import robustness
from .sensors import sensor_warnings, through_sensors
from .settling import more_authority
from .warnings import coarse_steps


def _baselines(task: Task, extended: ExtendedPlant, known: Baselines, run: Trajectory) -> Baselines:
    """The runs of the extended problem, repeated on the plant. `run` is the controller's."""
    plant, optimum = task.plant, known.optimum
    lqr = known.lqr_law and extended.for_the_plant(known.lqr_law)
    if optimum is not None:
        optima = optimise(Plant(extended.problem), rollouts_of(optimum.trajectory), TOLERANCE, 1)
        law = tracking(extended.problem, optima.runs.states, optima.runs.controls, optima.gains)
        followed = plant.run(extended.for_the_plant(task.comm.bcast(law)), strict=False)
        is_beaten = run.cost < followed.cost and excess_of(task.problem, run)[0] <= ALLOWED_EXCESS
        optimum = optimum._replace(trajectory=run if task.comm.bcast(is_beaten) else followed)
    return replace(
        known,
        uncontrolled=plant.run(open_loop(0 * task.problem.rest_control), strict=False),
        lqr=plant.run(lqr, strict=False) if lqr else None,
        lqr_law=lqr,
        lqr_unknowns=extended.base.problem.model.size * bool(lqr),
        optimum=optimum,
    )


def _continuous(task: Task, design: Design, run: Trajectory) -> tuple[ContinuousCheck, list[str]]:
    problem, skipped = task.problem, "the optimum with these limits is only for the problem's own steps"
    if problem.steps_are_the_plants:
        return ContinuousCheck(run.cost, 0.0, 0.0), []
    if not task.plant.affords(10):
        return ContinuousCheck(skipped="the model is too large to run on accurate steps too"), []
    accurate = Plant(problem.replaced(stepping="accurate"), task.comm).run(feedback(design.controller), strict=False)
    excess, named = task.comm.bcast(excess_of(problem, accurate))
    sizes = max(abs(accurate.cost), abs(run.cost)) or 1.0
    warning = f"On the continuous plant, {named}. Use stepping = 'accurate', or a smaller time step."
    is_worse = np.inf > excess > ALLOWED_EXCESS + task.comm.bcast(excess_of(problem, run)[0])
    return ContinuousCheck(accurate.cost, None, abs(accurate.cost - run.cost) / sizes, skipped), [warning] * is_worse


def on_the_plant(task: Task, family: Family, extended: ExtendedPlant, design: Design, inner: Verdict) -> Verdict:
    """`design` has the controller for the plant's own states, and `task` the sensors that its observer reads."""
    problem, controller, found = task.problem, design.controller, inner.evidence
    seed, base = task.settings.seed, extended.base
    assert found is not None
    run = task.as_written.run(feedback(controller), strict=False)
    noisy = task.as_written.run(feedback(controller), None, problem.noise, seed, False) if problem.noise else run
    baselines = _baselines(task, extended, inner.baselines, run)
    continuous, on_accurate_steps = _continuous(task, design, run)
    inner_starts = design.unseen.starts if design.unseen else np.empty((0, extended.problem.model.size))
    excess = excess_from_all(task, family, extended, controller, run, inner_starts)
    offset, sensed = set_point_offset(task, extended, controller), None
    if controller.filter is not None:
        others = family.unseen if task.plant.affords(len(family.unseen)) else family.unseen[:0]
        sensed = task.comm.bcast(
            through_sensors(task.plant, controller, problem.initial_state, others, None, seed, task.comm)
        )
    gap = baselines.optimum and relative_gap(run.cost, baselines.optimum.trajectory.cost, 0.0)
    checks = replace(inner.checks, gap=gap, realised_cost=run.cost, final_distance=final_distance(problem, run))
    unseen = inner.unseen and replace(inner.unseen, on_full_model=base.is_whole)
    found = replace(
        found, problem=problem, run=run, checks=checks, continuous=continuous, unseen=unseen, sensors=sensed
    )

    of_the_bounds, notes = excess_warnings(excess, problem.has_family)
    warnings = [*problem.cost.warnings, *of_the_bounds, *extended.warnings, *offset_warnings(offset), *inner.warnings]
    if run.cost == np.inf or (checks.gap_is_large and (inner.checks.gap or 0) <= POOR_GAP):
        outcome = "it blows up" if run.cost == np.inf else f"it costs {gap:.1%} more than the optimum"
        warnings.append(f"On the plant itself {outcome}, unlike on its surrogate. Give other_starts like its states.")
    if noisy.cost == np.inf > run.cost:
        warnings.append(f"With noise {problem.noise:g} the plant blows up. {more_authority(problem)}, or start nearer.")
    warnings += [*coarse_steps(found), *on_accurate_steps, *sensor_warnings(sensed)]
    unchecked = [
        *["settling and stability (only on the surrogate)"] * (not base.is_whole),
        *["settling under noise"] * bool(problem.noise),
    ]
    found = replace(found, long_run=replace(found.long_run, unchecked=found.long_run.unchecked + unchecked))
    words = headline(found, warnings)
    if excess is not None and not warnings:
        most, where = (excess.own, " from initial_state") if notes else (max(excess.own, excess.worst), "")
        words += f" The state bounds are kept to {percent(most)} of their range{where}."
    empty = Trajectory(np.empty(0), np.empty((0, 0)), run.controls[:0], inner.loops.reduced.cost)
    margins = task.settings.baselines and checks.settles
    return replace(
        inner,
        loops=Loops(noisy, run, run, empty, empty),
        baselines=baselines,
        checks=checks,
        continuous=continuous,
        unseen=unseen,
        warnings=warnings,
        notes=[
            *problem.notes,
            *task.untraced.values(),
            *design.notes,
            *notes,
            *(n for n in inner.notes if n not in design.notes),
        ],
        unchecked=unchecked_in(found),
        headline=words,
        sensors=sensed,
        evidence=found,
        robustness=task.comm.bcast(robustness(base, base.policy(feedback(controller)), controller))
        if margins
        else None,
        limits={
            "excess": excess and asdict(excess),
            "lqr_excess": baselines.lqr and excess_of(problem, baselines.lqr)[0],
            "uncontrolled_excess": excess_of(problem, baselines.uncontrolled)[0],
            "set_point_offset": offset,
        },
    )
