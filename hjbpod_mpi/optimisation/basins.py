"""Optima from guesses that owe nothing to any law, in case a better one lies in another basin."""

import numpy as np

from .._types import Array, Comm
from ..problem.quadratic import Quadratic
from ..reduction.snapshots import extreme_controls, random_controls
from ..runtime.rows import blocks
from ..simulation.bundle import Bundle, joined, run_bundle
from ..simulation.plant import Plant
from ..simulation.steering import Steering, open_loop
from .guesses import shared_runs
from .trajectories import optimise

_GUESSES = 32  # of each kind, for each start
_ROUGH_TOLERANCE, _ROUGH_ITERATIONS = 1e-3, 20
_DOUBLINGS = 4
_FEW_UNKNOWNS = 16
_ENTRIES_AT_ONCE = 5_000_000


def _switched(plant: Plant, controls: Array, switches: Array, then: Steering, starts: Array) -> Bundle:
    """`controls[step, run]` until the run's switch, and `then` from there on."""
    return run_bundle(plant, lambda k, x: np.where((k < switches)[:, None], controls[k], then(k, x)), starts)


def _most_promising(runs: Bundle, count: int, rest: Array) -> Bundle:
    """For each of `count` starts the cheapest run, and the cheapest of those that set off the other way."""
    costs, pushes = runs.costs.reshape(count, -1), (runs.controls[0] - rest).reshape(count, _GUESSES, -1)
    first, offsets = costs.argmin(axis=1), _GUESSES * np.arange(count)
    opposed = np.einsum("sgu,su->sg", pushes, pushes[np.arange(count), first]) < 0
    return runs[np.append(first + offsets, np.where(opposed, costs, np.inf).argmin(axis=1) + offsets)]


def _guesses(plant: Plant, law: Steering, starts: Array, random: np.random.Generator) -> Bundle:
    """Run `i` is from start `i % len(starts)`."""
    problem, count, steps = plant.problem, len(starts), len(plant.problem.times) - 1
    each, rest, rough = np.repeat(starts, _GUESSES, axis=0), problem.rest_control, plant.rough()
    extremes = extreme_controls(problem)
    held = np.broadcast_to(extremes[np.arange(_GUESSES) % len(extremes)], (steps, _GUESSES, len(rest)))
    erratic = np.stack([random_controls(problem, random) for _ in range(_GUESSES)], axis=1)
    mixed = np.tile(np.where((np.arange(_GUESSES) < _GUESSES // 2)[:, None], held, erratic), (1, count, 1))
    switches = np.tile(np.geomspace(1, steps, _GUESSES // 2).astype(int), 2 * count)
    handed_over = _switched(rough, mixed, switches, law, each)
    # A run that never stops passes through cheap places that one which does would seldom hit.
    roaming = _switched(rough, mixed, np.full(len(each), steps), law, each)
    passed = roaming.states.reshape(-1, starts.shape[1]).T
    with np.errstate(all="ignore"):
        prices = problem.cost.evaluate(passed, np.repeat(rest[:, None], passed.shape[1], axis=1))
    stopped = _switched(rough, mixed, prices.reshape(steps + 1, -1).argmin(axis=0), lambda _, __: rest, each)
    stopped.keep_cheaper(roaming)
    chosen = joined([_most_promising(runs, count, rest) for runs in (handed_over, stopped)])
    return (
        run_bundle(plant, open_loop(chosen.controls), chosen.states[0])
        if plant.stepper is not rough.stepper
        else chosen
    )


def from_unrelated_guesses(
    plant: Plant,
    law: Steering,
    starts: Array,
    seed: int,
    terminal: Quadratic | None = None,
    comm: Comm | None = None,
) -> Bundle:
    """The best run from each start, roughly optimised. `law` takes over in some guesses. `comm` shares the work."""
    problem = plant.problem
    at_once = 1 + _ENTRIES_AT_ONCE // (_GUESSES * len(problem.times) * problem.model.size)
    found = [run_bundle(plant, law, starts[:0])]
    for part in (starts[block] for block in blocks(0, len(starts), at_once)):
        guesses = _guesses(plant, law, part, np.random.default_rng([seed, 13]))
        if terminal is not None:
            guesses.costs[:] += np.exp(-problem.discount * problem.times[-1]) * terminal(guesses.states[-1].T)

        def optimised(some: Array, guesses: Bundle = guesses) -> Bundle:
            return optimise(plant, guesses[some], _ROUGH_TOLERANCE, _ROUGH_ITERATIONS, None, terminal).runs

        runs = optimised(np.arange(len(guesses))) if comm is None else shared_runs(comm, optimised, len(guesses))
        found.append(runs[runs.costs.reshape(-1, len(part)).argmin(axis=0) * len(part) + np.arange(len(part))])
    return joined(found)


def by_growing_horizon(plant: Plant, law: Steering, starts: Array, terminal: Quadratic | None = None) -> Bundle:
    """Optimise over a short horizon and double it again and again, as predictive control would.

    Each optimum goes on under `law` or at rest. A run that a far start has sent tumbling never has to be untangled.
    """
    steps, rest = len(plant.problem.times) - 1, plant.problem.rest_control
    head = np.empty((0, len(starts), len(rest)))
    for length in np.unique(np.maximum(steps >> np.arange(_DOUBLINGS + 1), min(steps, 2))):
        short, price = plant.shortened(length), terminal if length == steps else None
        runs = run_bundle(
            short, open_loop(np.vstack([head, np.tile(rest, (length, len(starts), 1))])[:length]), starts, price
        )
        if len(head):
            runs.keep_cheaper(
                run_bundle(short, lambda k, x, head=head: head[k] if k < len(head) else law(k, x), starts, price)
            )
        runs = optimise(short, runs, _ROUGH_TOLERANCE, _ROUGH_ITERATIONS, None, price).runs
        head = runs.controls
    return runs


def guesses_are_cheap(plant: Plant) -> bool:
    """Whether optimising again from every start takes little time, and may find anything new."""
    problem = plant.problem
    native = plant.stepper.native(problem.typical_step) if problem.model.size <= _FEW_UNKNOWNS else None
    return bool(native and not native.calls_back and not problem.is_linear_quadratic)
