"""From the verdict on a learnt model to one that says what is known of the plant itself."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._types import Array, Comm
from ..controller.feedback import Controller
from ..learning.learnt import Learnt
from ..learning.simulator import Simulator
from ..optimisation.large import Optimum
from ..problem.problem import Problem
from ..reduction.basis import Basis
from ..runtime.histories import History, by_parts
from ..runtime.rows import blocks
from ..simulation.plant import Trajectory
from ..synthesis.scoring import gaps_between
from .baselines import Baselines
from .checks import ALLOWED_EXCESS, POOR_GAP
from .continuous import ContinuousCheck
from .distances import final_distance, missed_by, traced
from .headline import percent
from .judge import Verdict
from .other_starts import UnseenGaps
from .simulated import Tried

_POOR_MODEL, _MISMATCH = 0.1, 0.05  # relative errors of whole runs, and of their costs
_DRAWN, _FEW_STARTS = 32, 0.05  # the second is the share that may lie just beyond the data by chance
_ENTRIES_AT_ONCE, _PROJECTED_STATES = 2_000_000, 20
_DO_NOT_RELY = "Do not rely on this controller before reading the warnings."
_MORE_CALLS = "Raise max_plant_calls, and check that the state holds all that the simulator remembers."
_NOT_FOLLOWED = "with a list of controls or with limits, it is known only on the learnt model"
_NO_CALLS = "max_plant_calls or time_limit left no room for it"


@dataclass(frozen=True, eq=False)
class OnLearnt:
    """The `verdict` on the model, in the coordinates of `learnt.basis`; and the `controller` for the plant's states."""

    learnt: Learnt
    verdict: Verdict
    controller: Controller

    def record(self, source: str, **more: Any) -> dict[str, Any]:
        calls = {"plant_calls": 0, "resumed_calls": 0, "max_plant_calls": 0, "failed_runs": 0, "cost_difference": None}
        own = {"source": source, "cost": self.verdict.loops.clean.cost, "gap": self.verdict.checks.gap}
        return own | self.learnt.record() | calls | more

    @property
    def warnings(self) -> list[str]:
        far = "No run comes near the target, so the model is a guess there. Check the target, or add such runs."
        return [far] * (not self.learnt.surrounds_the_centre) + [
            f"On the learnt model: {text}" for text in self.verdict.warnings
        ]


