"""By how much a plan may miss its goal."""

from collections.abc import Callable

import numpy as np

from ..._model.scales import start_of, usual_box
from ..._support.symbolic import built_once
from ..._support.validation import Array
from ..._trusted.plan import Plan
from ..._trusted.tubes.standstill import COASTING, FADING, SETTLING, StillTube
from ..._trusted.tubes.steady import SteadyTube

# A miss, or a goal off the home, may widen the margins by this factor and this share of the room.
_DEARER, _NEGLIGIBLE = 1.25, 0.005
_BISECTIONS, _SAMPLES = 6, 32


def tolerated(usual: Array, room: Array) -> Array:
    return np.minimum(_DEARER * usual + _NEGLIGIBLE * room, (usual + room) / 2)


def largest(serves: Callable[[float], bool], most: float) -> float:
    """By bisection on a logarithmic scale, down to a thousandth of `most`."""
    if serves(most):
        return most
    low, high = 1e-3 * most, most
    for _ in range(_BISECTIONS):
        middle = float(np.sqrt(low * high))
        low, high = (middle, high) if serves(middle) else (low, middle)
    return low


@built_once
def largest_misses(tube: SteadyTube) -> Array:
    """For each region, the radius that leaves the margins of a resting plan about as they are."""
    prover, limits = tube.prover(1), tube.model.limits

    def of(region: int) -> float:
        usual, (estimate, plan) = tube.steady_margins[region], tube.resting_plan(region)
        room = np.minimum(limits.room(plan.course.goal), 2 * limits.scale)
        room[np.flatnonzero(tube.model.is_assumed)] = np.inf
        if not (usual < room).all():
            return 0.0

        def serves(radius: float) -> bool:
            plan.course.budgeted = radius
            is_proved = prover.prove(prover, estimate, plan)
            return bool(is_proved and (plan.lasting <= tolerated(usual, room)).all())

        return largest(serves, ((room - usual) / tube.ending.reaches[region]).min())

    return np.array([of(region) for region in range(len(tube.ending.homes))])


def coasting_reach(tube: StillTube) -> Array:
    """About what each row gains, as the states that miss a standstill by a half-width fade."""
    model, n, half = tube.model, tube.model.n, tube.model.limits.half_width
    is_fading, reach = tube.kinds == FADING, half[:n].copy()
    states = np.random.default_rng(0).uniform(*usual_box(model.system), (_SAMPLES, n))
    if is_fading.any():
        points = np.hstack([states * ~is_fading, np.tile(tube.ending.homes[0, n:], (_SAMPLES, 1))])
        slopes = np.max(
            [abs(model.dynamics.slope_at(p)[:, :n][:, is_fading]) for p in points], axis=0
        )
        rate = min(abs(np.linalg.eigvals(slopes[is_fading])).max(), 0.999)
        drift = 1.3 * np.linalg.norm(slopes * half[:n][is_fading], axis=1) / (1 - rate)
        reach = np.select([is_fading, tube.kinds == COASTING], [reach, drift], 1e-6 * reach)
    return np.asarray(np.linalg.norm(model.limits.rows[:, :n] * reach, axis=1) + 1e-300)


def largest_fading(tube: StillTube) -> float:
    """The miss from which the fading states are still proved to fade, near the start."""
    model, is_fading = tube.model, tube.kinds == FADING
    closure, plan = tube.closure(1), Plan(model, 0, False)
    plan.points[0] = plan.course.goal[:] = tube.ending.homes[0]

    def serves(share: float) -> bool:
        plan.points[0, : model.n] = np.where(is_fading, 0.0, start_of(model.system))
        plan.margins[0, : model.n] = share * model.limits.half_width[: model.n] * is_fading
        return bool(closure.close(closure, plan))

    return np.inf if not is_fading.any() or serves(0.5) else largest(serves, 0.5)


def drift_of(tube: StillTube) -> Array:
    """What noise adds to each row in a step, through the states that forget none of it in time."""
    model, n = tube.model, tube.model.n
    decays = 1 - abs(np.nan_to_num(model.dynamics.slope_at(tube.ending.homes[0]).diagonal()))
    is_drifting = (tube.kinds == SETTLING) & (decays < 1 / model.episode_steps)
    return np.asarray(1.1 * abs(model.limits.rows[:, :n]) @ (model.process_box * is_drifting))
