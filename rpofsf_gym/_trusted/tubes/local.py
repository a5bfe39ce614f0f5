"""Plan-local tubes: the joint errors along each plan, with its own slopes and gains.

Until the handover the backup's observer is linear about the plan. With `A, B, C` the slopes at a
step, `K, L` its gains, and remainders `a, c` that `expand` bounds on the tube's own box:

    u  = K (d - e)                      the input less the plan's
    d+ = A d + B u + E w + a            the state less the plan's
    p  = A e + E w + a                  the error of the observer's prediction
    e+ = p - L (C p + F v + c)          corrected with the newest measurement

`(d, e)` lies in a zonotope, which these maps carry exactly. So the model need be defined only
where the plan's tube is. From the handover on, the region's gains and `joint` take over.
"""

import numpy as np

from ..._native import Matrix, Vector, entry, machine_code, native
from ..._support.validation import Array
from ..endings.equilibria import Equilibria
from ..intervals.expansion import Expansion, expand
from ..model import SINGLE, SLACK, Model, with_box
from ..plan import Estimate, Plan, Transition, copy
from .joint import END_EFFORT, AllTimeBound, JointErrors
from .lasting import LastingBounds, bound_lasting
from .tube import Prover, Tube
from .zonotope import add_rows, clear, half_width, reduce_order

# When the zonotope holds this many steps' generators, and this many at all, the smaller half gives
# way to a box.
_STEPS_KEPT, _LEAST_KEPT = 16, 200


class LocalTube(Tube):
    is_local = True

    def __init__(self, ending: Equilibria, feedback_gains: Array, observer_gains: Array) -> None:
        super().__init__(ending, feedback_gains, observer_gains)
        model, regions = self.model, zip(ending.boxes, feedback_gains, observer_gains, strict=True)
        self.errors = [
            JointErrors(
                model, model.enclose((low, high), END_EFFORT, hull_only=True), feedback, observer
            )
            for (low, high), feedback, observer in regions
        ]
        self.bounds = [AllTimeBound(errors) for errors in self.errors]
        self.steady_margins = np.array([bound.steady_margins for bound in self.bounds])
        self.course_margins, self.constants = self.steady_margins[0], self.bounds[0].constants
        self.lasting = LastingBounds(self.bounds)

    def prover(self, horizon: int) -> Prover:
        return LocalProver(self.model, self.lasting)

    def feedback(self, plan: Plan, step: int) -> Array:
        return plan.feedback[step] if step < plan.handover else super().feedback(plan, step)

    def observe(
        self, plan: Plan, step: int, points: Array, deviation: Array, transition: Transition
    ) -> Array:
        if step >= plan.handover:
            return self.errors[plan.region].observe(points, deviation, transition, plan.shift)
        model = self.model
        dynamics = model.dynamics.expanded_at(points[0])
        output = model.output.expanded_at(points[1, : model.n])
        prediction = dynamics.slope @ np.append(deviation, plan.feedback[step] @ deviation)
        innovation = transition.next_measurement - output.value - output.slope @ prediction
        return np.asarray(prediction + plan.observer[step] @ innovation)


class LocalProver(Prover):
    """Each array of generators has a row per quantity, of which the first `count` columns hold.

    Attributes:
        errors: Rows `d`, `u` and `e`; and `following` the same after the step.
        innovations: Rows `C p + F v + c`.
        process: `E` with its axis-aligned columns first, as a diagonal; and `sensor` `F`.
    """

    model: Model
    lasting: LastingBounds
    dynamics: Expansion
    output: Expansion
    process: Matrix
    sensor: Matrix
    errors: Matrix
    following: Matrix
    innovations: Matrix
    row: Vector
    weights: Vector
    box: Vector
    peaks: Vector
    most: int

    def __init__(self, model: Model, lasting: LastingBounds) -> None:
        n, half = model.n, model.limits.half_width
        self.model, self.lasting, self.prove = model, lasting, machine_code(_prove)
        self.dynamics, self.output = (
            Expansion(model.dynamics.expandable),
            Expansion(model.output.expandable),
        )
        self.process = with_box(model.process_noise, model.allowance)
        self.sensor = with_box(model.measurement_noise, model.reading_rounding)
        added = self.process.shape[1] + self.sensor.shape[1]
        self.most = max(_STEPS_KEPT * added, _LEAST_KEPT)
        columns = self.most + added
        self.errors, self.following = (np.zeros((2 * n + model.m, columns)) for _ in range(2))
        self.innovations, self.row = np.zeros((model.p, columns)), np.zeros(columns)
        self.weights = np.concatenate([1 / half[:n], np.zeros(model.m), 1 / half[:n]])
        self.box, self.peaks = np.zeros(2 * n + model.m), np.zeros(len(model.limits.rows) + n)


