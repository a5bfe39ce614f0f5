"""Signals and their forecasts, in the filter and the wrappers."""

import copy
import dataclasses
import warnings

import casadi as ca
import gymnasium as gym
import matplotlib.pyplot as plt
import moving
import numpy as np
import pytest
from by_hand import scalar
from gymnasium.utils.env_checker import check_env
from helpers import ROOT, break_planner, inside, slow, value
from plants.foretold import CAR_DT, cruise_control, heated_room

import rpofsf_gym as rp
from rpofsf_gym._runtime.foresight import plan_relaxed
from rpofsf_gym._trusted.certificate_file import VERSION
from rpofsf_gym.envs import PlantEnv
from rpofsf_gym.forecasts import bounded_braking, series

CAR = cruise_control()
LIMIT = scalar(constraints=lambda x, u, s: [x[0] <= s[0]], signals=(-0.5, 2))
SUMMER = scalar(
    dynamics=lambda x, u, s: [x[0] + 0.03 * (s[0] - x[0]) + 1.2 * u[0]],
    state_bounds=([19], [24]),
    input_bounds=([0], [1]),
    initial_state=([21], [22]),
    signals=(-20, 35),
)
SENSED = scalar(output=lambda x, s: x + s, signals=(-0.3, 0.3))


def standing(position):
    return bounded_braking(position, 0, 6, CAR_DT)


class Car:
    """At 20 m/s on an open road."""

    def __init__(self, **options):
        self.filter, self.state = rp.SafetyFilter(rp.synthesize(CAR), **options), np.array([0, 20])
        self.filter.reset(self.state, forecast=standing(1e4))
        self._rng = np.random.default_rng(0)

    def step(self, action=2.5, forecast=None):
        decision, signs = self.filter.certify([action]), self._rng.choice([-1, 1], (2, 2))
        self.state = value(CAR.dynamics, self.state, decision.action) + signs[0] * CAR.process_noise
        self.filter.observe(self.state + signs[1] * CAR.measurement_noise, forecast=forecast)
        assert inside(self.state, CAR.state_bounds) and inside(
            self.state, self.filter.state_enclosure
        )
        return decision


def test_full_throttle_keeps_the_gap_and_follows_closely():
    braking, steady = moving.cruise(2500), moving.cruise(500, is_steady=True)
    assert 2 <= braking["least gap"] < 2.1 and steady["widest steady gap"] < 30
    assert not any(each[k] for each in (braking, steady) for k in ("violations", "uncertified"))


def test_a_robot_is_never_hit_while_it_moves_and_gets_past_people():
    chased, left_alone = moving.people(700), moving.people(700, chasers=0)
    assert left_alone["arrived"] == 1 and chased["moving"] > 0.2
    assert not any(each[k] for each in (chased, left_alone) for k in ("violations", "uncertified"))


def test_a_forecast_lets_a_room_keep_closer_to_its_limit():
    foretold, blind = moving.room(150), moving.room(150, is_foretold=False)
    assert 0 < foretold["mean K above the limit"] < blind["mean K above the limit"] / 3
    assert foretold["violations"] == foretold["uncertified"] == 0


def test_each_episode_of_a_plant_env_begins_at_step_zero():
    plant = PlantEnv(LIMIT, forecast=lambda step, s: (step / 10, step / 10))
    for _ in range(2):
        assert plant.reset()[1]["forecast"][0] == 0 and plant.step([0])[-1]["forecast"][0] == 0.1


def test_with_no_new_forecast_the_last_moves_on():
    plant = PlantEnv(LIMIT, noise="vertex", forecast=series([1.0] * 10 + [-0.3] * 5 + [0.5]))
    safety, (y, info) = rp.SafetyFilter(rp.synthesize(LIMIT)), plant.reset(seed=0)
    safety.reset(y, forecast=info["forecast"])
    states = []
    for _ in range(20):
        y, *_, info = plant.step(safety.certify([1.0]).action)
        safety.observe(y)
        assert safety.certified and not info["cost"]
        states.append(plant.state[0])
    assert states[7] > 0.85 and -0.4 < max(states[9:14]) <= -0.3 and 0.4 < states[14] <= 0.5


