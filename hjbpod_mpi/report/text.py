"""A summary as labelled lines, for the terminal and the page."""

import math
import statistics
from typing import Any

from ..grids import describe_shape
from ..optimisation.gap import gap
from ..runtime.memory import readable_bytes
from ..verdict.checks.certificate import statement
from ..verdict.finding import percent

Rows = list[tuple[str, str]]
_LABEL_WIDTH = 27  # characters
_ORIGINS = {
    "varied": "variations of the initial condition",
    "other_starts": "kept back from other_starts",
    "drawn": "drawn like other_starts",
    "sampler": "from the sampler",
    "given": "of other_starts, which were also trained on",
}
_FAILED_HYPOTHESES = {
    "scheme_is_the_papers": "the theorems are for the paper's schemes",
    "discount_above_lipschitz_f": "the discount is not above L_f",
    "discount_above_lipschitz_g": "the discount is not above L_g",
    "domain_invariant": "steps leave the domain",
}


def number(value: float | None, digits: int = 7) -> str:
    return "blows up" if value is None else f"{value:.{digits}g}"


def _gap(share: float | None) -> str:
    """JSON has None for infinity."""
    return "infinite" if share is None or share == math.inf else percent(share)


def _spread(median: float | None, worst: float | None) -> str:
    return f"median gap {_gap(median)}, worst {_gap(worst)}"


def cost_rows(summary: dict[str, Any]) -> Rows:
    known = summary["baselines"]
    noise = summary["settings"]["noise"]
    best = known["optimum"]

    def with_gap(cost: float | None) -> str:
        return number(cost) + (f"  (gap {percent(gap(cost, best))})" if best and cost is not None else "")

    rows = [("this controller", with_gap(summary["noise_free_cost"]))]
    if summary["settings"]["feedback"] == "minimise":
        rows = [("minimising afresh", rows[0][1]), ("saved controller", with_gap(summary["saved_controller_cost"]))]
    if noise:
        rows.append(
            (
                f"with {100 * noise:g} % noise",
                f"{number(summary['cost'])}, ends {summary['under_noise']['final_distance']:.3g} from the target",
            )
        )
    for label, key in (("no control", "uncontrolled"), ("clipped LQR", "lqr")):
        rows.append((label, f"skipped: {known['skipped'][key]}" if key in known["skipped"] else with_gap(known[key])))
        excess = (summary["limits"] or {}).get(f"{key}_excess") or 0
        if excess:
            rows[-1] = label, f"{number(known[key])}, but breaks a constraint by {percent(excess)} of its scale"
    if "lqr" not in known["skipped"] and 0 < known["lqr_unknowns"] < summary["unknowns"]:
        rows[-1] = rows[-1][0], f"{rows[-1][1]}, from the surrogate of {known['lqr_unknowns']} states"
    if summary["best_constant_cost"] is not None:
        rows.append(("constant control", f"{with_gap(summary['best_constant_cost'])}, the best of those tried"))
    found = summary["expectation"]
    if found:
        errors = ", ".join(
            f"{found[key]['standard_error']:.2g}" for key in ("controller", "uncontrolled", "lqr") if key in found
        )
        rows.append(
            ("those are means", f"on the same {found['paths']:,} paths; the first have standard errors of {errors}")
        )
    if summary["arrival_time"] is not None:
        rows.append(("target set", f"reached at t = {summary['arrival_time']:.6g}"))
    if best is None:
        return [*rows, ("open-loop optimum", f"skipped: {known['skipped']['optimum']}")]
    notes = "converged" if known["optimum_converged"] else "not converged"
    notes += "; the best found" + ("; may use controls between the listed ones" if known["optimum_is_relaxed"] else "")
    return [*rows, ("open-loop optimum", f"{number(best)}  ({notes})")]


