"""Count the failures of a fresh sample of closed loops, and bound their probability."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaincinv

from .._types import Array
from ..controller.feedback import Controller
from ..reduction.surrogate import Surrogate
from ..synthesis.task import Task
from .scenarios import Scenarios, as_stated, from_starts, is_random, with_any_previous_control
from .testbed import Failure, Outcomes, Testbed, testbed_for

CONFIDENCE = 0.99
_STREAM = 61  # of random numbers, which nothing else draws from; so nothing was tuned on this sample


@dataclass(frozen=True)
class CertificateOptions:
    """How many closed loops are counted, unless the setting `certificate_starts` says so.

    Attributes:
        starts: without a failure, so many bound its probability below 0.1 %.
        worthwhile_starts: so many bound it at 1 %. An expensive plant gets them if they fit its stretched budget.
        fewest_starts: however expensive it is.
        starts_after_a_failure: the most on a plant that is not compiled, if the problem's own loop fails. Loops that
            fail are followed longest, and no bound could be small.
        budget: the usual work, in the units of `Testbed.work_of_a_loop`: about ten processor seconds.
        stretch: the factor on that budget for those worthwhile starts.
        stretch_if_compiled: the factor for a compiled plant, and for a list of starts. It binds only for thousands
            of steps.
        share_after_any_control: of the starts, for a further sample with drawn previous controls.
    """

    starts: int = 5000
    worthwhile_starts: int = 459
    fewest_starts: int = 16
    starts_after_a_failure: int = 200
    budget: float = 1e8
    stretch: float = 4.0
    stretch_if_compiled: float = 20.0
    share_after_any_control: float = 0.1


def failure_bound(failures: int, starts: int) -> float:
    """Clopper and Pearson's upper bound on the probability of a failure, at the `CONFIDENCE`."""
    return 1.0 if failures == starts else float(betaincinv(failures + 1, starts - failures, CONFIDENCE))


@dataclass(frozen=True, eq=False)
class Certificate:
    """The closed loops that were counted.

    Attributes:
        is_random: whether they are independent draws. Otherwise they are the initial state and the user's rows.
        is_cut_short: whether the budget allowed fewer than usual.
        after_any_control: under a slew limit, the outcomes of further ones with drawn previous controls.
    """

    testbed: Testbed
    scenarios: Scenarios
    outcomes: Outcomes
    is_random: bool
    is_cut_short: bool
    through_sensors: bool
    after_any_control: Outcomes | None

    @property
    def failures(self) -> int:
        return int(np.count_nonzero(self.outcomes.failures))

    @property
    def bound(self) -> float | None:
        return failure_bound(self.failures, len(self.scenarios)) if self.is_random else None

    @property
    def are_from_the_initial_state(self) -> Array:
        """For each loop, whether it differs from the problem's own by noise at most."""
        problem = self.testbed.task.problem
        is_own = np.zeros(len(self.scenarios), bool)
        if not self.is_random:
            is_own[0] = True
        return is_own | (not problem.has_other_starts and problem.set_points is None)

    def record(self) -> dict[str, Any]:
        """For the summary. docs/results.md says what each key means."""
        kinds = np.bincount(self.outcomes.failures, minlength=len(Failure))
        others = self.after_any_control
        return {
            "starts": len(self.scenarios),
            "failures": self.failures,
            "confidence": CONFIDENCE,
            "bound": self.bound,
            "on": self.testbed.name,
            "through_sensors": self.through_sensors,
            "cut_short": self.is_cut_short,
            "kinds": {kind.name.lower(): int(kinds[kind]) for kind in Failure if kind},
            "after_any_control": others
            and {"starts": len(others.failures), "failures": int(np.count_nonzero(others.failures))},
        }


def _affordable_starts(testbed: Testbed, controller: Controller, options: CertificateOptions) -> int:
    usual = options.budget / testbed.work_of_a_loop(controller)
    most = usual * options.stretch_if_compiled
    if not testbed.is_compiled(controller):
        most = max(usual, min(usual * options.stretch, options.worthwhile_starts))
        own = from_starts(testbed.plant.problem, testbed.plant.problem.initial_state[None])
        if most > options.starts_after_a_failure and testbed.run(controller, own, _STREAM, 2).failures.any():
            most = options.starts_after_a_failure
    return int(np.clip(most, options.fewest_starts, options.starts))


def certify(task: Task, model: Surrogate | None, controller: Controller) -> Certificate | None:
    """On the task's plant, or on its reduced `model` if that is too much work. None if neither serves. Collective."""
    options = CertificateOptions()
    problem = task.problem
    asked = task.settings.certificate_starts
    if not is_random(problem):
        work, loops = options.budget * options.stretch_if_compiled, len(problem.given_starts)
    else:
        work, loops = options.budget * options.stretch, min(asked or options.starts, options.worthwhile_starts)
    testbed = testbed_for(task, model, controller, work, loops)
    if testbed is None or asked == 0:
        return None

    # Of a list every row is run, so only draws need a budget.
    count = asked or (_affordable_starts(testbed, controller, options) if is_random(problem) else options.starts)
    random = np.random.default_rng([task.settings.seed, _STREAM])
    scenarios = as_stated(task, testbed.project, random, count)
    task.progress.say(f"certifying: {len(scenarios):,} closed loop(s) on the {testbed.name}")
    outcomes = testbed.run(controller, scenarios, _STREAM)
    after_any_control = None
    if problem.controls.max_slew is not None:
        some = scenarios[random.integers(len(scenarios), size=1 + int(options.share_after_any_control * count))]
        after_any_control = testbed.run(controller, with_any_previous_control(problem, some, random), _STREAM, 1)
    return Certificate(
        testbed=testbed,
        scenarios=scenarios,
        outcomes=outcomes,
        is_random=is_random(problem),
        is_cut_short=is_random(problem) and not asked and count < options.starts,
        through_sensors=controller.filter is not None,
        after_any_control=after_any_control,
    )
