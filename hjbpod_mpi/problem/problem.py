"""An optimal control problem: model, cost, controls, start and time grid."""

import copy
from collections.abc import Callable
from functools import cached_property, update_wrapper
from typing import Any, Self, TypeVar

import numpy as np

from .._types import Array, Comm
from ..errors import InputError
from ..runtime.collective import on_root
from .algebraic import with_algebraic_equations
from .arrays import (
    as_columns,
    as_rows,
    as_vector,
    fraction,
    is_complex,
    is_function,
    nonnegative_number,
)
from .constraints import checked_constraints
from .controls import ControlBox, ControlList, ControlSet
from .cost import AnyCost, FunctionCost, QuadraticCost
from .diffusion import Diffusion, checked_diffusion
from .distributed_model import DistributedModel
from .endings import TerminalCost, checked_target_set, checked_terminal_cost, lifting
from .mass import remarks_on
from .model import AnyModel, FunctionModel, Model, StepModel
from .parameters import Family, Parameters
from .periods import checked_periods, turns_of
from .quadratic_terms import QuadraticTerm
from .samplers import MappedSampler
from .sensors import Sensors
from .set_points import checked_set_points
from .stacking import stacked_vectors
from .state_bounds import StateBounds
from .steady import holding_control
from .step_noise import within_steps
from .times import time_grid, whole_steps
from .units import balanced_scales, usual_control_sizes

MOST_COMPILED = 128  # unknowns of a dense matrix model
_SMALLEST_FLOW = 500  # unknowns

Drawn = TypeVar("Drawn")


def _nothing(states: Array) -> Array:
    return np.zeros(states.shape[1])


