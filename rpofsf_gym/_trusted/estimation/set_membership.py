"""Set-membership estimation: predict a set, then cut it with each output of the measurement.

With `f` and `h` expanded around the middle of the set's box, and their remainders as noise:

    predict:  X <- f(middle, u) + A (X - middle) + E w + remainder
    cut:      X <- X within |h(middle) + C (x - middle) - y| <= |F| + remainder

The physical bounds cut the prediction too, and after a certified action so do the limits. An
assumed state is in its bounds anyway. One that never changes keeps its box, which cuts the set.
"""

import math

import numpy as np

from ..._native import Indices, Matrix, Vector, entry, machine_code, native
from ..._support.validation import Array, Box
from ..intervals.expansion import Expansion, expand
from ..model import SINGLE, Model, with_box
from ..plan import copy
from .base import Estimator
from .shaving import Shaver, shave
from .state_set import ULPS, StateSet, centre_box, cut, from_box, retire, tighten_box, transform

_STEPS_KEPT = 6
# A vast prior loses 13 digits to rounding in each pass.
_MOST_PASSES = 40
_WORTH_A_CUT = 1.2


class SetEstimator(Estimator):
    """After a fault it goes on as a plain Kalman-like filter, which proves nothing.

    Attributes:
        block: The first of the columns of generators that the latest step added.
        signals: The middle of each state that stands for a signal, after the next step.
        excess: How far each output's reading missed the set.
        inflation: A factor on the noise, above 1 only after a contradiction.
        may_leave: Whether the set is followed beyond the limits too. It then holds the state only
            for as long as that keeps them.
    """

    states: StateSet
    shaver: Shaver
    dynamics: Expansion
    output: Expansion
    process: Matrix
    process_box: Vector
    sensor_box: Vector
    domain_low: Vector
    domain_high: Vector
    fixed: Indices
    signals: Vector
    axis: Vector
    block: int
    per_step: int
    excess: Vector
    inflation: float
    may_leave: bool

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.dynamics = Expansion(model.dynamics.expandable)
        self.output = Expansion(model.output.expandable)
        self.process = with_box(model.process_noise, model.allowance)
        self.process_box, self.sensor_box = model.process_box, model.measurement_box
        self.domain_low, self.domain_high = (end[: model.n] for end in model.domain)
        self.fixed, self.axis = np.flatnonzero(model.is_fixed), np.zeros(model.n)
        self.signals = np.mean(model.domain, axis=0)[model.signal_states]
        self.per_step = self.process.shape[1] + model.p + len(self.fixed)
        self.states = StateSet(model.n, _STEPS_KEPT * self.per_step)
        self.excess = np.zeros(model.p)
        self.shaver = Shaver(model)
        self._start, self._advance = machine_code(start), machine_code(advance)

    def reset(self, prior: Box) -> None:
        self.fault, self.contradicted = None, False
        self.states.low[:], self.states.high[:] = prior
        if not self._start(self):
            self.review()

    def update(self, known_safe: bool) -> None:
        if not self._advance(self, known_safe):
            self.review()

    def foresee(self, signals: Array) -> None:
        states, (low, high) = self.model.signal_states, signals
        self.signals[:] = low / 2 + high / 2
        radii = high / 2 - low / 2 + self.model.allowance[states]
        self.process[states, states] = self.process_box[states] = radii

    def become(self, other: "SetEstimator") -> None:
        for name in "low", "high", "centre", "generators", "shape", "slop", "extent":
            getattr(self.states, name)[:] = getattr(other.states, name)
        self.newest[:] = other.newest
        self.estimate.turns = other.estimate.turns
        self.block = other.block
        self.fault = None
        self.contradicted = False
        self.inflation = 1.0
        self.states.is_trusted = True

    def review(self) -> None:
        """Put into words what an update found unusual."""
        if (self.excess > 0).any():
            self.contradict(self.excess, self.sensor_box)
        elif not self.states.is_trusted:
            self.leave_domain()

    def leave_domain(self) -> None:
        super().leave_domain()
        self.states.is_trusted = False


