"""The joint recursion of the tracking error `d = x - plan` and the estimation error `e`.

With slopes `A, B, C`, and remainders `a, b, c` that bound what the slopes miss:

    d+ = A d + B K (d - e) + E w + a
    p  = A e + E w + b                  the error of the observer's prediction
    e+ = p - L (C p + F v + c)          corrected with the newest measurement

The observer evaluates the model only inside a box that holds the true state, and continues it
with the slopes beyond. So `b` and `c` stay bounded wherever the estimate goes.

Where the model has assumed states, the observer is linear about the plan instead. Then `b = a`, `c`
is the output's remainder between the state and the plan, and both include a push; see `pushes`.
That observer may have other slopes than the plant: one serves all values of the parameters, and the
recursion holds for each *cell* of them on its own, since they never change.

With discrete actions, `d` stands for `d + S q`: the state as it will be once the rounding error `q`
is repaid, with `S` the observer's `B`. The rounding then adds only `(B - A S) q + (S - B) q+`.
"""

from typing import NamedTuple

import numpy as np

from ..._choices.unknowns import UsualPush
from ..._support.errors import CertificateError
from ..._support.validation import Array
from ..model import SLACK, Enclosed, Model
from ..plan import Transition
from ..rounding import NO_ROUNDING

_LONGEST_RESPONSE = 2**14
# The share of the usual number of cells that is spent on a region.
END_EFFORT = 0.25


class Effects(NamedTuple):
    """What reaches the watched rows from `k` steps ago, for each `k`, and from all later ones."""

    steps: Array
    later: Array


class PushEffects(NamedTuple):
    """What a unit of each push has added to the watched rows by each step.

    Attributes:
        steady: With its sign, if it never changes.
        varying: In magnitude, if it may.
        later: A bound on what either adds after the last step.
        crossing: A steady push on a state also causes this varying one, by the output's remainder.
    """

    steady: Array
    varying: Array
    later: Array
    crossing: Array

    def course(self, push: UsualPush) -> Array:
        return np.asarray(abs(self.steady @ push.steady).sum(axis=2) + self.varying @ push.varying)


