"""The starts that a controller must serve: some to train on, some to judge it by, and a way to draw more."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Array, Comm
from ..runtime.rows import blocks_of_rows
from ..runtime.tables import held_once
from ..simulation.plant import Plant
from .starts import SCALES, varied_starts

VARIED_SHARE = 0.2  # of a search for poor starts; most of the effort stays with those that the user stated


@dataclass(frozen=True)
class StartOptions:
    """How many starts train and judge a law, and how further ones are made up.

    Attributes:
        sampled_for_training: first starts from a sampler. Each needs an optimal run; a fit draws many more later.
        most_for_training: of a list. The certificate still runs every row.
        enough_to_spare: rows of a list, from which an eighth is kept out of training.
        most_unseen: starts from which the verdict has a gap. Each needs an optimal run too.
        drawn_unseen: the same, if each is expensive or made up.
        unseen_scales: of the initial state, for those where there are no others. None is among `SCALES`.
        farthest: times the farthest given start's distance from the target, so that the given ones are not at the edge.
        near_own_share: of the draws stay near the problem's own start, on which its verdict rests.
        near: their spread, over that of the others.
    """

    sampled_for_training: int = 64
    most_for_training: int = 2048
    enough_to_spare: int = 16
    most_unseen: int = 32
    drawn_unseen: int = 8
    unseen_scales: tuple[float, ...] = (1.2, -1.2, 0.8, -0.8, 1.05, -0.95, 0.9)
    farthest: float = 1.15
    near_own_share: float = 0.3
    near: float = 0.25


class InitialConditions:
    """Collective. Nothing is drawn before it is asked for, since varying a start takes runs of the plant."""

    def __init__(self, plant: Plant, seed: int, comm: Comm) -> None:
        self._plant = plant
        self._problem = plant.problem
        self._seed = seed
        self._comm = comm

    @cached_property
    def _given(self) -> tuple[Array, Array]:
        """Those to train on, and those that are spared for judging."""
        options = StartOptions()
        plant = self._plant
        problem = self._problem
        seed = self._seed
        others = self._problem.other_starts
        spared = np.empty((0, problem.model.size))
        if problem.sampler is not None:
            others = self.draw(np.random.default_rng([seed, 3]), options.sampled_for_training)
        elif others is None:
            others = varied_starts(plant, np.random.default_rng(seed))
        elif len(others) >= options.enough_to_spare:
            # In random order, since the first of them build the surrogate.
            others = np.random.default_rng([seed, 3]).permutation(others)
            spared, others = np.split(others, [min(len(others) // 8, options.most_unseen)])
            others = others[: options.most_for_training]
        return held_once(np.vstack([problem.initial_state, others]), self._comm), spared

    @property
    def starts(self) -> Array:
        """Those to train on, one a row, the problem's own first."""
        return self._given[0]

    def with_starts(self, starts: Array) -> "InitialConditions":
        """The same, with these among the first to train on."""
        initial_conditions = copy.copy(self)
        initial_conditions.unseen = self.unseen
        initial_conditions._given = np.vstack([self.starts[:1], starts, self.starts[1:]]), self._given[1]
        return initial_conditions

    def stated(self, random: np.random.Generator, count: int) -> Array:
        """So many of the starts that the user stated, or all if they are fewer. None is made up, but all may vary."""
        problem = self._problem
        starts = self.draw(random, count) if problem.sampler else random.permutation(problem.given_starts)[:count]
        if problem.vary is None:
            return starts
        varied = problem.vary(random, starts[random.integers(len(starts), size=int(VARIED_SHARE * count))])
        return np.vstack([starts[: count - len(varied)], varied])

    @property
    def origin(self) -> str:
        """Of the unseen starts."""
        if self._problem.sampler is not None:
            return "sampler"
        return "other_starts" if len(self._given[1]) else "drawn" if self._problem.has_other_starts else "varied"

    @cached_property
    def unseen(self) -> Array:
        options = StartOptions()
        random = np.random.default_rng([self._seed, 4])
        if not self._problem.has_other_starts:
            return held_once(varied_starts(self._plant, random, scales=options.unseen_scales)[1:], self._comm)
        if len(self._given[1]):
            return self._given[1]
        are_many = self._problem.sampler is not None and not self._plant.work.is_expensive
        return self.draw(random, options.most_unseen if are_many else options.drawn_unseen)

    def for_tuning(self, random: np.random.Generator) -> Array:
        """The few variations of one start would flatter whatever was made from them, so those are made anew."""
        if self._problem.has_other_starts:
            return self.starts
        return np.vstack([self._problem.initial_state, varied_starts(self._plant, random)])

    @cached_property
    def _shapes(self) -> Array:
        """What the varied starts add to multiples of the problem's own."""
        problem = self._problem
        random = np.random.default_rng(self._seed)
        varied = varied_starts(self._plant, random) if problem.has_other_starts else self.starts[1:]
        return varied[1:] - problem.target - np.outer(SCALES, problem.initial_state - problem.target)

    def _disturbances(self, random: np.random.Generator, count: int) -> Array:
        """Of the kind and size that the varied starts have."""
        problem, shapes = self._problem, self._shapes
        mixtures = random.standard_normal((count, len(shapes))) @ shapes
        sizes = np.linalg.norm(mixtures / problem.scales, axis=1, keepdims=True)
        return mixtures * (np.linalg.norm(shapes / problem.scales, axis=1).mean() / np.where(sizes > 0, sizes, 1))

    def _like_the_given(self, random: np.random.Generator, count: int) -> Array:
        """Between one of them and a Gaussian with their mean and covariance; both of which it keeps."""
        options = StartOptions()
        problem = self._problem
        mean = self.starts.mean(axis=0)
        centred = self.starts - mean
        kept = random.random((count, 1)) ** 0.5
        gaussian = random.standard_normal((count, len(centred))) @ centred / np.sqrt(len(centred))
        offsets = mean - problem.target + kept * random.choice(centred, count) + np.sqrt(1 - kept**2) * gaussian
        if len(centred) <= options.enough_to_spare // 2:  # so few span too thin a sheet
            offsets += 0.5 * random.random((count, 1)) * self._disturbances(random, count)
        reach = options.farthest * np.linalg.norm((self.starts - problem.target) / problem.scales, axis=1).max()
        sizes = np.linalg.norm(offsets / problem.scales, axis=1, keepdims=True)
        return problem.target + offsets * np.minimum(1, reach / np.where(sizes > 0, sizes, 1))

    def _like_the_varied(self, random: np.random.Generator, count: int) -> Array:
        options = StartOptions()
        problem = self._problem
        near = random.random((count, 1)) < options.near_own_share
        spread = np.where(near, options.near, 1.0)
        signs = np.where(near, 1, random.choice([-1, 1], (count, 1)))
        scales = signs * (1 + (max(SCALES) - 1) * spread * random.uniform(-1.1, 1.1, (count, 1)))
        disturbances = spread * options.farthest * random.random((count, 1)) ** 0.5 * self._disturbances(random, count)
        return problem.target + scales * (problem.initial_state - problem.target) + disturbances

    def draw(self, random: np.random.Generator, count: int) -> Array:
        """More starts of the same kind, one a row."""
        if self._problem.sampler is not None:
            # Only one rank draws. The others take over its generator's state, so that later draws agree too.
            starts, random.bit_generator.state = self._problem.drawing(
                self._comm, lambda: (self._problem.sampled_starts(random, count), random.bit_generator.state)
            )
            return starts
        like = self._like_the_given if self._problem.has_other_starts else self._like_the_varied
        return self._problem.admitted(like(random, count))

    def drawn_as(self, project: Callable[[Array], Array], random: np.random.Generator, count: int) -> Array:
        """The coordinates of such starts. Those of a large model are drawn a few at a time."""
        parts = blocks_of_rows(max(count, 1), self._problem.model.size)
        return np.vstack([project(self.draw(random, len(range(count)[part]))) for part in parts])
