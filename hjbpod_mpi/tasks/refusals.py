"""What can be seen to fail, or to have no meaning, before any work is done."""

from collections.abc import Mapping

import numpy as np

from .._types import Comm
from ..errors import InputError
from ..learning.coordinates import MOST_MODES
from ..problem.data_model import DataModel
from ..problem.model import require_equations
from ..problem.problem import Problem
from ..runtime.memory import available_per_rank, readable_bytes
from ..settings import Settings
from ..synthesis.schemes import require_valid_scheme

_EXTENSIONS = "state_bounds, constraints, max_slew, slew_weight, set_point_range or disturbance"
ENDINGS = "terminal_cost, diffusion or target_set"
_KEPT_A_STEP = 500  # copies of a state and a control, over all runs that a design keeps
_KEPT_STATES = 8  # larger states are worked on in parts
_DENSE_COPIES = 12  # of a dense operator that a solve holds at once


def _refuse_first(is_given: Mapping[str, object], why: str) -> None:
    for name, given in is_given.items():
        if given:
            raise InputError(f"{name} {why}. Leave it out.")


def _require_learnable(problem: Problem, settings: Settings) -> None:
    model = problem.model
    if settings.max_plant_calls is not None and (model.has_equations or isinstance(model, DataModel)):
        raise InputError(
            "max_plant_calls has a meaning only for a DistributedModel, or a StepModel with opaque=True. Leave it out."
        )
    if model.has_equations:
        return
    given = {
        "noise": problem.noise,
        "feedback = 'minimise'": settings.feedback == "minimise",
        "snapshots": settings.snapshots is not None,
        "snapshot_controls": settings.snapshot_controls is not None,
    }
    _refuse_first(given, "has no meaning for a model that is learnt from runs")
    if problem.periodic is not None and model.size > MOST_MODES:
        raise InputError(f"a model with periodic entries is learnt whole, so it may have at most {MOST_MODES} states.")


def _require_extendable(problem: Problem, settings: Settings) -> None:
    """A problem with additions is solved on further states, with the plant's own step."""
    given = {
        "the setting scheme": settings.scheme != "default",
        "the setting feedback": settings.feedback == "minimise",
        "the setting box": settings.box is not None,
        "the setting hjb_step": settings.hjb_step,
    }
    if problem.needs_extension:
        _refuse_first(given, f"has no meaning with {_EXTENSIONS}")


def _require_solvable_endings(problem: Problem, settings: Settings) -> None:
    if not problem.ends_or_diffuses:
        return
    has_another_step = abs((settings.hjb_step or problem.times[1]) / problem.times[1] - 1) > 1e-9
    given = {
        f"scheme = {settings.scheme!r}": settings.scheme != "default",
        "feedback = 'minimise'": settings.feedback == "minimise",
        "operators = 'matrix-free'": settings.operators == "matrix-free",
        "spacing = 'balanced'": settings.spacing == "balanced",
        "noise": problem.noise,
        "another hjb_step": problem.terminal_cost is not None and has_another_step,
    }
    _refuse_first(given, f"cannot be combined with {ENDINGS}")
    if settings.law == "fitted" and problem.target_set is not None:
        raise InputError("law = 'fitted' learns from optimal runs, which a target_set has not. Leave it out.")
    goes_on = not problem.discount and not problem.ends
    if goes_on and problem.diffusion is not None and problem.diffusion(problem.target[:, None]).any():
        raise InputError("under this diffusion the cost for all time is infinite. Give a discount, or a terminal_cost.")


def _require_room(problem: Problem, comm: Comm) -> None:
    """For the runs that a design keeps, and for the copies of a dense operator."""
    model = problem.model
    steps = len(problem.times) - 1
    free = available_per_rank(comm)

    def require(numbers: int, what: str, advice: str) -> None:
        if 8 * numbers > free:
            raise InputError(
                f"{what} need about {readable_bytes(8 * numbers)} a rank, but {readable_bytes(free)} is free. "
                f"{advice}; or use more memory a rank."
            )

    in_runs = _KEPT_A_STEP * steps * (min(model.size, _KEPT_STATES) + model.inputs)
    require(in_runs, f"{steps:,} steps", "Take longer steps, or fewer")
    if isinstance(getattr(model, "operator", None), np.ndarray):
        what = f"{model.size:,} states with a dense operator"
        require(_DENSE_COPIES * model.size**2, what, "Give a sparse one if it has zeros")


def require_no_transform(problem: Problem) -> None:
    """For the commands that work on the plant's own equations."""
    require_equations(problem.model, "this")
    if problem.needs_extension:
        raise InputError(f"only solve and simulate take {_EXTENSIONS}. Use those, or leave them out.")


def require_solvable(problem: Problem, settings: Settings, comm: Comm) -> None:
    """Raises `InputError` for a combination that has no meaning, or that does not fit into memory. Collective."""
    _require_extendable(problem, settings)
    _require_learnable(problem, settings)
    _require_solvable_endings(problem, settings)
    require_valid_scheme(problem, settings)
    _require_room(problem, comm)
