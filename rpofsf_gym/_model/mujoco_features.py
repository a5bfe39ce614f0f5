"""Which MuJoCo models `mujoco_dynamics` covers.

Releases add fields that change the step, some only in states that no trial would reach. So the
lists here name what is known, and any other field, option or flag must be at its default.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._support.errors import InvalidInputError

_INTEGRATORS = "euler", "rk4", "implicitfast"
# By prefix. Each field is modelled, is checked below, follows from others, or acts only through
# contacts and joint stops, which are dealt with apart.
_KNOWN_FIELDS = {
    "": "opt stat vis paths signature qpos0 qpos_spring",
    "flg_": "gravcomp adhesion surfacevel",
    "tree_": "bodynum dofnum sleep_policy",
    "body_": """parentid rootid weldid mocapid treeid jntnum dofnum geomnum bvhnum simple sameframe
        pos quat ipos iquat mass subtreemass inertia invweight0 gravcomp margin contype conaffinity
        user""",
    "jnt_": """type bodyid group limited actfrclimited actfrcrange actgravcomp solref solimp pos
        axis stiffness range margin user""",
    "dof_": """bodyid jntid parentid treeid simplenum solref solimp frictionloss armature damping
        invweight0 M0 length""",
    "geom_": """type bodyid dataid matid group sameframe size aabb rbound pos quat rgba castshadow
        contype conaffinity condim priority solmix solref solimp friction margin gap adhesion
        surfacevel fluid user""",
    "actuator_": """trntype dyntype gaintype biastype trnid group dynprm gainprm biasprm gear
        ctrllimited ctrlrange forcelimited forcerange actlimited actrange actearly history
        ctrlspec cranklength acc0 length0 lengthrange user""",
}
# Prefixes of what exerts no force, of what belongs to contacts, and of the matrices' sparsity.
_INERT_FAMILIES = (
    *("cam_", "light_", "mat_", "tex_", "skin_", "site_", "sensor_", "key_"),
    *("name", "numeric_", "text_", "tuple_"),
    *("mesh_", "hfield_", "pair_", "exclude_", "bvh_", "oct_"),
    *("B_", "C_", "D_", "M_", "mapD2", "mapM2"),
)
_KNOWN_OPTIONS = """timestep gravity integrator density viscosity wind magnetic disableflags
    enableflags disableactuator apirate sleep_tolerance solver cone jacobian impratio iterations
    tolerance ls_iterations ls_tolerance noslip_iterations noslip_tolerance mpr_iterations
    mpr_tolerance ccd_iterations ccd_tolerance sdf_iterations sdf_initpoints fricmix solmix o_margin
    o_solref o_solimp o_friction"""
_KNOWN_DISABLED = """constraint equality frictionloss limit contact passive spring damper gravity
    clampctrl warmstart filterparent actuation refsafe sensor midphase eulerdamp autoreset nativeccd
    island multiccd"""
_KNOWN_ENABLED = """override energy fwdinv invdiscrete sensornoise multiccd nativeccd island
    diagexact ipc speculative primalnoslip"""
# Those of actuators serve only the types that are refused anyway.
_INERT_CALLBACKS = "time", "sensor", "act_dyn", "act_gain", "act_bias"
_KINDS = {"body": "BODY", "jnt": "JOINT", "dof": "JOINT", "geom": "GEOM", "actuator": "ACTUATOR"}

# A unit mass on a rail, with a velocity servo.
_MINIMAL = """
<mujoco>
  <option {option}/>
  <worldbody>
    <body><joint name="rail" type="slide" axis="1 0 0" {joint}/><geom size="1" mass="1"/></body>
  </worldbody>
  <actuator><velocity joint="rail" {servo}/></actuator>
</mujoco>
"""


def require_covered(mujoco: Any, model: Any, data: Any) -> None:
    """`data` is the env's `MjData`, or None."""
    # A feature such as a tendon brings many fields along, which would only bury its name.
    found = [*_features(mujoco, model), *_outside_forces(mujoco, data), *_flags(mujoco, model)]
    found = found or [*_unknown_values(mujoco, model), *_jumps(mujoco, model)]
    if found:
        raise InvalidInputError(
            f"env: mujoco_dynamics cannot model {', '.join(found)}. Remove that from the model, or "
            "write the dynamics yourself."
        )


def name_of(mujoco: Any, model: Any, kind: str, index: int) -> str:
    name = mujoco.mj_id2name(model, getattr(mujoco.mjtObj, f"mjOBJ_{kind}"), index)
    return repr(name) if name else f"number {index}"


def servo_damping(mujoco: Any, model: Any) -> Any:
    """For each actuator, the force on its joint that opposes a unit speed."""
    is_affine = model.actuator_biastype == int(mujoco.mjtBias.mjBIAS_AFFINE)
    return -model.actuator_biasprm[:, 2] * is_affine * model.actuator_gear[:, 0] ** 2


