"""Robots that swap places across a circle."""

import functools
from typing import Any

import casadi as ca
import gymnasium as gym
import numpy as np
from pettingzoo import ParallelEnv

from .._model.system import System
from .._support import validation as check
from .._support.errors import CallOrderError
from .._support.validation import Array
from ..envs._canvas import FORECAST, GOAL, INK, LIMIT, Canvas
from ..envs._plant import NOISE_KINDS, unit_noise

ByAgent = dict[str, Any]
DT, APART, SPEED, THRUST, PUSH, MISREADING, ARRIVED = 0.1, 0.5, 1.0, 2.0, 0.05, 0.005, 0.15
# The least radius of the circle, and the least way between neighbours on it.
_RADIUS, _SPACING = 2.0, 1.5
_SCATTER, _NEIGHBOURS, _MOST_ROBOTS = 0.1, 3, 64
_STEP = np.kron([[1, DT], [0, 1]], np.eye(2))
_THRUST = np.kron([[DT**2 / 2], [DT]], np.eye(2))


def _radius(robots: int) -> float:
    return max(_RADIUS, robots * _SPACING / (2 * np.pi))


@functools.cache
def _system(robots: int) -> System:
    def apart(x: ca.SX, u: ca.SX, s: ca.SX) -> list[ca.SX]:
        return [APART - ca.norm_2(x[:2] - s[2 * k : 2 * k + 2]) for k in range(robots - 1)]

    room, start = _radius(robots) + 1.5, _radius(robots) + _SCATTER
    return System(
        dynamics=lambda x, u: _STEP @ x + _THRUST @ u,
        output=lambda x: x[:2],
        state_bounds=([-room, -room, -SPEED, -SPEED], [room, room, SPEED, SPEED]),
        input_bounds=([-THRUST] * 2, [THRUST] * 2),
        process_noise=PUSH * _THRUST,
        measurement_noise=[MISREADING] * 2,
        initial_state=([-start, -start, 0, 0], [start, start, 0, 0]),
        constraints=apart,
        signals=([-room] * 2 * (robots - 1), [room] * 2 * (robots - 1)),
        state_names=["x", "y", "vx", "vy"],
    )