class JointErrors:
    """The recursion for constant slopes: `z+ = transition z + noise w + entry r`, `z = (d, e)`.

    `watch @ z` gives each constraint row's deviation and then `e`. With `m` a bound on their
    magnitudes, the remainders obey `|r| <= remainder_gain @ m + floor + level * growth`.
    A push adds `push_entry @ push` to that, and the floor includes the enclosure's own.
    `believed` has the slopes of a linear observer. `directions` are those of the pushes on the
    states, if these are not the states' own.
    """

    def __init__(
        self,
        model: Model,
        enclosed: Enclosed,
        feedback: Array,
        gain: Array,
        believed: Enclosed | None = None,
        directions: Array | None = None,
    ) -> None:
        self.is_linear = model.has_assumed or believed is not None
        self.is_pushed = model.has_assumed or directions is not None
        self.believed = believed or enclosed
        self.model, self.enclosed, self.feedback, self.gain = model, enclosed, feedback, gain
        n, m, p, rows = model.n, model.m, model.p, model.limits.rows
        dynamics, output = enclosed.dynamics, enclosed.output
        a, b = dynamics.middle[:, :n], dynamics.middle[:, n:]
        kept = np.eye(n) - gain @ output.middle
        self.scale = np.tile(model.limits.half_width[:n], 2)
        self.transition = np.zeros((2 * n, 2 * n))
        self.transition[:n, n:] = -b @ feedback
        self.transition[:n, :n] = a - self.transition[:n, n:]
        self.transition[n:, n:] = kept @ a
        if self.is_linear:
            # The observer's own state `d - e` takes its own step, and then the plant's reading.
            own = self.believed.dynamics.middle @ np.vstack([np.eye(n), feedback])
            own -= gain @ self.believed.output.middle @ own
            self.transition[n:] = kept @ self.transition[:n] - np.hstack([own, -own])
        self.entry = np.zeros((2 * n, 2 * n + p))
        self.entry[:n, :n], self.entry[n:, n : 2 * n] = np.eye(n), kept
        self.entry[n:, 2 * n :], shared = -gain, np.vstack([np.eye(n), kept])
        self.noise = np.hstack(
            [
                shared @ model.process_noise,
                self.entry[:, 2 * n :] @ model.measurement_noise,
            ]
        )
        self.watch = np.zeros((len(rows) + n, 2 * n))
        through_input = rows[:, n:] @ feedback
        self.watch[:-n, :n], self.watch[:-n, n:] = rows[:, :n] + through_input, -through_input
        self.watch[-n:, n:] = np.eye(n)

        self.remainder_gain = np.zeros((2 * n + p, len(rows) + n))
        self.remainder_gain[:n, : n + m] = dynamics.radius
        onward = output.radius @ (abs(dynamics.middle) + dynamics.radius)
        if self.is_linear:
            self.entry[:, :n], self.remainder_gain[2 * n :, : n + m] = shared, onward
        else:
            self.remainder_gain[n:, -n:] = np.vstack([dynamics.radius, onward])[:, :n]
        self.push_entry = np.zeros((2 * n + p, n + p))
        self.push_entry[:n, :n] = np.eye(n) if directions is None else directions
        self.push_entry[2 * n :] = np.hstack([output.radius, np.eye(p)])
        rounding, growth = enclosed.process_rounding, enclosed.process_growth
        pushed = abs(model.process_noise).sum(axis=1) + rounding
        sensed = output.radius @ pushed + enclosed.measurement_rounding
        self.floor = np.concatenate([rounding, rounding, sensed]) + self.push_entry @ enclosed.push
        sensed = output.radius @ growth + enclosed.measurement_growth
        self.growth = np.concatenate([growth, growth, sensed])
        self.carry, self.offsets = self.believed.dynamics.middle[:, n:], model.cast_margins
        if model.is_discrete:
            self._add_rounding()

    def _add_rounding(self) -> None:
        model, n, carry = self.model, self.model.n, self.carry
        if model.rounding is None:
            raise CertificateError(NO_ROUNDING)
        # What `q` and `q+` add to the true `(d, u)`, and then to the true `d+`.
        unit = np.diag(model.carried)
        swing = np.block([[-carry @ unit, 0 * carry], [unit, -unit]])
        plant, own = self.enclosed.dynamics.middle @ swing, self.believed.dynamics.middle @ swing
        innovation = self.enclosed.output.middle @ plant - self.believed.output.middle @ own
        repaid = plant + np.hstack([0 * carry, carry @ unit])
        self.noise = np.hstack(
            [self.noise, np.vstack([repaid, plant - own - self.gain @ innovation])]
        )
        self.floor = self.floor + self.remainder_gain[:, : n + model.m] @ abs(swing).sum(axis=1)
        self.offsets = self.offsets + abs(model.limits.rows[:, :n] @ carry) @ model.carried

    def observe(self, points: Array, deviation: Array, step: Transition, shift: Array) -> Array:
        """One step of the observer, as in `Tube.observe`. The region lies `shift` further on."""
        model, n, enclosed = self.model, self.model.n, self.believed
        if self.is_linear:
            prediction = enclosed.dynamics.middle @ np.append(
                deviation, step.action - points[0, n:]
            )
            reading = model.output.value.at(points[1, :n]) + enclosed.output.middle @ prediction
            return np.asarray(prediction + self.gain @ (step.next_measurement - reading))
        low, high = (end[:n] + shift[:n] for end in enclosed.region)
        estimate = points[0, :n] + deviation
        inside = np.clip(estimate, low, high)
        prediction = model.dynamics.value.at(inside, step.action)
        prediction += enclosed.dynamics.middle[:, :n] @ (estimate - inside)
        inside = np.clip(prediction, low, high)
        reading = model.output.value.at(inside) + enclosed.output.middle @ (prediction - inside)
        return prediction + self.gain @ (step.next_measurement - reading) - points[1, :n]

    def responses(self, least: int = 1, decayed: float = 1e-4) -> tuple[Array, Array]:
        """`watch @ transition**k` for at least `least` steps, and a bound on the rest.

        For any `X`, the sum of `|watch @ transition**k @ X|` over all later steps is at most
        `tail @ |X|`.
        """
        stack, power = self.watch[None], self.transition
        while True:
            size = (abs(power) * self.scale / self.scale[:, None]).sum(axis=1).max()
            steps = len(stack)
            if steps >= least and size <= decayed:
                break
            if steps >= _LONGEST_RESPONSE and size < 0.9:
                break
            if steps >= _LONGEST_RESPONSE or not size < 1e12:
                raise CertificateError("the feedback and the observer do not make errors decay")
            stack, power = np.vstack([stack, _times(stack, power)]), power @ power
        scaled = abs(power) * self.scale / self.scale[:, None]
        later = abs(np.linalg.solve(np.eye(len(power)) - scaled, scaled))
        return stack, SLACK * abs(stack).sum(axis=0) @ (later * self.scale[:, None] / self.scale)

    def effects(self, responses: Array, tail: Array) -> tuple[Effects, Effects, Effects]:
        """Those of the noise, of one level, and of a unit of each row through the remainders."""
        through, later = abs(_times(responses, self.entry)), tail @ abs(self.entry)
        noise = Effects(
            abs(_times(responses, self.noise)).sum(axis=2) + _times(through, self.floor),
            tail @ abs(self.noise).sum(axis=1) + later @ self.floor,
        )
        growth = Effects(_times(through, self.growth), later @ self.growth)
        loop = Effects(_times(through, self.remainder_gain), later @ self.remainder_gain)
        return noise, growth, loop

    def pushes(self, responses: Array, tail: Array) -> PushEffects:
        if not self.is_pushed:
            return PushEffects(
                responses[:, :, :0], responses[:, :, :0], tail[:, :0], np.zeros((0, 0))
            )
        n, through = self.model.n, _times(responses, self.entry)
        direct, crossing = self.push_entry.copy(), np.zeros((len(self.push_entry.T),) * 2)
        direct[2 * n :, :n], crossing[n:, :n] = 0.0, self.push_entry[2 * n :, :n]
        signed = _times(through, direct)
        added = np.array([signed, abs(signed) + _times(abs(through), self.push_entry - direct)])
        steady, varying = np.cumsum(added, axis=1) - added
        later = (abs(through[-1]) + tail @ abs(self.entry)) @ abs(self.push_entry)
        return PushEffects(steady, varying, later, crossing)


