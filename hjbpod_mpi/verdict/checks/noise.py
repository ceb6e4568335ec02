"""The paper's multiplicative `noise`: whether a loop that settles without it also does with it."""

from dataclasses import asdict

import numpy as np

from ..evidence import Evidence
from ..finding import Findings
from ..stability import NoisyRuns, under_noise
from .closed_loop import run_record
from .settling import more_authority


def check(evidence: Evidence) -> Findings | None:
    """With several draws of the noise, where the plant's equilibrium is known; otherwise with one."""
    task = evidence.plant.task
    long_run = evidence.long_run
    problem = task.problem
    clean = evidence.run
    noisy = evidence.noisy_run
    if not problem.noise or long_run is None:
        return None
    record = run_record(problem, evidence.plant.design.controller, noisy)
    found = Findings("noise", task.plant_name, {"under_noise": record})
    if not long_run.behaviour.settles:
        return found
    if evidence.is_solved_on(evidence.plant):
        runs = under_noise(task.plant, evidence.solved.policy(), clean, noisy, long_run.behaviour, task.settings.seed)
    else:
        runs = NoisyRuns(runs=1, blown_up=int(noisy.cost == np.inf), unsettled=0)
        found.unchecked.append("settling under noise")
    record |= asdict(runs)
    if runs.blown_up or runs.unsettled:
        what = (
            f"the plant blows up in {runs.blown_up}"
            if runs.blown_up
            else f"the state does not settle in {runs.unsettled}"
        )
        found.warnings.append(
            f"With noise {problem.noise:g} {what} of {runs.runs} runs, though without noise it settles. The law is "
            f"made without noise. {more_authority(problem)}, or start nearer to the target."
        )
    return found
