"""Recognise a problem again, for checkpoints and studies."""

import hashlib
from contextlib import suppress
from typing import Any

import numpy as np

from .._types import Array, Comm
from ..migrations.checkpoints import probe_of_the_bounds
from ..plants.stepping import times_mass
from ..problem.distributed import DistributedProblem
from ..problem.problem import Problem
from ..problem.units import balanced_scales
from ..runtime.collective import on_root
from ..runtime.rows import sum_over_ranks
from ..settings import Settings
from ..synthesis.snapshots import given_snapshots

# These change how the equation is solved or judged, but not the equation.
_NOT_IN_FINGERPRINT = (
    "solver",
    "operators",
    "tolerance",
    "max_iterations",
    "feedback",
    "baselines",
    "certificate_starts",
    "checkpoint_seconds",
    "time_limit",
    "max_plant_calls",
)
_PROBED_SIZES = (0, 0.01, 0.1, 0.3, 0.5, 1, 1, 1, 1.5, 2, 3, 10)  # times the start's distance from the target


def _rate(problem: Problem, state: Array, control: Array) -> Array:
    """A simulator may not be asked. Its kept runs are checked by a step, and a learnt model has its own checkpoint."""
    return problem.model.rate(state, control) if problem.model.has_equations else state


def fingerprint(problem: Problem, settings: Settings, comm: Comm) -> str:
    """Tells one equation from another on any number of ranks. Stored checkpoints hold it, so it cannot change."""
    random = np.random.default_rng(0)
    stated = problem.stated
    problem = stated.outline if isinstance(stated, DistributedProblem) else problem
    scale = np.abs(problem.initial_state).max() or 1.0
    state = problem.initial_state + 0.1 * scale * random.random(problem.model.size)
    lower, upper = problem.working_box
    control = lower + 0.3 * (upper - lower)
    with np.errstate(all="ignore"):
        facts: list[Any] = [_rate(problem, state, control), problem.cost.evaluate(state, control)]
    facts += [
        times_mass(problem.model, state),
        problem.initial_state,
        problem.controls.values if problem.controls.values.size else [problem.controls.lower, problem.controls.upper],
        problem.times,
    ]
    facts += [
        np.array(problem.discount),
        problem.other_starts,
        settings.snapshot_controls,
        settings.vertices,
        settings.box,
    ]
    if problem.sampler is not None:
        facts.append(problem.sampled_starts(random, 2))
    if isinstance(stated, DistributedProblem):
        facts.append(stated.measures_of_the_starts(random))
    if settings.snapshots is not None and (snapshots := given_snapshots(problem, settings, comm)):
        facts.append(sum_over_ranks(np.einsum("ij,ij->j", snapshots.rows, snapshots.rows), comm))
    # Only what was changed, so that a setting added later leaves older checkpoints valid.
    changed = settings.record().items() - Settings().record().items()
    chosen = {name: value for name, value in changed if name not in _NOT_IN_FINGERPRINT}
    digest = hashlib.sha256(repr((sorted(chosen.items()), problem.stepping, type(problem.controls).__name__)).encode())
    for fact in facts:  # single precision forgives another machine's rounding
        digest.update(b"none" if fact is None else np.asarray(fact, dtype="<f4").tobytes())
    return comm.bcast(digest.hexdigest())


def probes(problem: Problem, comm: Comm) -> str:
    """What one point cannot tell: model and cost near and far, with the control at rest and across its range."""
    random = np.random.default_rng(1)
    size = problem.model.size
    offset = problem.initial_state - problem.target
    scales = on_root(comm, lambda: balanced_scales(problem, feels_every_state=False))  # as stored checkpoints need
    measures = random.standard_normal((2, size))
    reach = np.abs(offset / scales).max() or 1.0
    facts: list[Any] = [problem.target, problem.rest_control, [] if problem.periodic is None else problem.periodic]
    if problem.state_bounds is not None:
        facts.append(probe_of_the_bounds(problem, measures[0]))
    if problem.constraints is not None and (problem.constraints.function or problem.state_bounds is None):
        facts.append(problem.constraints.excess(problem.target + 0.1 * offset * measures[0], problem.working_box[1]))
    if problem.disturbance is not None:
        facts.append(measures[0] @ problem.disturbance)
    if problem.family is not None:
        facts += [problem.family.hidden, problem.family.box.ravel(), problem.family.units, problem.recedes]
    others = problem.controls.max_slew, problem.cost.slew_weight, problem.set_point_range
    facts += [np.ravel(other) for other in others if other is not None]
    near = problem.target[:, None] + np.outer(offset + reach * scales * measures[1], [0.1, 1])
    diffusion = problem.diffusion and (problem.diffusion.stated or problem.diffusion)
    for part in (problem.terminal_cost, diffusion, problem.target_set) if problem.ends_or_diffuses else ():
        facts.append([0] if part is None else part(near).sum(axis=0).ravel())
    for share in _PROBED_SIZES:
        state = problem.target + share * reach * scales * random.uniform(-1, 1, size)
        for control in (problem.rest_control, *problem.working_box, random.uniform(*problem.working_box)):
            with np.errstate(all="ignore"), suppress(ArithmeticError, ValueError):  # outside a function's domain
                facts += [measures @ _rate(problem, state, control), problem.cost.evaluate(state, control)]
    return comm.bcast(hashlib.sha256(np.hstack(facts).astype("<f4").tobytes()).hexdigest())


def problem_identity(problem: Problem, comm: Comm) -> str:
    """The same for every solve of one problem, whatever its settings. It is cheap for a model of any size."""
    name = problem.name.encode(errors="replace")
    problem = getattr(problem.stated, "outline", problem)
    limits: Any = (
        [] if problem.constraints is None else problem.constraints.excess(problem.initial_state, problem.rest_control)
    )
    others = np.hstack([problem.target, limits, problem.last_costs(problem.initial_state[:, None])])
    digest = hashlib.sha256(name + fingerprint(problem, Settings(), comm).encode() + others.astype("<f4").tobytes())
    return comm.bcast(digest.hexdigest()[:16])
