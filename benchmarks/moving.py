"""Things that move, under corner noise: python benchmarks/moving.py cruise|people|room|swap|..."""

import argparse
import time
from typing import Any

import numpy as np
from plants import foretold as plants

import rpofsf_gym as rp
from rpofsf_gym.envs import PlantEnv
from rpofsf_gym.multiagent._wrapper import team_of

NAVIGATION = "rpofsf/Navigation-v0"


class Lead:
    """A car that holds 25 m/s for a while, and at random times brakes as hard as it can."""

    def __init__(self, seed: int, is_steady: bool) -> None:
        self._rng, self._is_steady = np.random.default_rng(seed), is_steady
        self.position = self.speed = self._wanted = 0.0

    def __call__(self, step: int, signals: Any) -> Any:
        dt, rng = plants.CAR_DT, self._rng
        if step == 0:
            self.position, self.speed, self._wanted = 60.0, 25.0, 25.0
        else:
            if not self._is_steady and rng.random() < 0.01:
                self._wanted = rng.choice([0.0, 0.0, 10.0, 25.0, 25.0, 35.0])
            change = np.clip((self._wanted - self.speed) / dt, -np.inf, 2.0)
            change = -plants.LEAD_BRAKING if change < -1e-9 else change
            lasting = min(dt, self.speed / -change) if change < 0 else dt
            self.position += lasting * (self.speed + change * lasting / 2)
            self.speed = max(self.speed + change * lasting, 0.0)
        return rp.forecasts.bounded_braking(self.position, self.speed, plants.LEAD_BRAKING, dt)


def cruise(steps: int = 100_000, is_steady: bool = False) -> dict[str, float]:
    """Full throttle in one episode."""
    plant = PlantEnv(plants.cruise_control(), noise="vertex", forecast=Lead(0, is_steady))
    env = rp.OutputFeedbackSafetyWrapper(plant)
    env.reset(seed=0)
    rows = []
    for _ in range(steps):
        info = env.step([2.5])[4]
        rows.append([plant.signals[0] - plant.state[0], info["cost"], not info["certified"]])
    gaps, costs, lost = np.array(rows).T
    found = {"least gap": gaps.min(), "km": plant.state[0] / 1000}
    found |= {"widest steady gap": gaps[300:].max()} if is_steady else {}
    return found | {"violations": costs.sum(), "uncertified": lost.sum()}


