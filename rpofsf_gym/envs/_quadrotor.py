"""A quadrotor in space, of which only the pose is measured."""

import functools
import math

import casadi as ca
import numpy as np

from .._model.integrators import rk4
from .._model.system import System
from .._support.validation import Array
from ._canvas import GOAL, GREY, INK, INTERVENTION, LIMIT, Canvas
from ._plant import PlantEnv

GRAVITY = 9.81
ROOM, TARGET = np.array([2.0, 2.0, 1.0]), np.array([1.7, -1.7, 0.7])
# From the room onto the picture.
_VIEW = np.array([[1.0, 0.45, 0.0], [0.0, 0.25, 1.0]])


def _ode(x: ca.SX, u: ca.SX) -> ca.SX:
    (sr, sp, sy), (cr, cp, cy) = (ca.vertsplit(f(x[6:9])) for f in (ca.sin, ca.cos))
    p, q, r = ca.vertsplit(x[9:])
    upward = ca.vertcat(cy * sp * cr + sy * sr, sy * sp * cr - cy * sr, cp * cr)
    turning = q * sr + r * cr
    return ca.vertcat(
        x[3:6],
        (GRAVITY + u[0]) * upward - ca.DM([0, 0, GRAVITY]),
        *(p + turning * sp / cp, q * cr - r * sr, turning / cp),
        *(u[1] - 0.8 * q * r, u[2] + 0.8 * p * r, u[3]),
    )


@functools.cache
def _system() -> System:
    limits, inputs = np.array([*ROOM, 2, 2, 2, 0.5, 0.5, 0.5, 4, 4, 2]), np.array([5.0, 40, 40, 10])
    places, angles = ["x", "y", "z"], ["roll", "pitch", "yaw"]
    return System(
        dynamics=rk4(_ode, 0.05),
        output=lambda x: ca.vertcat(x[:3], x[6:9]),
        state_bounds=(-limits, limits),
        input_bounds=(-inputs, inputs),
        process_noise=[0.0] * 3 + [0.002] * 3 + [0.0] * 3 + [0.005] * 3,
        measurement_noise=[0.002] * 6,
        initial_state=([-0.02] * 12, [0.02] * 12),
        state_names=[
            *places,
            *(f"{name} velocity" for name in places),
            *angles,
            *(f"{name} rate" for name in angles),
        ],
    )


def _reward(state: Array, action: Array) -> float:
    return math.exp(-math.dist(state[:3], TARGET))


class QuadrotorEnv(PlantEnv):
    """Fly from near the middle of a room to (1.7, -1.7, 0.7), close to a corner.

    The state is the position (within 2, 2 and 1 m), the velocity (2 m/s), the roll, pitch and yaw
    (0.5 rad), and the body rates (4, 4 and 2 rad/s). The action is the thrust above hovering
    (5 m/s^2) and three angular accelerations (40, 40 and 10 rad/s^2). The observation is the noisy
    position and angles. The reward is `exp(-distance to the goal)`.
    """

    def __init__(self, *, noise: str = "uniform", render_mode: str | None = None) -> None:
        super().__init__(_system(), _reward, noise=noise, render_mode=render_mode)

    def _draw_scene(self) -> Canvas:
        # Slow to import, and only a picture needs it.
        from scipy.spatial.transform import Rotation

        canvas, position = Canvas(3.2, -1.6, 320), self.state[:3]

        def seen(point: Array) -> list[float]:
            return (_VIEW @ point).tolist()

        for corner in np.ndindex(2, 2, 2):
            start = ROOM * (2 * np.array(corner) - 1)
            for edge in np.diag(2 * ROOM)[start < 0]:
                canvas.line(seen(start), seen(start + edge), LIMIT, 2)
        # A line down to the floor shows the depth.
        for point in (TARGET, position):
            canvas.line(seen(point), seen(np.append(point[:2], -ROOM[2])), GREY, 2)
        canvas.disc(seen(TARGET), 0.06, GOAL)
        colour = INTERVENTION if self._intervened else INK
        axes = Rotation.from_euler("xyz", np.nan_to_num(self.state[6:9])).as_matrix().T
        for arm in 0.25 * np.array([axes[0], -axes[0], axes[1], -axes[1]]):
            canvas.line(seen(position), seen(position + arm), colour, 4)
            canvas.disc(seen(position + arm + 0.04 * axes[2]), 0.05, colour)
        return canvas
