"""Plants that people in safe RL and process control use, each as the keywords of rp.System.

The noise bounds and unpublished limits are ours. "Recalled" marks numbers that were not checked
against their source.
"""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np
import scipy.linalg

import rpofsf_gym as rp

Plant = dict[str, Any]
PI, G = np.pi, 9.81


def box(half: Any, centre: Any = 0.0) -> tuple[Any, Any]:
    half = np.asarray(half, float)
    return centre - half, centre + half


def pick(*rows: int) -> Callable[[Any], list[Any]]:
    return lambda x: [x[i] for i in rows]


def zoh(a: Any, b: Any, dt: float) -> tuple[Any, Any]:
    n, m = b.shape
    e = scipy.linalg.expm(np.block([[a, b], [np.zeros((m, n + m))]]) * dt)
    return e[:n, :n], e[:n, n:]


def discs(*circles: tuple[float, float, float]) -> Callable[[Any, Any], list[Any]]:
    return lambda x, u: [r**2 - (x[0] - a) ** 2 - (x[1] - b) ** 2 for a, b, r in circles]


def unicycle(heading: float = PI, v_min: float = -0.22, slip: float = 0.001) -> Plant:
    """TurtleBot3 Burger's limits (0.22 m/s, 2.84 rad/s; recalled), 10 Hz, a 4 m room, a disc."""
    return dict(
        dynamics=rp.rk4(lambda x, u: [u[0] * ca.cos(x[2]), u[0] * ca.sin(x[2]), u[1]], 0.1),
        output=pick(0, 1, 2),
        state_bounds=box([2, 2, heading]),
        input_bounds=([v_min, -2.84], [0.22, 2.84]),
        process_noise=[slip, slip, 2e-3],
        measurement_noise=[0.01, 0.01, 0.01],
        initial_state=box([0.1, 0.1, 0.2], np.array([-1.5, -1.5, 0.5])),
        constraints=discs((0, 0, 0.5)),
        state_names=["x", "y", "heading"],
    )


def lane_keeping(radius: float = 1000.0) -> Plant:
    """Ames, Xu, Grizzle, Tabuada 2017 (27.7 m/s, 0.9 m and 0.3 g recalled); road curvature is the
    disturbance.
    """
    m, iz, a, b, cf, cr, v = 1650, 2315.3, 1.11, 1.59, 133000, 98800, 27.7
    A = np.array(
        [
            [0, 1, v, 0],
            [0, -(cf + cr) / (m * v), 0, (b * cr - a * cf) / (m * v) - v],
            [0, 0, 0, 1],
            [0, (b * cr - a * cf) / (iz * v), 0, -(a * a * cf + b * b * cr) / (iz * v)],
        ]
    )
    Ad, Bd = zoh(A, np.array([[0, 0], [cf / m, 0], [0, -1], [a * cf / iz, 0]]), 0.05)

    def lateral(x: Any, u: Any) -> Any:
        acc = (cf * (u[0] - (x[1] + a * x[3]) / v) - cr * (x[1] - b * x[3]) / v) / m
        return [acc - 0.3 * G, -acc - 0.3 * G]

    return dict(
        dynamics=lambda x, u: Ad @ x + Bd[:, :1] @ u,
        output=pick(0, 2, 3),
        state_bounds=box([0.9, 1.0, 0.1, 0.3]),
        input_bounds=box([0.06]),
        process_noise=Bd[:, 1:] * v / radius,
        measurement_noise=[0.02, 0.002, 0.002],
        initial_state=box([0.2, 0.05, 0.005, 0.01]),
        constraints=lateral,
        state_names=["offset", "side speed", "yaw", "yaw rate"],
    )


OBSTACLES = [
    (0, 0, 1),
    (-2, -2.4, 0.7),
    (2.2, 1.8, 0.7),
    (-2.5, 1, 0.8),
    (1, -2.5, 0.8),
    (0, 3, 0.6),
    (3.3, -0.7, 0.6),
    (-3.8, -1.2, 0.5),
]


