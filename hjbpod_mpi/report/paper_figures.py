"""The eight figures of the paper's section 6, from the records of its three tests."""

from dataclasses import dataclass
from typing import Any

from ..problem.problem import Problem
from ..simulation.plant import Trajectory
from ..studies.study import Record
from .panels import draw_control, draw_spectrum, draw_states, new_figure, png
from .study import draw_curves

PAPER_FIGURES = (
    "figure1_test1_uncontrolled_and_lqr.png",
    "figure2_test1_states_and_controls.png",
    "figure3_test1_errors.png",
    "figure4_singular_values_and_projection.png",
    "figure5_test2_uncontrolled_and_errors.png",
    "figure6_test2_states_and_controls.png",
    "figure7_test3_without_noise.png",
    "figure8_test3_with_noise.png",
)


@dataclass(frozen=True, eq=False)
class PaperTest:
    """`runs` has the closed loops to show by their number of modes; `others` the further runs by title."""

    problem: Problem
    records: list[Record]
    runs: dict[int, Trajectory]
    others: dict[str, Trajectory]

    def state(self, axes: Any, run: Trajectory, title: str) -> None:
        draw_states(axes, self.problem, run.times, run.states, title)

    def state_and_control(self, panels: list[Any], run: Trajectory, title: str) -> None:
        self.state(panels[0], run, f"State, {title}")
        draw_control(panels[1], run.times, run.controls[:, 0])
        panels[1].set_title(f"Control, {title}")


def _uncontrolled_beside(test: PaperTest, run: Trajectory, title: str) -> Any:
    figure, panels = new_figure(3)
    test.state(panels[0], test.others["no control"], "Uncontrolled state")
    test.state_and_control(panels[1:], run, title)
    return figure


def _states_and_controls(test: PaperTest) -> Any:
    figure, panels = new_figure(3, 2)
    most = max(test.runs)
    best = test.runs[most]
    test.state(panels[0], best, f"State, {most} modes")
    for index, (modes, run) in enumerate(sorted(test.runs.items())):
        draw_control(panels[3 + index], run.times, run.controls[:, 0])
        panels[3 + index].set_title(f"Control, {modes} modes")
        if modes != most:
            difference = best.states - run.states
            limit = max(abs(difference).max(), 1e-12)  # so that rounding is not drawn as a pattern
            draw_states(panels[1 + index], test.problem, run.times, difference, f"{most} less {modes} modes", limit)
    for axes in panels:
        if not axes.get_title():
            axes.text(0.5, 0.5, "left out by --quick", ha="center", transform=axes.transAxes)
            axes.set_axis_off()
    return figure


def _curves(panels: list[Any], test: PaperTest, quantities: tuple[str, ...]) -> None:
    for axes, quantity in zip(panels, quantities, strict=True):
        draw_curves(axes, test.records, quantity, "modes", ("spacing",))


def paper_figures(first: PaperTest, second: PaperTest, third: PaperTest) -> dict[str, bytes]:
    errors, panels = new_figure(3)
    _curves(panels, first, ("cost", "distance_under_same_control", "distance_to_lqr"))

    spectra, panels = new_figure(3)
    for number, (axes, test) in enumerate(zip(panels, (first, second), strict=False), 1):
        draw_spectrum(axes, test.records[0]["singular_values"])
        axes.set_title(f"Singular values, test {number}")
    _curves(panels[2:], first, ("projection_over_h",))

    semilinear, panels = new_figure(3)
    second.state(panels[0], second.others["no control"], "Uncontrolled state")
    _curves(panels[1:], second, ("cost", "distance_under_same_control"))

    noisy, panels = new_figure(2, 2)
    for row, title in enumerate(name for name in third.others if "noise" in name):
        third.state_and_control(panels[2 * row :], third.others[title], title)

    figures = (
        _uncontrolled_beside(first, first.others["LQR"], "LQR"),
        _states_and_controls(first),
        errors,
        spectra,
        semilinear,
        _states_and_controls(second),
        _uncontrolled_beside(third, third.runs[max(third.runs)], f"{max(third.runs)} modes"),
        noisy,
    )
    return dict(zip(PAPER_FIGURES, map(png, figures), strict=True))
