"""`episode_steps` and `physical_bounds` as a user meets them, and the advice to declare them."""

import dataclasses
import pickle
import re

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from helpers import slow
from plants import restless, survey, zoo
from zoo_table import stress

import rpofsf_gym as rp
from rpofsf_gym._model.system import fields_of


def tank(**changes):
    """It can only be drained, and noise adds up."""
    fields = {
        "dynamics": lambda x, u: x - 0.1 * u,
        "output": lambda x: x,
        "state_bounds": ([0.2], [1.1]),
        "input_bounds": ([0], [1]),
        "process_noise": [1e-3],
        "measurement_noise": [0.005],
        "initial_state": ([0.9], [1.0]),
        "episode_steps": 12,
    }
    return rp.System(**fields | changes)


def dose(**changes):
    fields = {
        "dynamics": lambda x, u: 0.9 * x + 0.2 * u,
        "state_bounds": ([0], [1]),
        "physical_bounds": (0, np.inf),
        "initial_state": [0.0],
        "episode_steps": None,
    }
    return tank(**fields | changes)


def true_state(env):
    return env.unwrapped.state


@pytest.mark.parametrize("enforce", [True, False])
def test_the_wrapper_truncates_at_the_end_of_each_episode(enforce):
    env = rp.OutputFeedbackSafetyWrapper(rp.envs.PlantEnv(tank()), enforce=enforce)
    for seed in range(2):
        env.reset(seed=seed)
        env = pickle.loads(pickle.dumps(env))
        steps = [env.step([1.0]) for _ in range(12)]
        assert [step[3] for step in steps] == [False] * 11 + [True]
        assert all(step[4]["certified"] == enforce for step in steps)
        assert any(step[4]["cost"] for step in steps) != enforce


def test_nothing_is_certified_past_the_end():
    plant, certificate = rp.envs.PlantEnv(tank()), rp.synthesize(tank())
    assert "the guarantee ends 12 steps after a reset" in str(certificate)
    safety, verdicts = rp.SafetyFilter(certificate), []
    safety.reset(plant.reset(seed=0)[0])
    for _ in range(15):
        decision = safety.certify([0.0])
        safety.observe(plant.step(decision.action)[0])
        verdicts.append((decision.certified, safety.certified))
    assert verdicts == [(True, True)] * 12 + [(False, False)] * 3
    assert "episode_steps" in safety.fault
    safety.reset(plant.reset()[0])
    assert safety.certify([0.0]).certified


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("limit", [None, 12])
def test_so_does_the_vector_wrapper(mode, limit):
    def make():
        plant = rp.envs.PlantEnv(tank())
        return gym.wrappers.TimeLimit(plant, limit) if limit else plant

    inner = gym.vector.SyncVectorEnv([make] * 2, autoreset_mode=mode)
    envs = rp.vector.OutputFeedbackSafetyWrapper(inner, on_uncertified="raise")
    envs.reset(seed=0)
    ends = [k for k in range(1, 27) if envs.step(np.ones((2, 1)))[3].all()]
    assert ends == [12, 24 + (mode == AutoresetMode.NEXT_STEP)]


def test_a_longer_time_limit_is_warned_of():
    def make():
        return gym.wrappers.TimeLimit(rp.envs.PlantEnv(tank()), 20)

    with pytest.warns(UserWarning, match="declare episode_steps=20"):
        rp.OutputFeedbackSafetyWrapper(make())
    with pytest.warns(UserWarning, match="declare episode_steps=20"):
        rp.vector.OutputFeedbackSafetyWrapper(gym.vector.SyncVectorEnv([make]))
    rp.OutputFeedbackSafetyWrapper(make(), rp.synthesize(tank(episode_steps=20)))


def test_ordinary_ways_to_write_them_are_read():
    assert tank(episode_steps=1.2 / 0.1) == tank(episode_steps=np.int64(12)) == tank()
    assert dose(physical_bounds=[(0, np.inf)]) == dose() != dose(physical_bounds=None)
    assert dose(physical_bounds=(0, None), episode_steps=np.inf) == dose()
    assert pickle.loads(pickle.dumps(dose())).physical_bounds[0] == 0


@pytest.mark.parametrize(
    "changes",
    [
        *({"episode_steps": steps} for steps in (0, 2.5, True, "9", np.nan)),
        *({"physical_bounds": box} for box in [(1, 0), (2, 3), (0, 0.5), ([0, 0], [1, 1]), 0]),
    ],
)
def test_bad_ones_are_named(changes):
    with pytest.raises(rp.InvalidInputError, match=next(iter(changes))):
        tank(**changes)


