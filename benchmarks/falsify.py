"""The audit, over every built-in plant with each method that certifies it, and over the zoo.

python benchmarks/falsify.py [text that the chosen names contain]
"""

import functools
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import gymnasium as gym
from harness import CART, QUADROTOR, SPRING, show, system_of
from plants import discrete_plants, uncertain_plants
from zoo_table import CASES

import rpofsf_gym as rp
from rpofsf_gym._trusted.certificate import proof_of

# In fewer steps, the audit has no time for an outage in which the ending serves for 1,000.
LEAST = 8000


class Trial(NamedTuple):
    system: Callable[[], rp.System]
    steps: int = LEAST
    request: dict[str, Any] | None = None
    env_id: str | None = None


def built_in(env_id: str, steps: int, **request: Any) -> Trial:
    return Trial(functools.partial(system_of, env_id), steps, request, env_id)


def written(plant: Callable[[], Any], steps: int = LEAST) -> Trial:
    return Trial(lambda: rp.System(**plant()), steps)


TRIALS = {
    "spring, reachable": built_in(SPRING, 12_000_000, method="reachable"),
    "Navigation": built_in("rpofsf/Navigation-v0", 3_000_000),
    "spring, between samples": built_in(SPRING, 1_000_000, between_samples=True),
    "spring, lyapunov": built_in(SPRING, 50_000, method="lyapunov"),
    "spring, local": built_in(SPRING, 300_000, method="local"),
    "cart-pole, reachable": built_in(CART, 200_000, method="reachable"),
    "cart-pole, local": built_in(CART, 30_000, method="local"),
    "planar quadrotor": built_in(QUADROTOR, 30_000),
    "12-state quadrotor": built_in("rpofsf/Quadrotor-v0", LEAST),
    "uncertain spring": Trial(uncertain_plants.spring, 50_000),
    "uncertain cart-pole": Trial(uncertain_plants.cart_pole),
    "uncertain pendulum": Trial(uncertain_plants.pendulum),
    "uncertain crane": Trial(uncertain_plants.crane),
    "uncertain quadrotor": Trial(uncertain_plants.laden_quadrotor),
    "uncertain lift": Trial(uncertain_plants.lift, 50_000),
    "CartPole-v1": written(discrete_plants.cart_pole),
    "geared_pendulum": written(discrete_plants.geared_pendulum, 50_000),
    "thermostat": written(discrete_plants.thermostat, 50_000),
    "thrusters": written(discrete_plants.thrusters, 50_000),
}
QUICK = (
    "wheel",
    "delayed",
    "mujoco_reacher",
    "unicycle, slipping",
    "point_robot",
    "battery, no drift",
)
SLOW = "pendulum", "scg_cartpole", "scg_quad2d", "mujoco_pendulum", "arm", "fed_batch"
for name, case in CASES.items():
    TRIALS[name] = written(
        case.plant, 450_000 if name in QUICK else 10_000 if name in SLOW else 40_000
    )


def audit(name: str) -> list[Any]:
    trial, start = TRIALS[name], time.perf_counter()
    certificate = rp.synthesize(trial.system(), **trial.request or {})
    plant: gym.Env[Any, Any]
    if trial.env_id is None:
        plant = gym.wrappers.TimeLimit(rp.envs.PlantEnv(certificate.system, noise="vertex"), 300)
    else:
        plant = gym.make(trial.env_id, noise="vertex")
    report = rp.audit(
        plant, certificate, steps=trial.steps, true_state=lambda env: env.get_wrapper_attr("state")
    )
    print(f"{name}, {time.perf_counter() - start:.0f} s: {report}", flush=True)
    ending, done = proof_of(certificate).tube.ending, report.env_steps + report.model_steps
    figures = len(report.findings), f"{report.closest_approach:.1e}"
    return [name, ending.description, done, report.longest_ending, *figures]


def main() -> int:
    names = [name for name in TRIALS if any(text in name for text in sys.argv[1:] or [""])]
    with ProcessPoolExecutor() as pool:
        rows = list(pool.map(audit, names))
    header = ["plant", "plans end", "steps", "ending served", "findings", "closest approach"]
    show(f"Audit, {sum(row[2] for row in rows):,} steps", header, rows)
    return sum(row[4] for row in rows)


if __name__ == "__main__":
    sys.exit(main())
