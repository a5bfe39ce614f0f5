"""The gains that a plan carries: Riccati passes along it, from its region's steady solution."""

import numpy as np

from ..._native import Matrix, Record, Routine, Stack, Vector, WideMatrix, entry, native, run
from ..._native.lanes import blocks, lanes, wide
from ..._support.symbolic import Shared
from ..._support.validation import Array
from ..._trusted.plan import Proposal, copy_rows
from ..._trusted.tubes.orbits import OrbitTube
from ..._trusted.tubes.tube import Tube
from ..riccati import discount_for, kalman, lqr, periodic_gains
from .active_set import combine
from .qp import dot

# A region's cost to go suits only the middle parameters, so the last step is repeated this often.
_LEAD = 12


class Schedule(Record, Shared):
    """`weights` are the diagonals for states, inputs, process noise and sensor noise.

    If they are zero or give no steady solution, every step has the gains of the plan's region.
    """

    varies: bool
    lead: int
    jacobian: Routine
    output_jacobian: Routine
    feedback: Stack
    observer: Stack
    costs: Stack
    covariances: Stack
    state_weights: Vector
    input_weights: Vector
    process_weights: Vector
    sensor_weights: Vector

    def __init__(self, tube: Tube, weights: Array | None) -> None:
        model, n = tube.model, tube.model.n
        self.feedback, self.observer = tube.feedback_gains, tube.observer_gains
        self.jacobian = Routine(model.dynamics.guiding_jacobian())
        self.varies = tube.is_local and weights is not None and bool((weights > 0).all())
        if weights is None or not self.varies:
            return
        self.lead = _LEAD if model.is_fixed.any() else 0
        self.output_jacobian = Routine(model.output.guiding_jacobian())
        parts = np.split(weights, [n, n + model.m, 2 * n + model.m])
        self.state_weights, self.input_weights, self.process_weights, self.sensor_weights = parts
        try:
            with np.errstate(all="ignore"):
                self._find_steady_solutions(tube, weights)
        except np.linalg.LinAlgError:
            self.varies = False

    def _find_steady_solutions(self, tube: Tube, weights: Array) -> None:
        model = tube.model
        parts = self.state_weights, self.input_weights, self.process_weights, self.sensor_weights
        if isinstance(tube, OrbitTube):
            law, shape = tube.ending.law, tube.stations.shape[:2]
            slopes = (each.reshape(*shape, *each.shape[1:]) for each in (law.slopes, law.seen))
            found = [
                periodic_gains(steps, seen, weights) for steps, seen in zip(*slopes, strict=True)
            ]
            self.costs, self.covariances = (
                np.concatenate([each[k] for each in found])[tube.ending.entries] for k in (2, 3)
            )
            return
        costs, covariances, discount = [], [], discount_for(model.episode_steps)
        for point in tube.ending.homes:
            a, b, c = model.slopes_at(point)
            costs.append(lqr(a, b, *parts[:2], discount)[1])
            covariances.append(kalman(a, c, *parts[2:], discount)[1])
        self.costs, self.covariances = np.array(costs), np.array(covariances)


class GainPass(Record):
    """One planner's room to work in. `slopes` holds `[A, B]` for each step of `plan`."""

    schedule: Schedule
    plan: Proposal
    slopes: Stack
    square: WideMatrix
    product: WideMatrix
    seen: Matrix
    system: Matrix
    gain: WideMatrix
    weights: Matrix

    def __init__(self, schedule: Schedule, plan: Proposal) -> None:
        (_, m, n), p = schedule.feedback.shape, schedule.observer.shape[2]
        self.schedule, self.plan = schedule, plan
        self.slopes = np.zeros((len(plan.feedback) * schedule.varies, n, n + m))
        self.square, self.product = wide(n, n), wide(max(n, m, p), n)
        self.seen, self.system = np.zeros((max(m, p), n)), np.zeros((max(m, p), max(m, p)))
        self.gain, self.weights = wide(max(m, p), n), np.zeros((n, n))


