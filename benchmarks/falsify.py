"""The audit, over every built-in plant and every method that certifies it."""

import sys

import gymnasium as gym
from harness import CART, QUADROTOR, SPRING, show, system_of

import rpofsf_gym as rp

BUDGETS = {
    (SPRING, "reachable"): 1_000_000,
    (SPRING, "lyapunov"): 50_000,
    (SPRING, "local"): 150_000,
    (CART, "reachable"): 120_000,
    (CART, "local"): 20_000,
    (QUADROTOR, "local"): 30_000,
    ("rpofsf/Quadrotor-v0", "local"): 3000,
}


def main() -> int:
    rows, failures = [], 0
    for (env_id, method), steps in BUDGETS.items():
        report = rp.audit(
            gym.make(env_id, noise="vertex"),
            rp.synthesize(system_of(env_id), method=method),
            steps=steps,
            true_state=lambda env: env.get_wrapper_attr("state"),
        )
        print(env_id, method, report, flush=True)
        failures += not report
        done = report.env_steps + report.model_steps
        rows.append([env_id, method, done, len(report.findings), f"{report.closest_approach:.1e}"])
    show("Audit", ["env", "method", "steps", "findings", "closest approach"], rows)
    return failures


if __name__ == "__main__":
    sys.exit(main())
