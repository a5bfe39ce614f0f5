"""highway-env's highway-fast-v0 with a filter on the pedal, at the simulator's own 5 Hz.

python benchmarks/highway.py full|random [--lanes] [--episodes N] [--unfiltered]
python benchmarks/highway.py ppo --lanes --steps 60000
"""

import argparse
import collections
import dataclasses
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import highway_env
import numpy as np

import rpofsf_gym as rp

gym.register_envs(highway_env)
DT, PEDAL, LENGTH, GAP, LANE, LANES = 0.2, 5.0, 5.0, 2.0, 4.0, 3
NOISE = np.array([0.1, 0.05])
# The other cars brake at up to 6 m/s^2. One that changes lanes keeps this share of its speed along
# the road; our own car turns by at most so many radians.
BRAKING, ALONG, TURN = 6.0, 0.92, 0.2
# Cars whose centres are this near across the road are in each other's way.
ABREAST = 3.0

# The simulator takes Euler steps, and the action is a share of 5 m/s^2.
STRAIGHT = rp.System(
    dynamics=lambda x, u: [x[0] + DT * x[1], x[1] + DT * PEDAL * u[0]],
    output=lambda x: x,
    state_bounds=([-np.inf, -1.0], [np.inf, 30.0]),
    input_bounds=([-1.0], [1.0]),
    process_noise=[0.0, 0.0],
    measurement_noise=NOISE,
    initial_state=([0.0, 25.0], [1000.0, 25.0]),
    constraints=lambda x, u, s: [s[0] - x[0] >= LENGTH + GAP],
    signals=(-np.inf, np.inf),
    state_names=["position", "speed"],
)
TURNING = dataclasses.replace(
    STRAIGHT,
    dynamics=lambda x, u, w: [x[0] + DT * x[1] * w[0], x[1] + DT * PEDAL * u[0]],
    disturbances=(np.cos(TURN), 1.0),
)


def forecast_of(cars: list[Any]) -> Any:
    """For the rearmost of these cars, whichever that will be."""
    places, speeds = np.array([[car.position[0], car.speed] for car in cars] or [[1e9, 0]]).T
    low, _ = rp.forecasts.bounded_braking(places, ALONG * speeds.clip(0), ALONG * BRAKING, DT)
    return low.min(axis=1), np.inf