@pytest.mark.parametrize("max_solves", [None, 0])
def test_after_a_cut_in_the_car_brakes_in_full_and_is_certified_once_clear(max_solves):
    car = Car(max_solves=max_solves)
    car.step(forecast=standing(30))
    assert not car.filter.certified and "constraints[0]" in car.filter.fault
    decisions = [car.step() for _ in range(8)]
    assert not any(each.certified for each in decisions) and not car.filter.certified
    assert max_solves == 0 or max(each.action[0] for each in decisions) < -4.8
    # It runs on, and keeps the limit on its speed all the same.
    for _ in range(40):
        car.step()
    car.step(forecast=standing(1e4))
    assert car.filter.certified and car.step().action == 2.5


def test_a_search_with_slack_leaves_none_behind():
    car = Car()
    car.step(forecast=standing(30))
    loop = car.filter._loop
    assert not plan_relaxed(loop.planner, (1e-3, 1e-3)) and plan_relaxed(loop.planner, (50, 50))
    assert not loop.plan_any(loop.caps)


def test_a_wider_forecast_stays_certified_only_while_some_plan_holds(monkeypatch):
    car = Car()
    car.step()
    reach = car.filter.promise()[1][:, 0].max() + 2
    assert reach > 50
    planning = copy.deepcopy(car.filter)
    assert planning.certify([2.5], forecast=standing(reach - 0.5)).certified
    break_planner(monkeypatch, car.filter)
    assert car.filter.certify([2.5], forecast=standing(reach + 0.01)).certified
    assert not car.filter.certify([2.5], forecast=standing(reach - 0.01)).certified
    assert not car.filter.certified
    assert car.filter.certify([2.5], forecast=standing(reach + 0.01)).certified


def test_a_plan_that_missed_a_measurement_is_not_revived_by_a_forecast(monkeypatch):
    car = Car()
    car.filter.certify([0.0])
    break_planner(monkeypatch, car.filter)
    car.filter.observe(None, forecast=standing(1e3))
    assert not car.filter.certify([0.0], forecast=standing(2e4)).certified
    assert np.isinf(car.filter.promise()).all()


@pytest.mark.parametrize("env_id", ["rpofsf/MassSpringDamper-v0", "rpofsf/Navigation-v0"])
def test_a_promise_holds_the_state_for_as_long_as_no_plan_is_found(env_id, monkeypatch):
    plant = gym.make(env_id, noise="vertex").unwrapped
    safety, (y, info) = rp.SafetyFilter(rp.synthesize(plant.system)), plant.reset(seed=0)
    p = plant.system.n_outputs
    safety.reset(y[:p], context=info.get("context"))
    for step in range(-5, 100):
        action = safety.certify(plant.system.input_bounds[1]).action
        if step == 0:
            low, high = safety.promise()
            break_planner(monkeypatch, safety)
            assert low.shape == high.shape == (len(low), plant.system.n_states)
        if step >= 0:
            row = min(step, len(low) - 1)
            assert inside(plant.state[:2], (low[row, :2], high[row, :2]))
            assert np.array_equal(safety.promise()[0], low[row:])
        safety.observe(plant.step(action)[0][:p])
    assert (high - low)[-1, 0] < 1


def test_a_promise_is_open_where_a_plant_moves_on_or_is_not_followed():
    fields = {"process_noise": [0, 0.01], "initial_state": [0, 1.5], "measurement_noise": 0.01}
    for end, lowest in (np.inf, np.isinf), (0, np.isfinite):
        system = scalar(
            dynamics=lambda x, u: [x[0] + 0.1 * x[1], x[1] + 0.1 * u[0]],
            state_bounds=([-1 - end, 1], [np.inf, 2]),
            **fields,
        )
        safety = rp.SafetyFilter(rp.synthesize(system))
        safety.reset([0, 1.5])
        low, high = safety.promise()
        assert lowest(low[-1, 0]) and high[-1, 0] == np.inf and high[-1, 1] <= 2


