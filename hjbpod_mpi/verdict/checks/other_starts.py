"""How near the optimum it is from other initial conditions: those kept out of training, and the user's own."""

from dataclasses import asdict

import numpy as np

from ...controller.stages import Safeguard
from ..evidence import Evidence
from ..finding import POOR_GAP, Findings, percent
from ..unseen import UnseenGaps, on_the_simulator, unseen_gaps
from .suboptimality import is_beyond_mending


def _costly_starts(evidence: Evidence, unseen: UnseenGaps | None) -> list[str]:
    """Warnings of the user's starts from which the cost is far off."""
    design = evidence.solved.design
    warnings = []
    given = unseen if unseen and unseen.origin != "drawn" else None
    # The training's gaps are the bare law's, which a safeguard improves on.
    is_guarded = evidence.model.design.controller.stage(Safeguard) is not None
    gaps = [*(() if is_guarded and given else design.surrogate_gaps[1:]), *(given.gaps if given else [])]
    poor = [one for one in gaps if one > POOR_GAP]
    if poor:
        worst = "blows up" if max(poor) == np.inf else f"costs {max(poor):.1%} more"
        warnings.append(
            f"From {len(poor)} of {len(gaps)} other_starts it is more than {POOR_GAP:.0%} above the optimum; at worst "
            f"it {worst}. {design.advice.poor}"
        )
    return warnings


def _add_claims(evidence: Evidence, unseen: UnseenGaps, found: Findings) -> None:
    problem = evidence.plant.task.problem
    count = unseen.starts
    succeeds = "settles"
    if problem.ends:
        succeeds = "arrives" if problem.terminal_cost is None else "stays finite"
    worst = "infinite" if unseen.worst_gap == np.inf else percent(max(unseen.worst_gap or 0, 0))
    if unseen.holds_from == count:
        found.claims.append(
            f"From all {count} unseen initial conditions it {succeeds}"
            + (f", at worst {worst} above the best found." if unseen.gaps else ".")
        )
    else:
        which = (
            "further initial conditions, drawn round the given ones,"
            if unseen.origin == "drawn"
            else "unseen initial conditions"
        )
        within = f" within {100 * POOR_GAP:g} % of the best found" if unseen.gaps else ""
        how_far = f" (worst gap {worst})" if unseen.gaps else ""
        found.claims.append(f"Of {count} {which} it {succeeds}{within} from only {unseen.holds_from}{how_far}.")
        if unseen.out_of_reach:
            found.claims.append(f"From {unseen.out_of_reach} no control was found that stabilises the state.")
        if unseen.holds_from + unseen.out_of_reach < count:
            found.claims.append("Add those that matter to other_starts.")
    if unseen.holds_from < count:
        given = "the given initial conditions" if problem.has_other_starts else "the initial state"
        found.opening = f"It succeeds from {given}, but not from all others"


def check(evidence: Evidence) -> Findings:
    """Only starts that the user gave can be a fault. The headline speaks of those that were made up."""
    design = evidence.solved.design
    trial = evidence.simulator_trial
    unseen = unseen_gaps(evidence)
    found = Findings("other_starts", evidence.model.task.plant_name)
    if evidence.solved.task.problem.has_other_starts:
        found.warnings += [] if is_beyond_mending(evidence) else _costly_starts(evidence, unseen)
    if trial is not None and trial.gaps.size > 1 and evidence.exploration:
        unseen = on_the_simulator(trial, evidence.exploration.origin)
    if unseen is None:
        if not design.is_optimal_on_surrogate:
            found.unchecked.append("initial conditions kept out of training")
        return found
    found.figures["unseen_starts"] = asdict(unseen)
    if not evidence.has_hidden_parameters:  # those gaps are of the law that is told them
        _add_claims(evidence, unseen, found)
    if not unseen.on_full_model:
        where = "surrogate" if evidence.identification is None else "learnt model"
        found.unchecked.append(f"initial conditions kept out of training (only on the {where})")
    return found
