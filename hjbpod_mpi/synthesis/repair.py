"""Search for starts from which a law costs far more than it need, and make it again with those among its training."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from ..errors import SimulationError, SurrogateError
from ..optimisation.gap import gap_scales
from ..optimisation.training import Training
from ..optimisation.trajectories import promised_decreases
from ..runtime.collective import dealt_out
from ..runtime.stopping import OutOfTime
from ..simulation.rollouts import roll_out
from .closed_loops import costs_of, on_surrogate
from .design import Design
from .fitted.explorer import affordable_starts
from .models import Models
from .scoring import mean_gaps
from .task import Task
from .trial import try_out

_STREAM = 64  # of random numbers


@dataclass(frozen=True)
class RepairOptions:
    """The search for costly starts.

    Attributes:
        starts: the most that are screened. A kind of start that comes once in 500 is then met four times.
        most_entries: numbers in those starts, which bounds their memory.
        suspects: the worst of them, from which the optimum is computed; and as many again round those.
        poor_gap: from which a start goes into the training.
        most_trained: such starts in one repair.
        most_poor: the share of screened starts that may look poor. With more, it is not rare ones that the law lacks.
        repairs: each costs about as much as the first law.
    """

    starts: int = 2000
    most_entries: float = 5e6
    suspects: int = 16
    poor_gap: float = 0.02
    most_trained: int = 12
    most_poor: float = 0.3
    repairs: int = 2


def _suspicions(task: Task, training: Training, design: Design, starts: Array) -> Array:
    """A first estimate of each start's gap: what one step of the optimiser promises to save on its closed loop."""
    plant = training.surrogate.plant.rough()
    policy = on_surrogate(training, design.controller).policy

    def work(some: Array) -> Array:
        runs = roll_out(plant, policy, training.surrogate.project(starts[some]), training.terminal)
        return np.array([runs.costs, promised_decreases(plant, runs, training.terminal)])

    parts, order = dealt_out(task.comm, work, len(starts))
    costs, promised = np.hstack(parts)[:, order]
    with np.errstate(invalid="ignore"):
        return np.where(costs < np.inf, np.nan_to_num(promised / gap_scales(costs)), np.inf)


def _costly_starts(task: Task, training: Training, design: Design, number: int, options: RepairOptions) -> Array:
    """The worst first. From each, the law is seen to cost more than the `poor_gap` above a run that is known."""
    random = np.random.default_rng([task.settings.seed, _STREAM, number])
    affordable = min(affordable_starts(training.surrogate.plant) / 4, options.most_entries / task.problem.model.size)
    starts = task.initial_conditions.stated(random, int(np.clip(affordable, options.suspects, options.starts)))
    if design.is_laid_on_the_state:  # it can only be made to cover more
        starts = starts[~task.comm.bcast(design.controller.contains(starts, time=0))]
    if not len(starts):
        return starts
    suspicions = _suspicions(task, training, design, starts)
    is_suspect = suspicions > options.poor_gap / 2
    if not is_suspect.any() or is_suspect.mean() > options.most_poor:
        return starts[:0]

    # Blow-ups may be hopeless, so they must not crowd out the others.
    by_suspicion = np.flatnonzero(is_suspect)[np.argsort(-suspicions[is_suspect], kind="stable")]
    suspects = starts[by_suspicion[np.unique(np.geomspace(1, len(by_suspicion), options.suspects).astype(int)) - 1]]
    others = starts[random.integers(len(starts), size=len(suspects))]
    suspects = np.vstack([suspects, suspects + 0.1 * random.random((len(suspects), 1)) * (others - suspects)])
    outcome = try_out(task, training, design.controller, suspects, training.optima[:0], False, explores=True)
    savings = np.zeros(len(suspects))
    savings[outcome.recoverable] = (outcome.costs - outcome.least)[outcome.recoverable]
    usual_cost = gap_scales(np.append(outcome.least, training.optima.costs))[: len(suspects)]
    gaps = np.where(outcome.recoverable, savings / usual_cost, 0)
    worst_first = np.argsort(-gaps, kind="stable")[: options.most_trained]
    return suspects[worst_first[gaps[worst_first] > options.poor_gap]]


def _is_worth_a_search(task: Task, models: Models, design: Design) -> bool:
    """A fit searches for its own costly starts, in each of its rounds. A law that was asked for is not replaced."""
    problem = task.problem
    has_more_starts = problem.sampler is not None or problem.vary is not None
    trained = 0 if models.training is None else len(models.training.optima)
    has_more_starts = has_more_starts or len(problem.given_starts) > trained
    is_ours_to_choose = task.settings.chosen_law == "auto" and task.settings.scheme == "default"
    is_optimised = models.training is not None and task.traits.has_optima and not design.is_optimal
    return has_more_starts and is_ours_to_choose and is_optimised and design.controller.law.kind != "fitted"


def repaired(
    task: Task, models: Models, design: Design, choose: Callable[[Task, Models], Design]
) -> tuple[Task, Models, Design]:
    """What `choose` makes once the training has the starts from which the design is poor. Collective."""
    options = RepairOptions()
    with suppress(OutOfTime, SimulationError, SurrogateError):
        for number in range(options.repairs):
            if not _is_worth_a_search(task, models, design):
                break
            assert models.training is not None
            with task.progress.stage("closed_loop"), task.making():
                costly = _costly_starts(task, models.training, design, number, options)
            if not len(costly):
                break
            task.progress.say(
                f"the law is poor from {len(costly)} rare initial condition(s), so it is made again with those"
            )
            # The checkpoint is the first law's, and what an interrupted solve leaves must not get worse.
            again = replace(
                task,
                initial_conditions=task.initial_conditions.with_starts(costly),
                checkpoints=None,
                keep=lambda _: None,
            )
            new_models = Models(again)
            new_design = choose(again, new_models)
            starts = again.initial_conditions.starts
            costs = [costs_of(task, models.training, one.controller, starts) for one in (new_design, design)]
            new_gap, old_gap = mean_gaps(*costs)
            if new_gap >= old_gap:
                break
            task = replace(task, initial_conditions=again.initial_conditions)
            models = new_models
            design = new_design
    return task, models, design
