"""Models from simulators and from logs, judged on the real plant."""

import functools
import json

import gymnasium as gym
import identified
import numpy as np
import pytest
from helpers import ROOT, SPRING, python

import rpofsf_gym as rp
from rpofsf_gym._identify.coordinates import Coordinates
from rpofsf_gym._identify.logs import Episode, read_logs
from rpofsf_gym._identify.ranking import ranked_forms
from rpofsf_gym._identify.samples import Samples

UNIT = [-1.0], [1.0]


class Simulator(gym.Env):
    def __init__(self, step, n=1, actions=None):
        self.advance, self.steps = step, 0
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (n,), float)
        self.action_space = actions or gym.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.uniform(-0.1, 0.1, self.observation_space.shape)
        return self.state, {}

    def step(self, action):
        self.state = np.array(self.advance(self.state, np.ravel(action).astype(float)))
        self.steps += 1
        return self.state, 0.0, False, False, {}


def drive(env, fit, truth, steps=400):
    """The true values under bang-bang actions, and the number of uncertified steps."""
    safe = rp.OutputFeedbackSafetyWrapper(env, rp.synthesize(fit.system), on_uncertified="recover")
    safe.reset(seed=1)
    actions, values, lost = identified.bang_bang(env.action_space, np.random.default_rng(0)), [], 0
    for _ in range(steps):
        *_, truncated, info = safe.step(next(actions))
        values.append(truth(env.unwrapped.state))
        lost += not info["certified"]
        if truncated:
            safe.reset()
    return np.array(values), lost


def logged(step=lambda x, u: 0.95 * x + 0.2 * u, policy=None, rows=150, episodes=4, noise=1e-3):
    rng, logs = np.random.default_rng(0), []
    for _ in range(episodes):
        states, actions = [rng.uniform(-0.9, 0.9)], []
        for _ in range(rows):
            actions.append(policy(states[-1]) if policy else rng.uniform(-1, 1))
            states.append(step(states[-1], actions[-1]) + noise * rng.uniform(-1, 1))
        logs.append((states, actions))
    return logs


def form_of(logs):
    episodes = read_logs(logs, None)[0]
    limits = np.array([-1.0]), np.array([1.0])
    samples = Samples(episodes, Coordinates(episodes, limits, True), None, None)
    return ranked_forms(samples, lambda _: None)[0]


@functools.cache
def lag_fit():
    return rp.identify(logged(), state_bounds=UNIT, constraints=lambda x, u: [x[0] <= 0.8])


def test_gymnasium_s_pendulum_is_kept_upright_and_free():
    limits = [0.9, -0.4, -2], [1, 0.4, 2]
    fit = rp.identify(gym.make("Pendulum-v1"), state_bounds=limits, steps=4000)
    assert "x[2] += 0.75 sin(angle[0, 1]) + 0.15 u[0]" in str(fit)
    sines, lost = drive(gym.make("Pendulum-v1"), fit, lambda state: np.sin(state[0]))
    assert lost == 0 and 0.36 < abs(sines).max() <= 0.4
    assert "not protected" in " ".join(str(fit).split()) and "assumed" in str(fit)
    assert "estimated from 4,000 samples" in str(rp.synthesize(fit.system))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["inverted_pendulum", "cart_pole"])
def test_gymnasium_s_carts_are_kept_inside(name, capsys):
    identified.run(name, 2000)
    assert " 0 violations" in capsys.readouterr().out


def test_logs_of_a_noisy_position_keep_the_spring_near_its_wall():
    env = gym.make(SPRING)
    logs = identified.logs_of(env, 60, np.random.default_rng(0))
    fit = rp.identify(logs, state_bounds=([-0.85], [0.85]))
    places, lost = drive(env, fit, lambda state: state[0], 1000)
    assert "memory[0]" in fit.system.state_names and lost < 5 and 0.8 < abs(places).max() <= 0.85


@pytest.mark.parametrize("actions", [None, gym.spaces.Discrete(3, start=-1)])
def test_a_simulator_is_explored_for_no_more_than_its_steps_and_a_linear_one_stays_so(actions):
    env = Simulator(lambda x, u: x + 0.05 * u, actions=actions)
    fit = rp.identify(env, state_bounds=UNIT, steps=1500)
    assert env.steps == fit.system.fitted_to == 1500 and "x[0] += 0.05 u[0]\n" in str(fit)
    places, lost = drive(env, fit, lambda state: state[0])
    assert lost == 0 and 0.9 < abs(places).max() <= 1


