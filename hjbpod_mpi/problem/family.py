"""A problem with parameters, or one that depends on the time. The route gets it with those as further states."""

import copy
import inspect
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sparse

from .._types import Array, Matrix
from ..errors import InputError
from .arrays import as_vector, is_function, positive_number
from .cost import AnyCost, FunctionCost, QuadraticCost
from .family_model import MatrixFamily, function_family, of_extended_states
from .model import AnyModel, FunctionModel, Model, StepModel
from .parameters import Bound, Family, Parameters, names_taken
from .problem import Problem
from .sensors import Sensors
from .state_bounds import StateBounds

_TARGETS = ("target", "output_target", "control_target")
_USUAL_ARGUMENTS = {"constraints": 2, "terminal_cost": 1, "diffusion": 1, "target_set": 1}
_AS_THEY_ARE = ("discount", "stepping", "name", "step", "horizon", "times")
_CLOCK_SHARE = 0.01  # of the states' reach, that the clock moves in a horizon; so it never counts as a motion
_PARAMETER_NOISE = 1e-6  # of the box, for an observer's reading of a measured parameter


def _functions_in(given: dict[str, Any]) -> dict[str, tuple[Any, int]]:
    """Each argument of a problem that may be a function, by its name, with the number of its usual arguments."""
    model, cost = given["model"], given["cost"]
    found = {name: (given[name], usual) for name, usual in _USUAL_ARGUMENTS.items()}
    if isinstance(model, FunctionModel):
        found["the model function"] = model.function.function, 2
    if isinstance(model, Model):
        found["source"] = model.source_function, 0
    if isinstance(cost, FunctionCost):
        found["the cost function"] = cost.given["function"], 2
    if isinstance(cost, QuadraticCost | FunctionCost):
        found |= {name: (cost.given.get(name), 0) for name in _TARGETS}
    return found


def is_a_family(given: dict[str, Any]) -> bool:
    """Whether these arguments of a `Problem` have parameters, or depend on the time."""
    is_stated = given["parameters"] is not None or given["period"] is not None
    has_matrices = bool(getattr(given["model"], "parametric", None))
    return is_stated or has_matrices or any(names_taken(*pair) for pair in _functions_in(given).values())


def _require_stated(given: dict[str, Any]) -> bool:
    """All that its functions ask for. Gives whether any asks for the time."""
    model, parameters = given["model"], given["parameters"]
    if not isinstance(parameters, Parameters | None):
        raise InputError("parameters must be Parameters(lower, upper).")
    taken = {name: names_taken(*pair) for name, pair in _functions_in(given).items()}
    for name, names in taken.items():
        if "p" in names and parameters is None:
            raise InputError(f"{name} takes p, but the problem has no parameters. Give parameters=Parameters(...).")
        if "t" in names and given["period"] is None and given["terminal_cost"] is None:
            raise InputError(
                f"{name} takes t, so the problem must repeat or end. Give a period; or a terminal_cost, which may be 0."
            )
    matrices = len(getattr(model, "parametric", ()))
    if matrices and matrices != (count := 0 if parameters is None else len(parameters.lower)):
        raise InputError(f"parametric has {matrices} matrices, but there are {count} parameters. Give one for each.")
    return any("t" in names for names in taken.values())


def _refuse_what_does_not_combine(given: dict[str, Any]) -> None:
    model = given["model"]
    remedies = {
        "a model without equations": (not getattr(model, "has_equations", True), "Make them entries of its state"),
        "a complex model": (getattr(model, "is_complex", False), "State its real and imaginary parts"),
        "set_point_range": (given["set_point_range"] is not None, "Let output_target be a function of p"),
        "disturbance": (given["disturbance"] is not None, "Make it a parameter that is not measured"),
        "noise": (bool(given["noise"]), "State it as a diffusion"),
        "stepping = 'semi-implicit'": (given["stepping"] == "semi-implicit", "Leave stepping out"),
    }
    for name, (is_given, remedy) in remedies.items():
        if is_given:
            raise InputError(f"{name} cannot be combined with parameters or the time. {remedy}.")


