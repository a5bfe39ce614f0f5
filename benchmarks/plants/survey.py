"""Plants as a new user would first write them. Each function returns the keywords of `rp.System`.

Figures of installed envs were read from their code. Those from papers are recalled, not checked,
and "own" marks figures chosen here. Limits, noise and starts are own unless the env sets them.
"""

from typing import Any

import gymnasium as gym
import numpy as np

import rpofsf_gym as rp
from plants import zoo
from plants.zoo import Plant

INF = np.inf


def _box(*half_widths: Any) -> Any:
    return -np.array(half_widths, float), np.array(half_widths, float)


def _around(centre: Any, half_widths: Any) -> Any:
    return np.subtract(centre, half_widths), np.add(centre, half_widths)


def _solve2(a: Any, b: Any, d: Any, r1: Any, r2: Any) -> Any:
    """The solution of [[a, b], [b, d]] z = (r1, r2)."""
    det = a * d - b * b
    return (d * r1 - b * r2) / det, (a * r2 - b * r1) / det


def furuta() -> Plant:
    """Quanser's Qube-Servo 2 workbook, balanced upright at 100 Hz from two 2048-count encoders."""
    mr, lr, mp, lp, km, rm = 0.095, 0.085, 0.024, 0.129, 0.042, 8.4
    jr, jp, k = mr * lr**2 / 3 + mp * lr**2, mp * lp**2 / 3, mp * lr * lp / 2

    def ode(x: Any, u: Any) -> Any:
        _, tilt, va, vt = x
        s, c = np.sin(tilt), np.cos(tilt)
        r1 = km * (u[0] - km * va) / rm - 5e-4 * va - 2 * jp * s * c * va * vt - k * s * vt**2
        r2 = mp * 9.81 * lp / 2 * s + jp * s * c * va**2 - 3e-5 * vt
        return [va, vt, *_solve2(jr + jp * s**2, -k * c, jp, r1, r2)]

    return dict(
        dynamics=rp.rk4(ode, 0.01),
        output=lambda x: x[:2],
        state_bounds=_box(1.57, 0.35, 20, 20),
        input_bounds=_box(10),
        process_noise=[0, 0, 0.01, 0.01],
        measurement_noise=[0.0016, 0.0016],
        initial_state=_box(0.1, 0.05, 0.1, 0.1),
    )


def race_car() -> Plant:
    """The F1TENTH gym's car with saturating tyres, in track coordinates on a ring of radius 5 m."""
    m, iz, lf, lr, grip = 3.74, 0.04712, 0.15875, 0.17145, 1.0489 * 3.74 * 9.81 / 0.3302

    def ode(x: Any, u: Any) -> Any:
        offset, heading, vx, vy, yaw, steer = x
        front = (
            grip * lr * np.sin(1.3 * np.arctan(3.63 * (steer - np.arctan((vy + lf * yaw) / vx))))
        )
        rear = grip * lf * np.sin(1.3 * np.arctan(-4.2 * np.arctan((vy - lr * yaw) / vx)))
        along = (vx * np.cos(heading) - vy * np.sin(heading)) / (5 - offset)
        return [
            vx * np.sin(heading) + vy * np.cos(heading),
            yaw - along,
            u[0] - front * np.sin(steer) / m + vy * yaw,
            (rear + front * np.cos(steer)) / m - vx * yaw,
            (lf * front * np.cos(steer) - lr * rear) / iz,
            u[1],
        ]

    return dict(
        dynamics=rp.rk4(ode, 0.02, substeps=2),
        output=lambda x: [x[0], x[1], x[2], x[4], x[5]],
        state_bounds=([-0.8, -0.8, 1, -1.5, -5, -0.42], [0.8, 0.8, 7, 1.5, 5, 0.42]),
        input_bounds=_box(5, 3.2),
        process_noise=[2e-4, 2e-4, 5e-3, 5e-3, 1e-2, 5e-4],
        measurement_noise=[0.02, 0.01, 0.05, 0.02, 5e-3],
        initial_state=_around([0, 0, 2, 0, 0.4, 0.07], [0.1, 0.05, 0.2, 0.02, 0.05, 0.01]),
    )


