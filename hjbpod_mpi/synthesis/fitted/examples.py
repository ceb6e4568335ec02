"""What a fit learns from: states along optimal runs, each with a model of what any control would cost there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array, Comm
from ...controller.fitted import linear_shares
from ...optimisation.riccati import LocalLaw
from ...optimisation.trajectories import Optima
from ...problem.problem import Problem
from ...reduction.basis import Basis
from ...reduction.pod import compute_basis
from ...reduction.snapshots import Snapshots
from ...runtime.rows import owned_rows
from ...simulation.plant import Plant
from ...simulation.rollouts import Rollouts
from .assembly import Fading

_MOST_MODES = 48  # that the network sees


@dataclass(frozen=True)
class ExampleOptions:
    """The coordinates in which a network sees its examples, and what it has to add to the Riccati law.

    Attributes:
        weakest_mode: its least worth, over that of the first. A weaker one hardly moves the control.
        overrated: the Riccati value of a mode over the mean cost, from which that value is not believed.
        fair_worth: the same ratio, to which it is then cut.
        unseen_share: the weight of states in which the Riccati value is flat.
        few_states: with so few none competes for a mode, and far off any may decide the control.
        unseen_share_of_few: in place of `unseen_share` for those.
        last_share: of the steps give no examples: there the optimum leans on the final cost, which is only a model.
        overbearing: the correction over the optimal controls, from which the Riccati law fades with distance.
        fading_reach: times the optimal controls, at which it then levels off.
    """

    weakest_mode: float = 1e-3
    overrated: float = 30.0
    fair_worth: float = 0.2
    unseen_share: float = 1e-4
    few_states: int = 8
    unseen_share_of_few: float = 0.3
    last_share: float = 0.1
    overbearing: float = 5.0
    fading_reach: float = 4.0


def pick_steps(plant: Plant, runs: Rollouts, count: int, random: np.random.Generator) -> tuple[Array, Array, Array]:
    """For each run, `count` steps drawn where much is still at stake.

    Also gives the weights that turn a sum over them into one over all steps, and the costs to go from them.
    """
    to_go = runs.costs_to_go
    discounts = np.exp(-plant.problem.discount * plant.problem.times[:-1, None])
    stakes = np.sqrt(np.abs(to_go) / (np.abs(to_go).max(axis=0) + 1e-300)) + 0.02 * discounts
    stakes[len(stakes) - int(ExampleOptions().last_share * len(stakes)) :] = 0
    chances = stakes / stakes.sum(axis=0)
    draws = (np.arange(count)[:, None] + random.random((count, len(runs)))) / count
    steps = (np.cumsum(chances, axis=0)[None, :-1] < draws[:, None]).sum(axis=1)
    weights = np.take_along_axis(discounts / (count * chances + 1e-300), steps, axis=0)
    return steps, weights, np.take_along_axis(to_go, steps, axis=0) / discounts[steps, 0]


def fitting_basis(
    states: Array, form: Array, problem: Problem, comm: Comm, at_most: int = _MOST_MODES, mean_cost: float = np.inf
) -> Basis:
    """The POD of the rows in the inner product of the Riccati value, scaled for a network's input.

    Weak modes are magnified half of the way to the strongest, as far as logarithms go. The Riccati value is
    far too high where the inputs hardly reach the linearisation, and such a mode would crowd out the others. Then none
    counts for more than a share of the `mean_cost` that is really paid from these states.
    """
    options = ExampleOptions()
    target = problem.target
    offsets = states - target
    form = form.copy()
    constant = np.arange(len(form) - problem.constants, len(form))  # the value is flat in these, but the law is not
    form[constant, constant] += np.sum((offsets @ form) * offsets) / (np.sum(offsets[:, constant] ** 2) or 1.0)
    values, axes = np.linalg.eigh(form)
    share = options.unseen_share if len(form) > options.few_states else options.unseen_share_of_few
    floor = share * np.sum((offsets @ form) * offsets) / (np.sum(offsets**2) or 1.0)
    roots = np.sqrt(values.clip(0) + (floor if floor > 0 else 1.0))
    into, back = comm.bcast(((axes * roots).T, axes / roots))
    columns = into @ offsets.T / np.sqrt(len(states))
    snapshots = Snapshots(columns[owned_rows(len(into), comm)], len(into))
    basis = compute_basis(snapshots, comm, energy=1 - 1e-12, at_most=at_most)
    sizes = basis.singular_values[: basis.modes.shape[1]]
    is_overrated = sizes[0] ** 2 > options.overrated * mean_cost
    worths = sizes.clip(max=np.sqrt(options.fair_worth * mean_cost)) if is_overrated else sizes
    sizes, worths = (array[worths >= options.weakest_mode * worths[0]] for array in (sizes, worths))
    scales = np.sqrt(worths * worths[0]) * (sizes / worths)
    modes = basis.modes[:, : len(sizes)]
    projector = (modes / scales).T @ into
    return replace(
        basis, modes=back @ modes * scales, projector=projector, centre=target, coordinates=projector @ offsets.T
    )


@dataclass(frozen=True, eq=False)
class Examples:
    """A row each. At `points + d`, the slope of the relative cost in the control `u` is
    `slopes + couplings @ d + curvatures @ (u - controls)`. `riccati` is the unclipped Riccati control at `points`."""

    points: Array
    riccati: Array
    controls: Array
    slopes: Array
    couplings: Array
    curvatures: Array

    def __getitem__(self, chosen: Array | slice) -> "Examples":
        return Examples(*(array[chosen] for array in vars(self).values()))

    def share(self, comm: Comm) -> "Examples":
        """This rank's, of examples that all ranks hold. None is left without."""
        return self[np.arange(comm.rank % len(self.points), len(self.points), comm.size)]


