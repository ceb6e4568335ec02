"""Simulators and Gymnasium environments that do not behave as a solve assumes."""

import multiprocessing
import os
import signal
import time
from types import SimpleNamespace

import numpy as np
import pytest

import hjbpod_mpi as hjb
from hjbpod_mpi.folders import occupied
from hjbpod_mpi.learning.softening import Softening

QUICK = hjb.Settings(law="riccati", max_plant_calls=600, certificate_starts=0)


def spring(damping):
    return lambda y, u: y + 0.1 * np.array([y[1], -y[0] - damping * y[1] + u[0]])


def problem_of(model, start=(1, 0), bound=1):
    model = model if isinstance(model, hjb.StepModel) else hjb.StepModel(model, len(start), opaque=True)
    return hjb.Problem(
        model, hjb.QuadraticCost(), hjb.ControlBox(-bound, bound), start, discount=1, step=0.1, horizon=4
    )


def interrupted(step, calls):
    counter = iter(range(calls))

    def stopping(y, u):
        if next(counter, None) is None:
            raise KeyboardInterrupt
        return step(y, u)

    return stopping


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_a_changed_simulator_does_not_resume_but_a_random_one_does(comm, tmp_path, noise):
    def noisy(damping, random=np.random.default_rng(0)):  # noqa: B008
        return lambda y, u: spring(damping)(y, u) + noise * random.standard_normal(2)

    with pytest.raises(KeyboardInterrupt):
        hjb.solve(problem_of(interrupted(noisy(0.1), 100)), QUICK, comm=comm, checkpoint=tmp_path)
    with pytest.raises(hjb.InputError, match="another simulator"):
        hjb.solve(problem_of(noisy(-0.5)), QUICK, comm=comm, checkpoint=tmp_path)
    result = hjb.solve(problem_of(noisy(0.1)), QUICK, comm=comm, checkpoint=tmp_path)
    assert result.summary["learnt"]["resumed_calls"] == 100


def test_a_simulator_that_was_mended_is_called_again(comm, tmp_path):
    with pytest.raises(hjb.SimulationError, match="ZeroDivisionError"):
        hjb.solve(problem_of(lambda y, u: 1 / 0), QUICK, comm=comm, checkpoint=tmp_path)
    assert not hjb.solve(problem_of(spring(0.1)), QUICK, comm=comm, checkpoint=tmp_path).warnings


def test_a_simulator_that_ignores_the_state_is_refused(comm):
    own = np.array([1.0, 0])

    def step(_, u):
        own[:] = spring(0.1)(own, u)
        return own

    with pytest.raises(hjb.InputError, match="does not go on from the state"):
        hjb.solve(problem_of(step), QUICK, comm=comm)


class Decay:
    """As much of an environment as is used. Its episodes have three steps."""

    action_space = SimpleNamespace(shape=(1,), dtype=np.float32, low=-np.ones(1), high=np.ones(1))
    unwrapped = property(lambda self: self)
    resets_itself, gain = False, 1

    def reset(self, seed=None):
        self.state, self.steps = np.zeros(1), 0

    def step(self, action):
        self.state, self.steps = 0.9 * self.state + action, self.steps + 1
        has_ended, info = self.steps == 3, {}
        if has_ended and self.resets_itself:
            info["final_observation"] = self.gain * self.state
            self.reset()
        return self.gain * self.state, 0.0, False, has_ended, info


class Copying(Decay):
    def reset(self, seed=None):
        super().reset()
        self.own = self.state

    def step(self, action):
        self.state = self.own
        found = super().step(action)
        self.own = self.state
        return found


class WithADict(Decay):
    def reset(self, seed=None):
        self.state = {"level": 0.0}


@pytest.mark.parametrize(("env", "message"), [(Copying, "ignores.*set_state"), (WithADict, "dict.*get_state")])
def test_an_environment_whose_state_cannot_be_set_is_refused(env, message):
    with pytest.raises(hjb.InputError, match=message):
        hjb.StepModel.from_gymnasium(env())


def test_controls_beyond_the_actions_are_refused(comm):
    with pytest.raises(hjb.InputError, match="from -5 to 5, but .* only from -1 to 1"):
        problem_of(hjb.StepModel.from_gymnasium(Decay()), [1], 5)
    controller = hjb.solve(problem_of(hjb.StepModel(lambda y, u: y / 2 + u, 1), [1], 5), comm=comm).controller
    with pytest.raises(hjb.InputError, match="Narrow the controls"):
        controller.to_policy(Decay())


@pytest.mark.parametrize("gain", [1, 2])
def test_a_reset_within_a_step_is_not_taken_for_dynamics(comm, gain):
    env = Decay()
    env.resets_itself, env.gain = True, gain
    run = hjb.simulate(problem_of(hjb.StepModel.from_gymnasium(env), [5]), comm=comm)
    assert run.states[:, 0] == pytest.approx(5 * 0.9 ** np.arange(41))


def test_a_forked_worker_can_be_terminated(comm, tmp_path):
    exits = []

    def step(y, u):
        if len(exits) < 3:
            worker = multiprocessing.get_context("fork").Process(target=time.sleep, args=(20,))
            worker.start()
            worker.terminate()
            worker.join(3)
            exits.append(worker.exitcode)
            worker.kill()
        return spring(0.1)(y, u)

    hjb.solve(problem_of(step), QUICK, comm=comm, checkpoint=tmp_path)
    assert exits == [-signal.SIGTERM] * 3


def test_a_worker_that_outlives_a_killed_job_does_not_hold_its_folder(python, tmp_path):
    job = """
import os, time
from pathlib import Path
from hjbpod_mpi.folders import occupied
from hjbpod_mpi.learning.softening import Softening
with occupied(Path("runs")):
    worker = os.fork()
    if not worker:
        os.close(1), os.close(2), time.sleep(20), os._exit(0)
    print(worker, flush=True)
    os.kill(os.getpid(), 9)
"""
    worker = int(python(0, "-c", job, status=-9).stdout)
    try:
        with occupied(tmp_path / "runs"):
            assert os.kill(worker, 0) is None
    finally:
        os.kill(worker, signal.SIGKILL)


def test_cheap_controls_that_act_strongly_are_explored_gently(comm):
    """Those that cost as much as the start throw this plant hundreds of times as far in one step."""

    def step(y, u):
        return y + 0.1 * np.array([y[1], -np.tanh(y[0]) - 0.1 * y[1] + 3000 * u[0]])

    settings = hjb.Settings(law="riccati", max_plant_calls=1500, certificate_starts=0)
    result = hjb.solve(problem_of(step, (0.5, 0), np.inf), settings, comm=comm)
    known = hjb.solve(problem_of(hjb.StepModel(step, 2), (0.5, 0), np.inf), hjb.Settings(law="riccati"), comm=comm)
    assert result.cost == pytest.approx(known.cost, rel=1e-3)


def test_a_plant_that_strays_by_itself_keeps_its_excitation():
    softening = Softening()
    softening.learn_from([10] * 8, 40)
    assert softening.divisor > 1
    softening.learn_from([12] * 8, 40)
    softening.learn_from([10] * 8, 40)
    assert softening.divisor == 1