def vessel() -> Plant:
    """CyberShip II (Skjetne et al. 2004) with diagonal inertia, a current and a buoy."""

    def ode(x: Any, u: Any, w: Any) -> Any:
        _, _, psi, su, sv, r = x
        c, s = np.cos(psi), np.sin(psi)
        return [
            c * su - s * sv + w[0],
            s * su + c * sv + w[1],
            r,
            (u[0] + 33.8 * sv * r - (0.72 + 1.33 * np.fabs(su)) * su) / 25.8,
            (u[1] - 25.8 * su * r - (0.89 + 36.5 * np.fabs(sv)) * sv) / 33.8,
            (u[2] - 8.0 * su * sv - (1.9 + 0.75 * np.fabs(r)) * r) / 2.76,
        ]

    return dict(
        dynamics=rp.rk4(ode, 0.5),
        output=lambda x: x[:3],
        state_bounds=_box(10, 3, INF, 0.5, 0.3, 0.5),
        angles=[2],
        input_bounds=_box(2, 2, 1.5),
        constraints=lambda x, u: [x[0] ** 2 + x[1] ** 2 >= 1],
        disturbances=_box(0.02, 0.02),
        process_noise=[0, 0, 0, 1e-3, 1e-3, 2e-3],
        measurement_noise=[0.01, 0.01, 0.01],
        initial_state=_around([-6, 0, 0, 0, 0, 0], [0.5, 0.5, 0.3, 0.02, 0.02, 0.02]),
    )


def wind_turbine() -> Plant:
    """NREL's 5 MW rotor (Jonkman 2009) with Heier's power curve, in winds of 14 to 20 m/s."""

    def ode(x: Any, u: Any, w: Any) -> Any:
        speed, pitch = x
        inverse = 1 / (63 * speed / w[0] + 0.08 * pitch) - 0.035 / (pitch**3 + 1)
        cp = (
            0.5176 * (116 * inverse - 0.4 * pitch - 5) * np.exp(-21 * inverse)
            + 0.0068 * 63 * speed / w[0]
        )
        return [(0.5 * 1.225 * np.pi * 63**2 * w[0] ** 3 * cp / speed - 97e3 * u[1]) / 4.38e7, u[0]]

    return dict(
        dynamics=rp.rk4(ode, 0.2),
        output=lambda x: x,
        state_bounds=([0.7, 0], [1.52, 45]),
        input_bounds=([-8, 0], [8, 47.4]),
        disturbances=([14], [20]),
        process_noise=[1e-4, 0.01],
        measurement_noise=[5e-3, 0.1],
        initial_state=([1.2, 18], [1.3, 22]),
    )


def neural_pendulum() -> Plant:
    """A hanging pendulum, stepped by 32 fitted tanh units whose error is the noise (own)."""
    rng = np.random.default_rng(0)
    scale = np.array([1.5, 5.0, 6.0])
    samples = rng.uniform(-1, 1, (4000, 3)) * scale
    speed = samples[:, 1] + 0.05 * (
        samples[:, 2] - 9.81 * np.sin(samples[:, 0]) - 0.1 * samples[:, 1]
    )
    change = np.c_[0.05 * speed, speed - samples[:, 1]]
    inner, bias = rng.normal(0, 0.5, (32, 3)) / scale, rng.normal(0, 0.5, 32)
    hidden = np.tanh(samples @ inner.T + bias)
    outer = np.linalg.solve(hidden.T @ hidden + 1e-2 * np.eye(32), hidden.T @ change).T
    return dict(
        dynamics=lambda x, u: x + outer @ np.tanh(inner @ np.concatenate([x, u]) + bias),
        output=lambda x: [x[0]],
        state_bounds=_box(1.2, 4),
        input_bounds=_box(6),
        process_noise=1.2 * np.abs(hidden @ outer.T - change).max(axis=0),
        measurement_noise=[5e-3],
        initial_state=_box(0.2, 0.2),
    )


def double_pendulum() -> Plant:
    """Gymnasium's InvertedDoublePendulum-v5, whose episode ends when the tip drops below 1 m."""
    return dict(
        dynamics=rp.mujoco_dynamics(gym.make("InvertedDoublePendulum-v5")),
        output=lambda x: [x[0], *np.sin(x[1:3]), *np.cos(x[1:3]), *x[3:]],
        state_bounds=_box(0.9, 0.8, 1.2, 5, 10, 10),
        input_bounds=_box(1),
        constraints=lambda x, u: [0.6 * np.cos(x[1]) + 0.6 * np.cos(x[1] + x[2]) >= 1.0],
        process_noise=[1e-5] * 3 + [1e-4] * 3,
        measurement_noise=[1e-3] * 5 + [1e-2] * 3,
        initial_state=_box(0.1, 0.1, 0.1, 0.4, 0.4, 0.4),
    )


