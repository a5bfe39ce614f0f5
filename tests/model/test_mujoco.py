import copy
import dataclasses
import pickle
import types
from collections import defaultdict

import casadi as ca
import gymnasium as gym
import mujoco
import numpy as np
import pytest
from harness import proposals
from plants import zoo

import rpofsf_gym as rp

ARM = """
<mujoco>
  <option timestep="0.004" integrator="{integrator}" {option}>{flags}</option>
  <default><geom contype="0"/></default>
  <worldbody>
    <body pos="0.1 0 1" euler="10 20 30">
      <joint name="rail" type="slide" axis="1 2 0" damping="0.7" stiffness="3" springref="0.2"/>
      <joint name="swivel" axis="0 0 1" pos="0.05 0.1 0" armature="0.02" ref="15" {joint}/>
      <geom type="box" size="0.1 0.2 0.05" pos="0 0.1 0"/>
      <body pos="0 0.3 0" euler="0 40 0" {upper}>
        <geom size="0.05"/>
        <body pos="0.1 0 0.1" {lower}>
          <joint name="elbow" axis="1 1 1" damping="0.1" stiffness="2" range="-90 90"/>
          <geom type="capsule" fromto="0 0 0 0.3 0.1 0" size="0.03"/>
          <body pos="0.3 0 0"><joint type="slide" axis="1 0 0"/><geom size="0.04"/></body>
        </body>
      </body>
      <body pos="0 -0.2 0"><joint axis="0 1 0"/><geom size="0.05" pos="0.2 0 0"/></body>
    </body>
    {body}
  </worldbody>
  <actuator>
    <motor name="push" joint="rail" gear="20" ctrlrange="-1 1"/>
    <position joint="elbow" kp="5" kv="0.2" gear="2" {servo}/>
    <motor joint="rail" gear="-3"/>
    {actuator}
  </actuator>
  {extra}
</mujoco>
"""
PENDANT = '<body><joint name="pendant"/><geom size="1"/></body>'
VELOCITY_SERVO = '<velocity name="spin" joint="swivel" kv="3" gear="-1.5" {}/>'
COMPENSATED = {"upper": 'gravcomp="1"', "lower": 'gravcomp="0.6"'}
# The arm leans, so that its weight loads the swivel beyond this limit in some poses.
BY_ACTUATORS = 'actuatorgravcomp="true" actuatorfrcrange="-1.5 1.5"'


def arm(**parts):
    usual = {"integrator": "Euler", "servo": 'forcerange="-3 3"'}
    try:
        model = mujoco.MjModel.from_xml_string(ARM.format_map(defaultdict(str, usual | parts)))
    except ValueError as error:
        if "unrecognized attribute" not in str(error):
            raise
        pytest.skip(f"this release of MuJoCo lacks the feature: {error}")
    return types.SimpleNamespace(model=model, data=mujoco.MjData(model), frame_skip=3)


def largest_miss(env, spread=0.15):
    dynamics, model, misses = rp.mujoco_dynamics(env), copy.copy(env.model), []
    model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_LIMIT)
    rng = np.random.default_rng(1)
    for _ in range(40):
        data = mujoco.MjData(model)
        data.qpos[:] = rng.uniform(-spread, spread, model.nq)
        data.qvel[:], data.ctrl[:] = rng.normal(size=model.nv), rng.uniform(-1, 1, model.nu)
        ours = dynamics(np.append(data.qpos, data.qvel), data.ctrl).full().ravel()
        mujoco.mj_step(model, data, env.frame_skip)
        misses.append(abs(ours - np.append(data.qpos, data.qvel)).max())
    return np.max(misses)


@pytest.mark.parametrize(
    "make",
    [
        arm,
        lambda: arm(integrator="RK4"),
        lambda: arm(flags='<flag eulerdamp="disable" gravity="disable"/>'),
        *(
            lambda name=name: gym.make(f"{name}-v5").unwrapped
            for name in ("InvertedPendulum", "InvertedDoublePendulum", "Reacher")
        ),
    ],
)
def test_it_matches_mujoco_s_own_step(make):
    assert largest_miss(make()) < 1e-9


@pytest.mark.parametrize("integrator", ["Euler", "RK4", "implicitfast"])
@pytest.mark.parametrize(
    "parts",
    [
        {},
        {"actuator": VELOCITY_SERVO.format("")},
        {"actuator": VELOCITY_SERVO.format(""), "flags": '<flag actuation="disable"/>'},
        {"actuator": '<position joint="swivel" kp="9" forcerange="-2 2"/>'},
        {"flags": '<flag eulerdamp="disable"/>'},
        {"flags": '<flag damper="disable"/>', **COMPENSATED},
        {"flags": '<flag damper="disable" spring="disable"/>', **COMPENSATED},
        {"flags": '<flag gravity="disable"/>', **COMPENSATED},
        COMPENSATED,
        {"upper": 'gravcomp="-0.5"'},
        {"joint": 'actuatorfrcrange="-1.5 1.5"', **COMPENSATED},
        {"joint": 'actuatorgravcomp="true"', **COMPENSATED},
        {"joint": BY_ACTUATORS, "actuator": '<motor joint="swivel"/>', **COMPENSATED},
        {"joint": BY_ACTUATORS, "flags": '<flag actuation="disable"/>', **COMPENSATED},
    ],
    ids=str,
)
def test_servos_and_gravity_compensation_match_under_each_integrator(integrator, parts):
    assert largest_miss(arm(integrator=integrator, servo="", **parts), spread=2.0) < 1e-9


