"""The verdict in a few sentences. It says "No warnings" only if every check was made and passed."""

from .asymptotics import Ending
from .checks import MISPREDICTED, POOR_GAP
from .evidence import Evidence
from .sensors import ThroughSensors


def percent(share: float) -> str:
    return f"{100 * share:.3f} %" if abs(share) < 0.1 else f"{100 * share:.1f} %"


def loss_in_words(sensed: ThroughSensors | None) -> str:
    """A further sentence, if there are sensors."""
    if sensed is None:
        return ""
    loss = (sensed.cost - sensed.full_state_cost) / (abs(sensed.full_state_cost) or 1.0)
    return f" That is with the full state; through the sensors it pays {percent(max(loss, 0))} more."


def unchecked_in(found: Evidence) -> list[str]:
    unchecked = ["the gap to an optimum"] * (found.checks.gap is None and not found.design.is_optimal)
    if found.unseen is None and not found.design.holds_within_bounds:
        unchecked.append("starts kept out of training")
    elif found.unseen is not None and not found.unseen.on_full_model:
        unchecked.append("starts kept out of training (only on the surrogate)")
    if found.sensors is not None and not found.sensors.unseen_losses:
        unchecked.append("the sensors from other starts")
    if found.continuous.loss is None:
        unchecked.append("the loss on the continuous plant")
    return unchecked + found.long_run.unchecked


def _from_its_own_start(found: Evidence) -> str:
    checks, problem = found.checks, found.problem
    if found.design.holds_within_bounds:
        steps = "" if problem.steps_are_the_plants else f" for {problem.stepping} steps"
        model = "" if found.design.is_optimal else " on the surrogate"
        return f"this law is optimal{steps}{model} from every start that reaches no bound"
    if checks.gap is None:
        return "the closed loop settles"
    if checks.listed_gap is not None:
        return f"the cost is within {percent(max(checks.listed_gap, 0))} of the best found with the listed controls"
    return f"the cost is within {percent(max(checks.gap, 0))} of the best found"


def headline(found: Evidence, warnings: list[str]) -> str:
    if warnings:
        return "Do not rely on this controller before reading the warnings."
    unseen, unchecked, own = found.unseen, unchecked_in(found), _from_its_own_start(found)
    own += ", though it comes to rest away from the target" * (found.long_run.behaviour.ending == Ending.ELSEWHERE)
    mispriced = abs(found.checks.value_error or 0)
    own += f", but its value is {100 * mispriced:.0f} % off" * (mispriced > MISPREDICTED)
    opening = (
        "Only the control holds" if mispriced > MISPREDICTED else "No sign of trouble" if unchecked else "No warnings"
    )
    sentences = [f"{opening}: {own}."]
    if unseen is not None:
        count, error = len(unseen.gaps) + unseen.unrecoverable, unseen.worst_value_error or 0
        worst = "infinite" if unseen.worst_gap == float("inf") else percent(max(unseen.worst_gap, 0))
        if unseen.holds_from < count or error > MISPREDICTED:
            given = "the given starts" if found.problem.has_family else "the initial state"
            sentences = [f"It holds from {given}, but not from all others: {own}."]
        if unseen.holds_from < count:
            which = "further starts, drawn round the given ones," if unseen.origin == "drawn" else "unseen starts"
            sentences.append(
                f"Of {count} {which} it settles within {100 * POOR_GAP:g} % of the best found from only "
                f"{unseen.holds_from} (worst gap {worst})."
            )
            if unseen.out_of_reach:
                sentences.append(f"From {unseen.out_of_reach} no control was found that holds the state.")
            if unseen.holds_from + unseen.out_of_reach < count:
                sentences.append("Add those that matter to other_starts.")
        else:
            sentences.append(f"From all {count} unseen starts it settles, at worst {worst} above the best found.")
        sentences += [f"From those its value is up to {100 * error:.0f} % off."] * (error > MISPREDICTED)
    if not found.problem.steps_are_the_plants and (found.continuous.misreported or 0) > POOR_GAP:
        sentences.append(
            f"That is on {found.problem.stepping} steps; on the differential equation itself it pays "
            f"{found.continuous.cost:.4g}, which differs by {100 * (found.continuous.misreported or 0):.1f} %."
        )
    return (
        " ".join(sentences) + loss_in_words(found.sensors) + f" Not checked: {'; '.join(unchecked)}." * bool(unchecked)
    )
