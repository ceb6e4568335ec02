"""The linearisation's law for such a problem: the Riccati recursion, or the Riccati law with the price of the noise."""

from dataclasses import replace

import numpy as np

from ..._types import Array
from ...controller.feedback import Controller
from ...controller.recursion import RecursionLaw
from ...optimisation.training import Training
from ...problem.problem import Problem
from ...reduction.surrogate import Surrogate
from ..grid.horizon import kept_steps
from ..riccati import riccati_law
from ..task import controller_for, ending_for

_COVERED = 1.5  # times the farthest start's distance


def _price_of_the_noise(problem: Problem, form: Array) -> float:
    """In one step, at the target."""
    if problem.diffusion is None:
        return 0.0
    forces = problem.diffusion(problem.target[:, None])[:, :, 0]
    return problem.typical_step * float(np.sum(forces * (form @ forces)))


def _recursion(model: Surrogate, starts: Array) -> RecursionLaw:
    problem, step = model.problem, model.problem.typical_step
    size, inputs, terminal, target = problem.model.size, problem.model.inputs, problem.terminal_cost, problem.target
    assert terminal is not None
    kept, (dynamics, cost) = kept_steps(problem, (size + 1) ** 2), model.plant.stepper.local_model(step)
    moves, discount = (
        np.vstack([dynamics, np.eye(1, size + inputs + 1, size + inputs)]),
        np.exp(-problem.discount * step),
    )
    slope, free, others = terminal.gradients(target[:, None]) / 2, slice(size, -1), np.r_[:size, -1]
    form = np.block([[terminal.form, slope], [slope.T, terminal(target[:, None])[None]]])
    gains, forms = np.empty((len(kept), inputs, size + 1)), np.tile(form, (len(kept), 1, 1))
    for number in reversed(range(kept[-1])):
        whole = cost + discount * moves.T @ form @ moves
        whole[-1, -1] += discount * _price_of_the_noise(problem, form[:size, :size])
        gain = -np.linalg.pinv(whole[free, free], hermitian=True) @ whole[free, others]
        form = whole[np.ix_(others, others)] + whole[others, free] @ gain
        gains[kept == number], forms[kept == number] = gain, (form := (form + form.T) / 2)
    gains[-1], radius = gains[-2], _COVERED * np.linalg.norm(model.project(starts) - target, axis=1).max()
    is_exact = problem.is_linear_quadratic and terminal.is_quadratic and len(kept) == len(problem.times)
    return RecursionLaw(
        model.basis.projector, model.basis.lift(target), problem.times[kept], gains, forms, problem.controls.lower,
        problem.controls.upper, np.array(radius), np.array(is_exact),
    )  # fmt: skip


def linear_controller(problem: Problem, training: Training) -> Controller | None:
    """For the full states. None if there is no such law, or if it would aim at a point in place of a set."""
    model, local, starts = training.surrogate, training.local, training.family.starts
    if problem.target_set is not None:
        return None
    if problem.terminal_cost is not None:
        with np.errstate(all="ignore"):
            try:
                return ending_for(controller_for(_recursion(model, starts), problem.controls), problem)
            except np.linalg.LinAlgError:  # a mode that grows out of reach overflows
                return None
    if local is None:
        return None
    law, price = riccati_law(local, problem, model.basis, starts), _price_of_the_noise(model.problem, local.value.form)
    for_ever = price / np.expm1(problem.discount * problem.typical_step) if price else 0.0
    return controller_for(replace(law, constant=law.constant + for_ever), problem.controls)
