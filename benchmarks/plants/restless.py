"""Plants that never rest, with what they must declare. Each returns the keywords of `rp.System`.

`survey.pmsm` and `survey.microgrid` are of this kind too, and need only their `angles`.
"""

from typing import Any

import numpy as np

import rpofsf_gym as rp

from . import survey, zoo
from .zoo import Plant, box


def lander() -> Plant:
    return survey.lander() | {"episode_steps": 90}


def spacecraft() -> Plant:
    return survey.spacecraft() | {"episode_steps": 300}


def battery() -> Plant:
    return zoo.battery() | {"episode_steps": 500}


def epidemic() -> Plant:
    return survey.epidemic() | {"physical_bounds": (0, 1)}


def fed_batch() -> Plant:
    return survey.fed_batch() | {"physical_bounds": (0, np.inf), "episode_steps": 500}


def reaction_wheels() -> Plant:
    """A satellite near its target attitude, whose wheels soak up a steady torque (own figures)."""
    inertia, torque = np.array([10.0, 12.0, 8.0]), np.array([1e-4, -2e-4, 5e-5])

    def ode(x: Any, u: Any) -> Any:
        attitude, rate, momentum = x[:3], x[3:6], x[6:]
        spin = (u + torque - np.cross(rate, inertia * rate + momentum)) / inertia
        return [*(rate + 0.5 * np.cross(attitude, rate)), *spin, *-u]

    return dict(
        dynamics=rp.rk4(ode, 0.5),
        output=lambda x: x,
        state_bounds=box(np.repeat([0.5, 0.05, 1.0], 3)),
        input_bounds=box([0.1] * 3),
        process_noise=np.repeat([0, 1e-5, 1e-5], 3),
        measurement_noise=np.repeat([5e-4, 1e-4, 1e-3], 3),
        initial_state=box(np.repeat([0.05, 0.002, 0.1], 3)),
        episode_steps=400,
    )


def house() -> Plant:
    """Air and walls under daily sun and weather, kept warmer by day than by night (own figures)."""

    def ode(x: Any, u: Any, w: Any) -> Any:
        air, walls, day = x
        outside, sun = 5 - 6 * np.cos(day - 0.5) + w[0], 1.5 * np.maximum(-np.cos(day), 0)
        return [
            ((walls - air) / 1.5 + (outside - air) / 12 + u[0] + sun) / 2,
            ((air - walls) / 1.5 + (outside - walls) / 10) / 20,
            2 * np.pi / 24,
        ]

    return dict(
        dynamics=rp.rk4(ode, 0.25),
        output=lambda x: [x[0], x[2]],
        state_bounds=([14, 5, -np.inf], [25, 30, np.inf]),
        angles=[2],
        input_bounds=([0], [8]),
        disturbances=([-1], [1]),
        constraints=lambda x, u: [x[0] >= np.where(np.cos(x[2]) < 0.3, 20, 16)],
        process_noise=[0.02, 0.005, 0],
        measurement_noise=[0.1, 0],
        initial_state=([19, 17, 0], [21, 19, 0]),
        state_names=["air", "walls", "time of day"],
    )


def anaesthesia() -> Plant:
    """Three compartments and an effect site, with a Hill curve that must stay above 40.

    The rates are like those of propofol, and are our own. The curve is undefined below zero.
    """

    def ode(x: Any, u: Any, w: Any) -> Any:
        blood, muscle, fat, effect = x
        exchange = 0.112 * (muscle - blood) + 0.042 * (fat - blood)
        return [
            u[0] / 4.27 - 0.119 * (1 + w[0]) * blood + exchange,
            0.055 * (blood - muscle),
            0.0033 * (blood - fat),
            0.456 * (blood - effect),
        ]

    def alertness(x: Any) -> Any:
        return 97 - 97 * x[3] ** 2.6 / (x[3] ** 2.6 + 3.4**2.6)

    return dict(
        dynamics=rp.rk4(ode, 1 / 6),
        output=lambda x: [alertness(x)],
        state_bounds=(0, [10, 10, 10, 8]),
        physical_bounds=(0, np.inf),
        input_bounds=([0], [40]),
        disturbances=([-0.1], [0.1]),
        constraints=lambda x, u: [alertness(x) >= 40],
        process_noise=[2e-3, 0, 0, 0],
        measurement_noise=[2],
        initial_state=[0, 0, 0, 0],
    )
