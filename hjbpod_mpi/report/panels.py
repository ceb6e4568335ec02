"""Pieces that several figures share."""

import io
from typing import Any

import numpy as np

from .._types import Array
from ..problem.problem import Problem
from .fields import draw_field

_MOST_LINES = 8  # states that are drawn as curves; more become an image
_MOST_PIXELS = 400  # rows of that image


def new_figure(columns: int, rows: int = 1) -> tuple[Any, list[Any]]:
    from matplotlib.figure import Figure  # slow to import, and only one rank draws

    width = max(4.4 * columns, 6.5)
    height = 3.3 * rows
    figure = Figure(figsize=(width, height))
    # Fixed margins, since a layout engine draws every figure twice.
    sides = {"left": 0.85 / width, "right": 1 - 0.45 / width, "bottom": 0.55 / height, "top": 1 - 0.35 / height}
    spacing = sides | {"wspace": 0.36, "hspace": 0.45}
    panels = list(figure.subplots(rows, columns, squeeze=False, gridspec_kw=spacing).ravel())
    for axes in panels:
        axes.locator_params(nbins=5)  # labels take most of the time
    return figure, panels


def logarithmic(axes: Any) -> None:
    """With plain labels, since typesetting powers takes longer than the rest of a figure."""
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter("{x:g}")
    low, high = axes.get_ylim()
    if high > 30 * low:
        axes.minorticks_off()
    elif high < 10 * low:
        axes.yaxis.set_minor_formatter("{x:g}")


def png(figure: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def _edges(centres: Array) -> Array:
    return np.concatenate([centres[:1], (centres[1:] + centres[:-1]) / 2, centres[-1:]])


def draw_states(
    axes: Any, problem: Problem, times: Array, states: Array, title: str, limit: float | None = None
) -> None:
    """Lines for a few unknowns; a map over time for many; the last state for a mesh in two dimensions."""
    places = problem.coordinates
    axes.set_title(title)
    if states.shape[1] <= _MOST_LINES:
        axes.plot(times, states, label=[f"y{index}" for index in range(states.shape[1])])
        axes.set_xlabel("t")
        axes.legend()
        return
    limit = limit or float(np.abs(states).max()) or 1.0
    style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "rasterized": True}
    if places is not None and len(places) > 1:
        picture = draw_field(axes, problem, states[-1], limit)
        axes.set(xlabel="x", ylabel="y", title=f"{title}, t = {times[-1]:.4g}")
    else:
        along = np.arange(states.shape[1]) if places is None else places[0]
        shown = np.argsort(along)[:: 1 + len(along) // _MOST_PIXELS]
        moments = slice(None, None, 1 + len(times) // _MOST_PIXELS)
        picture = axes.pcolorfast(_edges(times[moments]), _edges(along[shown]), states[moments, shown].T, **style)
        axes.set(xlabel="t", ylabel="state entry" if places is None else "x")
    axes.figure.colorbar(picture, ax=axes)


def draw_control(axes: Any, times: Array, control: Array, **style: Any) -> None:
    axes.plot(times, np.append(control, control[-1:]), drawstyle="steps-post", linewidth=1.6, **style)
    axes.set_xlabel("t")


def draw_spectrum(axes: Any, values: Array, kept: int | None = None) -> None:
    shown = values[:40]
    axes.plot(np.arange(1, len(shown) + 1), shown, "o", color="0.6" if kept else "C0", label="discarded")
    if kept:
        axes.plot(np.arange(1, len(shown[:kept]) + 1), shown[:kept], "o", color="C0", label="kept")
        axes.legend()
    logarithmic(axes)
    axes.set(xlabel="mode", ylabel="singular value")
    axes.locator_params(axis="x", integer=True)
