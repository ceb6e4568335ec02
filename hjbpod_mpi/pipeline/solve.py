"""The whole method: design a law, close the loop on the full model, judge it."""

import math
import os
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from .._types import Comm
from ..controller.feedback import Controller
from ..errors import InputError, SimulationError, SurrogateError
from ..optimisation.family import Family
from ..optimisation.linearisation import can_be_linearised_whole, can_be_optimised_whole
from ..problem.controls import ControlList
from ..problem.kinks import kinks_of
from ..problem.model import FunctionModel
from ..problem.problem import Problem
from ..reduction.surrogate import Surrogate
from ..runtime.collective import collective, dealt_out, occupying, stop_together_if_due
from ..runtime.progress import Progress, progress_shown
from ..runtime.stopping import OutOfTime
from ..settings import Settings
from ..simulation.plant import Trajectory, differenced_too_often, too_large_to_repeat
from ..simulation.policies import feedback
from ..synthesis.closed_loops import on_surrogate
from ..synthesis.grid.equation import Equation
from ..synthesis.models import linearise, train_for_the_verdict
from ..synthesis.observer.design import with_observer
from ..synthesis.schemes import SCHEMES
from ..synthesis.task import Design, Made, Task, as_if_loaded, handed_out
from ..verdict.baselines import Baselines, compute_baselines
from ..verdict.continuous import KEPT_LOSS, ContinuousCheck, check_continuous
from ..verdict.judge import close_loops, judge, policy_of
from .result import Result
from .summary import summarise
from .tasks import ENDINGS, WrongTapes, make_task, on_accurate_steps, require_right_tapes, without_tapes
from .unjudged import Unjudged

_SECOND_DESIGN = 0.6  # the share of the time limit that it needs
_FEW_UNKNOWNS = 12  # then accurate steps are so cheap that Euler's must get the cost itself right
_MOST_KINKED = 4  # unknowns: beyond, a grid's few modes cost more than exact zeros gain


class _StepsTooCoarse(Exception):
    """Its text says what Euler steps got wrong."""


def _objection(continuous: ContinuousCheck) -> str:
    if continuous.other_starts is not None and not continuous.other_starts.steps_will_do:
        return f"{_objection(continuous.other_starts)} from one of other_starts"
    if continuous.cost is None or continuous.cost == math.inf:
        return "blew up" if continuous.cost is None else "blew up on the continuous plant"
    if continuous.loss is not None and continuous.loss >= KEPT_LOSS:
        return f"lost {continuous.loss:.1%} on the continuous plant"
    return f"paid {continuous.misreported:.1%} more or less on the continuous plant"


def _with_models_to_judge_by(task: Task, made: Made, family: Family) -> tuple[Made, Surrogate | str]:
    """And the model on which to find optima, or why there is none."""
    problem, (design, training, linearisation) = task.problem, made
    checks_steps = not (problem.steps_are_the_plants or problem.stepping_is_stated or design.is_optimal)
    if not (task.settings.baselines or checks_steps):
        return made, "baselines are turned off"
    reason = str(too_large_to_repeat(problem)) if differenced_too_often(problem) else None
    direct = can_be_optimised_whole(problem) and not isinstance(problem.controls, ControlList)
    direct |= bool(design.last_word) and not problem.model.is_linear  # it acts as if it were
    if training is None and not direct and not (reason and can_be_linearised_whole(problem)):
        try:
            with task.making():
                training = train_for_the_verdict(task, family)
        except (SimulationError, SurrogateError, OutOfTime) as error:
            reason = str(error)
    made = Made(design, training, linearisation := linearisation or linearise(task, training))
    if reason or linearisation is None:
        return made, str(reason)
    return made, linearisation.model if training is None else training.surrogate


