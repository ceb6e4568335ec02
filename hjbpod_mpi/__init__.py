"""Near-optimal feedback controllers for large nonlinear systems, by POD and Hamilton-Jacobi-Bellman.

The names in `__all__` are the public interface; every submodule is private. They load on first use, so
that `Controller` works where only NumPy is installed.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__
from .runtime.uncaught import end_all_ranks_on_uncaught_exception as _end_all_ranks_on_uncaught_exception

if TYPE_CHECKING:
    from .cases import load_case
    from .controller.feedback import Controller
    from .controller.observer import Observer
    from .errors import InputError, Interrupted, SimulationError
    from .files.problem_file import load_problem
    from .files.results import save_result
    from .pipeline.bellman import Bellman
    from .pipeline.one_grid import solve_hjb
    from .pipeline.result import Result
    from .pipeline.simulate import simulate
    from .pipeline.solve import solve
    from .problem.controls import ControlBox, ControlList
    from .problem.cost import FunctionCost, QuadraticCost
    from .problem.data_model import DataModel
    from .problem.distributed_model import DistributedModel
    from .problem.model import FunctionModel, Model, StepModel
    from .problem.nonlinearity import CubicModulus, Pointwise, Polynomial
    from .problem.parameters import Parameters
    from .problem.problem import Problem
    from .problem.quadratic_terms import QuadraticTerm
    from .problem.sensors import Sensors
    from .problem.state_bounds import StateBounds
    from .problem.steady_state import steady_state
    from .reduction.basis import Basis
    from .reduction.galerkin import reduce
    from .reduction.pod import pod
    from .reduction.snapshots import Snapshots, collect_snapshots
    from .settings import Settings
    from .simulation.plant import Trajectory

__all__ = [
    "Basis", "Bellman", "ControlBox", "ControlList", "Controller", "CubicModulus", "DataModel",
    "DistributedModel", "FunctionCost",
    "FunctionModel", "InputError", "Interrupted", "Model", "Observer", "Parameters",
    "Pointwise", "Polynomial", "Problem",
    "QuadraticCost", "QuadraticTerm", "Result", "Sensors", "Settings", "SimulationError", "Snapshots", "StateBounds",
    "StepModel", "Trajectory", "__version__", "collect_snapshots", "load_case", "load_problem", "pod", "reduce",
    "save_result", "simulate", "solve", "solve_hjb", "steady_state",
]  # fmt: skip

_NAMES_BY_MODULE = {
    "cases": "load_case",
    "controller.feedback": "Controller",
    "controller.observer": "Observer",
    "errors": "InputError Interrupted SimulationError",
    "files.problem_file": "load_problem",
    "files.results": "save_result",
    "pipeline.solve": "solve",
    "pipeline.result": "Result",
    "settings": "Settings",
    "pipeline.bellman": "Bellman",
    "pipeline.one_grid": "solve_hjb",
    "problem.controls": "ControlBox ControlList",
    "problem.cost": "FunctionCost QuadraticCost",
    "problem.data_model": "DataModel",
    "problem.distributed_model": "DistributedModel",
    "problem.model": "FunctionModel Model StepModel",
    "problem.nonlinearity": "CubicModulus Pointwise Polynomial",
    "problem.parameters": "Parameters",
    "problem.problem": "Problem",
    "problem.quadratic_terms": "QuadraticTerm",
    "problem.sensors": "Sensors",
    "problem.state_bounds": "StateBounds",
    "problem.steady_state": "steady_state",
    "reduction.basis": "Basis",
    "reduction.galerkin": "reduce",
    "reduction.pod": "pod",
    "reduction.snapshots": "Snapshots collect_snapshots",
    "simulation.plant": "Trajectory",
    "pipeline.simulate": "simulate",
}


def __getattr__(name: str) -> Any:
    for module, names in _NAMES_BY_MODULE.items():
        if name in names.split():
            if module not in ("controller.feedback", "controller.observer", "errors"):
                _end_all_ranks_on_uncaught_exception()
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
