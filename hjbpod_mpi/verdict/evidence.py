"""Everything that was measured on a controller."""

from dataclasses import dataclass

from ..optimisation.riccati import LocalLaw
from ..problem.problem import Problem
from ..simulation.plant import Trajectory
from ..synthesis.task import Design
from .baselines import Baselines
from .checks import Checks
from .continuous import ContinuousCheck
from .long_run import LongRun
from .other_starts import UnseenGaps
from .sensors import ThroughSensors


@dataclass(frozen=True, eq=False)
class Evidence:
    """`run` is the closed loop without noise. `riccati` is the law of the linearisation, if it is known."""

    problem: Problem
    design: Design
    run: Trajectory
    baselines: Baselines
    checks: Checks
    continuous: ContinuousCheck
    long_run: LongRun
    unseen: UnseenGaps | None
    unsettled_rows: list[int]
    riccati: LocalLaw | None
    sensors: ThroughSensors | None