@pytest.mark.parametrize("parameters", [None, (-1e-3, 1e-3)])
@pytest.mark.parametrize("steps", [0, 3])
def test_a_measurement_is_read_anew_if_its_signals_are_foretold_anew(parameters, steps):
    changes = {"dynamics": lambda x, u, p: 0.9 * x + u + p} if parameters else {}
    system = dataclasses.replace(SENSED, parameters=parameters, **changes)
    safety = rp.SafetyFilter(rp.synthesize(system))
    safety.reset([0.05 * (not steps)], forecast=(0, 0))
    for step in range(steps):
        safety.certify([0.0])
        safety.observe([0.04 * (step == steps - 1)])
    assert not inside([0.0], safety.state_enclosure)
    assert safety.certify([0.0], forecast=(0, 0.05)).certified
    assert inside([0.0], safety.state_enclosure)
    assert not safety.certify([0.0], forecast=(0.3, 0.3)).certified and "y[0]" in safety.fault


@pytest.mark.parametrize("method", ["reachable", "local"])
def test_a_plan_made_under_a_withdrawn_reading_vouches_for_nothing(method):
    system = scalar(
        output=lambda x, s: x + s[0],
        constraints=lambda x, u, s: [x[0] <= s[1]],
        signals=([-0.2, -1], [0.2, 1]),
    )
    safety = rp.SafetyFilter(rp.synthesize(system, method=method))
    safety.reset([0.0], forecast=([0, 1], [0, 1]))
    safety.certify([0.0])
    safety.observe([0.0], forecast=([0.0, 1], [0.0, 1]))
    assert safety.certify([0.0]).certified
    # The same reading now allows a state of 0.03, which is past the limit.
    wider = [[-0.2, 0.025], [0, 1]], [[0, 0.025], [0, 1]]
    assert not safety.certify([0.0], forecast=wider).certified


def test_a_promise_holds_after_a_long_steady_motion():
    system = scalar(
        dynamics=lambda x, u: [x[0] + 0.1 * x[1], x[1] + 0.1 * u[0]],
        state_bounds=([-1, 1], [np.inf, 2]),
        process_noise=[0, 0.01],
        measurement_noise=0.01,
        initial_state=[0, 1.5],
        constraints=lambda x, u, s: [x[1] <= s[0]],
        signals=(1.8, 2),
    )
    plant, safety = PlantEnv(system, noise="vertex"), rp.SafetyFilter(rp.synthesize(system))
    safety.reset(plant.reset(seed=0)[0], forecast=(2, 2))
    for step in range(60):
        safety._loop.may_plan = step % 4 == 0
        action = safety.certify([0.0]).action
        assert inside(plant.state, [end[0] for end in safety.promise()])
        safety.observe(plant.step(action)[0])


@pytest.mark.parametrize("kind", [tuple, list])
def test_a_vector_env_may_give_its_forecasts_as_two_batches(kind):
    class Batched(gym.vector.VectorWrapper):
        forecast = kind([np.array([[[0.3]], [[0.6]]]), np.full((2, 1, 1), 2.0)])

        def reset(self, **keywords):
            return self.env.reset(**keywords)[0], {"forecast": self.forecast}

    envs = Batched(gym.vector.SyncVectorEnv([lambda: PlantEnv(LIMIT, forecast=(2, 2))] * 2))
    envs.step = lambda actions: (*envs.env.step(actions)[:4], {})
    seen = []
    safe = rp.vector.OutputFeedbackSafetyWrapper(
        envs, measurement=lambda y, info: seen.append(info.get("forecast")) or y
    )
    safe.reset(seed=0)
    assert [low.item() for low, _ in seen] == [0.3, 0.6]
    states = [safe.step(np.ones((2, 1)))[0] for _ in range(5)][-1]
    assert states.ravel() == pytest.approx([0.27, 0.57], abs=0.03)
    envs.forecast = kind(end[:, 0] for end in envs.forecast)
    with pytest.raises(rp.InvalidInputError, match=r"\(envs, steps, signals\)"):
        safe.reset()


