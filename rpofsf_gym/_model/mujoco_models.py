"""Dynamics from a MuJoCo model."""

import copy
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from .._support import validation as check
from .._support.errors import InvalidInputError
from .._support.symbolic import SYMBOLIC_LOCK
from .._support.validation import Array
from .assumptions import Assumption, assume
from .integrators import runge_kutta
from .mujoco_features import name_of, require_covered, servo_damping
from .rigid_bodies import Inertia, Link, bias_forces, hinge, mass_matrix, slide, solve
from .tracing.calls import as_column, for_caller

_TRIALS, _TOLERANCE = 8, 1e-9


def mujoco_dynamics(env: Any) -> Callable[[Any, Any], Any]:
    """The `dynamics` of a Gymnasium MuJoCo env, with `x = (qpos, qvel)`. Needs the `mujoco` extra.

    It models hinge and slide joints with armature, damping and springs, motors and servos on
    joints, gravity compensation and the frame skip, under the Euler, RK4 and implicitfast
    integrators. It leaves out contacts, and warns if any can occur. It also leaves out joint stops
    and the clipping of controls, so a `System` refuses bounds that reach these. It reads the model
    as it is now: later changes, applied forces and callbacks are not seen.

    Raises:
        InvalidInputError: The model has a feature that this does not cover.
    """
    check.require_extra("mujoco", "mujoco")
    import mujoco

    base = getattr(env, "unwrapped", env)
    if not isinstance(getattr(base, "model", None), mujoco.MjModel):
        raise InvalidInputError(f"env: expected a Gymnasium MuJoCo env, got {env!r}")
    require_covered(mujoco, base.model, getattr(base, "data", None))
    plant = _Plant(mujoco, copy.copy(base.model), getattr(base, "frame_skip", 1))
    plant.require_agreement()
    if pair := plant.colliding_pair():
        warnings.warn(
            f"contacts are not modelled, and {pair} can collide. The guarantee holds only if the "
            "bounds and constraints keep all such geoms apart.",
            stacklevel=2,
        )
    return plant.step