class SwapEnv(ParallelEnv):  # type: ignore[misc]
    """Point masses stand on a circle. Each is to reach the opposite side, 0.5 m from all others.

    A robot's action is its acceleration, up to 2 m/s^2 along each axis, and its speed along each
    must stay within 1 m/s. It observes its noisy place; and from there the way to its goal, and to
    the three nearest robots. The reward is its progress toward the goal. Each info has `cost` and
    `violation_depth`, as a `PlantEnv`'s has, and `arrived`: whether it has come within 0.15 m.

    Args:
        robots: Their number. The circle grows with it.
        steps: The length of an episode, at 10 steps a second.
        noise: "uniform", "vertex" or "none".
        render_mode: None or "rgb_array".

    Attributes:
        system: That of each robot. Its signals are the places of the others.
        states: A row for each robot. The filters never read these.
        goals: Likewise.
    """

    metadata = {"name": "rpofsf_swap_v0", "render_modes": ["rgb_array"], "render_fps": 10}  # noqa: RUF012
    extra_observations = 2 + 2 * _NEIGHBOURS

    def __init__(
        self,
        *,
        robots: int = 8,
        steps: int = 600,
        noise: str = "uniform",
        render_mode: str | None = None,
    ) -> None:
        robots = check.as_count("robots", robots, 2, _MOST_ROBOTS)
        self._steps, self._noise = (
            check.as_count("steps", steps, 1),
            check.as_choice("noise", noise, NOISE_KINDS),
        )
        if render_mode is not None:
            check.as_choice("render_mode", render_mode, ["rgb_array"])
        self.system, self.render_mode = _system(robots), render_mode
        self.possible_agents, self.agents = [f"robot_{k}" for k in range(robots)], list[str]()
        largest, size = np.finfo(np.float32).max, 2 + self.extra_observations
        self.observation_spaces = {
            k: gym.spaces.Box(-largest, largest, (size,), np.float32) for k in self.possible_agents
        }
        self.action_spaces = {
            k: gym.spaces.Box(-THRUST, THRUST, (2,), np.float32) for k in self.possible_agents
        }
        self.states, self.goals = np.zeros((robots, 4)), np.zeros((robots, 2))
        self._rng, self._promises = np.random.default_rng(), dict[str, Array]()

    def observation_space(self, agent: str) -> gym.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gym.Space[Any]:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByAgent, ByAgent]:
        self._rng = self._rng if seed is None else np.random.default_rng(seed)
        count = len(self.possible_agents)
        angles = 2 * np.pi * (np.arange(count) + self._rng.random()) / count
        places = _radius(count) * np.column_stack([np.cos(angles), np.sin(angles)])
        scattered = places + self._rng.uniform(-_SCATTER, _SCATTER, places.shape)
        self.states, self.goals = np.hstack([scattered, 0 * places]), -places
        self.agents, self._taken, self._promises = list(self.possible_agents), 0, {}
        self._has_arrived = np.zeros(count, bool)
        return self._observed(), self._infos()

    def step(self, actions: ByAgent) -> tuple[ByAgent, ...]:
        if not self.agents:
            raise CallOrderError("step: expected a reset first, got none")
        thrusts = np.array([check.as_vector("action", actions[k], 2) for k in self.agents])
        thrusts = thrusts.clip(-THRUST, THRUST) + PUSH * self._draw(thrusts.shape)
        before, self._taken = self._distances(), self._taken + 1
        self.states = self.states @ _STEP.T + thrusts @ _THRUST.T
        self._has_arrived |= self._distances() < ARRIVED
        agents, is_over = self.agents, self._taken >= self._steps
        rewards = dict(zip(agents, (before - self._distances()).tolist(), strict=True))
        self.agents = [] if is_over else agents
        ends = dict.fromkeys(agents, False), dict.fromkeys(agents, is_over)
        return self._observed(), rewards, *ends, self._infos()

    def state(self) -> Array:
        return self.states.ravel().copy()

    def show_promises(self, promises: dict[str, Array]) -> None:
        """The safety wrapper calls this before it renders."""
        self._promises = promises

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        room = self.system.state_bounds[1][0]
        canvas = Canvas(room, -room, 640)
        for goal in self.goals.tolist():
            canvas.disc(goal, ARRIVED / 2, GOAL)
        for rows in self._promises.values():
            for low, high in rows[::-3, :, :2].clip(-room, room).tolist():
                canvas.outline(low, high, APART / 2, FORECAST)
        for place, depth in zip(self.states[:, :2].tolist(), self._depths(), strict=True):
            canvas.disc(place, APART / 2, LIMIT if depth > 0 else INK)
        return canvas.pixels

    def _draw(self, shape: tuple[int, ...]) -> Array:
        return unit_noise(self._rng, self._noise, shape)

    def _distances(self) -> Array:
        return np.linalg.norm(self.goals - self.states[:, :2], axis=1)

    def _depths(self) -> Array:
        places = self.states[:, :2]
        gaps = np.linalg.norm(places[:, None] - places, axis=2) + APART * np.eye(len(places))
        beyond = abs(self.states) - self.system.state_bounds[1]
        return np.hstack([APART - gaps, beyond]).max(axis=1).clip(0)

    def _infos(self) -> ByAgent:
        rows = zip(self.possible_agents, self._depths().tolist(), self._has_arrived, strict=True)
        return {
            agent: {"cost": float(depth > 0), "violation_depth": depth, "arrived": bool(arrived)}
            for agent, depth, arrived in rows
        }

    def _observed(self) -> ByAgent:
        places = self.states[:, :2] + MISREADING * self._draw(self.goals.shape)
        ways = places - places[:, None]
        nearest = np.linalg.norm(ways, axis=2).argsort(axis=1)[:, 1:]
        nearest = nearest.take(range(_NEIGHBOURS), axis=1, mode="clip")
        near = np.take_along_axis(ways, nearest[:, :, None], axis=1).reshape(len(places), -1)
        rows = np.hstack([places, self.goals - places, near]).astype(np.float32)
        return dict(zip(self.possible_agents, rows, strict=True))
