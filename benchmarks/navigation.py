"""The time of a step among hazards, beside IPOPT on the same problem."""

import time
from typing import Any

import casadi as ca
import gymnasium as gym
import numpy as np
from harness import TimedWrapper, proposals, show

import rpofsf_gym as rp
from rpofsf_gym._runtime.loop import FilterLoop
from rpofsf_gym._support.validation import Array
from rpofsf_gym.envs._navigation import ROOM, _radius

NAVIGATION, STEPS, SOLVES, ROUNDS = "rpofsf/Navigation-v0", 20_000, 1000, 20


class Ipopt:
    """One step, whose box must clear the walls and each hazard. The box's size comes for free."""

    def __init__(self, system: rp.System, hazards: int) -> None:
        u, p = ca.SX.sym("u", 2), ca.SX.sym("p", 7 + 2 * hazards)
        state, target, margin, centres = ca.vertsplit(p, [0, 3, 5, 7, p.numel()])
        place = system.dynamics(state, u, np.zeros(2))[:2]
        gaps = [ca.fmax(ca.fabs(place - centre) - margin, 0) for centre in ca.vertsplit(centres, 2)]
        rows = [_radius(hazards) ** 2 - ca.sumsqr(gap) for gap in gaps]
        rows += [side * place + margin - ROOM for side in (-1, 1)]
        problem = {"x": u, "p": p, "f": ca.sumsqr(u - target), "g": ca.vertcat(*rows)}
        options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
        self._solver = ca.nlpsol("reference", "ipopt", problem, options)
        self._low, self._high = map(ca.DM, system.input_bounds)
        self.seconds, self.agreements = list[float](), list[bool]()

    def run(self, problems: list[tuple[Array, Array]]) -> None:
        for parameters, ours in problems:
            p, guess, start = ca.DM(parameters), ca.DM([0, parameters[4]]), time.perf_counter()
            found = self._solver(x0=guess, p=p, lbx=self._low, ubx=self._high, ubg=0)["x"]
            self.seconds.append(time.perf_counter() - start)
            self.agreements.append(abs(found.full().ravel() - ours).max() < 0.06)


def problems_of(env: Any, certificate: rp.Certificate, actions: Array) -> list[tuple[Array, Array]]:
    loop, found = FilterLoop(certificate, action_dtype=np.float32), []
    for episode, batch in enumerate(np.split(actions, len(actions) // 100)):
        y, info = env.reset(seed=episode)
        loop.reset(y[:3], None, info["context"])
        for action in batch:
            applied, state = loop.certify(action, "certify")[0], loop.estimator.estimate.centre[:3]
            margin = loop.checker.accepted.lasting[:2]
            found.append((np.concatenate([state, action, margin, info["context"]]), applied))
            loop.observe(env.step(applied)[0][:3])
    return found


def main() -> None:
    contestants = []
    for hazards in (8, 16, 32, 64):
        env = gym.make(NAVIGATION, hazards=hazards)
        certificate = rp.synthesize(env.get_wrapper_attr("system"))
        actions = proposals(certificate.system, "random", STEPS)
        problems = problems_of(env, certificate, actions[:SOLVES])
        ours, theirs = TimedWrapper(env, certificate), Ipopt(certificate.system, hazards)
        contestants.append((hazards, ours, theirs, problems))
    for k, batch in enumerate(np.split(actions, ROUNDS)):
        for _, ours, theirs, problems in contestants:
            ours.run(batch)
            theirs.run(problems[k::ROUNDS])
    rows = []
    for hazards, ours, theirs, _ in contestants:
        own, other = 1e6 * np.mean(ours.seconds), 1e6 * np.mean(theirs.seconds)
        figures = f"{own:.1f}", f"{other:.0f}", f"{other / own:.0f}"
        rows.append([hazards, *figures, f"{np.mean(theirs.agreements):.1%}"])
    show("Navigation", ["hazards", "ours, us", "IPOPT, us", "ratio", "same action"], rows)


if __name__ == "__main__":
    main()