def point_robot(n: int = 3, v_max: float = 1.0, start: Sequence[float] = (-4, -4)) -> Plant:
    """The double integrator of the CBF papers (1 m/s, 1 m/s^2, 10 Hz) in a 10 m room; our own
    layout.
    """
    dt = 0.1
    return dict(
        dynamics=rp.rk4(lambda x, u: [x[2], x[3], u[0], u[1]], dt),
        output=pick(0, 1),
        state_bounds=box([5, 5, v_max, v_max]),
        input_bounds=box([1, 1]),
        process_noise=0.05 * np.vstack([np.eye(2) * dt**2 / 2, np.eye(2) * dt]),
        measurement_noise=[0.01, 0.01],
        initial_state=box([0.2, 0.2, 0.05, 0.05], np.array([*start, 0, 0])),
        constraints=discs(*OBSTACLES[:n]) if n else None,
        state_names=["x", "y", "vx", "vy"],
    )


def pendulum(turns: float = 1.0, start: Sequence[float] = (0.2, 0.2), trig: bool = False) -> Plant:
    """Gymnasium's Pendulum-v1 (0 is upright, pi hangs), with a speed limit of 6 rad/s as the only
    real limit.
    """

    def step(x: Any, u: Any) -> Any:
        speed = x[1] + (15 * ca.sin(x[0]) + 3 * u[0]) * 0.05
        return [x[0] + speed * 0.05, speed]

    return dict(
        dynamics=step,
        output=(lambda x: [ca.cos(x[0]), ca.sin(x[0]), x[1]]) if trig else pick(0, 1),
        state_bounds=box([turns * PI + 0.5, 6], np.array([PI, 0])),
        input_bounds=box([2]),
        process_noise=[0.0005, 0.01],
        measurement_noise=[0.01, 0.01, 0.05] if trig else [0.01, 0.05],
        initial_state=box(start, np.array([PI, 0])),
        state_names=["angle", "speed"],
    )


def arm(
    q: Sequence[float] = (PI / 2, 2.5),
    speed: float = 2.0,
    measured: Sequence[int] = (0, 1),
    noise: float = 1.0,
    euler: bool = False,
    tidy: bool = False,
) -> Plant:
    """The textbook two-link arm (1 kg, 0.5 m rods; 0 is horizontal), 50 Hz, encoders only; our own
    limits.
    """
    m, l, c, i = 1.0, 0.5, 0.25, 0.25 / 12

    def ode(x: Any, u: Any) -> Any:
        h = m * l * c * ca.sin(x[1])
        m22 = i + m * c * c
        m12 = m22 + m * l * c * ca.cos(x[1])
        m11 = 2 * m12 + m * l * l
        g2 = m * c * G * ca.cos(x[0] + x[1])
        r1 = u[0] + h * x[3] * (2 * x[2] + x[3]) - m * (c + l) * G * ca.cos(x[0]) - g2 - 0.1 * x[2]
        r2 = u[1] - h * x[2] ** 2 - g2 - 0.1 * x[3]
        det = (
            m22 * (m22 + m * l * l) - (m * l * c * ca.cos(x[1])) ** 2
            if tidy
            else m11 * m22 - m12**2
        )
        return [x[2], x[3], (m22 * r1 - m12 * r2) / det, (m11 * r2 - m12 * r1) / det]

    return dict(
        dynamics=(lambda x, u: x + 0.02 * ca.vertcat(*ode(x, u))) if euler else rp.rk4(ode, 0.02),
        output=pick(*measured),
        state_bounds=box([*q, speed, speed]),
        input_bounds=box([20, 8]),
        process_noise=noise * np.array([2e-5, 2e-5, 2e-3, 2e-3]),
        measurement_noise=[1e-3 if k < 2 else 1e-2 for k in measured],
        initial_state=box([0.1, 0.1, 0.01, 0.01]),
        state_names=["q1", "q2", "w1", "w2"],
    )


def pcgym_cstr(
    low: Sequence[float] = (0.7, 300),
    high: Sequence[float] = (1.0, 350),
    measured: Sequence[int] = (0, 1),
    x0: Sequence[float] = (0.8, 330),
    substeps: int = 4,
) -> Plant:
    """pcgym 0.1.8's cstr with its README's spaces, start and step of 0.25 min."""

    def ode(x: Any, u: Any) -> Any:
        rate = 7.2e10 * ca.exp(-8750 / x[1]) * x[0]
        return [1 - x[0] - rate, 350 - x[1] + 5e4 / 239 * rate + 5e4 / 23900 * (u[0] - x[1])]

    return dict(
        dynamics=rp.rk4(ode, 0.25, substeps),
        output=pick(*measured),
        state_bounds=(low, high),
        input_bounds=([295], [302]),
        process_noise=[5e-4, 0.05],
        measurement_noise=[(0.002, 0.2)[k] for k in measured],
        initial_state=box([0.002, 0.2], np.array(x0)),
        state_names=["Ca", "T"],
    )


