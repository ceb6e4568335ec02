"""Whether the paths of a problem that ends or diffuses stay finite and reach the target set; and their mean cost."""

import numpy as np

from ...simulation.asymptotics import NEAR, Ending, Watch
from ...simulation.rollouts import rollouts_of
from ..distances import distances_to_target
from ..evidence import Evidence
from ..finding import RARE_UNDER_NOISE, Findings
from ..sampling import Sample, mean_and_error
from .settling import more_authority


def _add_expectation(evidence: Evidence, found: Findings) -> None:
    means = {name: mean_and_error(sample.costs) for name, sample in evidence.expectations.items()}
    count = len(evidence.expectations["controller"].costs)
    by_law = {name: {"mean": mean, "standard_error": error} for name, (mean, error) in means.items()}
    found.figures["expectation"] = {"paths": count, **by_law}
    mean, error = means["controller"]
    found.claims.append(f"The mean cost is {mean:.5g} ± {error:.2g} on {count:,} paths.")
    if evidence.model.task.plant.is_large:
        found.unchecked.append("the paths (only on the surrogate)")
    if evidence.simulator_trial is not None:
        found.unchecked.append("the diffusion (only on the learnt model)")


def _add_ending(evidence: Evidence, sample: Sample, found: Findings) -> None:
    """A problem that ends need not settle, so this only says where it ends."""
    problem = evidence.plant.task.problem
    run = evidence.run
    if problem.target_set is None:
        distances = distances_to_target(problem, run)
        is_there = distances[-1] <= NEAR * distances.max()
    else:
        is_there = not sample.missed.any()
    is_there = bool(is_there and run.cost < np.inf)
    found.figures |= {"settles": is_there, "ending": str(Ending.AT_TARGET if is_there else Ending.UNKNOWN)}
    if is_there and problem.target_set is not None and problem.diffusion is None:
        found.figures["arrival_time"] = float(run.times[-1])
        found.claims.append(f"It reaches the target set at t = {run.times[-1]:.5g}.")


def _add_motion(evidence: Evidence, found: Findings) -> None:
    """A problem without one equilibrium may be meant to keep moving, so this only says what it does."""
    problem = evidence.model.task.problem
    watch = Watch(problem, 1)
    watch.see(np.arange(1), rollouts_of(evidence.steady_run(evidence.model)))
    behaviour = watch.behaviour(0)
    is_moving = behaviour.ending == Ending.UNKNOWN or (
        behaviour.ending == Ending.DIVERGES and evidence.run.cost < np.inf
    )
    found.figures |= {"settles": behaviour.settles, "ending": str(Ending.MOVING if is_moving else behaviour.ending)}


def check(evidence: Evidence) -> Findings | None:
    """On the plant itself; under a diffusion, on the outermost plant that can be run from any state."""
    problem = evidence.plant.task.problem
    if not problem.ends_or_diffuses:
        return None
    level = evidence.model if evidence.expectations else evidence.plant
    sample = evidence.expectations.get("controller") or Sample.of_one(level, evidence.run)
    found = Findings("outcome", level.task.plant_name)
    if evidence.expectations:
        _add_expectation(evidence, found)
    if problem.recedes:
        _add_motion(evidence, found)
    elif problem.ends:
        _add_ending(evidence, sample, found)

    def on_paths(marked: np.ndarray) -> str:
        return f" on {marked.sum()} of {len(marked)} paths" if evidence.expectations else ""

    if np.any(sample.costs == np.inf):
        where = on_paths(sample.costs == np.inf)
        found.warnings.append(f"The plant blows up under the controller{where}. {level.design.advice.poor}")
    elif problem.terminal_cost is None and sample.missed.mean() > RARE_UNDER_NOISE:
        found.warnings.append(
            f"The target set is not reached by the horizon{on_paths(sample.missed)}. Lengthen the horizon, or widen "
            f"the set. {more_authority(problem)}."
        )
    return found
