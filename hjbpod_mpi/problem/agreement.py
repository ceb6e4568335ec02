"""Check that all ranks were given the same problem, and that its functions give the same values each time."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from .._types import Array, Comm
from ..errors import InputError
from ..runtime.collective import on_each
from ..runtime.sameness import require_same
from .cost import FunctionCost
from .distributed import DistributedProblem
from .family import FamilyProblem
from .model import AnyModel, FunctionModel
from .problem import Problem

_PROBED_SIZES = (0.1, 1.0, 3.0)  # times the start's distance from the target
_REPEATABLE = 1e-7  # leaves room for an iterative solver inside a function
_OF_A_MODEL = ("size", "inputs", "operator", "input", "mass", "source")
_OF_A_COST = ("state_weight", "control_weight", "output", "slew_weight", "cross_weight", "target", "control_target")
_OF_A_PROBLEM = ("initial_state", "other_starts", "times", "discount", "stepping", "noise", "periodic", "disturbance")


def _probes(problem: Problem) -> Iterator[tuple[Array, Array]]:
    random = np.random.default_rng(3)
    start = problem.initial_state
    lower, upper = problem.working_box
    reach = np.abs(start - problem.target) + 0.01 * (np.abs(start - problem.target).max() or 1.0)
    yield start, problem.rest_control
    for size in _PROBED_SIZES:
        state = problem.target + size * reach * random.uniform(-1, 1, len(start))
        yield state, problem.controls.nearest(random.uniform(lower, upper))


def _values(function: Callable[[Array, Array], Any], probes: list[tuple[Array, Array]]) -> Array:
    found = []
    for number, (state, control) in enumerate(probes):
        with np.errstate(all="ignore"), suppress(*([Exception] if number else [])):  # a made-up one may be out of range
            found.append(np.nan_to_num(np.ravel(function(state, control)), posinf=0, neginf=0))
    return np.concatenate(found)


def _is_repeatable(function: Callable[[Array, Array], Any], probes: list[tuple[Array, Array]]) -> bool:
    first, second = _values(function, probes), _values(function, probes)
    allowed = _REPEATABLE * (np.abs(first) + 1e-3 * np.abs(first).max(initial=0))
    return first.shape == second.shape and bool(np.all(np.abs(first - second) <= allowed))


def parts_of_a_model(model: AnyModel) -> dict[str, Any]:
    return {f"the model's {name}": getattr(model, name, None) for name in _OF_A_MODEL}


def _parts(problem: Problem, may_be_random: bool) -> dict[str, Any]:
    model = problem.model
    cost = problem.cost
    probes = list(_probes(problem))
    parts = parts_of_a_model(model) | {name: getattr(problem, name) for name in _OF_A_PROBLEM}
    parts |= {name: getattr(cost, name, None) for name in _OF_A_COST}
    parts |= {f"the controls' {name}": getattr(problem.controls, name) for name in ("lower", "upper", "max_slew")}
    parts |= {"the controls": problem.controls.values, "set_point_range": problem.set_point_range}
    parts["sensors"] = problem.sensors and [problem.sensors.matrix, problem.sensors.noise]
    parts["the recorded runs"] = [[run.controls, run.read(0, 1)] for run in getattr(model, "recordings", ())]
    columns = np.column_stack([state for state, _ in probes])
    parts["state_bounds"] = problem.constraints and problem.constraints.faces.matrix @ columns
    parts["constraints"] = problem.constraints and _values(problem.constraints.excess, probes)
    for name in ("terminal_cost", "diffusion", "target_set"):
        part = getattr(problem, name)
        parts[name] = part and _values(lambda y, _, f=part: f(y[:, None]), probes)  # type: ignore[misc]
    functions: dict[str, Any] = {"the cost function": cost.evaluate} if isinstance(cost, FunctionCost) else {}
    if model.has_equations and not model.is_linear:
        functions["the model function" if isinstance(model, FunctionModel) else "the model's nonlinearity"] = model.rate
    for name, function in functions.items():
        if _is_repeatable(function, probes):
            parts[name] = _values(function, probes)
        elif not may_be_random:
            raise InputError(
                f"{name} gives other values each time that it is called with the same arguments, so no value function "
                "exists for it. Take the random numbers, or its memory, out of it; state noise as diffusion."
            )
    return parts


def require_one_problem(problem: Problem, comm: Comm, may_be_random: bool = False, **others: Any) -> None:
    """Collective. `others` are further arguments, which all ranks must share too."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, not {problem!r:.60}.")
    if isinstance(problem, DistributedProblem):
        raise InputError("only solve and simulate take a DistributedModel.")
    if isinstance(problem, FamilyProblem):
        raise InputError("only solve and simulate take parameters, or functions of the time.")
    if comm.size > 1 or not may_be_random:
        require_same(on_each(comm, lambda: _parts(problem, may_be_random)) | others, comm)
