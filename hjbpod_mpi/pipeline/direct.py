"""A solve of a problem that ends, diffuses, switches, or has a kink in its cost."""

from dataclasses import replace

from ..optimisation.family import Family
from ..simulation.policies import feedback
from ..synthesis.direct.choice import choose
from ..synthesis.observer.design import with_observer
from ..synthesis.task import Task, as_if_loaded, for_users_states
from ..verdict.direct import judge_directly
from .result import Result
from .summary import summarise
from .tasks import on_accurate_steps, require_right_tapes


def run_directly(task: Task) -> Result:
    """No optimum could show that Euler steps are too coarse, so a small plant gets accurate ones."""
    if not task.problem.stepping_is_stated and task.problem.stepping != "discrete" and not task.plant.is_large:
        task = on_accurate_steps(task)
    family = Family(task.plant, task.settings.seed, task.comm)
    chosen = choose(task, family)
    task.offer(chosen.design.controller)
    design = replace(chosen.design, controller=for_users_states(as_if_loaded(chosen.design.controller), task.problem))
    if task.problem.sensors is not None:
        model = chosen.training.surrogate
        design = with_observer(task, design, family, model, model.policy(feedback(design.controller)))
    with task.progress.stage("closed_loop"):
        verdict = judge_directly(task, family, chosen._replace(design=design))
    require_right_tapes(task, verdict.loops.clean, None)
    return Result(task.as_written.problem, design, verdict, summarise(task, design, verdict))
