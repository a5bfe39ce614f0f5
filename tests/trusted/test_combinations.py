"""Features in random combinations, with the ending in service and the worst noise found."""

import combinations
import numpy as np
import pytest
from helpers import slow
from plants import zoo

import rpofsf_gym as rp

# Every ending, and each feature with several of them. `benchmarks/combinations.py` runs more.
SEEDS = [0, 2, 6, 7, 9, slow(25), 57, 97]
# The same with an output that takes `u`.
SEEDS += [208, 217, 406, slow(504), slow(599)]
# The same with a local tube.
SEEDS += [slow(1004), 1008, 1013]
# With a jump and an expansion in parts, and coasting to a standstill.
SEEDS += [2000, slow(2002), slow(2004), 2010]
# With a clock, fuel, or heat that cannot go negative; and with an end to the episode.
SEEDS += [slow(3006), slow(3009), 3001, slow(3007)]
# With an input that saturates.
SEEDS += [slow(4000), 4002]
# With signals, and forecasts that are broken.
SEEDS += [10002, 10009, slow(10000), slow(11004), slow(13006), slow(14002)]


@pytest.mark.parametrize("seed", SEEDS)
def test_no_noise_breaks_a_random_combination_of_features(seed):
    outcome = combinations.attack(seed)
    assert outcome.fault is None and outcome.ending_steps > 20


def rotor():
    return rp.System(
        dynamics=lambda x, u: [x[0] + 0.05 * x[1], x[1] + 0.05 * u[0]],
        output=lambda x, p: [x[0], x[1] + p[0] * np.sin(x[0])],
        constraints=lambda x, u: [x[1] <= 2.5],
        state_bounds=([-np.inf, 1], [np.inf, 3]),
        angles=[0],
        input_bounds=([-10], [10]),
        parameters=([-0.05], [0.05]),
        process_noise=[0, 2e-3],
        measurement_noise=[0.02, 1e-3],
        initial_state=([0, 2.3], [0, 2.47]),
    )


@pytest.mark.parametrize(
    "system",
    [
        rotor,
        lambda: rp.System(
            **zoo.wheel()
            | {
                "angles": [0],
                "state_bounds": ([0, 5], [1, 50]),
                "initial_state": ([0, 20], [0, 21]),
            }
        ),
    ],
)
def test_a_moving_ending_is_renewed_without_any_qp(system):
    env = rp.OutputFeedbackSafetyWrapper(rp.envs.PlantEnv(system()), max_solves=0)
    env.reset(seed=0)
    infos = [env.step([10.0])[-1] for _ in range(1200)]
    assert all(info["certified"] and not info["cost"] for info in infos)
    assert env.unwrapped.state[0] > 2 * np.pi * 15
