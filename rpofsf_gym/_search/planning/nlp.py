"""The paper's safety NLP, with its free initial state, for the full horizon and shrinking ones.

It serves the method "lyapunov", where the SQP, which starts at the estimate, finds no plan.
"""

import casadi as ca
import numpy as np

from ..._native import machine_code
from ..._support.symbolic import SYMBOLIC_LOCK, dense_function
from ..._support.validation import Array
from ..._trusted.checker import check
from ..._trusted.intervals.slopes import Map
from ..._trusted.limits import Limits
from ..._trusted.tubes.lyapunov import LyapunovTube
from ..ipopt import Ipopt
from .planner import Planner
from .rollouts import set_reference
from .sqp import FURTHEST_TARGET

# How much tighter than the checker the NLP aims, in half-widths: IPOPT overshoots its bounds.
_HAIR = 1e-5
_REGULARISATION = 1e-7
_SHRINKINGS = 20


class SafetyNlp:
    """Multiple shooting over scaled states, moves on the terminal law, and the tube's start.

    A shorter horizon moves the terminal constraint forward and pins the later moves to zero, so
    one solver, built when first needed, serves every horizon.
    """

    def __init__(self, planner: Planner, tube: LyapunovTube) -> None:
        self._planner, self._tube, self._gain = planner, tube, planner.proposer.goals.gains[0]
        self._solver: Ipopt | None = None

    def solve(self, target: Array, steps: int) -> bool:
        """Plan to reach the ending in `steps` steps, and say whether the checker accepted that."""
        points = self._optimise(target, steps)
        if points is None:
            return False
        checker, proposer, model = self._planner.checker, self._planner.proposer, self._tube.model
        plan = checker.proposal
        ending = self._tube.ending
        gain = self._tube.feedback_gains[0]
        n = model.n
        plan.steps = len(points) - 1
        plan.region, plan.goal[:] = 0, ending.homes[0]
        plan.offset[:] = points[0, :n] - checker.estimate.centre
        action = points[0, n:] - gain @ plan.offset
        nearest = target.clip(proposer.lowest, proposer.highest)
        is_near = (abs(action - nearest) < 4e-3 * model.limits.half_width[n:]).all()
        try:
            for plan.action[:] in [nearest] * bool(is_near) + [
                action.clip(proposer.lowest, proposer.highest)
            ]:
                point = np.append(points[0, :n], plan.action + gain @ plan.offset)
                with np.errstate(all="ignore"):
                    for k in range(1, len(points)):
                        state = model.dynamics.value.at(point)
                        plan.points[k] = point = np.append(
                            state, proposer.goals.law(0, points[k], state)
                        )
                if machine_code(check)(checker):
                    return True
            return False
        finally:
            plan.offset.fill(0.0)

    def _optimise(self, target: Array, steps: int) -> Array | None:
        checker, proposer, tube = self._planner.checker, self._planner.proposer, self._tube
        limits, n, horizon = tube.model.limits, tube.model.n, len(proposer.reference) - 1
        if self._solver is None:
            with SYMBOLIC_LOCK:
                self._solver = Ipopt(_problem(tube, self._gain, horizon))
        expected = proposer.guesses.expected
        checker.prover.prove(checker.prover, checker.estimate, expected)
        machine_code(set_reference)(proposer, checker.age, -1)

        origin, gain, half = tube.ending.homes[0], self._gain, limits.half_width
        start = np.clip(np.nan_to_num(proposer.reference), *limits.box) - origin
        start[:, n:] -= start[:, :n] @ gain.T
        low, high = (np.tile(end - origin, (horizon + 1, 1)) for end in limits.box)
        low[:, n:], high[:, n:] = -np.inf, np.inf
        low[steps:, n:] = high[steps:, n:] = 0.0

        ends = np.where(np.arange(1, horizon + 1) == steps, 0.0, np.inf)
        rows = np.zeros((horizon, len(half) + len(limits.delays)))
        if checker.estimate.known_safe:
            rows[0, np.append(limits.delays[: len(half)], limits.delays) > 0] = np.inf
        upper = np.concatenate([np.zeros(n * horizon), rows.ravel(), ends, [0.0]])
        pull = FURTHEST_TARGET * half[n:]
        target = target.clip(limits.box[0][n:] - pull, limits.box[1][n:] + pull)
        radius = ending_radius(tube, expected.lasting)
        solution = self._solver.solve(
            x0=np.append(start / half, 2 * _HAIR),
            p=np.concatenate(
                [checker.estimate.centre, target, expected.margins[:-1].ravel(), [radius]]
            ),
            lbx=np.append(low / half, 0.1 * _HAIR),
            ubx=np.append(high / half, 1.0),
            lbg=np.where(np.arange(upper.size) < n * horizon, 0.0, -np.inf),
            ubg=upper,
        )
        if solution is None:
            return None
        points = solution[:-1].reshape(horizon + 1, -1) * half
        points[:, n:] += points[:, :n] @ gain.T
        return np.asarray(points + origin)


