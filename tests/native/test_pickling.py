import copy
import functools
import pickle

import cloudpickle
import gymnasium as gym
import joblib
import numpy as np
import pytest
from helpers import SPRING, Loop, spring_certificate, wrapped

import rpofsf_gym as rp
from rpofsf_gym._native import Record, Vector


def through_pickle(protocol):
    return lambda value, _: pickle.loads(pickle.dumps(value, protocol))


def out_of_band(convert):
    def restore(value, _):
        buffers = []
        data = pickle.dumps(value, 5, buffer_callback=buffers.append)
        return pickle.loads(data, buffers=[convert(buffer) for buffer in buffers])

    return restore


def through_joblib(mmap_mode):
    def restore(value, folder):
        path = folder / f"{len(list(folder.iterdir()))}.joblib"
        joblib.dump(value, path)
        return joblib.load(path, mmap_mode)

    return restore


PICKLERS = {
    **{f"protocol {k}": through_pickle(k) for k in range(2, 6)},
    "the original's buffers": out_of_band(lambda buffer: buffer),
    "read-only buffers": out_of_band(lambda buffer: bytes(buffer.raw())),
    "unaligned buffers": out_of_band(lambda b: memoryview(bytearray(b"0" + b.raw()))[1:]),
    "cloudpickle": lambda value, _: pickle.loads(cloudpickle.dumps(value)),
    **{f"joblib, mmap_mode={mode}": through_joblib(mode) for mode in (None, "r", "r+", "c")},
    "deepcopy": lambda value, _: copy.deepcopy(value),
}
each_pickler = pytest.mark.parametrize("restore", PICKLERS.values(), ids=PICKLERS)


def bits(value):
    """Of numbers and arrays in any nesting."""
    if isinstance(value, dict):
        return {key: bits(item) for key, item in value.items()}
    return list(map(bits, value)) if isinstance(value, tuple) else np.asarray(value).tobytes()


@each_pickler
@pytest.mark.parametrize(
    ("method", "estimator"), [("reachable", "set"), ("local", "set"), ("lyapunov", "mhe")]
)
def test_a_restored_filter_goes_on_like_the_original(restore, method, estimator, tmp_path):
    loop = Loop(spring_certificate(method), estimator=estimator, max_solves=16)
    loop.run("wall", 8)
    # It is saved while it follows the stored plan, and then plans again.
    loop.filter._loop.may_plan = False
    loop.run("wall", 2)
    twin, tiers = restore(loop.filter, tmp_path), set()
    for step, push in enumerate([6.0] * 8 + [-3.0, 1.0, -6.0, 0.5]):
        loop.filter._loop.may_plan = twin._loop.may_plan = step > 1
        decision = loop.step([push])
        assert bits(twin.certify([push])) == bits(decision)
        twin.observe(loop.filter._loop.estimator.measurement.copy())
        assert bits(twin.state_enclosure) == bits(loop.filter.state_enclosure)
        tiers.add(decision.tier)
    assert {"stored", "rollout"} <= tiers


@each_pickler
def test_a_restored_wrapper_goes_on_like_the_original(restore, tmp_path):
    env = wrapped()
    env.reset(seed=0)
    env.step([6.0])
    twin = restore(env, tmp_path)
    for push in np.linspace(6, -6, 12):
        assert bits(twin.step([push])) == bits(env.step([push]))


@each_pickler
def test_a_restored_vector_wrapper_goes_on_like_the_original(restore, tmp_path):
    make = functools.partial(gym.make, SPRING, max_episode_steps=9)
    envs = rp.vector.OutputFeedbackSafetyWrapper(gym.vector.SyncVectorEnv([make] * 3))
    envs.reset(seed=0)
    envs.step(np.full((3, 1), 6.0))
    twin = restore(envs, tmp_path)
    # Gymnasium's own buffers do not survive being read-only or shared.
    twin.env = copy.deepcopy(envs.env)
    for push in np.linspace(6, -6, 12):
        actions = push * np.array([[1.0], [-1.0], [0.1]])
        assert bits(twin.step(actions)) == bits(envs.step(actions))


def first_actions(safety_filter):
    return [safety_filter.certify([push]).action.item() for push in (6.0, -2.0)]


def test_workers_that_get_every_array_memory_mapped_give_the_same_actions():
    loop = Loop(spring_certificate(horizon=1000))
    loop.run("wall", 8)
    tasks = [joblib.delayed(first_actions)(loop.filter) for _ in range(2)]
    results = joblib.Parallel(2, "multiprocessing", max_nbytes=0)(tasks)
    assert results == [first_actions(loop.filter)] * 2


class Holder(Record):
    values: Vector


@each_pickler
def test_an_array_stays_one_array_between_fields_and_other_attributes(restore, tmp_path):
    first, second = Holder(), Holder()
    first.values = second.values = second.alias = np.arange(3.0)
    one, other = restore((first, second), tmp_path)
    assert one.values is other.values is other.alias
    one.values[0] = 7.0
    assert one.values.tolist() == [7.0, 1.0, 2.0] and first.values[0] == 0.0
    assert copy.copy(first).values is first.values


def test_a_field_copies_an_array_that_machine_code_could_not_safely_write(tmp_path):
    read_only, unaligned = np.ones(3), np.zeros(25, np.uint8)[1:].view(float)
    mapped = np.memmap(tmp_path / "shared", float, "w+", shape=3)
    read_only.flags.writeable, unaligned[:], mapped[:] = False, 1.0, 1.0
    holder = Holder()
    for array in read_only, unaligned, mapped, np.asarray(mapped)[:]:
        holder.values = array
        assert holder.values.flags.carray and not np.shares_memory(holder.values, array)
        assert holder.values.tolist() == [1.0] * 3
    holder.values = row = np.ones((2, 3))[1]
    assert holder.values is row