def test_the_plant_s_noise_stops_at_a_physical_bound():
    env = rp.OutputFeedbackSafetyWrapper(rp.envs.PlantEnv(dose(), noise="vertex"))
    env.reset(seed=0)
    states = []
    for step in range(80):
        info = env.step([float(step >= 40)])[-1]
        assert info["certified"] and not info["cost"] and (step >= 40 or not info["intervened"])
        states.append(true_state(env)[0])
    assert min(states) == 0 and max(states) > 0.98


def test_the_audit_tests_physical_bounds():
    assert rp.audit(rp.envs.PlantEnv(dose()), steps=200, true_state=true_state).passed
    unbounded = rp.envs.PlantEnv(dose(physical_bounds=None, state_bounds=([-1], [1])))
    report = rp.audit(unbounded, rp.synthesize(dose()), steps=2000, true_state=true_state)
    assert "outside the declared physical_bounds" in report.findings[0].message
    with pytest.warns(UserWarning, match="its physical_bounds are wider"):
        rp.OutputFeedbackSafetyWrapper(unbounded, rp.synthesize(dose()))
    # The model itself may cross them, where no reading shows it.
    wrong = dose(input_bounds=([-0.1], [1]))
    assert "physical_bounds" in str(rp.audit(rp.envs.PlantEnv(wrong), steps=2000))


def test_the_audit_starts_anew_at_the_end_of_an_episode():
    report = rp.audit(rp.envs.PlantEnv(tank()), steps=200, true_state=true_state)
    assert report.passed and report.model_steps == 150


def test_a_load_that_follows_a_table_is_planned_to_the_end():
    def load(time):
        return np.interp(time, [0, 10, 15, 20], [0.0, 0.0, 0.08, 0.0])

    system = tank(
        dynamics=lambda x, u: [x[0] + 0.02 * u[0] - load(x[1]), x[1] + 1],
        state_bounds=([0.2, -np.inf], [1.1, np.inf]),
        input_bounds=([-1], [1]),
        process_noise=[1e-3, 0],
        measurement_noise=[0.005, 0],
        initial_state=([0.4, 0], [0.5, 0]),
        episode_steps=20,
    )
    found = stress(rp.synthesize(system), 200)
    assert found.violations == found.uncertified == 0 and found.reached > 0.9
    assert found.on_stored_plan < 0.1


def following_the_advice(system, message):
    lines = re.findall(r"[Aa]dd (\w+=.*?) to the System", message)
    assert lines, message
    changes = eval(f"dict({', '.join(lines)})", {"np": np})
    return dataclasses.replace(system, **changes)


@pytest.mark.parametrize(
    ("plant", "state", "declaration"),
    [
        (survey.epidemic, "x[1]", "physical_bounds"),
        slow(zoo.battery, "soc", "episode_steps"),
        (
            lambda: fields_of(tank(episode_steps=None, process_noise=[1e-4])),
            "x[0]",
            "episode_steps",
        ),
        (lambda: survey.microgrid() | {"angles": []}, "x[1]", "angles"),
        slow(survey.lander, "x[4]", "episode_steps"),
        slow(survey.spacecraft, "x[0]", "episode_steps"),
        slow(survey.fed_batch, "x[1]", "physical_bounds"),
        slow(lambda: restless.reaction_wheels() | {"episode_steps": None}, "x[6]", "episode_steps"),
    ],
)
def test_a_refusal_names_the_state_and_a_line_that_helps(plant, state, declaration):
    system = rp.System(**plant())
    with pytest.raises(rp.SynthesisError) as refusal:
        rp.synthesize(system)
    message = str(refusal.value)
    assert state in message and f"{declaration}=" in message and "Widen" not in message
    found = stress(rp.synthesize(following_the_advice(system, message)), 150)
    assert found.violations == found.uncertified == 0 and found.on_stored_plan < 0.1


def test_a_start_on_a_bound_is_told_to_declare_it():
    lagged = dose(
        dynamics=lambda x, u: [0.9 * x[0] + 0.1 * x[1], 0.5 * x[1] + u[0]],
        state_bounds=([0, 0], [1, 2]),
        process_noise=[1e-3, 0],
        measurement_noise=0.005,
        initial_state=[0, 0],
    )
    system = dataclasses.replace(lagged, physical_bounds=None)
    with pytest.warns(UserWarning, match=r"x\[0\] below 0") as caught:
        rp.synthesize(system)
    found = stress(rp.synthesize(following_the_advice(system, str(caught[0].message))), 60)
    assert found.violations == found.uncertified == 0 and found.on_stored_plan < 0.1
