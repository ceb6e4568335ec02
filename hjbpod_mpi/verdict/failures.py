"""Words for the closed loops of a certificate that fail, and whether any control would have done better."""

import numpy as np

from .._types import Array
from ..optimisation.discounted import holding_or_discounted_law
from ..optimisation.guesses import MOST_ITERATIONS, TOLERANCE, first_guesses, simple_policies
from ..optimisation.trajectories import optimise
from ..reduction.surrogate import Surrogate
from ..runtime.collective import dealt_out, on_root
from ..safety.certificate import Certificate
from ..safety.scenarios import Scenarios
from ..simulation.asymptotics import lengths
from ..simulation.plant import Plant
from ..simulation.policies import feedback, open_loop
from ..simulation.rollouts import roll_out
from ..transforms.extension.transform import StateExtension
from .evidence import Evidence
from .finding import percent

_MOST_EXAMINED = 24  # failures from which the optimiser looks for a better control; they stand for all
_MOST_NAMED = 8  # rows of `other_starts` in one message
_MOST_SHOWN_ENTRIES = 4  # of a row that is printed
_STIFFER = (1, 10, 100)  # times the design's penalty, in the search for the least excess
_PENALTYS_OWN_EXCESS = 1e-3  # even the stiffest leaves that much where a control just keeps a constraint


def shown(vector: Array) -> str:
    """A vector as it can be pasted into a problem."""
    return "[" + ", ".join(f"{entry:.6g}" for entry in vector) + "]"


def examined(failing: Array) -> Array:
    """Those of the failing runs' numbers that are looked into."""
    return failing[:_MOST_EXAMINED]


def named(certificate: Certificate, numbers: Array, share_of_them: float = 1.0) -> str:
    """Some runs of the certificate: by their rows if the user listed them, and else by their share of all."""
    count = len(certificate.scenarios)
    if certificate.is_random:
        about = round(share_of_them * len(numbers))
        roughly = "" if share_of_them == 1 else "about "
        drawn = "drawn initial conditions" if certificate.testbed.task.problem.has_other_starts else "closed loops"
        return f"{roughly}{about:,} of {count:,} {drawn} ({percent(about / count)})"
    starts = certificate.testbed.task.problem.given_starts
    is_short = starts.shape[1] <= _MOST_SHOWN_ENTRIES
    rows = numbers[numbers > 0]
    names = [f"row {row} {shown(starts[row])}" if is_short else f"row {row}" for row in rows[:_MOST_NAMED]]
    names += ["..."] if len(rows) > _MOST_NAMED else []
    parts = ["initial_state"] if len(rows) < len(numbers) else []
    parts += [f"{len(rows):,} of other_starts ({', '.join(names)})"] if len(rows) else []
    return " and ".join(parts)


def _for_the_solved_plant(evidence: Evidence, states: Array, scenarios: Scenarios) -> Array:
    extension = evidence.route.transform(StateExtension)
    if extension is None:
        return states
    stage = extension.extended.extension
    return stage.extended(states, scenarios.previous, stage.parameters(scenarios.set_point))


def least_excesses(evidence: Evidence, states: Array, scenarios: Scenarios) -> Array:
    """The least that any control was seen to reach from the model's `states`; 0 if it about keeps the constraints."""
    extension = evidence.route.transform(StateExtension)
    assert extension is not None
    extended = extension.extended
    comm = evidence.model.task.comm
    first = Plant(extended.problem)
    local = on_root(comm, lambda: holding_or_discounted_law(first))
    law = extended.policy_of(evidence.solved.design.controller)
    starts = _for_the_solved_plant(evidence, states, scenarios)

    def work(some: Array) -> Array:
        least = np.full(len(some), np.inf)
        if not some.size:
            return least
        runs = first_guesses(first, [*simple_policies(first, local), law], starts[some])
        for factor in _STIFFER:
            plant = Plant(extended.with_penalty(factor * extended.stepper.stiffness).problem)
            guesses = roll_out(plant, open_loop(runs.controls), starts[some])
            runs = optimise(plant, guesses, TOLERANCE, MOST_ITERATIONS).runs
            least = np.minimum(least, extended.excess(runs))
        return least

    parts, order = dealt_out(comm, work, len(starts))
    least = np.concatenate(parts)[order]
    return np.where(least > _PENALTYS_OWN_EXCESS, least, 0.0)


def are_hopeless(evidence: Evidence, states: Array, scenarios: Scenarios) -> Array:
    """For each of the model's `states`, whether even the best run found blows up, or ends no nearer to the target."""
    model = evidence.optimised_on
    task = evidence.solved.task
    if not isinstance(model, Surrogate):
        return np.zeros(len(states), bool)
    linearisation = evidence.route.models.linearisation
    is_on_it = linearisation is not None and linearisation.model.problem.model.size == model.problem.model.size
    local = linearisation.riccati if linearisation is not None and is_on_it else None
    terminal = None if local is None or model.problem.ends else local.value
    plant = model.plant_for_many_runs
    policies = [*simple_policies(plant, local), model.policy(feedback(evidence.solved.design.controller))]
    starts = model.project(_for_the_solved_plant(evidence, states, scenarios))

    def work(some: Array) -> Array:
        guesses = first_guesses(plant, policies, starts[some], terminal)
        runs = optimise(plant, guesses, TOLERANCE, MOST_ITERATIONS, None, terminal).runs
        first, last = lengths(model.problem, runs.states[[0, -1]] - model.problem.target)
        return (runs.costs == np.inf) | ((last >= first) & (not model.problem.ends))

    parts, order = dealt_out(task.comm, work, len(starts))
    return np.concatenate(parts)[order]
