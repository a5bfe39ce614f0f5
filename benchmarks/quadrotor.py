"""The quadrotors under hostile actions and corner noise."""

import sys

import gymnasium as gym
import numpy as np
from harness import QUADROTOR, proposals, show, system_of, timed_synthesis
from zoo_table import stress

import rpofsf_gym as rp
from rpofsf_gym._search.planning.planner import guides
from rpofsf_gym._trusted.certificate import proof_of

STEPS = 10_000
OBSTACLE = np.array([0.8, 0, 0, 0, 0, 0])


def fly(certificate: rp.Certificate, obstacle: bool, kind: str) -> list[object]:
    plant = gym.make(QUADROTOR, obstacle=obstacle, noise="vertex")
    env = rp.OutputFeedbackSafetyWrapper(plant, certificate)
    actions = None if kind == "at the obstacle" else proposals(certificate.system, kind, STEPS)
    rng, goal = np.random.default_rng(0), OBSTACLE
    (estimate, _), states, counts = env.reset(seed=0), [], np.zeros(3, int)
    for step in range(STEPS):
        if step % 50 == 0:
            goal = OBSTACLE + rng.uniform(-0.25, 0.25, 6) * [1, 0, 1, 0, 0, 0]
        aimed = 2 * guides(proof_of(certificate))[0].gains[0] @ (estimate - goal)
        estimate, _, _, truncated, info = env.step(aimed if actions is None else actions[step])
        states.append(env.get_wrapper_attr("state"))
        counts += info["cost"] > 0, not info["certified"], info["backup_steps"] > 0
        if truncated:
            estimate, _ = env.reset()
    reached = (np.abs(states) / certificate.system.state_bounds[1]).max()
    gap = np.linalg.norm((states - OBSTACLE)[:, [0, 2]], axis=1).min() - 0.3
    figures = f"{counts[2] / STEPS:.2%}", f"{reached:.2%}", f"{gap:.4f}" if obstacle else "-"
    return [kind, *counts[:2], *figures]


def main(parts: list[str]) -> None:
    for obstacle in [part == "obstacle" for part in parts if part in ("obstacle", "open")]:
        certificate, seconds = timed_synthesis(system_of(QUADROTOR, obstacle=obstacle))
        show(
            f"obstacle={obstacle}: {certificate!r} in {seconds:.1f} s; {STEPS} steps a row",
            ["actions", "violations", "uncertified", "stored plan", "reached", "gap in m"],
            [fly(certificate, obstacle, k) for k in ("random", "bang-bang", "at the obstacle")],
        )
    if "twelve" in parts:
        certificate, seconds = timed_synthesis(system_of("rpofsf/Quadrotor-v0"))
        print(f"\n{certificate!r} in {seconds:.1f} s; 3000 steps:", stress(certificate, 3000))


if __name__ == "__main__":
    main(sys.argv[1:] or ["obstacle", "open", "twelve"])