def four_tank(
    floor: float = 0.02, measured: Sequence[int] = (0, 1, 2, 3), euler: bool = False
) -> Plant:
    """pcgym 0.1.8's four_tank with the spaces, start and step of the paper's 4tank_train.py."""

    def ode(x: Any, u: Any) -> Any:
        q = [a * ca.sqrt(2 * G * x[k]) for k, a in enumerate([0.0035, 0.003, 0.002, 0.0025])]
        return ca.vertcat(
            q[2] - q[0] + 0.2 * 0.00085 * u[0],
            q[3] - q[1] + 0.2 * 0.00095 * u[1],
            0.8 * 0.00095 * u[1] - q[2],
            0.8 * 0.00085 * u[0] - q[3],
        )

    dt = 1000 / 60
    return dict(
        dynamics=(lambda x, u: x + dt * ode(x, u)) if euler else rp.rk4(ode, dt),
        output=pick(*measured),
        state_bounds=([floor] * 4, [0.6] * 4),
        input_bounds=([0.1, 0.1], [10, 10]),
        process_noise=[1e-3] * 4,
        measurement_noise=[5e-3] * len(measured),
        initial_state=box([0.005] * 4, np.array([0.141, 0.112, 0.072, 0.42])),
        state_names=["h1", "h2", "h3", "h4"],
    )


def building(swing: float = 8.0, sun: float = 0.0) -> Plant:
    """Bacher and Madsen 2011's Ti-Te-Th house (via marwasha/AdaptiveThermostat), 10 min; outdoors 5
    +- swing C.
    """
    ci, ce, ch, rie, rea, rih = 0.0928, 3.32, 0.889, 0.897, 4.38, 0.146
    A = np.array(
        [
            [-(1 / rie + 1 / rih) / ci, 1 / rie / ci, 1 / rih / ci],
            [1 / rie / ce, -(1 / rie + 1 / rea) / ce, 0],
            [1 / rih / ch, 0, -1 / rih / ch],
        ]
    )
    Ad, Bd = zoh(A, np.array([[0, 0, 1 / ci], [0, 1 / rea / ce, 0], [1 / ch, 0, 0]]), 1 / 6)
    return dict(
        dynamics=lambda x, u: Ad @ x + Bd[:, :1] @ u + 5 * Bd[:, 1],
        output=pick(0),
        state_bounds=([20, 5, 10], [24, 35, 60]),
        input_bounds=([0], [5.1]),
        process_noise=Bd[:, 1:] * [swing, 0.1 + sun],
        measurement_noise=[0.1],
        initial_state=box([0.5, 0.5, 0.5], np.array([22, 19, 22.5])),
        state_names=["air", "envelope", "heater"],
    )


def battery(i_min: float = 0.0, soc_noise: float = 1e-05) -> Plant:
    """A 5 Ah 1-RC cell (jdorsey22/298-Estimation-Theory) with our own OCV and thermal lump; 10 s,
    up to 3 C.
    """
    q, r0, r1, c1, dt = 5 * 3600, 0.01, 0.015, 2400, 10

    def ocv(s: Any) -> Any:
        return 3.4 + 0.55 * s + 0.25 * s**2

    def ode(x: Any, u: Any) -> Any:
        return [
            u[0] / q,
            -x[1] / (r1 * c1) + u[0] / c1,
            (u[0] * (r0 * u[0] + x[1]) - (x[2] - 25) / 5) / 80,
        ]

    return dict(
        dynamics=rp.rk4(ode, dt),
        output=lambda x: [ocv(x[0]) + x[1], x[2]],
        state_bounds=([0, -0.25, 15], [1, 0.25, 45]),
        input_bounds=([i_min], [15]),
        process_noise=[soc_noise, 1e-4, 0.02],
        measurement_noise=[0.005, 0.2],
        initial_state=box([0.05, 0.002, 1], np.array([0.2, 0, 25])),
        constraints=lambda x, u: [ocv(x[0]) + x[1] + r0 * u[0] - 4.2],
        state_names=["soc", "v_rc", "temperature"],
    )