class Problem:
    """Minimise the integral of `exp(-discount t) cost(y, u)` over all time, with the control held over each step.

    Its arguments up to `sensors` are attributes, but `step` and `horizon` as `times`.

    Args:
        model: a `Model`, `FunctionModel`, `StepModel`, `DataModel` or `DistributedModel`.
        cost: a `QuadraticCost` or a `FunctionCost`.
        controls: a `ControlBox` or a `ControlList`.
        initial_state: the start from which the controller is judged first.
        discount: a rate, which may be 0.
        step: the time between two actions of the controller.
        horizon: the length of the simulations that build and judge it. Make it long enough for the state to settle.
        times: in place of `step` and `horizon`: increasing times from 0. There may be a million steps at most.
        stepping: "accurate", the default, is the differential equation itself, with the cost as an integral.
            "semi-implicit" (for a `Model`) and "implicit" make one Euler step the plant.
        other_starts: further starts that the controller must serve, one a row; or a function that draws one with the
            NumPy generator that it is passed. Without it they are variations of `initial_state`.
        certify_from: with rows as `other_starts`, a function that draws from their distribution. The certificate then
            counts such draws in place of the rows, and so gives a bound.
        noise: it disturbs the closed loop, as in `simulate`. The controller is computed without it.
        coordinates: the place of each unknown, for figures.
        name: for the report.
        periodic: a mapping from the entries that repeat, such as angles, to their periods.
        sensors: `Sensors`. The controller then gets an observer that needs only their readings.
        state_bounds: `StateBounds`, which are kept before anything is saved on the cost.
        constraints: a function g of state and control, with one entry or several. Each is kept at most 0, as a state
            bound is: along each step of a differential equation, and at each step of a map.
        set_point_range: the lowest and the highest `output_target`. One controller serves all between, and finds the
            steady control itself.
        disturbance: a column for each unknown constant force, which acts as an input does. The observer estimates
            the forces, and leaves no offset.
        terminal_cost: a weight as `state_weight` is, or a function of the state. The problem then ends at the
            horizon, and pays that there.
        diffusion: a matrix S, or a function of the state that gives one. The model gains the Itô term `S dW`, and
            costs are expectations.
        target_set: a function f of the state. A run ends, and pays no more, where `f(y) <= 0`.
        parameters: `Parameters`. Each function above, and those of the model and the cost, may then have an argument
            `p`. With one called `t` it gets the time, and the problem must have a `terminal_cost` or a `period`.
        period: after which all that depends on the time repeats; a whole number of steps, within the horizon.

    Example:
        >>> import hjbpod_mpi as hjb
        >>> parts = hjb.Model(1, 1), hjb.QuadraticCost(), hjb.ControlBox(-2, 2)  # y' = y + u
        >>> hjb.Problem(*parts, initial_state=[1], discount=0.5, step=0.5, horizon=2).times.tolist()
        [0.0, 0.5, 1.0, 1.5, 2.0]
    """

    admit: Callable[[Array], Array] | None = None  # see `admitted`
    # For starts that are trained on: draws the entries that the user does not state, such as the previous control
    vary: Callable[[np.random.Generator, Array], Array] | None = None
    known_controls: Array | None = None  # of some optimal runs, by step, run and input; guesses for the optimiser
    admissible_constant: Array | None = None  # a control that keeps the constraints, where the rest control does not
    has_penalty = False  # whether its cost holds the penalties of bounds
    constants = 0  # how many of the last unknowns never change, and must never be truncated

    draws_together = False  # whether its sampler is collective

    family: Family | None = None  # if its last states stand for parameters or the time
    stated: "Problem | None" = None  # the user's own, if this one stands for it
    has_equilibrium = True  # whether its target is one that it can be meant to rest at
    recedes = 0  # if it only stands for a problem that goes on for ever: the steps of that one's period
    slowness_within: float = 1  # that of the plant which its stepper wraps

    def __init__(
        self,
        model: AnyModel,
        cost: AnyCost,
        controls: ControlSet,
        initial_state: Any,
        *,
        discount: float,
        step: float | None = None,
        horizon: float | None = None,
        times: Any = None,
        stepping: str | None = None,
        other_starts: Any = None,
        certify_from: Callable[[np.random.Generator], Any] | None = None,
        noise: float = 0.0,
        coordinates: Any = None,
        name: str = "problem",
        periodic: Any = None,
        sensors: Sensors | None = None,
        state_bounds: StateBounds | None = None,
        constraints: Callable[[Array, Array], Any] | None = None,
        set_point_range: Any = None,
        disturbance: Any = None,
        terminal_cost: Any = None,
        diffusion: Any = None,
        target_set: Callable[[Array], Any] | None = None,
        parameters: Parameters | None = None,
        period: float | None = None,
    ) -> None:
        for value, argument, kinds in (
            (model, "model", (Model, FunctionModel)),
            (cost, "cost", (QuadraticCost, FunctionCost)),
            (controls, "controls", (ControlBox, ControlList)),
        ):
            if not isinstance(value, kinds):
                raise InputError(f"{argument} must be a {kinds[0].__name__} or a {kinds[1].__name__}.")
        cost = cost.gathered() if isinstance(cost, QuadraticCost) else cost
        if isinstance(controls, ControlList) and model.inputs == 1 and len(controls.values) == 1:
            controls = ControlList(controls.values.ravel())
        if isinstance(controls, ControlBox):
            controls = controls.for_inputs(model.inputs)
        if len(controls.lower) != model.inputs:
            raise InputError(
                f"input has {model.inputs} column(s), but the controls have {len(controls.lower)} entries each. "
                "Give one bound or value for each input."
            )
        self.times = time_grid(step, horizon, times)
        if type(model) is StepModel and not model.is_complex and is_complex(initial_state):
            model = model.for_complex_states()
        if isinstance(model, StepModel):
            if model.environment is not None:
                model.environment.require_in_range(controls.lower, controls.upper)
            self.times = whole_steps(self.times, stepping, step)
            model = model.sampled(self.typical_step)
            stepping = "discrete"
        allowed = ("semi-implicit", "implicit", "accurate") if isinstance(model, Model) else ("implicit", "accurate")
        if stepping not in (None, *allowed) and not isinstance(model, StepModel):
            raise InputError(f"stepping must be {' or '.join(allowed)} for this model, not {stepping!r}.")
        self.model = model
        self.cost = cost.fitted_to(model, start=self._as_state(initial_state, "initial_state"))
        self.controls = controls
        self.discount = nonnegative_number(discount, "discount")
        self.periodic = checked_periods(periodic, model, self.target, self.rest_control)
        self.turns = None if self.periodic is None else turns_of(self.periodic)
        model = model.sampled(model.step, self.periodic) if isinstance(model, StepModel) else model
        seen = self.cost.state_weights() > 0 if isinstance(self.cost, QuadraticCost) else np.ones(model.size, bool)
        self.algebraic = with_algebraic_equations(model, self.target, self.rest_control, self.typical_step, seen)
        self.model = model if self.algebraic is None else self.algebraic.model
        self.initial_state = self.as_start(initial_state, "initial_state")
        self.notes = remarks_on(model.mass) if model.energy is None else []
        if self.algebraic is not None:
            given = self.wrapped(self._as_states(initial_state, "initial_state")[0])
            moved = np.abs(self.initial_state - given).max()
            if moved > 1e-6 * np.abs(given).max():
                self.notes.append(f"initial_state violates the constraints, and was moved by {moved:.3g} to meet them.")
        self.stepping = stepping or "accurate"
        self.sampler = other_starts if is_function(other_starts) else None
        listed = other_starts is not None and self.sampler is None
        self.other_starts = self.as_starts(other_starts, "other_starts") if listed else None
        if certify_from is not None and not (callable(certify_from) and listed):
            raise InputError(
                "certify_from is a function that draws an initial condition, and goes with rows as other_starts."
            )
        self.certify_from = certify_from
        if coordinates is not None and model.is_complex and model.size not in np.shape(coordinates):
            coordinates = None  # figures show the real and the imaginary parts side by side
        self.coordinates = None if coordinates is None else as_rows(coordinates, "coordinates", model.size)
        self.noise = fraction(noise, "noise")
        self.name = str(name)
        if sensors is not None and not isinstance(sensors, Sensors):
            raise InputError("sensors must be Sensors(matrix, noise).")
        self.sensors = sensors and sensors.gathered().fitted_to(model)
        self._add_remarks_on_outputs()
        self._add_endings(terminal_cost, diffusion, target_set, cost)
        self._add_set_points(set_point_range, disturbance)
        self._add_constraints(state_bounds, constraints)
        self._require_even_steps()
        self._let_the_plant_act_on_the_noise()

    def __new__(cls, *arguments: Any, **options: Any) -> "Problem":
        from .distributed import DistributedProblem  # these are built on this class
        from .family import FamilyProblem, arguments_of, is_a_family

        if arguments or options:
            given = arguments_of(arguments, options)
            if is_a_family(given):
                return super().__new__(FamilyProblem)
            if isinstance(given["model"], DistributedModel):
                return super().__new__(DistributedProblem)
        return super().__new__(cls)

    update_wrapper(__new__, __init__, assigned=())  # so that the class shows those arguments

    def _add_remarks_on_outputs(self) -> None:
        """What was lost of an imported system's outputs would mislead an observer, and may mislead the cost."""
        origin = self.model.origin
        weighs_outputs = getattr(self.cost, "output", None) is not None and self.cost.cross_weight is None
        if origin.of_outputs and self.sensors is not None:
            raise InputError(
                "the system has a feedthrough D, so its outputs are C y + D u, but sensors read C y alone. Subtract D "
                "u from each reading before the observer gets it, and import the system with D = 0."
            )
        self.cost.warnings = list(self.cost.warnings)
        if origin.of_outputs:
            (self.cost.warnings if weighs_outputs else self.notes).append(origin.of_outputs)
        if origin.doubt:
            self.cost.warnings.append(origin.doubt)

    def _add_endings(self, terminal_cost: Any, diffusion: Any, target_set: Any, given_cost: AnyCost) -> None:
        model, start = self.model, self.initial_state
        self.terminal_cost = None
        self.diffusion: Diffusion | None = None
        self.target_set = None
        self._move_target_into_the_domain()
        if terminal_cost is not None:
            self.terminal_cost = checked_terminal_cost(terminal_cost, model, given_cost, self.target, start)
        if diffusion is not None:
            algebraic = None if self.algebraic is None else self.algebraic.rows
            self.diffusion = checked_diffusion(diffusion, model, start, algebraic)
        if target_set is not None:
            self.target_set = checked_target_set(target_set, model, start, self.target)

    def _let_the_plant_act_on_the_noise(self) -> None:
        if self.diffusion is None or self.stepping != "accurate":
            return
        effect = within_steps(self.diffusion, self)
        if effect is None:
            self.notes.append("The noise of a step is added at its end, so the plant's fast modes get too much of it.")
        else:
            self.diffusion = effect

    @property
    def names_no_target(self) -> bool:
        """The default of its `FunctionCost` is then only the point at which scales and curvatures are taken."""
        return isinstance(self.cost, FunctionCost) and not self.cost.has_target and self.model.has_equations

    def set_out_from_the_start(self) -> None:
        """For a problem that needs no equilibrium: the start stands in for a target that it does not name."""
        if not self.names_no_target:
            return
        self.has_equilibrium = False
        self.cost.target = self.initial_state.copy()
        # With no distance to a target to go by, each entry's unit is its own size.
        sizes = np.abs(self.initial_state)
        vars(self)["scales"] = np.where(sizes > 0, sizes, sizes[sizes > 0].min(initial=1.0))

    def _move_target_into_the_domain(self) -> None:
        """The default of 0 may be where the model divides by a volume, or on the edge of a root's domain."""
        if not self.names_no_target:
            return
        with np.errstate(all="ignore"):
            probes = self.target, self.target - 1e-6 * (self.initial_state - self.target)
            rates = [self.model.rate(probe, self.rest_control) for probe in probes]
            cost = self.cost.evaluate(self.target, self.rest_control)
        if not np.isfinite(np.sum(rates) + cost):
            self.set_out_from_the_start()

    def receding(self, period: int = 1) -> Self:
        """The problem of a finite horizon whose optimal runs begin as those of this one do, which goes on for ever."""
        steps = len(self.times) - 1
        if period > steps:
            raise InputError("the horizon is shorter than the period. Lengthen it.")
        terminal = TerminalCost(_nothing, self.target, True)
        return self.replaced(terminal_cost=terminal, recedes=period, times=self.typical_step * np.arange(steps + 1))

    def _require_even_steps(self) -> None:
        steps = np.diff(self.times)
        rounding = 1e-6 * self.typical_step
        for name in ("terminal_cost", "diffusion", "target_set"):
            if getattr(self, name) is not None and np.ptp(steps) > rounding:
                raise InputError(f"{name} takes steps of one length. Make the horizon a whole number of steps.")
        # The last step may be shorter, where the horizon is no whole number of steps.
        if len(steps) > 1 and np.ptp(steps[:-1]) > rounding and (self.sensors is not None or self.needs_extension):
            what = "an observer takes" if self.sensors else "constraints, slew, set points and disturbances take"
            raise InputError(f"{what} steps of one length. Give step and horizon in place of times.")
        if self.needs_extension:
            self.times = self.typical_step * np.arange(len(self.times))

    @property
    def ends(self) -> bool:
        """Whether its runs end, at the horizon or in a target set. Otherwise the state is meant to settle."""
        return self.terminal_cost is not None or self.target_set is not None

    @property
    def ends_or_diffuses(self) -> bool:
        return self.ends or self.diffusion is not None

    def has_arrived(self, states: Array) -> Array:
        """For columns: whether each is in the target set."""
        return np.zeros(states.shape[1], bool) if self.target_set is None else self.target_set(states) <= 0

    def last_costs(self, states: Array) -> Array:
        """The terminal cost of each column, which is 0 in the target set."""
        if self.terminal_cost is None:
            return np.zeros(states.shape[1])
        return np.where(self.has_arrived(states), 0.0, self.terminal_cost(states))

    def endings_for(self, modes: Array, centre: Array, projector: Array) -> dict[str, Any]:
        """Its attributes for the coordinates `x = projector @ (y - centre)` of `centre + modes @ x`."""
        terminal = self.terminal_cost
        return {
            "terminal_cost": terminal and terminal.for_coordinates(modes, centre, projector @ (self.target - centre)),
            "diffusion": self.diffusion and self.diffusion.for_coordinates(modes, centre, projector),
            "target_set": self.target_set and lifting(self.target_set, modes, centre),
        }

    def _add_constraints(self, bounds: StateBounds | None, function: Callable[[Array, Array], Any] | None) -> None:
        if bounds is not None and not isinstance(bounds, StateBounds):
            raise InputError("state_bounds must be StateBounds(lower, upper).")
        self.state_bounds = bounds and bounds.gathered().fitted_to(self.model.size)
        self.constraints = None
        if self.state_bounds is None and function is None:
            return
        steady = self.rest_control
        usual = (steady, steady) if function is None else self.working_box
        points = self.target, self.initial_state
        self.constraints = checked_constraints(self.state_bounds, function, self.model, points, (steady, *usual))

        # Without equations the state that has the wanted outputs is not known yet.
        is_guessed = not self.model.has_equations and isinstance(self.cost, QuadraticCost) and self.cost.aims_at_outputs
        broken = "" if is_guessed else self.constraints.broken_by(self.target, steady)
        if broken and self.state_bounds is not None:
            self.state_bounds.require_consistent()
        if broken and self.has_equilibrium and self.names_no_target:
            self.set_out_from_the_start()
            self._add_constraints(bounds, function)
        elif broken and not self.ends and self.has_equilibrium:
            raise InputError(f"the constraints exclude the target, where {broken}. Widen that one, or move the target.")

    def _add_set_points(self, set_point_range: Any, disturbance: Any) -> None:
        model = self.model
        size = model.size
        self.set_points = None if set_point_range is None else checked_set_points(set_point_range, self.cost)
        self.disturbance = None if disturbance is None else as_columns(disturbance, "disturbance", size)
        if self.set_points is None and self.disturbance is None:
            return
        if isinstance(self.controls, ControlList):
            raise InputError("a ControlList has no steady control for a set point or a disturbance. Use a ControlBox.")
        steady = holding_control(model, self.target, self.cost.control_target) if model.has_equations else None
        if steady is None:
            return
        is_given = isinstance(self.cost, QuadraticCost) and self.cost.has_control_target
        if is_given and not np.allclose(steady, self.cost.control_target, rtol=1e-3, atol=0):
            differs = f"control_target is not the control that holds the target, {steady.round(6).tolist()}"
            if self.set_points is not None:
                raise InputError(
                    f"{differs}. With set_point_range the cost is taken about each set point's own steady control, so "
                    "leave control_target out."
                )
            self.notes.append(f"{differs}. So that a disturbance leaves no offset, all costs are taken about that.")
        self.cost.control_target = steady

    def _as_states(self, value: Any, name: str) -> Array:
        size = self.model.size
        return as_rows(stacked_vectors(value, name, size) if self.model.is_complex else value, name, size)

    def as_starts(self, value: Any, name: str) -> Array:
        """One a row: real, within half a period of the target, and meeting the constraints."""
        starts = self.wrapped(self._as_states(value, name))
        if self.algebraic is None:
            return starts.copy()
        return np.array([self.algebraic.consistent(start, self.rest_control, name) for start in starts])

    def _as_state(self, value: Any, name: str) -> Array:
        size = self.model.size
        return as_vector(stacked_vectors(value, name, size) if self.model.is_complex else value, name, size)

    def as_start(self, value: Any, name: str) -> Array:
        return self.as_starts(self._as_state(value, name), name)[0]

    def wrapped(self, states: Array) -> Array:
        """With periodic entries within half a period of the target. The last axis is the state's."""
        return states if self.turns is None else self.target + self.turns.shortest(states - self.target)

    def admitted(self, starts: Array) -> Array:
        """Rows that we made up, moved to where they mean something: near a learnt model's data, or within bounds."""
        return starts if self.admit is None else self.admit(starts)

    @property
    def needs_extension(self) -> bool:
        parts = self.constraints, self.set_points, self.disturbance, self.controls.max_slew, self.cost.slew_weight
        return any(part is not None for part in parts)

    @property
    def set_point_range(self) -> tuple[Array, Array] | None:
        return None if self.set_points is None else (self.set_points.lower, self.set_points.upper)

    def extensions_for(self, modes: Array, centre: Array, test: Array) -> dict[str, Any]:
        """Its attributes for the coordinates `x` of `centre + modes @ x`, whose rate is `test` times the model's."""
        return {
            "state_bounds": None,
            "constraints": self.constraints and self.constraints.for_coordinates(modes, centre, self.model.inputs),
            "set_points": self.set_points and self.set_points.for_coordinates(modes, centre),
            "disturbance": None if self.disturbance is None else test @ self.disturbance,
        }

    def without_slew_weight(self) -> Self:
        cost: Any = copy.copy(self.cost)
        cost.slew_weight = None
        return self.replaced(cost=cost, scales=self.scales)

    def slew_costs(self, controls: Array) -> Array | float:
        """Of a run's controls, one a row, or of runs along the second axis. Before the first is `rest_control`."""
        if self.cost.slew_weight is None or not len(controls):
            return 0.0
        changes = np.diff(controls, axis=0, prepend=self.rest_control + 0 * controls[:1])
        times = self.times
        weights = (np.exp(-self.discount * times[:-1]) / np.diff(times))[: len(controls)]
        return weights @ (changes @ self.cost.slew_weight * changes).sum(axis=-1)

    @property
    def target(self) -> Array:
        return self.cost.target

    @property
    def rest_control(self) -> Array:
        """The admissible control nearest to the cheapest."""
        return self.controls.nearest(self.cost.control_target)

    @property
    def idle_control(self) -> Array:
        """The constant control of first guesses: the rest control, unless another is known to keep the constraints."""
        return self.rest_control if self.admissible_constant is None else self.admissible_constant

    @property
    def typical_step(self) -> float:
        return float(np.median(np.diff(self.times)))

    @property
    def steps_are_the_plants(self) -> bool:
        """Whether they are what is to be controlled, and no rough model of it."""
        return self.stepping in ("accurate", "discrete")

    def growth_rates(self, eigenvalues: Any) -> Array:
        """Of the modes for which `linearised_rate` has these eigenvalues; a real part above 0 means growth."""
        if self.stepping != "discrete":
            return np.asarray(eigenvalues)
        return np.log(1 + self.typical_step * np.asarray(eigenvalues, complex) + 1e-300) / self.typical_step

    @property
    def has_other_starts(self) -> bool:
        """Whether the user said from which starts the controller must serve."""
        return self.other_starts is not None or self.sampler is not None

    def sampled_starts(self, random: np.random.Generator, count: int) -> Array:
        """From the distribution that the user stated, one a row."""
        sampler = self.sampler or self.certify_from
        name = "an initial condition that other_starts drew"
        if sampler is None or not count:
            return np.empty((0, self.model.size))
        if isinstance(sampler, MappedSampler):
            return self.as_starts(sampler.rows(random, count), name)
        return self.as_starts(np.array([self._as_state(sampler(random), name) for _ in range(count)]), name)

    def drawing(self, comm: Comm, work: Callable[[], Drawn]) -> Drawn:
        """Do work that draws starts, so that all ranks get the same. Collective."""
        return work() if self.draws_together else on_root(comm, work)

    @property
    def given_starts(self) -> Array:
        """The initial state and `other_starts`, one a row."""
        return np.vstack([self.initial_state, *([] if self.other_starts is None else [self.other_starts])])

    @property
    def duration(self) -> float:
        """The time over which the cost counts."""
        return float(self.times[-1] / max(self.discount * self.times[-1], 1))

    @property
    def is_flow(self) -> bool:
        """Whether its model is large, and nonlinear only by quadratic terms. It has its own reduction and steps."""
        terms = self.model.terms if isinstance(self.model, Model) else []
        return self.model.size > _SMALLEST_FLOW and {type(term) for term in terms} == {QuadraticTerm}

    @property
    def is_large_and_dense(self) -> bool:
        """Whether it is nonlinear, on accurate steps, and has dense matrices that are too large to compile."""
        model = self.model
        if not isinstance(model, Model) or model.is_linear or model.is_constrained or self.stepping != "accurate":
            return False
        return model.size > MOST_COMPILED and isinstance(model.operator, np.ndarray)

    @property
    def has_matrix_steps(self) -> bool:
        """Whether a step and its derivative are a few products with matrices, for many runs at once."""
        return self.stepping == "semi-implicit" or self.model.is_ours

    @property
    def is_linear_quadratic(self) -> bool:
        return self.model.is_linear and isinstance(self.cost, QuadraticCost) and self.turns is None

    @cached_property
    def control_scales(self) -> Array:
        """A usual size of each input."""
        return usual_control_sizes(self)

    @property
    def working_box(self) -> tuple[Array, Array]:
        """The bounds, with a usual size in place of an infinite one."""
        lower = self.controls.lower
        upper = self.controls.upper
        rest = self.rest_control
        usual = self.control_scales
        return np.where(np.isinf(lower), rest - usual, lower), np.where(np.isinf(upper), rest + usual, upper)

    @cached_property
    def energy_roots(self) -> Array:
        """The length of each unit vector in the model's own inner product."""
        return np.ones(self.model.size) if self.model.energy is None else np.sqrt(self.model.energy.diagonal())

    @cached_property
    def scales(self) -> Array:
        """`y / scales` has comparable entries, in the norm of the mass matrix. All 1 for a well-scaled problem."""
        return balanced_scales(self, feels_every_state=True)

    def replaced(self, **checked: Any) -> Self:
        problem = copy.copy(self)
        if checked.keys() & {"model", "cost"}:
            vars(problem).pop("scales", None)
            vars(problem).pop("energy_roots", None)
        if "controls" in checked:
            vars(problem).pop("control_scales", None)
        vars(problem).update(checked)
        return problem
