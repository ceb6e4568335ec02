"""A law for a plant with so many growing modes that no surrogate is much smaller than the plant itself.

Optimal trajectories are then too costly to learn from. The law is trained on its own closed loops on the whole model.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from ..controller.riccati import RiccatiLaw
from ..optimisation.basins import Basins
from ..optimisation.discounted import MANY_GROWING
from ..optimisation.linearisation import Linearisation
from ..optimisation.riccati import LocalLaw
from ..optimisation.training import Training
from ..optimisation.trajectories import FEWEST_ITERATIONS
from ..problem.controls import ControlBox
from ..reduction.growth import growing_modes
from ..runtime.collective import on_root
from ..runtime.stopping import OutOfTime
from ..simulation.policies import feedback
from ..simulation.rollouts import Rollouts, roll_out
from .closed_loops import costs_of
from .design import Design, Unseen
from .fitted.assembly import Correction
from .fitted.examples import fitting_basis
from .fitted.finishing import Finisher
from .fitted.network import new_network
from .fitted.policy_gradient import ClosedLoops, affordable_effort, trained_on_closed_loops
from .models import Models
from .riccati import riccati_law
from .scoring import is_no_worse
from .task import Task
from .trial import try_out

_REASON = "too many modes grow for a surrogate, so "


@dataclass(frozen=True)
class WholeModelOptions:
    """The network and the effort of a law that is trained on the whole model's closed loops.

    Attributes:
        layers: the widths of the hidden ones.
        runs: closed loops in each round. They are few, since each is costly and many rounds gain more.
        work: multiply-adds of the whole training.
        most_rounds: where that work would allow more.
        rate: the learning rate, which is high since the network begins at zero.
        basis_points: states from which the network's modes are computed.
        value_horizons: of the runs that the value is fitted to, since the Riccati value says little of what follows.
        optimised_starts: unseen starts from which an optimum is computed, each on the whole model.
    """

    layers: tuple[int, ...] = (96, 96, 96)
    runs: int = 24
    work: float = 1e12
    most_rounds: int = 450
    rate: float = 5e-3
    basis_points: int = 20_000
    value_horizons: int = 3
    optimised_starts: int = 4


def is_too_unstable_to_reduce(task: Task, linearisation: Linearisation) -> bool:
    """Whether more modes grow than a surrogate could hold, and the whole model has cheap gradients. Collective."""
    options = WholeModelOptions()
    if not task.traits.is_regulation:
        return False
    local, model = linearisation.riccati, linearisation.model
    if not (local and local.instability and model.is_whole and isinstance(task.problem.controls, ControlBox)):
        return False
    has_gradients = affordable_effort(model.plant, options.runs, np.inf, options.most_rounds) is not None
    return has_gradients and on_root(task.comm, lambda: len(growing_modes(model.problem).rates)) > MANY_GROWING


def _trained(task: Task, training: Training, local: LocalLaw, law: RiccatiLaw, fallback: Rollouts) -> Design | None:
    """None if too little training is affordable. `fallback` has closed loops under the Riccati law."""
    options = WholeModelOptions()
    surrogate = training.surrogate
    seed = task.settings.seed
    plant = surrogate.plant.rough()
    states = fallback.states[:, fallback.costs < np.inf].reshape(-1, len(local.gain.T))
    effort = affordable_effort(plant, options.runs, options.work, options.most_rounds)
    if effort is None or not len(states):
        return None
    task.progress.say(f"training a law on {effort.rounds} rounds of {effort.runs} closed loops on the whole model")
    with task.progress.stage("pod"):
        some = states[:: 1 + len(states) // options.basis_points]
        basis = fitting_basis(some, local.value.form, plant.problem, task.comm)
    forces = fallback.controls[:, fallback.costs < np.inf] - plant.problem.rest_control
    network = new_network((len(basis.projector), *options.layers, len(local.gain)), np.random.default_rng([seed, 7]))
    untrained = Correction(basis, np.sqrt(np.mean(forces**2, axis=(0, 1))), network)
    loops = ClosedLoops(plant, local, riccati_law(local, plant.problem, None, fallback.states[0]), None)

    def draw(random: np.random.Generator, count: int) -> Array:
        return training.initial_conditions.drawn_as(surrogate.project, random, count)

    with task.making():
        correction = trained_on_closed_loops(task, loops, untrained, draw, effort, options.rate)
    finisher = Finisher(task, training, local, loops.riccati, law)
    fit = {"rounds": 0, "starts_a_round": effort.runs}
    fit["closed_loop_rounds"] = effort.rounds
    return finisher.design(correction, plant.lengthened(options.value_horizons), fallback.states[0], fit, False)


def design(task: Task, models: Models, fallback: Design) -> Design:
    """The trained law, unless the Riccati law is asked for or does as well. The whole model becomes the surrogate."""
    options = WholeModelOptions()
    initial_conditions = task.initial_conditions
    linearisation = models.linearisation
    law = fallback.controller.law
    assert linearisation is not None and isinstance(law, RiccatiLaw)
    model = linearisation.model
    local = linearisation.riccati
    starts = initial_conditions.starts[: options.runs]
    assert local is not None
    with task.progress.stage("snapshots"):
        runs = task.comm.bcast(
            roll_out(model.plant.rough(), local.clipped(model.problem.controls), model.project(starts))
        )
        own = task.plant.run(feedback(fallback.controller), strict=False)
    mismatch = abs(runs.costs[0] / own.cost - 1) if 0 < abs(own.cost) < np.inf else 0.0
    training = Training(
        initial_conditions, model, local, runs[:1], own, mismatch, None, Basins(), True, task.problem.scales
    )
    models.training = training
    best = replace(fallback, reason=_REASON + "only the Riccati law was tried")
    with suppress(OutOfTime):
        if task.settings.chosen_law != "riccati" and (trained := _trained(task, training, local, law, runs)):
            best = replace(fallback, reason=_REASON + "a law was trained on closed loops, but did no better than this")
            costs = costs_of(task, training, trained.controller, starts), runs.costs
            task.progress.say(
                f"  training takes the median cost from {np.median(costs[1]):.4g} to {np.median(costs[0]):.4g}"
            )
            if is_no_worse(*costs):
                best = replace(trained, reason=_REASON + "this law was trained on the whole model's closed loops")
    task.offer(best.controller)
    if task.settings.baselines and model.plant.stepper.most_iterations >= FEWEST_ITERATIONS:
        with suppress(OutOfTime), task.clock.until(0.9):
            unseen = initial_conditions.unseen[: options.optimised_starts]
            outcome = try_out(task, training, best.controller, unseen, runs[:0], True)
            best = replace(best, unseen=Unseen(unseen, initial_conditions.origin, True, outcome.costs, outcome.least))
    return best
