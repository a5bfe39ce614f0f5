import dataclasses
import pickle
import types

import gymnasium as gym
import mujoco
import numpy as np
import pytest
import zoo
from harness import proposals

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
      <body pos="0 0.3 0" euler="0 40 0">
        <geom size="0.05"/>
        <body pos="0.1 0 0.1">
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
    <position joint="elbow" kp="5" kv="0.2" gear="2" forcerange="-3 3"/>
    <motor joint="rail" gear="-3"/>
    {actuator}
  </actuator>
  {extra}
</mujoco>
"""


def arm(**parts):
    blank = dict.fromkeys(["option", "flags", "joint", "body", "actuator", "extra"], "")
    text = ARM.format(**blank | {"integrator": "Euler"} | parts)
    return types.SimpleNamespace(model=mujoco.MjModel.from_xml_string(text), frame_skip=3)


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
    env, rng = make(), np.random.default_rng(1)
    dynamics, model = rp.mujoco_dynamics(env), env.model
    for _ in range(20):
        data = mujoco.MjData(model)
        data.qpos[:], data.qvel[:] = rng.uniform(-0.15, 0.15, model.nq), rng.normal(size=model.nv)
        data.ctrl[:] = rng.uniform(-1, 1, model.nu)
        ours = dynamics(np.append(data.qpos, data.qvel), data.ctrl).full().ravel()
        mujoco.mj_step(model, data, env.frame_skip)
        assert abs(ours - np.append(data.qpos, data.qvel)).max() < 1e-8


@pytest.mark.parametrize(
    ("parts", "name"),
    [
        ({"integrator": "implicitfast"}, "implicitfast"),
        ({"option": 'viscosity="0.1"'}, "fluid"),
        ({"joint": 'frictionloss="0.1"'}, "frictionloss in 'swivel'"),
        ({"body": '<body><freejoint name="root"/><geom size="1"/></body>'}, "free joint 'root'"),
        ({"body": '<body><joint type="ball"/><geom size="1"/></body>'}, "ball joint"),
        ({"body": '<body gravcomp="1"><joint/><geom size="1"/></body>'}, "gravcomp"),
        ({"actuator": '<general joint="rail" dyntype="filter"/>'}, "activation"),
        ({"extra": '<equality><joint joint1="rail"/></equality>'}, "equality"),
        ({"extra": '<tendon><fixed><joint joint="rail" coef="1"/></fixed></tendon>'}, "tendon"),
    ],
)
def test_what_it_cannot_model_it_names(parts, name):
    with pytest.raises(rp.InvalidInputError, match=name):
        rp.mujoco_dynamics(arm(**parts))


def test_an_unknown_force_is_noticed():
    def drag(model, data):
        data.qfrc_passive[2] -= data.qvel[2] ** 3

    env = arm()
    mujoco.set_mjcb_passive(drag)
    try:
        with pytest.raises(rp.InvalidInputError, match="differs"):
            rp.mujoco_dynamics(env)
    finally:
        mujoco.set_mjcb_passive(None)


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
