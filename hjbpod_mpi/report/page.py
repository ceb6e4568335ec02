"""The self-contained `report.html`."""

import base64
import re
from html import escape
from typing import Any

from ..pipeline.result import Result
from . import text
from .figures import FIGURES, draw_figures

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2330; background: #fff; }
body { max-width: 60rem; margin: 2rem auto; padding: 0 1rem; }
h1 { overflow-wrap: anywhere; }
h2 { margin-top: 2rem; font-size: 1.2rem; }
.verdict { padding: .6rem 1rem; border-left: 5px solid #2a7d46; background: #edf7f0; }
.verdict.warned { border-color: #b3401f; background: #fdf0eb; }
table { border-collapse: collapse; width: 100%; table-layout: fixed; }
th, td { text-align: left; padding: .3rem .6rem; border-bottom: 1px solid #dde1e8; vertical-align: top; }
th { width: 12rem; font-weight: 600; }
th, td { overflow-wrap: anywhere; }
@media (max-width: 40rem) { th { width: 8.5rem; } th, td { padding: .3rem; } }
figure { margin: 1.5rem 0; } img { max-width: 100%; } figcaption { color: #4d5668; }
"""


def _prose(sentence: str) -> str:
    """Escaped, with the names in backticks as code."""
    return re.sub("`([^`]+)`", r"<code>\1</code>", escape(sentence))


def _setting(value: Any) -> str:
    """Without the last digits' rounding."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_setting, value))}]"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _table(title: str, rows: text.Rows) -> str:
    body = "".join(f'<tr><th scope="row">{escape(label)}</th><td>{_prose(value)}</td></tr>' for label, value in rows)
    return f"<h2>{title}</h2>\n<table>{body}</table>"


def _figures(images: dict[str, bytes]) -> list[str]:
    return [
        f'<figure><img alt="{FIGURES[file]}" src="data:image/png;base64,{base64.b64encode(image).decode()}">'
        f"<figcaption>{FIGURES[file]}</figcaption></figure>"
        for file, image in images.items()
    ]


def notebook_view(result: Result) -> str:
    """The verdict, the costs, and the figures of state and control. Styles would reach the whole notebook."""
    summary = result.summary
    said = [f"{kind}: {line}" for kind in ("Warning", "Note") for line in summary[f"{kind.lower()}s"]]
    return "\n".join([
        f"<p><strong>{_prose(summary['headline'])}</strong></p>", *(f"<p>{_prose(line)}</p>" for line in said),
        _table(text.cost_title(summary), text.cost_rows(summary)), *_figures(draw_figures(result, range(2))),
    ])  # fmt: skip


def report_page(summary: dict[str, Any], images: dict[str, bytes]) -> str:
    name = escape(text.printable(summary["problem"]))
    warnings = summary["warnings"]
    listed = f"<ul>{''.join(f'<li>{_prose(warning)}</li>' for warning in warnings)}</ul>" if warnings else ""
    settings = ", ".join(
        f"{key} = {_setting(value)}" for key, value in summary["settings"].items() if value is not None
    )
    versions = ", ".join(f"{library} {version}" for library, version in summary["versions"].items())
    margins = summary["robustness"]
    # The theorems are for the paper's schemes; for any other the summary alone has their terms.
    error_terms = [] if summary["settings"]["scheme"] == "default" else text.error_term_rows(summary)
    return "\n".join([
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>Controller for {name}</title><style>{_STYLE}</style></head><body>",
        f"<h1>Controller for {name}</h1>",
        f'<div class="verdict{" warned" if warnings else ""}">',
        f"<strong>{_prose(summary['headline'])}</strong>{listed}</div>",
        _table("Certificate", text.certificate_rows(summary)),
        *(f"<p>Note: {_prose(note)}</p>" for note in summary["notes"]),
        _table("Findings", text.finding_rows(summary)),
        *([_table("The learnt model", text.learnt_rows(summary["learnt"]))] if summary["learnt"] else []),
        _table(text.cost_title(summary), text.cost_rows(summary)),
        "<p>A gap is the suboptimality: a cost over the best found from the same initial condition, less one.</p>",
        *([_table("Over the parameters", text.parameter_rows(summary["parameters"]))] if summary["parameters"] else []),
        _table("Checks along the closed loop", text.check_rows(summary)),
        *([_table("Through the sensors", text.sensor_rows(summary["sensors"]))] if summary["sensors"] else []),
        *([_table("Margins, if the model is wrong", text.robustness_rows(margins))] if margins else []),
        "<h2>Figures</h2>",
        *_figures(images),
        _table("The solve", text.solve_rows(summary)),
        *([_table("A-priori error terms", error_terms)] if error_terms else []),
        _table("To repeat it", [("settings", settings), ("versions", versions)]),
        "</body></html>\n",
    ])  # fmt: skip
