"""The filter is the one that its user believes: after an assignment, a new context or an error."""

import contextlib
import functools

import gymnasium as gym
import numpy as np
import pytest
from helpers import SPRING, spring_certificate, wrapped
from plants import double_integrator

import rpofsf_gym as rp

Mode = gym.vector.AutoresetMode
HOLDERS = {
    "wrapper": wrapped,
    "scaled": lambda: rp.UnitScale(wrapped()),
    "vector": lambda: rp.vector.OutputFeedbackSafetyWrapper(gym.make_vec(SPRING, 2)),
    "filter": lambda: rp.SafetyFilter(spring_certificate()),
}


@pytest.mark.parametrize("name", ["certificate", "penalty", "enforce", "max_solves", "system"])
@pytest.mark.parametrize("make", HOLDERS.values(), ids=HOLDERS)
def test_an_assignment_that_would_be_ignored_is_refused(make, name):
    holder = make()
    before = getattr(holder, name, None)
    with pytest.raises(rp.InvalidInputError, match=f"{name}: cannot be assigned.*Make a new"):
        setattr(holder, name, 0)
    assert getattr(holder, name, None) is before


def test_an_outer_wrapper_passes_the_refusal_on_and_the_remedy_works():
    safe, other = wrapped(), spring_certificate(horizon=7)
    env = gym.wrappers.RecordEpisodeStatistics(safe)
    for name in "certificate", "on_uncertified":
        with pytest.raises(AttributeError, match=f"with {name}="):
            env.set_wrapper_attr(name, other)
    again = rp.OutputFeedbackSafetyWrapper(safe.env, certificate=other)
    assert again.certificate is other and again.reset(seed=0)[1]["certified"]


def test_an_inner_env_s_attribute_of_the_same_name_stays_in_reach():
    env = rp.UnitScale(wrapped(penalty=0.1))
    env.unwrapped.penalty = 1
    env.set_wrapper_attr("penalty", 2)
    assert env.get_wrapper_attr("penalty") == env.unwrapped.penalty == 2


def walled():
    return double_integrator(constraints=lambda x, u, c: [x[0] - c[0]], context=([0.4], [0.9]))


class Reporting(gym.Wrapper):
    """Reports `shown(context)` on each step, and has a sensor that can be made to lie."""

    def __init__(self, system=None, length=1000):
        super().__init__(gym.wrappers.TimeLimit(rp.envs.PlantEnv(system or walled()), length))
        self.shown, self.offset = lambda context: context, 0.0

    def reset(self, **arguments):
        observation, info = self.env.reset(**arguments)
        return observation, info | {"context": self.unwrapped.context}

    def step(self, action):
        observation, *rest, info = self.env.step(action)
        info["context"] = self.shown(self.unwrapped.context)
        return observation + np.float32(self.offset), *rest, info


@pytest.mark.parametrize(
    "shown", [np.copy, np.float32, list, lambda c: float(np.float32(c[0])), lambda c: None]
)
def test_an_unchanged_context_keeps_the_guarantee(shown):
    env = rp.OutputFeedbackSafetyWrapper(Reporting())
    env.env.shown = shown
    env.reset(seed=0)
    assert all(env.step([2.0])[-1]["certified"] for _ in range(20))


@pytest.mark.parametrize("estimator", ["set", "luenberger", "mhe"])
def test_a_context_changed_in_place_ends_the_guarantee_until_the_next_reset(estimator):
    env = rp.OutputFeedbackSafetyWrapper(Reporting(), estimator=estimator)
    env.reset(seed=0, options={"context": [0.8]})
    assert env.step([2.0])[-1]["certified"]
    env.unwrapped.context[0] = 0.5
    with pytest.warns(rp.UncertifiedWarning, match=r"context.*c\[0\] from 0.8 to 0.5"):
        assert not env.step([2.0])[-1]["certified"]
    env.unwrapped.context[0] = 0.8
    assert not any(env.step([2.0])[-1]["certified"] for _ in range(20))
    assert env.reset()[1]["certified"] and env.step([2.0])[-1]["certified"]


@pytest.mark.parametrize("shown", [lambda c: c + 1e-6, lambda c: c * np.nan, lambda c: [*c, 0]])
def test_any_other_context_obeys_on_uncertified(shown):
    system = double_integrator(
        dynamics=lambda x, u, p: [x[0] + 0.2 * x[1], x[1] + 0.2 * p[0] * u[0]],
        parameters=([0.9], [1.1]),
        constraints=lambda x, u, c: [x[0] - c[0]],
        context=([0.4], [0.9]),
    )
    cut, strict = (
        rp.OutputFeedbackSafetyWrapper(Reporting(system), on_uncertified=choice)
        for choice in ("truncate", "raise")
    )
    for env in cut, strict:
        env.env.shown = shown
        env.reset(seed=0)
    assert cut.step([0.0])[3]
    for _ in range(3):
        with pytest.raises(rp.UncertifiedError, match="context"):
            strict.step([0.0])


