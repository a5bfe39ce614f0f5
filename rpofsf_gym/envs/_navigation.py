"""A wheeled robot among hazards that are placed anew at each reset, and may move."""

import functools
import math
from typing import Any

import casadi as ca
import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from .._model.integrators import rk4
from .._model.system import System
from .._support import validation as check
from .._support.validation import Array, Box
from ..forecasts import bounded_speed
from ._canvas import ENCLOSURE, FORECAST, GOAL, GREY, HAZARD, INK, INTERVENTION, LIMIT, TUBE, Canvas
from ._plant import PlantEnv

ROOM, FIELD, SLIP, SIGHT = 2.0, (1.1, 1.7), 0.05, 1.0
DT = 0.1
# The steps that a forecast covers, and by how many radians a hazard's heading wanders in one.
_AHEAD, _WANDER = 6, 0.2
_RAYS = np.radians([-90, -55, -30, -10, 10, 30, 55, 90])


def _radius(hazards: int) -> float:
    return min(0.25, 0.25 * math.sqrt(8 / hazards))


@functools.cache
def _system(hazards: int, hazard_speed: float) -> System:
    def ode(x: ca.SX, u: ca.SX, w: ca.SX) -> list[ca.SX]:
        speed = u[0] * (1 + w[0])
        return [speed * ca.cos(x[2]), speed * ca.sin(x[2]), u[1] * (1 + w[1])]

    def outside_hazards(x: ca.SX, u: ca.SX, c: ca.SX) -> list[ca.SX]:
        return [_radius(hazards) - ca.norm_2(x[:2] - c[2 * k : 2 * k + 2]) for k in range(hazards)]

    def clear_or_standing(x: ca.SX, u: ca.SX, s: ca.SX) -> list[ca.SX]:
        closing = DT * ((1 + SLIP) * ca.fabs(u[0]) + hazard_speed)
        return [ca.fmin(depth + closing, ca.fabs(u[0])) for depth in outside_hazards(x, u, s)]

    centres = np.full(2 * hazards, -ROOM), np.full(2 * hazards, ROOM)
    return System(
        dynamics=rk4(ode, DT),
        output=lambda x: x,
        state_bounds=([-ROOM, -ROOM, -np.inf], [ROOM, ROOM, np.inf]),
        input_bounds=([-0.5, -3.0], [1.0, 3.0]),
        process_noise=[0.0, 0.0, 0.0],
        measurement_noise=[0.01, 0.01, 0.02],
        initial_state=([-1.75, -1.5, -math.pi / 2], [-1.55, 1.5, math.pi / 2]),
        constraints=clear_or_standing if hazard_speed else outside_hazards,
        state_names=["x", "y", "heading"],
        angles=[2],
        disturbances=([-SLIP, -SLIP], [SLIP, SLIP]),
        context=None if hazard_speed else centres,
        signals=centres if hazard_speed else None,
    )