def joined_examples(parts: Sequence[Examples]) -> Examples:
    return Examples(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def examples_from(
    plant: Plant,
    local: LocalLaw,
    basis: Basis,
    optima: Optima,
    emphasis: Array,
    count: int,
    random: np.random.Generator,
) -> Examples:
    """`count` from each of the finite, nearly optimal runs, whose costs count `emphasis` times."""
    runs = optima.runs
    size = optima.runs.states.shape[2]
    steps, weights, _ = pick_steps(plant, runs, count, random)
    picked = steps.ravel(), np.tile(np.arange(len(runs)), count)
    models = optima.models[picked] * (weights * emphasis).reshape(-1, 1, 1)
    states = runs.states[picked]
    arrays = basis.project(states.T).T, local.offset - states @ local.gain.T, runs.controls[picked]
    slopes = models[:, :, -1], models[:, :, :size] @ basis.modes, models[:, :, size:-1]
    examples = Examples(*(np.ascontiguousarray(array, dtype=np.float32) for array in (*arrays, *slopes)))
    return examples[np.isfinite(models).all(axis=(1, 2))]


def linear_range(examples: Examples, problem: Problem) -> Array:
    """Along a state bound the control is far from the Riccati law's, and has to be exact. A network that had to
    cancel a large linear control could not be, so that is clipped to what the optimal controls reach."""
    if not problem.has_penalty:
        return np.empty(0)
    rest = problem.rest_control
    reach = np.abs(examples.controls - problem.rest_control).max(axis=0)
    return np.clip([rest - reach, rest + reach], problem.controls.lower, problem.controls.upper)


def fading(examples: Examples, problem: Problem) -> Fading:
    """Where the Riccati law asks for many times the optimal controls, a network could not cancel it exactly enough.
    It then serves only as far from the centre as its controls are of their size.

    Not with penalties, which have a `linear_range`; nor with constants, along which the equilibrium moves far.
    """
    options = ExampleOptions()
    rest, bounds = problem.rest_control, problem.controls
    wanted = np.sqrt(np.mean(np.sum((examples.controls - rest) ** 2, axis=1)))
    cancelled = np.linalg.norm(correction_scales(examples, bounds.lower, bounds.upper, np.empty(0)))
    if problem.has_penalty or problem.constants or not 0 < options.overbearing * wanted < cancelled:
        return Fading()
    usual = np.sqrt(np.mean(np.sum(examples.points**2, axis=1)))
    return Fading(float(options.fading_reach * wanted / cancelled * usual), rest)


def correction_scales(
    examples: Examples, lower: Array, upper: Array, limits: Array, faded: Fading | None = None
) -> Array:
    """The usual size of each input's correction. `limits` are a `linear_range`."""
    linear = np.clip(examples.riccati, *limits) if limits.size else examples.riccati
    if faded and faded.control.size:
        linear = faded.control + linear_shares(examples.points, faded.radius) * (linear - faded.control)
    wrong = np.clip(linear, lower, upper).astype(np.float32) != examples.controls
    squares = (wrong * (examples.controls - linear).astype(float) ** 2).sum(axis=0) / wrong.sum(axis=0).clip(1)
    return np.sqrt(squares) + 1e-3 * np.abs(examples.controls).mean(axis=0)
