"""Wheeled robots and a charger, each as the keywords of rp.System. The numbers are ours."""

from typing import Any

import casadi as ca
import numpy as np

import rpofsf_gym as rp
from plants import zoo
from plants.zoo import Plant, box


def unicycle() -> Plant:
    return zoo.unicycle() | {"angles": [2]}


def slipping_unicycle(slip: float = 0.05) -> Plant:
    def ode(x: Any, u: Any, w: Any) -> Any:
        speed = u[0] * (1 + w[0])
        return [speed * ca.cos(x[2]), speed * ca.sin(x[2]), u[1] * (1 + w[1])]

    changes = {"process_noise": [0, 0, 0], "disturbances": box([slip, slip])}
    return unicycle() | changes | {"dynamics": rp.rk4(ode, 0.1)}


def fixed_wing() -> Plant:
    """It cannot stop."""
    return unicycle() | {"input_bounds": ([0.1, -1.0], [0.3, 1.0])}


def differential_drive() -> Plant:
    """The inputs are the speeds that its two wheels are asked for, which they reach with a lag."""

    def ode(x: Any, u: Any) -> Any:
        speed, turn = (x[3] + x[4]) / 2, (x[4] - x[3]) / 0.3
        return [
            speed * ca.cos(x[2]),
            speed * ca.sin(x[2]),
            turn,
            *((u[k] - x[3 + k]) / 0.2 for k in (0, 1)),
        ]

    return unicycle() | {
        "dynamics": rp.rk4(ode, 0.1),
        "state_bounds": box([2, 2, np.pi, 0.6, 0.6]),
        "input_bounds": box([0.5, 0.5]),
        "process_noise": [1e-3, 1e-3, 2e-3, 1e-3, 1e-3],
        "initial_state": box([0.1, 0.1, 0.2, 0, 0], np.array([-1.4, -1.4, 0.5, 0, 0])),
        "state_names": ["x", "y", "heading", "left", "right"],
    }


def coasting_robot() -> Plant:
    """Thrust against friction, with a gain error. With no thrust it coasts to rest."""

    def ode(x: Any, u: Any, w: Any) -> Any:
        _, _, heading, speed, turn = (x[k] for k in range(5))
        pushes = 2 * u[0] * (1 + w[0]) - speed, 10 * u[1] * (1 + w[1]) - 4 * turn
        return [speed * np.cos(heading), speed * np.sin(heading), turn, *pushes]

    return {
        "dynamics": rp.rk4(ode, 0.05),
        "output": lambda x: x,
        "state_bounds": box([3, 3, np.inf, 2.5, 3]),
        "angles": [2],
        "input_bounds": box([1, 1]),
        "constraints": lambda x, u: [(x[0] - 1) ** 2 + x[1] ** 2 >= 0.25],
        "disturbances": box([0.05, 0.05]),
        "process_noise": [0] * 5,
        "measurement_noise": [0.005] * 5,
        "initial_state": box([0.2, 0.2, 1, 0, 0], np.array([-1.5, 0, 0, 0, 0])),
    }


def car(reverse: float = 1.0) -> Plant:
    """A kinematic bicycle of 0.33 m, steered and driven directly, in a 10 m room."""

    def ode(x: Any, u: Any) -> Any:
        return [u[0] * ca.cos(x[2]), u[0] * ca.sin(x[2]), u[0] * ca.tan(u[1]) / 0.33]

    return unicycle() | {
        "dynamics": rp.rk4(ode, 0.1),
        "state_bounds": box([5, 5, np.pi]),
        "input_bounds": ([-reverse, -0.5], [1.0, 0.5]),
        "initial_state": box([0.1, 0.1, 0.2], np.array([-2.5, -2.5, 0.5])),
    }


def accelerating_car() -> Plant:
    def ode(x: Any, u: Any) -> Any:
        return [x[3] * ca.cos(x[2]), x[3] * ca.sin(x[2]), x[3] * ca.tan(u[1]) / 0.33, u[0]]

    return car() | {
        "dynamics": rp.rk4(ode, 0.1),
        "output": lambda x: x,
        "state_bounds": box([5, 5, np.pi, 1.5]),
        "input_bounds": box([2, 0.5]),
        "process_noise": [1e-3, 1e-3, 2e-3, 2e-3],
        "measurement_noise": [0.01] * 4,
        "initial_state": box([0.1, 0.1, 0.2, 0.02], np.array([-2.5, -2.5, 0.5, 0])),
        "state_names": ["x", "y", "heading", "speed"],
    }


def charger(error: float = 0.01) -> Plant:
    """The zoo's battery, with an error in its current in place of a drift of its charge."""
    plant = zoo.battery(soc_noise=0)
    step, limit = plant["dynamics"], plant["constraints"]
    return plant | {
        "dynamics": lambda x, u, w: step(x, u * (1 + w)),
        "constraints": lambda x, u, w: limit(x, u * (1 + w)),
        "disturbances": box([error]),
    }
