"""The state that a cost aims at."""

from typing import Any

import numpy as np
import scipy.sparse as sparse

from .._types import Array, Matrix
from ..errors import InputError
from .arrays import as_vector, dense, numeric_array
from .mass import row_units
from .model import AnyModel
from .stacking import stacked_vectors
from .steady import Rest, rest_with_outputs, shortest_solution, unrest

_AT_REST = 1e-6  # residuals below this are all equally good


def given_target(vector: Any, name: str) -> Array | None:
    return None if vector is None else numeric_array(vector, name, as_vector)


def full_target(vector: Array | None, name: str, size: int, stacked: bool = False) -> Array:
    """One number stands for all entries, and none for zeros."""
    if vector is not None and stacked:
        vector = stacked_vectors(vector, name, size)
    if vector is None or vector.size == 1:
        return np.zeros(size) + (0 if vector is None else as_vector(vector, name))
    return as_vector(vector, name, size)


def doubts_about(target: Array | None, is_a_number: bool, output: Matrix, model: AnyModel) -> list[str]:
    """As many entries as there are outputs suggest that it was meant for those. A vector is then refused."""
    copies = 2 if model.is_complex else 1
    if target is None or output is None or not target.any() or len(target) in (model.size, model.size // copies):
        return []
    both_agree = len(target) == copies == 1 and np.allclose(output @ np.ones(model.size), 1)
    if both_agree or len(target) * copies != output.shape[0]:
        return []
    advice = f"For a target of the outputs use output_target; a state to reach has {model.size // copies} entries."
    if not is_a_number:
        raise InputError(f"target has {len(target)} entries, as many as there are outputs. {advice}")
    return [f"target is one number, and was taken for every state, not for the output. {advice}"]


def state_with_outputs(
    model: AnyModel, output: Matrix, weight: Matrix, wanted: Array, control: Array, start: Array | None
) -> Array:
    """Any such state gives the same cost. The best to linearise at is one where the model rests, under a control near
    to `control`. Zero may lie outside a nonlinear model's domain, so that is also sought from the `start`."""
    if not model.has_equations:
        return nearest_with_outputs(np.zeros(model.size), output, weight, wanted)
    guesses = [np.zeros(model.size)]
    if start is not None and not model.is_linear:
        guesses += [start, nearest_with_outputs(start, output, weight, wanted)]
    found: list[tuple[float, float, Array]] = []
    for guess in guesses:
        rest = rest_with_outputs(model, output, wanted, Rest(guess, control))
        state = nearest_with_outputs(rest.state, output, weight, wanted)
        shift = float(np.linalg.norm(rest.control - control) / (np.linalg.norm(control) or 1.0))
        found.append((max(unrest(model, Rest(state, rest.control), guesses[-1]), _AT_REST), round(shift, 6), state))
        if found[-1][:2] == (_AT_REST, 0):
            break
    return min(found, key=lambda one: one[:2])[2]


def nearest_with_outputs(state: Array, output: Matrix, weight: Matrix, wanted: Array) -> Array:
    """Outputs that depend on one another may not all be met; the weight decides."""
    output = sparse.csr_array(output)
    values, vectors = np.linalg.eigh(dense(weight))
    units = row_units(output)
    scaled = sparse.diags_array(units) @ output
    root = (vectors * np.sqrt(values.clip(0))).T
    reachable = dense(scaled @ scaled.T) / units[:, None]
    missing = reachable @ np.linalg.lstsq(root @ reachable, root @ (wanted - output @ state), rcond=1e-12)[0]
    return state + shortest_solution(scaled, units * missing)