def test_a_prior_carries_what_no_term_could():
    def step(x, u, gain=1.0):
        return x + gain * 0.05 * (u - 0.3 * np.tanh(8 * x))

    env = Simulator(functools.partial(step, gain=1.25))
    fit = rp.identify(env, state_bounds=UNIT, prior=step, steps=1500)
    assert "x[0] += prior[0] + 0.25 prior[0]\n" in str(fit)


def test_a_rail_beyond_the_limit_does_not_widen_the_bound():
    env = Simulator(lambda x, u: np.clip(x + 0.2 * u, -1.02, 1.02))
    assert rp.identify(env, state_bounds=UNIT, steps=1500).system.process_noise < 1e-6


def test_errors_that_vanish_at_rest_leave_a_standstill():
    rng = np.random.default_rng(0)
    env = Simulator(
        lambda x, u: x + 0.02 * u * rng.uniform(0.9, 1.1), actions=gym.spaces.Box(0, 1, (1,))
    )
    fit = rp.identify(env, state_bounds=UNIT, steps=2000)
    places, lost = drive(env, fit, lambda state: state[0])
    assert "|u[0]|" in str(fit) and lost == 0 and 0.95 < places.max() <= 1


def test_a_saturation_a_dead_zone_and_a_delay_are_found():
    clipped = form_of(logged(lambda x, u: 0.9 * x + np.clip(u, -0.1, 0.2)))
    assert clipped.actuators[0].ends == pytest.approx((-0.1, 0.2), abs=0.01)
    dead = form_of(logged(lambda x, u: 0.9 * x + 0.2 * (u - np.clip(u, -0.3, 0.3))))
    assert dead.actuators[0].dead == pytest.approx((-0.3, 0.3), abs=0.02)
    late = form_of([(states[:-2], actions[2:]) for states, actions in logged()])
    assert late.memory[:, 0, 1] == pytest.approx([0, 0.2], abs=0.01)


def test_an_angle_that_wraps_turns_freely_and_a_pair_keeps_its_limits():
    turned = 0.3 * np.arange(100)
    readings = np.transpose([np.angle(np.exp(1j * turned)), np.sin(turned), np.cos(turned)])
    limits = np.array([-np.pi, -0.5, 0]), np.array([np.pi, 0.5, 1])
    found = Coordinates([Episode(readings, turned[1:, None])], limits, True)
    assert found.turns.tolist() == [True, False]
    assert found.bounds[:, 1] == pytest.approx(np.pi / 2 + np.array([-1, 1]) * np.pi / 6, abs=2e-4)
    assert abs(np.cos(found.bounds[:, 1])).max() <= 0.5
    limits[0][0], limits[1][0] = -np.inf, 2.0
    found = Coordinates([Episode(readings, turned[1:, None])], limits, True)
    assert found.bounds[:, 0] == pytest.approx([-np.pi, 2.0], abs=0.2)


def test_logs_are_read_in_each_usual_form(tmp_path):
    logs = logged(rows=5, episodes=2)
    states, actions = np.array([s for s, _ in logs]), np.array([a for _, a in logs])
    table = {"obs": states[:, :-1].ravel(), "actions": actions.ravel()}
    np.savez(tmp_path / "log.npz", **table, next_obs=states[:, 1:].ravel())
    padded = np.pad(actions, [(0, 0), (0, 1)]).ravel()
    for source in (
        logs,
        iter(logs),
        [{"y": s, "u": a, "t": 0.1 * np.arange(6)} for s, a in logs],
        [{"y": s, "u": a, "time": [f"2025-03-01T06:00:0{k}" for k in range(6)]} for s, a in logs],
        {"states": states.ravel(), "u": padded, "dones": np.arange(12) % 6 == 5},
        tmp_path / "log.npz",
    ):
        episodes = read_logs(source, None)[0]
        assert np.array_equal([episode.readings[:, 0] for episode in episodes], states)
        assert np.array_equal([episode.inputs[:, 0] for episode in episodes], actions)
    assert len(read_logs(logs[0], None)[0]) == 1


