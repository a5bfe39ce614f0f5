"""The gains that a plan carries: Riccati passes along it, from its region's steady solution."""

import numpy as np

from ..._native import Matrix, Record, Routine, Stack, Vector, entry, native, run
from ..._support.symbolic import Shared
from ..._support.validation import Array
from ..._trusted.plan import Plan, copy_rows
from ..._trusted.tubes.periodic import OrbitTube
from ..._trusted.tubes.tube import Tube
from ..riccati import kalman, lqr, periodic_gains, slopes_along

# A region's cost to go suits only the middle parameters, so the last step is repeated this often.
_LEAD = 12


class Schedule(Record, Shared):
    """`weights` are the diagonals for states, inputs, process noise and sensor noise.

    If they are zero, every step has the gains of the plan's region.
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
        self.jacobian = Routine(model.dynamics.jacobian())
        self.varies = tube.is_local and weights is not None and bool((weights > 0).all())
        if weights is None or not self.varies:
            return
        self.lead = _LEAD if model.is_fixed.any() else 0
        self.output_jacobian = Routine(model.output.jacobian())
        parts = np.split(weights, [n, n + model.m, 2 * n + model.m])
        self.state_weights, self.input_weights, self.process_weights, self.sensor_weights = parts
        if isinstance(tube, OrbitTube):
            slopes = [slopes_along([each.enclosed for each in errors]) for errors in tube.errors]
            found = [periodic_gains(*each, weights) for each in slopes]
            self.costs, self.covariances = (
                np.array([found[cycle][k][phase] for cycle, phase in tube.ending.places])
                for k in (2, 3)
            )
            return
        costs, covariances = [], []
        for point in tube.ending.homes:
            a, b, c = model.slopes_at(point)
            costs.append(lqr(a, b, *parts[:2])[1])
            covariances.append(kalman(a, c, *parts[2:])[1])
        self.costs, self.covariances = np.array(costs), np.array(covariances)


class GainPass(Record):
    """One planner's room to work in. `slopes` holds `[A, B]` for each step of `plan`."""

    schedule: Schedule
    plan: Plan
    slopes: Stack
    square: Matrix
    product: Matrix
    seen: Matrix
    system: Matrix

    def __init__(self, schedule: Schedule, plan: Plan) -> None:
        (_, m, n), p = schedule.feedback.shape, schedule.observer.shape[2]
        self.schedule, self.plan = schedule, plan
        self.slopes = np.zeros((len(plan.feedback) * schedule.varies, n, n + m))
        self.square, self.product = np.zeros((n, n)), np.zeros((max(n, m, p), n))
        self.seen, self.system = np.zeros((max(m, p), n)), np.zeros((max(m, p), max(m, p) + n))


@entry
def set_gains(work: GainPass) -> bool:
    """Give the plan its gains up to the handover."""
    schedule, plan, square = work.schedule, work.plan, work.square
    n, m, p = len(plan.start), len(plan.action), schedule.observer.shape[2]
    if not schedule.varies:
        for k in range(plan.handover):
            copy_rows(schedule.feedback[plan.region], plan.feedback[k], m)
            copy_rows(schedule.observer[plan.region], plan.observer[k], n)
        return True
    copy_rows(schedule.covariances[plan.region], square, n)
    for k in range(plan.handover):
        run(schedule.jacobian, plan.points[k], work.slopes[k])
        run(schedule.output_jacobian, plan.points[k + 1], work.seen)
        _spread(work, work.slopes[k], False, schedule.process_weights)
        _narrow(work, p, schedule.sensor_weights)
        for i in range(n):
            for j in range(p):
                plan.observer[k, i, j] = work.system[j, p + i]
    copy_rows(schedule.costs[plan.region], square, n)
    for step in range(plan.handover - 1 + schedule.lead, -1, -1):
        k = min(step, plan.handover - 1)
        slope = work.slopes[k]
        for j in range(m):
            for i in range(n):
                work.seen[j, i] = slope[i, n + j]
        _narrow(work, m, schedule.input_weights)
        for j in range(m):
            for i in range(n):
                gain = 0.0
                for h in range(n):
                    gain -= work.system[j, m + h] * slope[h, i]
                plan.feedback[k, j, i] = gain
        _spread(work, slope, True, schedule.state_weights)
    return True


@native
def _spread(work: GainPass, slope: Matrix, is_transposed: bool, diagonal: Vector) -> None:
    """`P <- A P A' + diagonal`, or with `A'` for `A`."""
    n, square, product = len(diagonal), work.square, work.product
    for twice in range(2):
        source, target = (product, square) if twice else (square, product)
        for i in range(n):
            for j in range(n):
                total = diagonal[i] if twice and i == j else 0.0
                for h in range(n):
                    total += (slope[h, i] if is_transposed else slope[i, h]) * source[j, h]
                target[i, j] = total


@native
def _narrow(work: GainPass, rows: int, diagonal: Vector) -> None:
    """With `H = seen`: `G = (H P H' + diagonal)^-1 H P` into `system`, and `P <- P - (H P)' G`."""
    n, square, product, system = len(work.square), work.square, work.product, work.system
    for j in range(rows):
        for i in range(n):
            total = 0.0
            for h in range(n):
                total += work.seen[j, h] * square[i, h]
            product[j, i] = system[j, rows + i] = total
        for other in range(rows):
            total = diagonal[j] if other == j else 0.0
            for h in range(n):
                total += product[j, h] * work.seen[other, h]
            system[j, other] = total
    for j in range(rows):
        pivot = system[j, j]
        for i in range(rows + n):
            system[j, i] /= pivot
        for other in range(rows):
            share = system[other, j] if other != j else 0.0
            for i in range(rows + n):
                system[other, i] -= share * system[j, i]
    for i in range(n):
        for h in range(i + 1):
            total = square[i, h]
            for j in range(rows):
                total -= product[j, i] * system[j, rows + h]
            square[i, h] = square[h, i] = total