def _lifted(run: Trajectory, basis: Basis, comm: Comm) -> Trajectory:
    history = History(len(run.states), len(basis.centre), comm)
    for part in blocks(0, len(run.states), 1 + _ENTRIES_AT_ONCE // len(basis.centre)):
        history.put(part.start, basis.lift(run.states[part].T).T)
    return replace(run, states=history.finished(len(run.states)))


def _with_run(found: OnLearnt, problem: Problem, run: Trajectory, baselines: Baselines, **checks: Any) -> Verdict:
    """`run` is the closed loop in the plant's own states."""
    verdict, outside = found.verdict, int(traced(found.controller, run).outside.sum())
    return replace(
        verdict,
        loops=replace(verdict.loops, noisy=run, clean=run, saved=run, driven=None if checks else verdict.loops.driven),
        baselines=baselines,
        continuous=ContinuousCheck(run.cost, 0.0, 0.0),
        checks=replace(
            verdict.checks,
            steps_outside_box=outside,
            time_outside_box=outside * problem.typical_step,
            final_distance=final_distance(problem, run),
            **checks,
        ),
    )


def _left_the_data(found: OnLearnt, problem: Problem, run: Trajectory) -> list[str]:
    advice, covers = "There the model is a guess. Record runs that pass through such states.", found.learnt.range.covers
    if not covers(problem.initial_state):
        return [f"initial_state is unlike any recorded state. {advice}"]
    warnings = []
    if steps := int(np.sum(~by_parts(covers, run.states))):
        warnings.append(f"The closed loop leaves the recorded states for {steps} steps. {advice}")
    others = (
        problem.other_starts if problem.sampler is None else problem.sampled_starts(np.random.default_rng(0), _DRAWN)
    )
    if others is not None and (outside := ~by_parts(covers, others)).mean() > _FEW_STARTS:
        warnings.append(f"{outside.sum()} of {len(outside)} other_starts are unlike any recorded state. {advice}")
    return warnings


def _narrowed(problem: Problem, controller: Controller, controls: Array) -> list[str]:
    given, used = problem.controls, controller.limits
    held_back = (controls <= used.lower) & (used.lower > given.lower) | (controls >= used.upper) & (
        used.upper < given.upper
    )
    note = (
        f"The controller keeps within the range of the recorded controls, which holds it back in "
        f"{held_back.any(axis=1).sum()} steps. The optimum has the same range. Record larger controls to widen it."
    )
    return [note] * bool(held_back.any())


def on_recorded_runs(found: OnLearnt, problem: Problem, comm: Comm) -> Verdict:
    inner, known, basis, error = found.verdict, found.verdict.baselines, found.learnt.basis, found.learnt.score.error
    run = _lifted(inner.loops.clean, basis, comm)
    baselines = replace(
        known,
        uncontrolled=_lifted(known.uncontrolled, basis, comm),
        lqr=known.lqr and _lifted(known.lqr, basis, comm),
        optimum=known.optimum and known.optimum._replace(trajectory=_lifted(known.optimum.trajectory, basis, comm)),
    )
    poor = (
        f"The learnt model is {percent(error)} off over whole runs that were kept out of the fit. Record more runs, "
        "with all states that matter and little noise. On an unstable or chaotic plant any error grows that large."
    )
    warnings = [*[poor] * (error > _POOR_MODEL), *comm.bcast(_left_the_data(found, problem, run)), *found.warnings]
    outcome = _DO_NOT_RELY if warnings else inner.headline.replace("No warnings", "No sign of trouble")
    return replace(
        _with_run(found, problem, run, baselines),
        unseen=inner.unseen and replace(inner.unseen, on_full_model=False),
        warnings=warnings,
        notes=[*inner.notes, *_narrowed(problem, found.controller, run.controls)],
        unchecked=["the plant itself", *inner.unchecked],
        headline=f"Nothing was tried on the plant: this verdict is on the learnt model, which is {percent(error)} off "
        f"on recorded runs that were kept out of the fit. {outcome}",
        learnt=found.record("data"),
    )


def gaps_on_simulator(tried: Tried) -> Array:
    """From the starts for which the learnt model's optimum was followed too."""
    followed = tried.costs("optimum")
    paid = tried.costs("controller")[: len(followed)]
    least = np.minimum(paid, followed)
    gaps = np.full(len(paid), np.inf)
    if (finite := least < np.inf).any():
        gaps[finite] = gaps_between(paid[finite], least[finite])
    return gaps


def faults_on_simulator(tried: Tried) -> list[str]:
    """Those that the learnt model did not show."""
    paid, gaps, differences = tried.costs("controller"), gaps_on_simulator(tried), tried.differences
    if failures := [
        run.failure for (name, _), run in tried.runs.items() if name == "controller" and run.cost == np.inf
    ]:
        return [
            f"the simulator fails in {len(failures)} of {len(paid)} closed loop(s): {failures[0] or 'the cost is NaN'}"
        ]
    faults = [f"from {len(tried.unsettled)} of {len(paid)} start(s) the state does not settle"] * bool(tried.unsettled)
    if gaps.max(initial=0) > POOR_GAP:
        faults.append(f"it costs up to {percent(gaps.max())} more than following the learnt model's optimum")
    if tried.excess > ALLOWED_EXCESS:
        faults.append(f"it breaks a state bound by {percent(tried.excess)} of its range")
    if differences.max() > _MISMATCH:
        faults.append(f"it pays up to {percent(differences.max())} more or less than the learnt model does")
    for name, label in (("lqr", "clipped LQR"), ("no-control", "no control at all")):
        faults += [f"{label} does better"] * bool(np.any(paid[0] > tried.costs(name) + POOR_GAP * abs(paid[0])))
    return faults


def _simulated_baselines(found: OnLearnt, tried: Tried, simulator: Simulator, run: Trajectory) -> Baselines:
    known, is_limited = found.verdict.baselines, found.verdict.limits or found.controller.limits.choices.size
    own = {
        name: simulator.trajectory(simulated)
        for (name, start), simulated in tried.runs.items()
        if not start and name in ("no-control", "lqr", "optimum")
    }
    keys = {"no-control": "uncontrolled", "lqr": "lqr", "optimum": "optimum"}
    skipped = {
        key: known.skipped.get(key, _NOT_FOLLOWED if name == "optimum" and is_limited else _NO_CALLS)
        for name, key in keys.items()
        if name not in own
    }
    optimum = None
    if "optimum" in own:
        best = min(own["optimum"], run, key=lambda trajectory: trajectory.cost)
        optimum = (known.optimum or Optimum(best, 0.0, False, 0))._replace(trajectory=best)
    not_run = Trajectory(run.times[:1], run.states[:1], run.controls[:0], np.inf)
    return replace(
        known, uncontrolled=own.get("no-control", not_run), lqr=own.get("lqr"), optimum=optimum, skipped=skipped
    )


def _simulated_unseen(found: OnLearnt, tried: Tried, origin: str) -> UnseenGaps | None:
    if not (gaps := gaps_on_simulator(tried)[1:]).size:
        return found.verdict.unseen and replace(found.verdict.unseen, on_full_model=False)
    unsettled = np.isin(np.arange(1, 1 + len(gaps)), tried.unsettled)
    return UnseenGaps(
        origin, True, 0, gaps.tolist(), float(np.median(gaps)), float(gaps.max()), [], None, None,
        int(unsettled.sum()), int(np.sum(~unsettled & (gaps <= POOR_GAP))), None, None,
    )  # fmt: skip


def _simulated_headline(warnings: list[str], gaps: Array, unchecked: list[str]) -> str:
    whose = "Costs are the simulator's, but the optimum is only the learnt model's, followed on the simulator."
    if warnings:
        return f"{_DO_NOT_RELY} {whose}"
    own = f"the cost is within {percent(gaps[0])} of the best found" if gaps.size else "it pays what the model promised"
    others = (
        f" From {len(gaps) - 1} other start(s) it is at worst {percent(gaps[1:].max())} above." if gaps[1:].size else ""
    )
    return f"No sign of trouble: {own}.{others} {whose} Not checked: {'; '.join(unchecked)}."


def on_the_simulator(found: OnLearnt, problem: Problem, tried: Tried, simulator: Simulator, origin: str) -> Verdict:
    """`origin` is that of the other starts."""
    inner, run, gaps = found.verdict, simulator.trajectory(tried.runs["controller", 0]), gaps_on_simulator(tried)
    warnings, sensed, notes = found.warnings, inner.sensors, list(inner.notes)
    if faults := faults_on_simulator(tried):
        warnings.insert(0, f"On the simulator the controller is poor: {'; '.join(faults)}. {_MORE_CALLS}")
    on_model_only = [
        "what follows the horizon",
        *["the optimum"] * (not gaps.size),
        *["other starts"] * (len(gaps) < 2),
    ]
    if sensed is not None and (observed := tried.costs("sensors")).size:
        if observed[0] - run.cost > 2 * (sensed.cost - sensed.full_state_cost) + _MISMATCH * abs(run.cost):
            paid = f"the simulator pays {observed[0]:.4g}, and the learnt model {sensed.cost:.4g}"
            warnings.append(f"Through the sensors {paid}. {_MORE_CALLS}")
        sensed = replace(
            sensed, seeds=1, costs=observed.tolist(), cost=float(observed[0]), full_state_cost=run.cost,
            lqg_cost=next(iter(tried.costs("lqg").tolist()), None), unseen_gaps=[], lqg_unseen_gaps=[],
            unseen_losses=[],
        )  # fmt: skip
    elif sensed is not None:
        on_model_only.append("the sensors")
    if failures := [simulated.failure for simulated in simulator.runs if simulated.failure]:
        notes.append(f"The simulator failed in {len(failures)} of {len(simulator.runs)} runs; at first, {failures[0]}.")
    unchecked = [f"{', '.join(on_model_only)} (only on the learnt model)", *inner.unchecked]
    basis, sampled = found.learnt.basis, run.states[:: 1 + len(run.states) // _PROJECTED_STATES]
    checks = {
        "gap": float(gaps[0]) if gaps.size else None,
        "realised_cost": run.cost,
        "cost_for_all_time": inner.checks.cost_for_all_time
        + np.nan_to_num(run.cost - inner.checks.realised_cost, posinf=np.inf),
        "settles": inner.checks.settles and run.cost < np.inf and 0 not in tried.unsettled,
        "projection_error": max(
            inner.checks.projection_error, missed_by(basis, sampled, basis.centre, found.learnt.data.units)
        ),
    }
    calls = {
        "plant_calls": simulator.calls,
        "resumed_calls": simulator.resumed_calls,
        "max_plant_calls": simulator.budget,
    }
    return replace(
        _with_run(found, problem, run, _simulated_baselines(found, tried, simulator, run), **checks),
        unseen=_simulated_unseen(found, tried, origin),
        sensors=sensed,
        warnings=warnings,
        notes=notes,
        unchecked=unchecked,
        headline=_simulated_headline(warnings, gaps, unchecked),
        learnt=found.record(
            "simulator", **calls, failed_runs=len(failures), cost_difference=float(tried.differences.max())
        ),
    )