def _features(mujoco: Any, model: Any) -> Iterator[str]:
    joints, option = mujoco.mjtJoint, model.opt
    disabled_groups = [group for group in range(31) if option.disableactuator >> group & 1]
    named = {
        "the free joint": ("JOINT", model.jnt_type == int(joints.mjJNT_FREE)),
        "the ball joint": ("JOINT", model.jnt_type == int(joints.mjJNT_BALL)),
        "frictionloss in": ("JOINT", model.dof_frictionloss[model.jnt_dofadr] > 0),
        "the mocap body that carries": (
            "JOINT",
            model.body_mocapid[model.body_rootid[model.jnt_bodyid]] >= 0,
        ),
        "the tendon": ("TENDON", np.ones(model.ntendon)),
        "the equality constraint": ("EQUALITY", np.ones(model.neq)),
        "the activation dynamics of": ("ACTUATOR", model.actuator_dyntype),
        "the varying gain of": ("ACTUATOR", model.actuator_gaintype),
        "the muscle or user bias of": ("ACTUATOR", model.actuator_biastype > 1),
        "the transmission of": ("ACTUATOR", model.actuator_trntype > 1),
        "actuatorgroupdisable on": ("ACTUATOR", np.isin(model.actuator_group, disabled_groups)),
    }
    for what, (kind, found) in named.items():
        if found.any():
            yield f"{what} {name_of(mujoco, model, kind, int(np.flatnonzero(found)[0]))}"
    integrator = mujoco.mjtIntegrator(option.integrator).name.removeprefix("mjINT_").lower()
    others = {
        f"the integrator {integrator}": integrator not in _INTEGRATORS,
        "fluid forces (density or viscosity)": option.density or option.viscosity,
        "flexes": model.nflex,
        "plugins": model.nplugin,
    }
    yield from (what for what, is_present in others.items() if is_present)


def _outside_forces(mujoco: Any, data: Any) -> Iterator[str]:
    for name in "qfrc_applied", "xfrc_applied":
        if np.any(getattr(data, name, 0.0)):
            yield f"the forces in data.{name}"
    for getter in dir(mujoco):
        name = getter.removeprefix("get_mjcb_")
        if name != getter and name not in _INERT_CALLBACKS and getattr(mujoco, getter)():
            yield f"the global callback mjcb_{name}"


def _flags(mujoco: Any, model: Any) -> Iterator[str]:
    for state, bits, members, known in (
        ("disabled", model.opt.disableflags, mujoco.mjtDisableBit.__members__, _KNOWN_DISABLED),
        ("enabled", model.opt.enableflags, mujoco.mjtEnableBit.__members__, _KNOWN_ENABLED),
    ):
        names = {int(bit): key.split("_", 1)[1] for key, bit in members.items() if "_" in key}
        for place in range(32):
            name = names.get(1 << place, f"number {place}").lower()
            if bits >> place & 1 and name not in known.split():
                yield f"the {state} flag {name}"


def _unknown_values(mujoco: Any, model: Any) -> Iterator[str]:
    minimal = _minimal(mujoco)
    known = {prefix + name for prefix, names in _KNOWN_FIELDS.items() for name in names.split()}
    for name, value in _attributes(model):
        # A count or an address only describes other fields.
        is_layout = name.endswith("adr") or (name.startswith("n") and isinstance(value, int))
        if name in known or is_layout or name.startswith(_INERT_FAMILIES):
            continue
        if changed := _changed_rows(value, getattr(minimal, name, None)):
            kind = _KINDS.get(name.split("_")[0])
            owner = f" of {name_of(mujoco, model, kind, changed[0])}" if kind else ""
            yield f"the field {name}{owner}"
    for name, value in _attributes(model.opt):
        default: Any = getattr(minimal.opt, name, None)
        if name not in _KNOWN_OPTIONS.split() and not np.array_equal(value, default):
            yield f"the option {name}"


def _attributes(struct: Any) -> Iterator[tuple[str, Any]]:
    values = ((name, getattr(struct, name)) for name in dir(struct) if not name.startswith("_"))
    return ((name, value) for name, value in values if not callable(value))


def _changed_rows(value: Any, default: Any) -> list[int]:
    """Those that equal no row of the minimal model's field."""
    usual = np.atleast_1d(default).tolist()
    return [k for k, row in enumerate(np.atleast_1d(value).tolist()) if row not in usual]


def _jumps(mujoco: Any, model: Any) -> Iterator[str]:
    """Newer releases drop a servo's damping from `implicitfast` while its force is at a limit."""
    is_disabled = model.opt.disableflags & int(mujoco.mjtDisableBit.mjDSBL_ACTUATION)
    if model.opt.integrator != mujoco.mjtIntegrator.mjINT_IMPLICITFAST or is_disabled:
        return
    on_joint = model.jnt_actfrclimited[model.actuator_trnid[:, 0]]
    for limit, part, is_limited in (
        ("forcerange", "servo", model.actuator_forcelimited),
        ("actuatorfrcrange", "joint", on_joint),
    ):
        servos = np.flatnonzero(servo_damping(mujoco, model) * is_limited)
        if servos.size and _limit_drops_damping(mujoco, {part: f'{limit}="-0.5 0.5"'}):
            yield (
                f"the {limit} on the velocity gain (kv) of "
                f"{name_of(mujoco, model, 'ACTUATOR', int(servos[0]))} under implicitfast, whose "
                "step jumps where the force reaches that limit (Euler's and RK4's do not)"
            )


def _limit_drops_damping(mujoco: Any, limit: dict[str, str]) -> bool:
    model = _minimal(mujoco, option='integrator="implicitfast" timestep="1"', **limit)
    data = mujoco.MjData(model)
    data.ctrl[0] = 1.0
    mujoco.mj_step(model, data)
    # The force of 0.5 acts on the mass plus the damping, which are 1 each.
    return not np.isclose(data.qvel[0], 0.25)


def _minimal(mujoco: Any, option: str = "", joint: str = "", servo: str = "") -> Any:
    return mujoco.MjModel.from_xml_string(_MINIMAL.format(option=option, joint=joint, servo=servo))
