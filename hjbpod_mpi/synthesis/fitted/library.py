"""Optimal runs with their gains, from which a law follows the nearest; and what "nearest" means."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from ..._types import Array
from ...optimisation.directions import value_expansions
from ...optimisation.trajectories import Optima
from ...simulation.plant import Plant

BY_RUN = ("states", "controls", "gains", "values", "slopes")  # the arrays of a library that have an axis for the runs


@dataclass(frozen=True)
class TrajectoryOptions:
    """The effort of the fit, which is counted and not timed, so that it repeats.

    Attributes:
        most_trajectories: the law's size grows with them, while its gap falls only about as their spacing squared.
        most_numbers: in the law, which limits the trajectories of a long horizon. 12 MB still compile as C.
        rounds: each adds an equal share of the trajectories, from the closed loops of the law so far.
        late_share: of a round's trajectories begin part-way, from perturbed states. They teach the way back.
        perturbation: of those states, as a share of the difference between two initial conditions.
        parameter_stretch: drawn parameters are spread this many times as wide, and clipped to their range.
        done_below: the fit ends once every fresh closed loop of a round has a smaller gap.
        tolerance: of the optimiser, relative to the cost.
        iterations: of the optimiser. Stiff penalties need many more than a smooth problem.
        slow_plant: the work of a step, over that of a compiled one, beyond which there are fewer trajectories.
        euclidean_share: the weight of the plain distance in the search for the nearest, beside that of the cost.
        reach: `contains` extends this many times the largest distance between neighbouring trajectories.
    """

    most_trajectories: int = 640
    most_numbers: int = 1_500_000
    rounds: int = 4
    late_share: float = 0.2
    perturbation: float = 0.15
    parameter_stretch: float = 1.5
    done_below: float = 2e-4
    tolerance: float = 1e-5
    iterations: int = 60
    slow_plant: float = 12.0
    euclidean_share: float = 0.1
    reach: float = 1.5


@dataclass(frozen=True, eq=False)
class Library:
    """Optimal runs, indexed by step and run, with their cost to go and its slope in the state.

    `forms` has half the mean Hessian of that cost at each step.
    """

    states: Array
    controls: Array
    gains: Array
    values: Array
    slopes: Array
    forms: Array

    @classmethod
    def of(cls, plant: Plant, optima: Optima) -> Self:
        runs, problem = optima.runs, plant.problem
        to_go = runs.costs_to_go * np.exp(problem.discount * problem.times[:-1, None])
        values = np.vstack([to_go, problem.last_costs(runs.states[-1].T)])
        slopes, forms = value_expansions(plant, runs, optima.gains)
        return cls(runs.states, runs.controls, optima.gains, values, np.nan_to_num(slopes), np.nan_to_num(forms))

    def __len__(self) -> int:
        return self.states.shape[1]

    def picked(self, chosen: Array) -> Self:
        """At each step, those of the runs in that step's row of `chosen`."""
        steps = np.arange(len(chosen))[:, None]
        arrays = {name: getattr(self, name) for name in BY_RUN}
        return replace(self, **{name: a[steps[: len(a)], chosen[: len(a)]] for name, a in arrays.items()})

    def joined(self, other: Self) -> Self:
        """With the other's runs too. Before one of those begins, the first run stands in for it."""
        first = len(self.states) - len(other.states)
        arrays = {}
        for name in BY_RUN:
            own = getattr(self, name)
            stand_ins = np.repeat(own[:first, :1], len(other), axis=1)
            arrays[name] = np.concatenate([own, np.concatenate([stand_ins, getattr(other, name)])], axis=1)
        return replace(self, **arrays)


def metrics_of(library: Library, options: TrajectoryOptions) -> Array:
    """For each step a matrix that maps deviations to vectors whose length says how much they matter.

    That is mostly the length in the Hessian of the cost to go. The runs' spread at that step has about the length 1.
    """
    deviations = library.states - library.states.mean(axis=1, keepdims=True)
    covariances = deviations.swapaxes(1, 2) @ deviations / len(library)
    covariances += 1e-4 * covariances[0]  # late in the horizon all runs may have become one
    identity = np.eye(deviations.shape[2])

    def normalised(forms: Array) -> Array:
        spreads = np.einsum("kij,kij->k", np.broadcast_to(forms, covariances.shape), covariances)
        return forms / np.where(spreads > 0, spreads, 1)[:, None, None]

    weights, axes = np.linalg.eigh(normalised(library.forms) + options.euclidean_share * normalised(identity))
    return axes * np.sqrt(weights.clip(0))[:, None]


def reach_of(library: Library, metrics: Array, options: TrajectoryOptions) -> Array:
    """At each step, how far from the nearest run a state still counts as covered."""
    reach = np.empty(len(metrics))
    for step, landmarks in enumerate((library.states - library.states[:, :1]) @ metrics):
        distances = KDTree(landmarks).query(landmarks, min(2, len(library)))[0]
        reach[step] = distances.max()
    return options.reach * reach.clip(min=0.5)  # runs that lie close together still have gains round them
