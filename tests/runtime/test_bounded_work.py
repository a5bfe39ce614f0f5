import gc
import os
import signal
import threading
import time

import gymnasium as gym
import numpy as np
import pytest
from helpers import CART, SPRING, spring_certificate, system_of, wrapped
from plants import random_plant

import rpofsf_gym as rp
from rpofsf_gym._support.signals import signals_deferred


class StoppedError(Exception):
    pass


@pytest.fixture
def send_sigterm():
    """Sends this process a SIGTERM after a delay, whose handler raises."""

    def stop(number, frame):
        raise StoppedError

    def send(delay):
        timers.append(threading.Timer(delay, os.kill, (os.getpid(), signal.SIGTERM)))
        timers[-1].start()

    # Python drops what is raised in a callback of the collector, and Hypothesis installs one.
    timers, callbacks, before = [], gc.callbacks[:], signal.signal(signal.SIGTERM, stop)
    gc.callbacks.clear()
    yield send
    gc.callbacks.extend(callbacks)
    for timer in timers:
        timer.cancel()
        timer.join()
    assert signal.signal(signal.SIGTERM, before) is stop


def until_stopped(work, send, delay):
    with pytest.raises(StoppedError):
        send(delay)
        deadline = time.monotonic() + 20
        while time.monotonic() < deadline:
            work()


def started_spring(certificate=None):
    """Without Gymnasium's checker, which turns any exception in its first look into a warning."""
    env = rp.OutputFeedbackSafetyWrapper(gym.make(SPRING, disable_env_checker=True), certificate)
    env.reset(seed=0)
    return env


def test_a_signal_survives_ipopt(send_sigterm):
    for delay in np.linspace(0.01, 0.1, 20):
        env = started_spring(spring_certificate("lyapunov"))
        env._loop.solves = 0
        assert any(env.step([6.0]) and env._loop.tier == "nlp" for _ in range(50))
        until_stopped(lambda env=env: env.step([6.0]), send_sigterm, delay)


def test_a_signal_survives_building_a_wrapper(send_sigterm):
    for delay in np.linspace(0.001, 0.05, 20):
        until_stopped(started_spring, send_sigterm, delay)


def test_a_handler_that_raises_while_others_are_put_back_loses_none(send_sigterm, monkeypatch):
    install, handler = signal.signal, signal.getsignal(signal.SIGTERM)

    def interrupted(number, new):
        if new is handler:
            raise KeyboardInterrupt
        return install(number, new)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt), signals_deferred():
        patch.setattr(signal, "signal", interrupted)
    with pytest.raises(StoppedError):
        signal.raise_signal(signal.SIGTERM)
    with signals_deferred():
        pass
    assert signal.getsignal(signal.SIGTERM) is handler


def test_a_signal_survives_tracing_and_synthesis(send_sigterm):
    seeds = iter(range(100, 1000))
    for delay in np.geomspace(0.002, 0.5, 10):
        until_stopped(lambda: rp.synthesize(random_plant(next(seeds))), send_sigterm, delay)


@pytest.mark.parametrize("cap", [{"max_solves": 0}, {"max_solves": 1}, {"time_limit": 1e-9}])
def test_past_its_cap_the_wrapper_stays_certified_on_the_stored_plan(cap):
    env, infos = wrapped(CART, noise="vertex", **cap), []
    env.reset(seed=0)
    for step in range(150):
        infos.append(env.step([10.0 if step % 50 < 35 else -10.0])[-1])
    assert all(info["certified"] and not info["cost"] for info in infos)
    assert any(info["backup_steps"] for info in infos) or cap == {"max_solves": 1}


def test_a_doomed_start_is_refused_without_a_general_solver():
    safety_filter, state = rp.SafetyFilter(rp.synthesize(system_of(CART))), [0.0, 0.0, 0.19, 1.9]
    with pytest.raises(rp.UncertifiableStartError):
        safety_filter.reset([0.0, 0.19], initial_state=(state, state))
    assert safety_filter._loop.nlp is None


@pytest.mark.parametrize("cap", [{"max_solves": -1}, {"max_solves": 1.5}, {"time_limit": -1}])
def test_a_bad_cap_is_named(cap):
    with pytest.raises(rp.InvalidInputError, match=next(iter(cap))):
        rp.OutputFeedbackSafetyWrapper(gym.make(SPRING), **cap)
