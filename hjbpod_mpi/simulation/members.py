"""A run of one member of a family, under what `simulate` takes."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._types import Array, Comm
from ..errors import InputError
from ..problem.arrays import as_vector
from ..problem.family import FamilyProblem
from ..problem.parameters import Bound
from .paths import path
from .plant import Plant, Trajectory, as_law
from .policies import Policy, with_memory


def member_values(problem: FamilyProblem, given: Any) -> Array:
    """All its parameters, from all or from the measured ones. Those not given are the nominal ones."""
    box = problem.parameters
    if box is None and given is not None:
        raise InputError("this problem has no parameters. State them with Problem(parameters=...).")
    if box is None or given is None:
        return np.empty(0) if box is None else box.nominal
    values = box.nominal.copy()
    given = as_vector(given, "parameters")
    if len(given) != box.measured.sum():
        return box.checked(given, "parameters")
    values[box.measured] = given
    return box.checked(values, "parameters")


def member_law(problem: FamilyProblem, control: Any, values: Array, seed: int = 0) -> Policy:
    """As `as_law`, for the extended states of the member with these `values`."""
    size = problem.model.size
    times = problem.times
    measured = values[problem.parameters.measured] if problem.parameters else values
    told = {"parameters": measured} if getattr(control, "takes_parameters", False) else {}
    if hasattr(control, "reset") and hasattr(control, "sensors"):
        observer: Any = partial(control, **told)
        observer.reset, observer.sensors = control.reset, control.sensors
        observing = as_law(problem, observer, seed)
        return lambda index, state: observing(index, state[:size])
    if hasattr(control, "first_control"):
        return with_memory(
            lambda index, state, previous: control(state[:size], previous=previous, time=times[index], **told),
            control.first_control,
        )
    if not callable(control):
        return as_law(problem, control)
    law = Bound(control, 1)
    inputs = problem.model.inputs
    return lambda index, state: as_vector(
        law(state[:size].copy(), values.copy(), times[index]), "the control that the law returned", inputs
    )


def member_path(
    problem: FamilyProblem, control: Any, initial_state: Any, parameters: Any, seed: int, comm: Comm
) -> Trajectory:
    """With the plant's own states. Collective."""
    family = problem.extended.family
    assert family is not None
    values = member_values(problem, parameters)
    start = problem.initial_state if initial_state is None else problem.as_start(initial_state, "initial_state")
    law = member_law(problem, control, values, seed)
    run = path(Plant(problem.extended, comm), law, family.extended(start, values), 0.0, seed)
    return replace(run, states=run.states[:, : family.first].copy())