class AllTimeBound:
    """Bounds on the watched rows that hold for ever, by a small-gain argument.

    Attributes:
        responses: See `JointErrors.responses`, as for `tail`.
        noise_steps: What the noise of `k` steps ago adds to each row, and `growth_steps` a level.
        loop_steps: What a unit of each row, `k` steps ago, adds through the remainders.
        amplifier: If a row's bound without remainders never exceeds `f`, then with them it never
            exceeds `amplifier @ f`.
        noise_total: The bound without remainders, from a start with no error.
        steady: The same with remainders, and `growth` what each level adds to it.
        steady_margins: `steady` on the constraint rows, with the `offsets` for rounded actions.
        pushes: See `JointErrors.pushes`.
    """

    def __init__(self, errors: JointErrors, least: int = 1) -> None:
        self.model = model = errors.model
        self.responses, self.tail = errors.responses(least, decayed=1e-6)
        noise, growth, (self.loop_steps, self.loop_tail) = errors.effects(self.responses, self.tail)
        self.noise_steps, self.noise_total = noise.steps, noise.steps.sum(axis=0) + noise.later
        self.growth_steps, self.growth_total = growth.steps, growth.steps.sum(axis=0) + growth.later
        n, self.pushes = model.n, errors.pushes(self.responses, self.tail)
        self.amplifier, loop_gain = amplifier_of(
            model, self.loop_steps.sum(axis=0) + self.loop_tail
        )
        self.steady: Array = self.amplifier @ self.noise_total
        self.growth: Array = self.amplifier @ self.growth_total
        self.offsets = errors.offsets
        self.steady_margins: Array = self.steady[:-n] + self.offsets
        self.constants = {
            "feedback_rate": _spectral_radius(errors.transition[:n, :n]),
            "observer_rate": _spectral_radius(errors.transition[n:, n:]),
            "loop_gain": loop_gain,
        }

    def pushed(self, push: UsualPush) -> Array:
        """About what a push adds to `steady`."""
        return np.asarray(self.amplifier @ self.pushes.course(push).max(axis=0))


def amplifier_of(model: Model, loop: Array) -> tuple[Array, float]:
    """A matrix `M >= I + loop @ M` with no negative entry, and the loop's gain."""
    scale = np.concatenate([model.limits.scale, model.limits.half_width[: model.n]])
    loop = loop * scale / scale[:, None]
    loop_gain, identity = _spectral_radius(loop), np.eye(len(loop))
    if not loop_gain < 0.999:
        raise too_nonlinear(loop_gain)
    amplifier = abs(np.linalg.solve(identity - loop, identity + 1e-10)) * SLACK
    # This inequality is the proof; the eigenvalue and the solve only propose.
    if not (amplifier >= identity + loop @ amplifier).all():
        raise too_nonlinear(loop_gain)
    return SLACK * amplifier * scale[:, None] / scale, loop_gain


def _times(stack: Array, factor: Array) -> Array:
    """`stack @ factor` as one large product, which is much faster than many small ones."""
    product = stack.reshape(-1, stack.shape[2]) @ factor
    return product.reshape(*stack.shape[:2], *factor.shape[1:])


def _spectral_radius(matrix: Array) -> float:
    return float(abs(np.linalg.eigvals(matrix)).max())


def too_nonlinear(loop_gain: float) -> CertificateError:
    return CertificateError(
        f"the model's nonlinearity feeds back on the tube with gain {loop_gain:.3g}, which must be "
        "below 1. Narrow the bounds of the states and inputs in which it is nonlinear"
    )
