"""The verdict on a problem that was solved directly: what its runs pay, beside its value and the baselines."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._types import Array
from ..controller.feedback import Controller
from ..optimisation.family import Family
from ..optimisation.guesses import MOST_ITERATIONS, TOLERANCE
from ..problem.controls import ControlBox
from ..problem.problem import Problem
from ..reduction.snapshots import extreme_controls
from ..runtime.collective import dealt_out
from ..runtime.rows import blocks
from ..simulation.paths import path, paths
from ..simulation.plant import Trajectory, too_large_to_repeat
from ..simulation.policies import Policy, open_loop, timed_feedback
from ..synthesis.direct.choice import Chosen
from ..synthesis.task import Task
from .baselines import Baselines, best_from
from .checks import MISPREDICTED, POOR_GAP, Checks, negligible_cost, relative_gap
from .continuous import ContinuousCheck
from .distances import distances_to_target, missed_by, traced
from .headline import loss_in_words, percent
from .judge import Loops, Verdict
from .sensors import sensor_warnings, through_sensors
from .settling import more_authority

_FEWEST_PATHS, _MOST_PATHS, _ENTRIES, _ENTRIES_AT_ONCE = 32, 1000, 3e7, 4e6  # unknowns times steps times paths
_SIGNIFICANT, _MOST_CONSTANTS, _SETTLED = 3.0, 32, 0.05  # standard errors; controls; of the largest distance


@dataclass(frozen=True, eq=False)
class _Priced:
    """For each run: its cost, the discounted value at its end, and whether it missed the target set."""

    costs: Array
    beyond: Array
    missed: Array


def _mean_and_error(samples: Array) -> tuple[float, float]:
    if not np.isfinite(samples).all():
        return np.inf, 0.0
    return float(samples.mean()), float(samples.std() / np.sqrt(max(len(samples) - 1, 1)))


def _value_beyond(problem: Problem, controller: Controller, ends: Array) -> Array:
    if problem.terminal_cost is not None:
        return np.zeros(len(ends))
    return np.where(
        problem.has_arrived(ends.T), 0, np.exp(-problem.discount * problem.times[-1]) * controller.value(ends)
    )


def _last_step(problem: Problem, starts: Array) -> Array:
    """About what a run pays more than its value, which ends within the step that reaches the target set."""
    if problem.target_set is None:
        return np.zeros(len(starts))
    return problem.typical_step * np.abs(
        problem.cost.evaluate(starts.T, np.tile(problem.rest_control, (len(starts), 1)).T)
    )


def _priced(task: Task, chosen: Chosen, law: Policy, starts: Array) -> _Priced:
    """On the full model, unless that is large. The paths do not depend on the number of ranks."""
    problem, model, controller = task.problem, chosen.training.surrogate, chosen.design.controller
    plant, lift = task.plant.on_its_own(), np.asarray
    if task.plant.is_large:
        plant, lift, law, starts = model.plant, model.lift, model.policy(law), model.project(starts)  # type: ignore[assignment]
    size = min(1 + int(_ENTRIES_AT_ONCE / (starts.shape[1] * len(problem.times))), _MOST_PATHS // 2)
    parts = list(blocks(0, len(starts), size))

    def of_a_part(number: int) -> Array:
        runs = paths(plant, law, starts[parts[number]], task.settings.seed, 2, number)
        ends = lift(runs.states[-1])
        return np.array([runs.costs, _value_beyond(problem, controller, ends), ~problem.has_arrived(ends.T)])

    found, order = dealt_out(task.comm, lambda some: [of_a_part(number) for number in some], len(parts))
    flat = [part for some in found for part in some]
    costs, beyond, missed = np.hstack([flat[index] for index in order])
    return _Priced(costs, beyond, (missed > 0) & (problem.target_set is not None))


def _best_constant(task: Task, chosen: Chosen) -> Array:
    """The baseline where LQR means little: the cheapest of some constant controls on the surrogate."""
    problem, model = task.problem, chosen.training.surrogate
    listed = extreme_controls(problem) if isinstance(problem.controls, ControlBox) else problem.controls.values
    controls = np.vstack([problem.rest_control, listed[:: 1 + len(listed) // _MOST_CONSTANTS]])
    runs = paths(model.plant, lambda _, __: controls, np.tile(model.problem.initial_state, (len(controls), 1)))
    missed = ~model.problem.has_arrived(runs.states[-1].T)
    return task.comm.bcast(controls[np.lexsort([runs.costs, missed])[0]])


def _with_optimum(task: Task, chosen: Chosen, baselines: Baselines, run: Trajectory) -> None:
    problem, model = task.problem, chosen.training.surrogate
    reason = "an open loop cannot answer the noise" if problem.diffusion else "no optimiser suits this problem"
    if chosen.optima is not None and not (reason := too_large_to_repeat(problem) or ""):
        replayed = path(task.plant, open_loop(chosen.optima.controls[:, 0]), strict=False)
        start, reason = (run, replayed)[task.comm.bcast(replayed.cost < run.cost)], "every run blows up"
        if start.cost < np.inf:
            terminal: Any = model.problem.terminal_cost
            baselines.optimum = best_from(
                task.plant, start, model, (TOLERANCE, MOST_ITERATIONS), task.progress, terminal
            )
            return
    baselines.skipped["optimum"] = reason


def _from_other_starts(task: Task, family: Family, chosen: Chosen, law: Policy) -> tuple[list[str], list[str]]:
    """Warnings and notes. Only starts that the user gave can be a fault."""
    problem, controller = task.problem, chosen.design.controller
    starts = np.vstack([family.unseen, problem.given_starts[1:]])[: 3 * _FEWEST_PATHS]
    found, values = _priced(task, chosen, law, starts), controller.value(starts, time=0)
    with np.errstate(invalid="ignore"):
        allowed = MISPREDICTED * np.abs(values).clip(0.05 * np.median(values)) + _last_step(problem, starts)
        errors = np.abs(values - found.costs - found.beyond) > allowed
    failures = {"it blows up": found.costs == np.inf, "it misses the target set by the horizon": found.missed}
    failures["its value is over 10 % off"] = errors & ~found.missed & (found.costs < np.inf) & (not problem.diffusion)
    advice = chosen.design.advice.poor
    said = [f"From {n.sum()} of {len(starts)} other starts {what}. {advice}" for what, n in failures.items() if n.any()]
    return (said, []) if problem.has_family else ([], said)


def _continuous(problem: Problem, run: Trajectory) -> ContinuousCheck:
    if problem.steps_are_the_plants:
        return ContinuousCheck(run.cost, 0.0, 0.0)
    return ContinuousCheck(skipped="such a problem is judged on its own steps; state stepping = 'accurate'")


def _checks(task: Task, chosen: Chosen, run: Trajectory, baselines: Baselines, own: _Priced) -> Checks:
    problem, controller, basis = task.problem, chosen.design.controller, chosen.design.basis
    _, outside, under_riccati_law = traced(controller, run)
    value, total = float(controller.value(problem.initial_state, time=0)), _mean_and_error(own.costs + own.beyond)[0]
    negligible, distances = negligible_cost(problem), distances_to_target(problem, run)
    gap = baselines.optimum and relative_gap(run.cost, baselines.optimum.trajectory.cost, negligible)
    settles = not own.missed.any() if problem.target_set else bool(distances[-1] <= _SETTLED * distances.max())
    sampled, settles = run.states[:: 1 + len(run.states) // 200], settles and run.cost < np.inf
    return Checks(
        gap=gap, gap_for_all_time=gap, predicted_cost=value - _mean_and_error(own.beyond)[0], realised_cost=run.cost,
        projection_error=missed_by(basis, sampled, basis.centre, problem.scales) if basis.modes.size else 0.0,
        steps_outside_box=int(outside.sum()), time_outside_box=float(np.diff(run.times) @ outside),
        steps_under_riccati_law=int(under_riccati_law.sum()), final_distance=float(distances[-1]), settles=settles,
        unstable_mode_missed=None, listed_gap=None, ending="at the target" if settles else "unknown",
        growth_at_rest=None, cost_for_all_time=total,
        value_error=relative_gap(value, total, negligible) if max(value, total) < np.inf else None,
    )  # fmt: skip


def _warnings(problem: Problem, chosen: Chosen, checks: Checks, priced: dict[str, _Priced]) -> list[str]:
    own, advice, found = (
        priced["controller"],
        chosen.design.advice.poor,
        [*problem.cost.warnings, *chosen.design.warnings],
    )
    share = f" on {{}} of {len(own.costs)} paths" if problem.diffusion else ""
    if blown_up := np.sum(own.costs == np.inf):
        return [*found, f"The plant blows up under the controller{share.format(blown_up)}. {advice}"]
    if own.missed.any() and (problem.terminal_cost is None and own.missed.mean() > _SETTLED):
        found.append(
            f"The target set is not reached by the horizon{share.format(own.missed.sum())}. Lengthen the horizon, or "
            f"widen the set. {more_authority(problem)}."
        )
    total, error = _mean_and_error(own.costs + own.beyond)
    if total < np.inf and checks.value_error is None:
        found.append(f"The value is {checks.predicted_cost:.3g}, but the plant pays {total:.3g}. {advice}")
    doubt = _SIGNIFICANT * error + _last_step(problem, problem.initial_state[None])[0]
    if abs(checks.value_error or 0) > MISPREDICTED + doubt / (abs(total) or 1.0):
        found.append(f"The value is {percent(abs(checks.value_error or 0))} off what the plant pays. {advice}")
    if (checks.gap or 0) > POOR_GAP and isinstance(problem.controls, ControlBox):
        found.append(f"The cost is {percent(checks.gap or 0)} above that of the best open loop found. {advice}")
    for key, name in (("lqr", "The linearisation's law"), ("constant", "A constant control")):
        if (other := priced.get(key)) is not None and other.missed.sum() <= own.missed.sum():
            saving, error = _mean_and_error(own.costs - other.costs)
            if np.inf > saving > POOR_GAP * abs(checks.realised_cost) + _SIGNIFICANT * error:
                found.append(
                    f"{name} costs {percent(saving / abs(checks.realised_cost))} less by the horizon. {advice}"
                )
    return found


def _headline(chosen: Chosen, checks: Checks, further: dict[str, Any], unchecked: list[str]) -> str:
    said = []
    if expectation := further["expectation"]:
        mean, error = expectation["controller"].values()
        said.append(f"the mean cost is {mean:.5g} ± {error:.2g} on {expectation['paths']:,} paths")
    elif further["arrival_time"] is not None:
        said.append(f"it reaches the target set at t = {further['arrival_time']:.5g}")
    said += ["this law is optimal while it reaches no bound"] * chosen.design.is_optimal
    said += [] if checks.gap is None else [f"the cost is within {percent(max(checks.gap, 0))} of the best found"]
    said += [] if checks.value_error is None else [f"its value is {percent(abs(checks.value_error))} off what it pays"]
    opening = "No sign of trouble" if unchecked else "No warnings"
    return f"{opening}: {'; '.join(said)}." + f" Not checked: {'; '.join(unchecked)}." * bool(unchecked)


def judge_directly(task: Task, family: Family, chosen: Chosen) -> Verdict:
    """Under a diffusion each trajectory is one path, with the mean of all as its cost."""
    problem, design, seed = task.problem, chosen.design, task.settings.seed
    laws = {
        "controller": timed_feedback(design.controller, problem.times),
        "uncontrolled": open_loop(0 * problem.rest_control),
    }
    if task.settings.baselines:
        laws["constant"] = open_loop(_best_constant(task, chosen))
        laws |= {"lqr": timed_feedback(chosen.linear, problem.times)} if chosen.linear else {}
    count = np.clip(_ENTRIES / (len(problem.times) * problem.model.size), _FEWEST_PATHS, _MOST_PATHS)
    runs, priced = {key: path(task.as_written, law, seed=seed, strict=False) for key, law in laws.items()}, {}
    for key, run in runs.items():
        ends = run.states[-1:]
        missed = ~problem.has_arrived(ends.T) & (problem.target_set is not None)
        priced[key] = task.comm.bcast(
            _Priced(np.array([run.cost]), _value_beyond(problem, design.controller, ends), missed)
        )
        if problem.diffusion is not None:
            priced[key] = _priced(
                task, chosen, laws[key], np.broadcast_to(problem.initial_state, (int(count), len(ends.T)))
            )
            runs[key] = replace(run, cost=_mean_and_error(priced[key].costs)[0])
    run, baselines = runs["controller"], Baselines(runs["uncontrolled"], runs.get("lqr"))
    baselines.skipped = {"lqr": "no Riccati law suits this problem"} if baselines.lqr is None else {}
    if task.settings.baselines:
        _with_optimum(task, chosen, baselines, run)
    else:
        baselines.skipped = dict.fromkeys(("lqr", "optimum"), "baselines are turned off")
    checks = task.comm.bcast(_checks(task, chosen, run, baselines, priced["controller"]))
    of_others, notes = _from_other_starts(task, family, chosen, laws["controller"])
    means = {
        key: dict(zip(("mean", "standard_error"), _mean_and_error(p.costs), strict=True)) for key, p in priced.items()
    }
    further = {
        "expectation": problem.diffusion and {"paths": int(count), **means},
        "arrival_time": float(run.times[-1])
        if problem.target_set and checks.settles and not problem.diffusion
        else None,
        "best_constant_cost": runs["constant"].cost
        if "constant" in runs and not priced["constant"].missed.any()
        else None,
    }
    unchecked = ["the gap to an optimum" + " from other starts" * (checks.gap is not None)] * (not design.is_optimal)
    unchecked += ["settling and stability"] * (problem.terminal_cost is None and problem.target_set is None)
    unchecked += ["the loss on the continuous plant"] * (not problem.steps_are_the_plants)
    unchecked += ["other starts and paths (only on the surrogate)"] * task.plant.is_large
    sensed = None
    if problem.sensors is not None:
        others = family.unseen[: len(family.unseen) * task.plant.affords(len(family.unseen))]
        sensed = through_sensors(task.plant, design.controller, problem.initial_state, others, None, seed, task.comm)
    warnings = _warnings(problem, chosen, checks, priced) + of_others + sensor_warnings(task.comm.bcast(sensed))
    words = "Do not rely on this controller before reading the warnings."
    empty = Trajectory(np.empty(0), np.empty((0, 0)), run.controls[:0], 0.0)
    return Verdict(
        Loops(run, run, run, empty, empty), baselines, checks, _continuous(problem, run), None,
        warnings, [*problem.notes, *task.untraced.values(), *design.notes, *notes], None, unchecked,
        words if warnings else _headline(chosen, checks, further, unchecked) + loss_in_words(sensed), sensed, None,
        None, further=further,
    )  # fmt: skip