def _at(function: Any, usual: int, parameters: Array) -> Any:
    """At these parameters and the time 0: the function of its usual arguments; or its value, if it has none."""
    if not names_taken(function, usual):
        return function
    bound = Bound(function, usual)
    return (lambda *arguments: bound(*arguments, parameters, 0.0)) if usual else bound(parameters, 0.0)


def _nominal_model(model: AnyModel, nominal: Array) -> AnyModel:
    if isinstance(model, Model):
        member = copy.copy(model)
        member.operator = sum(
            (p * matrix for p, matrix in zip(nominal, model.parametric, strict=False)), model.operator
        )
        if model.source_function is not None:
            member.source = as_vector(_at(model.source_function, 0, nominal), "what source returns", model.size)
        member.parametric, member.source_function = [], None
        return member
    function = _at(model.function.function, 2, nominal)
    if isinstance(model, StepModel):
        return StepModel(function, model.size, model.inputs)
    return FunctionModel(function, model.size, model.inputs, mass=model.mass, jacobian=_at(model.jacobian, 2, nominal))


def _nominal_member(given: dict[str, Any], nominal: Array) -> Problem:
    """The plain problem at the nominal parameters and the time 0, which checks and completes all arguments."""
    options = {name: _at(value, _USUAL_ARGUMENTS.get(name, 9), nominal) for name, value in given.items()}
    options |= {"parameters": None, "period": None}
    model, cost = given["model"], given["cost"]
    if isinstance(model, Model | FunctionModel) and isinstance(cost, QuadraticCost | FunctionCost):
        options["model"] = _nominal_model(model, nominal)
        parts = {name: _at(value, 2 * (name == "function"), nominal) for name, value in cost.given.items()}
        options["cost"] = type(cost)(**parts)
    if given["terminal_cost"] is None and given["target_set"] is None:
        options["terminal_cost"] = 0  # no equilibrium has to be admissible
    return Problem(**options)


def _padded(matrix: Matrix, further: int, square: bool = False) -> Matrix:
    """With zero columns for the further states; if `square`, with such rows too."""
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.resize((matrix.shape[0] + square * further, matrix.shape[1] + further))
    return matrix


class _Tracking:
    """A quadratic cost whose targets are functions of the parameters or the time."""

    def __init__(self, given: dict[str, Any], nominal: QuadraticCost) -> None:
        self._cost = nominal
        self._moving = {name: Bound(given[name], 0) for name in _TARGETS if is_function(given[name])}

    def _less(self, values: Any, name: str, usual: Array, parameters: Any, time: Any) -> Any:
        if name not in self._moving:
            return (values.T - usual).T
        target = self._moving[name](parameters, time)
        return values - (np.stack(list(target)) if isinstance(target, list | tuple) else target)

    def deviations(self, state: Any, parameters: Any, time: Any) -> Any:
        """Of what is weighed: the state, or its outputs."""
        cost = self._cost
        if "output_target" in self._moving:
            return self._less(cost.output @ state, "output_target", cost.target, parameters, time)
        deviations = self._less(state, "target", cost.target, parameters, time)
        return deviations if cost.output is None else cost.output @ deviations

    def running(self, y: Any, u: Any, p: Any, t: Any) -> Any:
        """The running cost."""
        cost = self._cost
        deviations = self.deviations(y, p, t)
        offsets = self._less(u, "control_target", cost.control_target, p, t)
        price = (deviations * (cost.state_weight @ deviations)).sum(axis=0)
        return price + (offsets * (cost.control_weight @ offsets)).sum(axis=0)

    def terminal(self, weight: Matrix, y: Any, p: Any, t: Any) -> Any:
        """That of a weight."""
        deviations = self.deviations(y, p, t)
        return (deviations * (weight @ deviations)).sum(axis=0)


