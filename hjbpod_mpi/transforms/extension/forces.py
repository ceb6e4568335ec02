"""Further disturbances, so that a wrong model is put down to forces on the plant and not to its sensors."""

from dataclasses import replace

import numpy as np

from ..._types import Array
from ...problem.expansion import linearised_rate
from ...problem.sensors import Sensors
from ...reduction.surrogate import Surrogate

_MOST_ADDED = 2  # each is one more dimension of the law; with more sensors to spare, their biases have to do
_INDEPENDENT = 1e-6  # the least singular value, of columns of length 1, at which readings tell forces apart


def _are_told_apart(by_state: Array, sensing: Array, forces: Array) -> bool:
    """Whether no equilibrium under a mixture of these forces reads as the target does."""
    matrix = np.block([[by_state, forces], [sensing, np.zeros((len(sensing), forces.shape[1]))]])
    for axis in (1, 0):
        matrix = matrix / (np.linalg.norm(matrix, axis=axis, keepdims=True) + 1e-300)
    return bool(np.linalg.svd(matrix, compute_uv=False).min() > _INDEPENDENT)


def with_a_force_for_each_sensor(model: Surrogate, sensors: Sensors | None) -> Surrogate:
    """The small model with as many disturbances as there are sensors, if that takes few more.

    An observer must account for every reading at rest, or an offset is left. A bias of a sensor does that too, but
    the estimate is then not the plant's state. A nonlinear plant's equilibria are then looked up far from where it
    is. Under constraints a further dimension costs the law more than that.
    """
    problem = model.problem
    forces = problem.disturbance
    if forces is None or sensors is None or problem.model.is_linear or problem.constraints is not None:
        return model
    sensing = np.asarray(sensors.matrix @ model.basis.modes)
    wanted = np.linalg.matrix_rank(sensing)
    if wanted - forces.shape[1] > _MOST_ADDED:
        return model
    by_state, by_control = np.hsplit(linearised_rate(problem)[:, :-1], [problem.model.size])
    for column in (*by_control.T, *sensing):  # an error in an actuator is the likeliest
        more = np.column_stack([forces, column])
        if forces.shape[1] < wanted and _are_told_apart(by_state, sensing, more):
            forces = more
    return replace(model, problem=problem.replaced(disturbance=forces))
