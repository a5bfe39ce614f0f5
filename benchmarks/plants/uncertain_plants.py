"""Plants with parameters and disturbances, each as a `System`."""

import dataclasses
from typing import Any

import casadi as ca
import numpy as np

import rpofsf_gym as rp
from plants import zoo


def within(share: float, *nominal: float) -> tuple[Any, Any]:
    return (1 - share) * np.array(nominal), (1 + share) * np.array(nominal)


def spring(share: float = 0.2) -> rp.System:
    """The paper's, with its mass and stiffness."""

    def ode(x: Any, u: Any, p: Any) -> Any:
        return [x[1], (u[0] - p[1] * ca.exp(-x[0]) * x[0] - 1.1 * x[1]) / p[0]]

    paper = rp.envs.MassSpringDamperEnv().system
    return dataclasses.replace(paper, dynamics=rp.rk4(ode, 0.25), parameters=within(share, 1, 0.33))


def cart_pole(share: float = 0.1) -> rp.System:
    """The built-in one, with the pole's mass and half its length."""

    def ode(x: Any, u: Any, p: Any) -> Any:
        sine, cosine, mass = ca.sin(x[2]), ca.cos(x[2]), 1 + p[0]
        push = (u[0] + p[0] * p[1] * x[3] ** 2 * sine) / mass
        turn = (9.8 * sine - cosine * push) / (p[1] * (4 / 3 - p[0] * cosine**2 / mass))
        return [x[1], push - p[0] * p[1] * turn * cosine / mass, x[3], turn]

    nominal = rp.envs.CartPoleEnv().system
    return dataclasses.replace(
        nominal, dynamics=rp.rk4(ode, 0.05), parameters=within(share, 0.1, 0.5)
    )


def pendulum(share: float = 0.15) -> rp.System:
    """Hanging, with its mass and length, an error in the motor's gain, and a biased encoder."""

    def ode(x: Any, u: Any, w: Any, p: Any) -> Any:
        return [x[1], -zoo.G / p[1] * ca.sin(x[0]) + (1 + w[0]) * u[0] / (p[0] * p[1] ** 2)]

    return rp.System(
        dynamics=rp.rk4(ode, 0.05),
        output=lambda x, w: [x[0] + w[1]],
        state_bounds=zoo.box([1, 3]),
        input_bounds=zoo.box([12]),
        process_noise=[0, 0.005],
        measurement_noise=[0.005],
        initial_state=zoo.box([0.2, 0.1]),
        disturbances=zoo.box([0.03, 0.005]),
        parameters=within(share, 1, 1),
    )


def lift(share: float = 0.2) -> rp.System:
    """A drone that only climbs and sinks, with its mass, in gusts."""
    return rp.System(
        dynamics=rp.rk4(lambda x, u, w, p: [x[1], (u[0] + w[0]) / p[0] - zoo.G], 0.05),
        output=zoo.pick(0),
        state_bounds=([0, -3], [4, 3]),
        input_bounds=([0], [25]),
        process_noise=[0, 0],
        measurement_noise=[0.005],
        initial_state=zoo.box([0.3, 0.05], np.array([2, 0])),
        disturbances=zoo.box([0.2]),
        parameters=within(share, 1),
    )


def quadrotor(share: float = 0.05) -> rp.System:
    """A planar one with its mass and inertia."""

    def ode(x: Any, u: Any, p: Any) -> Any:
        thrust = (u[0] + u[1]) / p[0]
        climb = thrust * ca.cos(x[2]) - zoo.G
        return [x[3], x[4], x[5], -thrust * ca.sin(x[2]), climb, 0.2 * (u[0] - u[1]) / p[1]]

    return rp.System(
        dynamics=rp.rk4(ode, 0.05),
        output=zoo.pick(0, 1, 2),
        state_bounds=zoo.box([2, 2, 0.6, 2, 2, 5]),
        input_bounds=([0, 0], [10, 10]),
        process_noise=[0, 0, 0, 1e-3, 1e-3, 2e-3],
        measurement_noise=[0.002, 0.002, 0.002],
        initial_state=zoo.box([0.2, 0.2, 0.02, 0.02, 0.02, 0.02]),
        parameters=within(share, 1, 0.03),
    )


def laden_quadrotor(share: float = 0.1) -> rp.System:
    """The same with its mass alone, which moves the thrust at which it hovers."""
    return dataclasses.replace(quadrotor(), parameters=([1 - share, 0.03], [1 + share, 0.03]))


def crane(share: float = 0.1) -> rp.System:
    """With the load's mass and the rope's length."""

    def ode(x: Any, u: Any, p: Any) -> Any:
        (mass, length), sine, cosine = p, np.sin(x[2]), np.cos(x[2])
        push = (u[0] + mass * sine * (length * x[3] ** 2 + zoo.G * cosine)) / (2 + mass * sine**2)
        return [x[1], push, x[3], -(push * cosine + zoo.G * sine) / length]

    return rp.System(
        dynamics=rp.rk4(ode, 0.05),
        output=zoo.pick(0, 2),
        state_bounds=zoo.box([2, 1.5, 0.4, 2]),
        input_bounds=zoo.box([15]),
        process_noise=[0, 0.002, 0, 0.002],
        measurement_noise=0.002,
        initial_state=zoo.box([0.2, 0.02, 0.03, 0.02]),
        parameters=within(share, 0.5, 1),
    )
