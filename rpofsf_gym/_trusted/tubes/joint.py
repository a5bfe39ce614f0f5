"""The joint recursion of the tracking error `d = x - plan` and the estimation error `e`.

With slopes `A, B, C`, and remainders `a, b, c` that bound what the slopes miss:

    d+ = A d + B K (d - e) + E w + a
    p  = A e + E w + b                  the error of the observer's prediction
    e+ = p - L (C p + F v + c)          corrected with the newest measurement

The observer evaluates the model only inside a box that holds the true state, and continues it
with the slopes beyond. So `b` and `c` stay bounded wherever the estimate goes.
"""

from typing import NamedTuple

import numpy as np

from ..._support.errors import CertificateError
from ..._support.kernel import Evaluator
from ..._support.validation import Array, Box
from ..intervals.slopes import Slopes
from ..model import SLACK, Model
from .tube import Transition

_LONGEST_RESPONSE = 2**14


class Frame(NamedTuple):
    """The slope of the dynamics or the output, and the box of states on which it is enclosed."""

    slope: Array
    box: Box


def observe(
    model: Model, gain: Array, estimate: Array, step: Transition, before: Frame, after: Frame
) -> Array:
    """One step of the observer, with frames for the dynamics before it and the output after it."""
    inside = np.clip(estimate, *before.box)
    prediction = Evaluator(model.dynamics.value)(np.concatenate([inside, step.action]))
    prediction += before.slope[:, : model.n] @ (estimate - inside)
    inside = np.clip(prediction, *after.box)
    reading = Evaluator(model.output.value)(inside) + after.slope @ (prediction - inside)
    return prediction + gain @ (step.next_measurement - reading)


class JointErrors:
    """The recursion for constant slopes: `z+ = transition z + noise w + entry r`, `z = (d, e)`.

    `watch @ z` gives each constraint row's deviation and then `e`. With `m` a bound on their
    magnitudes, the remainders obey `|r| <= remainder_gain @ m + remainder_floor`.
    """

    def __init__(
        self, model: Model, dynamics: Slopes, output: Slopes, feedback: Array, gain: Array
    ) -> None:
        n, m, p, rows = model.n, model.m, model.p, model.limits.rows
        a, b = dynamics.middle[:, :n], dynamics.middle[:, n:]
        kept = np.eye(n) - gain @ output.middle
        self.scale = np.tile(model.limits.half_width[:n], 2)
        self.transition = np.zeros((2 * n, 2 * n))
        self.transition[:n, n:] = -b @ feedback
        self.transition[:n, :n] = a - self.transition[:n, n:]
        self.transition[n:, n:] = kept @ a
        self.entry = np.zeros((2 * n, 2 * n + p))
        self.entry[:n, :n], self.entry[n:, n : 2 * n] = np.eye(n), kept
        self.entry[n:, 2 * n :] = -gain
        self.noise = np.hstack(
            [
                (self.entry[:, :n] + self.entry[:, n : 2 * n]) @ model.process_noise,
                self.entry[:, 2 * n :] @ model.measurement_noise,
            ]
        )
        self.watch = watch_matrix(model, feedback)

        self.remainder_gain = np.zeros((2 * n + p, len(rows) + n))
        self.remainder_gain[:n, : n + m] = dynamics.radius
        self.remainder_gain[n : 2 * n, -n:] = dynamics.radius[:, :n]
        self.remainder_gain[2 * n :, -n:] = output.radius @ (abs(a) + dynamics.radius[:, :n])
        self.remainder_floor = np.concatenate(
            [
                model.process_rounding,
                model.process_rounding,
                output.radius @ model.process_box + model.measurement_rounding,
            ]
        )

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
            stack, power = np.vstack([stack, stack @ power]), power @ power
        scaled = abs(power) * self.scale / self.scale[:, None]
        later = abs(np.linalg.solve(np.eye(len(power)) - scaled, scaled))
        return stack, SLACK * abs(stack).sum(axis=0) @ (later * self.scale[:, None] / self.scale)

    def effects(self, responses: Array, tail: Array) -> tuple[Array, Array, Array, Array]:
        """The noise's effect by age and in all, and the remainders' by age and beyond."""
        through, later = abs(responses @ self.entry), tail @ abs(self.entry)
        noise = abs(responses @ self.noise) @ np.ones(self.noise.shape[1])
        noise += through @ self.remainder_floor
        total = (
            noise.sum(axis=0) + later @ self.remainder_floor + tail @ abs(self.noise).sum(axis=1)
        )
        loop = through @ self.remainder_gain
        return noise, total, loop, later @ self.remainder_gain


def watch_matrix(model: Model, feedback: Array) -> Array:
    n = model.n
    watch = np.zeros((len(model.limits.rows) + n, 2 * n))
    through_input = model.limits.rows[:, n:] @ feedback
    watch[:-n, :n], watch[:-n, n:] = model.limits.rows[:, :n] + through_input, -through_input
    watch[-n:, n:] = np.eye(n)
    return watch


class AllTimeBound:
    """Bounds on the watched rows that hold for ever, by a small-gain argument.

    Attributes:
        responses: See `JointErrors.responses`, as for `tail`.
        noise_steps: What the noise of `k` steps ago adds to each row.
        loop_steps: What a unit of each row, `k` steps ago, adds through the remainders.
        amplifier: If a row's bound without remainders never exceeds `f`, then with them it never
            exceeds `amplifier @ f`.
        noise_total: The bound without remainders, from a start with no error.
        steady: The same with remainders.
    """

    def __init__(self, model: Model, errors: JointErrors, least: int = 1) -> None:
        self.responses, self.tail = errors.responses(least, decayed=1e-6)
        self.noise_steps, self.noise_total, self.loop_steps, self.loop_tail = errors.effects(
            self.responses, self.tail
        )

        scale = np.concatenate([model.limits.scale, model.limits.half_width[: model.n]])
        loop = (self.loop_steps.sum(axis=0) + self.loop_tail) * scale / scale[:, None]
        self.loop_gain = float(abs(np.linalg.eigvals(loop)).max())
        identity = np.eye(len(loop))
        if not self.loop_gain < 0.999:
            raise too_nonlinear(self.loop_gain)
        amplifier = abs(np.linalg.solve(identity - loop, identity + 1e-10)) * SLACK
        # This inequality is the proof; the eigenvalue and the solve only propose.
        if not (amplifier >= identity + loop @ amplifier).all():
            raise too_nonlinear(self.loop_gain)
        self.amplifier = SLACK * amplifier * scale[:, None] / scale
        self.steady: Array = self.amplifier @ self.noise_total


def joint_constants(errors: JointErrors, bound: AllTimeBound) -> dict[str, float]:
    n = len(errors.transition) // 2
    return {
        "feedback_rate": float(abs(np.linalg.eigvals(errors.transition[:n, :n])).max()),
        "observer_rate": float(abs(np.linalg.eigvals(errors.transition[n:, n:])).max()),
        "loop_gain": bound.loop_gain,
    }


def too_nonlinear(loop_gain: float) -> CertificateError:
    return CertificateError(
        f"the model's nonlinearity feeds back on the tube with gain {loop_gain:.3g}, which must be "
        "below 1. Narrow the bounds of the states and inputs in which it is nonlinear"
    )