@entry
def start(estimator: SetEstimator) -> bool:
    """Start from the box of `states`. False if anything is unusual."""
    states = estimator.states
    states.is_trusted, estimator.inflation, estimator.block = True, 1.0, 0
    estimator.estimate.turns = 0.0
    copy(estimator.measurement, estimator.newest)
    _cut_box_by(states, estimator.model.physical)
    shave(estimator.shaver, states.low, states.high, estimator.newest)
    # Each pass expands the output over the narrower box that the last one left.
    for _ in range(_MOST_PASSES):
        _wrap_angles(estimator)
        from_box(states)
        _correct(estimator)
        has_shrunk = False
        for i in range(len(states.low)):
            before = estimator.output.reach[i]
            has_shrunk = has_shrunk or states.high[i] / 2 - states.low[i] / 2 < 0.9 * before
        if not (has_shrunk and states.is_trusted):
            break
    return _publish(estimator, False)


@entry
def advance(estimator: SetEstimator, known_safe: bool) -> bool:
    """Take in a step. False if anything is unusual."""
    copy(estimator.newest, estimator.earlier)
    copy(estimator.measurement, estimator.newest)
    _predict(estimator, known_safe)
    _wrap_angles(estimator)
    _correct(estimator)
    return _publish(estimator, known_safe)


@native
def _predict(estimator: SetEstimator, known_safe: bool) -> None:
    states, step, noise = estimator.states, estimator.dynamics, estimator.process
    n, limits, per_step = len(states.low), estimator.model.limits, estimator.per_step
    centre_box(states)
    for i in range(n):
        step.point[i] = states.middle[i]
        step.reach[i] = states.radius[i] if states.is_trusted else 0.0
        states.gain[i] = states.radius[i] + estimator.process_box[i]
    for j in range(len(estimator.action)):
        step.point[n + j] = estimator.action[j]
    states.is_trusted = expand(step) and states.is_trusted
    for k in range(len(estimator.signals)):
        step.value[estimator.model.signal_states[k]] = estimator.signals[k]
    block = estimator.block = (estimator.block + per_step) % states.count
    retire(states, block, block + per_step, states.gain)
    transform(states, step.slope, step.value)
    for i in range(n):
        for c in range(noise.shape[1]):
            states.generators[i, block + c] = estimator.inflation * noise[i, c]
        states.generators[i, block + i] += step.remainder[i] + states.slop[i]
        states.slop[i], reach = 0.0, estimator.process_box[i] + step.remainder[i]
        for j in range(n):
            reach += abs(step.slope[i, j]) * states.radius[j]
        if not estimator.model.is_fixed[i]:
            states.low[i], states.high[i] = step.value[i] - reach, step.value[i] + reach
    _cut_box_by(states, limits.box if known_safe else limits.physical)
    tighten_box(states)
    _keep_assumed(estimator)


@native
def _cut_box_by(states: StateSet, box: Matrix) -> None:
    for i in range(len(states.low)):
        states.low[i], states.high[i] = (
            max(states.low[i], box[0, i]),
            min(states.high[i], box[1, i]),
        )


@native
def _keep_assumed(estimator: SetEstimator) -> None:
    """Where nothing is proved any more, this still keeps the model where it is defined."""
    states, model = estimator.states, estimator.model
    for i in range(model.n if model.has_assumed or not states.is_trusted else 0):
        least, most = model.physical[0, i], model.physical[1, i]
        if model.is_assumed[i]:
            least, most = estimator.domain_low[i], estimator.domain_high[i]
        if model.is_assumed[i] or not states.is_trusted:
            states.low[i] = min(max(states.low[i], least), most)
            states.high[i] = min(max(states.high[i], least), most)


@native
def _cut_by_fixed_boxes(estimator: SetEstimator) -> bool:
    """The zonotope would otherwise widen for ever along a state that no output shows.

    True if that leaves nothing.
    """
    states, axis = estimator.states, estimator.axis
    first = estimator.block + estimator.process.shape[1] + estimator.model.p
    for k in range(len(estimator.fixed) if states.is_trusted else 0):
        i = estimator.fixed[k]
        centre_box(states)
        if states.extent[i] > _WORTH_A_CUT * states.radius[i]:
            axis[i], offset = 1.0, states.middle[i] - estimator.output.point[i]
            excess = cut(states, axis, estimator.output.point, offset, states.radius[i], first + k)
            axis[i] = 0.0
            if excess > 0:
                return True
    return False


