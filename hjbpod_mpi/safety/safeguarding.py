"""Tune a controller's safeguard on closed loops, until no further one can be kept within the constraints."""

from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from ..controller.feedback import Controller
from ..controller.stages import Safeguard
from ..optimisation.starts import extreme_rows, moved_out
from ..runtime.collective import on_root
from ..simulation.asymptotics import lengths
from .scenarios import Scenarios, as_stated, from_starts, joined_scenarios
from .testbed import Outcomes, Testbed

_STREAM = 62  # of random numbers


@dataclass(frozen=True)
class SafeguardingOptions:
    """The search for closed loops that break a constraint, and the remedies.

    Attributes:
        starts: of the search, where the user stated many.
        budget: for one run of the search, in the units of `Testbed.work_of_a_loop`.
        screened: starts that are drawn for each extreme one. Failures gather at the edge of a distribution.
        beyond: the extreme ones are moved out by this share, so that rarer ones than were drawn are safe too.
        pairs: of starts, as a share of those, between which a border is sought where the closed loops part.
        bisections: for each pair. A law wavers only within about a ten-thousandth of the way from such a border.
        kept_bisections: the last ones, whose starts join the search.
        tried_share: of the margins, with which the search is run. The rest is a reserve for what it did not meet.
        tried_failures: on which the remedies are compared.
        lookaheads: steps. The shortest that serves is taken, since a call's time grows with it. With fewer than
            the first, a rate limit hardly lets a backup act, and failures remain that are too rare for the search.
        beyond_a_margin: times the margin. A smaller excess is an error of the prediction, which no lookahead mends.
        most_margin: a larger excess is not due to errors of the prediction or to noise, so no margin mends it.
        rounds: of remedies.
    """

    starts: int = 2000
    budget: float = 5e7
    screened: int = 10
    beyond: float = 0.03
    pairs: float = 0.016
    bisections: int = 15
    kept_bisections: int = 5
    tried_share: float = 0.7
    tried_failures: int = 64
    lookaheads: tuple[int, ...] = (5, 8, 20)
    beyond_a_margin: float = 3.0
    most_margin: float = 0.1
    rounds: int = 4


def _near_borders(
    testbed: Testbed, controller: Controller, pairs: Scenarios, options: SafeguardingOptions
) -> Scenarios:
    """Of the way from each start to the next, the half is kept again and again whose closed loops lie farther apart.

    Where the way round an obstacle changes sides the law runs straight at it, but from one start in thousands.
    """
    problem = testbed.plant.problem

    def loops_from(starts: Array) -> Array:
        return testbed.states_of(controller, replace(pairs, starts=starts))

    ends = np.array([pairs.starts, np.roll(pairs.starts, 1, axis=0)])
    loops = np.array([loops_from(starts) for starts in ends])
    rows = np.arange(len(pairs))
    found = []
    for _ in range(options.bisections):
        middle = ends.mean(axis=0)
        loop = loops_from(middle)
        nearer = lengths(problem, loops - loop).max(axis=1).argmin(axis=0)
        ends[nearer, rows] = middle
        loops[nearer, :, rows] = loop.swapaxes(0, 1)
        found.append(replace(pairs, starts=middle))
    return joined_scenarios(found[-options.kept_bisections :])