@pytest.mark.parametrize(
    ("limit", "parts"),
    [
        ("forcerange", {"actuator": VELOCITY_SERVO.format('forcerange="-2 2"')}),
        (
            "actuatorfrcrange",
            {"actuator": VELOCITY_SERVO.format(""), "joint": 'actuatorfrcrange="-2 2"'},
        ),
    ],
)
def test_a_limited_velocity_servo_is_refused_just_where_implicitfast_jumps(limit, parts):
    env, speeds = arm(integrator="implicitfast", servo="", **parts), []
    for control in np.linspace(0, 1, 1001):
        mujoco.mj_resetData(env.model, env.data)
        env.data.ctrl[-1] = control
        mujoco.mj_step(env.model, env.data)
        speeds.append(env.data.qvel[1])
    changes = abs(np.diff(speeds))
    if changes.max() > 3 * changes[0]:
        with pytest.raises(rp.InvalidInputError, match=f"the {limit} .* 'spin'.*Euler"):
            rp.mujoco_dynamics(env)
        env = arm(integrator="Euler", **parts)
    assert largest_miss(env) < 1e-9


def test_a_weight_that_is_wholly_compensated_leaves_the_graph():
    env = arm(body='<body gravcomp="1"><joint axis="0 1 0"/><geom size="0.1" pos="1 0 0"/></body>')
    x, u = ca.SX.sym("x", 12), ca.SX.sym("u", 3)
    following = rp.mujoco_dynamics(env)(x, u)
    assert ca.depends_on(following[5], x[5]) and not ca.depends_on(following[11], x[5])


@pytest.mark.parametrize(
    ("parts", "name"),
    [
        ({"integrator": "implicit"}, "integrator implicit"),
        ({"option": 'viscosity="0.1"'}, "fluid"),
        ({"joint": 'frictionloss="0.1"'}, "frictionloss in 'swivel'"),
        ({"body": '<body><freejoint name="root"/><geom size="1"/></body>'}, "free joint 'root'"),
        ({"body": '<body><joint type="ball"/><geom size="1"/></body>'}, "ball joint"),
        ({"joint": 'stiffness="1" springyield="50"'}, "jnt_springyield of 'swivel'"),
        ({"joint": 'stiffness="1" springyield="1e9"', "integrator": "RK4"}, "springyield"),
        ({"flags": '<flag sleep="enable"/>'}, "enabled flag sleep"),
        (
            {"actuator": '<motor name="late" joint="rail" nsample="2" delay="1e-3"/>'},
            "delay of 'late'",
        ),
        ({"option": 'actuatorgroupdisable="0"'}, "actuatorgroupdisable on 'push'"),
        ({"body": f'<body mocap="true">{PENDANT}</body>'}, "mocap body that carries 'pendant'"),
        ({"actuator": '<general joint="rail" dyntype="filter"/>'}, "activation"),
        ({"extra": '<equality><joint joint1="rail"/></equality>'}, "equality"),
        ({"extra": '<tendon><fixed><joint joint="rail" coef="1"/></fixed></tendon>'}, "tendon"),
    ],
)
def test_what_it_cannot_model_it_names(parts, name):
    with pytest.raises(rp.InvalidInputError, match=name):
        rp.mujoco_dynamics(arm(**parts))


@pytest.mark.parametrize(
    ("owner", "name", "changed", "message"),
    [
        (mujoco.MjModel, "jnt_novelty", lambda m: 1.0 * (np.arange(m.njnt) == 1), "of 'swivel'"),
        (mujoco.MjModel, "gadget_force", lambda m: np.zeros((m.njnt - 1, 3)), "the field"),
        (mujoco.MjModel, "novelty", lambda m: 0.1 * m.njnt, "the field"),
        (mujoco.MjOption, "novelty", lambda option: option.timestep, "the option"),
    ],
)
def test_a_future_field_must_be_at_its_default(owner, name, changed, message, monkeypatch):
    monkeypatch.setattr(owner, name, property(lambda _: np.zeros(1)), raising=False)
    assert largest_miss(arm()) < 1e-9
    monkeypatch.setattr(owner, name, property(changed))
    with pytest.raises(rp.InvalidInputError, match=message) as refusal:
        rp.mujoco_dynamics(arm())
    assert name in str(refusal.value)


@pytest.mark.parametrize("flags", ["enableflags", "disableflags"])
def test_a_future_flag_is_refused(flags):
    env = arm()
    setattr(env.model.opt, flags, 1 << 30)
    with pytest.raises(rp.InvalidInputError, match="flag number 30"):
        rp.mujoco_dynamics(env)