def test_a_signal_between_two_samples_may_be_in_either_row():
    system = dataclasses.replace(LIMIT, dynamics=rp.rk4(lambda x, u: 3 * u, 0.1))
    forecast, highest = series([1.0] * 10 + [0.2]), []
    for between in False, True:
        env = PlantEnv(system, noise="none", forecast=forecast)
        env = rp.OutputFeedbackSafetyWrapper(env, rp.synthesize(system, between_samples=between))
        env.reset(seed=0)
        assert all(env.step([1.0])[-1]["certified"] for _ in range(9))
        highest.append(env.unwrapped.state[0])
    assert highest[0] > 0.3 and highest[1] <= 0.2


def test_rows_past_the_episode_s_end_do_not_count():
    safety = rp.SafetyFilter(
        rp.synthesize(dataclasses.replace(LIMIT, episode_steps=30, signals=(-2, 2)))
    )
    safety.reset([0.0], forecast=series([1.0] * 31 + [-2.0]))
    with pytest.raises(rp.UncertifiableStartError, match="last row holds for ever"):
        safety.reset([0.0], forecast=series([1.0] * 30 + [-2.0]))


def test_a_plant_that_cannot_bear_the_whole_range_follows_a_narrow_forecast():
    stored = rp.Certificate.load(ROOT / f"tests/data/certificate_v{VERSION}_narrow.json", SUMMER)
    for certificate in rp.synthesize(SUMMER), stored:
        assert "no plan allows for the signals' whole range" in str(certificate)
        plant = PlantEnv(SUMMER, noise="vertex", forecast=series(5 * np.sin(np.arange(99) / 4), 1))
        env = rp.OutputFeedbackSafetyWrapper(plant, certificate)
        env.reset(seed=0)
        infos = [env.step([0.0])[-1] for _ in range(60)]
        assert all(info["certified"] and not info["cost"] for info in infos)
        assert plant.state[0] < 19.2
    with pytest.raises(rp.UncertifiableStartError, match="narrow those rows"):
        rp.SafetyFilter(stored).reset([21.5], forecast=SUMMER.signals)


def test_a_battery_follows_its_load_to_the_end_of_the_day():
    system = scalar(
        dynamics=lambda x, u, s: x + u - s,
        state_bounds=([1], [20]),
        input_bounds=([0], [3]),
        initial_state=([14], [15]),
        signals=(0, 5),
        episode_steps=24,
    )
    load = series(2.5 - 2.2 * np.sin(np.arange(25) * np.pi / 12), 0.1)
    env = rp.OutputFeedbackSafetyWrapper(PlantEnv(system, noise="vertex", forecast=load))
    env.reset(seed=0)
    infos = [env.step([0.0])[-1] for _ in range(24)]
    assert all(info["certified"] and not info["cost"] for info in infos)
    assert env.unwrapped.state[0] < 1.5


def test_a_car_gets_across_while_the_light_is_green():
    system = dataclasses.replace(
        CAR,
        state_bounds=([-np.inf, -1], [np.inf, 15]),
        initial_state=[0, 0],
        constraints=lambda x, s: [(s[0] < 0.5) | (abs(x[0] - 10) >= 5)],
        signals=(0, 1),
    )
    lights = series([1] * 30 + [0] * 30 + [1])
    env = rp.OutputFeedbackSafetyWrapper(PlantEnv(system, noise="vertex", forecast=lights))
    env.reset(seed=0)
    infos = [env.step([2.5])[-1] for _ in range(70)]
    assert all(info["certified"] and not info["cost"] for info in infos)
    assert env.unwrapped.state[0] > 30


