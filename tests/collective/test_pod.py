import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sparse

import hjbpod_mpi as hjb
from hjbpod_mpi.runtime.rows import gather_rows


def with_spectrum(values, rows, columns, seed=0):
    random = np.random.default_rng(seed)
    left, right = (np.linalg.qr(random.standard_normal((side, len(values))))[0] for side in (rows, columns))
    return (left * values) @ right.T


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("advection-diffusion", [73.290484, 18.728391, 5.636230, 3.527042, 0.496328]),
        ("semilinear", [55.779010, 0.871909, 0.317880, 0.063655, 0.009369]),
    ],
)
def test_singular_values_of_the_papers_snapshots(comm, name, expected):
    snapshots = hjb.collect_snapshots(hjb.load_case(name), comm=comm)
    assert snapshots.rows.shape[1] == 183
    assert hjb.pod(snapshots, 5, comm=comm).singular_values[:5] == pytest.approx(expected, abs=6e-7)


@pytest.mark.parametrize("shape", [(60, 25), (25, 90), (2, 7), (40, 1), (1, 5), (26_000, 200)])
def test_agrees_with_lapack_and_with_one_rank(comm, shape):
    from mpi4py import MPI

    matrix = with_spectrum(0.7 ** np.arange(min(*shape, 30)), *shape)
    count = min(*shape, 4)
    basis, alone = (hjb.pod(matrix, count, comm=on) for on in (comm, MPI.COMM_SELF))
    left, values, _ = scipy.linalg.svd(matrix, full_matrices=False)
    assert basis.singular_values[:count] == pytest.approx(values[:count], rel=1e-11)
    assert np.abs(basis.modes.T @ left[:, :count]) == pytest.approx(np.eye(count), abs=1e-9)
    assert np.abs(basis.modes - alone.modes).max() < 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_discarded_eigenvalues_sum_to_the_weighted_projection_error(comm, seed):
    random = np.random.default_rng(seed)
    matrix, weights = with_spectrum(0.6 ** np.arange(12), 30, 20, seed), random.uniform(0.1, 2, 20)
    mass = sparse.diags_array([np.ones(29), random.uniform(3, 5, 30), np.ones(29)], offsets=[-1, 0, 1])
    rows = np.array_split(matrix, comm.size)[comm.rank]
    basis = hjb.pod(hjb.Snapshots(rows, 30, weights), 3, comm=comm, product=mass)
    lost = matrix - basis.lift(basis.project(matrix))
    assert basis.modes.T @ mass @ basis.modes == pytest.approx(np.eye(3), abs=1e-12)
    assert (lost * (mass @ lost)).sum(axis=0) @ weights == pytest.approx(
        np.sum(basis.singular_values[3:] ** 2), rel=1e-10
    )


def test_weak_modes_keep_their_accuracy(comm):
    values = 10.0 ** -np.arange(11)
    basis = hjb.pod(with_spectrum(values, 80, 40), 11, comm=comm)
    assert basis.singular_values == pytest.approx(values, rel=1e-4)
    assert basis.modes.T @ basis.modes == pytest.approx(np.eye(11), abs=1e-10)


def test_energy_chooses_the_fewest_modes_that_keep_it(comm):
    matrix = with_spectrum(np.sqrt([90, 9, 0.9, 0.1]), 20, 10)
    assert [hjb.pod(matrix, comm=comm, energy=e).modes.shape[1] for e in (0.5, 0.95, 0.9991, 1)] == [1, 2, 4, 4]


@pytest.mark.parametrize(("rank", "modes"), [(3, 4), (3, 500), (0, 1)])
def test_too_many_modes_state_the_rank(comm, rank, modes):
    with pytest.raises(hjb.InputError, match=f"rank (is )?{rank}"):
        hjb.pod(with_spectrum(np.ones(rank), 30, 12), modes, comm=comm)


def test_trapezoidal_weights_and_derivatives_on_an_uneven_grid(comm):
    times = [0, 0.1, 0.4, 1.0]
    problem = hjb.Problem(
        hjb.Model(-np.eye(4), np.ones(4)),
        hjb.QuadraticCost(),
        hjb.ControlBox(0, 1),
        [1, 2, 3, 4],
        discount=1,
        times=times,
        stepping="implicit",
    )
    snapshots = hjb.collect_snapshots(problem, [0], comm=comm, weights="trapezoidal", derivatives=True)
    whole = gather_rows(snapshots.rows, comm)
    assert snapshots.weights == pytest.approx([0.05, 0.2, 0.45, 0.3, 0.1, 0.3, 0.6])
    assert whole[:, 4:] == pytest.approx(-whole[:, 1:4])  # implicit Euler for y' = -y


@pytest.mark.parametrize(("points", "count", "modes"), [(400, 100, 3), (300, 60, 5), (128, 128, 8)])
def test_a_travelling_wave_has_its_singular_values_twice(comm, points, count, modes):
    distances = (np.arange(points)[:, None] / points - np.arange(count) / count + 0.5) % 1 - 0.5
    snapshots = np.exp(-((distances / 0.1) ** 2))
    basis, exact = hjb.pod(snapshots, modes, comm=comm), np.linalg.svd(snapshots, compute_uv=False)
    assert basis.singular_values[:modes] == pytest.approx(exact[:modes], rel=1e-9)
    assert np.linalg.norm(basis.coordinates, axis=1) == pytest.approx(exact[:modes], rel=1e-8)


def test_a_low_rank_needs_no_whole_eigenproblem(comm, monkeypatch):
    snapshots = np.exp(-200 * (np.linspace(0, 1, 400)[:, None] - np.linspace(0.2, 0.8, 300)) ** 2)
    monkeypatch.setattr("hjbpod_mpi.reduction.pod._DIRECT_UP_TO", 1000)
    monkeypatch.setattr("hjbpod_mpi.reduction.gram.spectrum", None)
    found, exact = hjb.pod(snapshots, 4, comm=comm).singular_values, np.linalg.svd(snapshots, compute_uv=False)
    assert (
        found**2 == pytest.approx(exact[: len(found)] ** 2, abs=1e-13 * exact[0] ** 2)
        and exact[len(found)] < 1e-6 * exact[0]
    )
