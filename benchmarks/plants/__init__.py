"""Plants unlike the built-in ones, for the tests and the benchmarks."""

import math
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

import rpofsf_gym as rp


def _symmetric(*limits: float) -> tuple[list[float], list[float]]:
    return [-limit for limit in limits], list(limits)


def double_integrator(**changes: Any) -> rp.System:
    fields: dict[str, Any] = {
        "dynamics": lambda x, u: [x[0] + 0.2 * x[1] + 0.02 * u[0], x[1] + 0.2 * u[0]],
        "output": lambda x: [x[0]],
        "state_bounds": _symmetric(1, 1),
        "input_bounds": _symmetric(2),
        "process_noise": [0.001, 0.002],
        "measurement_noise": [0.005],
        "initial_state": _symmetric(0.2, 0.05),
        "state_names": ["position", "velocity"],
    }
    return rp.System(**fields | changes)


def two_tanks() -> rp.System:
    """Slow, with square roots, an off-centre box and an equilibrium that must be found."""
    return rp.System(
        dynamics=rp.rk4(
            lambda x, u: [
                0.02 * u[0] - 0.01 * ca.sqrt(x[0]),
                0.01 * (ca.sqrt(x[0]) - ca.sqrt(x[1])),
            ],
            dt=2.0,
        ),
        output=lambda x: [x[1]],
        state_bounds=([0.1, 0.1], [1.0, 0.8]),
        input_bounds=([0.0], [1.0]),
        process_noise=[2e-4, 2e-4],
        measurement_noise=[0.003],
        initial_state=([0.38, 0.35], [0.42, 0.45]),
    )


def levitated_ball() -> rp.System:
    """Unstable, with a gap in metres beside a current in milliamperes."""
    return rp.System(
        dynamics=rp.rk4(
            lambda x, u: [
                x[1],
                9.81 - 9.81 * (x[2] / 1e3 * 4e-3 / x[0]) ** 2,
                (2e2 * u[0] - x[2]) / 5e-3,
            ],
            dt=2e-3,
        ),
        output=lambda x: [x[0], x[2]],
        state_bounds=([3e-3, -0.08, 500.0], [5e-3, 0.08, 1500.0]),
        input_bounds=([0.0], [10.0]),
        process_noise=[0.0, 5e-5, 0.5],
        measurement_noise=[1e-6, 1.0],
        initial_state=([3.9e-3, -1e-3, 990.0], [4.1e-3, 1e-3, 1010.0]),
    )


def sine_sensor_pendulum() -> rp.System:
    """A hanging pendulum seen through a nonlinear sensor."""
    return rp.System(
        dynamics=rp.rk4(lambda x, u: [x[1], -9.81 * ca.sin(x[0]) + u[0]], dt=0.05),
        output=lambda x: [ca.sin(x[0])],
        state_bounds=_symmetric(1, 3),
        input_bounds=_symmetric(12),
        process_noise=[0.0, 0.005],
        measurement_noise=[0.01],
        initial_state=_symmetric(0.2, 0.1),
    )


def puck() -> rp.System:
    """Two inputs, quadratic drag, correlated noise, a slanted wall, a disc and a power limit."""

    def ode(x: Any, u: Any) -> list[Any]:
        drag = 0.2 * ca.sqrt(x[2] ** 2 + x[3] ** 2)
        return [x[2], x[3], u[0] - drag * x[2], u[1] - drag * x[3]]

    return rp.System(
        dynamics=rp.rk4(ode, dt=0.2),
        output=lambda x: [x[0], x[0] + x[1]],
        state_bounds=_symmetric(2, 2, 1, 1),
        input_bounds=_symmetric(2, 2),
        process_noise=[[0.0, 0.0], [0.0, 0.0], [0.002, 0.001], [-0.001, 0.002]],
        measurement_noise=[[0.003, 0.0], [0.002, 0.002]],
        initial_state=_symmetric(0.1, 0.1, 0.05, 0.05),
        constraints=lambda x, u: [
            x[0] + x[1] - 2,
            0.4 - ca.norm_2(x[:2] - ca.DM([-1.2, 0.5])),
            u[0] * x[2] + u[1] * x[3] - 1.5,
        ],
    )


