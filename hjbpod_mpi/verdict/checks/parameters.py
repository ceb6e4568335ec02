"""The cost from the initial state over the box of the parameters, beside the optimum for each member."""

import numpy as np

from ..._types import Array
from ...optimisation.gap import gap
from ...problem.controls import all_combinations
from ...problem.parameters import Parameters
from ...safety.testbed import Testbed
from ...simulation.paths import paths
from ...synthesis.trial import try_out
from ..evidence import Evidence
from ..finding import Findings, percent

_WHOLE_GRID_UP_TO = 2  # parameters; beyond, one is varied at a time


def _members(box: Parameters) -> Array:
    """The nominal one and those at the ends of the box, one a row."""
    levels = np.array([box.lower, box.nominal, box.upper])
    if len(box.nominal) <= _WHOLE_GRID_UP_TO:
        return np.unique(all_combinations(list(levels.T)), axis=0)
    return np.unique(np.vstack([box.nominal + np.diag(level - box.nominal) for level in levels]), axis=0)


def check(evidence: Evidence) -> Findings | None:
    """It only measures. The unseen starts and the certificate draw the parameters too, and warn."""
    level = evidence.model
    task = level.task
    family = task.problem.family
    training = evidence.route.models.training
    small_loop = level.small_loop()
    if family is None or family.parameters is None or training is None or small_loop is None:
        return None
    if not (task.settings.baselines and evidence.solved.task.traits.has_optima):
        return Findings("parameters", task.plant_name, unchecked=["the gap over the parameters"])
    members = _members(family.parameters)
    starts = family.extended(np.tile(task.problem.initial_state[: family.first], (len(members), 1)), members)
    testbed = Testbed(task, None if task.plant.affords(len(members)) else small_loop[0])
    policy = level.policy() if testbed.model is None else small_loop[1]
    costs = paths(testbed.plant, policy, testbed.project(starts)).costs
    solved = evidence.solved
    points = evidence.route.carried_in(starts)
    outcome = try_out(solved.task, training, solved.design.controller, points, training.optima[:0], False)
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(gap(costs, np.minimum(costs, outcome.least)), nan=np.inf, posinf=np.inf)
    record = {"measured": family.parameters.measured.tolist(), "values": members.tolist()}
    record |= {"costs": costs.tolist(), "gaps": gaps.tolist()}
    beside = "the optimum for known parameters" if family.hidden.size else "the best found"
    claim = f"At {len(members)} points of the parameters' box it costs up to {percent(gaps.max())} more than {beside}."
    return Findings("parameters", testbed.name, {"parameters": record}, [claim])