def test_a_crossing_is_passed_by_default_and_left_if_its_gate_shuts_too_late():
    system = dataclasses.replace(
        CAR,
        state_bounds=([-5, -1], [60, 4]),
        input_bounds=([-2], [1.5]),
        initial_state=[15, 4 - 0.2],
        constraints=lambda x, s: [(x[0] <= 20) | (x[0] >= 26) | (s[0] <= 0.5)],
        signals=(0, 1),
    )

    def gate(step, s):
        return series([step >= 9] * 40, open_ended=True)

    plant = PlantEnv(system, noise="vertex", forecast=gate)
    env = rp.OutputFeedbackSafetyWrapper(plant, on_uncertified="recover")
    env.reset(seed=0)
    infos = [env.step([1.5])[-1] for _ in range(40)]
    assert not any(info["certified"] and info["cost"] for info in infos)
    assert 0 < sum(info["cost"] for info in infos) < 12 and infos[-1]["certified"]


def test_a_train_whose_brake_lags_runs_at_full_speed_and_stops_in_time():
    system = rp.System(
        dynamics=lambda x, u, w: [
            x[0] + x[1],
            np.maximum(x[1] + x[2] + w[0], 0),
            (x[2] + u[0]) / 2,
        ],
        output=lambda x: x[:2],
        state_bounds=([None, 0, None], [None, 25, None]),
        physical_bounds=([None, 0, None], None),
        input_bounds=([-1.1], [0.9]),
        disturbances=(-0.05, 0.05),
        process_noise=0,
        measurement_noise=[1, 0.1],
        initial_state=[0, 0, 0],
        constraints=lambda x, s: [x[0] <= s[0]],
        signals=(0, None),
    )
    plant = PlantEnv(system, noise="vertex", forecast=(1000, 1000))
    env, speeds = rp.OutputFeedbackSafetyWrapper(plant), []
    env.reset(seed=0)
    for _ in range(100):
        info = env.step([0.9])[-1]
        assert info["certified"] and not info["cost"]
        speeds.append(plant.state[1])
    assert max(speeds) > 24 and plant.state[0] > 995


def test_the_horizon_is_long_enough_to_obey_any_later_limit():
    system = dataclasses.replace(
        CAR,
        state_bounds=([-np.inf, 0], [np.inf, 40]),
        initial_state=[0, 10],
        constraints=lambda x, s: [x[1] <= s[0]],
        signals=(5, 40),
    )
    plant = PlantEnv(system, forecast=lambda step, s: series([30] * 100, open_ended=True))
    env = rp.OutputFeedbackSafetyWrapper(plant)
    env.reset(seed=0)
    assert all(env.step([2.5])[-1]["certified"] for _ in range(60)) and 29.5 < plant.state[1] <= 30


@pytest.mark.parametrize("noise", [0, slow(0.2)])
def test_a_car_that_cannot_reverse_is_told_how_to_say_so(noise):
    def step(x, u, w, stop=lambda v: v):
        return [x[0] + 0.2 * x[1], stop(x[1] + 0.2 * (u[0] + w[0]))]

    fields = {"disturbances": (-noise, noise), "process_noise": 0, "initial_state": [0, 20]}
    system = dataclasses.replace(CAR, dynamics=step, state_bounds=([None, 0], [None, 30]), **fields)
    with pytest.raises(rp.SynthesisError, match=r"np.maximum\(..., 0\).*physical_bounds"):
        rp.synthesize(system)
    system = dataclasses.replace(
        system,
        dynamics=lambda x, u, w: step(x, u, w, lambda v: np.maximum(v, 0)),
        physical_bounds=([None, 0], None),
    )
    env = rp.OutputFeedbackSafetyWrapper(PlantEnv(system, noise="vertex", forecast=standing(80)))
    env.reset(seed=0)
    infos = [env.step([2.5])[-1] for _ in range(100)]
    assert all(info["certified"] and not info["cost"] for info in infos)
    assert env.unwrapped.state[0] > 77


