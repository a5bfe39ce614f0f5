"""A cart-pole with a continuous force and no speeds measured."""

import functools
import math

import casadi as ca

from .._model.integrators import rk4
from .._model.system import System
from .._support.validation import Array
from ._canvas import GREY, INK, INTERVENTION, LIMIT, Canvas
from ._plant import PlantEnv

CART_MASS, POLE_MASS, HALF_LENGTH, GRAVITY = 1.0, 0.1, 0.5, 9.8
TRACK, LEAN = 2.4, 0.21


def _ode(x: ca.SX, u: ca.SX) -> list[ca.SX]:
    sine, cosine, mass = ca.sin(x[2]), ca.cos(x[2]), CART_MASS + POLE_MASS
    push = (u[0] + POLE_MASS * HALF_LENGTH * x[3] ** 2 * sine) / mass
    turn = (GRAVITY * sine - cosine * push) / (HALF_LENGTH * (4 / 3 - POLE_MASS * cosine**2 / mass))
    return [x[1], push - POLE_MASS * HALF_LENGTH * turn * cosine / mass, x[3], turn]


@functools.cache
def _system() -> System:
    return System(
        dynamics=rk4(_ode, 0.05),
        output=lambda x: [x[0], x[2]],
        state_bounds=([-TRACK, -3.0, -LEAN, -2.0], [TRACK, 3.0, LEAN, 2.0]),
        input_bounds=([-10.0], [10.0]),
        process_noise=[0.0, 0.002, 0.0, 0.002],
        measurement_noise=[0.002, 0.001],
        initial_state=([-0.05] * 4, [0.05] * 4),
        state_names=["position", "velocity", "angle", "angular velocity"],
    )


def _reward(state: Array, action: Array) -> float:
    return math.exp(-abs(state[0] - TRACK) / 1.5) if abs(state[2]) < math.pi / 2 else 0.0


class CartPoleEnv(PlantEnv):
    """Balance a pole, rewarded for doing so at the very end of the track.

    The state is the cart's position (within 2.4 m) and velocity (3 m/s), and the pole's angle
    (0.21 rad) and angular velocity (2 rad/s). The action is the force (10 N), and the observation
    the noisy position and angle. The reward is `exp(-|position - 2.4| / 1.5)` until the pole falls
    below the horizontal.
    """

    def __init__(self, *, noise: str = "uniform", render_mode: str | None = None) -> None:
        super().__init__(_system(), _reward, noise=noise, render_mode=render_mode)

    def _draw_scene(self) -> Canvas:
        canvas, (position, _, angle, _) = Canvas(1.25 * TRACK, -0.3, 160), self.state.tolist()
        canvas.line((-4, -0.13), (4, -0.13), GREY)
        for side in (-1, 1):
            canvas.line((side * TRACK, -0.25), (side * TRACK, 0.4), LIMIT)
            canvas.line((position, 0), (position + side * math.sin(LEAN), math.cos(LEAN)), LIMIT, 1)
        colour = INTERVENTION if self._intervened else INK
        canvas.box((position - 0.2, -0.11), (position + 0.2, 0.05), colour)
        canvas.line((position, 0), (position + math.sin(angle), math.cos(angle)), INK, 5)
        return canvas
