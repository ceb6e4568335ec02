"""Two fields that react with each other on the unit interval, by finite volumes."""

import numpy as np
import scipy.sparse as sparse
from mpi4py import MPI

from .. import ControlBox, InputError, Model, Pointwise, Polynomial, Problem, QuadraticCost, steady_state
from .._types import Array
from .one_dimensional import second_difference

_PECLET = 5.0
_COOLING = 2.5  # the rate at which the wall takes heat
_EPSILON = 0.015  # the ratio of the neuron's two time scales


def _require_cells(cells: int) -> None:
    if isinstance(cells, bool) or not isinstance(cells, int | np.integer) or cells < 4:
        raise InputError(f"mesh must be a whole number of at least 4 cells, not {cells!r}.")


def _exothermic(fields: Array) -> list[Array]:
    concentration, temperature = fields
    reacting = 0.17 * concentration * np.exp(25 - 25 / temperature)
    return [-reacting, 0.5 * reacting]


def tubular(cells: int = 100) -> Problem:
    """The tubular reactor of Heinemann and Poore, whose steady state is unstable. The control is the wall's heat."""
    _require_cells(cells)
    width = 1 / cells
    ones = np.ones(cells)
    # The convective flux is the mean of two cells at an inner face, and the last cell's at the outlet.
    fluxes = sparse.diags_array([np.append(ones[1:] / 2, 1), ones[1:] / 2], offsets=[0, 1])
    convection = sparse.diags_array([-ones, ones[1:]], offsets=[0, -1]) @ fluxes / width
    transport = second_difference(cells, width, neumann=True) / _PECLET + convection
    inlet = np.append(1 / width, 0 * ones[1:])
    model = Model(
        sparse.block_diag([transport, transport - _COOLING * sparse.eye_array(cells)]),
        np.append(0 * ones, _COOLING * ones),
        source=np.append(inlet, inlet + _COOLING),
        nonlinearity=Pointwise(_exothermic, fields=2),
    )
    start = np.ones(2 * cells)
    steady = steady_state(model, start, comm=MPI.COMM_SELF)
    cost = QuadraticCost(width * np.append(ones, 10 * ones), 10, target=steady)
    controls = ControlBox(-0.05, 0.05)
    return Problem(model, cost, controls, start, discount=0.1, step=0.05, horizon=5, name="tubular")


def fitzhugh_nagumo(cells: int = 100) -> Problem:
    """A neuron that fires unless it is held; the model is the MOR Wiki's. The control is a current at its left end."""
    _require_cells(cells)
    width = 1 / cells
    ones = np.ones(cells)
    identity = sparse.eye_array(cells)
    voltage = sparse.eye_array(cells, 2 * cells)
    diffusion = _EPSILON * second_difference(cells, width, neumann=True)
    model = Model(
        sparse.block_array([[diffusion, -identity / _EPSILON], [0.5 * identity, -2 * identity]]),
        np.append(_EPSILON / width, np.zeros(2 * cells - 1)),
        source=np.append(0.05 / _EPSILON * ones, 0.05 * ones),
        nonlinearity=Polynomial([0, -0.1, 1.1, -1], inner=voltage, outer=voltage.T / _EPSILON),  # v (v - 0.1) (1 - v)
    )
    cost = QuadraticCost(width, 1e-4, target=np.append(0.1 * ones, 0.05 * ones))
    start = np.zeros(2 * cells)
    return Problem(model, cost, ControlBox(-20, 20), start, discount=0.01, step=0.01, horizon=4, name="fitzhugh-nagumo")
