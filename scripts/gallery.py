"""Run the gallery's examples, and redraw their pictures in docs/gallery.

    .venv/bin/python scripts/gallery.py [--quick] [NAME ...]

With --quick every solve has a time limit of a second, and nothing is written into the checkout. Otherwise the notebook
also gets its outputs anew.
"""

import ast
import json
import runpy
import sys
import tempfile
from contextlib import chdir
from dataclasses import replace
from pathlib import Path
from typing import Any

import hjbpod_mpi as hjb
from hjbpod_mpi.report.figures import compared_runs, state_figure
from hjbpod_mpi.report.panels import png

ROOT, IS_QUICK = Path(__file__).resolve().parents[1], "--quick" in sys.argv
NAMES = (
    "allen_cahn.ipynb", "own_matrices.py", "finite_elements.py", "pendulum.py", "cart_pole.py", "crane.py", "tanks.py",
    "recorded_runs.py", "parking.py", "double_well.py",
)  # fmt: skip


def in_a_hurry(
    problem: hjb.Problem, settings: hjb.Settings | None = None, solve: Any = hjb.solve, **options: Any
) -> Any:
    return solve(problem, replace(settings or hjb.Settings(), time_limit=1), **options)


def run_notebook(path: Path) -> dict[str, Any]:
    """As a kernel would: the last expression of a cell is shown."""
    notebook, names = json.loads(path.read_text()), dict[str, Any]()
    for count, cell in enumerate((cell for cell in notebook["cells"] if cell["cell_type"] == "code"), 1):
        *statements, last = ast.parse("".join(cell["source"])).body
        exec(compile(ast.Module(statements, []), path.name, "exec"), names)
        shown = eval(ast.unparse(last), names)
        data = {"text/plain": repr(shown)} | (
            {"text/html": shown._repr_html_()} if hasattr(shown, "_repr_html_") else {}
        )
        output = {"output_type": "execute_result", "execution_count": count, "metadata": {}, "data": data}
        cell |= {"execution_count": count, "outputs": [output]}
    if not IS_QUICK:
        path.write_text(json.dumps(notebook, indent=1, ensure_ascii=False) + "\n")
    return names


if IS_QUICK:
    hjb.solve = in_a_hurry
for name in [word for word in sys.argv[1:] if word != "--quick"] or NAMES:
    path = ROOT / "examples" / name
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        names = run_notebook(path) if path.suffix == ".ipynb" else runpy.run_path(str(path), run_name="__main__")
    result = names["result"]
    print(f"{name}: cost {result.cost:.4g} in {sum(result.summary['seconds'].values()):.0f} s", flush=True)
    if not IS_QUICK:
        picture = png(state_figure(result.problem, compared_runs(result)))
        (ROOT / "docs/gallery" / path.with_suffix(".png").name).write_bytes(picture)