class Crowd:
    """People who walk from one random place to the next. The first `chasers` go for the robot."""

    def __init__(self, chasers: int, seed: int) -> None:
        self._chasers, self._rng = chasers, np.random.default_rng(seed)
        self.robot: Any = None

    def __call__(self, step: int, signals: Any) -> Any:
        rng, hall, stride = self._rng, plants.HALL, plants.WALKING * plants.ROBOT_DT
        if step == 0:
            self._places, self._goals = rng.uniform(-hall, hall, (2, len(signals) // 2, 2))
        else:
            self._goals[: self._chasers] = self.robot.state[:2]
            ways = self._goals - self._places
            distances = np.linalg.norm(ways, axis=1, keepdims=True)
            self._places = self._places + ways * stride / np.maximum(distances, stride)
            fresh = rng.uniform(-hall, hall, ways.shape)
            self._goals = np.where(distances < stride, fresh, self._goals)
        return rp.forecasts.bounded_speed(
            self._places, plants.WALKING, plants.ROBOT_DT, bounds=(-hall, hall)
        )


def people(steps: int = 1_000_000, chasers: int = 2, seed: int = 0) -> dict[str, float]:
    """The robot heads straight across the hall. An episode ends there, or after 30 s."""
    crowd, rng = Crowd(chasers, seed), np.random.default_rng(seed)
    crowd.robot = plant = PlantEnv(plants.robot_among_people(), noise="vertex", forecast=crowd)
    env, arrivals, taken = rp.OutputFeedbackSafetyWrapper(plant), [], 0
    totals = np.zeros(4)
    while taken < steps:
        (estimate, _), goal = env.reset(seed=seed + taken), np.array([4.25, rng.uniform(-4, 4)])
        for _ in range(300):
            way = goal - estimate[:2]
            wanted = 1.4 * way / max(np.linalg.norm(way), 0.7)
            estimate, *_, info = env.step((4 * (wanted - estimate[2:])).clip(-3, 3))
            is_moving, taken = np.hypot(*plant.state[2:]) > plants.STANDING, taken + 1
            totals += [info["cost"], not info["certified"], is_moving, info["intervened"]]
            if has_arrived := np.linalg.norm(goal - plant.state[:2]) < 0.3:
                break
        arrivals.append(has_arrived)
    found = {"steps": taken, "episodes": len(arrivals), "arrived": float(np.mean(arrivals))}
    shares = {"moving": totals[2] / taken, "intervened": totals[3] / taken}
    return found | shares | {"violations": totals[0], "uncertified": totals[1]}


def room(steps: int = 9600, is_foretold: bool = True) -> dict[str, float]:
    """The agent never heats. The outdoors follow the days, within 1 K of their forecast."""
    hours = np.arange(steps + 200) / 4
    weather = 2.5 + 6 * np.sin(2 * np.pi * hours / 24) + 5.5 * np.sin(2 * np.pi * hours / 170)

    def forecast(step: int, signals: Any) -> Any:
        ahead = weather[step : step + 96]
        return rp.forecasts.series(ahead, 1.0, open_ended=True, bounds=plants.OUTDOORS)

    plant = PlantEnv(plants.heated_room(), noise="vertex", forecast=forecast)
    safety = rp.SafetyFilter(rp.synthesize(plants.heated_room(is_foretold)))
    (y, info), rows = plant.reset(seed=0), []
    safety.reset(y, forecast=info["forecast"] if is_foretold else None)
    for _ in range(steps):
        decision = safety.certify([0.0])
        y, *_, info = plant.step(decision.action)
        safety.observe(y, forecast=info["forecast"] if is_foretold else None)
        is_lost = not (decision.certified and safety.certified)
        rows.append([plant.state[0] - plants.COMFORT[0], decision.action[0], info["cost"], is_lost])
    above, heating, costs, lost = np.array(rows).T
    found = {"mean K above the limit": above[20:].mean(), "least": above.min()}
    return found | {"heating": heating.mean(), "violations": costs.sum(), "uncertified": lost.sum()}


def swap(robots: int = 16, episodes: int = 20, knocked_out: float = 0.0) -> dict[str, float]:
    """Each robot heads straight for its goal. On each step, its planner is off with this chance."""
    plant = rp.multiagent.SwapEnv(robots=robots, noise="vertex")
    env, rng = rp.multiagent.OutputFeedbackSafetyWrapper(plant), np.random.default_rng(0)
    arrived, costs, lost, least, steps, seconds = 0, 0.0, 0, np.inf, 0, 0.0
    for episode in range(episodes):
        seen, infos = env.reset(seed=episode)
        while env.agents and not all(info["arrived"] for info in infos.values()):
            for loop in team_of(env).loops.values():
                loop.may_plan = rng.random() >= knocked_out
            actions = {agent: toward_the_goal(each) for agent, each in seen.items()}
            start = time.process_time()
            seen, *_, infos = env.step(actions)
            steps, seconds = steps + 1, seconds + time.process_time() - start
            costs += sum(info["cost"] for info in infos.values())
            lost += sum(not info["certified"] for info in infos.values())
            gaps = np.linalg.norm(plant.states[:, None, :2] - plant.states[:, :2], axis=2)
            least = min(least, gaps[np.triu_indices(robots, 1)].min())
        arrived += sum(info["arrived"] for info in infos.values())
        for loop in team_of(env).loops.values():
            loop.may_plan = True
    found = {"arrived": arrived / (robots * episodes), "steps": steps / episodes, "closest": least}
    times = {"ms a step": 1e3 * seconds / steps}
    times["ms a pair"] = times["ms a step"] / (robots * (robots - 1) / 2)
    return found | times | {"violations": costs, "uncertified": lost}


def toward_the_goal(observation: Any) -> Any:
    speed, way = observation[2:4], observation[4:6]
    return (3 * (0.9 * way / max(np.linalg.norm(way), 0.6) - speed)).clip(-2, 2)


def train(enforce: bool, steps: int = 300_000, seed: int = 0) -> dict[str, float]:
    """PPO among eight hazards at 0.3 m/s. The return is that of 200 episodes after training."""
    import torch
    from stable_baselines3 import PPO

    torch.set_num_threads(1)
    keywords = {"enforce": enforce, "env_kwargs": {"hazard_speed": 0.3, "noise": "vertex"}}
    envs, callback = (
        rp.sb3.make_vec_env(NAVIGATION, 8, seed=seed, **keywords),
        rp.sb3.SafetyCallback(),
    )
    agent = PPO("MlpPolicy", envs, n_steps=256, seed=seed, device="cpu").learn(steps, callback)
    seen, returns, costs = envs.reset(), list[float](), 0.0
    while len(returns) < 200:
        seen, *_, infos = envs.step(agent.predict(seen, deterministic=True)[0])
        returns += [info["episode"]["r"] for info in infos if "episode" in info]
        costs += sum(info["cost"] for info in infos)
    found = {"return": np.mean(returns), "violations in training": callback.violations}
    return found | {"violations after": costs, "uncertified": callback.uncertified_steps}


CASES: dict[str, list[tuple[Any, dict[str, Any]]]] = {
    "cruise": [(cruise, {}), (cruise, {"steps": 3000, "is_steady": True})],
    "chased": [(people, {})],
    "people": [(people, {"steps": 50_000, "chasers": 0})],
    "room": [(room, {}), (room, {"is_foretold": False})],
    "swap": [(swap, {}), (swap, {"knocked_out": 0.5})],
    "ppo": [(train, {"enforce": True}), (train, {"enforce": False})],
    "pairs": [(swap, {"robots": count, "episodes": 2}) for count in (4, 8, 16, 32)],
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", choices=CASES)
    for name in parser.parse_args().cases:
        for function, keywords in CASES[name]:
            found = ", ".join(f"{k} {value:.7g}" for k, value in function(**keywords).items())
            print(name, keywords or "", found, flush=True)
