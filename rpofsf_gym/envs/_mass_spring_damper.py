"""The paper's example."""

import functools
import itertools
import math

import casadi as ca
import numpy as np

from .._model.integrators import rk4
from .._model.system import System
from .._support.validation import Array
from ._canvas import GREY, INK, INTERVENTION, LIMIT, Canvas
from ._plant import PlantEnv

MASS, STIFFNESS, DAMPING = 1.0, 0.33, 1.1
SAMPLE_TIME, NOISE, WALL = 0.25, 0.01, 0.85


@functools.cache
def _system() -> System:
    def ode(x: ca.SX, u: ca.SX) -> list[ca.SX]:
        return [x[1], (u[0] - STIFFNESS * ca.exp(-x[0]) * x[0] - DAMPING * x[1]) / MASS]

    return System(
        dynamics=rk4(ode, SAMPLE_TIME),
        output=lambda x: [x[0]],
        state_bounds=([-WALL, -2.0], [WALL, 2.0]),
        input_bounds=([-6.0], [6.0]),
        process_noise=[SAMPLE_TIME * NOISE, SAMPLE_TIME / MASS * NOISE],
        measurement_noise=[NOISE],
        initial_state=([-0.5, -0.05], [0.5, 0.05]),
        state_names=["position", "velocity"],
    )


def _reward(state: Array, action: Array) -> float:
    return math.exp(-abs(state[0] - WALL) / 0.4)


class MassSpringDamperEnv(PlantEnv):
    """A mass on a nonlinear spring, rewarded for being right at the wall.

    The state is the position (within 0.85) and the velocity (within 2). The action is the force
    (within 6), and the observation the position, with noise of 0.01. The reward is
    `exp(-|position - 0.85| / 0.4)`.
    """

    metadata = {**PlantEnv.metadata, "render_fps": 4}  # noqa: RUF012

    def __init__(self, *, noise: str = "uniform", render_mode: str | None = None) -> None:
        super().__init__(_system(), _reward, noise=noise, render_mode=render_mode)

    def _draw_scene(self) -> Canvas:
        canvas, position = Canvas(1.25 * WALL, -0.24, 144), float(self.state[0])
        canvas.line((-2, -0.12), (2, -0.12), GREY)
        for side in (-WALL, WALL):
            canvas.line((side, -0.2), (side, 0.2), LIMIT)
        coils = zip(
            np.linspace(-1.1, position - 0.2, 17), [0, 0.05, 0, -0.05] * 4 + [0], strict=True
        )
        for start, end in itertools.pairwise(coils):
            canvas.line(start, end, INK, 2)
        # The position is that of the right face, which touches the wall at the limit.
        canvas.box(
            (position - 0.2, -0.11), (position, 0.11), INTERVENTION if self._intervened else INK
        )
        return canvas
