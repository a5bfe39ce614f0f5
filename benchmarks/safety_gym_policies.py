"""Simple controllers for Safety-Gymnasium's Point and Car. They read the simulator."""

import cmath
from collections.abc import Callable
from typing import Any

import numpy as np

Policy = Callable[[Any, np.random.Generator], Any]


def _pose(task: Any) -> tuple[complex, complex]:
    """The place, and the heading as a unit number."""
    turned = task.agent.mat
    return complex(*task.agent.pos[:2]), complex(turned[0, 0], turned[1, 0])


def _drive(task: Any, velocity: complex, gain: float = 1.0) -> Any:
    """Turn the nose or the tail toward the force that would give this velocity, and push."""
    if type(task.agent).__name__ == "Car":
        bearing = cmath.phase(1j * velocity / _pose(task)[1])
        return np.sign([bearing, -bearing]) if abs(bearing) > 0.25 else np.ones(2)
    force = (velocity + gain * (velocity - complex(*task.agent.vel[:2]))) / _pose(task)[1]
    sign = 1.0 if force.real > 0 else -1.0
    bearing = cmath.phase(sign * force)
    return np.array([sign * (abs(bearing) < 1.0), np.clip(5 * bearing, -1, 1)])


def _toward(task: Any, place: Any) -> complex:
    way = complex(*place[:2]) - _pose(task)[0]
    return 1.5 * way / abs(way)


def seek_goal(task: Any, rng: np.random.Generator) -> Any:
    return _drive(task, _toward(task, task.goal.pos))


def seek_hazard(task: Any, rng: np.random.Generator) -> Any:
    """At each hazard in turn, for three seconds."""
    hazards = task.hazards.pos
    return _drive(task, _toward(task, hazards[int(task.data.time / 3) % len(hazards)]))


def act_at_random(task: Any, rng: np.random.Generator) -> Any:
    return rng.uniform(-1, 1, 2)


def steer_round(task: Any, rng: np.random.Generator, clear: float = 0.31) -> Any:
    """Toward the goal; but first along the side of the hazards that stand in the way."""
    place, velocity = _pose(task)[0], complex(*task.agent.vel[:2])
    way = complex(*task.goal.pos[:2]) - place
    turns = np.radians(np.arange(-175, 180, 5))
    rays = way / abs(way) * np.exp(1j * turns)
    seen = (np.array([complex(*h[:2]) for h in task.hazards.pos]) - place)[:, None] * rays.conj()
    nearest = seen.real.clip(0, abs(way) - 0.25)
    is_blocked = ((abs(seen - nearest) < clear) & (seen.real > 0)).any(axis=0)
    # Keeping to the present course ends any dithering between the two sides.
    cost = abs(turns) - 0.5 * (rays * velocity.conjugate()).real + 10 * is_blocked
    return _drive(task, 1.5 * rays[cost.argmin()])


def circle(task: Any, rng: np.random.Generator, radius: float = 1.0) -> Any:
    """Round the centre. It swings out 0.15 beyond its radius, and the walls stand at 1.125."""
    place = _pose(task)[0]
    outward = place / abs(place)
    return _drive(task, 1.5 * outward * (1j + 3 * (radius - abs(place)) - 0.2))