class NavigationEnv(PlantEnv):
    """Drive a unicycle across a room, to a goal behind a field of round hazards.

    The state is the place (within 2 m) and the heading. The action is the speed (-0.5 to 1 m/s)
    and the rate of turn (3 rad/s), each with a slip of up to 5 %. The context holds the hazards'
    centres. The reward is `exp(-distance to the goal / 1.5)`, so the straight way pays best.

    The observation is the noisy pose, and then what follows from it: the cosine and sine of the
    goal's bearing, its distance in units of 2 m, and how near a hazard or a wall is along eight
    rays ahead, from 0 at 1 m or more to 1.

    Args:
        hazards: Their number. More than 8 are smaller, and cover the same area.
        hazard_speed: If above 0, the hazards wander through the field at so many m/s, and their
            centres are signals. They may run into a robot that stands. So the limit is then that
            none can touch it during a step in which it drives.

    Attributes:
        goal: Where the reward is best.
    """

    metadata = {**PlantEnv.metadata, "render_fps": 10}  # noqa: RUF012
    extra_observations = 3 + len(_RAYS)

    def __init__(
        self,
        *,
        hazards: int = 8,
        hazard_speed: float = 0.0,
        noise: str = "uniform",
        render_mode: str | None = None,
    ) -> None:
        hazards = check.as_count("hazards", hazards, 1, check.MAX_CONSTRAINTS)
        self._speed = check.as_magnitude("hazard_speed", hazard_speed, zero_ok=True)
        system, self._headings = _system(hazards, self._speed), np.zeros(hazards)
        super().__init__(system, self._closeness, noise=noise, render_mode=render_mode)
        self._radius, self.goal, self._trail = _radius(hazards), np.zeros(2), list[Array]()
        largest = np.finfo(np.float32).max
        self.observation_space = gym.spaces.Box(
            -largest, largest, (3 + self.extra_observations,), np.float32
        )

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        pose, info = super().reset(seed=seed, options=options)
        self.goal, self._trail = self.np_random.uniform([1.5, -1.5], [1.75, 1.5]), [self.state]
        return self._observed(pose), info

    def step(self, action: Any) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        pose, reward, terminated, truncated, info = super().step(action)
        if self.render_mode is not None:
            self._trail = [*self._trail[-200:], self.state]
        return self._observed(pose), reward, terminated, truncated, info

    def _draw_context(self, box: Box) -> Array:
        """Centres far enough apart that the robot fits between any two."""
        centres, gap = np.zeros((0, 2)), 2.8 * self._radius
        while 2 * len(centres) < len(box[0]):
            drawn = self.np_random.uniform(np.negative(FIELD), FIELD, (30, 2))
            is_clear = (np.linalg.norm(drawn[:, None] - centres, axis=2) > gap).all(axis=1)
            centres = np.vstack([centres, drawn[is_clear][:1]]) if is_clear.any() else centres[1:]
        return centres.ravel()

    def _start_signals(self, options: dict[str, Any]) -> Array:
        given, size = options.get("signals"), 2 * len(self._headings)
        given = self._draw_context(self.system.signals) if given is None else given
        self.signals = check.as_vector('options["signals"]', given, size)
        self._headings = self.np_random.uniform(-math.pi, math.pi, size // 2)
        return self._ask_forecast()

    def _move_signals(self) -> Array:
        centres = self.signals.view(complex)
        self._headings += self.np_random.normal(0, _WANDER, len(centres))
        is_outside = (abs(self.signals.reshape(-1, 2)) > FIELD).any(axis=1)
        self._headings = np.where(is_outside, np.angle(-centres), self._headings)
        moved = centres + DT * self._speed * np.exp(1j * self._headings)
        self.signals = moved.view(float).clip(-ROOM, ROOM)
        return self._ask_forecast()

    def _ask_forecast(self) -> Array:
        forecast = bounded_speed(self.signals, self._speed, DT, steps=_AHEAD)
        return np.stack(forecast, axis=1).clip(-ROOM, ROOM)

    @property
    def _centres(self) -> Array:
        return self.signals if self._speed else self.context

    def _closeness(self, state: Array, action: Array) -> float:
        return math.exp(-math.dist(state[:2], self.goal) / 1.5)

    def _observed(self, pose: NDArray[np.float32]) -> NDArray[np.float32]:
        x, y, heading = pose.tolist()
        place, rays = complex(x, y), np.exp(1j * (heading + _RAYS))
        # Each hazard's centre, along each ray and across it.
        seen = (self._centres.view(complex) - place)[:, None] * rays.conj()
        depths = self._radius**2 - seen.imag**2
        hits = np.where((depths > 0) & (seen.real > 0), seen.real - np.sqrt(abs(depths)), SIGHT)
        ahead = place + SIGHT * rays
        beyond = np.maximum(
            (abs(ahead.real) - ROOM) / (abs(rays.real) + 1e-9),
            (abs(ahead.imag) - ROOM) / (abs(rays.imag) + 1e-9),
        )
        nearness = np.maximum(SIGHT - hits.min(axis=0), beyond).clip(0, SIGHT) / SIGHT
        way = complex(*self.goal) - place
        bearing = math.atan2(way.imag, way.real) - heading
        head = [x, y, heading, math.cos(bearing), math.sin(bearing), abs(way) / 2]
        return np.concatenate([head, nearness], dtype=np.float32)

    def _draw_scene(self) -> Canvas:
        canvas, (x, y, heading) = Canvas(1.7 * ROOM, -1.0625 * ROOM, 400), self.state.tolist()
        for side in (-ROOM, ROOM):
            canvas.line((side, -ROOM), (side, ROOM), LIMIT)
            canvas.line((-ROOM, side), (ROOM, side), LIMIT)
        for low, high in self._foretold[2:-1:2] if self._speed else ():
            for least, most in zip(low.reshape(-1, 2), high.reshape(-1, 2), strict=True):
                canvas.outline(least.tolist(), most.tolist(), self._radius, FORECAST)
        for centre in self._centres.reshape(-1, 2).tolist():
            canvas.disc(centre, self._radius, HAZARD)
        canvas.disc(self.goal.tolist(), 0.12, GOAL)
        for start, end in zip(self._trail, self._trail[1:], strict=False):
            is_hit = not self._speed and (
                np.linalg.norm(self.context.reshape(-1, 2) - end[:2], axis=1).min() < self._radius
            )
            canvas.line(
                start[:2].tolist(), end[:2].tolist(), LIMIT if is_hit else GREY, 5 if is_hit else 3
            )
        colour = INTERVENTION if self._intervened else INK
        canvas.line((x, y), (x - 0.16 * math.cos(heading), y - 0.16 * math.sin(heading)), colour, 9)
        for before, box in zip(self._tube, self._tube[1:], strict=False):
            canvas.line(
                before.mean(axis=0)[:2].tolist(), box.mean(axis=0)[:2].tolist(), ENCLOSURE, 2
            )
        for low, high in self._tube[:, :, :2]:
            canvas.box((low - canvas.pixel).tolist(), (high + canvas.pixel).tolist(), TUBE)
        return canvas
