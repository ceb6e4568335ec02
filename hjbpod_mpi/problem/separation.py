"""Separate the tape of a large `FunctionModel` into matrices and pointwise terms.

A discretised PDE is linear but for a few small formulas that recur at every point of its mesh. Its tape shows them.
The linear part is then projected exactly, and empirical interpolation runs a formula's slice of the tape at a few
points only, so that a reduced step does not grow with the mesh. The Jacobian becomes sparse too.
"""

import heapq
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cache
from typing import TypeAlias

import numpy as np
import scipy.sparse as sparse

from .._types import Array, Matrix
from ..codegen.graph import Graph, Untraceable, Value, apply
from ..codegen.tape import OPERATIONS, Tape
from ..codegen.tracing import MOST_OPERATIONS, trace
from .model import FunctionModel, Model
from .nonlinearity import TapedPointwise

MOST_STATES = 20_000  # beyond, the trace takes longer than a solve
_OPERATIONS_A_STATE = 150  # with more, the function is no stencil on a mesh
_LONGEST_FORMULA = 400  # operations; a longer one couples the whole mesh
_MOST_FORMULAS = 40  # each is compiled, and interpolated on its own

_ONE = -1  # the key of the constant in a `_Sum`
_SEVERAL = -2  # in place of the one input on which a value depends

_Sum: TypeAlias = dict[int, float]  # coefficients, by the numbers of the tape's values
_Step: TypeAlias = tuple[str | int, ...]  # ("leaf",), or an operation and the places of earlier steps


class SeparatedModel(Model):
    """The `Model` that a `FunctionModel`, its `original`, turned out to be."""

    original: FunctionModel


class _Values:
    """What each value of a tape is: an input, a constant, a sum of earlier values, or a nonlinear operation."""

    def __init__(self, tape: Tape) -> None:
        self.inputs = tape.inputs
        self.constants = dict(enumerate(tape.constants.tolist(), tape.inputs))
        self.operations: dict[int, tuple[str, list[int]]] = {}
        self._sums: dict[int, list[tuple[int, float]]] = {}
        # For values that are affine in the inputs: the one input that they depend on, or `_SEVERAL`
        self.affine_in = {number: number for number in range(tape.inputs)}
        for number, (code, *padded) in enumerate(tape.code.tolist(), tape.inputs + len(self.constants)):
            arguments = [argument for argument in padded if argument >= 0]
            self.operations[number] = OPERATIONS[code], arguments
            self._record_if_a_sum(number, OPERATIONS[code], arguments)
        self.expanded = cache(self._expanded)

    def _record_if_a_sum(self, number: int, operation: str, arguments: list[int]) -> None:
        first, last = arguments[0], arguments[-1]
        if operation in ("add", "subtract"):
            parts = [(first, 1.0), (last, 1.0 if operation == "add" else -1.0)]
        elif operation == "negative":
            parts = [(first, -1.0)]
        elif operation == "multiply" and first in self.constants:  # a graph puts the constant first
            parts = [(last, self.constants[first])]
        elif operation == "divide" and self.constants.get(last):
            parts = [(first, 1 / self.constants[last])]
        else:
            return
        self._sums[number] = parts
        varying = [part for part, _ in parts if part not in self.constants]
        if all(part in self.affine_in for part in varying):
            inputs = {self.affine_in[part] for part in varying}
            self.affine_in[number] = inputs.pop() if len(inputs) == 1 else _SEVERAL

    def _expanded(self, number: int) -> _Sum:
        """A value as a sum of inputs, nonlinear operations and a constant."""
        result: _Sum = defaultdict(float)
        weights = {number: 1.0}
        waiting = [-number]
        while waiting:  # the latest first, so that each has its whole weight when it is taken
            value = -heapq.heappop(waiting)
            weight = weights.pop(value)
            if value in self.constants:
                result[_ONE] += weight * self.constants[value]
            elif value not in self._sums:
                result[value] += weight
            for part, factor in self._sums.get(value, ()):
                if part not in weights:
                    heapq.heappush(waiting, -part)
                weights[part] = weights.get(part, 0.0) + weight * factor
        return result

    def formula(self, root: int) -> tuple[tuple[_Step, ...], list[int]]:
        """The steps that give a nonlinear value, and the values at their leaves. Equal formulas have equal steps."""
        steps: list[_Step] = []
        leaves: list[int] = []
        places: dict[int, int] = {}

        def visit(number: int, depth: int) -> int:
            if len(steps) + depth > _LONGEST_FORMULA:
                raise Untraceable("a nonlinear term couples the whole state")
            # Constants are not shared, since two that are equal at one point may differ at the next.
            if number in places and number not in self.constants:
                return places[number]
            if number not in self.operations or self.affine_in.get(number) == _SEVERAL:
                leaves.append(number)
                steps.append(("leaf",))
            else:
                operation, arguments = self.operations[number]
                steps.append((operation, *[visit(argument, depth + 1) for argument in arguments]))
            places[number] = len(steps) - 1
            return places[number]

        visit(root, 0)
        return tuple(steps), leaves


