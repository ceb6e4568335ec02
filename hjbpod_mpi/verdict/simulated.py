"""Try a controller on an opaque simulator, with as many runs as the calls allow."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from .._types import Array
from ..controller.feedback import Controller
from ..learning.exploration import Exploration
from ..learning.simulator import Job, Simulated, Simulator
from ..optimisation.attempts import following
from ..optimisation.discounted import holding_or_discounted_law
from ..optimisation.guesses import MOST_ITERATIONS, TOLERANCE, first_guesses, simple_policies
from ..optimisation.trajectories import Optima, joined_optima, optimise
from ..problem.controls import ControlList
from ..reduction.surrogate import Surrogate
from ..runtime.collective import dealt_out, on_root
from ..simulation.plant import as_law
from ..simulation.policies import Policy, feedback, open_loop
from ..simulation.rollouts import Rollouts, roll_out
from ..synthesis.task import Task
from .asymptotics import NEAR, distances_from, last_part
from .baselines import Baselines
from .limits import excess_of

_FIRST_PAIRS = 2  # of law and optimum, before any baseline


@dataclass(frozen=True, eq=False)
class Tried:
    """`runs` are those that were affordable, by their law and the number of their start; the problem's own is 0.

    `promised` has what the learnt model pays under the controller from each start. From the `unsettled` ones the
    simulator ends much farther from the target than that model does.
    """

    runs: dict[tuple[str, int], Simulated]
    promised: Array
    unsettled: list[int]
    excess: float  # the largest over a state bound, as a share of its range

    def costs(self, law: str) -> Array:
        return np.array([run.cost for (name, _), run in self.runs.items() if name == law])

    @property
    def differences(self) -> Array:
        """Relative ones, between what simulator and model pay under the controller."""
        paid = self.costs("controller")
        with np.errstate(all="ignore"):
            off = np.abs(paid - self.promised[: len(paid)])
            return np.nan_to_num(
                np.where(off == 0, 0, off / np.abs(self.promised[: len(paid)])), nan=np.inf, posinf=np.inf
            )


def _followed_optima(task: Task, model: Surrogate, loops: Rollouts, baselines: Baselines) -> list[Policy]:
    """From the starts of the closed `loops` on the learnt model, as laws for the simulator."""
    plant, guesses = model.plant, loops.copy()
    local = on_root(task.comm, lambda: holding_or_discounted_law(plant))
    if baselines.optimum is not None:  # it may lie in a better basin
        guesses[:1] = roll_out(plant, open_loop(baselines.optimum.trajectory.controls), loops.states[0, :1])
        guesses.keep_cheaper(loops)

    def work(some: Array) -> Optima:
        best = first_guesses(plant, simple_policies(plant, local), loops.states[0, some], None, [guesses[some]])
        return optimise(plant, best, TOLERANCE, MOST_ITERATIONS, report=task.progress.update)

    parts, order = dealt_out(task.comm, work, len(loops))
    optima = joined_optima(parts)[order]
    return [following(model, optima, index) for index in range(len(loops))]


def try_on_simulator(
    task: Task,
    simulator: Simulator,
    exploration: Exploration,
    model: Surrogate,
    controller: Controller,
    baselines: Baselines,
    attempt: int,
) -> Tried:
    """`baselines` are those on the learnt `model`, and `controller` is for the simulator's states."""
    problem, count = task.as_written.problem, 1 + len(exploration.judged)
    starts, law = np.vstack([problem.initial_state, exploration.judged]), feedback(controller)
    loops = task.comm.bcast(roll_out(model.plant, model.policy(law), model.project(starts)))
    laws: dict[str, list[Policy]] = {"controller": [law] * count, "no-control": [open_loop(0 * problem.rest_control)]}
    if task.settings.baselines and not isinstance(problem.controls, ControlList) and not problem.has_additions:
        laws["optimum"] = _followed_optima(task, model, loops, baselines)
    if (lqr := baselines.lqr_law) is not None:
        laws["lqr"] = [lambda index, state: lqr(index, model.project(state))]
    for name, observed in (("sensors", controller), ("lqg", controller.as_lqg())) if problem.sensors else ():
        laws[name] = [as_law(problem, observed.observer(), task.settings.seed)] if observed else []
    pairs = [(name, start) for start, name in product(range(count), ("controller", "optimum"))]
    others = [(name, 0) for name in ("no-control", "lqr", "lqg")]
    wanted = [pairs[0], ("sensors", 0), *pairs[1 : 2 * _FIRST_PAIRS], *others, *pairs[2 * _FIRST_PAIRS :]]
    chosen = [(name, start) for name, start in wanted if laws.get(name)][: exploration.verdict_runs]
    jobs = [
        Job(
            f"{name}-{attempt}-{start}",
            starts[start],
            laws[name][start],
            len(loops.controls),
            exploration.strayed,
            False,
        )
        for name, start in chosen
    ]
    task.progress.say(f"trying the controller on the simulator: {len(jobs)} run(s)")
    runs, unsettled = dict(zip(chosen, simulator.run(jobs, 1, 1.0), strict=False)), []
    target, excess = model.lift(model.problem.target), 0.0
    for (name, start), run in runs.items():
        if name == "controller" and run.cost < np.inf:
            distances = distances_from(problem, (path := simulator.trajectory(run)).states, target)
            left, reach, excess = last_part(distances).max(), distances.max(), max(excess, excess_of(problem, path)[0])
            expected = distances_from(problem, model.lift(last_part(loops.states[:, start])), target).max()
            unsettled += [start] * bool(left > 2 * expected + NEAR * reach)
    return Tried(runs, loops.costs, *task.comm.bcast((unsettled, excess)))