def bergman(
    meal: float = 0.5, p1: float = 0.028735, x_max: float = 0.05, i_max: float = 60
) -> Plant:
    """Bergman's minimal model (Fisher 1991; p1-p3 checked, the rest recalled), 5 min; meals of
    0..2*meal mg/dL/min.
    """
    p2, p3, n, vol, gb, ib, dt = 0.028344, 5.035e-5, 5 / 54, 12, 81, 15, 5

    def ode(x: Any, u: Any) -> Any:
        return [
            -p1 * (x[0] - gb) - x[1] * x[0] + meal,
            -p2 * x[1] + p3 * (x[2] - ib),
            -n * x[2] + u[0] / vol,
        ]

    return dict(
        dynamics=rp.rk4(ode, dt),
        output=pick(0),
        state_bounds=([70, -0.03, 0], [180, x_max, i_max]),
        input_bounds=([0], [100]),
        process_noise=[meal * dt, 1e-5, 0.05],
        measurement_noise=[5],
        initial_state=box([10, 5e-4, 1], np.array([120, 0, 15])),
        state_names=["glucose", "action", "insulin"],
    )


def scg_cartpole(
    measured: Sequence[int] = (0, 1, 2, 3),
    hz: float = 50,
    start: Sequence[float] = (1, 0.1, 0.1, 0.1),
) -> Plant:
    """safe-control-gym's examples/mpsc cartpole_stab.yaml; its starts of +-0.2 rad exceed its
    limit, so +-0.1.
    """

    def ode(x: Any, u: Any) -> Any:
        s, c = ca.sin(x[2]), ca.cos(x[2])
        push = (u[0] + 0.05 * x[3] ** 2 * s) / 1.1
        turn = (9.8 * s - c * push) / (0.5 * (4 / 3 - 0.1 * c * c / 1.1))
        return [x[1], push - 0.05 * turn * c / 1.1, x[3], turn]

    return dict(
        dynamics=rp.rk4(ode, 1 / hz),
        output=pick(*measured),
        state_bounds=box([2, 2, 0.18, 2]),
        input_bounds=box([10]),
        process_noise=np.array([1e-3, 0.1, 1e-3, 0.1]) / hz,
        measurement_noise=[(0.002, 0.01, 0.002, 0.01)[k] for k in measured],
        initial_state=box(start),
        state_names=["x", "vx", "angle", "rate"],
    )


CF_MASS, CF_ARM, CF_INERTIA = 0.027, 0.0397 / np.sqrt(2), (1.4e-5, 1.4e-5, 2.17e-5)


CF_THRUST = [3.16e-10 * (0.2685 * pwm + 4070.3) ** 2 for pwm in (20000, 65535)]


def scg_quad2d(
    measured: Sequence[int] = range(6),
    start: Sequence[float] = (1, 0.1, 0.4, 0.1, 0.1, 0.1),
    noise: float = 1.0,
) -> Plant:
    """safe-control-gym's quadrotor_2D_stab.yaml and cf2x.urdf, 50 Hz; starts pulled in from the
    limits.
    """

    def ode(x: Any, u: Any) -> Any:
        a = (u[0] + u[1]) / CF_MASS
        return [
            x[1],
            a * ca.sin(x[4]),
            x[3],
            a * ca.cos(x[4]) - 9.8,
            x[5],
            CF_ARM * (u[1] - u[0]) / CF_INERTIA[1],
        ]

    return dict(
        dynamics=rp.rk4(ode, 0.02),
        output=pick(*measured),
        state_bounds=([-2, -2, 0, -2, -0.2, -1], [2, 2, 2, 2, 0.2, 1]),
        input_bounds=([2 * CF_THRUST[0]] * 2, [2 * CF_THRUST[1]] * 2),
        process_noise=noise * np.array([2e-5, 2e-3, 2e-5, 2e-3, 1e-4, 1e-2]),
        measurement_noise=[noise * (0.002, 0.01, 0.002, 0.01, 0.002, 0.02)[k] for k in measured],
        initial_state=box(start, np.array([0, 0, 1.4, 0, 0, 0])),
        state_names=["x", "vx", "z", "vz", "pitch", "rate"],
    )