def ending_radius(tube: LyapunovTube, lasting: Array) -> float:
    """The largest around the equilibrium that leaves room for the margins that last."""
    ending = tube.ending
    point, room = ending.homes[0], tube.model.limits.room(ending.homes[0])
    radius = float(((room - lasting) / ending.reaches[0]).min())
    for _ in range(_SHRINKINGS):
        reach = (radius * ending.reaches[0] + lasting)[: point.size]
        if (tube.model.limits.curved_excess(point - reach, point + reach) <= 0).all():
            break
        radius *= 0.8
    return radius


def curved_at_worst_corners(limits: Limits, point: ca.SX, reach: ca.SX) -> ca.SX:
    """Each curved row at the corner of `point +- reach` toward which it rises."""
    if not limits.curved_names:
        return ca.SX(0, 1)
    curved, probe = Map(limits.curved_function).smooth, ca.SX.sym("probe", point.numel())
    rises = ca.substitute(ca.sign(ca.jacobian(curved(probe), probe)), probe, point)
    return ca.vertcat(*(curved(point + rises[k, :].T * reach)[k] for k in range(rises.shape[0])))


def _stage(tube: LyapunovTube, gain: Array) -> ca.Function:
    model, limits, ending = tube.model, tube.model.limits, tube.ending
    n, half, origin = model.n, limits.half_width, ending.homes[0]
    size = len(half)
    scaled, following = ca.SX.sym("scaled", size), ca.SX.sym("following", n)
    margin, hair = ca.SX.sym("margin", len(limits.rows)), ca.SX.sym("hair")
    change = scaled * half
    change[n:] += ca.DM(gain) @ change[:n]
    point = change + origin
    defect = (model.dynamics.smooth(point) - origin[:n]) / half[:n] - following
    lower = (limits.low[:size] + margin[:size] - point) / half
    upper = (ca.sparsify(ca.DM(limits.rows)) @ point + margin - limits.high) / limits.scale
    curved = curved_at_worst_corners(limits, point, margin[:size] + _HAIR * half)
    distance = ca.sumsqr(ca.DM(ending.metrics[0] * half[:n]) @ following)
    return dense_function(
        "stage",
        [scaled, following, margin, hair],
        [defect, ca.vertcat(lower + hair, upper + hair, curved), distance, point],
    )


def _problem(tube: LyapunovTube, gain: Array, horizon: int) -> dict[str, ca.MX]:
    model, n, metric = tube.model, tube.model.n, tube.start_metric
    half = model.limits.half_width
    scaled, start_size = ca.MX.sym("scaled", len(half), horizon + 1), ca.MX.sym("start_size")
    estimate, target = ca.MX.sym("estimate", n), ca.MX.sym("target", model.m)
    margins, radius = ca.MX.sym("margins", len(model.limits.rows), horizon), ca.MX.sym("radius")

    # An offset of the start decays with the feedback's rate.
    unit = float(np.linalg.norm(metric * half[:n], 2))
    growth = unit * np.outer(tube.per_prediction, tube.rate ** np.arange(horizon + 1))
    shrinkage = (growth[:, -1] / tube.ending.reaches[0]).max()
    hairs = _HAIR * np.minimum(np.arange(horizon) + 0.01, 1)[None]
    defects, rows, distances, points = _stage(tube, gain).map(horizon)(
        scaled[:, :-1], scaled[:n, 1:], margins + ca.DM(growth[:, :-1]) * start_size, hairs
    )
    offset = points[:n, 0] - estimate
    # The norm of the offset has a kink at zero, so `start_size` bounds it in this convex form.
    epigraph = ca.sumsqr(ca.DM(metric / unit) @ offset) / start_size - start_size
    action = points[n:, 0] - ca.DM(tube.feedback_gains[0]) @ offset
    cost = ca.sumsqr((action - target) / half[n:].max())
    ends = distances.T - (0.999 * (radius - shrinkage * start_size)) ** 2
    return {
        "x": ca.vertcat(ca.vec(scaled), start_size),
        "p": ca.vertcat(estimate, target, ca.vec(margins), radius),
        "f": cost + _REGULARISATION * (ca.sumsqr(scaled[n:, 1:]) + start_size),
        "g": ca.vertcat(ca.vec(defects), ca.vec(rows), ends, epigraph),
    }
