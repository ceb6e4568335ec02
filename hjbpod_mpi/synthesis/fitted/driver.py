"""The one loop over a fit's rounds, with what every fit needs: its checkpoint, the time limit and SIGTERM."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import Any, Protocol, TypeVar

import numpy as np

from ..._types import Array
from ...runtime.stopping import OutOfTime
from ..task import Task

State = TypeVar("State")


class Fit(Protocol[State]):
    """A law that improves round by round. Its methods are collective. `name` is that of its checkpoint."""

    name: str

    def first_state(self) -> State:
        """Before the first round."""

    def next_state(self, state: State, stop_if_asked: Callable[[], None]) -> State:
        """After one more round. A long one calls `stop_if_asked` on the way."""

    def is_finished(self, state: State) -> bool:
        """Whether no further round is wanted."""

    def arrays(self, state: State) -> dict[str, Any]:
        """For the checkpoint."""

    def restored(self, arrays: dict[str, Array]) -> State | None:
        """From those arrays; None if they are not its own."""

    def offer(self, state: State) -> None:
        """Hands the task the law so far, if an interrupted solve should return it."""


def in_rounds(task: Task, fit: Fit[State]) -> tuple[State, bool]:
    """The last state within the time limit, and whether the fit was resumed. Raises `OutOfTime` if there is none."""
    checkpoints = task.checkpoints
    kept = checkpoints.kept_fit(fit.name) if checkpoints else None
    state = None if kept is None else fit.restored(kept)
    is_resumed = state is not None
    if is_resumed:
        task.progress.say("resuming the fit from the checkpoint")
    stoppable = checkpoints.stoppable() if checkpoints else nullcontext(lambda: None)
    with stoppable as stop_if_asked, suppress(OutOfTime), task.making():
        while state is None or not fit.is_finished(state):
            state = fit.first_state() if state is None else fit.next_state(state, stop_if_asked)
            with task.clock.until(np.inf):  # a finished round is kept, however late
                if checkpoints:
                    checkpoints.keep_fit(fit.name, fit.arrays(state))
                fit.offer(state)
            stop_if_asked()
    if state is None:
        raise OutOfTime
    return state, is_resumed
