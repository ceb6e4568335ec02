"""Redraw docs/allen-cahn.png: `.venv/bin/python scripts/readme_figure.py`, also under mpirun."""

from pathlib import Path

from mpi4py import MPI

import hjbpod_mpi as hjb
from hjbpod_mpi.report.figures import STYLES, compared_runs
from hjbpod_mpi.report.panels import draw_control, draw_states, new_figure, png

result = hjb.solve(hjb.load_case("allen-cahn"), comm=MPI.COMM_WORLD)
if MPI.COMM_WORLD.rank == 0:
    runs, shown = compared_runs(result), slice(401)
    figure, (*maps, controls) = new_figure(3)
    for axes, label in zip(maps, ("clipped LQR", "this controller"), strict=True):
        run = runs[label]
        draw_states(axes, result.problem, run.times[shown], run.states[shown], f"{label}: cost {run.cost:.2f}", 2)
    for label in ("clipped LQR", "this controller", "open-loop optimum"):
        draw_control(controls, runs[label].times[shown], runs[label].controls[:400, 0], label=label, **STYLES[label])
    controls.set_title("control")
    controls.legend(fontsize="small")
    (Path(__file__).parents[1] / "docs/allen-cahn.png").write_bytes(png(figure))
