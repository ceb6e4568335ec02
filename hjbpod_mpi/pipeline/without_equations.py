"""A solve from recorded runs or from a simulator: learn a small model, solve on that, and lift the result."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..controller.feedback import Controller
from ..controller.restriction import lifted
from ..errors import SimulationError, SurrogateError
from ..learning.exploration import Exploration
from ..learning.learnt import Learnt, learnt_from_data, problem_on, recorded_controls, with_learnt_step
from ..learning.simulator import Simulator, simulator_of
from ..problem.data_model import DataModel
from ..problem.problem import Problem
from ..reduction.surrogate import Surrogate
from ..synthesis.scoring import mean_gaps
from ..synthesis.task import Design, Task
from ..verdict.judge import Verdict
from ..verdict.learnt import OnLearnt, faults_on_simulator, on_recorded_runs, on_the_simulator
from ..verdict.simulated import Tried, try_on_simulator
from .result import Result
from .summary import summarise
from .tasks import inner_task

Solve = Callable[[Task], Result]


class _Solved(NamedTuple):
    """`design` is for the plant's own states."""

    model: Surrogate
    design: Design
    found: OnLearnt


def _solved(task: Task, problem: Problem, learnt: Learnt, solve: Solve) -> _Solved:
    basis = learnt.basis

    def for_the_plant(controller: Controller) -> Controller:
        if not learnt.is_whole:
            sensing = problem.sensors and problem.sensors.matrix
            controller = lifted(controller, basis.centre, basis.modes, basis.projector, learnt.data.units, sensing)
        return Controller(*controller.parts._replace(data_range=learnt.range))

    inner = inner_task(task, problem_on(learnt, problem, task.comm), replace(task.settings, max_plant_calls=None))
    try:
        result = solve(replace(inner, keep=lambda controller: task.keep(for_the_plant(controller))))
    except (SimulationError, SurrogateError) as error:
        raise type(error)(
            f"no controller was found for the learnt model, which is {learnt.score.error:.1%} off on runs kept out of "
            f"the fit. More runs or calls, from more starts, may mend that. On that model, {error}"
        ) from None
    task.keep(controller := for_the_plant(result.controller))
    if inner.checkpoints and result.converged and not task.was_cut_short:
        inner.checkpoints.remove()
    design, minimising = result.design, result.design.minimising_law
    design = replace(
        design,
        controller=controller,
        basis=design.basis.within(basis),
        minimising_law=minimising and (lambda state: minimising(basis.project(controller.checked(state)))),
    )
    return _Solved(Surrogate(inner.problem, basis), design, OnLearnt(learnt, result.verdict, controller))


def _result(task: Task, problem: Problem, design: Design, verdict: Verdict) -> Result:
    return Result(problem, design, verdict, summarise(task, design, verdict))


def _from_data(task: Task, solve: Solve) -> Result:
    problem = task.as_written.problem
    learnt = learnt_from_data(problem, task.settings, task.comm, task.progress)
    solved = _solved(task, problem.replaced(controls=recorded_controls(problem, learnt)), learnt, solve)
    return _result(
        task, with_learnt_step(problem, learnt), solved.design, on_recorded_runs(solved.found, problem, task.comm)
    )


def _from_a_simulator(task: Task, simulator: Simulator, solve: Solve) -> Result:
    """A law that does worse there than on the model is made once more, on a model that has seen its runs."""
    exploration, problem = Exploration(task, simulator), task.as_written.problem

    def attempt(learnt: Learnt, number: int) -> tuple[_Solved, Tried]:
        solved = _solved(task, exploration.problem, learnt, solve)
        judged = solved.model, solved.design.controller, solved.found.verdict.baselines
        with task.progress.stage("closed_loop"):
            return solved, try_on_simulator(task, simulator, exploration, *judged, number)

    solved, tried = attempt(exploration.learn(), 0)
    if faults := task.comm.bcast(faults_on_simulator(tried)):
        task.progress.say(f"on the simulator, {faults[0]}")
        own = [run for (_, start), run in tried.runs.items() if not start]
        if (learnt := exploration.learn_again(solved.design.controller, own)) is not None:
            again = attempt(learnt, 1)
            paid = again[1].costs("controller")
            if np.less_equal(*mean_gaps(paid, tried.costs("controller")[: len(paid)])):
                solved, tried = again
            task.keep(solved.design.controller)
    return _result(
        task, problem, solved.design, on_the_simulator(solved.found, problem, tried, simulator, exploration.origin)
    )


def run_without_equations(task: Task, solve: Solve) -> Result:
    """`solve` is for a task that has equations."""
    if isinstance(task.problem.model, DataModel):
        return _from_data(task, solve)
    with simulator_of(task) as simulator:
        return _from_a_simulator(task, simulator, solve)
