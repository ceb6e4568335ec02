"""The starts that a controller must serve: some to train on, some to judge it by, and a way to draw more."""

import copy
from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._types import Array, Comm
from ..runtime.rows import blocks
from ..runtime.tables import held_once
from ..simulation.plant import Plant
from .starts import SCALES, varied_starts

_ENOUGH_TO_SPARE = 16  # starts, from which an eighth is kept out of training
_MOST_UNSEEN = 32  # starts on which the verdict rests
_DRAWN_UNSEEN = 8  # the same, if each is expensive or made up
_SAMPLED_FOR_TRAINING = 64  # first starts from a sampler
_MOST_FOR_TRAINING = 2048  # the verdict still sees whether the others settle
_UNSEEN_SCALES = (
    1.2,
    -1.2,
    0.8,
    -0.8,
    1.05,
    -0.95,
    0.9,
)  # for the verdict; none is among `SCALES`
_ENTRIES_AT_ONCE = 1_000_000  # numbers in one block of work, which bounds its memory
_FARTHEST = 1.15  # times the farthest given start's distance from the target
_NEAR_OWN_SHARE = 0.3  # of the draws stay near the problem's own start
VARIED_SHARE = 0.2  # of a search for poor starts; most of the effort stays with those that the user stated
_NEAR = 0.25  # their spread, over that of the others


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
        plant = self._plant
        problem = self._problem
        seed = self._seed
        others = self._problem.other_starts
        spared = np.empty((0, problem.model.size))
        if problem.sampler is not None:
            others = self.draw(np.random.default_rng([seed, 3]), _SAMPLED_FOR_TRAINING)
        elif others is None:
            others = varied_starts(plant, np.random.default_rng(seed))
        elif len(others) >= _ENOUGH_TO_SPARE:
            # In random order, since the first of them build the surrogate.
            others = np.random.default_rng([seed, 3]).permutation(others)
            spared, others = np.split(others, [min(len(others) // 8, _MOST_UNSEEN)])
            others = others[:_MOST_FOR_TRAINING]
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
        random = np.random.default_rng([self._seed, 4])
        if not self._problem.has_other_starts:
            return held_once(varied_starts(self._plant, random, scales=_UNSEEN_SCALES)[1:], self._comm)
        if len(self._given[1]):
            return self._given[1]
        are_many = self._problem.sampler is not None and not self._plant.work.is_expensive
        return self.draw(random, _MOST_UNSEEN if are_many else _DRAWN_UNSEEN)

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
        problem = self._problem
        mean = self.starts.mean(axis=0)
        centred = self.starts - mean
        kept = random.random((count, 1)) ** 0.5
        gaussian = random.standard_normal((count, len(centred))) @ centred / np.sqrt(len(centred))
        offsets = mean - problem.target + kept * random.choice(centred, count) + np.sqrt(1 - kept**2) * gaussian
        if len(centred) <= _ENOUGH_TO_SPARE // 2:  # so few span too thin a sheet
            offsets += 0.5 * random.random((count, 1)) * self._disturbances(random, count)
        reach = _FARTHEST * np.linalg.norm((self.starts - problem.target) / problem.scales, axis=1).max()
        sizes = np.linalg.norm(offsets / problem.scales, axis=1, keepdims=True)
        return problem.target + offsets * np.minimum(1, reach / np.where(sizes > 0, sizes, 1))

    def _like_the_varied(self, random: np.random.Generator, count: int) -> Array:
        problem = self._problem
        near = random.random((count, 1)) < _NEAR_OWN_SHARE
        spread = np.where(near, _NEAR, 1.0)
        signs = np.where(near, 1, random.choice([-1, 1], (count, 1)))
        scales = signs * (1 + (max(SCALES) - 1) * spread * random.uniform(-1.1, 1.1, (count, 1)))
        disturbances = spread * _FARTHEST * random.random((count, 1)) ** 0.5 * self._disturbances(random, count)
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
        parts = blocks(0, max(count, 1), 1 + _ENTRIES_AT_ONCE // self._problem.model.size)
        return np.vstack([project(self.draw(random, len(range(count)[part]))) for part in parts])
