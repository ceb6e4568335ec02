"""A plant to design for, with the settings and the means of the solve."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

from .._types import Comm
from ..controller.feedback import Controller
from ..hjb.checkpoint import Checkpoints
from ..optimisation.initial_conditions import InitialConditions
from ..problem.problem import Problem
from ..runtime.progress import Progress
from ..runtime.stopping import Clock
from ..settings import Settings
from ..simulation.plant import Plant
from .design import as_if_loaded
from .traits import Traits

PLANT, LEARNT_MODEL = "plant", "learnt model"
_MAKING_SHARE = 0.6  # of the time limit; the rest is for finishing the law and for the checks


@dataclass(frozen=True, eq=False)
class Task:
    """What every step of a solve is given.

    Attributes:
        plant: it runs the tapes of the user's functions.
        as_written: the same plant, running those functions themselves.
        untraced: a note for each function without a tape, by its number.
        initial_conditions: the initial conditions that the controller must serve.
        traits: what the plant offers to the ways of making a law.
        plant_name: what the verdict calls this plant.
        keep: it gets the best controller so far, which is what an interrupted solve leaves.
    """

    plant: Plant
    as_written: Plant
    untraced: dict[int, str]
    initial_conditions: InitialConditions
    traits: Traits
    settings: Settings
    comm: Comm
    progress: Progress
    clock: Clock
    checkpoints: Checkpoints | None = None
    plant_name: str = PLANT
    keep: Callable[[Controller], None] = lambda _: None

    @property
    def problem(self) -> Problem:
        return self.plant.problem

    @property
    def was_cut_short(self) -> bool:
        """Collective: whether time ran out, so that a longer run could go on from the checkpoint."""
        return any(self.comm.allgather(self.clock.ran_out))

    def offer(self, controller: Controller) -> None:
        """Keep a controller as the best so far. Collective."""
        self.keep(as_if_loaded(controller))

    def without_a_limit(self) -> "Task":
        return replace(self, clock=Clock(self.comm))

    def making(self) -> AbstractContextManager[None]:
        """For work on a law, which has to leave time to finish and to judge it."""
        return self.clock.until(_MAKING_SHARE)
