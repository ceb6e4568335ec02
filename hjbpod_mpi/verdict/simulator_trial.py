"""Try a controller on an opaque simulator, with as many runs as the calls allow."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from .._types import Array
from ..learning.distributed_simulator import DistributedSimulator
from ..learning.exploration import Exploration
from ..learning.simulator import Job, Simulated
from ..optimisation.discounted import holding_or_discounted_law
from ..optimisation.gap import gap
from ..optimisation.guesses import MOST_ITERATIONS, TOLERANCE, first_guesses, simple_policies
from ..optimisation.trajectories import Optima, joined_optima, optimise, tracking
from ..problem.controls import ControlList
from ..reduction.surrogate import Surrogate
from ..runtime.collective import dealt_out, on_root
from ..simulation.asymptotics import NEAR, distances_from, last_part
from ..simulation.excess import excess_of
from ..simulation.paths import paths
from ..simulation.plant import Trajectory, as_law
from ..simulation.policies import Policy, feedback, open_loop
from ..simulation.rollouts import roll_out
from ..synthesis.scoring import mean_gaps
from ..transforms.identification import Identification
from ..transforms.transform import Level, Route
from .baselines import Baselines
from .finding import POOR_GAP, percent
from .own_optimum import own_optimum

MISMATCH = 0.05  # the relative difference in cost from which the learnt model does not stand for the simulator
_FILE_NAMES = {"uncontrolled": "no-control"}  # as checkpoints have them
_FIRST_PAIRS = 2  # of a closed loop and an optimum, which come before any baseline


@dataclass(frozen=True, eq=False)
class SimulatorTrial:
    """The runs that were affordable, and how they differ from the learnt model's.

    Attributes:
        runs: by their law and the number of their start; the problem's own start is 0.
        trajectories: the runs from that start, by their law.
        promised: the cost of the controller on the learnt model, from each start.
        promised_gaps: its gaps there, in so far as they are known. They may be due to the horizon alone.
        astray: the starts from which the simulator misses a target, or a target set, that the model reaches.
        excess: the closed loops' largest over a constraint.
        fair_rivals: the baselines that keep the bounds and reach any target set.
        is_own_optimum: whether the plant's adjoint shows the optimum from the problem's own start to be the plant's.
    """

    runs: dict[tuple[str, int], Simulated]
    trajectories: dict[str, Trajectory]
    promised: Array
    promised_gaps: Array
    astray: list[int]
    excess: float
    fair_rivals: list[str]
    is_own_optimum: bool

    def costs(self, law: str) -> Array:
        """From each start for which that law was run."""
        return np.array([run.cost for (name, _), run in self.runs.items() if name == law])

    @property
    def own_runs(self) -> list[Simulated]:
        return [run for (_, start), run in self.runs.items() if not start]

    @property
    def differences(self) -> Array:
        """The relative ones between the controller's costs on the simulator and on the model."""
        costs = self.costs("controller")
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.abs(gap(costs, self.promised[: len(costs)])), nan=np.inf, posinf=np.inf)

    @property
    def gaps(self) -> Array:
        """From the starts for which the learnt model's optimum was followed too."""
        followed = self.costs("optimum")
        costs = self.costs("controller")[: len(followed)]
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(gap(costs, np.minimum(costs, followed)), nan=np.inf, posinf=np.inf)

    @cached_property
    def faults(self) -> list[str]:
        """What went wrong on the simulator, as clauses."""
        costs = self.costs("controller")
        failed = [run for (name, _), run in self.runs.items() if name == "controller" and run.cost == np.inf]
        if failed:
            reason = failed[0].failure or "the cost is NaN"
            return [f"the simulator fails in {len(failed)} of {len(costs)} closed loop(s): {reason}"]
        faults = []
        if self.astray:
            faults.append(
                f"from {len(self.astray)} of {len(costs)} initial condition(s) the state does not settle or arrive"
            )
        if np.any(self.gaps > POOR_GAP + self.promised_gaps[: len(self.gaps)]):
            faults.append(f"it costs up to {percent(self.gaps.max())} more than following the learnt model's optimum")
        if self.excess:
            faults.append(f"it breaks a constraint by {percent(self.excess)} of its scale")
        if self.differences.max() > MISMATCH:
            faults.append(f"it costs up to {percent(self.differences.max())} more or less than the learnt model does")
        for name, label in (("lqr", "clipped LQR"), ("uncontrolled", "no control at all")):
            if name in self.fair_rivals and costs[0] > self.costs(name)[0] + POOR_GAP * abs(costs[0]):
                faults.append(f"{label} does better")
        return faults

    @property
    def is_only_mispredicted(self) -> bool:
        """Whether its one fault is that the costs are not the model's."""
        return len(self.faults) == 1 and MISMATCH < self.differences.max() < np.inf

    def is_no_worse_than(self, other: "SimulatorTrial") -> bool:
        """By the mean cost of the closed loops that both have."""
        own, others = self.costs("controller"), other.costs("controller")
        count = min(len(own), len(others))
        return bool(np.less_equal(*mean_gaps(own[:count], others[:count])))


