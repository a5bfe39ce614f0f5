"""Plants with a list of actions, each as the keywords of rp.System."""

from typing import Any

import casadi as ca
import numpy as np

import rpofsf_gym as rp
from plants import zoo
from plants.zoo import Plant, box


def cart_pole_step(x: Any, u: Any, p: Any = (0.5,)) -> Any:
    sine, cosine, length = ca.sin(x[2]), ca.cos(x[2]), p[0]
    push = (u[0] + 0.1 * length * x[3] ** 2 * sine) / 1.1
    turn = (9.8 * sine - cosine * push) / (length * (4 / 3 - 0.1 * cosine**2 / 1.1))
    return x + 0.02 * ca.vertcat(x[1], push - 0.1 * length * turn * cosine / 1.1, x[3], turn)


def cart_pole(speeds: float = 3.0) -> Plant:
    """Gymnasium's CartPole-v1, which shows its state in float32."""
    return {
        "dynamics": cart_pole_step,
        "output": lambda x: x,
        "state_bounds": box([2.4, speeds, 0.2094, speeds]),
        "actions": [-10.0, 10.0],
        "process_noise": [0, 0, 0, 0],
        "measurement_noise": [0, 0, 0, 0],
        "initial_state": box([0.05] * 4),
    }


def geared_pendulum(levels: int = 5) -> Plant:
    return {
        "dynamics": rp.rk4(lambda x, u: [x[1], -zoo.G * ca.sin(x[0]) + u[0]], 0.05),
        "output": zoo.pick(0),
        "state_bounds": box([1, 3]),
        "actions": np.linspace(-12, 12, levels),
        "process_noise": [0, 0.005],
        "measurement_noise": [0.01],
        "initial_state": box([0.2, 0.1]),
    }


def thermostat() -> Plant:
    return zoo.building(swing=3) | {
        "actions": [0, 2.5, 5],
        "state_bounds": ([18, 5, 10], [26, 35, 60]),
    }


def thrusters() -> Plant:
    """The point robot, with one thruster on at a time."""
    return zoo.point_robot() | {"actions": [[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]]}
