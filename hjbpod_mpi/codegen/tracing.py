"""Turn a function that is written in NumPy into a tape, by calling it with symbols."""

import inspect
import traceback
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .graph import Graph, Node, Untraceable, Value, apply
from .side_effects import undoing_of
from .stand_ins import standing_in
from .symbols import CALL, Call, Symbol, as_symbols, objects, value_of
from .tape import Tape

MOST_OPERATIONS = 12_000  # beyond, compiling takes longer than it saves
_MOST_PATHS = 256  # through the branches of a traced function
_OUTSIDE_ITS_DOMAIN = (ArithmeticError, AssertionError, IndexError, RuntimeError, UnboundLocalError, ValueError)
_LIBRARIES = ("numpy", "scipy", "numba")


def _source_of(function: Any) -> Any:
    """The Python function behind a partial, a method or a callable object."""
    while isinstance(function, partial):
        function = next((argument for argument in function.args if callable(argument)), function.func)
    function = getattr(function, "__wrapped__", function)
    return function if inspect.isroutine(function) else type(function).__call__


def _place(error: BaseException | None, function: Any) -> str:
    """The last line of the user's that ran; failing that, the first of their function."""
    package = Path(__file__).parents[1]
    frames = traceback.extract_tb(error.__traceback__) if error else []
    for frame in reversed(frames):
        path = Path(frame.filename)
        if not set(_LIBRARIES) & set(path.parts) and (package not in path.parents or path.parent.name == "cases"):
            return f"{path.name}, line {frame.lineno}" + (f" (`{frame.line}`)" if frame.line else "")
    code = getattr(_source_of(function), "__code__", None)
    return f"{Path(code.co_filename).name}, line {code.co_firstlineno}" if code else "its call"


class _Paths:
    """Follows each branch of a function both ways, and joins the results by `where`."""

    def __init__(self, function: Callable[..., Any], graph: Graph, sizes: Sequence[int]) -> None:
        self._function = function
        self._graph = graph
        self._sizes = sizes
        self._calls = 0
        self._lengths: dict[Node, int] = {}
        self._undo_side_effects = undoing_of(function)
        self.last_error: Exception | None = None

    def _called(self, call: Call) -> list[Value] | None:
        """None where the function raises an error of its own."""
        calls = self._calls
        if calls >= _MOST_PATHS:
            raise Untraceable(f"it branches in more than {_MOST_PATHS} ways")
        inputs = objects([Symbol(node) for node in self._graph.inputs])
        arguments = [as_symbols(part.copy()) for part in np.split(inputs, np.cumsum(self._sizes)[:-1])]
        self._calls = calls + 1
        token = CALL.set(call)
        results = None
        try:
            results = [value_of(entry) for entry in objects(self._function(*arguments)).flat]
        except Exception as error:
            self.last_error = error
            if isinstance(error, IndexError) and call.index:
                self._lengths.setdefault(*call.index)
            if not call.refusal and (not isinstance(error, _OUTSIDE_ITS_DOMAIN) or not call.taken):
                raise
        finally:
            CALL.reset(token)
            self._undo_side_effects()
        if call.refusal:
            raise call.refusal
        return results

    def outputs(self, taken: dict[Node, bool]) -> list[Value] | None:
        call = Call(taken, self._lengths)
        found = self._called(call)
        path = list(call.taken.items())
        for depth in reversed(range(len(taken), len(path))):
            condition = path[depth][0]
            other = self.outputs(dict(path[:depth]) | {condition: False})
            if found is not None or other is not None:
                missing: list[Value] = [np.nan] * len(found or other or ())
                found = [
                    apply("where", condition, *pair) for pair in zip(found or missing, other or missing, strict=True)
                ]
        return found


def trace(function: Callable[..., Any], *sizes: int, most_operations: int = MOST_OPERATIONS) -> Tape:
    """Of a function of vectors with these lengths, which follow one another as the tape's inputs.

    Raises `Untraceable`, which names the line. Nothing here proves the tape right: compare it with the function.
    """
    function = getattr(function, "py_func", function)  # Numba's
    graph = Graph(sum(sizes), most_operations)
    paths = _Paths(function, graph, sizes)
    try:
        with standing_in(getattr(_source_of(function), "__globals__", {})), warnings.catch_warnings(action="ignore"):
            outputs = paths.outputs({})
            if outputs is None:
                raise paths.last_error or Untraceable("it gives nothing")
    except Exception as error:
        reason = str(error) if isinstance(error, Untraceable) else f"{type(error).__name__}: {error}"
        raise Untraceable(f"at {_place(error, function)}, {reason.splitlines()[0][:120].rstrip('.')}") from None
    return graph.tape(outputs)
