"""The equations of motion of a tree of rigid bodies: `mass(q) qacc + bias(q, qvel) = force`.

The recursions are Newton-Euler's and the composite rigid body's, in each link's own frame. So a
position on which the motion does not depend does not enter the graph.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .._support.validation import Array


class Inertia(NamedTuple):
    """The mass, and its first and second moments about a frame's origin."""

    mass: Any
    moment: Any
    tensor: Any

    def times(self, turning: Any, moving: Any) -> tuple[Any, Any]:
        """The angular and the linear momentum."""
        angular = self.tensor @ turning + ca.cross(self.moment, moving)
        return angular, self.mass * moving + ca.cross(turning, self.moment)

    def moved(self, rotation: Any, offset: Any) -> "Inertia":
        """In a frame in which this one has that rotation and offset."""
        moment, arm = rotation @ self.moment, ca.skew(offset)
        crossed = arm @ ca.skew(moment) + ca.skew(moment) @ arm + self.mass * arm @ arm
        tensor = rotation @ self.tensor @ rotation.T - crossed
        return Inertia(self.mass, moment + self.mass * offset, tensor)


class Link(NamedTuple):
    """A frame, placed in an earlier one or in the world, which is -1.

    A joint, if there is one, gives it the velocity `(turning, moving) * qvel[joint]`.
    """

    parent: int
    rotation: Any
    offset: Any
    joint: int | None = None
    turning: Any = ca.DM.zeros(3)
    moving: Any = ca.DM.zeros(3)
    inertia: Inertia = Inertia(0.0, ca.DM.zeros(3), ca.DM.zeros(3, 3))

    def to_parent(self, torque: Any, force: Any) -> tuple[Any, Any]:
        force = self.rotation @ force
        return self.rotation @ torque + ca.cross(self.offset, force), force

    def from_parent(self, turning: Any, moving: Any) -> tuple[Any, Any]:
        back = self.rotation.T
        return back @ turning, back @ (moving + ca.cross(turning, self.offset))

    def along_joint(self, torque: Any, force: Any) -> Any:
        return ca.dot(self.turning, torque) + ca.dot(self.moving, force)


def hinge(parent: int, joint: int, axis: Array, anchor: Array, angle: Any) -> Link:
    along = np.outer(axis, axis)
    across = ca.DM(np.eye(3) - along) * ca.cos(angle) + ca.skew(ca.DM(axis)) * ca.sin(angle)
    rotation, point = ca.DM(along) + across, ca.DM(anchor)
    moving = ca.DM(np.cross(anchor, axis))
    return Link(parent, rotation, point - rotation @ point, joint, ca.DM(axis), moving)


def slide(parent: int, joint: int, axis: Array, travel: Any) -> Link:
    return Link(parent, ca.DM(np.eye(3)), ca.DM(axis) * travel, joint, moving=ca.DM(axis))


def bias_forces(links: Sequence[Link], speeds: ca.SX, gravity: Array) -> ca.SX:
    """The joint forces that hold every joint's acceleration at zero."""
    rest = ca.DM.zeros(3)
    velocities, accelerations, loads = {-1: (rest, rest)}, {-1: (rest, ca.DM(-gravity))}, {}
    for k, link in enumerate(links):
        speed = 0 if link.joint is None else speeds[link.joint]
        turning, moving = link.from_parent(*velocities[link.parent])
        angular, linear = link.from_parent(*accelerations[link.parent])
        angular += speed * ca.cross(turning, link.turning)
        linear += speed * (ca.cross(turning, link.moving) + ca.cross(moving, link.turning))
        turning, moving = turning + speed * link.turning, moving + speed * link.moving
        velocities[k], accelerations[k] = (turning, moving), (angular, linear)
        spin, momentum = link.inertia.times(turning, moving)
        torque, force = link.inertia.times(angular, linear)
        # The mass's own part of `moving x momentum` is zero, which a graph would not see.
        torque += ca.cross(turning, spin) + ca.cross(moving, ca.cross(turning, link.inertia.moment))
        loads[k] = torque, force + ca.cross(turning, momentum)
    bias = ca.SX.zeros(speeds.numel())
    for k, link in reversed(list(enumerate(links))):
        if link.joint is not None:
            bias[link.joint] = link.along_joint(*loads[k])
        if link.parent >= 0:
            torque, force = link.to_parent(*loads[k])
            loads[link.parent] = loads[link.parent][0] + torque, loads[link.parent][1] + force
    return bias


def mass_matrix(links: Sequence[Link], joints: int) -> ca.SX:
    composites, mass = [link.inertia for link in links], ca.SX.zeros(joints, joints)
    for k, link in reversed(list(enumerate(links))):
        load, above = composites[k].times(link.turning, link.moving), k
        while above >= 0 and link.joint is not None:
            other = links[above]
            if other.joint is not None:
                entry = other.along_joint(*load)
                mass[link.joint, other.joint] = mass[other.joint, link.joint] = entry
            load, above = other.to_parent(*load), other.parent
        if link.parent >= 0:
            parts = composites[link.parent], composites[k].moved(link.rotation, link.offset)
            composites[link.parent] = Inertia(*(a + b for a, b in zip(*parts, strict=True)))
    return mass


def solve(mass: ca.SX, force: ca.SX) -> ca.SX:
    """By elimination from the leaves of the tree, whose pivots are positive."""
    mass, force, size = ca.SX(mass), ca.SX(force), force.numel()
    for k in reversed(range(size)):
        for row in range(k):
            factor = mass[row, k] / mass[k, k]
            mass[row, :k] -= factor * mass[k, :k]
            force[row] -= factor * force[k]
    for k in range(size):
        force[k] = (force[k] - sum(mass[k, j] * force[j] for j in range(k))) / mass[k, k]
    return force
