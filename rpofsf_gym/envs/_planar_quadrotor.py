"""A quadrotor in the vertical plane, with a goal behind a round obstacle."""

import functools
import math

import casadi as ca
import numpy as np

from .._model.integrators import rk4
from .._model.system import System
from .._support.validation import Array, require_type
from ._canvas import GOAL, INK, INTERVENTION, LIMIT, Canvas
from ._plant import PlantEnv

GRAVITY = 9.81
OBSTACLE, OBSTACLE_RADIUS = (0.8, 0.0), 0.3
TARGET = (1.5, 0.1)


def _ode(x: ca.SX, u: ca.SX) -> list[ca.SX]:
    thrust = GRAVITY + u[0]
    return [x[1], thrust * ca.sin(x[4]), x[3], thrust * ca.cos(x[4]) - GRAVITY, x[5], u[1]]


def _keep_out(x: ca.SX, u: ca.SX) -> list[ca.SX]:
    return [OBSTACLE_RADIUS**2 - (x[0] - OBSTACLE[0]) ** 2 - (x[2] - OBSTACLE[1]) ** 2]


@functools.cache
def _system(obstacle: bool) -> System:
    limits, start = np.array([2.0, 2.0, 1.0, 2.0, 0.5, 4.0]), np.array([0.1, 0.05] * 2 + [0.05] * 2)
    return System(
        dynamics=rk4(_ode, 0.05),
        output=lambda x: [x[0], x[2], x[4]],
        state_bounds=(-limits, limits),
        input_bounds=([-5.0, -40.0], [5.0, 40.0]),
        process_noise=[0.0, 0.002, 0.0, 0.002, 0.0, 0.005],
        measurement_noise=[0.002] * 3,
        initial_state=(-start, start),
        constraints=_keep_out if obstacle else None,
        equilibrium=(np.zeros(6), np.zeros(2)),
        state_names=["x", "x velocity", "z", "z velocity", "tilt", "tilt rate"],
    )


def _reward(state: Array, action: Array) -> float:
    return math.exp(-math.hypot(state[0] - TARGET[0], state[2] - TARGET[1]))


class PlanarQuadrotorEnv(PlantEnv):
    """Fly from near the origin to (1.5, 0.1), around a disc of radius 0.3 m at (0.8, 0).

    The state is x (within 2 m) and its velocity (2 m/s), z (1 m) and its velocity (2 m/s), and the
    tilt (0.5 rad) and its rate (4 rad/s). The action is the thrust above hovering (5 m/s^2) and
    the angular acceleration (40 rad/s^2). The observation is the noisy x, z and tilt. The reward
    is `exp(-distance to the goal)`. The disc constrains the vehicle's centre.

    Args:
        obstacle: False removes the disc.
    """

    def __init__(
        self, *, obstacle: bool = True, noise: str = "uniform", render_mode: str | None = None
    ) -> None:
        require_type("obstacle", obstacle, bool)
        super().__init__(_system(obstacle), _reward, noise=noise, render_mode=render_mode)

    def _draw_scene(self) -> Canvas:
        canvas, (x, _, z, _, tilt, _) = Canvas(2.5, -1.125, 288), self.state.tolist()
        for side in (-1, 1):
            canvas.line((-2, side), (2, side), LIMIT)
            canvas.line((2 * side, -1), (2 * side, 1), LIMIT)
        if self.system.constraints is not None:
            canvas.disc(OBSTACLE, OBSTACLE_RADIUS, LIMIT)
        canvas.disc(TARGET, 0.05, GOAL)
        colour = INTERVENTION if self._intervened else INK
        dx, dz = 0.12 * math.cos(tilt), -0.12 * math.sin(tilt)
        canvas.line((x - dx, z - dz), (x + dx, z + dz), colour, 4)
        for side in (-1, 1):
            canvas.disc((x + side * dx - dz / 4, z + side * dz + dx / 4), 0.03, colour)
        return canvas