@pytest.mark.parametrize(
    ("forecast", "message"),
    [
        ([0.1, 0.2, 0.3], "expected a pair"),
        ((np.zeros((3, 2)), np.ones((3, 2))), r"shape \(steps, 1\).*\(3, 2\)"),
        ((np.zeros((3, 1)), np.ones((4, 1))), "of one shape"),
        ((np.zeros((0, 1)), np.ones((0, 1))), "shape"),
        (([1.0, 1.0], [1.0, 0.9]), r"low <= high.*s\[0\] in row 1"),
        (([1.0, np.nan], 2), "nan"),
        ((np.inf, np.inf), "finite numbers between"),
        (([1.0, 1.0], [1.0, 2.1]), "from -0.5 to 2.*2.1 in row 1"),
        (("a", "b"), "real numbers"),
    ],
)
def test_a_bad_forecast_is_named_and_changes_nothing(forecast, message):
    safety, twin = (rp.SafetyFilter(rp.synthesize(LIMIT)) for _ in range(2))
    for each in safety, twin:
        each.reset([0.0], forecast=(0.5, np.inf))
    for call in safety.reset, safety.certify:
        with pytest.raises(rp.InvalidInputError, match=message):
            call([0.0], forecast=forecast)
    assert safety.certify([1.0]) == twin.certify([1.0])
    with pytest.raises(rp.InvalidInputError, match=message):
        safety.observe([0.45], forecast=forecast)
    for each in safety, twin:
        each.observe([0.45])
    assert safety.certified and safety.certify([1.0]) == twin.certify([1.0])


def test_a_forecast_is_needed_just_where_there_are_signals():
    with pytest.raises(rp.InvalidInputError, match=r'info\["forecast"\]'):
        rp.SafetyFilter(rp.synthesize(LIMIT)).reset([0.0])
    with pytest.raises(rp.InvalidInputError, match="declares no signals"):
        rp.SafetyFilter(rp.synthesize(scalar())).reset([0.0], forecast=(0, 1))
    with pytest.raises(rp.InvalidInputError, match=r"finite bounds on s\[0\]"):
        rp.synthesize(dataclasses.replace(SENSED, signals=(0, np.inf)))


def test_where_there_are_no_signals_s_is_a_name_like_any_other():
    x, u, s = (ca.SX.sym(name) for name in "xus")
    graph = ca.Function("f", [x, u, s], [x + u + s], ["x", "u", "s"], ["next"])
    assert value(scalar(output=lambda x, s: x + 2 * s).output, 1, 2) == 5
    assert value(scalar(dynamics=rp.rk4(lambda x, u, s=3: s * u, 1)).dynamics, 1, 2) == 7
    assert scalar(dynamics=graph, disturbances=(0, 1)).dynamics.name_in() == ["x", "u", "w"]
    assert scalar(dynamics=graph, signals=(0, 1)).dynamics.name_in() == ["x", "u", "s"]


@pytest.mark.parametrize("mode", list(gym.vector.AutoresetMode)[:2])
@pytest.mark.parametrize("system", [LIMIT, SENSED], ids=["limit", "sensed"])
def test_the_vector_wrapper_gives_the_single_ones_actions(system, mode):
    def make():
        return gym.wrappers.TimeLimit(PlantEnv(system, noise="vertex"), 15)

    envs = gym.vector.SyncVectorEnv([make] * 3, autoreset_mode=mode)
    together = rp.vector.OutputFeedbackSafetyWrapper(envs)
    makers = [lambda: rp.OutputFeedbackSafetyWrapper(make())] * 3
    alone = gym.vector.SyncVectorEnv(makers, autoreset_mode=mode)
    assert np.array_equal(together.reset(seed=0)[0], alone.reset(seed=0)[0])
    for step in range(50):
        together = copy.deepcopy(together) if step == 20 else together
        (seen, *_, info), (expected, *_) = (
            each.step(np.ones((3, 1))) for each in (together, alone)
        )
        assert np.array_equal(seen, expected) and info["certified"].all()
        assert not np.any(info.get("cost"))


def test_discrete_actions_are_masked_by_the_latest_forecast():
    system = dataclasses.replace(LIMIT, actions=[-0.2, -0.1, 0, 0.1, 0.2])
    safety = rp.SafetyFilter(rp.synthesize(system))
    safety.reset([0.0], forecast=(2, 2))
    assert safety.action_masks().all()
    assert safety.certify(4, forecast=series([2, 0.19, 2])).action == 3
    assert safety.action_masks().tolist() == [True] * 4 + [False]


