"""How often a solve may call a simulator if the user does not say."""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError

BUDGET_FILE = "calls.json"


@dataclass(frozen=True)
class BudgetOptions:
    """The default budget of calls.

    Attributes:
        ladder: the budgets to choose from. Its rungs are far apart, so that the choice seldom depends on the machine.
        seconds: that all calls together should take, which is about two minutes on two ranks.
        runs: whole closed loops that even the slowest simulator is given, up to the largest budget.
        timed_calls: at most. The first may include a compilation.
    """

    ladder: tuple[int, ...] = (20_000, 10_000, 5000, 2500, 1500)
    seconds: float = 240.0
    runs: int = 6
    timed_calls: int = 2


BUDGET = BudgetOptions()


def least_budget(steps: int) -> int:
    """For the slowest simulators, whose closed loop has so many `steps`."""
    return min(max(BUDGET.ladder[-1], BUDGET.runs * steps), BUDGET.ladder[0])


def _timed_budget(call: Callable[[], object], steps: int) -> tuple[int, int]:
    budget = least_budget(steps)
    for calls in range(1, BUDGET.timed_calls + 1):
        started = time.perf_counter()
        call()
        seconds = time.perf_counter() - started
        budget = max([budget, *(rung for rung in BUDGET.ladder if rung * seconds <= BUDGET.seconds)])
        if budget == BUDGET.ladder[0]:
            return budget, calls
    return budget, BUDGET.timed_calls


def default_budget(call: Callable[[], object], steps: int, folder: Path) -> tuple[int, int]:
    """The budget, and the calls that it took to time the simulator. For one rank.

    It is kept with the runs in `folder`, so that a resumed solve asks for the same runs.
    """
    path = folder / BUDGET_FILE
    if any(folder.glob("run-*.f8")):
        try:
            return int(json.loads(path.read_text())) if path.exists() else BUDGET.ladder[0], 0
        except ValueError:
            raise InputError(f"{path}: not a number of calls. Discard the checkpoint with --restart.") from None
    budget, calls = _timed_budget(call, steps)
    path.write_text(json.dumps(budget))
    return budget, calls