class _Plant:
    def __init__(self, mujoco: Any, model: Any, frame_skip: int) -> None:
        self._mujoco, self._model, self._frames = mujoco, model, frame_skip
        # `implicitfast` is Euler's step with more of the damping implicit.
        self._is_euler = model.opt.integrator != mujoco.mjtIntegrator.mjINT_RK4
        with SYMBOLIC_LOCK:
            q, speeds, u = (ca.SX.sym("z", size) for size in (model.nq, model.nv, model.nu))
            links = self._links(q, model.body_mass, model.body_inertia)
            damping = model.dof_damping * self._has("DAMPER", "PASSIVE")
            stiffness = model.jnt_stiffness * self._has("SPRING", "PASSIVE")
            bias, compensation = self._bias(links, q, speeds)
            force = self._actuation(q, speeds, u, compensation) - bias
            force -= ca.DM(damping) * speeds + ca.DM(stiffness) * (q - ca.DM(model.qpos_spring))
            implicit = model.opt.timestep * self._implicit_damping(damping)
            mass = mass_matrix(links, model.nv) + ca.diag(ca.DM(model.dof_armature + implicit))
            self._accelerations = ca.Function("qacc", [q, speeds, u], [ca.cse(solve(mass, force))])

    def step(self, x: Any, u: Any) -> Any:
        model, x, u, visited = self._model, as_column(x), as_column(u), []
        nq, dt, start = model.nq, model.opt.timestep, x
        if (x.shape[0], u.shape[0]) != (2 * nq, model.nu):
            raise InvalidInputError(
                f"dynamics: expected {2 * nq} states (qpos, qvel) and {model.nu} inputs for this "
                f"MuJoCo model, got {x.shape[0]} and {u.shape[0]}"
            )

        def ode(x: Any, u: Any) -> Any:
            visited.append(x[:nq])
            return ca.vertcat(x[nq:], self._accelerations(x[:nq], x[nq:], u))

        for _ in range(self._frames):
            if self._is_euler:
                speeds = x[nq:] + dt * ode(x, u)[nq:]
                x = ca.vertcat(x[:nq] + dt * speeds, speeds)
            else:
                x = runge_kutta(lambda x: ode(x, u), x, dt)
        stages = [0.0] if self._is_euler else [0.0, 0.5, 0.5, 1.0]
        times = np.add.outer(range(self._frames), stages).ravel() / self._frames
        # Between two states inside the bounds, a joint strays from the chord by this much.
        strayed = [q - t * (x - start)[:nq] for t, q in zip(times.tolist(), visited, strict=True)]
        self._assume_ranges([start[:nq], *strayed[1:]], u)
        return for_caller(x)

    def _assume_ranges(self, positions: list[Any], u: Any) -> None:
        model = self._model
        for j in np.flatnonzero(model.jnt_limited * self._has("LIMIT", "CONSTRAINT")).tolist():
            low, high = model.jnt_range[j] + (model.jnt_margin[j] + 1e-9) * np.array([1, -1])
            message = (
                f"state_bounds: the joint {self._name('JOINT', j)} has stops at {low:.4g} and "
                f"{high:.4g}, which are not modelled, and it can reach {{reached}} within a step. "
                f"Narrow the bounds on x[{j}], or on the speeds and inputs."
            )
            for q in positions:
                assume(Assumption(q[j], low, high, message))
        for k in np.flatnonzero(model.actuator_ctrllimited * self._has("CLAMPCTRL")).tolist():
            low, high = model.actuator_ctrlrange[k]
            message = (
                f"input_bounds: MuJoCo clips the control of {self._name('ACTUATOR', k)} to "
                f"({low:.4g}, {high:.4g}), and it can reach {{reached}}. Keep the bounds inside."
            )
            # An action space rounds these to float32, which the proofs allow for.
            assume(Assumption(u[k], low - 2**-23 * abs(low), high + 2**-23 * abs(high), message))

    def _links(self, q: ca.SX, masses: Array, moments: Array) -> list[Link]:
        model, links, last = self._model, list[Link](), {0: -1}
        for body in range(1, model.nbody):
            rotation, offset = self._rotation(model.body_quat[body]), model.body_pos[body]
            links.append(Link(last[model.body_parentid[body]], ca.DM(rotation), ca.DM(offset)))
            for j in np.flatnonzero(model.jnt_bodyid == body).tolist():
                axis, travel = _cleaned(model.jnt_axis[j]), q[j] - model.qpos0[j]
                if model.jnt_type[j] == self._mujoco.mjtJoint.mjJNT_HINGE:
                    links.append(hinge(len(links) - 1, j, axis, model.jnt_pos[j], travel))
                else:
                    links.append(slide(len(links) - 1, j, axis, travel))
            axes, mass = self._rotation(model.body_iquat[body]), float(masses[body])
            tensor = _cleaned(axes * moments[body] @ axes.T)
            central = Inertia(mass, ca.DM.zeros(3), ca.DM(tensor))
            inertia = central.moved(ca.DM(np.eye(3)), ca.DM(_cleaned(model.body_ipos[body])))
            links[-1], last[body] = links[-1]._replace(inertia=inertia), len(links) - 1
        return links

    def _bias(self, links: list[Link], q: ca.SX, speeds: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The bias forces less what `gravcomp` takes off them, and that compensation."""
        model, rest = self._model, ca.SX.zeros(self._model.nv)
        gravity = model.opt.gravity * self._has("GRAVITY")
        # MuJoCo counts it among the passive forces, and skips it unless its compiler saw some.
        is_passive_on = self._has("PASSIVE") and (self._has("SPRING") or self._has("DAMPER"))
        is_seen = getattr(model, "flg_gravcomp", getattr(model, "ngravcomp", True))
        if not (is_passive_on and is_seen and model.body_gravcomp.any()):
            return bias_forces(links, speeds, gravity), rest

        def holding(shares: Array) -> ca.SX:
            points = self._links(q, shares * model.body_mass, 0 * model.body_inertia)
            return bias_forces(points, rest, gravity)

        # Taking the shares off first leaves no weight in the graph where all is compensated.
        bias = bias_forces(links, speeds, np.zeros(3)) + holding(1 - model.body_gravcomp)
        return bias, holding(model.body_gravcomp)

    def _actuation(self, q: ca.SX, speeds: ca.SX, u: ca.SX, compensation: ca.SX) -> ca.SX:
        """The actuators' forces, less any of the `compensation` that they fail to deliver."""
        model, total = self._model, ca.SX.zeros(self._model.nv)
        owed = compensation * ca.DM(1.0 * getattr(model, "jnt_actgravcomp", 0))
        if not self._has("ACTUATION"):
            return -owed
        for k in range(model.nu):
            j, gear = int(model.actuator_trnid[k, 0]), model.actuator_gear[k, 0]
            force = u[k] * model.actuator_gainprm[k, 0]
            if model.actuator_biastype[k] == self._mujoco.mjtBias.mjBIAS_AFFINE:
                terms = ca.vertcat(1, q[j] * gear, speeds[j] * gear)
                force += ca.dot(ca.DM(model.actuator_biasprm[k, :3]), terms)
            if model.actuator_forcelimited[k]:
                force = _clipped(force, model.actuator_forcerange[k])
            total[j] += force * gear
        for j in np.flatnonzero(model.jnt_actfrclimited).tolist():
            total[j] = _clipped(total[j] + owed[j], model.jnt_actfrcrange[j]) - owed[j]
        return total

    def _implicit_damping(self, damping: Array) -> Array:
        """For each joint, the damping that acts on the speed after the step."""
        model, integrators = self._model, self._mujoco.mjtIntegrator
        if model.opt.integrator != integrators.mjINT_IMPLICITFAST:
            return damping * (self._is_euler and self._has("EULERDAMP"))
        servos = servo_damping(self._mujoco, model) * self._has("ACTUATION")
        return damping + np.bincount(model.actuator_trnid[:, 0], servos, model.nv)

    def require_agreement(self) -> None:
        """A net for what `require_covered` lets through, and for releases that step otherwise."""
        mujoco, model, rng = self._mujoco, copy.copy(self._model), np.random.default_rng(0)
        model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONSTRAINT)
        limited = model.actuator_ctrllimited[:, None]
        for _ in range(_TRIALS):
            data = mujoco.MjData(model)
            data.qpos += rng.uniform(-0.5, 0.5, model.nq)
            data.qvel[:] = rng.uniform(-1, 1, model.nv)
            data.ctrl[:] = rng.uniform(*np.where(limited, model.actuator_ctrlrange, [-1, 1]).T)
            with SYMBOLIC_LOCK:
                ours = self.step(np.append(data.qpos, data.qvel), data.ctrl).full().ravel()
            mujoco.mj_step(model, data, self._frames)
            miss = abs(ours - np.append(data.qpos, data.qvel)) / (1 + abs(ours))
            if not miss.max() < _TOLERANCE:
                raise InvalidInputError(
                    f"env: the model has a feature that mujoco_dynamics lacks: MuJoCo's step "
                    f"differs by {miss.max():.2g} at the joint "
                    f"{self._name('JOINT', int(miss.argmax()) % model.nq)}"
                )

    def colliding_pair(self) -> str | None:
        model = self._model
        pairs = list(zip(model.pair_geom1.tolist(), model.pair_geom2.tolist(), strict=True))
        welds = model.body_weldid[model.geom_bodyid]
        parents = model.body_weldid[model.body_parentid[welds]]
        for a, b in itertools.permutations(range(model.ngeom), 2):
            is_kin = welds[a] and welds[b] and (parents[a] == welds[b] or parents[b] == welds[a])
            is_filtered = welds[a] == welds[b] or (is_kin and self._has("FILTERPARENT"))
            if model.geom_contype[a] & model.geom_conaffinity[b] and not is_filtered:
                pairs.append((a, b))
        if not (pairs and self._has("CONTACT", "CONSTRAINT")):
            return None
        return "the geoms " + " and ".join(self._name("GEOM", geom) for geom in pairs[0])

    def _has(self, *features: str) -> bool:
        """Whether none of these is disabled. Their names vary with MuJoCo's version."""
        bits = (getattr(self._mujoco.mjtDisableBit, f"mjDSBL_{name}", 0) for name in features)
        return not any(self._model.opt.disableflags & int(bit) for bit in bits)

    def _name(self, kind: str, index: int) -> str:
        return name_of(self._mujoco, self._model, kind, index)

    def _rotation(self, quaternion: Array) -> Array:
        entries = np.zeros(9)
        self._mujoco.mju_quat2Mat(entries, quaternion)
        return _cleaned(entries.reshape(3, 3))


def _cleaned(values: Array) -> Array:
    """Without the dust of rounding, which would couple axes that are apart."""
    return np.where(abs(values) > 1e-14 * abs(values).max(), values, 0.0)


def _clipped(value: Any, ends: Array) -> Any:
    return ca.fmin(ca.fmax(value, ends[0]), ends[1])
