"""What the makers of laws and the verdict all draw on."""

import copy
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sparse
from mpi4py import MPI

from .._types import Array, Comm
from ..plants.steppers import DENSE_UP_TO
from ..problem.quadratic import Quadratic
from ..reduction.growth import Modes, least_growth, unreachable_modes
from ..reduction.snapshots import Snapshots
from ..reduction.surrogate import Surrogate, whole_model
from ..runtime.collective import dealt_out, on_root
from ..runtime.progress import Progress
from ..runtime.rows import sandwich
from ..settings import Settings
from ..simulation.bundle import costs_only, run_bundle
from ..simulation.plant import Plant
from ..simulation.steering import Steering
from .family import Family
from .riccati import LocalLaw, sampled_law
from .training import Training, train

_NONLINEAR_WHOLE_UP_TO = 500  # unknowns, for the Riccati equation; a linear model may have `DENSE_UP_TO`
_DENSE_OPTIMISATION = 5e10  # unknowns cubed times steps
_FULL_MODEL_ENTRIES = 1e8  # unknowns times steps times starts
_FIRST_STARTS = 40


class Groundwork:
    """Each part is computed when it is first asked for, by all ranks together, and never changes."""

    def __init__(
        self,
        plant: Plant,
        settings: Settings,
        comm: Comm,
        progress: Progress,
        snapshots: Callable[[], Snapshots | None] = lambda: None,
        several_starts: bool = True,
    ) -> None:
        self._plant, self._problem, self._settings = plant, plant.problem, settings
        self._comm, self._progress = comm, progress
        self._snapshots, self._several_starts = snapshots, several_starts
        self.makes_the_laws = settings.scheme == "default"  # so that their vectors lie in the surrogate's span

    @cached_property
    def family(self) -> Family:
        with self._progress.stage("snapshots"):
            return Family(self._plant, self._settings.seed, self._comm)

    @property
    def starts(self) -> Array:
        """Those to train on, one a row, the problem's own first."""
        return self.family.training if self._several_starts else self._problem.initial_state[None]

    @cached_property
    def with_a_family(self) -> "Groundwork":
        """Itself, unless it is for the problem's own start alone."""
        return self if self._several_starts else Groundwork(self._plant, self._settings, self._comm, self._progress)

    @cached_property
    def training(self) -> Training:
        with self._progress.stage("snapshots"):
            given = self._snapshots()
        # A grid has to hold every start. A fit optimises from them all itself.
        starts = self.starts if self._settings.chosen_law == "grid" else self.starts[:_FIRST_STARTS]
        return train(self._plant, starts, self._settings, given, self._comm, self._progress)

    def on_its_own(self, plant: Plant, comm: Comm) -> "Groundwork":
        """With what is computed so far, for a rank that goes on alone."""
        alone = copy.copy(self)
        alone._plant, alone._comm = plant, comm
        return alone

    @property
    def is_trained(self) -> bool:
        return "training" in vars(self)

    @property
    def has_largest_model(self) -> bool:
        return "largest_model" in vars(self)

    @cached_property
    def largest_model(self) -> Surrogate:
        """The largest on which Riccati equations are affordable: the whole model, or else the surrogate."""
        model = self._problem.model
        if model.size > (DENSE_UP_TO if model.is_linear else _NONLINEAR_WHOLE_UP_TO):
            return self.training.surrogate
        with self._progress.stage("snapshots"):
            return whole_model(self._problem, self._comm)

    @property
    def model_to_optimise_on(self) -> Surrogate:
        """The surrogate; but none is made only for this for a linear-quadratic problem that is small enough."""
        model = self._problem.model
        affordable = model.size**3 * len(self._problem.times) <= _DENSE_OPTIMISATION and model.size <= DENSE_UP_TO
        direct = self._problem.is_linear_quadratic and affordable and not self.is_trained
        return self.largest_model if direct else self.training.surrogate

    @cached_property
    def riccati(self) -> LocalLaw | None:
        """On `largest_model`. If modes out of the inputs' reach make every cost infinite, it is for the others."""
        model = self.largest_model

        def solve() -> LocalLaw | None:
            if (law := sampled_law(model.plant)) is not None:
                return law
            hopeless = unreachable_modes(model.problem, self._problem.discount / 2 - least_growth(self._problem))
            return sampled_law(model.plant, hopeless.space.T) if len(hopeless.rates) else None

        with self._progress.stage("snapshots"):
            return on_root(self._comm, solve)

    @cached_property
    def unreachable(self) -> Modes:
        """The growing modes of `largest_model` that no input moves."""
        model = self.largest_model.problem
        return on_root(self._comm, lambda: unreachable_modes(model, least_growth(model)))

    @cached_property
    def length_root(self) -> Array:
        """`length_root @ x` is as long as the surrogate's state `x`, in comparable units."""
        modes, weights = self.training.surrogate.basis.modes, sparse.diags_array(self._problem.scales**-2.0)
        return np.linalg.cholesky(sandwich(modes.T, weights, modes, MPI.COMM_SELF)).T  # some ranks may never ask

    def affords(self, count: int) -> bool:
        """Whether so many closed loops on the full model are affordable."""
        entries = self._problem.model.size * len(self._problem.times) * count
        return not self._plant.is_large and entries <= _FULL_MODEL_ENTRIES

    def costs(
        self, law: Steering, starts: Array, terminal: Quadratic | None = None, reduced: Steering | None = None
    ) -> Array:
        """Of the closed loop from each start: on the full model, or on the surrogate if that is too dear.

        `terminal` prices the last state, in the surrogate's coordinates. `reduced` is the law in those.
        """
        surrogate = self.training.surrogate

        def work(some: Array) -> Array:
            if self.affords(len(starts)):
                return costs_only(self._plant, lambda _: law, starts[some], surrogate.for_full_states(terminal))
            steering = reduced or surrogate.steering(law)
            return run_bundle(surrogate.plant, steering, surrogate.project(starts)[some], terminal).costs

        with self._progress.stage("closed_loop"):
            costs, order = dealt_out(self._comm, work, len(starts))
        return np.concatenate(costs)[order]
