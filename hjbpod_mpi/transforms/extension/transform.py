"""The transform that extends a small model of the plant by the previous control, parameters and penalties."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._types import Array
from ...controller.feedback import Controller
from ...controller.law import Limits
from ...controller.stages import DataRange, Safeguard
from ...reduction.basis import empty_basis, residual_limit
from ...runtime.collective import on_root
from ...simulation.policies import Policy, feedback
from ...simulation.rollouts import Rollouts, roll_out
from ...synthesis.design import Design
from ...synthesis.task import Task
from ...tasks.setup import inner_task
from ..transform import Level, Transform
from .back_off import with_tuned_penalty
from .extended import ExtendedPlant, extended_plant
from .observer import require_distinguishable, with_disturbances
from .safeguard import first_safeguard

_SAMPLED_STARTS = 16  # closed loops along which the observer's step is fitted


class StateExtension(Transform):
    """Its inner plant is `extended`, on which the limits are mere costs."""

    def __init__(self, task: Task, extended: ExtendedPlant, safeguard: Safeguard | None, runs: Rollouts | None) -> None:
        self.extended = extended
        self._safeguard = safeguard
        # The snapshots are of the plant's own states, and have gone into its small model.
        settings = replace(task.settings, snapshots=None, snapshot_controls=None)
        # The `runs` followed the penalty as it stiffened, into basins that the stiff one hides from a fresh start.
        problem = extended.problem if runs is None else extended.problem.replaced(known_controls=runs.controls)
        inner = inner_task(task, problem, settings)
        super().__init__(task, replace(inner, plant_name=task.plant_name if extended.base.is_whole else "surrogate"))

    def inner_states(self, states: Array) -> Array:
        extension = self.extended.extension
        return extension.extended(states, extension.first_control, extension.parameters())

    def policy(self, inner: Policy) -> Policy:
        return self.extended.for_the_plant(inner)

    def _span(self) -> DataRange:
        """The states near the span of the small model's modes, however far along it."""
        basis, scales = self.extended.base.basis, self.task.problem.scales
        return DataRange(
            projector=basis.projector,
            centre=basis.centre,
            modes=basis.modes,
            units=scales,
            residual_limit=np.array(residual_limit(basis, self.task.initial_conditions.starts, scales)),
            landmarks=np.zeros((1, len(basis.projector))),
            reach=np.array(np.inf),
        )

    def controller(self, inner: Controller) -> Controller:
        controls = self.task.problem.controls
        controller = inner.replaced(limits=Limits(controls.lower, controls.upper, inner.limits.choices))
        controller = controller.with_stages(self.extended.extension)
        if self._safeguard is not None:
            controller = controller.with_stages(self._safeguard)
        return controller if self.extended.base.is_whole else controller.with_stages(self._span())

    def _with_parameter_estimates(self, design: Design) -> Design:
        """The design whose observer also estimates the disturbances."""
        task = self.task
        base = self.extended.base
        controller = design.controller
        if task.problem.disturbance is None or controller.filter is None:
            return design
        runs = roll_out(
            base.plant,
            base.policy(feedback(controller)),
            base.project(task.initial_conditions.starts[:_SAMPLED_STARTS]),
        )
        filter, notes = on_root(task.comm, partial(with_disturbances, controller.filter, self.extended, runs))
        return replace(design, controller=controller.replaced(filter=filter), notes=(*design.notes, *notes))

    def level(self, inner: Level) -> Level:
        base = self.extended.base
        controller = self.controller(inner.design.controller)
        # The law's modes mix states and controls, so they are no basis of the plant's states.
        basis = replace(empty_basis(self.task.problem.model.size), singular_values=inner.design.basis.singular_values)
        design = replace(
            inner.design,
            controller=controller,
            basis=basis,
            warnings=(*self.extended.warnings, *inner.design.warnings),
            minimising_law=None,
            reduced=None,
            section=None,
        )
        return replace(
            inner,
            task=self.task,
            design=design,
            small_loop=lambda: (base, base.policy(feedback(controller))),
            with_parameter_estimates=self._with_parameter_estimates,
        )


def extend(task: Task) -> StateExtension | None:
    """The transform for a plant with state bounds, slew, set points or disturbances; None for any other. Collective."""
    problem = task.problem
    if not problem.needs_extension:
        return None
    extended = extended_plant(task)
    safeguard = None
    runs = None
    if len(extended.stepper.penalty):
        extended, runs = with_tuned_penalty(task, extended)
    if problem.constraints is not None and runs is not None:
        with task.progress.stage("snapshots"):
            safeguard = on_root(task.comm, lambda: first_safeguard(extended, runs))
    sensors = problem.sensors
    if sensors is not None and problem.disturbance is not None:
        on_root(task.comm, lambda: require_distinguishable(extended, sensors))
    return StateExtension(task, extended, safeguard, runs)
