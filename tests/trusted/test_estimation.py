import collections

import numpy as np
import pytest
from helpers import Loop, spring_certificate, tube_of, value

from rpofsf_gym._search.moving_horizon import WindowFit
from rpofsf_gym._trusted.estimation.luenberger import Candidate
from rpofsf_gym._trusted.estimation.moving_horizon import WINDOW, MovingHorizonEstimator
from rpofsf_gym._trusted.estimation.observer import Observer, ObserverDesign


def test_the_least_bound_is_taken_and_each_kind_can_win():
    """The online bounds win after a poor first estimate, if the observer is slow."""
    certificate, wins = spring_certificate("lyapunov"), collections.Counter()
    tuned, system = tube_of(certificate).observer, certificate.system
    design = ObserverDesign(tuned.metric, 0.6 * tuned.gain, tuned.detectability_gain)
    observer, rng = Observer(tuned.model, design), np.random.default_rng(0)
    estimator = MovingHorizonEstimator(observer, observer.metric, WindowFit(observer))
    for _ in range(8):
        state = rng.uniform(-0.4, 0.4, 2)
        estimator.measurement[:] = state[:1]
        estimator.reset((np.full(2, -0.4), np.full(2, 0.4)))
        for _ in range(25):
            offline = observer.rate * estimator.current.bound + observer.noise
            state = value(system.dynamics, state, 0) + rng.choice([-0.0025, 0.0025], 2)
            estimator.measurement[:] = state[:1] + rng.choice([-0.01, 0.01])
            estimator.update(known_safe=True)
            centre, bound, source = estimator.current
            assert np.linalg.norm(observer.metric @ (state - centre)) <= bound
            assert bound == offline if source == "offline" else bound < offline
            wins[source] += 1
        assert len(estimator._window) == WINDOW == 10
    assert set(wins) == {"offline", "online", "mhe"}


def test_the_mhe_needs_both_acceptance_conditions():
    loop = Loop(spring_certificate("lyapunov"))
    loop.run("random", 12)
    estimator = loop.filter._loop.estimator
    point = np.concatenate([estimator.current.centre, estimator.transition.action])
    predicted = estimator._dynamics(point)
    offline = Candidate(predicted, 0.1, "offline")
    assert estimator._is_acceptable(Candidate(predicted, 0.05, "mhe"), offline)
    assert not estimator._is_acceptable(Candidate(predicted, 0.2, "mhe"), offline)
    assert not estimator._is_acceptable(Candidate(predicted + 0.5, 0.05, "mhe"), offline)


def test_any_mhe_trajectory_gives_a_valid_bound_and_the_solver_finds_a_good_one():
    loop, rng = Loop(spring_certificate("lyapunov"), start=[0, 0]), np.random.default_rng(0)
    for _ in range(15):
        loop.step([0.1])
    estimator = loop.filter._loop.estimator
    best = estimator._roll_out(np.zeros((WINDOW + 1, 2)))
    for departures in rng.normal(size=(100, WINDOW + 1, 2)) * 0.02:
        centre, bound, _ = estimator._roll_out(departures)
        assert np.linalg.norm(estimator.observer.metric @ (loop.state - centre)) <= bound
        assert bound >= best.bound
    assert estimator._roll_out(estimator._fit(estimator._window)).bound == pytest.approx(
        best.bound, rel=1e-3
    )


def test_the_set_estimator_uses_the_newest_measurement():
    loop = Loop(spring_certificate(), "uniform")
    for _ in range(100):
        loop.step([1.0])
        (y,) = loop.filter._loop.estimator.transition.next_measurement
        (low, high) = loop.filter.state_enclosure
        assert y - 0.010001 <= low[0] <= high[0] <= y + 0.010001