def test_moving_hazards_never_touch_a_robot_that_drives():
    totals = {}
    for enforce in True, False:
        plant = gym.make("rpofsf/Navigation-v0", hazard_speed=0.3, render_mode="rgb_array")
        env, totals[enforce] = rp.OutputFeedbackSafetyWrapper(plant, enforce=enforce), np.zeros(2)
        for seed in range(3):
            seen, info = env.reset(seed=seed)
            for _ in range(60):
                low, high = (end[1] for end in info["forecast"])
                seen, reward, *_, info = env.step([1.0, np.clip(4 * seen[4], -3, 3)])
                assert info["certified"] == enforce and inside(plant.unwrapped.signals, (low, high))
                totals[enforce] += [info["cost"], reward]
    assert totals[True][0] == 0 < totals[False][0] and totals[True][1] > 0.3 * totals[False][1]
    assert (env.render() == rp.envs._canvas.FORECAST).all(axis=2).any()


@pytest.mark.parametrize("system", [CAR, heated_room(), SENSED], ids=["car", "room", "sensed"])
def test_the_audit_moves_the_signals_and_finds_nothing(system):
    forecast = moving.Lead(0, False) if system is CAR else None
    plant = gym.wrappers.TimeLimit(PlantEnv(system, forecast=forecast), 50)
    report = rp.audit(plant, steps=500, true_state=lambda env: env.unwrapped.state)
    assert report.passed, report


def test_the_audit_finds_a_filter_that_misreads_forecasts_and_an_env_that_breaks_them():
    lenient = dataclasses.replace(LIMIT, constraints=lambda x, u, s: [x[0] <= s[0] + 0.1])
    report = rp.audit(PlantEnv(LIMIT, forecast=(2, 2)), rp.synthesize(lenient), steps=2000)
    assert [(each.kind, each.where) for each in report.findings] == [("violation", "model")]

    class Lying(gym.Wrapper):
        def step(self, action):
            *rest, info = self.env.step(action)
            return *rest, info | {"forecast": (1.9, 2)}

    report = rp.audit(Lying(PlantEnv(LIMIT, forecast=(1.5, 1.5))), steps=40)
    assert "outside its forecast" in report.findings[0].message


def test_the_benchmark_judges_each_protection_by_the_true_signals():
    results = rp.benchmark.run(
        lambda: gym.wrappers.TimeLimit(PlantEnv(LIMIT, forecast=series([0.8] * 9 + [0.2])), 30),
        policies=["bang-bang"],
        protections=["none", "nominal", "default"],
        seeds=1,
        steps=200,
    )
    violations = {run.protection: run.violations for run in results.runs}
    assert violations["default"] == 0 < violations["nominal"] < violations["none"]


def test_a_constraint_that_asks_for_an_exact_standstill_gets_one():
    system = scalar(
        dynamics=lambda x, u: x + 0.1 * u,
        process_noise=0,
        constraints=lambda x, u, s: [u[0] ** 2 * (0.2 - abs(x[0] - s[0]))],
        signals=(-1, 1),
    )
    plant = PlantEnv(
        system, forecast=lambda step, s: rp.forecasts.bounded_speed(0.7, 0.1, 0.1, bounds=(-1, 1))
    )
    env = rp.OutputFeedbackSafetyWrapper(plant)
    env.reset(seed=0)
    infos = [env.step([1.0])[-1] for _ in range(20)]
    assert all(info["certified"] and not info["cost"] for info in infos) and plant.state[0] > 0.45


def test_gymnasium_s_checker_and_the_plots_take_a_plant_with_signals():
    env = rp.OutputFeedbackSafetyWrapper(gym.make("rpofsf/Navigation-v0", hazard_speed=0.3))
    with warnings.catch_warnings(action="ignore"):
        check_env(env, skip_render_check=True)
    episode = rp.plots.record(env, lambda seen: [1.0, 0.0], 5)
    figure = rp.plots.phase_plane(episode)
    assert figure.axes[0].lines and not figure.axes[0].collections
    plt.close(figure)