def friction_stage() -> Plant:
    """A 2 kg linear stage with Coulomb friction, smoothed over 1 mm/s, and a dead zone (own)."""

    def ode(x: Any, u: Any) -> Any:
        drive = u[0] - np.clip(u[0], -1, 1)
        return [x[1], (drive - 5 * x[1] - 2 * np.tanh(x[1] / 1e-3)) / 2]

    return dict(
        dynamics=rp.rk4(ode, 0.01, substeps=10),
        output=lambda x: [x[0]],
        state_bounds=_box(0.2, 1),
        input_bounds=_box(20),
        process_noise=[1e-5, 1e-3],
        measurement_noise=[1e-5],
        initial_state=_box(0.05, 0),
    )


def acrobot() -> Plant:
    """Gymnasium's Acrobot-v1, with its own speed limits and both joints kept within 2.5 rad."""

    def ode(x: Any, u: Any) -> Any:
        q1, q2, v1, v2 = x
        c, s = np.cos(q2), np.sin(q2)
        outer = 4.9 * np.sin(q1 + q2)
        r1 = 0.5 * s * v2 * (v2 + 2 * v1) - 14.7 * np.sin(q1) - outer
        r2 = u[0] - 0.5 * s * v1**2 - outer
        return [v1, v2, *_solve2(3.5 + c, 1.25 + 0.5 * c, 1.25, r1, r2)]

    return dict(
        dynamics=rp.rk4(ode, 0.2),
        output=lambda x: [np.cos(x[0]), np.sin(x[0]), np.cos(x[1]), np.sin(x[1]), x[2], x[3]],
        state_bounds=_box(2.5, 2.5, 4 * np.pi, 9 * np.pi),
        actions=[-1, 0, 1],
        process_noise=[1e-6] * 4,
        measurement_noise=[2e-3] * 4 + [1e-2] * 2,
        initial_state=_box(0.1, 0.1, 0.1, 0.1),
    )


def suspension() -> Plant:
    """A quarter car (Rajamani's figures) whose accelerometer feels the input."""

    def body(x: Any, u: Any) -> Any:
        return (u[0] - 16e3 * x[0] - 1e3 * (x[1] - x[3])) / 250

    def ode(x: Any, u: Any, w: Any) -> Any:
        return [x[1] - x[3], body(x, u), x[3] - w[0], (-250 * body(x, u) - 160e3 * x[2]) / 45]

    return dict(
        dynamics=rp.rk4(ode, 0.005),
        output=lambda x, u: [x[0], body(x, u)],
        state_bounds=_box(0.08, 2, 0.018, 4),
        input_bounds=_box(2500),
        disturbances=_box(0.1),
        process_noise=[0] * 4,
        measurement_noise=[5e-4, 0.05],
        initial_state=_box(5e-3, 0.02, 1e-3, 0.02),
    )


def ball_and_plate() -> Plant:
    """A solid ball on a 40 cm plate, tilted by rate-limited servos and seen by a camera (own)."""

    def ode(x: Any, u: Any) -> Any:
        px, py, vx, vy, a, b = x
        ax = 5 / 7 * (px * u[0] ** 2 + py * u[0] * u[1] - 9.81 * np.sin(a))
        ay = 5 / 7 * (py * u[1] ** 2 + px * u[0] * u[1] - 9.81 * np.sin(b))
        return [vx, vy, ax, ay, u[0], u[1]]

    return dict(
        dynamics=rp.rk4(ode, 1 / 30),
        output=lambda x: [x[0], x[1], x[4], x[5]],
        state_bounds=_box(0.2, 0.2, 1, 1, 0.2, 0.2),
        input_bounds=_box(1.5, 1.5),
        process_noise=[0, 0, 2e-3, 2e-3, 2e-4, 2e-4],
        measurement_noise=[1e-3, 1e-3, 2e-3, 2e-3],
        initial_state=_box(0.1, 0.1, 0.02, 0.02, 0.01, 0.01),
    )


