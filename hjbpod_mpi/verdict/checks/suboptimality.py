"""The cost from the initial state, beside the best open loop that was found and beside simple laws."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...problem.controls import ControlList
from ...simulation.plant import Trajectory
from ...synthesis.trial import try_out
from ..distances import final_distance, missed_by, projection_error, traced
from ..evidence import Evidence
from ..finding import POOR_GAP, Findings, percent
from ..sampling import SIGNIFICANT, Sample, mean_and_error
from .settling import unreachable_modes

_MUCH_MISSED = 0.3  # of a state or an unstable mode, by a basis
_RIVALS = {"lqr": "clipped LQR", "uncontrolled": "no control at all", "constant": "a constant control"}


@dataclass(frozen=True, eq=False)
class _Gaps:
    """The controller's gap, and the other gaps that say what it means."""

    evidence: Evidence

    @cached_property
    def listed(self) -> float | None:
        """For a list of controls: against the best run with those controls, on the surrogate."""
        task = self.evidence.solved.task
        design = self.evidence.solved.design
        training = self.evidence.route.models.training
        if not isinstance(task.problem.controls, ControlList) or training is None:
            return None
        if design.surrogate_gaps:
            return design.surrogate_gaps[0]
        if self.evidence.solved_baselines.optimum is None:
            return None
        start = task.problem.initial_state[None]
        gaps = try_out(task, training, design.controller, start, training.optima[:1], on_full_model=False).gaps
        return float(gaps[0]) if gaps.size else None

    @cached_property
    def for_all_time(self) -> float | None:
        """Over several horizons; or else with the value of its last state added to each run."""
        evidence = self.evidence
        long_run = self.evidence.long_run
        if evidence.solved.task.problem.recedes and evidence.solved.design.surrogate_gaps:
            return evidence.solved.design.surrogate_gaps[0]
        if long_run is None:
            return evidence.gap
        task = evidence.solved.task
        controller = evidence.solved.design.controller
        optimum = evidence.solved_baselines.optimum
        if long_run.gap is not None or optimum is None or not long_run.behaviour.settles:
            return long_run.gap
        # With the few runs of an expensive design, the value is a guess where the optimum ends.
        if task.plant.work.is_expensive and not controller.contains(optimum.trajectory.states[-1]):
            return None

        def total(run: Trajectory) -> float:
            return run.cost + float(Sample.of_one(evidence.solved, run).beyond[0])

        return evidence.gap_between(total(evidence.solved_run), total(optimum.trajectory))

    @property
    def is_large(self) -> bool:
        """A list is judged against the best run with its own controls, if it falls short of its box."""
        return (self.evidence.gap or 0) > POOR_GAP and (self.listed is None or self.listed > POOR_GAP)

    @property
    def is_due_to_the_horizon(self) -> bool:
        """The optimum may let the state go before the horizon; a controller for all time may not."""
        is_small_for_all_time = self.for_all_time is not None and self.for_all_time < POOR_GAP / 2
        if self.evidence.solved.task.problem.recedes:
            return self.is_large and self.for_all_time is not None and self.for_all_time < POOR_GAP
        return self.is_large and (self.evidence.solved_gap or 0) > POOR_GAP and is_small_for_all_time


def _samples(evidence: Evidence) -> dict[str, Sample]:
    """The controller's and its rivals'."""
    if evidence.expectations:
        return evidence.expectations
    baselines = evidence.baselines
    runs = {"controller": evidence.run, "lqr": baselines.lqr, "uncontrolled": baselines.uncontrolled}
    samples = {name: Sample.of_one(evidence.plant, run) for name, run in runs.items() if run is not None}
    if evidence.constant_run is not None:
        samples["constant"] = Sample.of_one(evidence.model, evidence.constant_run)
    return samples


def _cheaper_rivals(evidence: Evidence, samples: dict[str, Sample]) -> list[str]:
    """Those that clearly save on the controller, and arrive and keep the bounds as often."""
    own = samples["controller"]
    cheaper = []
    for name, label in _RIVALS.items():
        rival = samples.get(name)
        if rival is None or (name == "uncontrolled" and evidence.plant.task.problem.rest_control.any()):
            continue
        keeps_the_bounds = np.count_nonzero(rival.excesses) <= np.count_nonzero(own.excesses)
        is_fair = rival.missed.sum() <= own.missed.sum() and keeps_the_bounds and not own.excesses.all()
        saving, error = mean_and_error(own.costs - rival.costs)
        margin = POOR_GAP * abs(own.costs.mean()) + SIGNIFICANT * error + evidence.negligible_cost
        if is_fair and margin < saving < np.inf:
            cheaper.append(label)
    return cheaper


