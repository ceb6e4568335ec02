"""The one route: transform the plant, choose its law, wrap that in the transforms' stages, and check the result."""

import os
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._types import Comm
from ..errors import InputError, SimulationError, SurrogateError
from ..problem.problem import Problem
from ..runtime.collective import collective, occupying, stop_together_if_due
from ..runtime.progress import Progress, progress_shown
from ..settings import Settings
from ..synthesis.choice import choose_law
from ..synthesis.design import as_if_loaded
from ..synthesis.models import Models
from ..synthesis.repair import repaired
from ..synthesis.task import Task
from ..tasks.setup import inner_task, make_task
from ..tasks.tapes import tapes_that_differ, without_tapes
from ..transforms.arguments import with_arguments
from ..transforms.concealment import conceal
from ..transforms.extension.transform import extend
from ..transforms.falsification import falsify
from ..transforms.family_reduction import reduce_family
from ..transforms.identification import Identification, identified
from ..transforms.observation import observe
from ..transforms.reading import read_states
from ..transforms.transform import Route, Transform
from ..verdict.baselines import Baselines
from ..verdict.evidence import Evidence
from ..verdict.finding import POOR_GAP
from ..verdict.verdict import judge
from .result import Result
from .summary import record_of, summarise
from .unjudged import Unjudged

# For a plant with equations, from the outside inwards. Each gives None where its feature is not used.
TRANSFORMS = (falsify, observe, conceal, read_states, reduce_family, extend)


def _designed(task: Task) -> Route:
    """The controller for a plant with equations, with each plant on the way to its law."""
    for note in task.untraced.values():
        task.progress.say(note)
    transforms: list[Transform] = []
    inner = task
    for make in TRANSFORMS:
        transform = make(inner)
        if transform is not None:
            transforms.append(transform)
            inner = transform.inner

    models = Models(inner)
    design = choose_law(inner, models)
    inner.offer(design.controller)
    inner, models, design = repaired(inner, models, design, choose_law)

    route = Route.of(inner, design, models)
    for applied in reversed(transforms):
        route = route.within(applied)

    # A tape can only be compared with its function where the runs went, so a wrong one shows this late.
    wrong = tapes_that_differ(
        task, route.levels[0].run, models.training if inner.as_written is task.as_written else None
    )
    return _designed(without_tapes(task, wrong)) if wrong else route


def _designed_on_a_learnt_model(identification: Identification) -> Route:
    try:
        return _designed(identification.inner).within(identification)
    except (SimulationError, SurrogateError) as error:
        raise type(error)(
            f"no controller was found for the learnt model, which is {identification.learnt.score.error:.1%} off on "
            "runs kept out of the fit. More runs or calls, from more initial conditions, may mend that. On that "
            f"model, {error}"
        ) from None


def _with_a_second_model(evidence: Evidence, first: Identification) -> Evidence:
    """A law that does worse on the simulator than on its model is made once more, on a model that has seen its runs."""
    task = first.task
    exploration = first.exploration
    trial = evidence.simulator_trial
    if exploration is None or trial is None or not trial.faults:
        return evidence
    if trial.is_only_mispredicted and evidence.long_run is not None and not evidence.settles:
        return evidence  # a loop that never comes to rest keeps adding up the errors of any model
    task.progress.say(f"on the simulator, {trial.faults[0]}")
    learnt = exploration.learn_again(evidence.plant.design.controller, trial.own_runs)
    if learnt is None:
        return evidence
    second = Evidence(_designed_on_a_learnt_model(Identification.of_a_simulator(exploration, learnt)))
    assert second.simulator_trial is not None
    better = second if second.simulator_trial.is_no_worse_than(trial) else evidence
    better.plant.task.offer(better.plant.design.controller)
    return better


def _without_an_equilibrium(evidence: Evidence) -> Evidence:
    """A law that does not settle, under a cost that is not least at any stated target, is made again for none."""
    task = evidence.plant.task
    problem = task.as_written.problem
    is_ours_to_choose = task.settings.chosen_law == "auto" and task.settings.scheme == "default"
    if problem.ends or not (problem.names_no_target and is_ours_to_choose and task.traits.is_smooth):
        return evidence
    slope = np.vstack(problem.cost.gradients(problem.target[:, None], problem.rest_control[:, None]))
    usual = np.vstack(problem.cost.gradients(problem.initial_state[:, None], problem.working_box[1][:, None]))
    if task.comm.bcast(np.linalg.norm(slope) <= 1e-6 * np.linalg.norm(usual)):
        return evidence
    if evidence.settles and (evidence.solved_gap or 0) <= POOR_GAP:
        return evidence
    task.progress.say("the cost is not least at an equilibrium, so the law is made again without one")
    receding = inner_task(task, problem.receding().replaced(stated=problem), task.settings)
    second = Evidence(_designed(replace(receding, keep=task.keep)))
    if second.run.cost <= evidence.run.cost or not evidence.settles and second.run.cost < np.inf:
        return second
    task.offer(evidence.plant.design.controller)
    return evidence


def run(task: Task, baselines: Baselines | None = None) -> Result:
    """Design a controller and judge it. `baselines` from an earlier run of the same problem are not computed again."""
    with identified(task) as identification:
        if identification is None:
            evidence = _without_an_equilibrium(Evidence(_designed(task), baselines))
        else:
            evidence = _with_a_second_model(Evidence(_designed_on_a_learnt_model(identification)), identification)
        verdict = judge(evidence)
    task, design = evidence.plant.task, evidence.plant.design
    summary = summarise(task, design, verdict)
    controller = as_if_loaded(design.controller).replaced(record=record_of(task, summary, verdict.closed_loop))
    if evidence.identification is not None:
        controller = evidence.identification.for_users(controller)
    problem = task.as_written.problem
    controller = with_arguments(controller, problem.family)
    return Result(problem.stated or problem, replace(design, controller=controller), verdict, summary)


def run_to_the_end(task: Task, unjudged: Unjudged) -> Result:
    """`run` within the time limit, with the best controller so far in `unjudged`."""
    try:
        with task.clock.running(task.checkpoints.interruption if task.checkpoints else None):
            result = run(
                replace(task, keep=lambda controller: unjudged.keep(with_arguments(controller, task.problem.family)))
            )
            stop_together_if_due(task.comm)
            return result
    except InputError:
        unjudged.discard()
        raise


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
