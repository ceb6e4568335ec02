"""Find the region that `contains` may accept: probe it by closed loops, and shrink it round every failure."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._types import Array
from ..controller.feedback import Controller
from ..controller.stages import Region
from ..controller.stages.data_range import nearest_distances
from ..optimisation.linearisation import Linearisation
from ..runtime.collective import dealt_out
from ..synthesis.compiled_controller import with_machine_code
from ..synthesis.spreading import farthest_first
from .scenarios import Scenarios, from_starts, joined_scenarios, with_any_previous_control
from .testbed import Failure, Outcomes, Testbed

_STREAM = 63  # of random numbers


@dataclass(frozen=True)
class RegionOptions:
    """The search for states that `contains` accepts, and from which the closed loop fails.

    Attributes:
        first_probes: if none of these fails, the law's own range stands.
        probes: in each later round.
        rounds: the most. The search ends with the first round in which no probe fails.
        budget: for one round, in the units of `Testbed.work_of_a_loop`.
        at_the_edge: the share of the probes that lie at the region's edge, where failures are likeliest.
        bisections: that find the edge along a ray, between a hundredth and a hundred times a usual distance.
        level_share: of the distance to the nearest failure, up to which the ball about the equilibrium reaches.
        ball_share: the same for the ball about a state on a sound closed loop. It is less, as such a ball is not
            invariant, and a failure may lie on any side of it.
        landmarks: the most such balls. A call of `contains` takes time in proportion.
        plain_share: the weight of the plain distance in the metric, so that what the cost ignores counts too.
    """

    first_probes: int = 256
    probes: int = 768
    rounds: int = 4
    budget: float = 1e7
    at_the_edge: float = 0.6
    bisections: int = 9
    level_share: float = 0.85
    ball_share: float = 0.6
    landmarks: int = 1500
    plain_share: float = 0.1


def _spacing(points: Array) -> float:
    """How far nearly all later points lie from the earlier ones. Balls of that radius cover further ones like them."""
    earlier, later = np.array_split(points, 2)
    return float(np.quantile(nearest_distances(later, earlier), 0.98)) if len(later) else 0.0


class _Search:
    """Collective. Every rank draws the same probes."""

    def __init__(self, testbed: Testbed, controller: Controller, options: RegionOptions) -> None:
        self._testbed = testbed
        self._options = options
        self._random = np.random.default_rng([testbed.task.settings.seed, _STREAM])
        self._number = 0
        self.loops = 0  # since the region last shrank
        # The region is one of states, which an observer does not know at first.
        self.controller = controller.replaced(filter=None)
        self._unlimited = self.controller
        self.affordable = max(int(options.budget / testbed.work_of_a_loop(self.controller)), 16)
        self._sound: list[Scenarios] = []
        self._failed: list[Scenarios] = []

    def run(self, scenarios: Scenarios) -> Outcomes:
        """Close the loops, and remember the scenarios that fail."""
        self._number += 1
        self.loops += len(scenarios)
        outcomes = self._testbed.run(self.controller, scenarios, _STREAM, self._number, keeps_states=True)
        self._failed.append(scenarios[outcomes.failures != Failure.NONE])
        return outcomes

    def add_usual_loops(self, count: int) -> None:
        """From the initial state, and from starts like the user's. Only their states become landmarks."""
        testbed = self._testbed
        problem = testbed.plant.problem
        drawn = testbed.task.initial_conditions.drawn_as(testbed.project, self._random, count)
        given = testbed.project(testbed.task.problem.given_starts[: 1 + count])
        outcomes = self.run(from_starts(problem, np.vstack([given, drawn]), self._random))
        self._sound.append(outcomes.visited_by(outcomes.failures == Failure.NONE))

    def _contains(self, scenarios: Scenarios, controller: Controller | None = None) -> Array:
        def work(numbers: Array) -> Array:
            some = scenarios[numbers]
            if not len(some):
                return np.empty(0, bool)
            states = self._testbed.lift(some.starts)
            return asked.contains(states, previous=some.previous, set_point=some.set_point)

        asked = with_machine_code(controller or self.controller)
        parts, order = dealt_out(self._testbed.task.comm, work, len(scenarios))
        return np.concatenate(parts)[order]

    def probes(self, count: int) -> Scenarios:
        """States that `contains` accepts, on rays from the states of sound closed loops."""
        options = self._options
        random = self._random
        problem = self._testbed.plant.problem
        known = joined_scenarios([from_starts(problem, problem.target[None]), *self._sound])
        anchors = known[random.integers(len(known), size=count)]
        if self.controller.remembers:
            after_others = with_any_previous_control(problem, anchors[: count // 2], random)
            anchors = joined_scenarios([after_others, anchors[count // 2 :]])

        # Mixtures of the known states; and for a few unknowns, any direction too.
        offsets = known.starts - problem.target
        mixed = offsets[random.integers(len(known), size=(3, count))]
        directions = (random.standard_normal((3, count, 1)) * mixed).sum(axis=0)
        spread = np.abs(offsets / problem.scales).max() * problem.scales / offsets.shape[1] ** 2
        directions += random.random((count, 1)) * spread * random.standard_normal(directions.shape)
        directions = problem.admitted(anchors.starts + directions) - anchors.starts if problem.admit else directions

        def along(exponents: Array) -> Scenarios:
            return replace(anchors, starts=anchors.starts + 10 ** exponents[:, None] * directions)

        inside = np.full(count, -2.0)
        for bisection in range(1, 1 + options.bisections):
            tried = inside + 4 / 2**bisection
            inside = np.where(self._contains(along(tried)), tried, inside)
        shares = np.where(random.random(count) < options.at_the_edge, 1, random.random(count))
        probes = along(inside + np.log10(shares))
        return probes[self._contains(probes)]

    def failures_within(self) -> int:
        """How many of all the scenarios that failed so far `contains` accepts."""
        return int(self._contains(joined_scenarios(self._failed)).sum())

    def _failures_in_range(self) -> Scenarios:
        """Those that only the region can keep out: the law and the safeguard accept them."""
        failed = joined_scenarios(self._failed)
        return failed[self._contains(failed, self._unlimited)]

    def _for_the_law(self, parts: list[Scenarios]) -> Array:
        scenarios = joined_scenarios(parts)
        states = self._testbed.lift(scenarios.starts)
        return self.controller.states_for(Region, states, scenarios.previous, scenarios.set_point)

    def _unbounded(self, linearisation: Linearisation, sound: Array) -> Region:
        """Without any ball yet. In its metric the `sound` states have lengths of about 1."""
        model = linearisation.model
        local = linearisation.riccati
        points = model.project(sound) - model.problem.target
        identity = np.eye(points.shape[1])
        metric = np.zeros_like(identity)
        for share, form in (
            (self._options.plain_share, identity),
            (1.0, identity if local is None else local.value.form),
        ):
            metric += share * form / (np.abs(np.einsum("ij,ij->", points @ form, points)) / max(len(points), 1) or 1.0)
        weights, axes = np.linalg.eigh(metric)
        projector = (axes * np.sqrt(np.abs(weights))).T @ model.basis.projector
        return Region(projector, model.lift(model.problem.target), np.empty((0, len(identity))), np.empty(0))

    def shrink(self, linearisation: Linearisation) -> None:
        """Limit the controller to balls about the equilibrium and about sound states, which hold no failure."""
        options = self._options
        self.loops = 0
        sound = self._for_the_law(self._sound)
        region = self.controller.stage(Region) or self._unbounded(linearisation, sound)
        failed = region.coordinates(self._for_the_law([self._failures_in_range()]))
        level = options.level_share * np.linalg.norm(failed, axis=1).min()
        points = region.coordinates(sound)
        points = points[np.linalg.norm(points, axis=1) > options.level_share * level]
        landmarks = points[farthest_first(points, options.landmarks)] if len(points) else points
        radii = np.minimum(options.ball_share * nearest_distances(landmarks, failed), _spacing(points))
        region = replace(region, landmarks=np.vstack([0 * failed[0], landmarks]), radii=np.append(level, radii))
        self.controller = self.controller.with_stages(self._testbed.task.comm.bcast(region))


def with_probed_region(
    testbed: Testbed, controller: Controller, linearisation: Linearisation
) -> tuple[Controller, dict[str, Any]]:
    """The controller, limited to where it was seen to succeed; and the last round's figures. Collective.

    `linearisation` is that of the plant whose law was chosen.
    """
    options = RegionOptions()
    search = _Search(testbed, controller, options)
    count = min(options.first_probes, search.affordable)
    search.add_usual_loops(count // 4)
    for number in range(options.rounds):
        search.run(search.probes(count))
        loops = search.loops
        failures = search.failures_within()
        testbed.task.progress.say(f"region: after {loops:,} more closed loops, {failures} from within it have failed")
        if not failures:
            break
        if not number:
            count = min(options.probes, search.affordable)
            search.add_usual_loops(count)
        search.shrink(linearisation)
    record = {"probes": loops, "failures": failures, "rounds": number + 1, "on": testbed.name}
    return search.controller.replaced(filter=controller.filter), record
