"""Every choice that a solve leaves to its user."""

from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np

from .errors import InputError
from .problem.arrays import positive_number, whole_number
from .reduction.pod import require_count

MOST_MODES = 12  # of a grid, whose nodes grow exponentially with them
_MOST_CERTIFICATE_STARTS = 10_000_000  # every rank holds them all
CHOICES = {
    "law": ("auto", "grid", "fitted", "riccati"),
    "scheme": ("default", "paper", "vertices"),
    "solver": ("policy", "value"),
    "operators": ("auto", "assembled", "matrix-free"),
    "feedback": ("interpolate", "minimise"),
    "product": ("auto", "euclidean", "mass"),
    "weights": ("auto", "unit", "trapezoidal"),
    "basis_from": ("snapshots", "vertices"),
}
RIVALS = (("modes", "energy"), ("spacing", "nodes", "memory_gb"), ("snapshots", "snapshot_controls"))
ARRAYS = ("snapshots", "snapshot_controls", "vertices", "box")
# Each of these has a meaning only for a grid, so giving one asks for that law.
_SHAPING_A_GRID = ("modes", "energy", "box", "spacing", "nodes", "memory_gb")


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """How to solve. Whatever is None is chosen automatically. A problem file has the same keys under `[settings]`.

    Args:
        law: "auto", "grid", "fitted" or "riccati". "auto" stands for "grid" if `modes`, `energy`, `box`, `spacing`,
            `nodes` or `memory_gb` is given, or `reduction` is False, or `feedback` is "minimise".
        scheme: "default"; "paper", a uniform grid with Euler steps; or "vertices", the paper's first scheme.
        modes: the number of POD modes; 12 at most, and 2 to 5 is practical.
        energy: in place of `modes`, the share of the squared singular values to keep.
        reduction: False lays the grid on the model's own unknowns.
        box: the lower and the upper corner of that grid.
        spacing: that of a uniform grid, a list with one for each axis, or "balanced" for the paper's rule.
        nodes: in place of `spacing`, the most nodes; or a list with their number on each axis of a uniform grid.
        memory_gb: in place of those, the grid's memory over all ranks.
        hjb_step: the time step of the grid's equation. Times the discount it must be below 1.
        product: the inner product of the POD: "auto" (the scheme's own), "euclidean" or "mass".
        weights: of the snapshots in time: "auto", "unit" or "trapezoidal".
        derivatives: whether difference quotients in time join the simulated snapshots.
        snapshot_controls: constant controls to simulate for the snapshots.
        snapshots: in place of those, ready-made ones. A square matrix has them as columns.
        vertices: for the scheme "vertices": full states, one a row.
        basis_from: for that scheme: "snapshots" or "vertices".
        solver: "policy" or "value" iteration.
        operators: "assembled", one PETSc matrix a control; "matrix-free"; or "auto".
        tolerance: a bound on the error of the value in the maximum norm, against the exact solution of the grid's
            equation. By default it is a millionth of the cost of staying at the start.
        max_iterations: the most sweeps over all controls.
        feedback: "interpolate" the stored minimisers, or "minimise" afresh. A saved controller always interpolates.
        baselines: False skips LQR and the optimum, and so the gap; the check of stated Euler steps; and, unless a
            choice rests on them, the unseen starts.
        certificate_starts: the closed loops that the certificate counts, where they are drawn. By default 5,000, or
            what an expensive plant affords. 0 skips the certificate, and the probing of `contains`.
        seed: of the noise, the random controls, the starts and the fit.
        checkpoint_seconds: the time between checkpoints.
        time_limit: seconds for the whole solve. Work on the law stops at 60 % of it, and the best controller so far
            is judged; checks that do not fit are named. The first law and one closed loop are always made, so a very
            short limit is overrun. Such a result depends on the machine.
        max_plant_calls: the most calls of a simulator, over all ranks and with the verdict's. By default
            from 1,500 to 20,000, by the time that a call takes.

    Example:
        >>> import hjbpod_mpi as hjb
        >>> hjb.Settings(modes=3, solver="value", operators="assembled").modes
        3
    """

    scheme: str = "default"
    law: str = "auto"
    modes: int | None = None
    energy: float | None = None
    reduction: bool = True
    product: str = "auto"
    weights: str = "auto"
    derivatives: bool = False
    snapshot_controls: Any = None
    snapshots: Any = None
    vertices: Any = None
    basis_from: str = "snapshots"
    box: Any = None
    spacing: Any = None
    nodes: Any = None
    memory_gb: float | None = None
    hjb_step: float | None = None
    solver: str = "policy"
    operators: str = "auto"
    tolerance: float | None = None
    max_iterations: int | None = None
    feedback: str = "interpolate"
    baselines: bool = True
    certificate_starts: int | None = None
    seed: int = 0
    checkpoint_seconds: float = 30.0
    time_limit: float | None = None
    max_plant_calls: int | None = None

    def __post_init__(self) -> None:
        for name, allowed in CHOICES.items():
            if not isinstance(getattr(self, name), str) or getattr(self, name) not in allowed:
                raise InputError(f"{name} must be one of {', '.join(allowed)}, not {getattr(self, name)!r}.")
        for name in ("reduction", "derivatives", "baselines"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be true or false, not {getattr(self, name)!r}.")
        for_each_axis = self._checked_for_each_axis()
        for name in ("modes", "nodes", "max_iterations", "max_plant_calls"):
            if getattr(self, name) is not None and name != for_each_axis:
                object.__setattr__(self, name, whole_number(getattr(self, name), name))
        for name in ("memory_gb", "hjb_step", "tolerance", "spacing", "time_limit"):
            given = getattr(self, name)
            if name != for_each_axis and given is not None and (name, given) != ("spacing", "balanced"):
                object.__setattr__(self, name, positive_number(getattr(self, name), name))
        object.__setattr__(self, "seed", whole_number(self.seed, "seed", least=0))
        if self.certificate_starts is not None:
            starts = whole_number(self.certificate_starts, "certificate_starts", least=0)
            if starts > _MOST_CERTIFICATE_STARTS:
                raise InputError(f"certificate_starts is {starts:,}; the limit is {_MOST_CERTIFICATE_STARTS:,}.")
            object.__setattr__(self, "certificate_starts", starts)
        if self.checkpoint_seconds != 0:
            positive_number(self.checkpoint_seconds, "checkpoint_seconds")
        require_count(self.modes, self.energy)
        self._require_consistent()

    def _checked_for_each_axis(self) -> str | None:
        """Which of `nodes` and `spacing` is a list, if one is. Its length is the number of modes."""
        for name, checked in (("nodes", partial(whole_number, least=2)), ("spacing", positive_number)):
            given = getattr(self, name)
            if isinstance(given, list | tuple) or np.ndim(given):
                object.__setattr__(self, name, tuple(checked(entry, f"each entry of {name}") for entry in given))
                if self.scheme == "vertices" or self.energy or not len(given) or self.modes not in (None, len(given)):
                    raise InputError(
                        f"a list of {name} has one entry a mode, and excludes energy and scheme = 'vertices'."
                    )
                object.__setattr__(self, "modes", len(given) if self.reduction else self.modes)
                return name
        return None

    @property
    def shape(self) -> tuple[int, ...] | None:
        """`nodes`, if they are given for each axis."""
        return self.nodes if isinstance(self.nodes, tuple) else None

    def _require_consistent(self) -> None:
        for rivals in RIVALS:
            given = [name for name in rivals if getattr(self, name) is not None]
            if len(given) > 1:
                raise InputError(f"give either {given[0]} or {given[1]}, not both.")
        if self.scheme != "default" and self.law not in ("auto", "grid"):
            raise InputError(f"scheme = {self.scheme!r} solves on a grid, so it cannot have law = {self.law!r}.")
        if self.reduction and self.box is not None:
            raise InputError("box is in the model's own states, so it needs reduction = false.")
        if not self.reduction and (self.modes or self.energy):
            raise InputError("modes and energy have no meaning with reduction = false. Leave them out.")
        if self.scheme != "vertices" and (self.vertices is not None or self.basis_from == "vertices"):
            raise InputError("vertices and basis_from = 'vertices' need scheme = 'vertices'.")
        if self.scheme == "vertices" and (self.operators == "matrix-free" or self.box is not None or self.memory_gb):
            raise InputError("scheme = 'vertices' has no matrix-free operators, box or memory_gb. Leave those out.")

    @property
    def chosen_law(self) -> str:
        """`law`; or "grid" if that is "auto" and another setting describes a grid."""
        is_shaped = any(getattr(self, name) is not None for name in _SHAPING_A_GRID)
        asks_for_a_grid = is_shaped or not self.reduction or self.feedback == "minimise"
        return "grid" if self.law == "auto" and asks_for_a_grid else self.law

    def record(self) -> dict[str, Any]:
        """For a summary: arrays are only noted as given."""
        record = {field.name: getattr(self, field.name) for field in fields(self)}
        return record | {name: "given" for name in ARRAYS if record[name] is not None}


def require_low_dimension(dimension: int) -> None:
    if dimension > MOST_MODES:
        raise InputError(
            f"a grid in {dimension} dimensions is out of reach; the limit is {MOST_MODES}, and 2 to 5 is "
            "practical. Use fewer modes, a lower energy, or reduction = true."
        )
