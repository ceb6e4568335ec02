"""The cylinder wake of Schaefer and Turek's benchmark at Reynolds number 100, by Taylor-Hood elements."""

from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sparse
from mpi4py import MPI

from .. import ControlBox, InputError, Model, Problem, QuadraticCost, QuadraticTerm, simulate, steady_state
from .._types import Array, Matrix

_LENGTH = 2.2  # of the channel
_HEIGHT = 0.41
_CENTRE = np.array([0.2, 0.2])  # of the cylinder
_RADIUS = 0.05
_VISCOSITY = 1e-3
_ACTUATORS = ((0.3, 0.25), (0.3, 0.15))  # the centres of the two body forces
_WIDTH = 0.03  # the standard deviation of each force's Gaussian
_COARSEST_MESH = 16  # the least value of `mesh`
_FINEST_MESH = 200  # the largest value of `mesh`
_RINGS_END = 0.1  # the radius up to which nodes lie on rings round the cylinder
_SPACING = 0.65  # of the other nodes, times `mesh`
_COARSENING = [0, 0.1, 0.5, 1.0, _LENGTH], [1.5, 1, 1, 1.9, 3.2]  # places along the channel, and factors on the spacing
_STEP = 0.02  # the time step
_SPIN_UP = 200  # steps in which the vortex street develops
_IMPULSE = 10  # steps for which a force breaks the steady flow's symmetry
_PHASES = 8  # of the street, that serve as initial conditions


def _vertices(mesh: int) -> Array:
    """Rings of near-equilateral triangles round the cylinder, within a lattice that widens downstream."""
    growth = 1 + np.sqrt(3) * np.pi / mesh
    spacing = _SPACING / mesh
    radii = _RADIUS * growth ** np.arange(1 + np.log(_RINGS_END / _RADIUS) // np.log(growth))
    angles = 2 * np.pi * (np.arange(mesh) + np.arange(len(radii))[:, None] % 2 / 2) / mesh
    rings = _CENTRE + (radii[:, None] * np.array([np.cos(angles), np.sin(angles)])).reshape(2, -1).T
    columns = [0.0]
    while columns[-1] < _LENGTH:
        columns.append(columns[-1] + 0.9 * spacing * float(np.interp(columns[-1], *_COARSENING)))
    lattice = []
    for number, x in enumerate(np.multiply(columns, _LENGTH / columns[-1])):
        rows = round(_HEIGHT / (spacing * float(np.interp(x, *_COARSENING))))
        inner = (np.arange(rows) + number % 2 / 2)[1 - number % 2 :] / rows
        lattice += [(x, _HEIGHT * y) for y in (0, *inner, 1)]
    outside = np.linalg.norm(lattice - _CENTRE, axis=1) > radii[-1] + spacing / 3
    return np.vstack([rings, np.array(lattice)[outside]])


def _at_quadrature_points(basis: Any) -> list[Matrix]:
    """The matrices that give a function's value there, and its two derivatives."""
    rows = np.arange(basis.dx.size).reshape(basis.dx.shape)
    fields = np.array([[shape, *shape.grad] for (shape,) in basis.basis]).swapaxes(0, 1)
    places = tuple(indices.ravel() for indices in np.broadcast_arrays(rows, basis.element_dofs[:, :, None]))
    return [sparse.csr_array((field.ravel(), places), (rows.size, basis.N)) for field in fields]


def _flow(mesh: int) -> tuple[Model, Array]:
    """For the two components of the velocity and then the pressure; and the point of each unknown."""
    from scipy.spatial import Delaunay

    try:
        import skfem
    except ImportError:
        raise InputError("the case wake builds its matrices with scikit-fem. Run: pip install scikit-fem") from None
    vertices = _vertices(mesh)
    triangles = Delaunay(vertices).simplices
    triangulation = skfem.MeshTri(vertices.T.copy(), triangles[triangles.max(axis=1) >= mesh].T.copy())
    quadratic, linear = (
        skfem.Basis(triangulation, e, intorder=5) for e in (skfem.ElementTriP2(), skfem.ElementTriP1())
    )
    value, by_x, by_y = _at_quadrature_points(quadratic)
    of_pressure = _at_quadrature_points(linear)[0]
    size = 2 * quadratic.N + linear.N
    weights = sparse.diags_array(quadratic.dx.ravel())
    u, v, p = (
        sparse.eye_array(size, format="csr")[part] for part in np.split(np.arange(size), [quadratic.N, 2 * quadratic.N])
    )

    # The walls, the cylinder and the inflow are rows without mass; the outflow is free.
    fixed = np.zeros(quadratic.N)
    walls = triangulation.facets_satisfying(lambda x: x[0] < _LENGTH - 1e-9, boundaries_only=True)
    fixed[quadratic.get_dofs(walls).all()] = 1
    x, y = quadratic.doflocs
    held = sparse.diags_array(fixed)
    free = sparse.diags_array(1 - fixed)
    tested = free @ value.T @ weights
    diffusion = -_VISCOSITY * free @ (by_x.T @ weights @ by_x + by_y.T @ weights @ by_y) - held
    divergence = of_pressure.T @ weights @ (by_x @ u + by_y @ v)
    operator = (u.T @ free @ u + v.T @ free @ v) @ divergence.T @ p + p.T @ divergence
    convection = QuadraticTerm(
        sparse.vstack([value @ u, value @ v] * 2),
        sparse.vstack([slope @ part for part in (u, v) for slope in (by_x, by_y)]),
        outer=-sparse.hstack([part.T @ tested for part in (u, u, v, v)]),
    )
    forces = np.column_stack([np.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * _WIDTH**2)) for a, b in _ACTUATORS])
    model = Model(
        operator + u.T @ diffusion @ u + v.T @ diffusion @ v,
        v.T @ tested @ value @ forces,
        mass=sum(part.T @ tested @ value @ free @ part for part in (u, v)),
        source=u.T @ (6 * y * (_HEIGHT - y) / _HEIGHT**2 * (x < 1e-9)),
        nonlinearity=convection,
    )
    return model, np.hstack([quadratic.doflocs, quadratic.doflocs, linear.doflocs])


@cache
def wake(mesh: int = 20) -> Problem:
    """Calm the vortex street by two vertical forces. `mesh` is the number of edges round the cylinder.

    The target is the steady flow, and the starts are phases of the street.
    """
    if not isinstance(mesh, int) or not _COARSEST_MESH <= mesh <= _FINEST_MESH:
        raise InputError(f"mesh must be a whole number from {_COARSEST_MESH} to {_FINEST_MESH}, not {mesh!r}.")
    model, points = _flow(mesh)
    steady = steady_state(model, comm=MPI.COMM_SELF)
    cost = QuadraticCost(sparse.csr_array(model.mass) / 2, 1e-3, target=steady)

    def problem(starts: Array, steps: int) -> Problem:
        return Problem(
            model, cost, ControlBox([-5, -5], [5, 5]), starts[0],
            discount=0, step=_STEP, horizon=steps * _STEP, stepping="accurate", coordinates=points, name="wake",
            other_starts=starts[1:] if len(starts) > 1 else None,
        )  # fmt: skip

    impulse = np.outer(np.arange(_SPIN_UP) < _IMPULSE, [5, 5])
    street = simulate(problem(steady[None], _SPIN_UP), impulse, comm=MPI.COMM_SELF).states
    return problem(street[::-2][:_PHASES], 250)
