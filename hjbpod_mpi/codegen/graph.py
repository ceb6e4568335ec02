"""Record scalar operations, without repeats and without those that constants make needless."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from .tape import OPERATIONS, Tape, in_numpy

_NUMBERS = {name: number for number, name in enumerate(OPERATIONS)}
_MOST_MULTIPLIED = 16  # higher powers go to `pow`


class Untraceable(Exception):
    """Its text says what a function did that no graph can hold."""


class Node:
    """A value that depends on the inputs of its `graph`."""

    __slots__ = ("arguments", "graph", "number", "operation")

    def __init__(self, graph: "Graph", number: int, operation: str, arguments: tuple["Value", ...]) -> None:
        self.graph = graph
        self.number = number
        self.operation = operation
        self.arguments = arguments


Value: TypeAlias = Node | float


def _power(base: Node, exponent: float) -> Value | None:
    whole = int(abs(exponent)) if abs(exponent) <= _MOST_MULTIPLIED else None
    if whole is None or abs(exponent) - whole not in (0, 0.5):
        return None
    if exponent < 0:
        return apply("divide", 1.0, apply("power", base, -exponent))
    if exponent < 1:
        return apply("sqrt", base) if exponent else 1.0
    return apply("multiply", apply("power", base, exponent - 1), base)


def _shortcut(operation: str, arguments: tuple[Value, ...]) -> Value | None:
    """The result, if it needs no such operation. A factor 0 wins over NaN, which keeps derivatives sparse."""
    call: tuple[Any, ...] = operation, *arguments
    match call:
        case ("add", 0.0, other) | ("add" | "subtract", other, 0.0) | ("multiply", 1.0, other):
            return other
        case ("multiply", 0.0, _) | ("divide", 0.0, _):
            return 0.0
        case ("subtract", 0.0, other) | ("multiply", -1.0, other):
            return apply("negative", other)
        case ("negative", Node(operation="negative", arguments=(other,))) | ("divide", other, 1.0):
            return other
        case ("power", Node() as base, float() as exponent):
            return _power(base, exponent)
        case ("where", float() as condition, chosen, otherwise):
            return chosen if condition else otherwise
        case ("where", _, chosen, otherwise) if _key(chosen) == _key(otherwise):
            return chosen
    return None


def _key(value: Value) -> int | str:
    return value.number if isinstance(value, Node) else value.hex()


def apply(operation: str, *arguments: Value) -> Value:
    """One of `OPERATIONS`, in the graph of its arguments; at once if they are all constants."""
    graph = next((argument.graph for argument in arguments if isinstance(argument, Node)), None)
    if graph is None:
        with np.errstate(all="ignore"):
            return float(in_numpy(operation, *arguments))
    if operation in ("add", "multiply"):
        arguments = tuple(sorted(arguments, key=lambda value: value.number if isinstance(value, Node) else -1))
    shortcut = _shortcut(operation, arguments)
    return graph.node(operation, arguments) if shortcut is None else shortcut


class Graph:
    """Raises `Untraceable` once it has more than `most` nodes."""

    def __init__(self, inputs: int, most: float = np.inf) -> None:
        self.inputs = [Node(self, number, "input", ()) for number in range(inputs)]
        self._nodes: dict[tuple[Any, ...], Node] = {}
        self._most = most

    def node(self, operation: str, arguments: tuple[Value, ...]) -> Node:
        key = (operation, *map(_key, arguments))
        if key not in self._nodes:
            if any(isinstance(argument, Node) and argument.graph is not self for argument in arguments):
                raise Untraceable("it keeps values from one call to the next")
            if len(self._nodes) >= self._most:
                raise Untraceable(f"it takes more than {self._most:,} operations")
            self._nodes[key] = Node(self, len(self.inputs) + len(self._nodes), operation, arguments)
        return self._nodes[key]

    def tape(self, outputs: Sequence[Value]) -> Tape:
        """Of the nodes that these need."""
        needed = {_key(value): value for value in outputs}
        for node in reversed(self._nodes.values()):
            if node.number in needed:
                needed |= {_key(value): value for value in node.arguments}
        constants = [value for value in needed.values() if not isinstance(value, Node)]
        nodes = [node for node in self._nodes.values() if node.number in needed]
        values: list[Value] = [*self.inputs, *constants, *nodes]
        places = {_key(value): place for place, value in enumerate(values)}
        rows = [[_NUMBERS[n.operation], *(places[_key(value)] for value in n.arguments), -1, -1][:4] for n in nodes]
        return Tape(
            len(self.inputs),
            np.array(constants, float),
            np.array(rows, np.int64).reshape(-1, 4),
            np.array([places[_key(value)] for value in outputs], np.int64),
        )