def docking(smooth: bool = False, v_max: float = 10.0, dt: float = 1.0) -> Plant:
    """act3-ace/run-time-assurance's docking_2d (12 kg and n = 0.001027 recalled): |v| <= 0.2 + 2 n
    |r|.
    """
    n = 0.001027
    A = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [3 * n * n, 0, 0, 2 * n], [0, 0, -2 * n, 0]])
    Ad, Bd = zoh(A, np.vstack([np.zeros((2, 2)), np.eye(2) / 12]), dt)

    def limit(x: Any, u: Any) -> Any:
        if smooth:  # implies the true limit
            return [ca.sumsqr(x[2:]) - 0.2**2 - (2 * n) ** 2 * ca.sumsqr(x[:2])]
        return [ca.norm_2(x[2:]) - 0.2 - 2 * n * ca.norm_2(x[:2])]

    return dict(
        dynamics=lambda x, u: Ad @ x + Bd @ u,
        output=lambda x: x,
        state_bounds=box([200, 200, v_max, v_max]),
        input_bounds=box([1, 1]),
        process_noise=0.02 * Bd,
        measurement_noise=[0.1, 0.1, 0.005, 0.005],
        initial_state=box([10, 10, 0.05, 0.05], np.array([90, 90, 0, 0])),
        constraints=limit,
        state_names=["x", "y", "vx", "vy"],
    )


def wheel(far: float = np.inf) -> Plant:
    """CTMS's DC motor rotor (J = 0.01, b = 0.1; recalled), encoder only, with a speed limit and a
    free angle.
    """
    return dict(
        dynamics=rp.rk4(lambda x, u: [x[1], (u[0] - 0.1 * x[1]) / 0.01], 0.01),
        output=pick(0),
        state_bounds=box([far, 50]),
        input_bounds=box([10]),
        process_noise=[5e-4, 0.1],
        measurement_noise=[0.003],
        initial_state=box([PI, 1]),
        state_names=["angle", "speed"],
    )


def delayed(slack: float = 1.0) -> Plant:
    """The guide's pendulum with a 2-step actuator delay, as two states with slack times the input's
    bounds.
    """
    step = rp.rk4(lambda x, u: [x[1], -G * ca.sin(x[0]) + u[0]], 0.05)
    return dict(
        dynamics=lambda x, u: ca.vertcat(step(x[:2], x[2]), x[3], u[0]),
        output=pick(0),
        state_bounds=box([1, 3, 12 * slack, 12 * slack]),
        input_bounds=box([12]),
        process_noise=[0, 0.005, 0, 0],
        measurement_noise=[0.01],
        initial_state=box([0.2, 0.1, 0, 0]),
        state_names=["angle", "speed", "u2", "u1"],
    )


def mujoco_pendulum(speeds: Sequence[float] = (3, 5), force: float = 3.0) -> Plant:
    """Gymnasium's InvertedPendulum-v5: masses from its compiled model, two RK4 steps of 0.02 s, 0.2
    rad.
    """
    cart, pole, inertia = 10.47197551, 5.01859164, 0.18874977
    c, lean = np.hypot(0.3, 0.0005), np.arctan2(0.0005, 0.3)

    def ode(x: Any, u: Any) -> Any:
        s, k = ca.sin(x[1] + lean), pole * c * ca.cos(x[1] + lean)
        r1, r2 = 100 * u[0] - x[2] + pole * c * s * x[3] ** 2, pole * G * c * s - x[3]
        m1, m2 = cart + pole, inertia + pole * c * c
        return [
            x[2],
            x[3],
            (m2 * r1 - k * r2) / (m1 * m2 - k * k),
            (m1 * r2 - k * r1) / (m1 * m2 - k * k),
        ]

    return dict(
        dynamics=rp.rk4(ode, 0.04, 2),
        output=lambda x: x,
        state_bounds=box([0.95, 0.2, *speeds]),
        input_bounds=box([force]),
        process_noise=[1e-4, 1e-4, 2e-3, 2e-3],
        measurement_noise=[1e-3, 1e-3, 1e-2, 1e-2],
        initial_state=box([0.01] * 4),
        state_names=["x", "angle", "vx", "rate"],
    )


def mujoco_reacher() -> Plant:
    """Gymnasium's Reacher-v5: armature 1, damping 1 and gear 200 dominate; the links' coupling is
    in the noise.
    """
    return dict(
        dynamics=rp.rk4(lambda x, u: [x[2], x[3], 200 * u[0] - x[2], 200 * u[1] - x[3]], 0.02, 2),
        output=lambda x: x,
        state_bounds=box([PI, 2.9, 10, 10]),
        input_bounds=box([1, 1]),
        process_noise=[2e-4, 2e-4, 0.015, 0.015],
        measurement_noise=[1e-3, 1e-3, 1e-2, 1e-2],
        initial_state=box([0.1, 0.1, 0.005, 0.005]),
        state_names=["q1", "q2", "w1", "w2"],
    )
