"""Gymnasium's environments: one as a plant, and a law as its policy. Gymnasium itself is never imported."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ._types import Array
from .errors import InputError


def _own_state(env: Any) -> Any:
    if getattr(env.unwrapped, "state", None) is None:
        raise InputError("the environment has no attribute state. Give get_state and set_state, which read and set it.")
    return env.unwrapped.state


def _set_own_state(env: Any, state: Array) -> None:
    env.unwrapped.state = state.reshape(np.shape(env.unwrapped.state))


class Environment:
    """Its wrappers stay in place, since they may change the actions."""

    def __init__(
        self, env: Any, get_state: Callable[[Any], Any] | None, set_state: Callable[[Any, Array], Any] | None = None
    ) -> None:
        if not all(hasattr(env, name) for name in ("step", "reset", "action_space", "unwrapped")):
            raise InputError(f"env must be a Gymnasium environment, such as gymnasium.make gives, not {env!r:.60}.")
        self._env = env
        self._get = get_state or _own_state
        self._set = set_state or _set_own_state
        self._space = env.action_space
        self._has_ended = True
        if getattr(self._space, "shape", None) is None:
            raise InputError("the environment's actions must be a Box or Discrete. Flatten them with a wrapper.")
        self.inputs = int(np.prod(self._space.shape))

    def state(self) -> Array:
        return np.array(self._get(self._env), dtype=float).ravel()

    def action(self, control: Array) -> Any:
        is_whole = np.dtype(self._space.dtype).kind in "iu"
        if is_whole and np.any(control != np.rint(control)):
            raise InputError("the environment's actions are whole numbers. List them in a ControlList.")
        return control.astype(self._space.dtype).reshape(self._space.shape)[()]

    def checked_size(self) -> int:
        """Of a state, once it is seen that one can be set. It takes no step."""
        self._env.reset()
        state = self.state()
        other = state + 1e-3 * (1 + np.abs(state))
        self._set(self._env, other)
        if not np.allclose(self.state(), other, rtol=1e-5, atol=1e-7):
            raise InputError("the environment's state does not read back as it was set. Check get_state and set_state.")
        return len(state)

    def step(self, state: Array, control: Array) -> Array:
        """The end of an episode does not end a run."""
        if self._has_ended:
            self._env.reset()
        self._set(self._env, state)
        self._has_ended = True
        self._has_ended = any(self._env.step(self.action(control))[2:4])
        return self.state()