def cost_title(summary: dict[str, Any]) -> str:
    source = summary["learnt"] and summary["learnt"]["source"]
    return "Cost on the " + {None: "full model", "data": "learnt model", "simulator": "simulator"}[source]


def learnt_rows(found: dict[str, Any]) -> Rows:
    noise = "; corrected for noise" if found["corrects_for_noise"] else ""
    rows = [
        ("form", f"{found['form']}; {found['terms']} nonlinear terms{noise}"),
        ("learnt from", f"{found['steps']:,} steps in {found['runs']} runs"),
        ("its error", f"{_gap(found['error'])} over whole runs, on {found['runs_kept_out']} kept out of the fit"),
    ]
    if found["source"] == "simulator":
        resumed = f", {found['resumed_calls']:,} of them from the checkpoint" if found["resumed_calls"] else ""
        rows.append(("simulator calls", f"{found['plant_calls']:,} of at most {found['max_plant_calls']:,}{resumed}"))
        rows.append(
            ("its cost", f"{number(found['cost'])}; at worst {_gap(found['cost_difference'])} off the simulator's")
        )
    return rows


def parameter_rows(found: dict[str, Any]) -> Rows:
    """The cost and the gap from the initial state, at some points of the parameters' box."""
    points = zip(found["values"], found["costs"], found["gaps"], strict=True)
    return [
        ("p = " + ", ".join(f"{value:.4g}" for value in values), f"{number(cost, 5)}  (gap {_gap(share)})")
        for values, cost, share in points
    ]


def sensor_rows(found: dict[str, Any] | None) -> Rows:
    if found is None:
        return []
    seeds = f", the mean over {found['seeds']} draws of the noise" if found["seeds"] > 1 else ""
    rows = [("through sensors", number(found["cost"]) + seeds), ("with full state", number(found["full_state_cost"]))]
    has_lqg = found["lqg_cost"] or found["lqg_unseen_gaps"]
    rows.append(("LQG", number(found["lqg_cost"]) if has_lqg else "blows up, or has no law"))
    for label, key in (("from unseen initial conditions", "unseen_gaps"), ("LQG from those", "lqg_unseen_gaps")):
        gaps = sorted(math.inf if one is None else one for one in found[key])
        if gaps:
            rows.append((label, _spread(statistics.median(gaps), gaps[-1])))
    upsets = (f"{name.replace('_', ' ')}: {'yes' if does else 'no'}" for name, does in found["recovers"].items())
    return [*rows, ("recovers from", "; ".join(upsets))]


def _steps_text(summary: dict[str, Any]) -> str:
    stepping, found = summary["stepping"], summary["continuous"]
    if stepping == "accurate":
        return "accurate: the differential equation itself"
    if stepping == "discrete":
        return "discrete: the model's own step"
    if found["skipped"]:
        return f"{stepping}; not checked at half the step: {found['skipped']}"
    if found["cost"] is None:
        return f"{stepping}; at half the step the plant blows up"
    at_half = number(found["half_step_cost"], 5)
    return f"{stepping}; at half the step it costs {at_half}, so they are about {100 * found['misreported']:.1f} % off"