class FamilyProblem(Problem):
    """What `Problem(...)` makes if it has parameters or depends on the time. It has the nominal member's attributes.

    Attributes:
        extended: the problem whose further states are the parameters and the time.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        given = arguments_of(arguments, options)
        has_clock = _require_stated(given)
        _refuse_what_does_not_combine(given)
        parameters = given["parameters"]
        member = _nominal_member(given, np.empty(0) if parameters is None else parameters.nominal)
        recedes = given["terminal_cost"] is None and given["target_set"] is None
        if recedes:
            member.set_out_from_the_start()
        vars(self).update(vars(member))
        self.parameters = parameters
        self.period = None if given["period"] is None else positive_number(given["period"], "period")
        self._given = given
        self._member = member
        self._layout = self._family(has_clock)
        self.extended = self._extended()
        if recedes:
            self.terminal_cost = None
            self.extended = self.extended.receding(self._steps_a_period() if has_clock else 1)

    def _steps_a_period(self) -> int:
        assert self.period is not None
        steps = self.period / self.typical_step
        if abs(steps - round(steps)) > 1e-6 * steps or steps < 1.5:
            raise InputError(
                f"the period is {steps:.6g} steps, but must be a whole number of two or more. Change step."
            )
        return round(steps)

    def _family(self, has_clock: bool) -> Family:
        """Each parameter's states reach about as far as the plant's own, so that distances weigh them alike."""
        member = self._member
        sizes = np.abs(member.initial_state - member.target) / member.scales
        reach = sizes.max() or 0.3 * np.abs(member.initial_state / member.scales).max() or 1.0
        box = self.parameters
        halves = np.empty(0) if box is None else np.where(box.upper > box.lower, (box.upper - box.lower) / 2, 1.0)
        units = np.append(halves, [member.times[-1] / _CLOCK_SHARE] if has_clock else []) / reach
        whole_steps = member.typical_step if member.stepping == "discrete" else 0.0
        return Family(member.model.size, box, units, has_clock, self.period or np.inf, whole_steps)

    def _function(self, function: Any, usual: int) -> Any:
        """For the extended states."""
        return partial(of_extended_states, Bound(function, usual), self._layout)

    def _model(self) -> AnyModel:
        model = self._given["model"]
        if isinstance(model, FunctionModel):
            return function_family(model, self._layout)
        source = model.source_function and Bound(model.source_function, 0)
        return MatrixFamily(model, model.parametric, source, self._layout)

    def _costs(self) -> tuple[AnyCost, Any]:
        """The running cost, and the terminal one as a problem takes it."""
        cost = self._member.cost
        given = self._given["cost"].given
        further = len(self._layout.units)
        terminal = self._given["terminal_cost"]
        target = self._layout.extended(cost.target)
        shared = {"target": target, "control_target": cost.control_target, "slew_weight": cost.slew_weight}
        tracking = _Tracking(given, cost) if isinstance(cost, QuadraticCost) else None
        if is_function(terminal):
            terminal = self._function(terminal, 1)
        elif terminal is not None:
            weighed = QuadraticCost(terminal, output=getattr(cost, "output", None)).gathered()
            weighed = weighed.fitted_to(self._member.model)
            weighed.target = cost.target
            price = (tracking or _Tracking(weighed.given, weighed)).terminal
            terminal = self._function(lambda y, p, t: price(weighed.state_weight, y, p, t), 1)

        if not isinstance(cost, QuadraticCost) or tracking is None:
            return FunctionCost(self._function(given["function"], 2), **shared), terminal
        if any(is_function(given[name]) for name in _TARGETS):
            if cost.cross_weight is not None:
                raise InputError("cross_weight takes fixed targets. State the cost as a FunctionCost.")
            return FunctionCost(self._function(tracking.running, 2), **shared), terminal
        weight = cost.state_weight if cost.output is not None else _padded(cost.state_weight, further, square=True)
        output = None if cost.output is None else _padded(cost.output, further)
        cross = None if cost.cross_weight is None else np.pad(cost.cross_weight, ((0, further), (0, 0)))
        return QuadraticCost(weight, cost.control_weight, output=output, cross_weight=cross, **shared), terminal

    def _starts(self) -> dict[str, Any]:
        """Parameters are drawn independently of the starts."""
        member = self._member
        family = self._layout

        def drawn(random: np.random.Generator) -> Array:
            if member.sampler or member.certify_from:
                return family.extended(member.sampled_starts(random, 1)[0], family.drawn(random))
            return family.extended(random.choice(member.given_starts), family.drawn(random))

        if member.sampler is not None or family.count:
            return {"other_starts": drawn}
        others = None if member.other_starts is None else family.extended(member.other_starts)
        return {"other_starts": others, "certify_from": member.certify_from and drawn}

    def _sensors(self) -> Sensors | None:
        """What the controller is told counts as read too: the measured parameters, and the time."""
        sensors = self._member.sensors
        family = self._layout
        if sensors is None:
            return None
        told = np.setdiff1d(family.places, family.hidden)
        size = family.first + len(family.units)
        rows = sparse.csr_array(sparse.eye_array(size))[told]
        widest_range = np.ptp(family.box, axis=0).max(initial=0)
        noise = np.append(sensors.noise, np.full(len(told), _PARAMETER_NOISE * widest_range))
        return Sensors(sparse.vstack([_padded(sensors.matrix, len(family.units)), rows]), noise)

    def _diffusion(self) -> Any:
        given = self._given["diffusion"]
        further = len(self._layout.units)
        size = self._layout.first

        def padded(forces: Any) -> Array:
            forces = forces.toarray() if sparse.issparse(forces) else np.asarray(forces, float)
            return np.pad(forces.reshape(size, -1) if forces.ndim else forces * np.eye(size), ((0, further), (0, 0)))

        if is_function(given):
            function = self._function(given, 1)
            return lambda state: padded(function(state))
        return None if given is None else padded(given)

    def _extended(self) -> Problem:
        member = self._member
        given = self._given
        family = self._layout
        further = len(family.units)
        cost, terminal = self._costs()
        options = {name: given[name] for name in _AS_THEY_ARE} | self._starts()
        for name in ("constraints", "target_set"):
            options[name] = given[name] and self._function(given[name], _USUAL_ARGUMENTS[name])
        if member.state_bounds is not None:
            bounds = member.state_bounds
            options["state_bounds"] = StateBounds(bounds.lower, bounds.upper, output=_padded(bounds.matrix, further))
        if member.periodic is not None:
            options["periodic"] = {int(entry): member.periodic[entry] for entry in np.flatnonzero(member.periodic)}
        if terminal is None and given["target_set"] is None:
            terminal = 0
        start = family.extended(member.initial_state)
        options |= {"terminal_cost": terminal, "sensors": self._sensors(), "diffusion": self._diffusion()}
        problem = Problem(self._model(), cost, member.controls, start, **options)
        if problem.constraints is not None and member.constraints is not None:  # messages use the user's own words
            problem.constraints.quantity = member.constraints.quantity
            problem.constraints.faces.rows[:] = member.constraints.faces.rows
        problem.cost.warnings = member.cost.warnings
        scales = np.append(member.scales, np.ones(further))
        return problem.replaced(family=family, stated=self, admit=family.admitted, notes=self.notes, scales=scales)


def arguments_of(arguments: tuple[Any, ...], options: dict[str, Any]) -> dict[str, Any]:
    """Those of a call of `Problem`, each by its name."""
    bound = inspect.signature(Problem.__init__).bind(None, *arguments, **options)
    bound.apply_defaults()
    return {name: value for name, value in bound.arguments.items() if name != "self"}