def _followed_optima(route: Route, starts: Array, baselines: Baselines) -> list[Policy]:
    """The learnt model's optimum from each start, as a feedback law for the simulator."""
    task = route.levels[-1].task
    plant = route.levels[-1].task.plant
    guesses = task.comm.bcast(roll_out(plant, route.levels[-1].policy(), route.carried_in(starts)))
    local = on_root(task.comm, lambda: holding_or_discounted_law(plant))
    if baselines.optimum is not None:  # it may lie in a better basin
        own = roll_out(plant, open_loop(baselines.optimum.trajectory.controls), guesses.states[0, :1])
        own.keep_cheaper(guesses[:1])
        guesses[:1] = own

    def work(some: Array) -> Optima:
        best = first_guesses(plant, simple_policies(plant, local), guesses.states[0, some], None, [guesses[some]])
        return optimise(plant, best, TOLERANCE, MOST_ITERATIONS, report=task.progress.update)

    parts, order = dealt_out(task.comm, work, len(starts))
    optima = joined_optima(parts)[order]
    runs = optima.runs
    laws = (tracking(plant.problem, runs.states, runs.controls[:, k], optima.gains, k) for k in range(len(starts)))
    return [route.carried_out(law, route.levels[0]) for law in laws]


def _laws(route: Route, starts: Array, baselines: Baselines) -> dict[str, list[Policy]]:
    """For each law that could be tried, its policy for each start that it is wanted from."""
    task = route.levels[0].task
    controller = route.levels[0].design.controller
    problem = task.as_written.problem
    laws = {"controller": [feedback(controller)] * len(starts), "uncontrolled": [open_loop(0 * problem.rest_control)]}
    has_optima = route.levels[-1].task.traits.has_optima and not isinstance(problem.controls, ControlList)
    if task.settings.baselines and has_optima:
        laws["optimum"] = _followed_optima(route, starts, baselines)
    if baselines.lqr_law is not None:
        laws["lqr"] = [route.carried_out(baselines.lqr_law, route.levels[0])]
    if problem.sensors is not None:
        for name, observed in (("sensors", controller), ("lqg", controller.as_lqg())):
            laws[name] = [as_law(problem, observed.observer(), task.settings.seed)] if observed else []
    return laws


def _by_importance(count: int) -> list[tuple[str, int]]:
    """Every law and start that could be run, in the order in which the calls are spent."""
    pairs = [(name, start) for start, name in product(range(count), ("controller", "optimum"))]
    rivals = [(name, 0) for name in ("uncontrolled", "lqr", "lqg")]
    return [pairs[0], ("sensors", 0), *pairs[1 : 2 * _FIRST_PAIRS], *rivals, *pairs[2 * _FIRST_PAIRS :]]


