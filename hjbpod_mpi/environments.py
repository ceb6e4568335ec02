"""Gymnasium's environments: one as a plant, and a law as its policy. Gymnasium itself is never imported."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ._types import Array
from .errors import InputError

PROBING_CALLS = 2  # steps that show whether a state can be set
_FINAL_KEYS = ("final_observation", "final_obs", "terminal_observation")  # in the `info` of a step that also resets
_ROUNDING = 1e-6  # of single precision, in which environments keep their bounds and observations
_GIVE_BOTH = "Give get_state and set_state, which read and set all that it remembers as one array."


def _own_state(env: Any) -> Any:
    if getattr(env.unwrapped, "state", None) is None:
        raise InputError(f"the environment has no attribute state. {_GIVE_BOTH}")
    return env.unwrapped.state


def _set_own_state(env: Any, state: Array) -> None:
    try:
        env.unwrapped.state = state.reshape(np.shape(env.unwrapped.state))
    except (AttributeError, ValueError):
        raise InputError(f"the environment's attribute state cannot be set. {_GIVE_BOTH}") from None


def _as_numbers(value: Any) -> Array | None:
    try:
        return np.array(value, dtype=float).ravel()
    except (TypeError, ValueError):
        return None


def _range_of(space: Any) -> tuple[Array, Array]:
    """The least and the largest action of a Box, a Discrete or a MultiDiscrete."""
    if hasattr(space, "low"):
        return np.ravel(space.low).astype(float), np.ravel(space.high).astype(float)
    first = np.ravel(getattr(space, "start", 0)).astype(float)
    counts = getattr(space, "nvec", getattr(space, "n", None))
    if counts is None:
        return first - np.inf, first + np.inf
    is_binary = bool(space.shape) and not hasattr(space, "nvec")  # its `n` counts the inputs
    return first, first + (1 if is_binary else np.ravel(counts) - 1)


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
        self._observes_its_state = True  # until a step shows otherwise
        if getattr(self._space, "shape", None) is None:
            raise InputError("the environment's actions must be a Box or Discrete. Flatten them with a wrapper.")
        self.inputs = int(np.prod(self._space.shape))
        self._lower, self._upper = (np.broadcast_to(end, self.inputs) for end in _range_of(self._space))

    def state(self) -> Array:
        """The one that it is in now."""
        given = self._get(self._env)
        state = _as_numbers(given)
        if state is None:
            raise InputError(f"the environment's state is a {type(given).__name__}, and no array. {_GIVE_BOTH}")
        return state

    def action(self, control: Array) -> Any:
        """A control in the type and the shape of its action space."""
        is_whole = np.dtype(self._space.dtype).kind in "iu"
        if is_whole and np.any(control != np.rint(control)):
            raise InputError("the environment's actions are whole numbers. List them in a ControlList.")
        return control.astype(self._space.dtype).reshape(self._space.shape)[()]

    def require_in_range(self, lower: Array, upper: Array) -> None:
        """Controls between these must all be actions."""
        is_outside = lower < self._lower - _ROUNDING * np.abs(self._lower)
        is_outside |= upper > self._upper + _ROUNDING * np.abs(self._upper)
        if is_outside.any():
            index = int(is_outside.argmax())
            raise InputError(
                f"input {index} ranges from {lower[index]:g} to {upper[index]:g}, but the environment's actions only "
                f"from {self._lower[index]:g} to {self._upper[index]:g}. Narrow the controls to that."
            )

    def checked_size(self) -> int:
        """Of a state, once it is seen that one can be set: the same step from two states must end at two."""
        ends = []
        for share in (0.0, 1e-3):
            self._env.reset(seed=0)
            state = self.state()
            state += share * (1 + np.abs(state))
            self._set(self._env, state.copy())
            if not np.allclose(self.state(), state, rtol=1e-5, atol=1e-7):
                raise InputError(f"the environment's state does not read back as it was set. {_GIVE_BOTH}")
            ends.append(self._stepped(np.clip(0.0, self._lower, self._upper)))
        self._has_ended = True
        if ends[0] is not None and np.array_equal(ends[0], ends[1]):  # type: ignore[arg-type]
            raise InputError(
                f"the environment's step ignores the state that was set, as if that were a copy. {_GIVE_BOTH}"
            )
        return len(state)

    def _stepped(self, control: Array) -> Array | None:
        """The state that the step reaches. None if the environment has reset itself since, and does not tell it."""
        self._has_ended = True
        observation, _, terminated, truncated, info = self._env.step(self.action(control))
        self._has_ended = bool(terminated or truncated)
        state = self.state()
        seen = _as_numbers(observation)
        self._observes_its_state &= (
            seen is not None and seen.shape == state.shape and np.allclose(seen, state, _ROUNDING)
        )
        final = next((info[key] for key in _FINAL_KEYS if key in (info or {})), None)
        if final is None:
            return state
        return _as_numbers(final) if self._observes_its_state else None

    def step(self, state: Array, control: Array) -> Array:
        """The end of an episode does not end a run. A step that was lost to a time limit is taken again."""
        for _ in range(2):
            if self._has_ended:
                self._env.reset()
            self._set(self._env, state.copy())
            reached = self._stepped(control)
            if reached is not None:
                return reached
        raise RuntimeError("the environment reset itself in a step, and its last observation is not its state")
