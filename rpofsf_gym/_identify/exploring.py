"""Driving a simulator across its limits, with nothing but `reset` and `step`."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from .._runtime.actions import Choices
from .._runtime.discrete import loop_class
from .._runtime.recovery import Recovery
from .._runtime.sensor import Sensor, as_measurement
from .._search.riccati import lqr
from .._support.errors import InvalidInputError, UncertifiableStartError
from .._support.validation import Array, Box
from .._trusted.certificate import Certificate
from .logs import Episode
from .samples import Samples
from .selection import solved

_LONGEST_EPISODE, _LONGEST_HOLD, _FEWEST_EPISODES, _RESETS = 400, 60, 30, 2000
_DISCOUNT = 0.995

# From a reading to the wanted input; and from an episode's first reading to that, if it can start.
Policy = Callable[[Array], Array]
Driver = Callable[[Array], Policy | None]


class Explorer:
    """Attributes:
    episodes: All so far. Each ends where it leaves the limits.
    starts: The first reading after each reset, also those that were outside the limits.
    choices: The inputs of a discrete env; else None.
    """

    def __init__(self, env: gym.Env[Any, Any], measurement: Any, limits: Box, seed: int) -> None:
        self._env, self._space, self._limits = env, env.action_space, limits
        self._sensor = Sensor(measurement or np.ravel, env.observation_space, len(limits[0]))
        self._seed: int | None = seed
        self.rng = np.random.default_rng(seed)
        self.episodes, self.starts, self.steps = list[Episode](), list[Array](), 0
        space, self.choices = self._space, None
        if isinstance(space, gym.spaces.Discrete | gym.spaces.MultiDiscrete):
            self._actions = Choices(space).actions
            self.choices = self._actions.reshape(len(self._actions), -1).astype(float)
            self.bounds = np.array([self.choices.min(axis=0), self.choices.max(axis=0)])
        elif isinstance(space, gym.spaces.Box) and space.is_bounded() and space.dtype.kind == "f":
            self.bounds = np.array([space.low.ravel(), space.high.ravel()], float)
        else:
            raise InvalidInputError(
                "source.action_space: expected a bounded Box of floats, a Discrete or a "
                f"MultiDiscrete, got {space}"
            )

    def run(self, driver: Driver, until: int, progress: Callable[[str], None]) -> None:
        """Until so many steps have been taken in all, or the driver finds no start."""
        longest = min(_LONGEST_EPISODE, max(until // _FEWEST_EPISODES, 20))
        while self.steps < until and (start := self._start(driver)):
            progress(f"exploring, {self.steps} steps so far")
            readings, inputs, is_over = [start[0]], list[Array](), False
            while not is_over and len(inputs) < longest and self.steps < until:
                action, applied = self._received(start[1](readings[-1]))
                result: Any = self._env.step(action)
                inputs.append(applied)
                readings.append(self._reading(result[0], result[-1]))
                self.steps += 1
                is_over = result[-3] or result[-2] or not self._is_inside(readings[-1])
            self.episodes.append(Episode(np.array(readings), np.array(inputs)))

    def _start(self, driver: Driver) -> tuple[Array, Policy] | None:
        for _ in range(_RESETS):
            self.starts.append(self._reading(*self._env.reset(seed=self._seed)))
            self._seed = None
            if self._is_inside(self.starts[-1]) and (policy := driver(self.starts[-1])):
                return self.starts[-1], policy
        if not self.episodes:
            raise InvalidInputError(
                f"state_bounds: expected the env to start inside them at times, but none of "
                f"{_RESETS} resets did. They gave {np.min(self.starts, axis=0)} to "
                f"{np.max(self.starts, axis=0)}. Widen state_bounds, or start the env inside."
            )
        return None

    def _reading(self, observation: Any, info: dict[str, Any]) -> Array:
        value, size = self._sensor(observation, info), len(self._limits[0])
        require_a_bound_for_each(np.size(value), size)
        reading = as_measurement(value, size)
        if not np.isfinite(reading).all():
            raise InvalidInputError(
                f"source: expected finite measurements, got {reading} after {self.steps} steps. "
                "Turn off the env's dropouts while it is identified."
            )
        return reading

    def _is_inside(self, reading: Array) -> bool:
        return bool((self._limits[0] <= reading).all() and (reading <= self._limits[1]).all())

    def _received(self, wanted: Array) -> tuple[Any, Array]:
        """The nearest action, and the input that it stands for."""
        if self.choices is not None:
            row = np.linalg.norm(self.choices - wanted, axis=1).argmin()
            return self._actions[row].copy(), self.choices[row]
        action = wanted.clip(*self.bounds).astype(self._space.dtype)
        return action.reshape(self._space.shape or ()), action.astype(float)

    def _holds(self, is_extreme: bool = False) -> Iterator[Array]:
        """Inputs that are held for a while. An episode has its own pace and strength."""
        rng, (low, high) = self.rng, self.bounds
        rest, pace = np.clip(0.0, low, high), _LONGEST_HOLD ** rng.random()
        is_gentle = self.choices is None and not is_extreme and rng.random() < 0.4
        strength = 0.02 ** rng.random(len(low)) if is_gentle else 1.0
        centre = np.where((low < 0) & (high > 0) | (rng.random() < 0.5), rest, low / 2 + high / 2)
        while True:
            kinds = rng.choice(
                4, len(low), p=[0.5, 0.5, 0, 0] if is_extreme else [0.2, 0.2, 0.5, 0.1]
            )
            value = np.choose(kinds, [low, high, rng.uniform(low, high), centre])
            value = rest if not is_extreme and rng.random() < 0.05 else value
            yield from [centre + strength * (value - centre)] * int(rng.integers(1, pace + 1.5))

    def at_random(self, start: Array) -> Policy:
        holds = self._holds()
        return lambda reading: next(holds)

    def toward_the_limits(self, samples: Samples) -> Driver:
        """Random inputs soon topple an unstable plant. So feedback takes it to random places all
        over its limits, between bursts of random inputs."""
        rows, rng, n = samples.stays, self.rng, samples.states.shape[1]
        seen = np.array([samples.states.min(axis=0), samples.states.max(axis=0)])
        box = np.where(abs(samples.coordinates.bounds) < 1e6, samples.coordinates.bounds, seen)
        low, high = np.hstack([box, self.bounds])
        middle, half = low / 2 + high / 2, (high - low) / 2 + 1e-12
        points = (np.hstack([samples.states, samples.inputs])[rows] - middle) / half
        columns = np.column_stack([points, np.ones(len(points))])
        found = np.array([solved(columns, step) for step in (samples.steps[rows] / half[:n]).T])
        slopes, drift = found[:, :-1], found[:, -1]
        try:
            with np.errstate(all="ignore"):
                a, b = np.eye(n) + slopes[:, :n], slopes[:, n:]
                gain = lqr(a, b, np.ones(n), np.ones(b.shape[1]), _DISCOUNT)[0]
        except np.linalg.LinAlgError:
            return self.at_random
        # Slopes that are this small are the fit's noise, and should not rule out an equilibrium.
        inverse = np.linalg.pinv(slopes / (np.linalg.norm(found, axis=1)[:, None] + 1e-300), 0.02)
        inverse /= np.linalg.norm(found, axis=1) + 1e-300

        def goals() -> Iterator[Array | None]:
            while True:
                goal = rng.uniform(-1.3, 1.3, len(half)).clip(-1, 1)
                goal -= inverse @ (slopes @ goal + drift)
                for _ in range(rng.integers(1, 6)):
                    yield from [goal] * int(rng.integers(3, _LONGEST_HOLD))
                    yield from [None] * int(10 ** rng.random())

        def driver(start: Array) -> Policy:
            aims, holds = goals(), self._holds()

            def policy(reading: Array) -> Array:
                goal, noise = next(aims), (next(holds) - middle[n:]) / half[n:]
                state = (samples.coordinates.states(reading[None])[0] - middle[:n]) / half[:n]
                if goal is not None:
                    noise = goal[n:] + gain @ (state - goal[:n]) + 0.1 * noise
                return np.asarray(middle[n:] + half[n:] * noise)

            return policy

        return driver

    def under_the_filter(self, certificate: Certificate) -> Driver:
        """The filter takes a plant along its limits, where other samples are few."""
        dtype: Any = float if self.choices is not None else self._space.dtype
        loop = loop_class(certificate)(certificate, "auto", 1, dtype, None, None, self._space)
        loop.recovery = Recovery(loop.estimator)

        def driver(start: Array) -> Policy | None:
            holds = self._holds(is_extreme=self.rng.random() < 0.7)

            def policy(reading: Array) -> Array:
                if loop.awaits_measurement:
                    loop.observe(reading)
                loop.certify(self._received(next(holds))[0], "identify")
                return loop.applied.copy()

            with contextlib.suppress(UncertifiableStartError):
                loop.reset(start)
                return policy
            return None

        return driver


def require_a_bound_for_each(measured: int, bounded: int) -> None:
    if measured != bounded:
        raise InvalidInputError(
            f"state_bounds: expected {measured} entries, one for each that is measured, got "
            f"{bounded}. Give an infinite bound to an entry without a limit, or pick the entries "
            "with measurement=. No limit can be kept on what is never measured."
        )
