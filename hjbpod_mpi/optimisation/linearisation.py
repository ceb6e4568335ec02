"""The plant at its target, on the largest model for which Riccati equations are affordable."""

import copy
from functools import cached_property

from .._types import Comm
from ..plants.steppers import DENSE_UP_TO
from ..problem.problem import Problem
from ..reduction.growth import Modes, least_growth, unreachable_modes
from ..reduction.surrogate import Surrogate
from ..runtime.collective import on_root
from .discounted import holding_or_discounted_law
from .riccati import FullLaws, LinearLaw, LocalLaw, lqr_law, sampled_law

_NONLINEAR_WHOLE_UP_TO = 500  # unknowns; a linear model may have `DENSE_UP_TO`
_DENSE_OPTIMISATION = 5e10  # unknowns cubed times steps


def can_be_linearised_whole(problem: Problem) -> bool:
    return problem.model.size <= (DENSE_UP_TO if problem.model.is_linear else _NONLINEAR_WHOLE_UP_TO)


def can_be_optimised_whole(problem: Problem) -> bool:
    """Whether it is linear-quadratic, and so small that making a surrogate only to optimise on would not pay."""
    size = problem.model.size
    return problem.is_linear_quadratic and size <= DENSE_UP_TO and size**3 * len(problem.times) <= _DENSE_OPTIMISATION


class Linearisation:
    """`model` is the whole model, or else the surrogate, whose laws give way to the `full` ones.

    Its properties are collective.
    """

    def __init__(self, model: Surrogate, comm: Comm, full: FullLaws | None = None) -> None:
        self.model = model
        self._comm = comm
        self.full = full

    def on(self, comm: Comm) -> "Linearisation":
        """For a rank that goes on alone."""
        alone = copy.copy(self)  # with what is known already
        alone._comm = comm
        return alone

    @cached_property
    def riccati(self) -> LocalLaw | None:
        """If modes out of the inputs' reach make every cost infinite, it is for the others."""
        plant, problem = self.model.plant, self.model.problem

        def solve() -> LocalLaw | None:
            law = holding_or_discounted_law(plant)
            if law is not None:
                return law if self.full is None else law.giving_way_to(self.full, self.model.basis)
            hopeless = unreachable_modes(problem, problem.discount / 2 - least_growth(problem))
            return sampled_law(plant, hopeless.space.T) if len(hopeless.rates) else None

        return on_root(self._comm, solve)

    @cached_property
    def lqr(self) -> LinearLaw | None:
        """For the full states."""
        if self.full is not None:
            return self.full.lqr
        if not self.model.problem.model.is_linear and self.riccati and self.riccati.instability:
            return None
        law = on_root(self._comm, lambda: lqr_law(self.model.plant))
        return law and law.lifted(self.model.basis)

    @cached_property
    def unreachable(self) -> Modes:
        """The growing modes that no input moves."""
        return on_root(self._comm, lambda: unreachable_modes(self.model.problem, least_growth(self.model.problem)))
