"""Many solves of one problem, each boiled down to a record that can be stored and tabulated."""

import hashlib
from collections.abc import Sequence
from itertools import product
from typing import Any, Protocol

import numpy as np

from .._types import Comm
from ..errors import InputError
from ..pipeline.solve import run
from ..problem.problem import Problem
from ..runtime.progress import Progress
from ..settings import Settings
from ..synthesis.task import Task
from ..tasks.fingerprint import fingerprint, probes
from ..tasks.refusals import ENDINGS
from ..tasks.setup import make_task
from ..verdict.baselines import Baselines
from .orders import order_from_three, order_from_two

Record = dict[str, Any]
_COLUMNS_FROM_SUMMARY = (
    "nodes", "converged", "cost", "gap", "value_at_initial_state", "distance_to_reduced_loop",
    "distance_under_same_control", "distance_to_lqr", "steps_outside_box",
)  # fmt: skip
_COLUMNS_FROM_TERMS = ("diameter", "grid_term", "projection_over_h", "vertex_projection_error", "bound")
_ORDERS = ("order_in_spacing", "order_in_step", "gap_order_in_spacing")
COLUMNS = ("modes", "spacing", "hjb_step", *_COLUMNS_FROM_SUMMARY, *_COLUMNS_FROM_TERMS, *_ORDERS, "seconds", "note")


class Store(Protocol):
    """Keeps records between runs of the program; collective."""

    def get(self, key: str) -> Record | None: ...

    def put(self, key: str, record: Record) -> None: ...


class Study:
    def __init__(self, problem: Problem, store: Store, comm: Comm, progress: Progress) -> None:
        if problem.ends_or_diffuses:
            raise InputError(f"a study does not take {ENDINGS}. Use Bellman, as examples/convergence.py does.")
        self.problem = problem
        self._store = store
        self._comm = comm
        self._progress = progress
        self._baselines: Baselines | None = None

    def task(self, settings: Settings) -> Task:
        return make_task(self.problem, settings, self._comm, self._progress.for_part())

    def record(self, settings: Settings) -> Record:
        """Solve, unless the store has this very run. Only converged runs are stored."""
        task = self.task(settings)
        identity = fingerprint(self.problem, settings, self._comm) + repr((settings.record(), self.problem.noise))
        key = hashlib.sha256((identity + probes(self.problem, self._comm)).encode()).hexdigest()[:24]
        record = self._store.get(key)
        origin = "kept from an earlier run" if record else "solved"
        if record is None:
            record = self._solve(task)
            if record["converged"]:
                self._store.put(key, record)
        gap = "" if record["gap"] is None else f", gap {record['gap']:.3%}"
        spacing = "graded" if record["spacing"] is None else f"K = {record['spacing']:.4g}"
        solved = f"{record['modes']} modes, {spacing}, h = {record['hjb_step']:.4g}"
        self._progress.say(f"{solved}: {record['nodes']:,} nodes{gap} ({origin})")
        return record

    def try_record(self, settings: Settings) -> Record:
        """Like `record`, but a run that is refused (too large, say) becomes a note and the study goes on."""
        try:
            return self.record(settings)
        except InputError as error:
            self._progress.say(f"left out: {error}")
            return {
                "modes": settings.modes,
                "spacing": settings.spacing,
                "hjb_step": settings.hjb_step,
                "note": str(error),
            }

    def _solve(self, task: Task) -> Record:
        result = run(task, self._baselines)
        self._baselines = result.verdict.baselines
        summary = result.summary
        terms = summary["error_terms"] or {}
        # States that are the same for every run, so that values can be compared among runs.
        states = self._baselines.uncontrolled.states
        states = states[np.unique(np.linspace(0, len(states) - 1, 20).astype(int))]
        record = {name: summary["settings"][name] for name in COLUMNS[:3]}
        record |= {name: summary[name] for name in _COLUMNS_FROM_SUMMARY} | {
            name: terms.get(name) for name in _COLUMNS_FROM_TERMS
        }
        record["seconds"] = summary["seconds"]["assembly"] + summary["seconds"]["solve"]
        record["note"] = " ".join(summary["warnings"][:1])
        record |= {
            "probe_values": result.controller.value(states).tolist(),
            "controls": result.trajectory.controls.tolist(),
        }
        record |= {name: summary[name] for name in ("singular_values", "baselines", "error_terms", "under_noise")}
        return self._comm.bcast(record)


def run_all(study: Study, variants: Sequence[Sequence[Sequence[Settings]]]) -> list[Record]:
    """Records of `variants[modes][spacing][step]`, each list from coarse to fine, with the observed orders.

    An order stands in the row of the finest run that it comes from.
    """
    table = [[[dict(study.try_record(settings)) for settings in steps] for steps in spacings] for spacings in variants]
    for spacings in table:
        for column, row in product(range(len(spacings[0])), range(len(spacings))):
            record = spacings[row][column]
            by_spacing = [steps[column] for steps in spacings[: row + 1]]
            for name, key, runs in (
                ("order_in_spacing", "spacing", by_spacing[-3:]),
                ("order_in_step", "hjb_step", spacings[row][: column + 1][-3:]),
            ):
                if len(runs) == 3 and all(one.get("converged") and one[key] for one in runs):
                    record[name] = order_from_three([one[key] for one in runs], [one["probe_values"] for one in runs])
            if row and all(one.get("converged") and one["spacing"] for one in by_spacing[-2:]):
                finest = by_spacing[-2:]
                widths = [one["spacing"] for one in finest]
                record["gap_order_in_spacing"] = order_from_two(widths, [one["gap"] for one in finest])
    return [record for spacings in table for steps in spacings for record in steps]
