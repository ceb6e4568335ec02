"""A Riccati law where more modes grow than the inputs can hold.

Under a discount of more than twice the fastest growth, every linear model has one. It holds nothing, but it lowers the
cost of a plant whose nonlinear terms bound the state.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..problem.ridges import ridges_of
from ..reduction.growth import growing_modes, least_growth
from ..simulation.plant import Plant
from ..simulation.policies import open_loop
from ..simulation.rollouts import roll_out
from .riccati import LocalLaw, sampled_law

MANY_GROWING = 24  # modes: more would fill a surrogate


@dataclass(frozen=True)
class DiscountOptions:
    """The search for a discount under which a Riccati law serves.

    Attributes:
        further: discounts that are tried, as multiples of the fastest growth. Above 2, a law always exists.
        tried_starts: on which the laws are compared.
        better: the ratio of costs at which a later law is preferred, whose gain is higher.
        hopeless: times the cost of no control: a law that needs so much holds the modes only on paper.
        hopeless_if_learnt: the same for a learnt model, whose weak modes grow and answer the inputs by the errors of
            its fit.
    """

    further: tuple[float, ...] = (8.0, 4.0, 2.2, 1.0, 0.5)
    tried_starts: int = 8
    better: float = 0.995
    hopeless: float = 1e4
    hopeless_if_learnt: float = 2.0


def holding_or_discounted_law(plant: Plant) -> LocalLaw | None:
    """The Riccati law of a small model. Where that fails, the one whose closed loops pay least among those with a
    larger discount."""
    options = DiscountOptions()
    problem = plant.problem
    if problem.family is not None:  # no input moves its further states, so this is the nominal member's law
        return sampled_law(plant, np.eye(problem.model.size)[problem.family.places])
    if problem.model.is_linear:  # what it does not hold makes every cost infinite
        return sampled_law(plant)
    rates = growing_modes(problem).rates
    are_many = len(rates) > MANY_GROWING
    law = sampled_law(plant, by_qz=not are_many)
    is_learnt = ridges_of(problem.model) is not None
    if len(rates) <= (0 if is_learnt else problem.model.inputs):
        return law
    fastest = float(problem.growth_rates(rates).real.max())
    starts = problem.given_starts[: options.tried_starts]
    if law is not None and (law.stabilising or not are_many):
        free = roll_out(plant.rough(), open_loop(problem.rest_control), starts).costs
        hopeless = options.hopeless_if_learnt if is_learnt else options.hopeless
        if not np.all(law.value(starts.T) > hopeless * np.abs(free)):
            return law
    best = None
    least = np.inf
    further = 0.0
    for factor in options.further:
        tried = sampled_law(plant, further=factor * fastest, by_qz=False)
        if tried is None:
            break
        cost = roll_out(plant.rough(), tried.clipped(problem.controls), starts).costs.sum()
        if cost < options.better * least:
            best = tried
            least = cost
            further = factor * fastest
    if best is None:
        return law
    dynamics = plant.stepper.local_model(problem.typical_step).dynamics
    size = problem.model.size
    factors = np.abs(np.linalg.eigvals(dynamics[:, :size] - dynamics[:, size:-1] @ best.gain))
    left = int(np.sum(factors > np.exp(least_growth(problem) * problem.typical_step)))
    return replace(
        best,
        instability=(
            f"The target is not stabilised: {len(rates)} modes grow there, too many for {problem.model.inputs} "
            f"input(s). The Riccati law takes a discount of {problem.discount + further:.3g}, and under it {left} "
            f"still grow, at rates up to {best.growth:.3g}. The controller only lowers the cost. To stabilise the "
            "target, add actuators."
        )
        if left
        else "",
    )
