"""Equations on an interval, by central differences."""

import numpy as np
import scipy.sparse as sparse

from .. import ControlBox, Model, Pointwise, Polynomial, Problem, QuadraticCost
from .._types import Array, Matrix


def second_difference(size: int, spacing: float, neumann: bool = False) -> Matrix:
    diagonal = np.full(size, -2.0)
    if neumann:
        diagonal[[0, -1]] = -1.0
    return sparse.diags_array([np.ones(size - 1), diagonal, np.ones(size - 1)], offsets=[-1, 0, 1]) / spacing**2


def first_difference(size: int, spacing: float) -> Matrix:
    return sparse.diags_array([-np.ones(size - 1), np.ones(size - 1)], offsets=[-1, 1]) / (2 * spacing)


def _strictly_inside(x: Array, left: float, right: float) -> Array:
    return ((x > left + 1e-9) & (x < right - 1e-9)).astype(float)


def advection_diffusion() -> Problem:
    """Test 1 of the paper: linear, with a control that can only cool."""
    x = 0.01 * np.arange(1, 200)
    model = Model(0.1 * second_difference(199, 0.01) - first_difference(199, 0.01), _strictly_inside(x, 0.5, 1.0))
    return Problem(
        model, QuadraticCost(0.01, 0.01), ControlBox(-2.2, 0, 23), 0.5 * np.sin(np.pi * x),
        discount=1, step=0.05, horizon=3, stepping="semi-implicit", coordinates=x, name="advection-diffusion",
    )  # fmt: skip


def _semilinear(velocity: float, noise: float, name: str) -> Problem:
    x = 0.01 * np.arange(1, 100)
    start = 2 * (x - x**2)
    operator = 0.1 * second_difference(99, 0.01) - velocity * first_difference(99, 0.01)
    return Problem(
        Model(operator, start, nonlinearity=Polynomial([0, 1, 0, -1])), QuadraticCost(0.01, 0.01),
        ControlBox(-1, 1, 21), start, discount=1, step=0.05, horizon=3, noise=noise,
        stepping="semi-implicit", coordinates=x, name=name,
    )  # fmt: skip


def semilinear() -> Problem:
    """Test 2 of the paper: a cubic reaction keeps the state from decaying."""
    return _semilinear(0.1, 0.0, "semilinear")


def semilinear_noise() -> Problem:
    """Test 3 of the paper: test 2 without advection; noise acts on the closed loop."""
    return _semilinear(0.0, 0.5, "semilinear-noise")


def allen_cahn() -> Problem:
    """Two unstable modes, one actuator and a far start: LQR costs twice the optimum."""
    x = -0.99 + 0.02 * np.arange(100)
    operator = 0.2 * second_difference(100, 0.02, neumann=True)
    model = Model(operator, _strictly_inside(x, -0.5, 0.2), nonlinearity=Polynomial([0, 1, 0, -1]))
    return Problem(
        model, QuadraticCost(0.02, 0.1), ControlBox(-8, 8), 2 + np.cos(2 * np.pi * x) * np.cos(np.pi * x),
        discount=0.1, step=0.02, horizon=20, stepping="semi-implicit", coordinates=x, name="allen-cahn",
    )  # fmt: skip


def burgers() -> Problem:
    """Viscous Burgers with the destabilising source 1.5 w exp(-0.1 w).

    Equation, actuator and weights follow the Burgers example of T. Nakamura-Zimmerer's HJB_NN code;
    mesh, start, bounds and discount are ours.
    """
    x = -1 + 0.02 * np.arange(1, 100)
    convection = Polynomial([0, 0, 0.5], outer=first_difference(99, 0.02))
    source = Pointwise(lambda w: 1.5 * w * np.exp(-0.1 * w), lambda w: (1.5 - 0.15 * w) * np.exp(-0.1 * w))
    model = Model(0.2 * second_difference(99, 0.02), _strictly_inside(x, -0.5, -0.2), nonlinearity=[convection, source])
    return Problem(
        model, QuadraticCost(0.01, 0.05), ControlBox(-20, 20), 2 * (1 - x**2) ** 2,
        discount=0.1, step=0.02, horizon=8, stepping="semi-implicit", coordinates=x, name="burgers",
    )  # fmt: skip


def wave() -> Problem:
    """`w_tt = w_xx - 0.05 w_t + b u`; the unknowns are `w`, then `w_t`, and the cost is the energy."""
    x = np.arange(1, 51) / 51
    laplacian = second_difference(50, 1 / 51)
    identity = sparse.eye_array(50)
    operator = sparse.block_array([[None, identity], [laplacian, -0.05 * identity]])
    return Problem(
        Model(operator, np.append(0 * x, _strictly_inside(x, 0.1, 0.4))),
        QuadraticCost(sparse.block_diag([-laplacian, identity]) / 51, 0.1), ControlBox(-1, 1),
        np.append(np.sin(np.pi * x), 0 * x), discount=0.01, step=0.05, horizon=20, stepping="accurate", name="wave",
    )  # fmt: skip


def fokker_planck() -> Problem:
    """A density in a triple well, which the control tilts; after Dolgov, Kalise and Kunisch (arXiv:1908.01533).

    Finite volumes with Scharfetter-Gummel fluxes conserve the mass and make `exp(-W)` exactly stationary.
    """
    from scipy.special import exprel  # slow to import

    size = 255
    width = 12 / 255
    x = -6 + width * (np.arange(size) + 0.5)
    potential = np.polynomial.Polynomial([0.14, 1.19, 0, -0.3, 0, 0.015]).integ()(x)
    rise = np.diff(potential)

    def on_faces(left: Array | float, right: Array | float) -> Matrix:
        return sparse.diags_array(
            [left * np.ones(size - 1), right * np.ones(size - 1)], offsets=[0, 1], shape=(size - 1, size)
        )

    divergence = -on_faces(-1, 1).T / width
    operator = divergence @ on_faces(-1 / exprel(rise), 1 / exprel(-rise)) / width
    start, target = (density / (width * density.sum()) for density in (np.exp(-2 * (x - 3.8) ** 2), np.exp(-potential)))
    return Problem(
        Model(operator, None, bilinear=divergence @ on_faces(0.5, 0.5) / 12), QuadraticCost(width, 0.01, target=target),
        ControlBox(-20, 20), start, discount=0.01, step=0.05, horizon=20, stepping="semi-implicit", coordinates=x,
        name="fokker-planck",
    )  # fmt: skip
