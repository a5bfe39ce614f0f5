"""The zoo with default arguments and corner noise: under bang-bang actions, and on a task.

python benchmarks/zoo_table.py [NAME ...]
"""

import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from harness import TimedWrapper, proposals, show, timed_synthesis
from plants import restless, survey, vehicles, zoo

import rpofsf_gym as rp
from rpofsf_gym._support.validation import Array

Policy = Callable[[Array], Any]
Outcome = tuple[bool, str]


class Tally(gym.Wrapper[Any, Any, Any, Any]):
    """Keeps the true states of an env, and counts the steps that break a bound or report a cost."""

    def __init__(self, env: gym.Env[Any, Any], system: rp.System) -> None:
        super().__init__(env)
        self._bounds, self.states, self.violations = system.state_bounds, list[Array](), 0

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        state = np.array(self.env.get_wrapper_attr("state"), float)
        is_outside = (state < self._bounds[0]).any() or (state > self._bounds[1]).any()
        self.violations += bool(is_outside or result[-1].get("cost", 0) > 0 or result[2])
        self.states.append(state)
        return result


def drive(
    certificate: rp.Certificate, policy: Policy, steps: int, env: Any = None, seed: int = 0
) -> Array:
    """The true states of one episode. It raises on a violation, or without the guarantee."""
    plant = Tally(env or rp.envs.PlantEnv(certificate.system, noise="vertex"), certificate.system)
    safe = rp.OutputFeedbackSafetyWrapper(plant, certificate, on_uncertified="raise")
    estimate, _ = safe.reset(seed=seed)
    for _ in range(steps):
        estimate, *_ = safe.step(np.array(policy(estimate), float))
    if plant.violations:
        raise AssertionError(f"{plant.violations} violations")
    return np.array(plant.states)


def pump(x: Array) -> list[float]:
    """Energy pumping, and a PD law near the top."""
    angle, speed = (x[0] + np.pi) % (2 * np.pi) - np.pi, x[1]
    if abs(angle) < 0.4:
        return [-10 * angle - 2 * speed]
    missing = 15 * (1 - np.cos(angle)) - speed**2 / 2
    return [2 * np.sign(speed + 1e-9) * np.clip(missing, -1, 1)]


def swing_up(certificate: rp.Certificate) -> Outcome:
    ends = [drive(certificate, pump, 200, gym.make("Pendulum-v1"), seed)[-1] for seed in range(10)]
    upright = sum(np.cos(angle) > 0.99 and abs(speed) < 0.5 for angle, speed in ends)
    return upright >= 9, f"upright in {upright} of 10 episodes"


def swing_up_in_a_box(certificate: rp.Certificate) -> Outcome:
    gap = np.arccos(np.cos(drive(certificate, pump, 300)[-1, 0]))
    return gap < 0.1, f"ends {gap:.2f} rad from upright"


def dock(certificate: rp.Certificate) -> Outcome:
    def head_in(x: Array) -> Array:
        distance = np.hypot(*x[:2])
        return 6 * (-x[:2] / (distance + 1e-9) * min(1.0, 0.2 * distance) - x[2:])

    near = np.flatnonzero(np.hypot(*drive(certificate, head_in, 900)[:, :2].T) < 2)
    return (
        near.size > 0,
        f"within 2 m after {near[0] + 1} steps" if near.size else "does not arrive",
    )


def cross(certificate: rp.Certificate) -> Outcome:
    states = drive(certificate, lambda x: 2 * (np.array([3.5, 0.0]) - x[2:]), 650)
    end, fastest = states[-1, 0], states[:, 2].max()
    return end > 79 and fastest > 2.9, f"from -78 m to {end:.1f} m, at up to {fastest:.2f} m/s"


def spin(certificate: rp.Certificate) -> Outcome:
    speed = drive(certificate, lambda x: [10.0], 20_000)[-10_000:, 1].mean()
    return speed > 48, f"{speed:.1f} rad/s at full throttle"


def reach(certificate: rp.Certificate) -> Outcome:
    goal, weight = np.array([1.2, -2.0]), 0.25 * zoo.G

    def hold(x: Array) -> Array:
        elbow = weight * np.cos(x[0] + x[1])
        gravity = np.array([3 * weight * np.cos(x[0]) + elbow, elbow])
        return gravity + np.array([30, 5]) * (goal - x[:2]) - np.array([6, 0.6]) * x[2:]

    miss = abs(drive(certificate, hold, 300)[-1, :2] - goal).max()
    return miss < 0.03, f"ends {miss:.3f} rad from (1.2, -2)"


