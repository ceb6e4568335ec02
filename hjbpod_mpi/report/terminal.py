"""What a solve prints: the verdict first, then the costs, then the checks."""

import textwrap
from typing import Any

from . import text

_LAWS = {
    "grid": "The controller is a table of {nodes:,} points, over the state's {modes} main shapes (modes).",
    "fitted": "The controller is fitted to optimal runs, on the state's {modes} main shapes (modes).",
    "riccati": "The controller is a linear feedback.",
}
_RIVALS = {"optimum": "best control found", "lqr": "linear feedback (LQR)", "uncontrolled": "no control"}


def _wrapped(line: str, indent: str) -> str:
    """Lines break at no space between a number and its per cent sign."""
    return textwrap.fill(line.replace(" %", "\xa0%"), 110, subsequent_indent=indent).replace("\xa0%", " %")


def _verdict(summary: dict[str, Any], *kinds: str) -> list[str]:
    said = [f"{kind}: {line}" for kind in kinds for line in summary[f"{kind}s"]]
    return [_wrapped(summary["headline"], ""), *(_wrapped(line, "  ") for line in said)]


def brief_summary(summary: dict[str, Any]) -> str:
    own, known = summary["noise_free_cost"], summary["baselines"]
    lines = [f"  {'this controller':<24}{text.number(own, 4)}"]
    for key, label in _RIVALS.items():
        if key not in known["skipped"]:
            ratio = (known[key] or 0) / own if own else 0
            remark = f"{ratio:.1f} times as much" if ratio >= 1.05 else ""
            lines.append(f"  {label:<24}{text.number(known[key], 4):<10}{remark}".rstrip())
    law = _LAWS[summary["law"]].format(nodes=summary["nodes"] or 0, modes=summary["settings"]["modes"])
    law += " The report has notes on it." if summary["notes"] else ""
    title = f"{text.printable(summary['problem'])}: {summary['unknowns']:,} states"
    return "\n".join(
        [title, "", *_verdict(summary, "warning"), "", f"{text.cost_title(summary)} (lower is better)", *lines, "", law]
    )


def terminal_summary(summary: dict[str, Any]) -> str:
    scheme = summary["settings"]["scheme"]
    tables = {
        "Certificate": text.certificate_rows(summary),
        text.cost_title(summary) if summary["learnt"] else "Cost": text.cost_rows(summary),
        "Learnt model": summary["learnt"] and text.learnt_rows(summary["learnt"]),
        "Sensors": text.sensor_rows(summary["sensors"]),
        "Checks": text.check_rows(summary),
        "If the model is wrong": text.robustness_rows(summary["robustness"]),
        "The solve": text.solve_rows(summary) + (text.error_term_rows(summary) if scheme != "default" else []),
    }
    title = f"\n{text.printable(summary['problem'])}: {summary['unknowns']:,} states, {scheme} scheme"
    return "\n".join(
        [
            title,
            *_verdict(summary, "warning", "note"),
            *(f"{name}\n{text.aligned(rows)}" for name, rows in tables.items() if rows),
        ]
    )