def _compared(
    task: Task, made: Made, family: Family, run: Trajectory, surrogate: Surrogate | str
) -> tuple[ContinuousCheck, Callable[[], Baselines]]:
    """The check on the continuous plant, and a function that gives the baselines.

    For a small plant each has a rank of its own, since neither gains from more.
    """
    design, training, linearisation = made
    optimal_for = linearisation.model if linearisation and design.is_optimal else None
    starts = family.starts
    if task.problem.has_family and not task.problem.steps_are_the_plants:
        starts = np.vstack([starts[:1], family.unseen, starts[1:]])

    def continuous(task: Task) -> ContinuousCheck:
        return check_continuous(task, policy_of(task, design), run, surrogate, optimal_for, starts)

    def baselines(task: Task) -> Baselines:
        known = [run, training.replayed if training else None]
        return compute_baselines(task, known, linearisation and linearisation.on(task.comm), surrogate)

    if task.comm.size == 1 or not task.plant.affords(1) or too_large_to_repeat(task.problem):
        return continuous(task), lambda: baselines(task)
    alone = replace(task, plant=task.plant.on_its_own(), comm=MPI.COMM_SELF)
    jobs: list[Callable[[Task], Any]] = [baselines, continuous]
    parts, _ = dealt_out(task.comm, lambda numbers: [jobs[number](alone) for number in numbers], len(jobs))
    found, check = (result for part in parts for result in part)
    return check, lambda: found


def _observed(task: Task, made: Made, family: Family) -> Design:
    """The observer runs on the whole model if that is linear and small enough, and else on the surrogate."""
    design, training, linearisation = made
    if task.problem.sensors is None:
        return design
    if task.problem.model.is_linear and (linearisation := linearisation or linearise(task, training)):
        model = linearisation.model
    else:
        model = (training := training or train_for_the_verdict(task, family)).surrogate
    law = model.policy(feedback(design.controller))
    if training is not None and not model.is_whole:
        law = on_surrogate(training, design.controller).policy
    return with_observer(task, design, family, model, law)


def run(
    task: Task, baselines: Baselines | None = None, notes: tuple[str, ...] = (), may_object: bool = False
) -> Result:
    """On the task's own plant. `baselines` from an earlier run of the same problem save computing them again.

    That run has also checked the time steps.
    """
    if task.problem.ends_or_diffuses:
        raise InputError(f"a study does not take {ENDINGS}. Use Bellman, as examples/convergence.py does.")
    family = Family(task.plant, task.settings.seed, task.comm)
    made = SCHEMES[task.settings.scheme].design(task, family)
    task.offer(made.design.controller)
    design = handed_out(made.design, task.problem)
    made, saved = made._replace(design=design), as_if_loaded(design.controller)
    with task.progress.stage("closed_loop"):
        loops = close_loops(task, replace(design, controller=saved))
        require_right_tapes(task, loops.clean, made.training)
    with task.progress.stage("baselines"):
        continuous, optimised_on = ContinuousCheck(skipped="an earlier run of the problem was checked"), None
        if baselines is None:
            made, surrogate = _with_models_to_judge_by(task, made, family)
            continuous, compute = _compared(task, made, family, loops.clean, surrogate)
            is_off = task.problem.model.size <= _FEW_UNKNOWNS and (continuous.misreported or 0) > KEPT_LOSS
            objects = may_object and design.converged and (is_off or not continuous.steps_will_do)
            if objects and task.clock.has_time_for(_SECOND_DESIGN):
                raise _StepsTooCoarse(_objection(continuous))
            baselines = compute()
            optimised_on = surrogate if baselines.optimum and isinstance(surrogate, Surrogate) else None
        design = _observed(task, made, family)
        noted = replace(design, notes=(*notes, *task.untraced.values(), *design.notes))
        verdict = judge(task, made._replace(design=noted), family, loops, continuous, baselines, optimised_on)
    design = replace(design, controller=Controller(*design.controller.parts._replace(law=saved.law)))
    return Result(task.as_written.problem, design, verdict, summarise(task, design, verdict))


def _is_cheap_to_integrate(task: Task) -> bool:
    """Whether it is a function for which accurate steps cost no more than a trial of Euler steps would."""
    problem, checkpoints = task.problem, task.checkpoints
    if not isinstance(problem.model, FunctionModel) or task.settings.scheme != "default":
        return False
    if checkpoints and checkpoints.kept_fit(problem.stepping) is not None:
        return False
    native = task.plant.stepper.native(problem.typical_step)
    return native is not None and not native.calls_back


def _run_on_adequate_steps(task: Task) -> Result:
    """Euler steps that the user did not ask for give way to accurate ones if they prove too coarse."""
    problem = task.problem
    if problem.stepping_is_stated:
        return run(task)
    if _is_cheap_to_integrate(task):
        return run(on_accurate_steps(task))
    try:
        return run(task, may_object=True)
    except (_StepsTooCoarse, SimulationError) as error:
        objection = f"a controller for {problem.stepping} steps {error}"
        if isinstance(error, SimulationError):
            objection = f"the simulation failed with {problem.stepping} steps"
    note = f"The design is on accurate steps, since {objection}. State stepping = 'accurate' to skip that trial."
    task.progress.say(note)
    return run(on_accurate_steps(task), notes=(note,))


