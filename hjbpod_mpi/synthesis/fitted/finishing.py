"""From a trained correction on the surrogate to a design for the full model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._types import Array
from ...controller.feedback import Controller
from ...controller.riccati import RiccatiLaw
from ...optimisation.riccati import LocalLaw
from ...optimisation.training import Training
from ...simulation.plant import Plant
from ...simulation.rollouts import roll_out
from ..design import Advice, Design, Section, controller_for, section_through
from ..task import Task
from .assembly import Correction, fitted_law, quick_law
from .value import fitted_value

ADVICE = Advice(
    poor="Give more other_starts like those it fails from, or try another seed.",
    basis="Give other_starts like these states.",
    outside="Add other_starts like these states.",
    value="The fitted value is only an estimate.",
)
NOTE = "A fitted law has no proven bound: what is known of it was measured on closed loops."


@dataclass(frozen=True, eq=False)
class Finisher:
    """`riccati` is `local` as a law for the surrogate, and `full_riccati` for the full model."""

    task: Task
    training: Training
    local: LocalLaw
    riccati: RiccatiLaw
    full_riccati: RiccatiLaw

    def controller(self, correction: Correction, value: tuple[list[Array], Array] | None = None) -> Controller:
        """Until its own value is fitted, that is the Riccati law's."""
        basis = correction.basis.within(self.training.surrogate.basis)
        problem = self.task.problem
        value = value or ([np.zeros((basis.modes.shape[1] + 1, 2))], np.zeros(2))
        covered = self.training.initial_conditions.starts, problem.scales
        law = fitted_law(self.full_riccati, correction._replace(basis=basis), value, covered)
        return controller_for(law, problem.controls)

    def _section(self, correction: Correction, value: tuple[list[Array], Array]) -> Section:
        law = fitted_law(self.riccati, correction, value)
        data = correction.basis.coordinates

        def fields(points: Array) -> tuple[Array, Array]:
            states = correction.basis.lift(points.T).T
            return law.value(states), np.clip(law.control(states), self.riccati.lower, self.riccati.upper)

        return section_through(np.zeros(len(data)), data.min(axis=1), data.max(axis=1), fields)

    def design(self, correction: Correction, plant: Plant, starts: Array, fit: dict[str, Any], resumed: bool) -> Design:
        """Its value is fitted to closed loops on `plant` from the `starts`."""
        comm = self.task.comm
        law = quick_law(self.riccati, correction)
        with self.task.progress.stage("solve"):
            runs = roll_out(plant, law.clipped, starts[comm.rank :: comm.size], self.local.value)
            finite = runs[runs.costs < np.inf]
            seed = self.task.settings.seed
            value = fitted_value(plant, finite, self.riccati, correction.basis, seed, comm)
        basis = correction.basis.within(self.training.surrogate.basis)
        layers = correction.network[:-1]
        facts = {"resumed": resumed, "fit": fit | {"layers": [matrix.shape[1] for matrix in layers]}}
        controller = self.controller(correction, value)
        section = self._section(correction, value)
        return Design(controller, basis, ADVICE, facts, {"modes": len(basis.projector)}, (), (NOTE,), section=section)