@pytest.mark.parametrize(
    ("value", "cause"), [(np.nan, "NaN .* row 70"), (None, "gap at row 70"), (0.5, "near row")]
)
def test_a_bad_row_is_named_and_splitting_there_helps(value, cause):
    (states, actions), *others = logged()
    states[70] = value and states[70] - value * np.sign(states[70])
    with pytest.raises(rp.InvalidInputError, match=f"episode 0 .*{cause}.*Split"):
        rp.identify([(states, actions), *others], state_bounds=UNIT)
    parts = [(states[:70], actions[:69]), (states[71:], actions[71:])]
    assert rp.identify(parts + others, state_bounds=UNIT).system.process_noise < 2e-3


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (logged(rows=20), "too few rows"),
        ([], "too few rows"),
        (logged(policy=lambda x: 0.1), "too little excitation.*always 0.1"),
        (logged(policy=lambda x: np.clip(-3 * x, -1, 1)), "too little excitation.*follows from"),
        (logged(policy=lambda x: round(0.1 - 0.4 * x, 2)), "follows from"),
        ("log.csv", "only an .npz"),
        (logged(lambda x, u: 0.99 * x), "no effect"),
        ([{"y": [0, 0, 0, 0], "u": [0, 1, 0], "t": [0, 1, 2, 4]}], "gap in time after row 2"),
        ([([0, 0, 0, 0], [1, 1])], "as many observations as actions"),
        ([{"position": [0]}], "position"),
        ([(np.zeros((9, 2)), np.zeros(8))], "expected 2 entries"),
        (3, "a Gymnasium env"),
        (Simulator(lambda x, u: x * np.nan), "finite measurements"),
    ],
)
def test_a_source_that_cannot_be_trusted_is_refused(source, cause):
    with pytest.raises(rp.InvalidInputError, match=cause):
        rp.identify(source, state_bounds=UNIT)


def test_logs_that_stay_far_from_a_limit_get_a_warning():
    with pytest.warns(UserWarning, match="the logs reach only from"):
        rp.identify(logged(), state_bounds=([-1], [5]))


def test_a_fit_without_a_certificate_is_returned_with_the_reason():
    rng = np.random.default_rng(0)
    env = Simulator(lambda x, u: x + 0.01 * u + rng.uniform(-0.03, 0.03))
    with pytest.warns(UserWarning, match="The fit has no certificate"):
        assert "no certificate" in str(rp.identify(env, state_bounds=UNIT, steps=3000))


def test_a_saved_fit_is_the_same_however_its_file_is_laid_out(tmp_path):
    lag_fit().save(path := tmp_path / "fit.json")
    content = json.loads(path.read_text(), parse_int=float)
    path.write_text(json.dumps(content, indent=2, sort_keys=True), "utf-16")
    loaded = rp.Fit.load(path)
    assert loaded.system == lag_fit().system and str(loaded) == str(lag_fit())
    assert loaded.system.constraints(0.81, 0) > 0 > loaded.system.constraints(0.79, 0)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 1', '"version": 2', "Upgrade"),
        ('"mul"', '"div"', "checksum"),
        ("}", "", "JSON"),
    ],
)
def test_a_changed_file_is_refused(old, new, cause, tmp_path):
    lag_fit().save(path := tmp_path / "fit.json")
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(rp.InvalidInputError, match=cause):
        rp.Fit.load(path)


def test_a_fit_of_version_1_loads_and_is_drawn():
    fit = rp.Fit.load(ROOT / "tests" / "data" / "fit_v1.json")
    assert fit.system.state_names[-1].startswith("memory") and "logs" in str(fit)
    assert rp.synthesize(fit.system).margins["x[0]"] < 0.15
    figure = rp.plots.fit_errors(fit)
    drawn = figure.axes[0].collections[0].get_paths()[0].vertices[:, 1]
    rp.plots.plt.close(figure)
    assert 0.5 < abs(drawn).max() < 1


def test_fitting_needs_no_torch(tmp_path):
    code = "import rpofsf_gym._identify.search, sys; assert 'torch' not in sys.modules"
    assert python("-c", code, cwd=tmp_path).returncode == 0