def _is_solved_directly(problem: Problem, settings: Settings) -> bool:
    """It ends or diffuses; or its Riccati law means nothing, as its controls only switch, or their cost has a kink."""
    if problem.ends_or_diffuses:
        return True
    usual = settings.scheme == "default" and settings.chosen_law in ("auto", "grid") and settings.feedback != "minimise"
    if not usual or problem.sensors or problem.noise or problem.admit or problem.model.size > _MOST_KINKED:
        return False
    if not isinstance(problem.controls, ControlList):
        return kinks_of(problem) is not None
    rates = [problem.model.rate(problem.target, control) for control in problem.controls.values]
    return len(rates) > 1 and not np.any(rates)


def _run_with_right_tapes(task: Task) -> Result:
    """A tape that proves wrong gives way to its function."""
    while True:
        for note in task.untraced.values():
            task.progress.say(note)
        try:
            if task.problem.has_additions:
                from .with_additions import run_with_additions  # slow to import

                return run_with_additions(task, run)
            if task.comm.bcast(_is_solved_directly(task.as_written.problem, task.settings)):
                from .direct import run_directly  # slow to import

                return run_directly(task)
            return _run_on_adequate_steps(task)
        except WrongTapes as wrong:
            task = without_tapes(task, wrong)


def run_to_the_end(task: Task, unjudged: Unjudged) -> Result:
    """`run` on adequate steps, within the time limit; on a learnt model, if the task has no equations."""
    task = replace(task, keep=unjudged.keep)
    try:
        with task.clock.running(task.checkpoints.interruption if task.checkpoints else None):
            if task.problem.model.has_equations:
                result = _run_with_right_tapes(task)
            else:
                from .without_equations import run_without_equations  # slow to import

                result = run_without_equations(task, _run_with_right_tapes)
            stop_together_if_due(task.comm)
            return result
    except InputError:
        unjudged.discard()
        raise


def largest_equation(task: Task) -> Equation:
    """The largest equation that `run` would solve, without solving any."""
    if task.problem.ends_or_diffuses:
        raise InputError(f"with {ENDINGS} the box is only known once a grid is solved. Use solve, which says its size.")
    return SCHEMES[task.settings.scheme].largest_equation(task)


@collective
def solve(
    problem: Problem,
    settings: Settings | None = None,
    *,
    comm: Comm,
    checkpoint: str | os.PathLike[str] | None = None,
    verbose: bool = False,
) -> Result:
    """Compute a feedback controller, and judge it on the full model. Read the result's `warnings`.

    After Ctrl-C, the `KeyboardInterrupt` has the best `controller` so far, which is not judged, or None.

    Args:
        problem: the same on every rank.
        settings: the same on every rank; by default all is chosen automatically.
        comm: the ranks that take part, such as `MPI.COMM_WORLD`.
        checkpoint: a folder, which one job may use at a time. Long solves save their state there and resume from
            it, and SIGTERM raises `Interrupted`. Its folder `unjudged` has the best controller so far.
        verbose: print the progress, which goes to the logger `hjbpod_mpi` in any case.

    Example:
        >>> from mpi4py import MPI
        >>> import hjbpod_mpi as hjb
        >>> result = hjb.solve(hjb.load_case("semilinear"), comm=MPI.COMM_WORLD)
        >>> result.warnings, result.gap < 0.001
        ([], True)
    """
    folder = None if checkpoint is None else Path(checkpoint)
    with occupying(folder, comm):
        task = make_task(problem, settings or Settings(), comm, Progress(comm.rank == 0), folder, is_a_solve=True)
        unjudged = Unjudged(folder, comm)
        try:
            with progress_shown() if verbose else nullcontext():
                result = run_to_the_end(task, unjudged)
        except KeyboardInterrupt as interrupt:
            interrupt.controller = unjudged.controller  # type: ignore[attr-defined]
            raise
        unjudged.discard()
        if task.checkpoints and result.converged and not task.was_cut_short:
            task.checkpoints.remove()
    return result