@entry
def _prove(prover: LocalProver, estimate: Estimate, plan: Plan) -> bool:
    model, errors, following = prover.model, prover.errors, prover.following
    n, size, count = model.n, model.n + model.m, model.n
    clear(errors, 0, count)
    for i in range(n):
        errors[i, i] = errors[size + i, i] = plan.margins[0, i] = estimate.radius[i]
    for k in range(plan.handover):
        _bound_rows(prover, errors, count, plan.feedback[k], plan.margins[k], k > 0)
        copy(plan.points[k], prover.dynamics.point)
        copy(plan.margins[k], prover.dynamics.reach)
        if not expand(prover.dynamics):
            return False
        count = _predict(prover, errors, following, count)
        for i in range(n):
            plan.margins[k + 1, i] = SLACK * half_width(following[i], count)
        copy(plan.points[k + 1], prover.output.point)
        copy(plan.margins[k + 1], prover.output.reach)
        if not expand(prover.output):
            return False
        count = _correct(prover, following, count, plan.observer[k], plan.level)
        errors, following = following, errors
        if count > prover.most and k + 1 < plan.handover:
            count = reduce_order(
                errors, count, prover.most // 2, prover.weights, prover.row, prover.box
            )
    bound_lasting(prover.lasting, errors, count, plan, prover.row, prover.box, prover.peaks)
    for k in range(plan.handover, plan.steps + 1):
        copy(plan.lasting, plan.margins[k])
    return True


@native
def _bound_rows(
    prover: LocalProver, errors: Matrix, count: int, gain: Matrix, margins: Vector, is_cast: bool
) -> None:
    """Set `u`, and bound the rows beyond the states. Only later actions are rounded unchecked."""
    model, n, size = prover.model, prover.model.n, len(prover.dynamics.point)
    for row in range(n, len(margins)):
        if row < size:
            add_rows(errors[row], 0.0, 1.0, gain[row - n], errors, 0, n, count)
            add_rows(errors[row], 1.0, -1.0, gain[row - n], errors, size, n, count)
        else:
            add_rows(prover.row, 0.0, 1.0, model.limits.rows[row], errors, 0, size, count)
        width = half_width(errors[row] if row < size else prover.row, count)
        margins[row] = SLACK * width + (model.cast_margins[row] if is_cast else 0.0)


@native
def _predict(prover: LocalProver, errors: Matrix, following: Matrix, count: int) -> int:
    """`d+`, and `p` in the place of `e`. Returns the new count."""
    model, slope, noise = prover.model, prover.dynamics.slope, prover.process
    n, size = model.n, model.n + model.m
    for i in range(n):
        add_rows(following[i], 0.0, 1.0, slope[i], errors, 0, size, count)
        add_rows(following[size + i], 0.0, 1.0, slope[i], errors, size, n, count)
        for c in range(noise.shape[1]):
            following[i, count + c] = following[size + i, count + c] = noise[i, c]
        remainder = prover.dynamics.remainder[i]
        for j in range(n, size):
            remainder += abs(slope[i, j]) * model.cast_margins[j]
        following[i, count + i] = following[size + i, count + i] = noise[i, i] + remainder
    return count + noise.shape[1]


@native
def _correct(prover: LocalProver, errors: Matrix, count: int, gain: Matrix, level: float) -> int:
    """`e+` from `p`. Returns the new count."""
    model, output, noise = prover.model, prover.output, prover.sensor
    n, size, total = model.n, model.n + model.m, count + noise.shape[1]
    clear(errors, count, total)
    for j in range(model.p):
        add_rows(prover.innovations[j], 0.0, 1.0, output.slope[j], errors, size, n, count)
        for c in range(noise.shape[1]):
            prover.innovations[j, count + c] = noise[j, c]
        reading = abs(output.value[j]) + output.remainder[j]
        for i in range(n):
            reading += abs(output.slope[j, i]) * output.reach[i]
        rounding = max(SINGLE * reading, level * model.reading_growth[j])
        prover.innovations[j, count + j] += output.remainder[j] + rounding
    for i in range(n):
        add_rows(errors[size + i], 1.0, -1.0, gain[i], prover.innovations, 0, model.p, total)
    return total
