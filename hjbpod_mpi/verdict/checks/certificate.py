"""How many closed loops of a fresh sample fail, and what that bounds; and whether `contains` is true."""

import math

import numpy as np

from ...safety.certificate import CONFIDENCE, Certificate
from ...safety.scenarios import is_noisy
from ...safety.testbed import Failure
from ...synthesis.task import PLANT
from ..evidence import Evidence
from ..failures import are_hopeless, examined, named
from ..finding import RARE_UNDER_NOISE, Findings, percent
from .settling import more_authority

_WHAT_HAPPENS = {
    Failure.DIVERGES: "the state diverges",
    Failure.MISSES_THE_TARGET_SET: "the target set is not reached by the horizon",
    Failure.DOES_NOT_SETTLE: "the state does not settle",
    Failure.RESTS_ELSEWHERE: "the state settles away from its target",
}


def statement(record: dict) -> str:
    """A certificate's record as a sentence."""
    if record["starts"] == 1:
        return "No other_starts are given, so it is for initial_state alone."
    details = ["through the sensors"] if record["through_sensors"] else []
    details += ["all that its budget allows"] if record["cut_short"] else []
    details += ["one from each given initial condition"] if record["bound"] is None else []
    loops = f"{record['starts']:,} closed loops on the {record['on']}" + (f" ({'; '.join(details)})" if details else "")
    failed = f"Of {loops}, {format(record['failures'], ',') if record['failures'] else 'none'} failed"
    if record["bound"] is None:
        return f"{failed}."
    digits = 1 - math.floor(math.log10(100 * record["bound"]))
    rounded_up = math.ceil(100 * record["bound"] * 10**digits) / 10**digits
    return f"{failed}, so the chance of a failure is at most {rounded_up:g} %, with {100 * CONFIDENCE:g} % confidence."


def _add_failures(evidence: Evidence, certificate: Certificate, kind: Failure, found: Findings) -> None:
    problem = evidence.model.task.problem
    failing = np.flatnonzero(certificate.outcomes.failures == kind)
    is_said_already = not certificate.through_sensors and (problem.ends or not evidence.settles)
    if is_said_already:  # the checks of the initial state's own loop give the cause
        failing = failing[~certificate.are_from_the_initial_state[failing]]
    if not failing.size:
        return
    what = _WHAT_HAPPENS[kind]
    is_chance = is_noisy(problem) and len(failing) <= RARE_UNDER_NOISE * len(certificate.scenarios)
    # Under a discount, the way to the target may not be worth its cost.
    if (is_chance and certificate.is_random) or (kind == Failure.RESTS_ELSEWHERE and problem.discount):
        found.opening = "It is sound from most initial conditions, but not from all"
        found.claims.append(f"From {named(certificate, failing)} {what}.")
        return

    some = examined(failing)
    scenarios = certificate.scenarios[some]
    is_hopeless = are_hopeless(evidence, certificate.testbed.lift(scenarios.starts), scenarios)
    warning = f"From {named(certificate, failing)} {what}."
    if is_hopeless.all() and (certificate.is_random or len(some) == len(failing)):
        warning += f" No control was found that stabilises it from there. {more_authority(problem)}."
    elif is_hopeless.any():
        which = failing if certificate.is_random else some[is_hopeless]
        hopeless = named(certificate, which, is_hopeless.mean())
        warning += f" No control was found that stabilises it from {hopeless}. {more_authority(problem)}."
    elif certificate.through_sensors:
        warning += " Move or add sensors, or narrow the initial conditions."
    else:
        warning += f" {evidence.solved.design.advice.poor}"
    found.warnings.append(warning)


def check(evidence: Evidence) -> Findings:
    """Constraints that are broken count here, and have their words in the check of the limits."""
    certificate = evidence.certificate
    if certificate is None:
        return Findings("certificate", evidence.model.task.plant_name, unchecked=["the chance of a failure"])
    record = certificate.record()
    found = Findings("certificate", certificate.testbed.name, {"certificate": record})
    if record["starts"] > 1:
        found.claims.append(statement(record))
    for kind in _WHAT_HAPPENS:
        _add_failures(evidence, certificate, kind, found)
    if certificate.testbed.name != PLANT and record["starts"] > 1:
        found.unchecked.append(f"the chance of a failure (only on the {certificate.testbed.name})")

    others = record["after_any_control"]
    if others and others["failures"] / others["starts"] > 2 * record["failures"] / record["starts"]:
        found.opening = "It is sound after the control_target, but not after every previous control"
        share = percent(others["failures"] / others["starts"])
        found.claims.append(f"After a previous control drawn from the whole box, {share} fail; ask `contains` first.")
    return found


def on_the_region(evidence: Evidence) -> Findings:
    """What the probes of `contains` showed."""
    record = evidence.model.design.facts.get("region")
    found = Findings("region", record["on"] if record else evidence.model.task.plant_name)
    if record is None:
        found.notes.append("`contains` gives the law's own range. No closed loops have probed that.")
    elif record["failures"]:
        found.notes.append(
            f"In the last of {record['rounds']} rounds, {record['failures']} of {record['probes']:,} closed loops from "
            "states that `contains` accepted still failed. Those are left out now, but others like them may remain."
        )
    return found
