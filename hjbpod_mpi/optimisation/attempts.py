"""Ever better surrogates: each is checked against the plant, and the next has seen the runs that it got wrong."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from .._types import Array, Comm
from ..plants.steppers import DENSE_UP_TO
from ..problem.problem import Problem
from ..reduction.snapshots import Snapshots, random_controls
from ..reduction.surrogate import (
    STATES_A_RUN,
    Surrogate,
    deviations_along,
    evenly_weighted,
    explore,
    galerkin_model,
    reduced_model,
    whole_model,
    with_given,
)
from ..runtime.collective import on_root
from ..runtime.memory import return_freed_memory
from ..runtime.progress import Progress
from ..runtime.rows import owned_rows
from ..settings import Settings
from ..simulation.plant import Plant, Trajectory
from ..simulation.policies import Policy, open_loop
from ..simulation.rollouts import Rollouts, roll_out, runs_under
from ..simulation.work import FIRST_MODES, FIRST_MODES_OF_A_FLOW
from .discounted import holding_or_discounted_law
from .full_riccati import full_laws, linearised
from .guesses import optima_from
from .linearisation import can_be_linearised_whole
from .riccati import FullLaws, LocalLaw
from .trajectories import Optima, tracking

SIZES = (FIRST_MODES, 32, 64, 128, 256)  # of successive surrogates; each has seen the runs that the last got wrong
_SIZES_FOR_A_FLOW = (FIRST_MODES_OF_A_FLOW, 80, 112)  # the work on its exact projection grows with their cubes
_NEARLY_ALL = 1.5  # a model with no more than this many times the unknowns is not reduced
CHECKED_STARTS = 10  # from which surrogate and plant are compared
COST_AGREEMENT = 2e-3  # the relative difference in cost up to which the surrogate stands for the plant


@dataclass(frozen=True)
class SurrogateOptions:
    """The runs from which a surrogate is made, and those on which it is checked.

    Attributes:
        explored_starts: from which open loops give the first snapshots.
        explored_entries: states times steps times runs of those open loops, which bounds their time.
        fewest_runs: however large the model is.
        runs_if_large: the most for a large one. The checks of a surrogate add the runs that it gets wrong.
        shaking: the disturbance of a closed loop's control, as a share of a random one; so that it excites more modes.
        states_a_loop: snapshots from each such loop.
        heeded_copies: of each direction that the Riccati law feeds back, so that the POD keeps it.
        checked_if_large: starts from which a large model is checked, each by a run of its own.
        checked_if_expensive: the same for an expensive one, whose runs are taken in blocks of so many.
        leeway_of_others: times `COST_AGREEMENT`, from the other starts. The verdict rests on the first.
        small_cost: of the costliest start's, which is added to each cost, so that a cheap start does not rule the
            mismatch.
        astray: times what the surrogate promised. A run that pays more would spend modes on states that no good law
            meets.
    """

    explored_starts: int = 40
    explored_entries: float = 6e7
    fewest_runs: int = 4
    runs_if_large: int = 5
    shaking: float = 0.3
    states_a_loop: int = 150
    heeded_copies: int = 20
    checked_if_large: int = 3
    checked_if_expensive: int = 8
    leeway_of_others: float = 5.0
    small_cost: float = 0.01
    astray: float = 2.0


@dataclass(frozen=True, eq=False)
class Attempt:
    """`optima` are from the checked starts, or None if the surrogate was checked under its Riccati law.

    `deviations` are snapshots of the plant's runs that the surrogate got wrong. `replayed` is as in `Training`.
    """

    surrogate: Surrogate
    local: LocalLaw | None
    optima: Optima | None
    mismatch: float
    deviations: list[Array]
    replayed: Trajectory | None = None


def is_kept_whole(problem: Problem, size: int = SIZES[0]) -> bool:
    """In place of a surrogate of that size. A family has been reduced before, apart from its further states."""
    return problem.model.size <= _NEARLY_ALL * size or problem.family is not None


def following(surrogate: Surrogate, optima: Optima, index: int) -> Policy:
    runs = optima.runs
    return tracking(surrogate.problem, runs.states, runs.controls[:, index], optima.gains, index, surrogate.basis)


def require_survivable(plant: Plant, surrogate: Surrogate, local: LocalLaw | None) -> None:
    """The surrogate found no finite run. Raises the plant's own error if the plant has none either."""
    problem = plant.problem
    laws = [*map(open_loop, problem.working_box), open_loop(problem.rest_control)]
    if local is not None:
        laws.append(local.lifted(surrogate.basis).clipped(problem.controls))
    if all(plant.run(law, strict=False).cost == np.inf for law in laws):
        plant.run(laws[-1])