@entry
def set_gains(work: GainPass) -> bool:
    """Give the plan its gains."""
    schedule, plan, square = work.schedule, work.plan, work.square
    n, m, p = len(plan.offset), len(plan.action), schedule.observer.shape[2]
    if not schedule.varies:
        for k in range(plan.steps):
            copy_rows(schedule.feedback[plan.region], plan.feedback[k], m)
            copy_rows(schedule.observer[plan.region], plan.observer[k], n)
        return True
    _start_from(square, schedule.covariances[plan.region])
    for k in range(plan.steps):
        run(schedule.jacobian, plan.points[k], work.slopes[k])
        run(schedule.output_jacobian, plan.points[k + 1], work.seen)
        _spread(work, work.slopes[k], False, schedule.process_weights)
        _narrow(work, p, schedule.sensor_weights)
        for i in range(n):
            for j in range(p):
                plan.observer[k, i, j] = work.gain[j, i]
    _start_from(square, schedule.costs[plan.region])
    for step in range(plan.steps - 1 + schedule.lead, -1, -1):
        k = min(step, plan.steps - 1)
        slope = work.slopes[k]
        for j in range(m):
            for i in range(n):
                work.seen[j, i] = slope[i, n + j]
        _narrow(work, m, schedule.input_weights)
        for j in range(m):
            for i in range(n):
                gain = 0.0
                for h in range(n):
                    gain -= work.gain[j, h] * slope[h, i]
                plan.feedback[k, j, i] = gain
        _spread(work, slope, True, schedule.state_weights)
    return True


@native
def _start_from(square: WideMatrix, start: Matrix) -> None:
    for i in range(len(start)):
        for j in range(square.shape[1]):
            square[i, j] = start[i, j] if j < len(start) else 0.0


@native
def _spread(work: GainPass, slope: Matrix, is_transposed: bool, diagonal: Vector) -> None:
    """`P <- A P A' + diagonal`, or with `A'` for `A`. That is `A (A P)'`, as `P` is symmetric."""
    n, square, product, weights = len(diagonal), work.square, work.product, work.weights
    for i in range(n):
        for h in range(n):
            weights[i, h] = slope[h, i] if is_transposed else slope[i, h]
        combine(product[i], weights[i], square, n, n)
    for i in range(n):
        for j in range(i):
            product[i, j], product[j, i] = product[j, i], product[i, j]
    for i in range(n):
        combine(square[i], weights[i], product, n, n)
        square[i, i] += diagonal[i]


@native
def _narrow(work: GainPass, rows: int, diagonal: Vector) -> None:
    """With `H = seen`: `G = (H P H' + diagonal)^-1 H P` into `gain`, and `P <- P - (H P)' G`."""
    square, product, system, gain = work.square, work.product, work.system, work.gain
    n = len(square)
    for j in range(rows):
        combine(product[j], work.seen[j], square, n, n)
        for b in range(blocks(n)):
            gain[j, lanes(b)] = product[j, lanes(b)]
        for other in range(rows):
            system[j, other] = dot(product[j], work.seen[other], n)
        system[j, j] += diagonal[j]
    for j in range(rows):
        scale = 1 / system[j, j]
        for i in range(j, rows):
            system[j, i] *= scale
        for b in range(blocks(n)):
            gain[j, lanes(b)] = scale * gain[j, lanes(b)]
        for other in range(rows):
            share = system[other, j] if other != j else 0.0
            for i in range(j, rows):
                system[other, i] -= share * system[j, i]
            for b in range(blocks(n)):
                gain[other, lanes(b)] -= share * gain[j, lanes(b)]
    for i in range(n):
        for j in range(rows):
            for b in range(blocks(i + 1)):
                square[i, lanes(b)] -= product[j, i] * gain[j, lanes(b)]
        for h in range(i):
            square[h, i] = square[i, h]
