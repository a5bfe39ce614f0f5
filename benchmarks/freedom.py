"""How much larger the fast tiers' correction is than the full NLP's, on the same problem."""

import sys

import gymnasium as gym
import numpy as np
from harness import CART, QUADROTOR, SPRING, proposals, show, system_of
from reference_nlp import Problem, ReferenceNlp, in_hindsight, record

import rpofsf_gym as rp

CASES = 3000


def measure(name: str, certificate: rp.Certificate, problems: list[Problem]) -> list[object]:
    reference = ReferenceNlp(certificate)
    span = np.ptp(certificate.system.input_bounds, axis=0).max()
    excesses, needless, failures = [], 0, 0
    for problem in problems:
        # An action that passed unchanged cannot be bettered.
        action = reference.closest(problem) if problem.decision.intervened else problem.proposed
        if action is None:
            failures += 1
            continue
        least = np.linalg.norm(action - problem.proposed) / span
        excesses.append(problem.decision.correction / span - least)
        needless += problem.decision.intervened and least < 1e-4 < excesses[-1]
    within = np.sum(np.array(excesses) <= 0.01) / CASES
    return [name, f"{within:.2%}", f"{max(excesses):.2%}", f"{needless / CASES:.2%}", failures]


def main() -> None:
    for env_id in (SPRING, CART, QUADROTOR):
        if not all(word in env_id for word in sys.argv[1:]):
            continue
        certificate = rp.synthesize(system_of(env_id))
        actions = proposals(certificate.system, "random", CASES)
        problems = record(gym.make(env_id), certificate, actions)
        rows = [measure("the planner's", certificate, problems)]
        if certificate.method == "local":
            # No planner knows these beforehand, and the NLP's answer may need larger ones.
            hindsight = [in_hindsight(certificate, problem) for problem in problems]
            rows.append(measure("the accepted plan's", certificate, hindsight))
        header = ["margins", "within 1 %", "worst", "safe but changed", "NLP failed"]
        show(f"{env_id}: {CASES} states and random actions", header, rows)


if __name__ == "__main__":
    main()