def test_what_exerts_no_force_is_accepted():
    scenery = """<light/><camera/><site name="mark"/>
        <body mocap="true"><geom type="mesh" mesh="tip" material="red"/></body>"""
    extra = """<size nuser_jnt="2" nuser_geom="1" nuserdata="3"/><keyframe><key/></keyframe>
        <asset>
          <mesh name="tip" vertex="0 0 0 1 0 0 0 1 0 0 0 1"/><material name="red" texture="grid"/>
          <texture name="grid" type="2d" builtin="checker" width="4" height="4"/>
          <hfield name="hills" nrow="2" ncol="2" size="1 1 1 1"/>
        </asset>
        <sensor><jointpos joint="rail"/><gyro site="mark"/></sensor>
        <custom><numeric name="a" data="1"/><text name="b" data="c"/></custom>"""
    option, flags = 'solver="CG" iterations="3" wind="1 0 0"', '<flag energy="enable"/>'
    assert largest_miss(arm(body=scenery, extra=extra, option=option, flags=flags)) < 1e-9


@pytest.mark.parametrize("name", ["qfrc_applied", "xfrc_applied"])
def test_an_applied_force_is_refused(name):
    env = arm()
    getattr(env.data, name)[1] = 0.1
    with pytest.raises(rp.InvalidInputError, match=name):
        rp.mujoco_dynamics(env)
    getattr(env.data, name)[:] = 0.0
    assert largest_miss(env) < 1e-9


@pytest.mark.parametrize("name", ["passive", "control", "contactfilter"])
def test_a_callback_is_refused_though_no_trial_shows_it(name):
    env, install = arm(), getattr(mujoco, f"set_mjcb_{name}")
    install(lambda *arguments: 0)
    try:
        with pytest.raises(rp.InvalidInputError, match=f"mjcb_{name}"):
            rp.mujoco_dynamics(env)
    finally:
        install(None)


def test_a_step_that_differs_for_no_known_reason_is_noticed():
    env = arm()
    # Euler's step is implicit only if some damping is positive.
    env.model.dof_damping[:] = -0.1
    with pytest.raises(rp.InvalidInputError, match="differs"):
        rp.mujoco_dynamics(env)


def test_contacts_are_warned_of_and_other_envs_refused():
    with pytest.warns(UserWarning, match="contacts.*'floor'"):
        rp.mujoco_dynamics(gym.make("Hopper-v5"))
    with pytest.raises(rp.InvalidInputError, match="MuJoCo env"):
        rp.mujoco_dynamics(gym.make("Pendulum-v1"))


def pendulum(**changes):
    dynamics = rp.mujoco_dynamics(gym.make("InvertedPendulum-v5"))
    return rp.System(**zoo.mujoco_pendulum() | {"dynamics": lambda x, u: dynamics(x, u)} | changes)


@pytest.mark.parametrize("limit", [0.999, 1.0, 2.0, np.inf])
def test_bounds_that_let_a_joint_reach_its_stop_are_refused(limit):
    with pytest.raises(rp.InvalidInputError, match=r"'slider' has stops.*x\[0\]"):
        pendulum(state_bounds=zoo.box([limit, 0.2, 3, 5]))


def test_bounds_past_the_control_range_are_refused():
    with pytest.raises(rp.InvalidInputError, match="clips the control"):
        pendulum(input_bounds=zoo.box([3.1]))


@pytest.mark.slow
def test_the_inverted_pendulum_never_falls_and_uses_its_rail():
    system, furthest = pendulum(), 0.0
    env = rp.OutputFeedbackSafetyWrapper(gym.make("InvertedPendulum-v5"), rp.synthesize(system))
    env.reset(seed=0)
    for action in proposals(system, "bang-bang", 3000):
        _, _, terminated, truncated, info = env.step(action)
        state = env.unwrapped.state_vector()
        assert info["certified"] and not terminated and (abs(state) <= system.state_bounds[1]).all()
        furthest = max(furthest, abs(state[0]))
        if truncated:
            env.reset()
    assert furthest > 0.7


@pytest.mark.parametrize(
    "vary",
    [
        dataclasses.replace,
        lambda system, **changes: dataclasses.replace(
            pickle.loads(pickle.dumps(system)), **changes
        ),
        lambda system, **changes: pendulum(dynamics=lambda x, u: system.dynamics(x, u), **changes),
    ],
)
def test_a_variant_of_a_system_keeps_the_checks_of_ranges(vary):
    system = dataclasses.replace(pendulum())
    with pytest.raises(rp.InvalidInputError, match="'slider' has stops"):
        vary(system, state_bounds=zoo.box([2, 0.2, 3, 5]))
    with pytest.raises(rp.InvalidInputError, match="clips the control"):
        vary(system, input_bounds=zoo.box([3.1]))
    assert vary(system, input_bounds=zoo.box([2])).input_bounds[1] == 2
