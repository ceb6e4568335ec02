"""Time runs out at a chosen point of the work, on a clock that the test sets."""

import types

import pytest
from conftest import quick_fits

import hjbpod_mpi as hjb
from hjbpod_mpi.runtime import stopping
from hjbpod_mpi.runtime.progress import Progress

PROBLEM = hjb.Problem(
    hjb.Model([[0, 1], [0, 0]], [0, 1], nonlinearity=hjb.Polynomial([0, 0, 0, -1])), hjb.QuadraticCost(1, 0.1),
    hjb.ControlBox(-1, 1), [1.5, 1], discount=0.2, step=0.1, horizon=6, stepping="semi-implicit",
    other_starts=lambda random: random.uniform(-3, 3, 2),
)  # fmt: skip


@pytest.mark.parametrize(
    ("asked", "moment", "law"),
    [
        ("auto", "optimising from", "riccati"),
        ("grid", "modes on the surrogate", "grid"),
        ("fitted", "fitting a law", "riccati"),
        ("fitted", "fit 1 on", "fitted"),
    ],
)
@pytest.mark.heavy
def test_the_best_controller_so_far_is_returned_and_judged(comm, monkeypatch, asked, moment, law):
    now = [0.0]

    def say(_, message):
        if moment in message and comm.rank == comm.size - 1:  # the others have to learn of it
            now[0] = 70.0

    monkeypatch.setattr(stopping, "time", types.SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr(Progress, "say", say)
    with quick_fits():
        result = hjb.solve(PROBLEM, hjb.Settings(law=asked, time_limit=100), comm=comm)
    assert result.summary["law"] == law and result.summary["notes"][-1].startswith("Time ran out")
    assert result.cost == pytest.approx(hjb.simulate(PROBLEM, result.controller, comm=comm).cost, rel=1e-12)
    assert result.gap is not None or "the gap to an optimum" in result.summary["unchecked"]


@pytest.mark.heavy
def test_a_limit_that_is_not_reached_changes_nothing(comm):
    free, limited = (hjb.solve(hjb.load_case("semilinear"), hjb.Settings(time_limit=t), comm=comm) for t in (None, 1e4))
    assert (free.cost, free.summary["notes"]) == (limited.cost, limited.summary["notes"])
