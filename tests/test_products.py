"""The products that are written by hand, beside NumPy's and SciPy's."""

import numba
import numpy as np
import pytest
import scipy.sparse as sparse

from hjbpod_mpi.controller.prediction import RidgeStep
from hjbpod_mpi.linalg.batched import BatchedProducts
from hjbpod_mpi.linalg.tiles import add_product, multiply
from hjbpod_mpi.plants.tiled_terms import TiledPointwise, TiledTensor
from hjbpod_mpi.problem.nonlinearity import Pointwise
from hjbpod_mpi.problem.quadratic_terms import QuadraticTerm
from hjbpod_mpi.synthesis.compiled_controller import TiledRidgeStep


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_tiles_give_the_product_of_any_shape_and_write_nothing_beside_it(kind):
    random = np.random.default_rng(0)
    for rows, depth, columns in random.integers([1, 0, 1], 45, (300, 3)):
        left, right = (random.standard_normal(shape).astype(kind) for shape in ((rows, depth), (depth, columns)))
        left, right = (np.asarray(matrix, order=random.choice(["C", "F"])) for matrix in (left, right))
        frame = np.full((rows + 2, columns + 2), 7, kind)
        multiply(left, right, out=frame[1:-1, 1:-1])
        np.testing.assert_allclose(frame[1:-1, 1:-1], left @ right, atol=300 * np.finfo(kind).eps)
        frame[1:-1, 1:-1] = 7
        assert np.all(frame == 7)


def test_tiles_take_stacks_and_mixed_precisions_as_numpy_does():
    random = np.random.default_rng(1)
    stack, matrix = random.standard_normal((3, 9, 9)), random.standard_normal((9, 9))
    for left, right in ((stack, matrix), (matrix, stack), (stack, stack), (stack.astype(np.float32), matrix)):
        np.testing.assert_allclose(multiply(left, right), left @ right, atol=1e-13)
    with pytest.raises(ValueError, match="do not fit"):
        multiply(matrix, matrix[1:])


def test_a_row_is_added_once_to_each_entry_whatever_its_length():
    add = numba.njit(lambda left, right, total: add_product(left, right, total))
    random = np.random.default_rng(3)
    for columns in range(1, 150):
        left, right, total = (random.standard_normal(shape) for shape in (9, (7, columns), columns + 2))
        expected = total + np.pad(left[:7] @ right, (0, 2))
        add(left, right, total)
        np.testing.assert_allclose(total, expected, atol=1e-13)


def test_a_tiled_pointwise_term_has_the_jacobians_of_its_function():
    random = np.random.default_rng(4)
    inner, outer, states = (random.standard_normal(shape) for shape in ((6, 5), (5, 6), (5, 3)))
    term = Pointwise(lambda y: [y[0] * y[1], np.sin(y[0])], inner=inner, outer=outer, fields=2)
    move = 1e-6 * random.standard_normal((5, 1))
    expected = (term.evaluate(states + move) - term.evaluate(states - move)).T / 2
    np.testing.assert_allclose(TiledPointwise(term, 5).column_jacobians(states) @ move[:, 0], expected, atol=1e-12)


@pytest.mark.parametrize("count", [1, 5, 37])
def test_a_tiled_tensor_is_its_quadratic_form(count):
    random = np.random.default_rng(count)
    tensor, states = random.standard_normal((11, 11, 11)), random.standard_normal((11, count))
    term = TiledTensor(tensor + tensor.swapaxes(1, 2))
    np.testing.assert_allclose(term.evaluate(states), np.einsum("aij,ic,jc->ac", term.tensor, states, states))
    np.testing.assert_allclose(term.column_jacobians(states), 2 * np.einsum("aij,jc->cai", term.tensor, states))


@pytest.mark.parametrize("density", [0.05, 0.9])
@pytest.mark.parametrize("count", [1, 4, 8])
def test_batched_products_match_scipy_where_rows_repeat(density, count):
    random = np.random.default_rng(count)
    matrix, left, right, tests = (
        sparse.csr_array(random.standard_normal((rows, 23)) * (random.random((rows, 23)) < density))
        for rows in (23, 9, 30, 14)
    )
    term = QuadraticTerm(left[random.integers(9, size=30)], right, outer=tests[random.integers(14, size=30)].T)
    products = BatchedProducts(matrix, [(term.left, term.right, term.outer)])
    states, costate = random.standard_normal((23, count)), random.standard_normal(23)
    states.flags.writeable = False  # as a long run's are, which lie in a file
    np.testing.assert_allclose(products(states), matrix @ states + term.evaluate(states), atol=1e-11)
    expected = costate @ (matrix + term.jacobian(states[:, 0]))
    np.testing.assert_allclose(products.vjp(costate, states[:, 0]), expected, atol=1e-11)


def test_an_observers_tiled_derivatives_are_those_of_its_step():
    random = np.random.default_rng(2)
    shapes = (9, 12), (5, 12), (9, 5), (4, 5)
    step = RidgeStep(*(0.3 * random.standard_normal(shape) for shape in shapes), np.full(5, 50.0), np.array(3))
    points, controls = 0.3 * random.standard_normal((7, 9)), random.standard_normal((7, 2))
    direction = random.standard_normal(9)
    ends, derivatives = TiledRidgeStep(**vars(step)).step(points, controls)
    ahead, behind = (step.advance(points + shift * direction, controls) for shift in (1e-6, -1e-6))
    np.testing.assert_allclose(ends, step.advance(points, controls))
    np.testing.assert_allclose(derivatives @ direction, (ahead - behind) / 2e-6, rtol=1e-4, atol=1e-5)