def vector_of(lengths, mode, **options):
    makers = [functools.partial(Reporting, length=length) for length in lengths]
    plants = gym.vector.SyncVectorEnv(makers, autoreset_mode=mode)
    envs = rp.vector.OutputFeedbackSafetyWrapper(plants, **options)
    envs.reset(seed=0)
    return envs, plants.envs


@pytest.mark.parametrize("mode", Mode)
def test_the_vector_wrapper_sees_a_changed_context_also_on_a_last_step(mode):
    envs, members = vector_of([9, 1, 1], mode)
    for member in members[:2]:
        member.unwrapped.context[0] -= 0.01
    with pytest.warns(rp.UncertifiedWarning, match=r"in env [01]: .*context") as caught:
        info = envs.step(np.zeros(3))[-1]
    last = info["final_info"] if mode == Mode.SAME_STEP else info
    assert len(caught) == 2 and not info["certified"][0]
    assert last["certified"][1:].tolist() == [False, True]


@pytest.mark.parametrize("mode", [Mode.NEXT_STEP, Mode.SAME_STEP])
@pytest.mark.parametrize("on_uncertified", ["raise", "warn"])
def test_an_env_that_ends_while_another_raises_gets_its_new_context(mode, on_uncertified):
    envs, (faulty, other) = vector_of([1000, 3], mode, on_uncertified=on_uncertified)
    old = other.unwrapped.context
    envs.step(np.zeros(2)), envs.step(np.zeros(2))
    faulty.offset = 0.5
    with pytest.raises((rp.UncertifiedError, rp.UncertifiedWarning), match=r"in env 0.*y\[0\]"):
        envs.step(np.zeros(2))
    if mode == Mode.NEXT_STEP:
        with contextlib.suppress(rp.UncertifiedError):
            envs.step(np.zeros(2))
    assert envs._batch.loops[1].context == other.unwrapped.context != old


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_a_reset_that_fails_halfway_demands_another(error, monkeypatch):
    def failing(**arguments):
        raise error

    envs, members = vector_of([9, 9], Mode.NEXT_STEP)
    with monkeypatch.context() as patch, pytest.raises(error):
        patch.setattr(members[1], "reset", failing)
        envs.reset()
    with pytest.raises(rp.CallOrderError):
        envs.step(np.zeros(2))
    envs.reset()
    assert envs.step(np.zeros(2))[-1]["certified"].all()


def test_a_hopeless_autoreset_demands_a_reset(monkeypatch):
    envs, members = vector_of([1, 1], Mode.SAME_STEP)
    reset = members[0].reset
    with monkeypatch.context() as patch, pytest.raises(rp.UncertifiableStartError):
        patch.setattr(members[0], "reset", lambda **_: reset(options={"state": [0.9, 1]}))
        envs.step(np.zeros(2))
    with pytest.raises(rp.CallOrderError):
        envs.step(np.zeros(2))
    assert envs.reset()[1]["certified"].all()


def test_the_autoreset_mode_is_the_env_s_own_and_not_that_of_shared_metadata():
    plants = gym.vector.SyncVectorEnv([lambda: Reporting(length=2)], autoreset_mode=Mode.SAME_STEP)
    plants.metadata = {"autoreset_mode": Mode.NEXT_STEP}
    envs = rp.vector.OutputFeedbackSafetyWrapper(plants)
    envs.reset(seed=0)
    envs.step([0.0]), envs.step([0.0])
    assert envs._batch.loops[0].context == plants.envs[0].unwrapped.context
    assert envs.metadata["autoreset_mode"] == Mode.SAME_STEP


class WithContext(gym.Wrapper):
    def __init__(self, system, context):
        super().__init__(rp.envs.PlantEnv(system))
        self._reported = context

    def reset(self, *, seed=None, options=None):
        observation, info = self.env.reset(seed=seed, options={"context": [self._reported]})
        return observation, info | {"context": self._reported}


def test_a_context_is_not_cut_to_the_type_of_the_first_env_s():
    system = double_integrator(constraints=lambda x, u, c: [x[0] + c[0] <= 0.9], context=(0, 0.5))
    makers = [functools.partial(WithContext, system, context) for context in (0, 0.5)]
    envs = rp.vector.OutputFeedbackSafetyWrapper(gym.vector.SyncVectorEnv(makers))
    assert envs.reset(seed=0)[1]["context"].tolist() == [0, 0.5]
    for _ in range(40):
        info = envs.step(np.full((2, 1), 2.0))[-1]
        assert info["certified"].all() and not info["cost"].any()