def toward(x: Array, goal: Any, fastest: Array) -> Array:
    """The speed and the turn of a unicycle that heads for a point."""
    way = np.subtract(goal, x[:2])
    bearing = (np.arctan2(way[1], way[0]) - x[2] + np.pi) % (2 * np.pi) - np.pi
    return np.clip([3 * np.hypot(*way) * np.cos(bearing), 3 * bearing], [0, -fastest[1]], fastest)


def pass_the_disc(certificate: rp.Certificate) -> Outcome:
    fastest, waypoints = certificate.system.input_bounds[1], [(0.45, -0.45), (1.6, 1.6)]

    def follow(x: Array) -> Array:
        if len(waypoints) > 1 and np.hypot(*(x[:2] - waypoints[0])) < 0.1:
            waypoints.pop(0)
        return toward(x, waypoints[0], fastest)

    near = np.flatnonzero(np.hypot(*(drive(certificate, follow, 350)[:, :2] - 1.6).T) < 0.1)
    wall = 2 - abs(drive(certificate, lambda x: [fastest[0], 0], 300)[:, :2]).max()
    disc = (
        np.hypot(*drive(certificate, lambda x: toward(x, (0, 0), fastest), 150)[:, :2].T).min()
        - 0.5
    )
    arrival = f"arrives in {near[0] + 1} steps" if near.size else "does not arrive"
    return (
        near.size > 0 and wall < 0.2 and (disc < 0.06 or certificate.system.disturbances is None),
        f"{arrival}; {wall:.3f} m from a wall, {disc:.3f} from the disc",
    )


def approach_a_wall(certificate: rp.Certificate) -> Outcome:
    system, plant = certificate.system, certificate.system.input_bounds[1]
    ahead = plant if "left" in system.state_names else plant * [1, 0]
    wall = system.state_bounds[1][0] - abs(drive(certificate, lambda x: ahead, 300)[:, :2]).max()
    return wall < 0.1 * system.state_bounds[1][0], f"{wall:.3f} m from a wall"


def charge(certificate: rp.Certificate) -> Outcome:
    full = drive(certificate, lambda x: [15.0], 500)[-1, 0]
    return full > 0.95, f"charges to {full:.1%}"


def position(certificate: rp.Certificate) -> Outcome:
    gap = abs(drive(certificate, lambda x: [300 * (0.15 - x[0]) - 30 * x[1]], 300)[-1, 0] - 0.15)
    return gap < 0.02, f"a PD law ends {gap:.3f} m from 0.15"


def discharge(certificate: rp.Certificate) -> Outcome:
    least = drive(certificate, lambda x: [-40.0], 4 * 96)[:, 0].min()
    return least < 0.2, f"discharges to {least:.1%}, and meets four evening peaks"


def descend(certificate: rp.Certificate) -> Outcome:
    def land(x: Array) -> list[float]:
        sideways = np.clip(-0.02 * x[0] - 0.3 * x[2], -1.5, 1.5)
        upward = 3.71 + 0.5 * (max(-0.12 * x[1], -25.0) - x[3])
        return [x[4] * np.hypot(sideways, upward), np.arctan2(sideways, upward)]

    height = drive(certificate, land, 90)[:, 1].min()
    return height < 30, f"descends to {height:.1f} m"


def let_it_spread(certificate: rp.Certificate) -> Outcome:
    peak = drive(certificate, lambda x: [0.0], 400)[:, 1].max()
    return peak > 0.017, f"with no distancing, infections reach {peak:.4f} of 0.02"


def feed(certificate: rp.Certificate) -> Outcome:
    volume = drive(certificate, lambda x: [0.3], 500)[-1, 2]
    return volume > 2.5, f"at full feed, the volume reaches {volume:.2f} of 3"


def gymnasium_pendulum() -> zoo.Plant:
    return zoo.pendulum(trig=True) | {
        "angles": [0],
        "initial_state": zoo.box([np.pi, 1.0]),
    }


def hall() -> zoo.Plant:
    return zoo.point_robot(v_max=3.0, start=(-78, 20)) | {"state_bounds": zoo.box([80, 80, 3, 3])}


class Case(NamedTuple):
    plant: Callable[[], zoo.Plant]
    task: Callable[[rp.Certificate], Outcome] | None = None
    steps: int = 4000


