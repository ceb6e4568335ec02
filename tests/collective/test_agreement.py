"""All ranks are given one problem, whose functions depend on their arguments alone."""

import itertools
import os

import numpy as np
import pytest

import hjbpod_mpi as hjb
from hjbpod_mpi.runtime.tables import share_rows

pytestmark = pytest.mark.timeout(60)


def oscillator(stiffness=1.5, cubic=1.0, start=1.0, model=None):
    model = model or hjb.Model([[0, 1], [stiffness, -0.5]], [0, 1], nonlinearity=hjb.Polynomial([0, 0, 0, -cubic]))
    return hjb.Problem(model, hjb.QuadraticCost(), hjb.ControlBox(-1, 1), [start, 0], discount=1, step=0.1, horizon=2)


@pytest.mark.parametrize(
    ("name", "said"), [("stiffness", "operator"), ("cubic", "nonlinearity"), ("start", "initial_state")]
)
def test_ranks_whose_problems_differ_are_refused(comm, name, said):
    problem = oscillator(**{name: 1.5 + 1e-6 * (comm.rank == comm.size - 1)})
    if comm.size == 1:
        assert hjb.simulate(problem, comm=comm).cost > 0
    for call in (hjb.solve, hjb.simulate, hjb.collect_snapshots) if comm.size > 1 else ():
        with pytest.raises(hjb.InputError, match=f"ranks 0 and {comm.size - 1} differ in .*{said}"):
            call(problem, comm=comm)


def test_ranks_whose_settings_differ_are_refused(comm):
    if comm.size == 1:
        pytest.skip("it takes two ranks")
    with pytest.raises(hjb.InputError, match="differ in the setting seed"):
        hjb.solve(oscillator(), hjb.Settings(seed=comm.rank), comm=comm)


def test_a_function_that_draws_random_numbers_is_refused(comm):
    random = np.random.default_rng(0)
    model = hjb.FunctionModel(lambda y, u: u - y + 1e-3 * random.standard_normal(y.shape), 2)
    with pytest.raises(hjb.InputError, match="state noise as diffusion"):
        hjb.solve(oscillator(model=model), comm=comm)


@pytest.mark.parametrize("failing", [range(60, 10**9), [60]])
def test_a_nan_that_comes_and_goes_is_named(comm, failing):
    calls = itertools.count()
    model = hjb.FunctionModel(
        lambda y, u: (u[0] - np.array([float(y[0]), y[1]])) * (np.nan if next(calls) in failing else 1), 2
    )
    with pytest.raises(hjb.InputError, match="gave NaN or infinity for arguments for which it gave numbers"):
        hjb.simulate(oscillator(model=model), comm=comm)


def test_a_scratch_folder_that_cannot_be_removed_ends_nothing(comm, monkeypatch, shared_folder):
    monkeypatch.setenv("HJBPOD_SCRATCH", str(shared_folder))
    monkeypatch.setattr(os, "unlink", lambda *_, **__: None)  # as NFS, which only renames a file that is mapped
    assert share_rows(np.full(2, comm.rank), comm).tolist() == sorted([*range(comm.size)] * 2)
    assert os.listdir(shared_folder) or comm.size == 1
