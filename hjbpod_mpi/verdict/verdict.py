"""The verdict is a list of findings. The headline, the warnings and the summary's figures are views of it."""

from dataclasses import dataclass
from typing import Any

from ..problem.problem import Problem
from ..simulation.plant import Trajectory
from .baselines import Baselines
from .checks import CHECKS
from .evidence import Evidence
from .finding import Finding, Status

_DO_NOT_RELY = "Do not rely on this controller before reading the warnings."
_LEADING = ("outcome", "suboptimality", "certificate")  # the checks whose claims the headline begins with


@dataclass(frozen=True, eq=False)
class Verdict:
    """The findings, and the runs that the report draws: on the plant, on a grid's reduced model, and the baselines'.

    The runs on the plant have the states of `problem`.
    """

    findings: list[Finding]
    problem: Problem
    closed_loop: Trajectory
    reduced_loop: Trajectory
    baselines: Baselines

    def _with_status(self, *statuses: Status) -> list[Finding]:
        return [finding for finding in self.findings if finding.status in statuses]

    @property
    def warnings(self) -> list[str]:
        return [finding.warning for finding in self._with_status(Status.WARNING)]

    @property
    def notes(self) -> list[str]:
        return [finding.message for finding in self._with_status(Status.NOTE)]

    @property
    def unchecked(self) -> list[str]:
        return [finding.message for finding in self._with_status(Status.UNCHECKED)]

    @property
    def figures(self) -> dict[str, Any]:
        return {key: figure for finding in self.findings for key, figure in finding.figures.items()}

    @property
    def aspects(self) -> dict[str, str]:
        """The worst status among the findings on safety, on optimality, and on the accuracy of `value`."""
        worst = dict.fromkeys(("safety", "optimality", "value"), str(Status.PASSED))
        for status in (Status.UNCHECKED, Status.CAVEAT, Status.WARNING):
            worst |= {finding.aspect: str(status) for finding in self._with_status(status)}
        return worst

    def _claims(self) -> str:
        """The opening words, then what was seen to hold."""
        caveats = self._with_status(Status.CAVEAT)
        opening = "No sign of trouble" if self.unchecked else "No warnings"
        opening = min(caveats, key=lambda finding: finding.aspect != "safety").opening if caveats else opening
        held = sorted(self._with_status(Status.PASSED, Status.CAVEAT), key=lambda finding: finding.name not in _LEADING)
        claims = " ".join(finding.message for finding in held if finding.message)
        return f"{opening}: {claims[0].lower()}{claims[1:]}" if claims else f"{opening}."

    @property
    def headline(self) -> str:
        """A few sentences. They say "No warnings" only if every check was made and passed."""
        sentences = [finding.message for finding in self._with_status(Status.SCOPE)]
        if self.warnings:
            return " ".join([*sentences, _DO_NOT_RELY])
        sentences.append(self._claims())
        if self.unchecked:
            sentences.append(f"Not checked: {'; '.join(self.unchecked)}.")
        return " ".join(sentences)


def judge(evidence: Evidence) -> Verdict:
    """Run every check. Collective."""
    findings: list[Finding] = []
    with evidence.plant.task.progress.stage("baselines"):
        for check in CHECKS:
            found = check(evidence)
            findings += [] if found is None else found.listed()
        # Rounding could make the ranks word a finding differently.
        findings = evidence.plant.task.comm.bcast(findings)
        problem = evidence.plant.task.as_written.problem
        return Verdict(findings, problem, evidence.noisy_run, evidence.reduced_run, evidence.baselines)