def _search_sample(
    testbed: Testbed, controller: Controller, options: SafeguardingOptions
) -> tuple[Scenarios, Scenarios]:
    """What the user stated, with starts at and just beyond the edge of that; and starts near borders."""
    task = testbed.task
    problem = testbed.plant.problem
    random = np.random.default_rng([task.settings.seed, _STREAM])
    count = int(np.clip(options.budget / testbed.work_of_a_loop(controller), 8, options.starts))
    own = from_starts(problem, problem.initial_state[None])
    if task.problem.sampler is None:
        stated = as_stated(task, testbed.project, random, count // 4)
        return joined_scenarios([own, stated[np.sort(random.permutation(len(stated))[: 4 * count])]]), own[:0]

    drawn = as_stated(task, testbed.project, random, options.screened * count // 2)
    rows = extreme_rows(problem, drawn.starts, count // 2)
    extreme = drawn[rows]
    moved = moved_out(problem, drawn.starts, options.beyond)[rows]
    assert problem.constraints is not None
    is_admissible = problem.constraints.excess(moved.T, extreme.previous.T).max(axis=0) < 0
    extreme = replace(extreme, starts=np.where(is_admissible[:, None], moved, extreme.starts))
    usual = joined_scenarios([own, drawn[: count // 2], extreme])
    if problem.constraints.function is None:  # bounds leave a convex set, with nothing to go round
        return usual, own[:0]

    pairs = drawn[-2 - int(options.pairs * count) :]
    near = on_root(task.comm, lambda: _near_borders(testbed, controller, pairs, options))
    is_admissible = problem.constraints.excess(near.starts.T, near.previous.T).max(axis=0) < 0
    return usual, near[is_admissible]


@dataclass(frozen=True, eq=False)
class _Failures:
    """Closed loops that break a constraint under `controller`, on which remedies are tried. Collective.

    Those that `are_near_a_border` are too rare to be worth a wider margin, which every closed loop pays for.
    """

    testbed: Testbed
    controller: Controller
    scenarios: Scenarios
    are_near_a_border: Array
    options: SafeguardingOptions

    def excesses(self, safeguard: Safeguard) -> Array:
        """Under another safeguard. A large one counts no more than a start that is lost anyway."""
        outcomes = self.testbed.run(self.controller.with_stages(safeguard), self.scenarios, _STREAM)
        return outcomes.excesses.clip(max=1.0)

    def looking_further(self, safeguard: Safeguard, excesses: Array) -> tuple[Safeguard, Array]:
        """With a longer lookahead, for as long as that mends some runs; and their excesses then."""
        for steps in self.options.lookaheads:
            is_beyond_the_margins = np.any(excesses > self.options.beyond_a_margin * safeguard.margins.max())
            if steps > safeguard.lookahead and is_beyond_the_margins:
                longer = replace(safeguard, lookahead=np.array(steps))
                left = self.excesses(longer)
                if np.any((left < excesses / 2) & (excesses > safeguard.margins.max())) and left.sum() < excesses.sum():
                    safeguard, excesses = longer, left
        return safeguard, excesses

    def with_wider_margins(self, safeguard: Safeguard, excesses: Array) -> Safeguard:
        """Margins grow by twice an excess, if that mends most of the runs whose excess is no larger."""
        excesses = np.where(self.are_near_a_border, 0, excesses)
        small = excesses[(excesses > 0) & (excesses < self.options.most_margin / 2)]
        for excess in np.unique(np.quantile(small, [1.0, 0.75, 0.4], method="higher"))[::-1] if small.size else ():
            wider = replace(safeguard, margins=safeguard.margins + 2 * excess)
            is_meant = (excesses > 0) & (excesses <= excess)
            is_mended = self.excesses(wider) == 0
            # The widest margins are paid for by the runs with the largest excess, so those must gain from them.
            if is_mended[is_meant].mean() > 0.5 and is_mended[is_meant & (excesses >= excess / 3)].mean() > 0.5:
                return wider
        return safeguard


def _badness(outcomes: Outcomes) -> tuple[int, float]:
    return int(np.count_nonzero(outcomes.failures)), float(outcomes.excesses.clip(max=1.0).sum())


def with_tuned_safeguard(testbed: Testbed, controller: Controller) -> Controller:
    """The controller with the lookahead and the margins under which fewest closed loops fail. Collective."""
    options = SafeguardingOptions()
    safeguard = controller.stage(Safeguard)
    if safeguard is None:
        return controller
    safeguard = replace(safeguard, margins=options.tried_share * safeguard.margins)
    controller = controller.with_stages(safeguard)
    usual, near_borders = _search_sample(testbed, controller, options)
    sample = joined_scenarios([usual, near_borders])
    outcomes = testbed.run(controller, sample, _STREAM)
    for _ in range(options.rounds):
        broken = np.flatnonzero((outcomes.excesses > 0) & (outcomes.excesses < np.inf))
        testbed.task.progress.say(
            f"safeguard: {len(broken)} of {len(sample):,} closed loops break a constraint, looking "
            f"{safeguard.lookahead} steps ahead with margins up to {safeguard.margins.max():.2%}"
        )
        if not broken.size:
            break
        broken = broken[:: 1 + len(broken) // options.tried_failures]
        failures = _Failures(testbed, controller, sample[broken], broken >= len(usual), options)
        best = failures.with_wider_margins(*failures.looking_further(safeguard, failures.excesses(safeguard)))
        if best is safeguard:
            break

        # A remedy may spoil runs that were sound, so the whole sample decides.
        after = testbed.run(controller.with_stages(best), sample, _STREAM)
        if _badness(after) >= _badness(outcomes):
            break
        safeguard = best
        controller = controller.with_stages(best)
        outcomes = after
    return controller.with_stages(replace(safeguard, margins=safeguard.margins / options.tried_share))