def _held_by(full: FullLaws, problem: Problem, surrogate: Surrogate, runs: Rollouts, index: int) -> Policy:
    """Follows a run less closely than `following`, but is not misled by what the surrogate leaves out."""

    def policy(step: int, state: Array) -> Array:
        pull = full.sampled.gain @ (state - surrogate.lift(runs.states[step, index]))
        return problem.controls.nearest(runs.controls[step, index] - pull)

    return policy


def _attempt(
    plant: Plant, surrogate: Surrogate, full: FullLaws | None, starts: Array, comm: Comm, progress: Progress
) -> Attempt:
    """Steer surrogate and plant alike from a few starts, and compare what they pay."""
    options = SurrogateOptions()
    problem = plant.problem
    points = surrogate.project(starts)
    optima = None
    local = on_root(comm, lambda: holding_or_discounted_law(surrogate.plant))
    if surrogate.is_whole:
        return Attempt(surrogate, local, None, 0.0, [])
    if local is not None and full is not None:
        local = local.giving_way_to(full, surrogate.basis)
    if problem.model.is_linear and local is not None:  # any law that excites it will do, and this one is cheap
        promised = comm.bcast(roll_out(surrogate.plant, local.clipped(problem.controls), points).costs)
        laws = [local.lifted(surrogate.basis).clipped(problem.controls)] * len(starts)
    else:
        optima = optima_from(surrogate.plant_for_many_runs, local, points, comm, progress)
        promised = optima.runs.costs
        laws = [following(surrogate, optima, k) for k in range(len(starts))]
        if promised[0] == np.inf:
            require_survivable(plant, surrogate, local)
            return Attempt(surrogate, local, optima, np.inf, [])
        if full is not None:
            laws[1::2] = [_held_by(full, problem, surrogate, optima.runs, k) for k in range(1, len(starts), 2)]
    finite = np.flatnonzero(promised < np.inf)
    if problem.model.size > DENSE_UP_TO and not problem.is_flow:
        finite = finite[: 1 if plant.work.too_much_to_repeat else options.checked_if_large]
    # Where the full law is needed, a surrogate errs far more than rough steps do.
    checking = plant.rough() if full is not None and plant.work.is_expensive else plant
    runs = runs_under(checking, [laws[k] for k in finite], starts[finite], comm)
    sizes = np.abs(promised[finite])
    sizes = np.where(finite > 0, options.leeway_of_others * (sizes + options.small_cost * sizes.max(initial=0)), sizes)
    paid = comm.bcast(np.array([run.cost for run in runs]))
    errors = np.abs(paid - promised[finite]) / np.where(sizes > 0, sizes, 1)
    # A run that went astray would spend modes on states that no good law meets.
    telling = (errors > COST_AGREEMENT) & (full is None or paid <= options.astray * promised[finite])
    deviations = [deviations_along(problem, run, 2 * len(points.T), comm) for run in compress(runs, telling)]
    replayed = runs[0] if optima is not None and checking.stepper is plant.stepper else None
    return Attempt(surrogate, local, optima, float(errors.max(initial=0)), deviations, replayed)


def _under_the_full_law(plant: Plant, full: FullLaws, starts: Array, random: np.random.Generator, comm: Comm) -> Array:
    """Deviations along its closed loops, which are shaken in the first half; and the states that it heeds."""
    options = SurrogateOptions()
    problem = plant.problem
    steps = len(plant.problem.times) - 1
    law = full.sampled.clipped(problem.controls)
    fading = np.linspace(options.shaking, -options.shaking, steps).clip(0)[:, None]

    def shaken(forces: Array) -> Policy:
        return lambda index, state: problem.controls.nearest(law(index, state) + forces[index])

    laws = [shaken(fading * (random_controls(problem, random) - problem.rest_control)) for _ in starts]
    runs = runs_under(plant.rough(), laws, starts, comm)
    heeded = full.heeded / np.linalg.norm(full.heeded / problem.scales[:, None], axis=0).clip(1e-300)
    heeded = heeded[owned_rows(len(heeded), comm)] * np.linalg.norm((starts[0] - problem.target) / problem.scales)
    along = (deviations_along(problem, run, options.states_a_loop, comm) for run in runs)
    return np.hstack([*along, np.repeat(heeded, options.heeded_copies, axis=1)])


