"""A learnt model, and the problem on it."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from .._types import Array, Comm
from ..controller.stages.data_range import DataRange, nearest_distances
from ..errors import InputError
from ..problem.controls import ControlBox, ControlList, ControlSet
from ..problem.cost import FunctionCost, QuadraticCost
from ..problem.data_model import DataModel, Recording
from ..problem.functions import ColumnFunction
from ..problem.model import StepModel
from ..problem.problem import Problem
from ..problem.ridges import Ridges, ridge_model
from ..problem.samplers import MappedSampler
from ..problem.sensors import Sensors
from ..problem.steady import Rest, rest_with_outputs
from ..reduction.basis import Basis, identity_basis
from ..reduction.galerkin import reduce_cost
from ..runtime.collective import on_root
from ..runtime.progress import Progress
from ..settings import Settings
from ..synthesis.spreading import farthest_first
from .coordinates import ReducedRun, ReducedRuns, in_coordinates
from .delays import require_no_delay
from .excitation import require_telling
from .regression import Regression, Score
from .selection import best_form
from .terms import Form


@dataclass(frozen=True)
class LearntOptions:
    """How recordings are cut, and how far from its data a learnt model is trusted.

    Attributes:
        fewest_runs: into which recordings are cut, so that some can be kept out of the fit.
        shortest_run: steps of such a piece.
        most_steps: that a fit uses. More would take longer, and hardly change its few coefficients.
        landmarks: recorded states that mark where the model has data. A call of `contains` takes time in proportion.
        candidates: from which they are chosen.
        reach: times the farthest that any run lies from the landmarks of the fitted ones; new runs lie about as far.
        least_reach: times the farthest that the data lie from the centre, lest dense data be trusted nowhere between.
        residual_margin: times what the modes leave out of the data, by which a state may lie off their span.
        least_residual: the least such distance, as a share of the data's radius.
        near_the_data: of their extent, by which the centre may lie outside them.
        near_the_controls: of their recorded range, by which the steady control may lie outside it.
    """

    fewest_runs: int = 10
    shortest_run: int = 4
    most_steps: int = 40_000
    landmarks: int = 400
    candidates: int = 8000
    reach: float = 1.3
    least_reach: float = 0.1
    residual_margin: float = 2.0
    least_residual: float = 0.05
    near_the_data: float = 0.1
    near_the_controls: float = 0.01


@dataclass(frozen=True, eq=False)
class Learnt:
    """`step` is for the first coordinates of `data`. `score` is that of a fit without the runs kept out."""

    data: ReducedRuns
    form: Form
    score: Score
    step: Ridges

    @cached_property
    def truncated(self) -> Basis:
        whole, size = self.data.basis, self.form.modes
        points = np.vstack([run.points[:, :size] for run in self.data.runs]).T
        modes = whole.modes[:, :size].copy()
        projector = whole.projector[:size].copy()
        return Basis(modes, projector, whole.centre, whole.singular_values, points)

    @property
    def is_whole(self) -> bool:
        return self.form.modes == len(self.data.units)

    @cached_property
    def basis(self) -> Basis:
        """Of the states of `model`: the plant's own, if none is left out."""
        return identity_basis(self.form.modes) if self.is_whole else self.truncated

    def model(self, problem: Problem) -> StepModel:
        basis, ridges = self.truncated, self.step
        if self.is_whole:
            ridges = ridges.projected(basis.projector, -basis.projector @ basis.centre, basis.modes)
        return ridge_model(ridges, problem.typical_step, problem.periodic)

    @property
    def surrounds_the_centre(self) -> bool:
        points = self.truncated.coordinates
        beyond = np.clip(0, points.min(axis=1), points.max(axis=1))
        return bool(np.linalg.norm(beyond) <= LearntOptions().near_the_data * np.linalg.norm(np.ptp(points, axis=1)))

    @cached_property
    def range(self) -> DataRange:
        options = LearntOptions()
        basis = self.truncated
        size = self.form.modes

        def landmarks_of(runs: list[ReducedRun]) -> Array:
            points = np.vstack([run.points[:, :size] for run in runs])
            starts = [run.points[:1, :size] for run in runs]
            points = np.vstack([*starts, points[:: 1 + len(points) // options.candidates]])
            return np.vstack(
                [np.zeros((int(self.surrounds_the_centre), size)), points[farthest_first(points, options.landmarks)]]
            )

        known = landmarks_of(self.data.fitted)
        runs = self.data.runs
        reach = options.reach * max(nearest_distances(run.points[:, :size], known).max() for run in runs)
        radius = np.linalg.norm(basis.coordinates, axis=0).max()
        left_out = max((run.squares - (run.points[:, :size] ** 2).sum(axis=1)).max() for run in runs)
        residual = max(options.residual_margin * np.sqrt(max(left_out, 0)), options.least_residual * radius)
        limits = np.array(residual), landmarks_of(runs), np.array(max(reach, options.least_reach * radius))
        return DataRange(basis.projector, basis.centre, basis.modes, self.data.units, *limits)

    def record(self) -> dict[str, Any]:
        """For the summary."""
        data, form = self.data, self.form
        return {
            "runs": len(data.runs),
            "runs_kept_out": len(data.kept_out),
            "steps": sum(len(run.controls) for run in data.runs),
            "form": str(form),
            "modes": form.modes,
            "degree": form.degree,
            "terms": len(self.score.terms[1]),
            "ridge": self.score.ridge,
            "corrects_for_noise": form.instrumented,
            "error": self.score.error,
        }


def resting_control(problem: Problem) -> Array:
    """It may lie between the members of a list."""
    return np.clip(problem.cost.control_target, problem.controls.lower, problem.controls.upper)


def _resting_point(problem: Problem, learnt: Learnt) -> Array:
    """With the outputs that the cost asks for."""
    cost, basis = problem.cost, learnt.basis
    assert isinstance(cost, QuadraticCost) and cost.output is not None
    guess = Rest(basis.project(learnt.truncated.centre), problem.rest_control)
    wanted = cost.target - basis.centre
    found = rest_with_outputs(learnt.model(problem), cost.output @ basis.modes, cost.output @ wanted, guess).state
    return cost.with_outputs_met(basis.lift(found))


class Learner:
    """Collective. It remembers its last choice, for the next time that there are more runs."""

    def __init__(self, settings: Settings, comm: Comm, progress: Progress) -> None:
        self._reduces = settings.reduction
        self._comm = comm
        self._progress = progress
        self._form: Form | None = None

    def _about(self, problem: Problem, centre: Array, own: dict[int, Recording], others: Array) -> Learnt:
        comm = self._comm
        rest = resting_control(problem)
        with self._progress.stage("pod"):
            data = in_coordinates(problem, own, others, centre, self._reduces, comm)
        if not data.kept_out:
            raise InputError("there are too few steps to learn a model from. Some hundreds are the least that serves.")
        form, score = best_form(data, rest, self._form, comm, self._progress)
        self._form = form
        step = on_root(comm, lambda: Regression(data, form, rest, score.terms).fitted(score.ridge))
        if isinstance(problem.model, DataModel):
            free = problem.controls.lower < problem.controls.upper
            on_root(comm, lambda: require_telling(data, form, step, free))
            on_root(comm, lambda: require_no_delay(data, step, free))
        self._progress.say(f"learnt a model of {form}: {score.error:.2%} off on runs kept out of the fit")
        return Learnt(data, form, score, step)

    def learn(self, problem: Problem, own: dict[int, Recording], others: Array) -> Learnt:
        """`own` are this rank's runs by their numbers, and the rows of `others` are further snapshots."""
        centre = problem.target
        with self._progress.stage("snapshots"):
            if isinstance(problem.cost, QuadraticCost) and problem.cost.aims_at_outputs:
                rough = self._about(problem, problem.cost.with_outputs_met(problem.initial_state), own, others)
                centre = on_root(self._comm, lambda: _resting_point(problem, rough))
            return self._about(problem, centre, own, others)


def learnt_from_data(problem: Problem, settings: Settings, comm: Comm, progress: Progress) -> Learnt:
    """Runs are cut into pieces of about a horizon, and shorter ones if they are too few to keep some out."""
    options = LearntOptions()
    assert isinstance(problem.model, DataModel)
    runs = problem.model.recordings
    pieces = []
    total = sum(len(run.controls) for run in runs)
    longest = max(min(3 * len(problem.times) // 2, -(-total // options.fewest_runs)), options.shortest_run)
    for run in runs:
        ends = np.linspace(0, len(run.controls), 1 - -len(run.controls) // longest).astype(int)
        pieces += [run.part(first, stop) for first, stop in pairwise(ends.tolist())]
    pieces = pieces[:: -(-total // options.most_steps)]
    own = {number: pieces[number] for number in range(comm.rank, len(pieces), comm.size)}
    return Learner(settings, comm, progress).learn(problem, own, np.empty((0, problem.model.size)))


def recorded_controls(problem: Problem, learnt: Learnt) -> ControlSet:
    """The admissible ones within the range that was recorded."""
    controls = problem.controls
    used = np.vstack([run.controls for run in learnt.data.runs])
    lower, upper = used.min(axis=0), used.max(axis=0)
    # A random signal that is meant to reach the steady control stops just short of it.
    rest = problem.rest_control
    is_near = np.abs(rest - rest.clip(lower, upper)) <= LearntOptions().near_the_controls * (upper - lower)
    lower = np.where(is_near, np.minimum(lower, rest), lower)
    upper = np.where(is_near, np.maximum(upper, rest), upper)
    if isinstance(controls, ControlList):
        slack = 1e-6 * (upper - lower)
        beyond = np.abs(controls.values - controls.values.clip(lower, upper))
        return ControlList(controls.values[np.all(beyond <= slack, axis=1)])
    levels = controls.counts if controls.levels_given else None
    return ControlBox(controls.nearest(lower), controls.nearest(upper), levels, max_slew=controls.max_slew)


def _sensors(sensors: Sensors, learnt: Learnt, model: StepModel) -> Sensors:
    """What the modes that are left out add to a reading counts as noise."""
    size = learnt.form.modes
    points = np.vstack([run.points for run in learnt.data.runs])
    missed = points[:, size:] @ (sensors.matrix @ learnt.data.basis.modes[:, size:]).T
    noise = np.sqrt(sensors.noise**2 + np.median(missed**2, axis=0))
    return Sensors(sensors.matrix @ learnt.basis.modes, noise).fitted_to(model)


def _nearest(recorded: Array, units: Array | float, starts: Array) -> Array:
    """Of the recorded states, for starts that we made up: far from its data a learnt model means nothing."""
    known, wanted = ((states - recorded[0]) / units for states in (recorded, starts))
    return recorded[((known**2).sum(axis=1) - 2 * wanted @ known.T).argmin(axis=1)]


def problem_on(learnt: Learnt, problem: Problem, comm: Comm) -> Problem:
    """In the coordinates of `learnt.basis`."""
    model = learnt.model(problem)
    basis = learnt.basis
    cost = copy.copy(problem.cost)
    others = problem.other_starts
    cost.target = learnt.truncated.centre
    points = learnt.truncated.coordinates[:, :: 1 + learnt.truncated.coordinates.shape[1] // LearntOptions().candidates]
    if learnt.is_whole:
        admit = partial(_nearest, learnt.truncated.lift(points).T, learnt.data.units)
        return problem.replaced(model=model, cost=cost, admit=None if problem.has_other_starts else admit)
    if isinstance(cost, FunctionCost):  # it stays the user's function, for the solve to trace and to check
        of_states = cost.evaluate.function
        cost = FunctionCost(
            lambda x, u: of_states(basis.lift(x), u), control_target=cost.control_target, slew_weight=cost.slew_weight
        ).fitted_to(model)
    else:
        cost = reduce_cost(cost, basis, model, comm)
    drawn = MappedSampler(problem, lambda starts: basis.project(starts.T).T)
    return problem.replaced(
        model=model,
        cost=cost,
        scales=np.ones(model.size),
        admit=None if problem.has_other_starts else partial(_nearest, points.T, 1.0),
        **problem.extensions_for(basis.modes, basis.centre, basis.projector),
        **problem.endings_for(basis.modes, basis.centre, basis.projector),
        initial_state=basis.project(problem.initial_state),
        other_starts=None if others is None else basis.project(others.T).T,
        sampler=problem.sampler and drawn,
        certify_from=problem.certify_from and drawn,
        sensors=problem.sensors and _sensors(problem.sensors, learnt, model),
        coordinates=None,
    )


def with_learnt_step(problem: Problem, learnt: Learnt) -> Problem:
    """A `DataModel`'s, which can then be simulated."""
    basis = replace(learnt.truncated, coordinates=np.empty(0))
    step = learnt.step
    model = copy.copy(problem.model)
    assert isinstance(model, DataModel)

    def function(states: Array, controls: Array) -> Array:
        return basis.lift(step(basis.project(np.asarray(states, float)), controls))

    model.function = ColumnFunction(function, "the learnt model", (model.size,))
    model.is_learnt = True
    return problem.replaced(model=model)
