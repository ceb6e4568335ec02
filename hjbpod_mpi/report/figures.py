"""The figures of one solve."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..pipeline.result import Result
from ..problem.constraints import Constraints
from ..problem.problem import Problem
from ..runtime.garbage import without_collection
from ..runtime.histories import by_parts, parts_of
from ..simulation.plant import Trajectory
from ..verdict.distances import distances_to_target
from .panels import draw_control, draw_spectrum, draw_states, logarithmic, new_figure, png

FIGURES = {
    "state.png": "The state without and with the controller, and its distance from the target.",
    "control.png": "The control along the closed loop, beside the baselines.",
    "singular_values.png": "Singular values of the snapshots.",
    "value_and_policy.png": "Value and control on the first two reduced coordinates, the others at the target.",
    "convergence.png": "The proven error bound after each sweep over all controls.",
}
_FEWEST_POINTS = 4  # that make a curve
STYLES = {
    "this controller": {"color": "C0"},
    "no control": {"color": "0.5", "linestyle": ":"},
    "clipped LQR": {"color": "C1", "linestyle": "-."},
    "open-loop optimum": {"color": "k", "linestyle": "--"},
}


def compared_runs(result: Result) -> dict[str, Trajectory]:
    known = result.verdict.baselines
    runs = (
        result.closed_loop,
        known.uncontrolled,
        known.lqr,
        known.optimum.trajectory if known.optimum else None,
    )
    return {label: run for label, run in zip(STYLES, runs, strict=True) if run is not None}


def _draw_constraints(axes: Any, constraints: Constraints, runs: dict[str, Trajectory]) -> None:
    """The largest excess at the start of each step."""
    for label, run in runs.items():
        if label != "no control" and len(run.controls):
            states = run.states[:-1]
            parts = [constraints.excess(states[part].T, run.controls[part].T).max(axis=0) for part in parts_of(states)]
            axes.plot(run.times[:-1], 100 * np.concatenate(parts), label=label, **STYLES[label])
    axes.axhline(0, color="C3", linewidth=1)
    axes.set(xlabel="t", title="Nearest constraint, in % of its scale")


def state_figure(problem: Problem, runs: dict[str, Trajectory]) -> Any:
    figure, (without, controlled, distance, *more) = new_figure(3 + bool(problem.constraints))
    if problem.constraints is not None:
        _draw_constraints(more[0], problem.constraints, runs)
    # A family's parameters and clock are left out.
    drawn = problem.stated if problem.family is not None and problem.stated is not None else problem
    size = drawn.model.size
    finite = [run.states[:, :size] for run in runs.values() if run.cost < np.inf]
    limit = max((by_parts(lambda some: np.abs(some).max(axis=1), states).max() for states in finite), default=None)
    for axes, label, title in (
        (without, "no control", "Without control"),
        (controlled, "this controller", "With control"),
    ):
        if len(runs[label].times) > 1:
            draw_states(axes, drawn, runs[label].times, runs[label].states[:, :size], title, limit)
        else:
            axes.set(title=f"{title}: no run", xticks=[], yticks=[])
    for label, run in runs.items():
        sizes = distances_to_target(problem, run)
        distance.plot(run.times, np.maximum(sizes, 1e-6 * sizes.max() or 1e-16), label=label, **STYLES[label])
    logarithmic(distance)
    distance.set(xlabel="t", title="Distance from the target")
    distance.legend(fontsize="small")
    return figure


def control_figure(runs: dict[str, Trajectory]) -> Any:
    inputs = min(runs["this controller"].controls.shape[1], 4)
    figure, panels = new_figure(inputs)
    for index, axes in enumerate(panels):
        for label, run in runs.items():
            if label != "no control" and len(run.controls):
                draw_control(axes, run.times, run.controls[:, index], label=label, **STYLES[label])
        axes.set_title(f"Control u{index}")
    if panels[0].lines:
        panels[0].legend()
    return figure


def _in_place_of_a_figure(text: str) -> Any:
    figure, (axes,) = new_figure(1)
    figure.set_figheight(0.6)
    axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes)
    axes.set_axis_off()
    return figure


def spectrum_figure(values: np.ndarray, kept: int) -> Any:
    if not values.size:
        return _in_place_of_a_figure("The law acts on the model's own states.")
    figure, (axes,) = new_figure(1)
    draw_spectrum(axes, values, kept)
    return figure


def _section_figure(result: Result) -> Any:
    if result.design.section is None:
        return _in_place_of_a_figure("The law has no reduced coordinates of the state alone to draw it on.")
    lines, value, control = result.design.section
    fields = {"Value": value, "Control u0": control}
    shown = len(lines)
    path = by_parts(lambda states: result.basis.project(states.T).T, result.closed_loop.states).T
    figure, panels = new_figure(2)
    for axes, (title, field), colours in zip(panels, fields.items(), ("viridis", "coolwarm"), strict=True):
        axes.set(title=title, xlabel="x0")
        if shown == 1:
            axes.plot(lines[0], field)
            continue
        figure.colorbar(axes.pcolormesh(*lines, field, cmap=colours), ax=axes)
        axes.plot(*path[:2], color="k", linewidth=1.2, marker="o", markevery=[0], label="closed loop, projected")
        axes.set(ylabel="x1", xlim=lines[0][[0, -1]], ylim=lines[1][[0, -1]])
    if shown == 2:
        panels[1].legend(fontsize="small")
    return figure


def _convergence_figure(summary: dict[str, Any]) -> Any:
    if not summary["sweeps"]:
        return _in_place_of_a_figure("The law needed no sweeps over a grid.")
    if not any(summary["error_bounds"]):
        return _in_place_of_a_figure("The sweeps go back from the end of the problem, and have no error bound to draw.")
    if len(summary["error_bounds"]) < _FEWEST_POINTS:
        listed = ", then ".join(f"{bound or np.inf:.2g}" for bound in summary["error_bounds"])
        return _in_place_of_a_figure(f"The error bound was {listed}.")
    figure, (axes,) = new_figure(1)
    bounds = np.array(summary["error_bounds"], dtype=float)
    axes.plot(np.arange(1, len(bounds) + 1), bounds, marker="o" if len(bounds) < 50 else None, label="error bound")
    axes.axhline(summary["settings"]["tolerance"], color="k", linestyle="--", label="tolerance")
    logarithmic(axes)
    axes.set_xlabel("sweep")
    axes.locator_params(axis="x", integer=True)
    axes.legend()
    return figure


def draw_figures(result: Result, numbers: Iterable[int]) -> dict[str, bytes]:
    """Those of `FIGURES` with these numbers."""
    runs, names = compared_runs(result), list(FIGURES)
    makers = (
        lambda: state_figure(result.verdict.problem, runs),
        lambda: control_figure(runs),
        lambda: spectrum_figure(result.basis.singular_values, result.summary["settings"]["modes"] or 0),
        lambda: _section_figure(result),
        lambda: _convergence_figure(result.summary),
    )
    with without_collection():
        return {names[number]: png(makers[number]()) for number in numbers}