def check_rows(summary: dict[str, Any]) -> Rows:
    predicted, realised, reduced = (number(summary[f"{kind}_cost"], 5) for kind in ("predicted", "realised", "reduced"))
    settles = "yes" if summary["settles"] else "no"
    distance = number(summary["final_distance"], 3)
    rows = [("predicted cost", f"{predicted}, realised {realised}")]
    if summary["nodes"] and summary["reduced_cost"]:
        rows[0] = rows[0][0], f"{rows[0][1]}, on the reduced model {reduced}"
    if summary["settings"]["modes"] and not summary["limits"]:
        rows.append(("projection error", f"at most {100 * summary['projection_error']:.1f} % of the state"))
    rows.append(("outside its range", f"{summary['steps_outside_box']} steps (time {summary['time_outside_box']:.3g})"))
    if any(finding["name"] == "settling" for finding in summary["findings"]):
        rows.append(("state settles", f"{settles}: {summary['ending']}; {distance} from the target at the horizon"))
    rows.append(("time steps", _steps_text(summary)))
    if summary["steps_under_riccati_law"] and summary["nodes"]:
        rows.append(
            ("local Riccati law", f"in charge for {summary['steps_under_riccati_law']} of {summary['steps']} steps")
        )
    gaps = summary["surrogate_gaps"]
    if gaps:
        own = _gap(gaps[0])
        worst = _gap(None if None in gaps else max(gaps))
        rows.append(("on the surrogate", f"gap {own}; the worst from {len(gaps)} initial conditions is {worst}"))
    unseen = summary["unseen_starts"]
    if unseen:
        where = "" if unseen["on_full_model"] else ", on the surrogate"
        lost = f"; {unseen['unrecoverable']} more cannot be recovered" if unseen["unrecoverable"] else ""
        spread = f"{unseen['unsettled']} fail; no optimum is known"
        if unseen["gaps"]:
            spread = _spread(unseen["median_gap"], unseen["worst_gap"])
        count = unseen["starts"] - unseen["unrecoverable"]
        rows.append(("unseen initial conditions", f"{count} {_ORIGINS[unseen['origin']]}{where}: {spread}{lost}"))
        if unseen["lqr_gaps"]:
            penalties = ", with the penalty for breaking the constraints" if summary["limits"] else ""
            rows.append(("LQR from those", _spread(unseen["lqr_median_gap"], unseen["lqr_worst_gap"]) + penalties))
    return rows + limit_rows(summary["limits"])


def limit_rows(found: dict[str, Any] | None) -> Rows:
    rows = []
    if found and (excess := found["excess"]):
        where = "" if excess["on_full_model"] else " on the surrogate"
        own = _gap(excess["own"])
        rows.append(
            (
                "constraints",
                f"largest excess {own} of its scale" + (f": {excess['own_bound']}" if excess["own_bound"] else ""),
            )
        )
        counts = f"; the law fails from {excess['law_fails']}, no control keeps them from {excess['out_of_reach']}"
        failures = counts if excess["law_fails"] or excess["out_of_reach"] else ""
    if found and excess and excess["starts"]:
        rows.append(
            (
                "from other initial conditions",
                f"at worst {_gap(excess['worst'])}, from {excess['starts']}{where}{failures}",
            )
        )
    if found and found["paths_exceeding"] is not None:
        rows.append(
            ("under the diffusion", f"a constraint is broken on {100 * found['paths_exceeding']:.1f} % of the paths")
        )
    if found and found["set_point_offset"] is not None:
        rows.append(("set points", f"offset {_gap(found['set_point_offset'])} of their range, at its ends"))
    return rows


def robustness_rows(found: dict[str, Any] | None) -> Rows:
    if found is None:
        return []
    how = ", through the observer" if found["through_sensors"] else ""
    offset = f"{number(found['offset'], 3)}, or {_gap(found['offset_share'])} of the way from the initial condition"
    gains = [f"{found[key]:.2g}" for key in ("fails_at_low_gain", "fails_at_high_gain") if found[key] is not None]
    late = found["fails_at_delay"]
    return [
        (
            "input disturbance",
            f"a constant one of {100 * found['push']:g} % of an input's range leaves an offset of {offset}{how}",
        ),
        (
            "gain margin",
            f"settles from {found['lowest_gain']:.2g} to {found['highest_gain']:.2g} times"
            + (f"; not at {' or '.join(gains)}" if gains else ""),
        ),
        (
            "delay margin",
            f"settles up to {found['longest_delay']:.3g}" + ("" if late is None else f"; not at {late:.3g}"),
        ),
    ]


