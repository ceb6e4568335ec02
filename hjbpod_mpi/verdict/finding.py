"""What a check says."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from ..synthesis.task import LEARNT_MODEL

POOR_GAP = 0.02  # a controller whose gap is larger is called poor
MISPREDICTED = 0.1  # the relative error from which a value is called wrong
RARE_UNDER_NOISE = 0.05  # the share of the paths on which noise may cause a failure; no law can make it 0

# What each check is about. Every other one is about safety.
_ASPECTS = {"suboptimality": "optimality", "other_starts": "optimality", "parameters": "optimality", "value": "value"}


class Status(StrEnum):
    PASSED = "passed"
    CAVEAT = "caveat"  # it passed, but only with a restriction that the headline opens with
    SCOPE = "scope"  # says what the whole verdict is about, before anything else
    NOTE = "note"  # worth knowing, though nothing is wrong
    WARNING = "warning"
    UNCHECKED = "unchecked"  # the message names what could not be checked


@dataclass(frozen=True, eq=False)
class Finding:
    """One statement of the check `name`, which was made `on` that plant. `figures` are entries of the summary."""

    name: str
    status: Status
    on: str
    message: str
    figures: dict[str, Any] = field(default_factory=dict)
    opening: str = ""  # of the headline, for a caveat

    @property
    def warning(self) -> str:
        """The message, as the list of warnings shows it."""
        return f"On the learnt model: {self.message}" if self.on == LEARNT_MODEL else self.message

    @property
    def aspect(self) -> str:
        """ "safety", "optimality" or "value"."""
        return _ASPECTS.get(self.name, "safety")

    def record(self) -> dict[str, str]:
        """For the summary, which has the figures among its own keys."""
        return {
            "name": self.name,
            "aspect": self.aspect,
            "status": str(self.status),
            "on": self.on,
            "message": self.message,
        }


@dataclass(eq=False)
class Findings:
    """What one check has to say, gathered as it goes.

    Attributes:
        on: the name of the plant that it ran on.
        figures: entries of the summary.
        claims: sentences for the headline, which count only if there is no warning.
        opening: the headline's first words, if the claims come with a restriction.
    """

    name: str
    on: str
    figures: dict[str, Any] = field(default_factory=dict)
    claims: list[str] = field(default_factory=list)
    opening: str = ""
    scope: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)

    def listed(self) -> list[Finding]:
        """One finding for each statement. The first has the figures."""
        statements = [(Status.WARNING, message) for message in self.warnings]
        if not self.warnings and (self.claims or not self.unchecked):
            statements.append((Status.CAVEAT if self.opening else Status.PASSED, " ".join(self.claims)))
        for status, messages in (
            (Status.SCOPE, self.scope),
            (Status.UNCHECKED, self.unchecked),
            (Status.NOTE, self.notes),
        ):
            statements += [(status, message) for message in messages]
        return [
            Finding(self.name, status, self.on, message, {} if place else self.figures, self.opening)
            for place, (status, message) in enumerate(statements)
        ]


def percent(share: float) -> str:
    """A share as text, with more digits if it is small."""
    return f"{100 * share:.3f} %" if abs(share) < 0.1 else f"{100 * share:.1f} %"
