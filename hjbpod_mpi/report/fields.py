"""A state as a picture, for unknowns that have points in a plane."""

from typing import Any

import numpy as np

from .._types import Array
from ..problem.problem import Problem

_MOST_POINTS = 10_000  # that a field is drawn from
_HOLE = 2.5  # a triangle's longest edge, over the usual spacing at each of its corners


def _without_holes(points: Array) -> Any:
    """A triangulation in which those that span an obstacle are masked; None for points on a line."""
    from matplotlib.tri import Triangulation

    try:
        mesh = Triangulation(*points.T)
    except (RuntimeError, ValueError):
        return None
    corners = mesh.triangles
    edges = np.linalg.norm(points[corners] - points[np.roll(corners, 1, axis=1)], axis=2)
    spacings = np.full(len(points), np.inf)
    np.minimum.at(spacings, corners, edges.max(axis=1)[:, None])
    mesh.set_mask(edges.max(axis=1) > _HOLE * spacings[corners].max(axis=1))
    return mesh


def draw_field(axes: Any, problem: Problem, state: Array, limit: float) -> Any:
    """Where several unknowns share a point, as in a flow, it is the length of their distance from the target.

    A pressure is left out. `limit` is the largest entry of the states that are drawn alike.
    """
    assert problem.coordinates is not None
    shown = np.ones(len(state), bool) if problem.algebraic is None else ~problem.algebraic.multipliers
    points, numbers = np.unique(problem.coordinates[0, shown] + 1j * problem.coordinates[1, shown], return_inverse=True)
    style: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    field = np.bincount(numbers, state[shown])
    if len(points) < shown.sum():
        field, first = (
            np.sqrt(np.bincount(numbers, (y - problem.target)[shown] ** 2)) for y in (state, problem.initial_state)
        )
        style = {"cmap": "magma_r", "vmin": 0, "vmax": first.max() or limit}
    kept = np.random.default_rng(0).permutation(len(points))[:_MOST_POINTS]
    places = np.column_stack([points[kept].real, points[kept].imag])
    if len(points) > _MOST_POINTS or (mesh := _without_holes(places)) is None:
        return axes.scatter(*places.T, c=field[kept], s=16, marker="s", linewidths=0, rasterized=True, **style)
    axes.set_aspect("equal")
    return axes.tripcolor(mesh, field[kept], shading="gouraud", **style)
