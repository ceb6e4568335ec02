"""Figures and the terminal table of a study."""

from collections.abc import Sequence
from typing import Any

from ..studies.study import Record
from .panels import new_figure, png

STUDY_FIGURES = ("results.png", "error_terms.png", "refinement.png")
TITLES = {
    "cost": "Cost",
    "gap": "Gap to the optimum",
    "distance_to_reduced_loop": "Full vs reduced closed loop",
    "distance_under_same_control": "Full vs reduced, same control",
    "distance_to_lqr": "Distance to the LQR trajectory",
    "grid_term": "Grid term: diameter / h",
    "projection_over_h": "sup |y - Py| / h",
    "vertex_projection_error": "Projection error of the vertices",
    "value_at_initial_state": "Value at the initial state",
}
_NAMES = {"modes": "modes", "spacing": "K", "hjb_step": "h"}
_LINEAR = ("cost", "value_at_initial_state")
_SHOWN = {
    "modes": "modes", "spacing": "K", "hjb_step": "h", "nodes": "nodes", "cost": "cost", "gap": "gap",
    "distance_to_reduced_loop": "full-reduced", "distance_to_lqr": "to LQR", "grid_term": "grid term",
    "projection_over_h": "proj. / h", "order_in_spacing": "order K", "order_in_step": "order h",
}  # fmt: skip


def draw_curves(axes: Any, records: Sequence[Record], quantity: str, along: str, by: Sequence[str]) -> None:
    """One curve for each combination of the settings in `by`."""
    curves: dict[str, list[tuple[float, float]]] = {}
    for record in records:
        if record.get(quantity) is not None and record[along] is not None:
            label = ", ".join(f"{_NAMES[key]} = {record[key]:.3g}" for key in by if record[key] is not None)
            curves.setdefault(label or "graded grid", []).append((record[along], record[quantity]))
    for label, points in curves.items():
        axes.plot(*zip(*sorted(points), strict=True), marker="o", label=label)
    axes.set(title=TITLES[quantity], xlabel=_NAMES[along])
    if not curves:
        axes.text(0.5, 0.5, "not available", ha="center", transform=axes.transAxes)
        return
    places = sorted({place for points in curves.values() for place, _ in points})
    if along != "modes":
        axes.set_xscale("log")
    axes.set_xticks(places, [f"{place:.3g}" for place in places])
    axes.set_xticks([], minor=True)
    axes.ticklabel_format(axis="y", useOffset=False)
    if quantity not in _LINEAR and all(value > 0 for points in curves.values() for _, value in points):
        axes.set_yscale("log")
    axes.legend(fontsize="x-small")


def study_figures(records: list[Record], steps_swept: bool) -> dict[str, bytes]:
    solved = [record for record in records if "cost" in record]
    finest = solved
    if steps_swept:  # curves for every step as well would hide one another
        shortest = min(record["hjb_step"] for record in solved)
        finest = [record for record in solved if record["hjb_step"] == shortest]
    terms = ["grid_term", "projection_over_h"]
    if any(record["vertex_projection_error"] is not None for record in solved):
        terms.append("vertex_projection_error")
    figures = []
    for quantities, rows in ((["cost", "gap", "distance_to_reduced_loop", "distance_to_lqr"], 2), (terms, 1)):
        figure, panels = new_figure(len(quantities) // rows, rows)
        for axes, quantity in zip(panels, quantities, strict=True):
            draw_curves(axes, finest, quantity, "modes", ("spacing", "hjb_step"))
        figures.append(figure)
    figure, panels = new_figure(2, 2)
    for row, quantity in enumerate(("value_at_initial_state", "gap")):
        draw_curves(panels[2 * row], finest, quantity, "spacing", ("modes",))
        draw_curves(
            panels[2 * row + 1], solved, quantity, "hjb_step", ("modes", "spacing") if steps_swept else ("modes",)
        )
    return dict(zip(STUDY_FIGURES, map(png, (*figures, figure)), strict=True))


def terminal_table(records: Sequence[Record]) -> str:
    def cell(record: Record, key: str) -> str:
        value = record.get(key)
        if not isinstance(value, int | float):
            return "-"
        return format(value, {"nodes": ",", "cost": ".7g", "gap": ".3%"}.get(key, ".3g"))

    columns = [[title, *(cell(record, key) for record in records)] for key, title in _SHOWN.items()]
    filled = [column for column in columns if set(column[1:]) != {"-"}]
    padded = [[entry.rjust(max(map(len, column))) for entry in column] for column in filled]
    return "\n".join("  ".join(line) for line in zip(*padded, strict=True))
