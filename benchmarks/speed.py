"""The time of a step under uniform random actions, beside general solvers on the same problems.

All contestants take turns in short rounds, so that the machine's noise falls on each alike. Only a
rival's solve is timed: its estimate, margins and warm start come for free.
"""

import collections
import sys
import time
from typing import Any

import gymnasium as gym
import numpy as np
from harness import CART, QUADROTOR, SPRING, TimedWrapper, proposals, show, system_of
from reference_do_mpc import DoMpc
from reference_nlp import Problem, ReferenceNlp, record

import rpofsf_gym as rp

ROUNDS = 20


class Rival:
    def __init__(self, solver: Any, problems: list[Problem]) -> None:
        self._solver, self._problems = solver, problems
        self.seconds: list[float] = []
        self.agreements: list[bool] = []

    def run(self, count: int, tolerance: float) -> None:
        for problem in self._problems[len(self.seconds) :][:count]:
            arguments, start = self._solver.arguments(problem), time.perf_counter()
            solution = self._solver.solve(arguments)
            self.seconds.append(time.perf_counter() - start)
            action = self._solver.action(solution, arguments)
            gap = np.inf if action is None else abs(action - problem.decision.action).max()
            self.agreements.append(gap < tolerance)


def compare(env_id: str, steps: int, solves: int) -> None:
    system = system_of(env_id)
    certificate, actions = rp.synthesize(system), proposals(system, "random", steps)
    problems = record(gym.make(env_id), certificate, actions)
    ours = {"default": TimedWrapper(gym.make(env_id), certificate)}
    own = f"our problem, N = {certificate.horizon}"
    rivals = {f"IPOPT, {own}": Rival(ReferenceNlp(certificate), problems)}
    if env_id == SPRING:
        papers = rp.synthesize(system, method="lyapunov", horizon=40)
        theirs = record(gym.make(env_id), papers, actions[:solves])
        solvers = {"IPOPT": ReferenceNlp(papers), "Fatrop": ReferenceNlp(papers, "fatrop")}
        for name, solver in {**solvers, "do-mpc": DoMpc(papers)}.items():
            rivals[f"{name}, the paper's NLP, N = 40"] = Rival(solver, theirs)
    for batch in np.array_split(actions, ROUNDS):
        for wrapper in ours.values():
            wrapper.run(batch)
        for rival in rivals.values():
            rival.run(solves // ROUNDS, 0.01 * np.ptp(system.input_bounds, axis=0).max())

    def row(name: str, seconds: list[float], agrees: str) -> list[str]:
        figures = np.mean(seconds), *np.percentile(seconds, [50, 99, 100])
        ratio = figures[0] / np.mean(ours["default"].seconds)
        return [name, *(f"{1e6 * figure:.0f}" for figure in figures), f"{ratio:.2f}", agrees]

    rows = [row(name, wrapper.seconds, "") for name, wrapper in ours.items()]
    rows += [row(name, r.seconds, f"{np.mean(r.agreements):.0%}") for name, r in rivals.items()]
    header = ["us per step", "mean", "median", "99 %", "worst", "ratio", "same action"]
    show(f"{env_id}: {steps} steps, {solves} solves", header, rows)
    tiers = collections.Counter(problem.decision.tier for problem in problems)
    print("tiers:", ", ".join(f"{name} {n / steps:.2%}" for name, n in tiers.most_common()))


if __name__ == "__main__":
    for env_id, steps, solves in (
        (SPRING, 50_000, 400),
        (CART, 10_000, 600),
        # Enough steps to include the rare ones that use all their QPs.
        (QUADROTOR, 30_000, 1000),
        ("rpofsf/Quadrotor-v0", 2000, 200),
    ):
        if all(word in env_id for word in sys.argv[1:]):
            compare(env_id, steps, solves)