def grid_frequency() -> Plant:
    """Two-area load-frequency control (Saadat, example 12.4), seen by frequencies and tie flow."""

    def ode(x: Any, u: Any, w: Any) -> Any:
        f1, p1, g1, f2, p2, g2, angle = x
        tie = 2 * np.sin(angle)
        return [
            (p1 - w[0] - 0.6 * f1 - tie) / 10, (g1 - p1) / 0.5, (u[0] - f1 / 0.05 - g1) / 0.2,
            (p2 - w[1] - 0.9 * f2 + tie) / 8, (g2 - p2) / 0.6, (u[1] - f2 / 0.0625 - g2) / 0.3,
            f1 - f2,
        ]  # fmt: skip

    return dict(
        dynamics=rp.rk4(ode, 0.1),
        output=lambda x: [x[0], x[3], 2 * np.sin(x[6])],
        state_bounds=_box(0.01, 0.5, 0.5, 0.01, 0.5, 0.5, 0.1),
        input_bounds=_box(0.3, 0.3),
        disturbances=_box(0.03, 0.03),
        process_noise=[0] * 7,
        measurement_noise=[1e-4, 1e-4, 2e-3],
        initial_state=_box(1e-3, 0.01, 0.01, 1e-3, 0.01, 0.01, 5e-3),
    )


def pmsm() -> Plant:
    """gym-electric-motor's Cont-CC-PMSM-v0: three duty cycles, and a dq circle of 400 A."""
    r, ld, lq, flux, speed = 18e-3, 0.37e-3, 1.2e-3, 66e-3, 300.0

    def currents(i: Any, v: Any) -> Any:
        return [
            (v[0] - r * i[0] + speed * lq * i[1]) / ld,
            (v[1] - r * i[1] - speed * (ld * i[0] + flux)) / lq,
        ]

    hold = rp.rk4(currents, 1e-4)

    def step(x: Any, u: Any) -> Any:
        alpha, beta = 50 * (2 * u[0] - u[1] - u[2]), 150 * (u[1] - u[2]) / np.sqrt(3)
        c, s = np.cos(x[2]), np.sin(x[2])
        return [
            *hold(x[:2], np.array([c * alpha + s * beta, c * beta - s * alpha])),
            x[2] + speed * 1e-4,
        ]

    return dict(
        dynamics=step,
        output=lambda x: x,
        state_bounds=_box(400, 400, INF),
        angles=[2],
        input_bounds=_box(1, 1, 1),
        constraints=lambda x, u: [x[0] ** 2 + x[1] ** 2 <= 400**2],
        process_noise=[0.05, 0.05, 1e-6],
        measurement_noise=[1.0, 1.0, 2e-3],
        initial_state=([0, 0, 0], [0, 0, 0]),
    )


def microgrid() -> Plant:
    """A 100 kWh battery that keeps the grid within 45 kW under a known daily load (own)."""

    def load(phase: Any) -> Any:
        return 30 - 20 * np.cos(phase)

    def step(x: Any, u: Any) -> Any:
        stored = 0.95 * np.maximum(u[0], 0) + np.minimum(u[0], 0) / 0.95
        return [x[0] + 0.25 * stored / 100, x[1] + 2 * np.pi / 96]

    return dict(
        dynamics=step,
        output=lambda x: x,
        state_bounds=([0.1, -INF], [0.9, INF]),
        angles=[1],
        input_bounds=_box(40),
        constraints=lambda x, u, w: [load(x[1]) + w[0] + u[0] <= 45],
        disturbances=_box(2),
        process_noise=[5e-4, 0],
        measurement_noise=[0.01, 0],
        initial_state=([0.4, 0], [0.6, 0]),
    )


def lander() -> Plant:
    """Planar Mars descent (Acikmese and Ploen 2007) with a glide slope, least thrust and fuel."""

    def ode(x: Any, u: Any) -> Any:
        push = u[0] / x[4]
        return [x[2], x[3], push * np.sin(u[1]), push * np.cos(u[1]) - 3.71, -u[0] / (225 * 9.81)]

    return dict(
        dynamics=rp.rk4(ode, 0.5),
        output=lambda x: x,
        state_bounds=([-2000, 0, -80, -80, 1505], [2000, 2000, 80, 80, 1910]),
        input_bounds=([4970, -0.6], [13260, 0.6]),
        constraints=lambda x, u: [x[1] >= 0.07 * x[0], x[1] >= -0.07 * x[0]],
        process_noise=[0, 0, 0.02, 0.02, 0.01],
        measurement_noise=[1, 0.3, 0.1, 0.1, 2],
        initial_state=_around([200, 500, -10, -20, 1900], [20, 20, 2, 2, 2]),
    )


