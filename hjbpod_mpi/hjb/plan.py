"""Choose the operators, and estimate their memory before anything is allocated."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._types import Comm
from ..errors import InputError
from ..grids import describe_shape
from ..runtime.libraries import petsc
from ..runtime.memory import available_per_rank, ranks_on_this_node, readable_bytes
from .fast.window import Share

_USABLE_SHARE = 0.85  # of the free memory
_HALO_BYTES = 72  # measured: a value, its copy on next state, its number, and PETSc's indices


@dataclass(frozen=True)
class Workload:
    """What the memory and the speed of a solve depend on. `estimate` is as `share_estimate`."""

    shape: tuple[int, ...]
    dimension: int
    controls: int
    separable: bool
    solver: str
    tensor: bool = True
    cheap_steps: bool = False
    estimate: Callable[[int], Share] | None = None
    branches: int = 0  # next states of a step that diffuses or ends
    kept_numbers: int = 0  # for each node, in the tables of a finite horizon

    @property
    def nodes(self) -> int:
        return math.prod(self.shape)

    def share(self, ranks: int) -> Share:
        return self.estimate(ranks) if self.estimate else Share.even(self.nodes, ranks)

    @property
    def sweeps_are_cheaper(self) -> bool:
        """Whether matrix-free is measurably faster: few sweeps, cheap next states, and a grid that takes any time."""
        return (
            (self.separable or self.cheap_steps) and self.solver == "policy" and self.nodes * self.controls > 1_000_000
        )

    def bytes_per_rank(self, operators: str, ranks: int, index_bytes: int) -> int:
        width = (self.dimension + 1) * max(self.branches, 1)
        per_node = 8 + 8 + 2 + 16 * self.kept_numbers  # values, their update, the policy; tables and their copy
        per_node += (8 * self.controls + 48 * width) * bool(self.branches)  # totals, and rows while they are made
        if self.solver == "policy":
            per_node += 12 * width + 8 + 2 + 8  # the current policy's rows, and their order
        if self.separable:
            per_node += 8 * (width if operators == "matrix-free" else 1)  # kept next states and costs
        if operators == "assembled":
            pointers = 3 * index_bytes * (1 if ranks == 1 else 2)  # PETSc keeps three arrays a block
            per_node += self.controls * ((8 + index_bytes) * width + pointers + (0 if self.separable else 8)) + 16
        own, halo, window = self.share(ranks)
        beside = 12 * window + 8 * (own + halo) if window and operators == "matrix-free" else 0  # values, two maps
        return per_node * own + _HALO_BYTES * halo + beside


@dataclass(frozen=True)
class Plan:
    operators: str
    reason: str
    bytes_per_rank: int
    fits: bool


def make_plan(workload: Workload, requested: str, comm: Comm, ranks: int | None = None) -> Plan:
    """The plan for `comm`, refusing what cannot fit.

    With `ranks` it is a forecast: for that many ranks on this machine if it has the cores, else on a cluster
    with this machine's memory a core.
    """
    index_type = np.dtype(petsc(comm).IntType)
    free = _USABLE_SHARE * available_per_rank(comm)
    forecast = ranks is not None
    if ranks is not None:
        free *= ranks_on_this_node(comm) / min(ranks, max(os.cpu_count() or 1, ranks_on_this_node(comm)))
    ranks = ranks or comm.size
    grid = f"the grid of {describe_shape(workload.shape)}"
    smaller = "Use a larger spacing, or fewer nodes or modes"
    if workload.nodes > np.iinfo(index_type).max:
        raise InputError(
            f"{grid} is too big for PETSc's {8 * index_type.itemsize}-bit indices (at most "
            f"{np.iinfo(index_type).max:,}). {smaller}; or a PETSc built with 64-bit indices and enough memory."
        )
    needs = {kind: workload.bytes_per_rank(kind, ranks, index_type.itemsize) for kind in ("assembled", "matrix-free")}
    indexable = workload.share(ranks).nodes * (workload.dimension + 1) <= np.iinfo(index_type).max

    if workload.branches:
        operators = "assembled"
        reason = "steps that diffuse or end have no matrix-free form"
    elif requested != "auto":
        operators = requested
        reason = "as asked"
    elif not workload.tensor:
        operators = "assembled"
        reason = "a triangulation has no matrix-free form"
    elif needs["assembled"] > free or not indexable:
        operators = "matrix-free"
        reason = f"the matrices would need {readable_bytes(needs['assembled'])} a rank"
    elif workload.sweeps_are_cheaper and not petsc(comm).Options().hasName("mat_type"):
        operators = "matrix-free"
        reason = "assembly would take longer than the few sweeps that it speeds up"
    else:
        operators, reason = "assembled", "the matrices fit in memory"

    if needs[operators] > free and not forecast:
        other_way = (
            ", operators = 'matrix-free'"
            if needs["matrix-free"] <= free and workload.tensor and not workload.branches
            else ""
        )
        raise InputError(
            f"{grid} needs {readable_bytes(needs[operators])} of memory a rank with {operators} operators, but "
            f"{readable_bytes(free)} is free. {smaller}{other_way}, or more machines."
        )
    if operators == "assembled" and not indexable:
        raise InputError(f"{grid} has too many matrix entries a rank for PETSc's indices. {smaller}, or more ranks.")
    return Plan(operators, reason, needs[operators], needs[operators] <= free)
