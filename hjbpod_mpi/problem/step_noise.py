"""What a diffusion does over an accurate step: the plant damps or spreads the noise while that comes in."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import expm

from .._types import Array
from .arrays import dense
from .diffusion import Diffusion, constant

if TYPE_CHECKING:
    from .problem import Problem


@dataclass(frozen=True)
class StepNoiseOptions:
    """How the effect is found.

    Attributes:
        most_states: beyond, dense responses take too long, and the noise is added at the end of a step as it comes.
        samples: of the state. The median of their Jacobians is taken, so that a stiff spot does not stand for all.
        nodes: of Gauss's rule on each of the panels, which double in length from the fastest time scale on.
        left_out: the share of the step's variance that further Wiener processes would add. Each doubles a grid's work.
    """

    most_states: int = 600
    samples: int = 9
    nodes: int = 3
    left_out: float = 5e-3


def _usual_jacobian(problem: "Problem", states: Array) -> Array:
    model = problem.model
    points = states.T[:1] if model.is_linear else states.T
    with np.errstate(all="ignore"):
        jacobians = [dense(model.jacobians(state, problem.rest_control)[0]) for state in points]
    finite = [jacobian for jacobian in jacobians if np.isfinite(jacobian).all()] or [np.zeros((model.size,) * 2)]
    jacobian = np.median(finite, axis=0)
    return jacobian if model.mass is None else np.linalg.solve(dense(model.mass), jacobian)


def _responses(jacobian: Array, step: float, nodes: int) -> tuple[Array, Array, Array]:
    """The times and the weights of a quadrature over the step, and the plant's response after each time."""
    halvings = int(np.clip(np.ceil(np.log2(np.abs(jacobian).sum(axis=0).max() * step + 1e-300)), 0, 30))
    shortest = step / 2**halvings
    points, weights = np.polynomial.legendre.leggauss(nodes)
    times = [shortest * (points + 1) / 2, *(shortest * 2**k * (points + 3) / 2 for k in range(halvings))]
    lengths = shortest * np.append(1, 2.0 ** np.arange(halvings))
    responses = [np.array([expm(time * jacobian) for time in panel]) for panel in times[:2]]
    while len(responses) < len(times):
        responses.append(responses[-1] @ responses[-1])
    return np.concatenate(times), np.outer(lengths, weights / 2).ravel(), np.concatenate(responses)


def _effect(filters: Array, stated: Diffusion, states: Array) -> Array:
    """As a `Diffusion` gives it. More processes than states are mixed into as many, with the same covariance."""
    forces = np.concatenate(list(np.tensordot(filters, stated(states), 1)), axis=1)
    return np.linalg.qr(forces.T)[1].T if forces.shape[1] > len(forces) else forces


def _price(form: Array, stated: Diffusion, states: Array) -> Array:
    forces = stated(states)
    return np.sum(forces * np.tensordot(form, forces, 1), axis=(0, 1))


def within_steps(stated: Diffusion, problem: "Problem") -> Diffusion | None:
    """The diffusion whose step has the covariance and the mean cost of the linearised equation's. None if too large.

    For a linear plant with additive noise that is exact, but for the share that is left out.
    """
    options = StepNoiseOptions()
    size = stated.size
    step = problem.typical_step
    if size > options.most_states:
        return None
    random = np.random.default_rng(0)
    start = problem.initial_state[:, None]
    impulses = np.sqrt(step) * stated(start)[:, :, 0] @ random.standard_normal((stated.count, options.samples))
    states = start + np.linspace(0, 1, options.samples) * (problem.target[:, None] - start) + impulses
    times, weights, responses = _responses(_usual_jacobian(problem, states), step, options.nodes)
    with np.errstate(all="ignore"):
        forces = np.nan_to_num(stated(states), posinf=0, neginf=0).reshape(size, -1)
        weight = np.nan_to_num(problem.cost.hessian(problem.target, problem.rest_control)[:size, :size] / 2)

    # The increment is a sum over the nodes of independent terms. Its principal ones serve for all.
    scaled = np.sqrt(weights / step)[:, None, None] * responses
    effects = (scaled @ forces / problem.scales[:, None]).reshape(len(scaled), -1)
    variances, mixtures = (array[..., ::-1] for array in np.linalg.eigh(effects @ effects.T))
    kept = 1 + int(np.sum(np.cumsum(variances) < (1 - options.left_out) * variances.sum()))
    mixtures = mixtures[:, :kept] * np.where(mixtures[:, :kept].sum(axis=0) < 0, -1, 1)
    effect = partial(_effect, np.tensordot(mixtures.T, scaled, 1), stated)

    # Noise that has acted for a time s is paid for during the rest of the step.
    shares = weights * (step - times) * np.exp(-problem.discount * (step + times) / 2)
    form = sum(share * response.T @ weight @ response for share, response in zip(shares, responses, strict=True))
    price = partial(_price, np.asarray(form), stated)
    count = min(size, kept * stated.count)
    if stated.is_additive:
        return Diffusion(effect(start), size, count, price=partial(constant, price(start)[0]), stated=stated)
    return Diffusion(effect, size, count, price=price, stated=stated)
