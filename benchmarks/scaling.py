"""How the time of a step grows with the horizon and with the number of states."""

import gymnasium as gym
import numpy as np
from harness import SPRING, TimedWrapper, proposals, show, system_of, timed_synthesis
from plants import chain_of_masses

import rpofsf_gym as rp


def race(certificates: list[rp.Certificate], steps: int) -> list[list[object]]:
    wrappers = [
        TimedWrapper(gym.wrappers.TimeLimit(rp.envs.PlantEnv(c.system), 100), c)
        for c in certificates
    ]
    for batch in np.array_split(proposals(certificates[0].system, "random", steps), 20):
        for wrapper in wrappers:
            wrapper.run(batch)
    means = [np.mean(wrapper.seconds) for wrapper in wrappers]
    return [
        [c.system.n_states, c.method, c.horizon, f"{1e6 * mean:.0f}", f"{mean / means[0]:.1f}"]
        for c, mean in zip(certificates, means, strict=True)
    ]


def main() -> None:
    header = ["states", "method", "horizon", "us per step", "ratio"]
    springs = [rp.synthesize(system_of(SPRING), horizon=n) for n in (10, 20, 40, 100)]
    show("Mass-spring-damper", header, race(springs, 20_000))
    chains = [timed_synthesis(chain_of_masses(count)) for count in (1, 2, 4, 6)]
    rows = race([certificate for certificate, _ in chains], 600)
    rows = [[*row, f"{seconds:.1f} s"] for row, (_, seconds) in zip(rows, chains, strict=True)]
    show("Chain of masses", [*header, "synthesis"], rows)


if __name__ == "__main__":
    main()