def solve_rows(summary: dict[str, Any]) -> Rows:
    used = summary["settings"]
    seconds = sum(summary["seconds"].values())
    memory = readable_bytes(summary["peak_memory_bytes"])
    first, *others = summary["law_reason"].split("; ")
    rows = [("law", f"{summary['law']}: {first}"), *(("", reason) for reason in others)]
    if summary["nodes"]:
        state = "converged" if summary["converged"] else "NOT converged"
        error = f"error at most {number(summary['error_bound'], 2)} (tolerance {used['tolerance']:.2g})"
        if summary["error_bound"] is None and summary["converged"]:
            error = "no proven bound"
        rows += [
            ("grid", f"{used['modes']} modes, {describe_shape(summary['grid_shape'])}, {summary['controls']} controls"),
            ("operators", f"{used['operators']}: {summary['operators_reason']}"),
            ("solver", f"{state} in {summary['sweeps']} sweeps; {error}"),
        ]
    fit = summary["fit"]
    if fit:
        form = (
            f"layers of {' x '.join(map(str, fit['layers']))}"
            if fit["layers"]
            else f"{fit['trajectories']} trajectories"
        )
        rounds = f"{fit['rounds']} round(s) of {fit['starts_a_round']} initial conditions"
        rows.append(("fit", f"{used['modes']} modes, {form}; {rounds}; no proven bound"))
    return [*rows, ("time and memory", f"{seconds:.1f} s, {memory} on {summary['ranks']} rank(s)")]


def certificate_rows(summary: dict[str, Any]) -> Rows:
    """The three aspects of the verdict, the certificate, and the probes of `contains`."""
    rows = [("findings", "; ".join(f"{aspect}: {status}" for aspect, status in summary["aspects"].items()))]
    certificate = summary["certificate"]
    if certificate:
        rows.append(("certificate", statement(certificate)))
        kinds = [f"{kind.replace('_', ' ')}: {count:,}" for kind, count in certificate["kinds"].items() if count]
        rows += [("failures", "; ".join(kinds))] if kinds else []
    region = summary["region"]
    if region:
        probes = f"{region['failures']} of {region['probes']:,} closed loops from within it failed"
        rows.append(("contains", f"{probes}, on the {region['on']}"))
    return rows


def finding_rows(summary: dict[str, Any]) -> Rows:
    """A row for each check: the statuses of its findings, and the plant that it ran on."""
    by_check: dict[tuple[str, str], list[str]] = {}
    for finding in summary["findings"]:
        by_check.setdefault((finding["name"].replace("_", " "), finding["on"]), []).append(finding["status"])
    return [(name, f"{', '.join(dict.fromkeys(statuses))}; on the {on}") for (name, on), statuses in by_check.items()]


def error_term_rows(summary: dict[str, Any]) -> Rows:
    terms = summary["error_terms"]
    if not summary["nodes"]:
        return [("error terms", "none: they are for a grid")]
    if terms is None:
        return [("error terms", "skipped: the model is too large to sample, or the problem ends or diffuses")]
    listed = f"h {terms['h']:.3g}, grid {terms['grid_term']:.3g}, projection / h {terms['projection_over_h']:.3g}"
    if terms["vertex_projection_error"] is not None:
        listed += f", vertex projection {terms['vertex_projection_error']:.3g}"
    failed = [_FAILED_HYPOTHESES[name] for name, holds in terms["hypotheses"].items() if not holds]
    return [
        ("error terms", listed),
        ("sampled constants", f"L_f {terms['lipschitz_f']:.3g}, L_g {terms['lipschitz_g']:.3g}"),
        (
            "hypotheses",
            f"not met, so the terms show trends and bound nothing: {'; '.join(failed)}"
            if failed
            else f"hold on the sample; a-priori bound {terms['bound']:.3g}",
        ),
    ]


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else "?" for character in text)


def aligned(rows: Rows) -> str:
    return "\n".join(f"  {label:<{_LABEL_WIDTH - 1}} {text}" for label, text in rows)
