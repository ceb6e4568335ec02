"""A plant that is the user's own parallel PETSc code."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from .._types import Array
from ..errors import InputError
from ..vectors import Layout, is_petsc
from .arrays import whole_number

_MOST_SUBSTEPS = 1_000_000  # of a TS within one step of the problem


class _TimeStepping:
    """Lets a TS integrate over a given time, and leaves it at the time, step and solution that it had."""

    def __init__(self, ts: Any, set_control: Callable[[Array], Any]) -> None:
        self._ts = ts
        self._set_control = set_control

    def advance(self, state: Any, control: Array, duration: float) -> None:
        ts = self._ts
        self._set_control(control)
        with ExitStack() as restoring:
            for name in ("Time", "TimeStep", "MaxTime", "MaxSteps", "StepNumber"):
                restoring.callback(getattr(ts, f"set{name}"), getattr(ts, f"get{name}")())
            solution = ts.getSolution()
            if solution:
                restoring.callback(ts.setSolution, solution)
            ts.setTime(0.0)
            ts.setStepNumber(0)
            ts.setTimeStep(min(ts.getTimeStep(), duration))
            ts.setMaxTime(duration)
            ts.setMaxSteps(_MOST_SUBSTEPS)
            ts.setExactFinalTime(ts.ExactFinalTime.MATCHSTEP)
            ts.restartStep()  # a method with a memory must forget the run before
            ts.solve(state)
            if ts.getConvergedReason() < 0:
                raise RuntimeError(f"the TS diverged, with the reason {ts.getConvergedReason()}")


def _vector_of(ts: Any) -> Any:
    """One with the layout of its state."""
    if not is_petsc(ts) or not hasattr(ts, "getTimeStep"):
        raise InputError(f"ts must be a PETSc TS, not {ts!r:.60}.")
    if ts.getSolution():
        return ts.getSolution()
    if ts.getDM().getType() != "shell":
        return ts.getDM().createGlobalVec()
    raise InputError("the TS does not tell the layout of its state. Call ts.setSolution(y) or ts.setDM(dm) first.")


class DistributedModel:
    """A simulator whose state is a PETSc `Vec`. No rank ever holds a whole state.

    A step costs `step * cost(y, u)`, taken and discounted at its beginning. A solve calls it only on starts and on
    states that it returned, and at most `Settings.max_plant_calls` times.

    Args:
        step: `step(y, u)` advances the `Vec` in place by one `step` of the problem. It is collective on the
            communicator of `like`, and all ranks get the same NumPy vector `u`.
        like: a `Vec` with the layout of the state.
        inputs: the length of `u`.
        adjoint: `adjoint(y, u, costate)` overwrites the costate after the step from `y` with that before it, and
            returns the gradient in `u`. The verdict then has the plant's own optimum.

    Example:
        >>> from mpi4py import MPI
        >>> from petsc4py import PETSc
        >>> import hjbpod_mpi as hjb
        >>> start = PETSc.Vec().createMPI(100)
        >>> start.set(1.0)
        >>> halving = hjb.DistributedModel(lambda y, u: (y.scale(0.5), y.shift(u[0])), like=start)
        >>> parts = halving, hjb.QuadraticCost(), hjb.ControlBox(-1, 1), start
        >>> run = hjb.simulate(hjb.Problem(*parts, discount=0, step=1, horizon=2), comm=MPI.COMM_WORLD)
        >>> run.cost, run.states[-1].norm()
        (125.0, 2.5)
    """

    has_equations = False

    def __init__(
        self,
        step: Callable[[Any, Array], Any],
        like: Any,
        inputs: int = 1,
        *,
        adjoint: Callable[[Any, Array, Any], Any] | None = None,
    ) -> None:
        if not callable(step) or not (adjoint is None or callable(adjoint)):
            raise InputError("step must be a function of (y, u), and adjoint one of (y, u, costate).")
        self.layout = Layout(like)
        self.size = self.layout.size
        self.inputs = whole_number(inputs, "inputs")
        self.adjoint = adjoint
        self._advance: Callable[[Any, Array, float], Any] = lambda state, control, _: step(state, control)

    @classmethod
    def from_ts(cls, ts: Any, set_control: Callable[[Array], Any], inputs: int = 1) -> "DistributedModel":
        """The model of a PETSc `TS`, which integrates from the time 0 over each `step` of the problem.

        Args:
            ts: with its functions, and a `DM` or a solution. It takes its own time steps, and is set to end on ours.
            set_control: `set_control(u)` is called before each step.
            inputs: the length of `u`.
        """
        model = cls(set_control, _vector_of(ts), inputs)  # type: ignore[arg-type]
        model._advance = _TimeStepping(ts, set_control).advance
        return model

    def advance(self, state: Any, control: Array, duration: float) -> None:
        """One step in place. Collective."""
        returned = self._advance(state, np.array(control), duration)
        if is_petsc(returned) and returned != state:
            raise InputError("step returned a new Vec, but must advance y in place. End it with result.copy(y).")