def _faults(evidence: Evidence, gaps: _Gaps, samples: dict[str, Sample]) -> list[str]:
    """What is wrong with the cost, as clauses."""
    problem = evidence.plant.task.problem
    long_run = evidence.long_run
    faults = []
    if evidence.run.cost == np.inf:
        return [] if problem.ends_or_diffuses else ["the plant blows up under it"]
    on_the_surrogate = (evidence.solved.design.surrogate_gaps or (0.0,))[0]
    beyond_the_horizon = (long_run and long_run.gap) or 0
    if gaps.is_large and not gaps.is_due_to_the_horizon and gaps.listed is not None:
        faults.append(f"it costs {gaps.listed:.1%} more than a run with the same list of controls")
    elif gaps.is_large and not gaps.is_due_to_the_horizon:
        faults.append(f"it costs {evidence.gap:.1%} more than the open-loop optimum")
    elif beyond_the_horizon > POOR_GAP and not isinstance(problem.controls, ControlList):
        faults.append(f"beyond the horizon it comes to cost {beyond_the_horizon:.1%} more than the open-loop optimum")
    elif evidence.baselines.optimum is None and on_the_surrogate > POOR_GAP:
        faults.append(f"on the surrogate model it costs {on_the_surrogate:.1%} more than the optimum")
    if long_run is not None and long_run.behaviour.settles and not evidence.settles:
        distance = final_distance(problem, evidence.run)
        faults.append(f"the state does not settle at the target (it ends {distance:.3g} from it)")
    # The rivals, too, may be cheap only up to the horizon.
    if gaps.is_due_to_the_horizon or (long_run is not None and not evidence.settles):
        return faults
    return faults + [f"{label} does better" for label in _cheaper_rivals(evidence, samples)]


def _unstable_mode_missed(evidence: Evidence) -> float | None:
    basis = evidence.solved.design.basis
    modes = evidence.solved_baselines.unstable_modes
    if modes is None or not len(modes):
        return None
    scales = evidence.solved.task.problem.scales
    return max(missed_by(basis, mode[None], 0, scales) for mode in modes) if basis.modes.size else 0.0


def _causes(evidence: Evidence, mode_missed: float | None) -> list[str]:
    """Signs that the reduced problem does not stand for the plant."""
    design = evidence.solved.design
    run = evidence.solved_run
    causes = []
    if (mode_missed or 0) > _MUCH_MISSED and not evidence.settles:
        causes.append(
            f"The basis misses {mode_missed:.0%} of an unstable mode, so the controller cannot see it grow. "
            f"{design.advice.basis}"
        )
    state_missed = projection_error(design.basis, run, evidence.solved.task.problem.scales)
    if state_missed > _MUCH_MISSED:
        causes.append(f"The basis misses up to {state_missed:.0%} of the closed-loop state. {design.advice.basis}")
    steps_outside = int(traced(design.controller, run).outside.sum())
    if steps_outside:
        causes.append(
            f"The state is outside what the law was built for during {steps_outside} steps, where the control is a "
            f"guess. {design.advice.outside}"
        )
    return causes


def _warnings(evidence: Evidence, gaps: _Gaps, samples: dict[str, Sample], mode_missed: float | None) -> list[str]:
    """Causes are named only if the outcome is poor or has no optimum to show otherwise."""
    optimum, task = evidence.solved_baselines.optimum, evidence.solved.task
    faults = _faults(evidence, gaps, samples)
    warnings = []
    if faults:
        warnings.append(f"The controller is poor: {'; '.join(faults)}. {evidence.solved.design.advice.poor}")
    elif gaps.is_due_to_the_horizon and evidence.settles:
        warnings.append(
            f"The horizon is too short to judge the controller. Its gap of {evidence.gap:.1%} comes from the optimum "
            "neglecting what follows the horizon. Lengthen the horizon."
        )
    if faults or (optimum is None and task.traits.is_regulation):
        warnings += _causes(evidence, mode_missed)
    if optimum is not None and not optimum.converged and (evidence.settles or task.problem.ends):
        warnings.append(
            "The open-loop optimiser did not converge, so the true gap may be larger than the one given. "
            "A smooth cost, a positive control_weight or a smaller time step helps it."
        )
    return warnings


