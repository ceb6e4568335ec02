"""Three unknowns and two inputs, with each kind of term that generated code treats in its own way."""

import numpy as np
import scipy.sparse as sparse

import hjbpod_mpi as hjb

TERMS = {
    "cubic": {"nonlinearity": hjb.Polynomial([0, 0.5, 0.2, -1]), "source": [0.1, 0, 0]},
    "sine": {"nonlinearity": hjb.Pointwise(np.sin, inner=np.ones((2, 3)) / 3, outer=np.eye(3, 2))},
    "bilinear": {"bilinear": [0.3 * np.eye(3), None]},
    "kinked": {"nonlinearity": hjb.Pointwise(lambda v: -np.abs(v) / 2)},
}


def problem(kind):
    random = np.random.default_rng(0)
    model = hjb.Model(0.4 * random.standard_normal((3, 3)) - np.eye(3), random.standard_normal((3, 2)), **TERMS[kind])
    cost = hjb.QuadraticCost([1, 2, 3], [[0.2, 0.1], [0.1, 0.3]], target=[0.1, 0, 0], control_target=[0, 0.1])
    times = {"discount": 1, "step": 0.02, "horizon": 2, "stepping": "semi-implicit"}
    return hjb.Problem(model, cost, hjb.ControlBox([-1, -1], [1, 1]), [1, -1, 0.5], **times)


def small_flow(size=520, **changes):
    """Burgers' equation in a stream, with a band that feeds it. It is just large enough to count as a flow."""
    x, spacing = np.linspace(0, 1, size + 2)[1:-1], 1 / (size + 1)
    slope = sparse.diags([-0.5, 0.5], [-1, 1], (size, size)) / spacing
    diffusion = 0.02 * sparse.diags([1.0, -2, 1], [-1, 0, 1], (size, size)) / spacing**2
    operator = diffusion - 0.3 * slope + sparse.diags(4.0 * (np.abs(x - 0.4) < 0.15))
    convection = hjb.QuadraticTerm(sparse.eye(size), slope, outer=-spacing * sparse.eye(size))
    model = hjb.Model(spacing * operator, spacing * np.exp(-80 * (x - 0.3) ** 2), mass=spacing, nonlinearity=convection)
    stated = {"discount": 0.1, "step": 0.1, "horizon": 3, "stepping": "accurate"} | changes
    return hjb.Problem(
        model, hjb.QuadraticCost(spacing, 0.05), hjb.ControlBox(-2, 2), 0.6 * np.sin(np.pi * x), **stated
    )