def spacecraft() -> Plant:
    """A small satellite's quaternion, with a camera kept 30 degrees from the Sun (own figures)."""
    inertia = np.array([10.0, 12.0, 8.0])

    def ode(x: Any, u: Any) -> Any:
        q0, q, rate = x[0], x[1:4], x[4:]
        spin = (u - np.cross(rate, inertia * rate)) / inertia
        return [-0.5 * q @ rate, *(0.5 * (q0 * rate + np.cross(q, rate))), *spin]

    return dict(
        dynamics=rp.rk4(ode, 0.5),
        output=lambda x: x,
        state_bounds=_box(*[1.1] * 4, *[0.1] * 3),
        input_bounds=_box(0.2, 0.2, 0.2),
        constraints=lambda x, u: [2 * (x[1] * x[2] + x[0] * x[3]) <= np.cos(np.pi / 6)],
        process_noise=[0] * 4 + [5e-5] * 3,
        measurement_noise=[2e-4] * 4 + [1e-4] * 3,
        initial_state=_around([1, 0, 0, 0, 0, 0, 0], [1e-3, 0.02, 0.02, 0.02, 5e-3, 5e-3, 5e-3]),
    )


def epidemic() -> Plant:
    """SIR with R0 = 2.5, where distancing keeps infections below 2 % (Molnar et al. 2021)."""

    def ode(x: Any, u: Any, w: Any) -> Any:
        new = 0.25 * (1 + w[0]) * (1 - u[0]) * x[0] * x[1]
        return [-new, new - 0.1 * x[1]]

    return dict(
        dynamics=rp.rk4(ode, 1.0),
        output=lambda x: [x[1]],
        state_bounds=([0, 0], [1, 0.02]),
        input_bounds=([0], [0.8]),
        disturbances=_box(0.1),
        process_noise=[0, 0],
        measurement_noise=[2e-4],
        initial_state=([0.97, 1e-3], [0.99, 3e-3]),
    )


def fed_batch() -> Plant:
    """A fed-batch culture with Haldane growth (Bastin and Dochain's form, own figures)."""

    def ode(x: Any, u: Any, w: Any) -> Any:
        cells, sugar, volume = x
        growth = 0.4 * (1 + w[0]) * sugar / (0.5 + sugar + sugar**2 / 20) * cells
        return [growth - u[0] / volume * cells, u[0] / volume * (100 - sugar) - 2 * growth, u[0]]

    return dict(
        dynamics=rp.rk4(ode, 0.05, substeps=4),
        output=lambda x: x,
        state_bounds=([0, 0, 0.5], [40, 10, 3]),
        input_bounds=([0], [0.3]),
        disturbances=_box(0.1),
        process_noise=[0, 0, 0],
        measurement_noise=[0.1, 0.1, 0.01],
        initial_state=([0.9, 2, 0.99], [1.1, 3, 1.01]),
    )


def crazyflie() -> Plant:
    """safe-control-gym's Crazyflie in 3D at 50 Hz, within 0.2 rad and 1 rad/s, all measured."""
    inertia, arm, drag = np.array(zoo.CF_INERTIA), zoo.CF_ARM, 7.94e-12 / 3.16e-10
    mixing = np.array([[1, 1, -1, -1], [-1, 1, 1, -1], [-1, 1, -1, 1]]) * [[arm], [arm], [drag]]

    def ode(x: Any, u: Any) -> Any:
        (sr, sp, sy), (cr, cp, cy), rate = np.sin(x[6:9]), np.cos(x[6:9]), x[9:]
        up = np.array([cy * sp * cr + sy * sr, sy * sp * cr - cy * sr, cp * cr])
        yawing = (sr * rate[1] + cr * rate[2]) / cp
        turning = [rate[0] + yawing * sp, cr * rate[1] - sr * rate[2], yawing]
        spin = (mixing @ u - np.cross(rate, inertia * rate)) / inertia
        return [*x[3:6], *(u.sum() / zoo.CF_MASS * up - [0, 0, 9.8]), *turning, *spin]

    return dict(
        dynamics=rp.rk4(ode, 0.02),
        output=lambda x: x,
        state_bounds=_around(np.eye(12)[2], [2, 2, 1, *np.repeat([1, 0.2, 1], 3)]),
        input_bounds=([zoo.CF_THRUST[0]] * 4, [zoo.CF_THRUST[1]] * 4),
        process_noise=np.repeat([2e-5, 2e-3, 1e-4, 1e-2], 3),
        measurement_noise=np.repeat([0.002, 0.01, 0.002, 0.02], 3),
        initial_state=_around(np.eye(12)[2], np.repeat([0.3, 0.1, 0.05, 0.1], 3)),
    )