@native
def _wrap_angles(estimator: SetEstimator) -> None:
    states = estimator.states
    for i in range(len(states.low)):
        turns = np.rint((states.low[i] / 2 + states.high[i] / 2) / (2 * math.pi))
        if estimator.model.is_angle[i] and turns != 0:
            shift = 2 * math.pi * turns
            blur = ULPS * (abs(states.low[i]) + abs(states.high[i]) + abs(states.centre[i]))
            states.low[i] = states.low[i] - shift - blur
            states.high[i] = states.high[i] - shift + blur
            states.centre[i], states.slop[i] = states.centre[i] - shift, states.slop[i] + blur


@entry
def _correct(estimator: SetEstimator) -> None:
    states, output, model = estimator.states, estimator.output, estimator.model
    centre_box(states)
    for i in range(model.n):
        output.point[i] = states.middle[i]
        output.reach[i] = states.radius[i] if states.is_trusted else 0.0
    expand(output)
    is_contradicted, most_surprising, surprise = False, 0, -1.0
    for j in range(model.p):
        y, estimator.excess[j] = estimator.newest[j], 0.0
        innovation = y - output.value[j]
        width = estimator.sensor_box[j] + output.remainder[j]
        width += max(SINGLE * abs(y) - model.reading_rounding[j], 0.0)
        if model.is_wrapped[j]:
            innovation -= 2 * math.pi * np.rint(innovation / (2 * math.pi))
            spread = width
            for i in range(model.n):
                spread += abs(output.slope[j, i]) * output.reach[i]
            # Otherwise the reading may also fit the set a turn further on.
            width = width if spread < 3.14 else math.inf
        if math.isfinite(innovation + width):
            column = estimator.block + estimator.process.shape[1] + j
            estimator.excess[j] = cut(
                states, output.slope[j], output.point, innovation, width, column
            )
            is_contradicted = is_contradicted or estimator.excess[j] > 0
            if abs(innovation) / width > surprise:
                most_surprising, surprise = j, abs(innovation) / width
    tighten_box(states)
    # The cuts can also leave nothing together; the output furthest from its prediction is named.
    for i in range(model.n):
        if states.low[i] > states.high[i]:
            # The reach is negative if the bounds had already left nothing of the prediction.
            size = abs(output.reach[i]) + estimator.process_box[i]
            gap = (states.low[i] - states.high[i]) / size
            estimator.excess[most_surprising] = gap * estimator.sensor_box[most_surprising]
            is_contradicted, states.is_trusted = True, False
            tighten_box(states)
    _keep_assumed(estimator)
    if _cut_by_fixed_boxes(estimator):
        estimator.excess[most_surprising] = 1e-9 * estimator.sensor_box[most_surprising]
    # More noise makes the estimate follow the measurements, and not a model that is wrong.
    factor = 4.0 if is_contradicted else 0.98
    estimator.inflation = min(max(factor * estimator.inflation, 1.0), 1e4)


@native
def _publish(estimator: SetEstimator, known_safe: bool) -> bool:
    states, estimate, model = estimator.states, estimator.estimate, estimator.model
    is_finite = True
    for i in range(model.n):
        is_inside = model.limits.low[i] <= states.low[i] and states.high[i] <= model.limits.high[i]
        states.is_trusted = states.is_trusted and (is_inside or estimator.may_leave)
        is_finite = is_finite and math.isfinite(states.low[i] + states.high[i] + states.extent[i])
    if not is_finite:
        # The set overflowed, far outside the bounds.
        states.is_trusted = False
        copy(estimator.domain_low, states.low)
        copy(estimator.domain_high, states.high)
        from_box(states)
    centre_box(states)
    copy(states.middle, estimate.centre)
    copy(states.radius, estimate.radius)
    estimate.known_safe, estimate.is_measured, turns = known_safe, True, 0.0
    for j in range(model.p):
        has_arrived = math.isfinite(estimator.newest[j])
        estimate.is_measured = estimate.is_measured and has_arrived
        if model.is_wrapped[j]:
            turns = max(
                turns, abs(estimator.newest[j]) / math.pi if has_arrived else estimate.turns + 1
            )
    estimate.turns = turns
    return states.is_trusted and estimate.is_measured