def _under_open_loops(
    plant: Plant, starts: Array, random: np.random.Generator, comm: Comm, progress: Progress
) -> Array:
    """Deviations along runs under constant and random controls."""
    options = SurrogateOptions()
    problem = plant.problem
    constants = np.unique([*problem.working_box, problem.rest_control], axis=0)
    runs = [(open_loop(control), starts[0]) for control in constants]
    runs += [(open_loop(random_controls(problem, random)), start) for start in starts[: options.explored_starts]]
    # Each run of a large model is costly. The starts that get none are snapshots themselves.
    affordable = max(int(options.explored_entries / plant.work.entries_a_run), options.fewest_runs)
    affordable = min(affordable, options.runs_if_large) if plant.is_large else affordable
    unexplored = starts[affordable : options.explored_starts] if affordable < len(runs) else starts[:0]
    runs = runs[len(constants) :][:affordable] if affordable < len(runs) else runs
    if problem.is_large_and_dense:
        together = runs_under(plant.rough(), [law for law, _ in runs], np.array([start for _, start in runs]), comm)
        kept = (run if run.cost < np.inf else replace(run, states=run.states[:1]) for run in together)
        others = (unexplored - problem.target).T[owned_rows(problem.model.size, comm)]
        return np.hstack([others, *(deviations_along(problem, run, STATES_A_RUN, comm) for run in kept)])
    return explore(plant.rough(), runs, unexplored, comm, progress)


def best_attempt(
    plant: Plant,
    starts: Array,
    settings: Settings,
    given: Snapshots | None,
    comm: Comm,
    progress: Progress,
    drawn: Array | None = None,
) -> Attempt:
    """Where open loops make poor snapshots, as always for a flow, the full model's Riccati law makes further ones.

    It is checked from the first `starts`, and then from the `drawn` ones, which show what lies between few of those.
    """
    problem = plant.problem
    random = np.random.default_rng([settings.seed, 1])
    with_mass = settings.product != "euclidean"
    checked = starts[: SurrogateOptions().checked_if_expensive if plant.work.is_expensive else CHECKED_STARTS]
    count = len(checked)
    checked = checked if drawn is None else np.vstack([checked, drawn])
    attempts: list[Attempt] = []
    explored: list[Array] = []
    exhausted = False
    full = None
    for size in _SIZES_FOR_A_FLOW if problem.is_flow else SIZES:
        if is_kept_whole(problem, size):
            surrogate = whole_model(problem, comm)
        elif exhausted:  # the snapshots hold no more modes, so only the whole model could do better
            continue
        else:
            if len(attempts) == (0 if problem.is_flow else 2) and (full := full_laws(problem, comm, progress)):
                explored.append(_under_the_full_law(plant, full, checked, random, comm))
            explored = [np.hstack(explored)] if explored[1:] else explored
            explored = explored or [_under_open_loops(plant, starts, random, comm, progress)]
            snapshots = evenly_weighted(problem, explored[0], comm)
            with progress.stage("pod"):
                snapshots = snapshots if given is None else with_given(snapshots, given, size, comm)
                return_freed_memory()
                if problem.is_flow and full:
                    surrogate = galerkin_model(problem, snapshots, size, with_mass, comm)
                else:
                    by_cost = bool(attempts) and problem.model.is_linear
                    surrogate = reduced_model(plant, snapshots, size, with_mass, by_cost, comm)
        return_freed_memory()
        progress.say(
            f"optimising from {len(starts)} initial condition(s) on a surrogate of {surrogate.problem.model.size} "
            "states"
        )
        last = _attempt(plant, surrogate, full, checked, comm, progress)
        attempts.append(replace(last, optima=last.optima and last.optima[:count]))
        if last.mismatch <= COST_AGREEMENT or not explored:
            break
        explored += last.deviations
        exhausted = size > SIZES[0] and surrogate.problem.model.size <= size // 2
    best = min(attempts, key=lambda attempt: attempt.mismatch)
    if best.optima is None or best.optima.runs.costs[0] < np.inf or can_be_linearised_whole(problem):
        return best
    # Without a surrogate this plant would get no law at all.
    progress.say("every surrogate blows up, so the last one's linearisation stands in")
    linear = Surrogate(linearised(surrogate.problem), surrogate.basis)
    return _attempt(plant, linear, full, checked[:count], comm, progress)
