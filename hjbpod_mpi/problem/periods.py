"""States that repeat, such as angles."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array
from ..errors import InputError
from .arrays import as_vector, positive_number, whole_number
from .model import AnyModel, StepModel


@dataclass(frozen=True, eq=False)
class Turns:
    """Adding a row of `shifts` to a state changes nothing. The columns of `counters` count them in a difference."""

    counters: Array
    shifts: Array

    def shortest(self, differences: Array) -> Array:
        """The last axis is the state's."""
        return differences - np.rint(differences @ self.counters) @ self.shifts


NO_TURNS = Turns(np.empty((0, 0)), np.empty((0, 0)))


def checked_periods(periodic: Any, model: AnyModel, state: Array, control: Array) -> Array | None:
    """One for each entry, 0 where it does not repeat; None if none does."""
    if isinstance(periodic, Mapping):
        periods = np.zeros(model.size)
        for entry, period in periodic.items():
            index = whole_number(entry, "an entry of periodic", least=0)
            if index >= model.size:
                raise InputError(f"periodic names entry {entry}, but the entries run from 0 to {model.size - 1}.")
            periods[index] = positive_number(period, "a period")
    else:
        periods = np.zeros(1) if periodic is None else as_vector(periodic, "periodic (a period or 0 each)", model.size)
    if periods.min() < 0:
        raise InputError("periodic must hold a positive period for each entry that repeats, and 0 for the others.")
    if not periods.any():
        return None
    if not model.has_equations:
        return periods
    random = np.random.default_rng(0)
    model = model.sampled(1.0, periods) if isinstance(model, StepModel) else model
    state = state + periods * random.random(model.size)
    here, turned, halfway = (model.rate(state + share * periods, control) for share in (0, 1, 0.37))
    if np.abs(turned - here).max() > 1e-3 * np.abs(halfway - here).max() + 1e-9 * np.abs(here).max():
        raise InputError("the model's rate changes when a period is added. Check the entries and periods in periodic.")
    return periods


def turns_of(periods: Array) -> Turns:
    entries = np.flatnonzero(periods)
    chosen = (entries[:, None] == np.arange(len(periods))).astype(float)
    return Turns(chosen.T / periods[entries], chosen * periods)