def try_on_simulator(route: Route, model: Level, exploration: Exploration, baselines: Baselines) -> SimulatorTrial:
    """The trial of a route's controller. `model` is the learnt one, and the `baselines` are the innermost plant's.

    A diffusion is left out, since a simulator is only ever given states that it returned.
    """
    task = route.levels[0].task
    simulator = exploration.simulator
    identification = route.transform(Identification)
    assert identification is not None
    problem, basis = task.as_written.problem, identification.learnt.basis
    starts = np.vstack([problem.initial_state, exploration.judged])
    on_the_model = paths(model.task.plant.without_diffusion(), model.policy(), identification.inner_states(starts))
    on_the_model = task.comm.bcast(on_the_model)

    laws = _laws(route, starts, baselines)
    promised_gaps = np.zeros(len(starts))
    for number, law in enumerate(laws.get("optimum", ())):
        point = identification.inner_states(starts[number : number + 1])
        followed = paths(model.task.plant.without_diffusion(), Surrogate(model.task.problem, basis).policy(law), point)
        with np.errstate(invalid="ignore"):
            promised_gaps[number] = np.fmax(gap(on_the_model.costs[number], followed.costs[0]), 0)
    promised_gaps = task.comm.bcast(promised_gaps)
    possible = [(name, start) for name, start in _by_importance(len(starts)) if laws.get(name)]
    chosen = possible[: exploration.verdict_runs]
    steps = len(problem.times) - 1
    attempt = exploration.models_relearnt
    # The adjoint knows nothing of penalties and further states.
    can_be_improved = simulator.has_adjoint and not problem.needs_extension
    jobs = [
        Job(
            f"{_FILE_NAMES.get(name, name)}-{attempt}-{start}",
            starts[start],
            laws[name][start],
            steps,
            exploration.strayed_from,
            explores=False,
            keeps_states=can_be_improved and (name, start) == ("optimum", 0),
        )
        for name, start in chosen
    ]
    task.progress.say(f"trying the controller on the simulator: {len(jobs)} run(s)")
    runs = dict(zip(chosen, simulator.run(jobs, 1, 1.0), strict=False))

    is_own_optimum = False
    if can_be_improved and ("optimum", 0) in runs and runs["optimum", 0].cost < np.inf:
        assert isinstance(simulator, DistributedSimulator)
        task.progress.say("improving the optimum by the adjoint")
        learnt = Surrogate(model.task.problem.replaced(diffusion=None), basis)
        job = jobs[chosen.index(("optimum", 0))]
        runs["optimum", 0], is_own_optimum = own_optimum(simulator, learnt, job, runs["optimum", 0])

    def goes_astray(run: Trajectory, start: int) -> bool:
        expected = basis.lift(last_part(on_the_model.states[:, start]).T).T
        if problem.target_set is not None:
            return bool(problem.has_arrived(expected[-1:].T)[0] and not problem.has_arrived(run.states[-1:].T)[0])
        target = basis.lift(model.task.problem.target)
        distances = distances_from(problem, run.states, target)
        allowed = 2 * distances_from(problem, expected, target).max() + NEAR * distances.max()
        return bool(last_part(distances).max() > allowed)

    def is_fair(run: Trajectory) -> bool:
        arrives = problem.target_set is None or problem.has_arrived(run.states[-1:].T)[0]
        return bool(arrives and not excess_of(task.plant, run)[0])

    own = {
        name: simulator.trajectory(runs[name, 0])
        for name in ("controller", "uncontrolled", "lqr", "optimum")
        if (name, 0) in runs
    }
    astray = []
    excess = 0.0
    for (name, start), simulated in runs.items():
        if name == "controller" and simulated.cost < np.inf:
            run = simulator.trajectory(simulated) if start else own[name]
            excess = max(excess, excess_of(task.plant, run)[0], simulated.excess)
            if goes_astray(run, start):
                astray.append(start)
    fair_rivals = [name for name, run in own.items() if is_fair(run)]
    astray, excess, fair_rivals = task.comm.bcast((astray, excess, fair_rivals))
    return SimulatorTrial(runs, own, on_the_model.costs, promised_gaps, astray, excess, fair_rivals, is_own_optimum)