def _claims(evidence: Evidence, gaps: _Gaps) -> list[str]:
    design = evidence.solved.design
    problem = evidence.model.task.problem
    if design.is_optimal_on_surrogate and evidence.simulator_trial is None:
        steps = "" if problem.steps_are_the_plants else f" for {problem.stepping} steps"
        model = "" if design.is_optimal else " on the surrogate"
        return [f"This law is optimal{steps}{model} from every initial condition that reaches no bound."]
    if evidence.gap is None:
        return []
    if gaps.listed is not None:
        return [f"The cost is within {percent(max(gaps.listed, 0))} of the best found with the listed controls."]
    # With a nonlinear model or a curved constraint, another basin may hold a cheaper run.
    is_convex = problem.is_linear_quadratic and not (problem.constraints and problem.constraints.function)
    local = "" if is_convex else ", a local optimum; so that is a lower bound on its gap"
    return [f"The cost is within {percent(max(evidence.gap, 0))} of the best found{local}."]


def _baselines_record(evidence: Evidence) -> dict[str, Any]:
    baselines = evidence.baselines
    optimum = evidence.baselines.optimum
    return {
        "uncontrolled": baselines.uncontrolled.cost,
        "lqr": baselines.lqr and baselines.lqr.cost,
        "lqr_unknowns": baselines.lqr_unknowns,
        "optimum": optimum and optimum.trajectory.cost,
        "optimum_converged": optimum and optimum.converged,
        "optimum_iterations": optimum and optimum.iterations,
        "optimum_is_local": True,
        "optimum_is_relaxed": isinstance(evidence.plant.task.problem.controls, ControlList),
        "skipped": baselines.skipped,
    }


def is_beyond_mending(evidence: Evidence) -> bool:
    """Whether no setting could lower the cost: the law is optimal, or a linear plant cannot be stabilised."""
    cannot_be_stabilised = evidence.solved.task.problem.model.is_linear and unreachable_modes(evidence) is not None
    return evidence.solved.design.is_optimal or cannot_be_stabilised


def check(evidence: Evidence) -> Findings:
    """On the plant itself."""
    gaps = _Gaps(evidence)
    samples = _samples(evidence)
    mode_missed = _unstable_mode_missed(evidence)
    design = evidence.solved.design
    training = evidence.route.models.training
    constant = samples.get("constant")
    figures = {
        "baselines": _baselines_record(evidence),
        "gap": evidence.gap,
        "gap_for_all_time": gaps.for_all_time,
        "listed_gap": gaps.listed,
        "surrogate_gaps": list(design.surrogate_gaps),
        "unstable_mode_missed": mode_missed,
        "best_constant_cost": None if constant is None or constant.missed.any() else float(constant.costs.mean()),
    }
    found = Findings("suboptimality", evidence.plant.task.plant_name, figures, _claims(evidence, gaps))
    if evidence.has_hidden_parameters:  # the law was judged with them, on its own plant
        found.claims = ["No law can match the optimum for known parameters, so its gap is no fault."]
    elif not is_beyond_mending(evidence):
        found.warnings = _warnings(evidence, gaps, samples, mode_missed)
    if evidence.gap is None and not design.is_optimal:
        found.unchecked.append("the gap to an optimum")
    if design.is_optimal and gaps.is_large:
        found.notes.append(
            "The gap is no fault: the open-loop optimum ignores what follows the horizon, and the law does not."
        )
    if evidence.solved.task.problem.recedes and gaps.is_due_to_the_horizon and not evidence.has_hidden_parameters:
        found.notes.append(
            "The gap is due to the horizon, whose end the optimum profits from. Beside the beginning of a longer "
            f"optimum it is {percent(gaps.for_all_time or 0)}."
        )
    if training is not None and not training.is_accurate:
        found.notes.append(
            f"The best surrogate, of {training.surrogate.problem.model.size} states, still differs from the model by "
            f"{training.mismatch:.1%} in cost, so the gaps on it are rough."
        )
    return found