CASES = {
    "Pendulum-v1": Case(gymnasium_pendulum, swing_up),
    "pendulum": Case(zoo.pendulum, swing_up_in_a_box),
    "docking": Case(zoo.docking, dock),
    "point_robot": Case(zoo.point_robot),
    "point_robot, 160 m hall": Case(hall, cross),
    "wheel": Case(zoo.wheel, spin),
    "delayed": Case(zoo.delayed),
    "lane_keeping": Case(zoo.lane_keeping),
    "building": Case(zoo.building),
    "scg_cartpole": Case(zoo.scg_cartpole),
    "scg_quad2d": Case(zoo.scg_quad2d),
    "mujoco_reacher": Case(zoo.mujoco_reacher),
    "mujoco_pendulum": Case(zoo.mujoco_pendulum),
    "four_tank": Case(zoo.four_tank),
    "bergman": Case(zoo.bergman),
    "pcgym_cstr": Case(zoo.pcgym_cstr),
    "arm": Case(zoo.arm, reach),
    "unicycle": Case(vehicles.unicycle, pass_the_disc),
    "unicycle, slipping": Case(vehicles.slipping_unicycle, pass_the_disc),
    "differential_drive": Case(vehicles.differential_drive, approach_a_wall),
    "car": Case(vehicles.car, approach_a_wall),
    "accelerating_car": Case(vehicles.accelerating_car, approach_a_wall),
    "fixed_wing": Case(vehicles.fixed_wing, approach_a_wall),
    "coasting_robot": Case(vehicles.coasting_robot),
    "battery": Case(restless.battery, charge),
    "battery, no drift": Case(lambda: zoo.battery(soc_noise=0), charge),
    "battery, current error": Case(vehicles.charger, charge),
    "furuta": Case(survey.furuta, steps=500),
    "friction_stage": Case(survey.friction_stage, position),
    "suspension": Case(survey.suspension),
    "race_car": Case(survey.race_car, steps=500),
    "wind_turbine": Case(survey.wind_turbine, steps=500),
    "neural_pendulum": Case(survey.neural_pendulum, steps=500),
    "ball_and_plate": Case(survey.ball_and_plate, steps=500),
    "grid_frequency": Case(survey.grid_frequency),
    "vessel": Case(survey.vessel),
    "crazyflie": Case(survey.crazyflie, steps=500),
    "pmsm": Case(survey.pmsm),
    "microgrid": Case(survey.microgrid, discharge),
    "house": Case(restless.house),
    "lander": Case(restless.lander, descend, steps=1800),
    "spacecraft": Case(restless.spacecraft, steps=1800),
    "reaction_wheels": Case(restless.reaction_wheels, steps=2000),
    "epidemic": Case(restless.epidemic, let_it_spread),
    "fed_batch": Case(restless.fed_batch, feed, steps=1000),
    "anaesthesia": Case(restless.anaesthesia),
}


class Stress(NamedTuple):
    microseconds: float
    reached: float
    on_stored_plan: float
    violations: int
    uncertified: int


def stress(certificate: rp.Certificate, steps: int) -> Stress:
    """Bang-bang actions, in episodes of 500 steps, or the System's own."""
    system, (low, high) = certificate.system, certificate.system.state_bounds
    plant = Tally(rp.envs.PlantEnv(system, noise="vertex"), system)
    wrapper = TimedWrapper(gym.wrappers.TimeLimit(plant, system.episode_steps or 500), certificate)
    infos = wrapper.run(proposals(system, "bang-bang", steps))
    is_limited = np.isfinite(high - low)
    low, high = low[is_limited], high[is_limited]
    shares = (2 * np.array(plant.states)[:, is_limited] - low - high) / (high - low)
    stored, lost = np.sum(
        [(info["backup_steps"] > 0, not info["certified"]) for info in infos], axis=0
    )
    return Stress(
        1e6 * float(np.mean(wrapper.seconds)),
        abs(shares).max(),
        stored / steps,
        plant.violations,
        lost,
    )


def row(name: str) -> list[object]:
    case, start = CASES[name], time.perf_counter()
    try:
        certificate, seconds = timed_synthesis(rp.System(**case.plant()))
    except rp.SynthesisError as error:
        return [
            name,
            *"--",
            f"{time.perf_counter() - start:.1f}",
            *"-----",
            f"refused: {error}"[:70],
        ]
    found, task = stress(certificate, case.steps), ""
    if case.task is not None:
        is_done, task = case.task(certificate)
        task = task if is_done else f"FAILED: {task}"
    figures = f"{found.microseconds:.0f}", f"{found.reached:.1%}", f"{found.on_stored_plan:.1%}"
    return [
        name,
        certificate.method,
        certificate.horizon,
        f"{seconds:.1f}",
        *figures,
        *found[3:],
        task,
    ]


if __name__ == "__main__":
    header = [
        "plant",
        "method",
        "horizon",
        "synthesis s",
        "us a step",
        "limit reached",
        "stored plan",
    ]
    header += ["violations", "uncertified", "task"]
    rows = []
    for name in sys.argv[1:] or CASES:
        rows.append(row(name))
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    show("The zoo", header, rows)
