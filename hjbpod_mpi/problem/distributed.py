"""The problem of a `DistributedModel`. The route gets it as that of a small simulator, in a space's coordinates."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._types import Array
from ..errors import InputError
from ..vectors import is_vector
from .arrays import as_vector, dense, holds_petsc, is_function
from .cost import QuadraticCost
from .distributed_maps import Bounds, Outputs, Weight, own_rows
from .distributed_model import DistributedModel
from .family import arguments_of
from .model import StepModel
from .problem import Problem
from .sensors import Sensors
from .state_bounds import StateBounds
from .state_space import StateSpace

_AS_THEY_ARE = ("discount", "step", "horizon", "times", "stepping", "noise", "name", "set_point_range")
_FORCES = ("disturbance", "diffusion")


def _no_step(state: Array, control: Array) -> Array:
    raise InputError("coordinates have no step of their own. Pass the problem of the DistributedModel.")


class CompressedModel(StepModel):
    """A distributed plant as the route sees it: a simulator whose states are coordinates in a `space`."""

    def __init__(self, stated: "DistributedProblem", space: StateSpace) -> None:
        super().__init__(_no_step, space.width, stated.model.inputs, opaque=True)
        self.stated = stated
        self.space = space
        self.entries = space.sampled_entries()


def _refuse_what_needs_whole_states(given: dict[str, Any]) -> None:
    """The design calls such functions on each rank alone, and millions of times."""
    cost = given["cost"]
    remedies = {
        "a FunctionCost": (not isinstance(cost, QuadraticCost), "a QuadraticCost"),
        "constraints": (given["constraints"] is not None, "state_bounds"),
        "target_set": (given["target_set"] is not None, "a terminal_cost"),
        "a function as terminal_cost": (is_function(given["terminal_cost"]), "a weight"),
        "a function as diffusion": (is_function(given["diffusion"]), "a list of Vecs"),
        "periodic": (given["periodic"] is not None, "an opaque StepModel"),
        "cross_weight": (isinstance(cost, QuadraticCost) and cost.given["cross_weight"] is not None, "outputs"),
        "a disturbance without sensors": (given["disturbance"] is not None and given["sensors"] is None, "sensors"),
    }  # fmt: skip
    for name, (is_given, remedy) in remedies.items():
        if is_given:
            raise InputError(f"{name} would need whole states, which a DistributedModel does not give. Use {remedy}.")
    for name, kind in (("sensors", Sensors), ("state_bounds", StateBounds)):
        if not isinstance(given[name], kind | None):
            raise InputError(f"{name} must be {kind.__name__}(...).")


class DistributedProblem(Problem):
    """What `Problem(DistributedModel(...), ...)` makes. Its methods are collective, and take a rank's own entries.

    Attributes:
        outline: the problem on the span of the target and the initial state, which tells all but the states.
        own_start: this rank's entries of the initial state.
        own_target: the same for the target.
        listed_starts: how many `other_starts` are given as a list.
    """

    model: Any

    def __init__(self, *arguments: Any, **options: Any) -> None:
        given = self._given = arguments_of(arguments, options)
        _refuse_what_needs_whole_states(given)
        model: DistributedModel = given["model"]
        self.model = model
        layout = self.layout = model.layout
        self.own_start = layout.entries_of(given["initial_state"], "initial_state")
        self._read_the_cost(given["cost"].given)
        self._forces = {name: dense(own_rows(given[name], name, layout)) for name in _FORCES if given[name] is not None}
        self._sensed = given["sensors"] and Outputs(given["sensors"].given["matrix"], "the sensors' matrix", layout)
        if self._sensed and not self._sensed.are_few:
            raise InputError(f"there are {self._sensed.count:,} sensors; the limit is 256. Average some, or drop them.")
        self.bounds = None
        if given["state_bounds"] is not None:
            lower, upper, output = given["state_bounds"].given.values()
            outputs = Outputs(output, "the output of state_bounds", layout)
            self.bounds = Bounds(lower, upper, outputs, layout, (self.own_target, self.own_start))
        self._read_the_starts(given["other_starts"], given["certify_from"])

        space = StateSpace(layout, min(2 + sum(map(len, self._forces.values())) + self._output_count, layout.size))
        self.outline = self.in_coordinates(space, self.first_coordinates(space)[None], np.empty((0, space.width)))
        self.initial_state = layout.vector(self.own_start)
        self.cost = given["cost"]
        for name in ("controls", "times", "discount", "name", "stepping", "noise"):
            setattr(self, name, getattr(self.outline, name))

    def _read_the_cost(self, given: dict[str, Any]) -> None:
        layout = self.layout
        self._outputs = Outputs(given["output"], "output", layout)
        self.own_target = layout.entries_of(0.0 if given["target"] is None else given["target"], "target")
        wanted = self._outputs.own(self.own_target)
        self._output_count = 0
        if given["output_target"] is not None:
            if not self._outputs.are_few:
                raise InputError("with a DistributedModel, output_target takes up to 256 outputs. Give a target.")
            wanted = self._outputs.one_for_each(given["output_target"], "output_target")
            self._output_count = self._outputs.count
        self.running = Weight(given["state_weight"], "state_weight", self._outputs, wanted, layout)
        terminal = self._given["terminal_cost"]
        self.terminal = None if terminal is None else Weight(terminal, "terminal_cost", self._outputs, wanted, layout)

    def _read_the_starts(self, others: Any, certify_from: Any) -> None:
        is_drawn = is_function(others)
        self.sampler = others if is_drawn else None
        self._listed: Any = [] if others is None or is_drawn else [others] if is_vector(others) else others
        if not holds_petsc(self._listed) and np.ndim(self._listed) == 1 and len(self._listed):
            self._listed = [self._listed]
        self.listed_starts = len(self._listed)
        for number in range(self.listed_starts):
            self.listed_start(number)
        if certify_from is not None and not (callable(certify_from) and self.listed_starts):
            raise InputError(
                "certify_from is a function that draws an initial condition, and goes with a list as other_starts."
            )
        self.certify_from = certify_from

    def listed_start(self, number: int) -> Array:
        """One of `other_starts`."""
        return self.layout.entries_of(self._listed[number], "each of other_starts")

    def drawn_start(self, random: np.random.Generator) -> Array:
        """One from the distribution that the user stated. Every rank's generator must be in the same state."""
        sampler = self.sampler or self.certify_from
        assert sampler is not None
        return self.layout.entries_of(sampler(random), "an initial condition that other_starts drew")

    def measures_of_the_starts(self, random: np.random.Generator) -> list[float]:
        """Numbers that tell these starts from others, however they are split among the ranks."""
        starts = map(self.listed_start, range(self.listed_starts))
        if self.sampler is not None:
            starts = map(self.drawn_start, [random, random])
        return [self.layout.size, *(self.layout.norm(start - self.own_start) for start in starts)]

    def readings(self, state: Array, random: np.random.Generator) -> Array:
        """What the sensors read, with their noise."""
        assert self._sensed and self.outline.sensors
        return self._sensed.whole(state) + self.outline.sensors.noise * random.standard_normal(self._sensed.count)

    def process_noise(self, random: np.random.Generator) -> Array | float:
        """What the diffusion adds to the state in a step."""
        forces = self._forces.get("diffusion")
        return 0.0 if forces is None else np.sqrt(self.typical_step) * random.standard_normal(len(forces)) @ forces

    def first_coordinates(self, space: StateSpace) -> Array:
        """Those of the initial state, once the space holds it and all else that must be exact."""
        space.include(self.own_target)
        start = space.include(self.own_start)
        for force in (force for forces in self._forces.values() for force in forces):
            space.include(force)
        # So that some state has the wanted outputs before any run is made.
        for unit in np.eye(self._output_count):
            space.include(self._outputs.pulled_back(unit[self._outputs.numbers]))
        return start

    def _cost_in(self, space: StateSpace) -> QuadraticCost:
        given = self._given["cost"].given | {"state_weight": self.running.of_coordinates(space), "output": None}
        if self._outputs.are_few:
            given["output"] = self._outputs.of_coordinates(space)
        if given["output_target"] is None:
            given["target"] = space.include(self.own_target)
        else:
            given["output_target"] = as_vector(given["output_target"], "output_target")
        return QuadraticCost(**given).gathered()

    def _bounded_outputs(self, space: StateSpace, visited: Array) -> Array:
        assert self.bounds is not None
        if self.bounds.outputs.are_few:
            return np.arange(self.bounds.outputs.count)
        return np.unique([number for point in visited for number in self.bounds.nearest_to(space.lifted(point))])

    def _sampler_in(self, space: StateSpace) -> Callable[[np.random.Generator], Array] | None:
        if self.sampler is None and self.certify_from is None:
            return None
        return lambda random: space.coordinates(self.drawn_start(random))

    def in_coordinates(self, space: StateSpace, starts: Array, visited: Array) -> Problem:
        """The problem for the modes that the space has now.

        Args:
            starts: coordinates, one a row; the initial state's first.
            visited: more such rows. Of many bounds, it holds those that these come nearest to.
        """
        options = {name: self._given[name] for name in _AS_THEY_ARE}
        options |= {name: space.coordinates(forces).T for name, forces in self._forces.items()}
        if len(starts) > 1:
            options |= {"other_starts": starts[1:], "certify_from": self._sampler_in(space)}
        if self.terminal is not None:
            options["terminal_cost"] = self.terminal.of_coordinates(space)
        if self._sensed:
            options["sensors"] = Sensors(self._sensed.of_coordinates(space), self._given["sensors"].given["noise"])
        numbers = self._bounded_outputs(space, np.vstack([starts[:1], visited])) if self.bounds else np.empty(0)
        if self.bounds is not None and numbers.size:
            output = self.bounds.outputs.of_coordinates(space, numbers)
            options["state_bounds"] = StateBounds(*self.bounds.sides_at(numbers), output=output)

        model = CompressedModel(self, space)
        problem = Problem(model, self._cost_in(space), self._given["controls"], starts[0], **options)
        problem.draws_together = True
        problem.stated = self
        if self.bounds is not None and problem.constraints is not None:  # messages use the user's own numbers
            faces = replace(problem.constraints.faces, rows=numbers[problem.constraints.faces.rows])
            quantity = "entry" if self.bounds.outputs.are_entries else "output"
            problem.constraints = replace(problem.constraints, faces=faces, quantity=quantity)
        return problem
