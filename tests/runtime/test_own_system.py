"""An env's own `system` against the certificate's."""

import contextlib
import functools

import gymnasium as gym
import numpy as np
import pytest
from plants import double_integrator

import rpofsf_gym as rp
from rpofsf_gym.envs import PlantEnv


def moved(x, push):
    return [x[0] + 0.2 * x[1] + 0.02 * push, x[1] + 0.2 * push]


def gain(spread):
    return {
        "dynamics": lambda x, u, p: moved(x, p[0] * u[0]),
        "parameters": (1 - spread, 1 + spread),
    }


def gust(size):
    return {"dynamics": lambda x, u, w: moved(x, u[0] + w[0]), "disturbances": (-size, size)}


def wall(low):
    return {"constraints": lambda x, u, c: [x[0] - c[0]], "context": (low, 0.9)}


def slant(limit):
    return {"constraints": lambda x, u: [x[0] + x[1] <= limit]}


SLANTED = np.array([[0.001], [0.002]])
# What is named; the changes to the more demanding System; and those to the other.
PAIRS = [
    ("state_bounds", {"state_bounds": ([-1, -1], [0.999, 1])}, {}),
    ("state_bounds", {}, {"state_bounds": ([-np.inf, -1], [1, 1])}),
    (
        "state_bounds",
        {"state_bounds": ([-1, -1], [0.6, 1])},
        {"constraints": lambda x, u: [x[0] <= 0.7]},
    ),
    ("input_bounds", {"input_bounds": (-1.9, 2)}, {}),
    ("constraints", slant(1.5), {}),
    ("constraints", slant(1.499), slant(1.5)),
    ("constraints", {"constraints": lambda x, u: [np.hypot(*(x - 0.7)) >= 0.003]}, {}),
    (
        "constraints",
        {"constraints": lambda x, u: [x[0] <= 0.6]},
        {"state_bounds": ([-1, -1], [0.7, 1])},
    ),
    ("process_noise", {"process_noise": [0.001, 0.0021]}, {}),
    ("process_noise", {}, {"process_noise": SLANTED}),
    ("measurement_noise", {"measurement_noise": 0.006}, {}),
    ("initial_state", {"initial_state": ([-0.2, -0.05], [0.3, 0.05])}, {}),
    ("parameters", gain(0.1), gain(0.05)),
    ("parameters", gain(0.1), {}),
    ("disturbances", gust(0.1), gust(0.05)),
    ("disturbances", gust(0.1), {}),
    ("disturbances", gust(0.01) | {"process_noise": [0.001, 0.002]}, gust(0.001)),
    ("context", wall(0.4), wall(0.5)),
]


def wrap(own, certified, **options):
    certificate = rp.synthesize(double_integrator(**certified))
    plant = PlantEnv(double_integrator(**own))
    plant.action_space = gym.spaces.Box(-2, 2, (1,))
    return rp.OutputFeedbackSafetyWrapper(plant, certificate, **options)


@pytest.mark.parametrize(("field", "demanding", "lenient"), PAIRS)
def test_a_certificate_must_be_as_cautious_as_the_env_s_system(field, demanding, lenient):
    with pytest.warns(UserWarning, match=f"env.system is not covered.*{field}"):
        wrap(demanding, lenient)
    assert wrap(lenient, demanding).reset(seed=0)[1]["certified"]


@pytest.mark.parametrize(
    ("field", "own"),
    [
        ("dynamics", {"dynamics": lambda x, u: moved(x, 1.001 * u[0])}),
        ("output", {"output": lambda x: [x[0] + 0.001]}),
    ],
)
def test_another_function_is_named_unless_the_noise_covers_it(field, own):
    with pytest.warns(UserWarning, match=f"its {field} differs"):
        env = wrap(own, {})
    assert wrap(own, {"process_noise": 0.003, "measurement_noise": 0.007}).reset()[1]["certified"]
    remedy = rp.synthesize(env.unwrapped.system)
    assert rp.OutputFeedbackSafetyWrapper(env.env, remedy).reset()[1]["certified"]


def test_another_way_to_write_the_same_plant_is_no_difference():
    own = {
        "dynamics": lambda x, u: [x[0] + (10 * x[1] + u[0]) / 50, (5 * x[1] + u[0]) / 5],
        "constraints": lambda x, u: [x[0] / 3 + x[1] / 3 - 0.5],
        "output": lambda x: [1000 * x[0]],
        "measurement_noise": 5,
        "state_names": None,
    }
    assert wrap(own, slant(1.5), measurement=lambda y: y / 1000).reset(seed=0)[1]["certified"]


def test_a_system_that_is_replaced_is_named_once_at_the_next_reset():
    env = wrap({}, {})
    env.set_wrapper_attr("system", double_integrator(**slant(1.5)))
    with pytest.warns(UserWarning, match="constraints"):
        env.reset(seed=0)
    assert env.reset()[1]["certified"]


@pytest.mark.parametrize(
    "kind",
    [gym.vector.SyncVectorEnv, functools.partial(gym.vector.AsyncVectorEnv, context="spawn")],
)
def test_each_member_of_a_vector_env_counts(kind):
    usual, noisy = double_integrator(), double_integrator(measurement_noise=0.006)
    makers = [functools.partial(PlantEnv, system) for system in (usual, noisy)]
    with contextlib.closing(kind(makers)) as plants:
        with pytest.warns(UserWarning, match="measurement_noise"):
            envs = rp.vector.OutputFeedbackSafetyWrapper(plants, rp.synthesize(usual))
        plants.set_attr("system", [usual, double_integrator(**slant(1.5))])
        with pytest.warns(UserWarning, match="constraints"):
            envs.reset(seed=0)


def test_a_member_s_new_system_is_named_at_its_autoreset():
    plants = gym.vector.SyncVectorEnv(
        [lambda: gym.wrappers.TimeLimit(PlantEnv(double_integrator()), 1)]
    )
    envs = rp.vector.OutputFeedbackSafetyWrapper(plants)
    envs.reset(seed=0)
    plants.set_attr("system", double_integrator(**slant(1.5)))
    envs.step([0.0])
    with pytest.warns(UserWarning, match="constraints"):
        envs.step([0.0])
