"""The controller's gaps, and the errors of its value, from the starts that were kept out of training."""

from dataclasses import dataclass, field

import numpy as np

from .._types import Array
from ..controller.stages import Safeguard
from ..optimisation.gap import gap
from ..optimisation.training import Training
from ..problem.problem import Problem
from ..simulation.plant import Plant
from ..simulation.rollouts import roll_out
from ..synthesis.closed_loops import costs_of
from ..synthesis.design import Unseen
from ..synthesis.task import PLANT
from ..synthesis.trial import Outcome
from ..transforms.extension.transform import StateExtension
from .evidence import Evidence
from .finding import POOR_GAP
from .long_run import behaviours_of, total_cost
from .sampling import sample_paths
from .simulator_trial import SimulatorTrial


def last_step_costs(problem: Problem, starts: Array) -> Array:
    """About what a run costs more than its value, which ends within the step that reaches the target set."""
    if problem.target_set is None:
        return np.zeros(len(starts))
    controls = np.tile(problem.rest_control, (len(starts), 1))
    return problem.typical_step * np.abs(problem.cost.evaluate(starts.T, controls.T))


@dataclass(frozen=True)
class UnseenGaps:
    """The closed loops from initial conditions that were kept out of training; `unseen_starts` in the summary.

    Attributes:
        origin: how those were made.
        starts: their number.
        unsettled: from so many the loop does not settle.
        holds_from: from so many it settles within 2 % of the best found.
        unrecoverable: from so many nothing finite was found. They have no gap.
        out_of_reach: from so many no control was found that stabilises the state.
        gaps: none where no optimum is known. They count the Riccati value of the last state.
    """

    origin: str
    on_full_model: bool
    starts: int
    unsettled: int
    holds_from: int
    unrecoverable: int = 0
    out_of_reach: int = 0
    gaps: list[float] = field(default_factory=list)
    median_gap: float | None = None
    worst_gap: float | None = None
    lqr_gaps: list[float] = field(default_factory=list)
    lqr_median_gap: float | None = None
    lqr_worst_gap: float | None = None
    median_value_error: float | None = None
    worst_value_error: float | None = None


def _gap_fields(gaps: Array, prefix: str = "") -> dict:
    if not gaps.size:
        return {}
    fields = {"gaps": gaps.tolist(), "median_gap": float(np.median(gaps)), "worst_gap": float(gaps.max())}
    return {prefix + name: figure for name, figure in fields.items()}


def _outcomes(evidence: Evidence, starts: Array) -> tuple[Array, Array]:
    """For each start: whether the run settles, or ends as it should; and its cost for all time, NaN if unknown."""
    level = evidence.solved
    problem = evidence.solved.task.problem
    if problem.ends:
        sample = sample_paths(level, level.policy(), starts)
        succeeds = (sample.costs < np.inf) & ~(sample.missed & (problem.terminal_cost is None))
        totals = sample.costs + sample.beyond
    else:
        behaviours = behaviours_of(level.task, evidence.route.models.training, level.design, starts)
        succeeds = np.array([behaviour.settles for behaviour in behaviours])
        totals = np.array([total_cost(level.task, level.design, one) if one.settles else np.nan for one in behaviours])
    # One path says little of an expectation.
    return succeeds, np.where(succeeds & (problem.diffusion is None), totals, np.nan)


def _value_errors(evidence: Evidence, starts: Array, totals: Array) -> dict:
    """At the starts that the controller claims."""
    controller = evidence.solved.design.controller
    problem = evidence.solved.task.problem
    known = np.isfinite(totals) & controller.contains(starts, time=0)
    if not known.any():
        return {}
    values = controller.value(starts[known], time=0)
    slack = last_step_costs(problem, starts[known])
    errors = np.abs(gap(np.clip(totals[known], values - slack, values + slack), totals[known]))
    return {"median_value_error": float(np.median(errors)), "worst_value_error": float(errors.max())}


def _guarded_costs(evidence: Evidence, training: Training, unseen: Unseen) -> Array:
    """The law's costs as it will run: behind its safeguard if it has one, which takes the place of the penalty."""
    safeguard = evidence.model.design.controller.stage(Safeguard)
    extension = evidence.route.transform(StateExtension)
    if safeguard is None or extension is None or evidence.has_hidden_parameters:
        return unseen.costs
    policy = extension.extended.policy_of(evidence.solved.design.controller, safeguard)
    plant = Plant(extension.extended.with_penalty(0.0).problem)
    terminal = training.surrogate.for_full_states(training.terminal)
    return evidence.solved.task.comm.bcast(roll_out(plant, policy, unseen.starts, terminal).costs)


def _on_the_solved_plant(evidence: Evidence, unseen: Unseen) -> UnseenGaps | None:
    task = evidence.solved.task
    training = evidence.route.models.training
    lqr_law = evidence.solved_baselines.lqr_law
    if training is None or (unseen.least is not None and not np.any(unseen.least < np.inf)):
        return None
    succeeds, totals = _outcomes(evidence, unseen.starts)
    fields = _value_errors(evidence, unseen.starts, totals)
    is_good = succeeds.copy()
    if unseen.least is not None:
        least = unseen.least
        if lqr_law is not None and not task.plant.work.is_expensive:  # it is only for comparison
            lqr_costs = costs_of(task, training, lqr_law, unseen.starts, training.terminal)
            least = np.minimum(least, lqr_costs)
            fields |= _gap_fields(Outcome(lqr_costs, least).gaps, "lqr_")
        costs = _guarded_costs(evidence, training, unseen)
        outcome = Outcome(costs, np.minimum(least, costs))
        is_near_optimal = np.zeros(len(least), bool)
        is_near_optimal[outcome.recoverable] = outcome.gaps <= POOR_GAP
        is_good &= is_near_optimal
        unrecoverable = int(np.sum(~outcome.recoverable))
        fields |= _gap_fields(outcome.gaps)
        fields |= {
            "unrecoverable": unrecoverable,
            "out_of_reach": unrecoverable + int(np.sum(is_near_optimal & ~succeeds)),
        }
    on_full_model = unseen.on_full_model and task.plant_name == PLANT
    return UnseenGaps(unseen.origin, on_full_model, len(succeeds), int(np.sum(~succeeds)), int(is_good.sum()), **fields)


def on_the_simulator(trial: SimulatorTrial, origin: str) -> UnseenGaps:
    """From the runs that the simulator's calls allowed."""
    gaps = trial.gaps[1:]
    is_astray = np.isin(np.arange(1, 1 + len(gaps)), trial.astray)
    holds_from = int(np.sum(~is_astray & (gaps <= POOR_GAP)))
    return UnseenGaps(origin, True, len(gaps), int(is_astray.sum()), holds_from, **_gap_fields(gaps))


def unseen_gaps(evidence: Evidence) -> UnseenGaps | None:
    """On the plant whose law was chosen; None if no start was kept out. Collective."""
    unseen = evidence.solved.design.unseen
    return evidence.once(unseen_gaps, lambda: unseen and _on_the_solved_plant(evidence, unseen))