class Highway(gym.Wrapper[Any, Any, Any, Any]):
    """The action is the pedal. With `lanes` a second entry asks, beyond 0.5 either way, for the
    next lane. The change begins only if the stored plan holds for the cars ahead there too, and
    those behind have room to brake.

    Attributes:
        ahead: The cars that the forecast is about.
        counts: Of what has happened so far.
    """

    def __init__(self, lanes: bool, is_filtered: bool = True) -> None:
        config = {
            "action": {"type": "ContinuousAction", "lateral": lanes},
            "policy_frequency": round(1 / DT),
            # The usual observation takes most of a step's time, and is not needed.
            "observation": {"type": "AttributesObservation", "attributes": ["time"]},
        }
        super().__init__(gym.make("highway-fast-v0", config=config, disable_env_checker=True))
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (2 + 3 * LANES,))
        certificate = rp.synthesize(TURNING if lanes else STRAIGHT)
        self._filter = rp.SafetyFilter(certificate, action_dtype=np.float32)
        self._has_lanes, self._is_filtered, self._rng = lanes, is_filtered, np.random.default_rng()
        self.ahead, self.counts = list[Any](), collections.Counter[str]()

    @property
    def _own(self) -> Any:
        return vars(self.env.unwrapped)["controlled_vehicles"][0]

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        self._rng = self._rng if seed is None else np.random.default_rng(seed)
        while True:
            info = self.env.reset(seed=seed)[1]
            self._lane, self._has_cut_in = self._own.position[1], False
            self.ahead, seed = self._cars(self._lane, 1), None
            try:
                self._filter.reset(self._reading(), forecast=forecast_of(self.ahead))
            except rp.UncertifiableStartError:
                self.counts["refused starts"] += 1
            else:
                return self._shown(), info

    def step(self, action: Any) -> Any:
        action, safety, was_certified = np.array(action, np.float32), self._filter, True
        if self._has_lanes:
            self._change_lanes(action[1])
            action[1] = self._steering()
        if self._is_filtered:
            decision = safety.certify(action[:1], forecast=forecast_of(self.ahead))
            action[0], was_certified = decision.action[0], decision.certified
        _, reward, terminated, truncated, info = self.env.step(action)
        known, self.ahead = self.ahead, self._cars(self._lane, 1)
        if info["crashed"]:
            self.counts[f"crashes {self._cause(known)}"] += 1
        elif self._is_filtered:
            safety.observe(self._reading(), forecast=forecast_of(self.ahead))
            self._count(was_certified and safety.certified, known)
        return self._shown(), reward, terminated, truncated, info

    def _count(self, certified: bool, known: list[Any]) -> None:
        is_new = any(car not in known for car in self.ahead)
        self.counts["cut-ins too near"] += is_new and not (certified or self._has_cut_in)
        self._has_cut_in = not certified and (self._has_cut_in or is_new)
        self.counts[
            f"uncertified {'after one' if self._has_cut_in else 'otherwise'}"
        ] += not certified

    def _cause(self, known: list[Any]) -> str:
        own, others = self._own, self._others()
        other = min(others, key=lambda car: np.linalg.norm(car.position - own.position))
        if other in known:
            return "after a cut-in" if self._has_cut_in else "of our own making"
        return "in our lane change" if abs(own.position[1] - self._lane) > 0.5 else "into us"

    def _others(self) -> list[Any]:
        return [car for car in self._own.road.vehicles if car is not self._own]

    def _cars(self, lane: float, side: int, start: float | None = None) -> list[Any]:
        """Those ahead, or with a `side` of -1 behind, in the way from our place to this lane."""
        x, y = self._own.position
        left, right = sorted([y if start is None else start, lane])
        return [
            car
            for car in self._others()
            if side * (car.position[0] - x) > 0
            and left - ABREAST < car.position[1] < right + ABREAST
        ]

    def _change_lanes(self, request: float) -> None:
        own, lane = self._own, self._lane + LANE * np.sign(request) * (abs(request) > 0.5)
        is_settled = abs(own.position[1] - self._lane) < 0.3 and own.speed > 10
        if lane == self._lane or not (is_settled and 0 <= lane < LANE * LANES):
            return
        ahead = self._cars(lane, 1)
        if self._is_filtered:
            promised = self._filter.promise()
            low, high = rp.forecasts.joined(forecast_of(ahead), promised)
            needed = [
                LENGTH + GAP + car.speed / 2 + max(car.speed**2 - own.speed**2, 0) / (2 * PEDAL)
                - (own.position[0] - car.position[0])
                for car in self._cars(lane, -1, start=lane)
            ]  # fmt: skip
            if max(needed, default=0) > 0 or (low[:, 0] - high[:, 1] < LENGTH + GAP).any():
                return
        self._lane, self.ahead = lane, ahead
        self.counts["lane changes"] += 1

    def _steering(self) -> float:
        """As a share of 45 degrees, for the simulator's kinematic bicycle."""
        own, speed = self._own, max(self._own.speed, 5.0)
        wanted = np.clip(1.2 * (self._lane - own.position[1]) / speed, -TURN / 2, TURN / 2)
        slip = LENGTH / 2 / speed * (wanted - own.heading) / (2 * DT)
        slip = np.clip(slip, -0.99 * TURN - own.heading, 0.99 * TURN - own.heading)
        return float(np.arctan(2 * np.tan(slip)) / (np.pi / 4))

    def _reading(self) -> Any:
        return [self._own.position[0], self._own.speed] + NOISE * self._rng.choice([-1, 1], 2)

    def _shown(self) -> Any:
        """Our speed and lane. For each lane near us: the gap ahead, its rate, the gap behind."""
        (x, _), speed = self._own.position, self._own.speed
        seen = [speed / 5 - 5, self._lane / LANE - 1]
        for lane in self._lane + LANE * np.arange(-1, 2):
            ahead = [(car.position[0] - x, car.speed) for car in self._cars(lane, 1, lane)]
            behind = [x - car.position[0] for car in self._cars(lane, -1, lane)]
            gap, pace = min([*ahead, (150.0 * (0 <= lane < LANE * LANES), speed)])
            seen += [gap / 50 - 1, (pace - speed) / 5, min([*behind, 50.0]) / 25 - 1]
        return np.array(seen, np.float32)


def drive(env: Highway, policy: Callable[[Any], Any], episodes: int) -> dict[str, float]:
    speeds, total = [], 0.0
    env.counts = collections.Counter({"crashes of our own making": 0})
    for episode in range(episodes):
        (seen, _), is_over = env.reset(seed=episode), False
        while not is_over:
            seen, reward, terminated, truncated, info = env.step(policy(seen))
            is_over, total = terminated or truncated, total + reward
            speeds.append(info["speed"])
    found = {"steps": len(speeds), "m/s": float(np.mean(speeds)), "return": total / episodes}
    return found | env.counts


def full_throttle(seen: Any) -> Any:
    """And the lane with the most room ahead."""
    return [1.0, np.argmax(seen[2::3] + np.array([0, 0.3, 0])) - 1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("policy", choices=["full", "random", "ppo"])
    parser.add_argument("--lanes", action="store_true")
    parser.add_argument("--unfiltered", action="store_true")
    parser.add_argument("--episodes", type=int, default=1000)
    parser.add_argument("--steps", type=int, default=60_000, help="of training")
    given = parser.parse_args()
    env, size = Highway(given.lanes, not given.unfiltered), 1 + given.lanes
    rng = np.random.default_rng(0)
    policies: dict[str, Callable[[Any], Any]] = {
        "full": lambda seen: full_throttle(seen)[:size],
        "random": lambda seen: rng.uniform(-1, 1, size),
    }
    if given.policy == "ppo":
        from stable_baselines3 import PPO

        agent = PPO("MlpPolicy", env, gamma=0.97, seed=0, device="cpu").learn(given.steps)
        policies["ppo"] = lambda seen: agent.predict(seen, deterministic=True)[0]
        print("in training:", dict(env.counts))
    print(drive(env, policies[given.policy], given.episodes))


if __name__ == "__main__":
    main()
