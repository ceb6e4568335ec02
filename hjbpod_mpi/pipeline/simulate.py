"""`simulate`, for a model of any kind."""

from typing import Any

from .._types import Comm
from ..errors import InputError
from ..problem.agreement import require_one_problem
from ..problem.arrays import fraction, whole_number
from ..problem.data_model import DataModel
from ..problem.distributed import DistributedProblem
from ..problem.family import FamilyProblem
from ..problem.problem import Problem
from ..problem.traced import for_one_run
from ..runtime.collective import collective
from ..runtime.progress import Progress
from ..runtime.sameness import require_same
from ..simulation.distributed import distributed_path, require_its_ranks
from ..simulation.members import member_path
from ..simulation.paths import path
from ..simulation.plant import Plant, Trajectory, as_law, for_users


def plant_to_run(problem: Problem, comm: Comm) -> Plant:
    """A `DataModel` is learnt first."""
    if isinstance(problem.model, DataModel) and not problem.model.is_learnt:
        from ..learning.learnt import learnt_from_data, with_learnt_step  # slow to import
        from ..settings import Settings

        problem = with_learnt_step(problem, learnt_from_data(problem, Settings(), comm, Progress()))
    return Plant(for_one_run(problem), comm)


@collective
def simulate(
    problem: Problem,
    control: Any = None,
    *,
    comm: Comm,
    initial_state: Any = None,
    noise: float | None = None,
    seed: int = 0,
    parameters: Any = None,
) -> Trajectory:
    """Run the problem's model on its time grid. Every rank gets the `Trajectory`.

    A run stops in a target set, and pays a terminal cost. A `DataModel` is learnt first, unless the problem is a
    result's. It raises `SimulationError` on NaN or blow-up.

    Args:
        problem: the same on every rank.
        control: a function of the state, such as a `Controller`; one control; one for each step; or None for zero.
            An `Observer` is reset, and gets the noisy readings of the problem's sensors.
        comm: the ranks that take part, such as `MPI.COMM_WORLD`.
        initial_state: by default the problem's.
        noise: by default the problem's. Before each step, each entry of the state is multiplied by a number that is
            uniform within `noise` of 1.
        seed: of that noise, the sensors' and a diffusion's path.
        parameters: the plant's: all, or the measured ones; by default the nominal ones. A function as `control` may
            take `p` and `t`.

    Example:
        >>> from mpi4py import MPI
        >>> import hjbpod_mpi as hjb
        >>> problem = hjb.load_case("semilinear")
        >>> run = hjb.simulate(problem, lambda y: -0.5 * y.mean(), comm=MPI.COMM_WORLD)
        >>> run.cost < hjb.simulate(problem, comm=MPI.COMM_WORLD).cost
        True
    """
    if isinstance(problem, FamilyProblem):
        require_one_problem(problem.extended, comm, may_be_random=True, seed=seed, parameters=parameters)
        return member_path(problem, control, initial_state, parameters, whole_number(seed, "seed", least=0), comm)
    if parameters is not None:
        raise InputError("this problem has no parameters. State them with Problem(parameters=...).")
    if isinstance(problem, DistributedProblem):
        require_its_ranks(problem, comm)
        if noise or problem.noise:
            raise InputError("noise has no meaning for a DistributedModel. State it as a diffusion.")
        return distributed_path(problem, control, initial_state, whole_number(seed, "seed", least=0))
    require_one_problem(problem, comm, may_be_random=True, seed=seed)
    noise = problem.noise if noise is None else fraction(noise, "noise")
    start = None if initial_state is None else problem.as_start(initial_state, "initial_state")
    seed = whole_number(seed, "seed", least=0)
    require_same({"initial_state": start, "noise": noise}, comm)
    return for_users(path(plant_to_run(problem, comm), as_law(problem, control, seed), start, noise, seed))
