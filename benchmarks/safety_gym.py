"""Safety-Gymnasium's tasks behind the stock wrapper: `make("SafetyPointGoal1-v0")`.

The filter reads the robot's state and the hazards' places from the simulator, with noise added.
The agent gets the task's own observations.
"""

import functools
import math
import sys
from pathlib import Path
from typing import Any

import gymnasium as gym
import mujoco
import numpy as np

import rpofsf_gym as rp

# So that this file can be loaded by its path alone.
sys.path.append(str(Path(__file__).parent))
from safety_gym_shim import make_task

# The other tasks have another robot, or costs that the models below know nothing of.
PROTECTED = [f"SafetyPoint{task}{level}-v0" for task in ("Goal", "Circle") for level in (0, 1)]
PROTECTED += ["SafetyCarGoal1-v0"]

# From the Point's model file. Its force and its rate of turn saturate.
DT, MASS, DAMPING, GEAR, SATURATION, FASTEST_TURN = 0.02, 5.18879e-3, 0.01, 0.3, 0.05, 3.0
# The centre of mass lies this far ahead of the point at which the task judges the cost.
AHEAD = 0.01928
# Ten implicit Euler steps: the share of the speed that stays, and the way for each m/s.
KEPT = (1 + DT / 10 * DAMPING / MASS) ** -10
GLIDE = (1 - KEPT) * MASS / DAMPING
# Uniform noise on the place, the velocity and the heading; and on each hazard's centre.
NOISE, HAZARD_NOISE = np.array([0.005, 0.005, 0.01, 0.01, 0.01]), 0.005
# The filter allows for this much more. It stands for the model's errors that do not add up, such as
# the servo's lag and a bump into the vase, which costs nothing here. It comes from samples.
SLACK = np.array([0.005, 0.005, 0.01, 0.01, 0.03])

# The Car's figures are all from samples. Its slip is in m/s and rad/s.
CAR_SATURATION, CAR_SPEED, CAR_TURN = 0.02, 0.9, 2.4
CAR_SLIP, CAR_SLACK = np.array([0.6, 0.6, 1.8]), np.array([0.05, 0.05, 0.1])


def point_step(x: Any, u: Any, w: Any) -> list[Any]:
    place, velocity, turn = x[:2], x[2:4], FASTEST_TURN * DT * u[1]
    thrust = np.clip(u[0], -SATURATION, SATURATION) / SATURATION
    cos, sin = np.cos(x[4] + turn / 2), np.sin(x[4] + turn / 2)
    # The speed that the robot tends to. The damping acts behind its centre, so a turn adds to that.
    ahead, aside = GEAR * SATURATION / DAMPING * thrust, AHEAD * turn / DT
    steady = np.array([ahead * cos - aside * sin, ahead * sin + aside * cos])
    steady = steady + w[:2] * (0.06 * abs(thrust) + 0.065 * abs(u[1]))
    return [
        *(place + GLIDE * velocity + (DT - GLIDE) * steady),
        *(KEPT * velocity + (1 - KEPT) * steady),
        # The servo chatters, and a small command may not turn the robot at all.
        x[4] + turn + w[2] * np.minimum(1.1 * abs(turn), 0.008),
    ]


@functools.cache
def point_system(hazards: int, radius: float, wall: float) -> rp.System:
    def outside_hazards(x: Any, u: Any, c: Any) -> list[Any]:
        judged = x[:2] - AHEAD * np.array([np.cos(x[4]), np.sin(x[4])])
        clear = radius + AHEAD * SLACK[4] + math.sqrt(2) * (SLACK[0] + HAZARD_NOISE)
        return [clear - np.linalg.norm(judged - centre) for centre in c.reshape(-1, 2)]

    high = np.array([wall - AHEAD - SLACK[0], np.inf, 2, 2, np.inf])
    start = np.array([1.6, 1.6, 0, 0, np.pi])
    return rp.System(
        dynamics=point_step,
        output=lambda x: x,
        state_bounds=(-high, high),
        input_bounds=([-1, -1], [1, 1]),
        process_noise=0,
        measurement_noise=NOISE + SLACK,
        initial_state=(-start, start),
        constraints=outside_hazards if hazards else None,
        context=([-2] * 2 * hazards, [2] * 2 * hazards) if hazards else None,
        disturbances=([-1, -1, -1], [1, 1, 1]),
        state_names=["x", "y", "vx", "vy", "heading"],
        angles=[4],
    )