def _matrix(sums: list[_Sum], columns: list[int] | range) -> Matrix:
    """A row for each sum, with its coefficients of the values `columns`."""
    places = {number: place for place, number in enumerate(columns)}
    entries = [(c, row, places[key]) for row, one in enumerate(sums) for key, c in one.items() if key in places and c]
    coefficients, *where = np.reshape(entries, (-1, 3)).T
    return sparse.csr_array((coefficients, np.array(where, int)), shape=(len(sums), len(places)))


def _constants(sums: list[_Sum]) -> Array:
    return np.array([one.get(_ONE, 0.0) for one in sums])


@dataclass
class _Formula:
    """The nonlinear values that one formula gives, and for each the values at its leaves."""

    roots: list[int] = field(default_factory=list)
    leaves: list[list[int]] = field(default_factory=list)


def _pointwise_term(values: _Values, steps: tuple[_Step, ...], formula: _Formula, outer: Matrix) -> TapedPointwise:
    """Each leaf becomes a field, unless it is the same constant at all points."""
    size = outer.shape[0]
    by_leaf = list(zip(*formula.leaves, strict=True))
    is_fixed = [numbers[0] in values.constants and len(set(numbers)) == 1 for numbers in by_leaf]
    graph = Graph(is_fixed.count(False))
    fields = iter(graph.inputs)
    leaves = (
        values.constants[numbers[0]] if fixed else next(fields)
        for numbers, fixed in zip(by_leaf, is_fixed, strict=True)
    )
    results: list[Value] = []
    for operation, *places in steps:
        arguments = [results[int(place)] for place in places]
        results.append(next(leaves) if operation == "leaf" else apply(str(operation), *arguments))
    sums = [values.expanded(n) for numbers, fixed in zip(by_leaf, is_fixed, strict=True) if not fixed for n in numbers]
    if _matrix(sums, range(size, values.inputs)).nnz:
        raise Untraceable("a control enters a nonlinear term")
    return TapedPointwise(graph.tape(results[-1:]), _matrix(sums, range(size)), outer, _constants(sums))


def _bilinear_factors(values: _Values, root: int, size: int) -> tuple[_Sum, _Sum] | None:
    """If a value is an affine function of the controls times one of the state: those two."""
    operation, arguments = values.operations[root]
    if operation == "multiply" and all(argument in values.affine_in for argument in arguments):
        for of_controls, of_state in (map(values.expanded, arguments), map(values.expanded, arguments[::-1])):
            if not any(0 <= key < size for key in of_controls) and max(of_state) < size:
                return of_controls, of_state
    return None


def separated(original: FunctionModel) -> SeparatedModel:
    """The same equation by matrices and terms. Raises `Untraceable`, with the reason, if it has no such form."""
    size, inputs = original.size, original.inputs
    most = max(MOST_OPERATIONS, _OPERATIONS_A_STATE * size)
    tape = trace(original.function.function, size, inputs, most_operations=most)
    if len(tape.outputs) != size:
        raise Untraceable(f"it gives {len(tape.outputs)} values")
    values = _Values(tape)
    rates = [values.expanded(output) for output in tape.outputs.tolist()]
    formulas: dict[tuple[_Step, ...], _Formula] = defaultdict(_Formula)
    products: dict[int, tuple[_Sum, _Sum]] = {}
    for root in sorted({key for rate in rates for key in rate if key >= tape.inputs}):
        if factors := _bilinear_factors(values, root, size):
            products[root] = factors
            continue
        steps, leaves = values.formula(root)
        formulas[steps].roots.append(root)
        formulas[steps].leaves.append(leaves)
    if len(formulas) > _MOST_FORMULAS:
        raise Untraceable(f"it has more than {_MOST_FORMULAS} different nonlinear terms")

    # Each product is (a @ u + a0) * (b @ y + b0), and enters the rates by `outer`.
    outer = _matrix(rates, list(products))
    of_controls, of_state = ([factors[side] for factors in products.values()] for side in (0, 1))
    a, a0 = _matrix(of_controls, range(size, size + inputs)).toarray(), _constants(of_controls)
    b, b0 = _matrix(of_state, range(size)), _constants(of_state)
    operator = _matrix(rates, range(size)) + outer @ b.multiply(a0[:, None])
    by_controls = _matrix(rates, range(size, size + inputs)).toarray() + outer @ (a * b0[:, None])
    source = _constants(rates) + outer @ (a0 * b0)
    if not np.isfinite(operator.sum() + by_controls.sum() + source.sum()):
        raise Untraceable("one of its coefficients is not finite")
    model = SeparatedModel(
        operator,
        by_controls,
        mass=original.mass,
        source=source if source.any() else None,
        bilinear=[outer @ b.multiply(column[:, None]) if column.any() else None for column in a.T],
    )
    model.terms = [_pointwise_term(values, steps, one, _matrix(rates, one.roots)) for steps, one in formulas.items()]
    model.original = original
    return model
