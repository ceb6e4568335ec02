"""The choice of a law: the kinds are tried from cheap to expensive, until one is good enough."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace

from ..controller.riccati import RiccatiLaw
from ..errors import InputError, SimulationError, SurrogateError
from ..optimisation.training import Training
from ..problem.controls import ControlList
from ..reduction.growth import describe_unreachable
from ..runtime.stopping import OutOfTime
from . import riccati, whole_model
from .candidates import Candidates
from .design import Design
from .fitted import rounds, trajectories
from .fitted.receding import RecedingFit
from .fitted.trajectories import TrajectoryFit
from .grid import closed_loop_tuning, paper, tuning
from .models import Models
from .task import Task

# It also gets the designs that were made before, the Riccati law's first. A text says why it makes none.
Synthesiser = Callable[[Task, Training, list[Design]], Design | str]

_NO_OPTIMA = "a fit learns from optimal runs, and a target_set, a kink or a switch leaves none"


def _stationary_riccati_law(earlier: list[Design]) -> RiccatiLaw | None:
    law = earlier[0].controller.law if earlier else None
    return law if isinstance(law, RiccatiLaw) else None


def _grid(task: Task, training: Training, earlier: list[Design]) -> Design | str:
    if not task.traits.suits_a_grid:
        return "it needs one equilibrium or an end, and no parameters or schedule"
    if task.traits.is_regulation:
        return tuning.design(task, training, _stationary_riccati_law(earlier))
    return closed_loop_tuning.design(task, training)


def _fitted(task: Task, training: Training, earlier: list[Design]) -> Design | str:
    problem = task.problem
    if not task.traits.is_smooth:
        return _NO_OPTIMA
    # Its optimal runs know nothing of a diffusion. That pays only where a grid's few modes could miss a constraint.
    if problem.diffusion is not None and task.settings.chosen_law == "auto" and earlier and not problem.has_penalty:
        return "it would ignore the diffusion"
    if problem.terminal_cost is not None:
        return trajectories.design(task, training, earlier, RecedingFit if problem.recedes else TrajectoryFit)
    return rounds.design(task, training, _stationary_riccati_law(earlier), earlier)


SYNTHESISERS: dict[str, Synthesiser] = {"grid": _grid, "fitted": _fitted}


def _as_asked(task: Task, training: Training, fallback: Design | None) -> Design:
    """The kind of law that the settings name. If time runs out, the Riccati law stands in for it."""
    asked = task.settings.chosen_law
    candidates = Candidates(task, training, fallback)
    design: Design | str | None = fallback
    if asked in SYNTHESISERS:
        with suppress(OutOfTime):
            design = SYNTHESISERS[asked](task if fallback else task.without_a_limit(), training, candidates.designs)
    if not isinstance(design, Design):
        raise InputError(f"law = {asked!r} cannot be made: {design}. Leave law out.")
    return candidates.as_asked(design)


def _best_kind(task: Task, training: Training, fallback: Design | None) -> Design:
    candidates = Candidates(task, training, fallback)
    failure = None
    for kind, synthesise in SYNTHESISERS.items():
        try:
            # The first law is made whatever it takes, since there would be nothing to return.
            design = synthesise(task if candidates.designs else task.without_a_limit(), training, candidates.designs)
        except (SurrogateError, OutOfTime) as error:
            design = str(error)
            failure = failure or error
        if isinstance(design, str):
            candidates.remarks.append(f"no {kind} law was made, since {design}")
            continue
        candidates.add(design)
        # A fit follows the optima of the box, which a finite set of controls cannot.
        if candidates.is_finished or isinstance(task.problem.controls, ControlList):
            break
    if failure is not None and not candidates.designs:
        raise failure
    with suppress(OutOfTime):
        candidates.try_harder()
    return candidates.chosen()


def _from_the_riccati_law_up(task: Task, models: Models) -> Design:
    """The Riccati law is the fallback: no law that does worse over the training starts is chosen."""
    asked = task.settings.chosen_law
    fallback = riccati.design(task, models)
    if fallback is None and asked == "riccati":
        raise InputError(
            f"law = 'riccati' cannot be made: {riccati.NO_LAW}, or there is a target_set, a parameter or a schedule. "
            "Leave law out."
        )
    if fallback is not None:
        task.offer(fallback.controller)
        assert models.linearisation is not None
        if asked != "grid" and whole_model.is_too_unstable_to_reduce(task, models.linearisation):
            return whole_model.design(task, models, fallback)
        if fallback.last_word and asked in ("auto", "riccati"):
            return replace(fallback, reason=fallback.last_word)
    try:
        with task.making() if fallback else nullcontext():
            training = models.train()
    except (SurrogateError, OutOfTime) as error:
        if fallback is None or (asked != "auto" and isinstance(error, SurrogateError)):
            raise
        warning = f"Only the Riccati law was tried: {error}".removesuffix(".") + "."
        return replace(fallback, reason="no other law could be made", warnings=(warning,))
    return (_best_kind if asked == "auto" else _as_asked)(task, training, fallback)


def choose_law(task: Task, models: Models) -> Design:
    """The law for a plant that needs no further transform. It leaves the small models that it made in `models`."""
    if task.settings.scheme != "default":
        return paper.design(task)
    if not models.linearises_whole:
        models.train()
    linearisation = models.linearise()
    assert linearisation is not None
    try:
        design = _from_the_riccati_law_up(task, models)
    except SimulationError as error:
        rates = linearisation.unreachable.rates.tolist()
        if not rates:
            raise
        raise SimulationError(f"{error} {describe_unreachable(rates)}") from None
    local = None if task.problem.ends else linearisation.riccati
    if local is not None and local.instability:
        return replace(design, warnings=(local.instability, *design.warnings))
    return design
