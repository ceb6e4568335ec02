"""`simulate`, for a model of any kind."""

from typing import Any

from .._types import Comm
from ..problem.agreement import require_one_problem
from ..problem.arrays import fraction, whole_number
from ..problem.data_model import DataModel
from ..problem.problem import Problem
from ..runtime.collective import collective
from ..runtime.progress import Progress
from ..runtime.sameness import require_same
from ..simulation.paths import path
from ..simulation.plant import Plant, Trajectory, as_law, for_users


def plant_to_run(problem: Problem, comm: Comm) -> Plant:
    """A `DataModel` is learnt first."""
    if isinstance(problem.model, DataModel) and not problem.model.is_learnt:
        from ..learning.learnt import learnt_from_data, with_learnt_step  # slow to import
        from ..settings import Settings

        problem = with_learnt_step(problem, learnt_from_data(problem, Settings(), comm, Progress()))
    return Plant(problem, comm)


@collective
def simulate(
    problem: Problem,
    control: Any = None,
    *,
    comm: Comm,
    initial_state: Any = None,
    noise: float | None = None,
    seed: int = 0,
) -> Trajectory:
    """Run the problem's model on its time grid; every rank gets the trajectory.

    `control` is a function of the state (such as a `Controller`), one control, one control a step, or
    None for zero. An `Observer` is reset, and gets the noisy readings of the problem's sensors.
    With `noise` (the problem's by default), each entry of the state is multiplied before
    each step by `1 + eta`, `eta` uniform within `noise` of 0.
    Under a diffusion it is one path, which `seed` draws. It stops in a target set, and pays a terminal cost.
    A `DataModel` is learnt first, unless the problem is a result's.
    Raises `SimulationError` on NaN or blow-up.
    """
    require_one_problem(problem, comm, may_be_random=True, seed=seed)
    noise = problem.noise if noise is None else fraction(noise, "noise")
    start = None if initial_state is None else problem.as_start(initial_state, "initial_state")
    seed = whole_number(seed, "seed", least=0)
    require_same({"initial_state": start, "noise": noise}, comm)
    return for_users(path(plant_to_run(problem, comm), as_law(problem, control, seed), start, noise, seed))
