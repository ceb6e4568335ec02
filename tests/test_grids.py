import numpy as np
import pytest
from references import kuhn_row
from scipy.interpolate import LinearNDInterpolator

import hjbpod_mpi as hjb
from hjbpod_mpi.grids import TensorGrid, TriangulatedGrid
from hjbpod_mpi.grids.axes import graded_axis, share_nodes
from hjbpod_mpi.grids.triangulated import triangulate
from hjbpod_mpi.hjb.nodes import LocalNodes, partition_for
from hjbpod_mpi.hjb.stencils import Stencils


@pytest.mark.parametrize("uniform", [True, False])
@pytest.mark.parametrize("dimension", range(1, 6))
def test_the_three_locators_give_kuhns_weights(dimension, uniform):
    random = np.random.default_rng(dimension)
    counts = random.integers(2, 6, dimension)
    grid = TensorGrid([np.linspace(-1, 1, n) if uniform else np.sort(random.uniform(-1, 1, n)) for n in counts])
    points = np.hstack(
        [random.uniform(-1.3, 1.3, (dimension, 30)), grid.nodes(np.array([0, grid.size - 1, grid.size // 2]))]
    )
    expected = [kuhn_row(grid.axes, point) for point in points.T]
    one_by_one = zip(*map(grid.locate_one, points.T), strict=True)
    for vertices, weights in (grid.locate(points), Stencils(grid).locate(points), one_by_one):
        rows = np.zeros((points.shape[1], grid.size))
        np.put_along_axis(rows, np.array(vertices), np.array(weights), axis=1)
        assert np.min(weights) >= 0
        assert np.abs(rows - expected).max() < 1e-12
    nodes = LocalNodes(None, grid, partition_for(None, grid, 1), 0)
    assert np.array_equal(nodes.points(slice(1, grid.size)), grid.nodes(np.arange(1, grid.size)))


@pytest.mark.parametrize("dimension", [2, 3])
def test_triangulation_interpolates_as_scipy_does_with_and_without_scipy(dimension):
    random = np.random.default_rng(0)
    cloud = random.uniform(-1, 1, (80, dimension))
    grid = triangulate(np.vstack([cloud, cloud[:5] + 1e-12]))
    values, points = np.sin(grid.points).prod(axis=1), random.uniform(-0.4, 0.4, (dimension, 40))
    assert grid.size == 80
    for version in (grid, TriangulatedGrid.from_arrays(grid.arrays())):
        vertices, weights = version.locate(points)
        assert (values[vertices] * weights).sum(axis=1) == pytest.approx(
            LinearNDInterpolator(grid.points, values)(points.T)
        )
        assert not version.contains(20 * points).all()
        assert version.locate(20 * points)[1].sum(axis=1) == pytest.approx(1)


def test_a_lattice_reproduces_linear_functions_despite_flat_simplices():
    lattice = TensorGrid([np.linspace(0, 1, 4)] * 3)
    grid, points = triangulate(lattice.nodes(np.arange(64)).T), np.random.default_rng(0).random((3, 200)).round(1)
    vertices, weights = grid.locate(points)
    assert np.einsum("kv,kvd->dk", weights, grid.points[vertices]) == pytest.approx(points, abs=1e-9)


def test_degenerate_vertices_are_refused():
    with pytest.raises(hjb.InputError, match="span 1 of 2"):
        triangulate(np.outer(np.arange(9.0), [1, 2]))


@pytest.mark.parametrize("seed", range(10))
def test_axes_respect_box_and_budget(seed):
    random = np.random.default_rng(seed)
    budget, needs = int(random.integers(16, 10**6)), random.uniform(0.01, 1, 4)
    shape = share_nodes(needs, budget)
    assert np.prod(shape) <= budget
    assert np.all(np.diff(np.array(shape)[np.argsort(needs)]) >= 0)
    axis = graded_axis(-1, 3, max(shape) + 1, centre := random.uniform(-1, 3), 0.1)
    assert (axis[0], axis[-1]) == (-1, 3) and np.all(np.diff(axis) > 0) and centre in axis
