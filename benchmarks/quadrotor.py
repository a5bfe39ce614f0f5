"""The planar quadrotor under hostile actions and corner noise, and a try at twelve states."""

import dataclasses
import sys
import time

import gymnasium as gym
import numpy as np
import plants
from harness import QUADROTOR, proposals, show, system_of, timed_synthesis

import rpofsf_gym as rp

STEPS = 34_000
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
        aimed = 2 * certificate._tube.terminal.gain @ (estimate - goal)
        estimate, _, _, truncated, info = env.step(aimed if actions is None else actions[step])
        states.append(env.get_wrapper_attr("state"))
        counts += info["cost"] > 0, not info["certified"], info["backup_steps"] > 0
        if truncated:
            estimate, _ = env.reset()
    reached = (np.abs(states) / certificate.system.state_bounds[1]).max()
    gap = np.linalg.norm((states - OBSTACLE)[:, [0, 2]], axis=1).min() - 0.3
    figures = f"{counts[2] / STEPS:.2%}", f"{reached:.2%}", f"{gap:.4f}" if obstacle else "-"
    return [kind, *counts[:2], *figures]


def try_twelve_states(noise_share: float) -> bool:
    system, start = plants.quadrotor(), time.perf_counter()
    names = "process_noise", "measurement_noise"
    system = dataclasses.replace(system, **{n: noise_share * getattr(system, n) for n in names})
    print(f"\nTwelve states, with {noise_share:.0%} of the planar quadrotor's noise", flush=True)
    try:
        certificate, seconds = timed_synthesis(system)
    except rp.SynthesisError as error:
        print(f"After {time.perf_counter() - start:.0f} s, {error}")
        return False
    print(f"{certificate!r} in {seconds:.0f} s", flush=True)
    plant, start = rp.envs.PlantEnv(system, noise="vertex"), time.perf_counter()
    # Uncapped, the many steps on which the SQP fails go to IPOPT and take seconds.
    safety_filter, steps = rp.SafetyFilter(certificate, max_solves=20), []
    safety_filter.reset(plant.reset(seed=0)[0])
    for action in proposals(system, "bang-bang", 300):
        decision = safety_filter.certify(action)
        y, *_, info = plant.step(decision.action)
        safety_filter.observe(y)
        steps.append(
            (info["cost"], not decision.certified, decision.backup_steps > 0, *plant.state)
        )
    reached = (np.abs(steps)[:, 3:] / system.state_bounds[1]).max()
    each = (time.perf_counter() - start) / len(steps)
    row = [*np.sum(steps, axis=0)[:3].astype(int), f"{reached:.0%}", f"{1e3 * each:.0f}"]
    header = ["violations", "uncertified", "stored plan", "reached", "ms per step"]
    show(f"{len(steps)} steps of bang-bang actions", header, [row])
    return True


def main(parts: list[str]) -> None:
    for obstacle in [part == "obstacle" for part in parts if part in ("obstacle", "open")]:
        certificate, seconds = timed_synthesis(system_of(QUADROTOR, obstacle=obstacle))
        show(
            f"obstacle={obstacle}: {certificate!r} in {seconds:.1f} s; {STEPS} steps a row",
            ["actions", "violations", "uncertified", "stored plan", "reached", "gap in m"],
            [fly(certificate, obstacle, k) for k in ("random", "bang-bang", "at the obstacle")],
        )
    if "twelve" in parts:
        any(map(try_twelve_states, (1.0, 0.5, 0.25, 0.1)))


if __name__ == "__main__":
    main(sys.argv[1:] or ["obstacle", "open", "twelve"])
