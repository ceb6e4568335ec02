"""The measurements that the checks share. Each is made when a check first asks for it, and all are collective."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..errors import SimulationError, SurrogateError
from ..optimisation.gap import gap
from ..optimisation.guesses import TOLERANCE
from ..optimisation.large import Optimum
from ..optimisation.linearisation import can_be_linearised_whole, can_be_optimised_whole
from ..optimisation.trajectories import optimise, tracking
from ..problem.controls import ControlList
from ..reduction.surrogate import Surrogate
from ..runtime.stopping import OutOfTime
from ..safety.certificate import Certificate, certify
from ..simulation.asymptotics import Ending, ends_much_nearer
from ..simulation.excess import excess_of
from ..simulation.paths import path
from ..simulation.plant import Plant, Trajectory
from ..simulation.policies import Policy, open_loop
from ..simulation.rollouts import rollouts_of
from ..transforms.identification import Identification
from ..transforms.transform import Level, Route
from .baselines import TURNED_OFF, Baselines, best_constant_control, compute_baselines
from .finding import POOR_GAP
from .long_run import LongRun, follow
from .sampling import Sample, mean_and_error, path_count, sample_paths
from .simulator_trial import SimulatorTrial, try_on_simulator

_NEGLIGIBLE = 1e-20  # of what the largest controls would cost: rounding leaves less of a cost that is zero
_NO_CALLS = "max_plant_calls or time_limit left no room for it"

Measurement = TypeVar("Measurement")


class Evidence:
    """On a route's controller. A check runs on whichever of three plants it can; often all three are one.

    Attributes:
        plant: the user's.
        model: the outermost that has equations, on which any number of runs can be made.
        solved: the one whose law was chosen. Only it has optima and a Riccati value; its costs include penalties.
        optimised_on: the small model on which its optima are found, or why there is none.
    """

    def __init__(self, route: Route, known_baselines: Baselines | None = None) -> None:
        self.route = route
        self.plant = route.levels[0]
        self.model = next(level for level in route.levels if level.task.problem.model.has_equations)
        self.solved = route.levels[-1]
        self.identification = route.transform(Identification)
        self.exploration = self.identification.exploration if self.identification else None  # of a simulator
        self._known_baselines = known_baselines
        self._measurements: dict[object, Any] = {}
        with self.plant.task.progress.stage("baselines"):
            self.optimised_on = self._model_for_optima()

    def _model_for_optima(self) -> Surrogate | str:
        """A law that needed no surrogate gets one now, unless the whole model serves as well."""
        task, models = self.solved.task, self.route.models
        problem = task.problem
        work = task.plant.work
        if not task.settings.baselines or self._known_baselines is not None:
            return TURNED_OFF
        obstacle = work.too_much_to_repeat if work.has_slow_gradients else None
        if not task.traits.has_optima:
            obstacle = (
                "an open loop cannot answer the noise" if problem.diffusion else "no optimiser suits this problem"
            )
        acts_linearly = bool(self.solved.design.last_word) and not problem.model.is_linear
        whole_serves = acts_linearly or (
            can_be_optimised_whole(problem) and not isinstance(problem.controls, ControlList)
        )
        if not whole_serves and not (obstacle and can_be_linearised_whole(problem)):
            try:
                with task.making():
                    models.train()
            except (SimulationError, SurrogateError, OutOfTime) as error:
                obstacle = str(error)
        linearisation = models.linearise()
        if obstacle or linearisation is None:
            return str(obstacle)
        return linearisation.model if models.training is None else models.training.surrogate

    @property
    def has_hidden_parameters(self) -> bool:
        """Whether some are not measured."""
        family = self.plant.task.problem.family
        return family is not None and family.hidden.size > 0

    def once(self, key: object, measure: Callable[[], Measurement]) -> Measurement:
        """A further measurement that several checks share under this `key`."""
        if key not in self._measurements:
            self._measurements[key] = measure()
        return self._measurements[key]

    def is_solved_on(self, level: Level) -> bool:
        """Whether the law was chosen for that level's own plant, so that states and costs mean the same on both."""
        return level.task.plant.stepper is self.solved.task.plant.stepper

    def gap_between(self, cost: float, best: float) -> float | None:
        """The gap of one cost. It is 0 if the two differ only by rounding, and None if `best` is 0 or infinite."""
        if abs(cost - best) <= self.negligible_cost:
            return 0.0
        return float(gap(cost, best)) if 0 < abs(best) < np.inf else None

    @cached_property
    def negligible_cost(self) -> float:
        problem = self.plant.task.problem
        with np.errstate(all="ignore"):
            largest = max(abs(problem.cost.evaluate(problem.initial_state, control)) for control in problem.working_box)
        return float(_NEGLIGIBLE * problem.duration * largest) if largest < np.inf else 0.0

    # On the plant whose law was chosen, without any noise

    def steady_run(self, level: Level) -> Trajectory:
        """The closed loop of a level that has equations, without the diffusion."""
        if level.task.problem.diffusion is None:
            return level.run
        return path(level.task.as_written.without_diffusion(), level.policy(), strict=False)

    @cached_property
    def solved_run(self) -> Trajectory:
        return self.steady_run(self.model if self.is_solved_on(self.model) else self.solved)

    @cached_property
    def solved_baselines(self) -> Baselines:
        if self._known_baselines is not None:
            return self._known_baselines
        return compute_baselines(self.solved.task, self.route.models, self.solved_run, self.optimised_on)

    @cached_property
    def solved_gap(self) -> float | None:
        optimum = self.solved_baselines.optimum
        return optimum and self.gap_between(self.solved_run.cost, optimum.trajectory.cost)

    @cached_property
    def long_run(self) -> LongRun | None:
        """What follows the horizon; None for a problem that ends."""
        if self.solved.task.problem.ends:
            return None
        has_optimum = isinstance(self.optimised_on, Surrogate) and self.solved_baselines.optimum is not None
        model = self.optimised_on if has_optimum and isinstance(self.optimised_on, Surrogate) else None
        return follow(self.solved, self.route.models, self.solved_run, model)

    @cached_property
    def settles(self) -> bool:
        """Whether the state comes to rest, and not far from where a clearly cheaper run does."""
        if self.long_run is None or not self.long_run.behaviour.settles:
            return False
        optimum = self.solved_baselines.optimum
        rests_elsewhere = self.long_run.behaviour.ending == Ending.ELSEWHERE and not self.solved.design.is_optimal
        if optimum is None or not rests_elsewhere or (self.solved_gap or 0) <= POOR_GAP:
            return True
        return not ends_much_nearer(self.solved.task.problem, optimum.trajectory, self.solved_run)

    # On the outermost plant that has equations

    @cached_property
    def _simple_laws(self) -> dict[str, Policy]:
        """The baselines that are feedback laws or constants, for the model's states."""
        task, lqr = self.model.task, self.solved_baselines.lqr_law
        laws = {"uncontrolled": open_loop(0 * task.problem.rest_control)}
        if lqr is not None:
            laws["lqr"] = self.route.carried_out(lqr, self.model)
        # Where LQR means little, a constant control is the rival. It would break a slew limit in its first step.
        if (
            task.settings.baselines
            and not self.solved.task.traits.is_regulation
            and task.problem.controls.max_slew is None
        ):
            small_loop = self.model.small_loop()
            assert small_loop is not None
            laws["constant"] = open_loop(task.comm.bcast(best_constant_control(small_loop[0].plant)))
        return laws

    @cached_property
    def constant_run(self) -> Trajectory | None:
        """Under the best of some constant controls, for a problem that is no regulation."""
        law = self._simple_laws.get("constant")
        task = self.model.task
        return law and path(task.plant, law, seed=task.settings.seed, strict=False)

    def _from_the_initial_state(self, level: Level, law: Policy) -> Sample:
        problem = level.task.problem
        return sample_paths(
            level, law, np.broadcast_to(problem.initial_state, (path_count(problem), problem.model.size))
        )

    @cached_property
    def expectations(self) -> dict[str, Sample]:
        """Under a diffusion: the same paths for the controller and for each simple law. Otherwise empty."""
        if self.model.task.problem.diffusion is None:
            return {}
        laws = {"controller": self.model.policy()} | self._simple_laws
        return {name: self._from_the_initial_state(self.model, law) for name, law in laws.items()}

    @cached_property
    def solved_sample(self) -> Sample:
        """The controller's paths on the plant whose costs its value predicts."""
        if not self.expectations:
            return Sample.of_one(self.solved, self.solved_run)
        if self.is_solved_on(self.model):
            return self.expectations["controller"]
        return self._from_the_initial_state(self.solved, self.solved.policy())

    @cached_property
    def certificate(self) -> Certificate | None:
        """A fresh sample of closed loops; None if none was asked for, or could be run."""
        task = self.model.task
        small_loop = self.model.small_loop()
        with suppress(OutOfTime), task.clock.until(1.0), task.progress.stage("certificate"):
            return certify(task, small_loop and small_loop[0], self.model.design.controller)
        return None

    # On the user's plant

    @cached_property
    def simulator_trial(self) -> SimulatorTrial | None:
        """The runs that the calls of a simulator allow; None for any other plant."""
        if self.exploration is None:
            return None
        with self.plant.task.progress.stage("closed_loop"):
            return try_on_simulator(self.route, self.model, self.exploration, self.solved_baselines)

    def _with_mean_cost(self, name: str, run: Trajectory) -> Trajectory:
        """Under a diffusion a run is one path, with the mean of all as its cost."""
        if name not in self.expectations:
            return run
        return replace(run, cost=mean_and_error(self.expectations[name].costs)[0])

    @cached_property
    def run(self) -> Trajectory:
        """The closed loop, without the problem's `noise`."""
        if self.simulator_trial is not None:
            return self.simulator_trial.trajectories["controller"]
        return self._with_mean_cost("controller", self.plant.run)

    @cached_property
    def noisy_run(self) -> Trajectory:
        """The closed loop, with the problem's `noise`."""
        task = self.plant.task
        if not task.problem.noise:
            return self.run
        return task.as_written.run(self.plant.policy(), None, task.problem.noise, task.settings.seed, strict=False)

    @cached_property
    def reduced_run(self) -> Trajectory:
        """The closed loop on a grid's reduced model; empty for a law without one."""
        design = self.plant.design
        law = self.plant.policy()
        if design.reduced is None:
            return Trajectory(np.empty(0), np.empty((0, 0)), self.run.controls[:0], 0.0)
        return Plant(design.reduced).run(lambda index, x: law(index, design.basis.lift(x)), strict=False)

    def _replayed_baselines(self) -> dict[str, Trajectory]:
        """The baselines' laws on the plant. The optimum is followed by its own feedback."""
        task = self.plant.task
        known = self.solved_baselines
        inner = self.solved.task.plant
        laws = {"uncontrolled": open_loop(0 * task.problem.rest_control)}
        if known.lqr_law is not None:
            laws["lqr"] = self.route.carried_out(known.lqr_law, self.plant)
        if known.optimum is not None:
            found = optimise(inner, rollouts_of(known.optimum.trajectory), TOLERANCE, 1)
            following = task.comm.bcast(tracking(inner.problem, found.runs.states, found.runs.controls, found.gains))
            laws["optimum"] = self.route.carried_out(following, self.plant)
        runs = {name: path(task.plant, law, seed=task.settings.seed, strict=False) for name, law in laws.items()}
        return {name: self._with_mean_cost(name, run) for name, run in runs.items()}

    @cached_property
    def baselines(self) -> Baselines:
        """No control, LQR and the optimum, in the plant's own states and costs."""
        problem = self.plant.task.problem
        known = self.solved_baselines
        run = self.run
        if self.is_solved_on(self.plant) and problem.diffusion is None and problem.target_set is None:
            return known
        runs = self._replayed_baselines() if self.simulator_trial is None else self.simulator_trial.trajectories
        optimum = None
        if "optimum" in runs:
            is_beaten = run.cost < runs["optimum"].cost and not excess_of(self.plant.task.plant, run)[0]
            best = run if self.plant.task.comm.bcast(is_beaten) else runs["optimum"]
            optimum = (known.optimum or Optimum(best, 0.0, False, 0))._replace(trajectory=best)
        not_run = Trajectory(run.times[:1], run.states[:1], run.controls[:0], np.inf)
        lqr_model = self.model.small_loop() if "lqr" in runs and not self.is_solved_on(self.model) else None
        return replace(
            known,
            uncontrolled=runs.get("uncontrolled", not_run),
            lqr=runs.get("lqr"),
            lqr_unknowns=known.lqr_unknowns if lqr_model is None else lqr_model[0].problem.model.size,
            optimum=optimum,
            skipped={
                name: known.skipped.get(name, _NO_CALLS)
                for name in ("uncontrolled", "lqr", "optimum")
                if name not in runs
            },
        )

    @cached_property
    def gap(self) -> float | None:
        optimum = self.baselines.optimum
        return optimum and self.gap_between(self.run.cost, optimum.trajectory.cost)