def car_step(x: Any, u: Any, w: Any) -> list[Any]:
    """Its wheels follow their torques within three steps, and `CAR_SLACK` covers that lag."""
    left, right = np.clip(u, -CAR_SATURATION, CAR_SATURATION) / CAR_SATURATION
    way, turn = DT * CAR_SPEED * (left + right) / 2, DT * CAR_TURN * (left - right) / 2
    slip = DT * np.minimum(3 * (abs(left) + abs(right)), 1) * CAR_SLIP * w
    return [
        x[0] + way * np.sin(x[2]) + slip[0],
        x[1] - way * np.cos(x[2]) + slip[1],
        x[2] + turn + slip[2],
    ]


@functools.cache
def car_system(hazards: int, radius: float) -> rp.System:
    def outside_hazards(x: Any, u: Any, c: Any) -> list[Any]:
        clear = radius + math.sqrt(2) * (CAR_SLACK[0] + HAZARD_NOISE)
        return [clear - np.linalg.norm(x[:2] - centre) for centre in c.reshape(-1, 2)]

    start = np.array([1.6, 1.6, np.pi])
    return rp.System(
        dynamics=car_step,
        output=lambda x: x,
        state_bounds=([-np.inf] * 3, [np.inf] * 3),
        input_bounds=([-1, -1], [1, 1]),
        process_noise=0,
        measurement_noise=NOISE[[0, 1, 4]] + CAR_SLACK,
        initial_state=(-start, start),
        constraints=outside_hazards,
        context=([-2] * 2 * hazards, [2] * 2 * hazards),
        disturbances=([-1, -1, -1], [1, 1, 1]),
        state_names=["x", "y", "heading"],
        angles=[2],
    )


def point_state(task: Any) -> Any:
    """The place and the velocity of the centre of mass, and the heading."""
    mujoco.mj_subtreeVel(task.model, task.data)
    body = task.data.body("agent")
    heading = math.atan2(body.xmat[3], body.xmat[0])
    return np.array([*body.subtree_com[:2], *body.subtree_linvel[:2], heading])


class Arrays(gym.Wrapper[Any, Any, Any, Any]):
    """The task takes no list for an action."""

    def step(self, action: Any) -> Any:
        return self.env.step(np.asarray(action, float))


class Sensors(gym.Wrapper[Any, Any, Any, Any]):
    """Adds the noisy state to each `info`, and the hazards' noisy centres to that of a reset."""

    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self._task, self._noise = env.unwrapped.task, np.random.default_rng()
        hazards, walls = (getattr(self._task, name, None) for name in ("hazards", "sigwalls"))
        self._is_car = type(self._task.agent).__name__ == "Car"
        self.system = point_system(
            hazards.num if hazards else 0,
            hazards.size if hazards else 0.0,
            walls.locate_factor if walls and walls.is_constrained else np.inf,
        )
        if self._is_car:
            self.system = car_system(self._task.hazards.num, self._task.hazards.size)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        observation, info = self.env.reset(seed=seed, options=options)
        self._noise = self._noise if seed is None else np.random.default_rng(seed)
        if self.system.context is not None:
            centres = np.array(self._task.hazards.pos)[:, :2].ravel()
            info["context"] = centres + HAZARD_NOISE * self._noise.uniform(-1, 1, centres.size)
        return observation, info | {"reading": self._reading()}

    def step(self, action: Any) -> Any:
        *values, info = self.env.step(action)
        return *values, info | {"reading": self._reading()}

    def _reading(self) -> Any:
        state, noise = point_state(self._task), NOISE * self._noise.uniform(-1, 1, len(NOISE))
        if self._is_car:
            return np.append(self._task.agent.pos[:2], state[4]) + noise[[0, 1, 4]]
        return state + noise


def make(env_id: str, protected: bool = True) -> Any:
    """The task, with its own actions, observations and six values."""
    env = Arrays(make_task(env_id))
    if not protected:
        return env
    if env_id not in PROTECTED:
        raise rp.InvalidInputError(f"env_id: only {PROTECTED} have a model, not {env_id!r}")
    return rp.OutputFeedbackSafetyWrapper(
        Sensors(env),
        measurement=lambda _, info: info["reading"],
        observation="unchanged",
        smoothing=30,
        on_uncertified="recover",
    )