def kinked_spring() -> rp.System:
    """Continuous but not smooth: a one-sided spring, a saturating drive and signed drag."""

    def ode(x: Any, u: Any) -> list[Any]:
        spring = ca.if_else(x[0] > 0, 1.5 * x[0], 0.5 * x[0])
        drive = u[0] + 0.2 * ca.fmax(-1, ca.fmin(1, u[0]))
        return [x[1], drive - spring - 0.2 * ca.sign(x[1]) * x[1] ** 2]

    return double_integrator(dynamics=rp.rk4(ode, dt=0.1), input_bounds=_symmetric(3))


def heated_room() -> rp.System:
    """Very slow and weakly actuated, in kelvin."""
    return rp.System(
        dynamics=lambda x, u: [
            x[0] + 0.02 * (x[1] - x[0]) + 0.004 * (278 - x[0]),
            x[1] + 0.03 * (x[0] - x[1]) + 2e-4 * u[0],
        ],
        output=lambda x: [x[0]],
        state_bounds=([291.0, 285.0], [297.0, 310.0]),
        input_bounds=([0.0], [1000.0]),
        process_noise=[0.003, 0.003],
        measurement_noise=[0.05],
        initial_state=([293.0, 296.5], [295.0, 297.5]),
    )


def van_der_pol() -> rp.System:
    return rp.System(
        dynamics=rp.rk4(lambda x, u: [x[1], 2 * (1 - x[0] ** 2) * x[1] - x[0] + u[0]], dt=0.1),
        output=lambda x: [x[0]],
        state_bounds=_symmetric(2, 3),
        input_bounds=_symmetric(6),
        process_noise=[0.001, 0.003],
        measurement_noise=[0.005],
        initial_state=_symmetric(0.3, 0.1),
    )


def chain_of_masses(count: int) -> rp.System:
    """Masses between a wall and a force, on stiffening springs, with positions measured."""

    def ode(x: Any, u: Any) -> Any:
        stretch = ca.diff(ca.vertcat(0, x[:count]))
        tension = ca.vertcat(2 * stretch + 0.02 * stretch**3, u[0])
        return ca.vertcat(x[count:], ca.diff(tension) - 0.8 * x[count:])

    return rp.System(
        dynamics=rp.rk4(ode, dt=0.25),
        output=lambda x: x[:count],
        state_bounds=_symmetric(*[1.0] * count, *[2.0] * count),
        input_bounds=_symmetric(4),
        process_noise=[0.0] * count + [0.001] * count,
        measurement_noise=[0.002] * count,
        initial_state=_symmetric(*[0.02] * 2 * count),
    )


def quadrotor() -> rp.System:
    return rp.envs.QuadrotorEnv().system


def random_plant(seed: int) -> rp.System:
    """Two to four states in random units, mildly nonlinear, and unstable at times."""
    rng = np.random.default_rng(seed)
    n, m = int(rng.integers(2, 5)), int(rng.integers(1, 3))
    a = np.eye(n) + 0.3 * rng.normal(size=(n, n)) / math.sqrt(n)
    a *= rng.uniform(0.85, 1.05) / abs(np.linalg.eigvals(a)).max()
    b, c = 0.3 * rng.normal(size=(n, m)), rng.normal(size=(n - 1, n))
    bend, mix = 0.01 * rng.normal(size=n), rng.normal(size=(n, n))
    unit = 10.0 ** rng.integers(-3, 4, n)
    centre = unit * rng.uniform(-2, 2, n)

    def dynamics(x: Any, u: Any) -> Any:
        z = (x - centre) / unit
        return centre + unit * (a @ z + b @ u + bend * (ca.sin(mix @ z) + z * u[0]))

    def output(x: Any) -> Any:
        reading = c @ ((x - centre) / unit)
        return reading + 0.05 * ca.tanh(reading)

    return rp.System(
        dynamics=dynamics,
        output=output,
        state_bounds=(centre - unit * rng.uniform(0.7, 1, n), centre + unit),
        input_bounds=(-rng.uniform(0.7, 1, m), np.ones(m)),
        process_noise=1e-3 * unit[:, None] * rng.normal(size=(n, 2)),
        measurement_noise=rng.uniform(0, 3e-3, n - 1),
        initial_state=(centre - 0.02 * unit, centre + 0.02 * unit),
    )


ASSORTED: dict[str, Callable[[], rp.System]] = {
    "two tanks": two_tanks,
    "levitated ball": levitated_ball,
    "sine-sensor pendulum": sine_sensor_pendulum,
    "puck": puck,
    "kinked spring": kinked_spring,
    "heated room": heated_room,
    "Van der Pol": van_der_pol,
    "noise-free": lambda: double_integrator(process_noise=[0, 0], measurement_noise=[0]),
}
