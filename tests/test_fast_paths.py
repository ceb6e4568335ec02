"""Compiled steps and laws against the plain ones, and the blocks of a grid."""

import numpy as np
import pytest
from mpi4py import MPI
from small_problems import TERMS, problem

import hjbpod_mpi as hjb
from hjbpod_mpi.controller.table import TableLaw
from hjbpod_mpi.hjb.fast.window import reach_of, share_estimate
from hjbpod_mpi.hjb.nodes import LocalNodes, partition_for
from hjbpod_mpi.hjb.partition import Partition, indices_in
from hjbpod_mpi.runtime.progress import Progress
from hjbpod_mpi.simulation.plant import Plant
from hjbpod_mpi.simulation.policies import clipped_gain
from hjbpod_mpi.simulation.rollouts import roll_out
from hjbpod_mpi.synthesis.grid.compiled_law import CompiledTableLaw
from hjbpod_mpi.synthesis.schemes import largest_equation
from hjbpod_mpi.tasks.setup import make_task


def equation(kind, comm, nodes=3000):
    return largest_equation(
        make_task(problem(kind), hjb.Settings(modes=3, nodes=nodes, hjb_step=0.06), comm, Progress())
    )


@pytest.mark.parametrize("kind", TERMS)
def test_the_kernel_takes_the_schemes_steps(comm, monkeypatch, kind):
    fast = equation(kind, comm)
    monkeypatch.setattr("hjbpod_mpi.synthesis.grid.equation.compiled", lambda scheme, *_: scheme)
    plain, nodes = equation(kind, comm), fast.grid.nodes(np.arange(0, fast.grid.size, 7))
    assert fast.scheme.compiled is not None and plain.scheme.compiled is None
    for found, wanted in zip(fast.scheme.next_states(nodes), plain.scheme.next_states(nodes), strict=True):
        assert found == pytest.approx(wanted, abs=1e-9)
    if fast.scheme.compiled:
        values, (points, costs, _, _) = np.random.default_rng(1).random(fast.grid.size), plain.scheme.next_states(nodes)
        reached = [(values[vertices] * weights).sum(axis=1) for vertices, weights in map(fast.grid.locate, points)]
        totals = costs + plain.scheme.discount_factor * np.array(reached)
        best, layers = fast.scheme.compiled.minimiser(fast.grid, values)(nodes, fast.scheme.controls[:, :, None])
        assert best == pytest.approx(totals.min(axis=0), abs=1e-9)
        assert np.array_equal(layers, totals.argmin(axis=0))


@pytest.mark.parametrize("kind", TERMS)
def test_compiled_runs_and_adjoints_match_numpys_also_far_out(monkeypatch, kind):
    law = clipped_gain(np.ones((2, 3)), np.zeros(2), -np.ones(2), np.ones(2))
    starts, found = np.outer([1, -3, 40, 1e5], [1, -1, 2]), []
    for most in (128, 0):
        monkeypatch.setattr("hjbpod_mpi.plants.steppers.DENSE_UP_TO", most)
        plant = Plant(problem(kind))
        runs = roll_out(plant, law, starts)
        cotangent = plant.stepper.adjoint(
            np.ones(3), 2.0, runs.states[3, 0], runs.controls[3, 0], runs.states[4, 0], 0.02
        )
        found.append([*runs.costs, plant.run(law).cost, *np.concatenate(cotangent)])
    assert found[0] == pytest.approx(found[1], rel=1e-9)


@pytest.mark.parametrize(("radius", "falls_back"), [(0, False), (0.5, False), (0.5, True), (np.inf, True)])
def test_the_compiled_law_gives_the_loaded_ones_controls(solved_law, radius, falls_back):
    arrays = solved_law.arrays() | {"handover": np.array(radius), "falls_back": np.array(falls_back), "lower": [0, 0]}
    random = np.random.default_rng(0)
    states = random.standard_normal((500, 3)) * np.geomspace(0.01, 10, 500)[:, None]
    fast, plain = (kind.from_arrays(arrays) for kind in (CompiledTableLaw, TableLaw))
    assert fast.control(states) == pytest.approx(plain.control(states), abs=1e-12)
    assert fast.control(states[300]) == pytest.approx(plain.control(states[300]), abs=1e-12)


@pytest.fixture(scope="module")
def solved_law():
    settings = hjb.Settings(modes=2, nodes=300, baselines=False)
    return hjb.solve(problem("cubic"), settings, comm=MPI.COMM_SELF).controller.law


def test_the_planned_halo_is_near_the_true_one(comm):
    found = equation("cubic", comm, 1_100_000)
    true = {}
    for name, partition in (
        ("blocks", partition_for(found.scheme, found.grid, 64)),
        ("slabs", Partition(found.grid.shape, 64, np.array([0, np.inf, np.inf]))),
    ):
        true[name] = max(len(reach_of(LocalNodes(found.scheme, found.grid, partition, k))[1]) for k in (0, 21, 31, 42))
    assert 0.7 < share_estimate(found.scheme, found.grid, 64).halo / true["blocks"] < 1.5
    assert true["blocks"] < true["slabs"] / 2


@pytest.mark.parametrize("seed", range(10))
def test_blocks_number_every_node_once(seed):
    random = np.random.default_rng(seed)
    shape, ranks = random.integers(2, 12, random.integers(1, 5)).tolist(), int(random.integers(1, 40))
    partition = Partition(shape, ranks, 5 * random.random(len(shape)))
    numbers = [partition.numbers(indices_in(partition.block(rank), shape)) for rank in range(ranks)]
    assert np.array_equal(np.concatenate(numbers), np.arange(np.prod(shape)))
