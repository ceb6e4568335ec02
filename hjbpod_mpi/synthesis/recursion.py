"""The Riccati recursion: the optimal law for a finite horizon of the plant's linearisation at its target."""

import numpy as np

from .._types import Array
from ..controller.recursion import RecursionLaw
from ..problem.problem import Problem
from ..reduction.surrogate import Surrogate
from .grid.horizon import kept_steps

_COVERED = 1.5  # times the farthest start's distance


def cost_of_the_noise(problem: Problem, form: Array) -> float:
    """What one step's diffusion at the target adds to the quadratic value with this `form`, and to its own cost.

    It is discounted to the end of that step.
    """
    if problem.diffusion is None:
        return 0.0
    forces = problem.diffusion(problem.target[:, None])[:, :, 0]
    step = problem.typical_step
    within_the_step = np.exp(problem.discount * step) * problem.diffusion.costs(problem.target[:, None])[0]
    return float(step * np.sum(forces * (form @ forces)) + within_the_step)


def _backward_pass(model: Surrogate, kept: Array) -> tuple[Array, Array]:
    """The gains and the value's forms at the `kept` steps. Both act on the deviation from the target, then on 1."""
    problem = model.problem
    terminal = model.problem.terminal_cost
    assert terminal is not None
    size, inputs = problem.model.size, problem.model.inputs
    dynamics, cost = model.plant.stepper.local_model(problem.typical_step)
    dynamics = np.vstack([dynamics, np.eye(1, size + inputs + 1, size + inputs)])  # the 1 stays 1
    discount = np.exp(-problem.discount * problem.typical_step)
    controls = slice(size, -1)
    others = np.r_[:size, -1]

    target = problem.target[:, None]
    slope = terminal.gradients(target) / 2
    form = np.block([[terminal.form, slope], [slope.T, terminal(target)[None]]])
    gains = np.empty((len(kept), inputs, size + 1))
    forms = np.tile(form, (len(kept), 1, 1))
    for number in reversed(range(kept[-1])):
        total = cost + discount * dynamics.T @ form @ dynamics
        total[-1, -1] += discount * cost_of_the_noise(problem, form[:size, :size])
        gain = -np.linalg.pinv(total[controls, controls], hermitian=True) @ total[controls, others]
        form = total[np.ix_(others, others)] + total[others, controls] @ gain
        form = (form + form.T) / 2
        gains[kept == number] = gain
        forms[kept == number] = form
    gains[-1] = gains[-2]  # no control is chosen at the end, but a call at that time needs one
    return gains, forms


def recursion_law(model: Surrogate, starts: Array) -> RecursionLaw | None:
    """The law for the full states, which covers the `starts`. None if a mode that grows out of reach overflows it."""
    problem = model.problem
    assert problem.terminal_cost is not None
    kept = kept_steps(problem, (problem.model.size + 1) ** 2)
    try:
        with np.errstate(all="ignore"):
            gains, forms = _backward_pass(model, kept)
    except np.linalg.LinAlgError:
        return None
    is_exact = problem.is_linear_quadratic and problem.terminal_cost.is_quadratic and len(kept) == len(problem.times)
    return RecursionLaw(
        projector=model.basis.projector,
        centre=model.basis.lift(problem.target),
        times=problem.times[kept],
        gains=gains,
        forms=forms,
        lower=problem.controls.lower,
        upper=problem.controls.upper,
        radius=np.array(_COVERED * np.linalg.norm(model.project(starts) - problem.target, axis=1).max()),
        linear=np.array(is_exact),
    )
