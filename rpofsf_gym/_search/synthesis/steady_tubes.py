"""The steady tube around one home as the budget will find it, and the gains that make it narrow."""

import dataclasses
import itertools

import numpy as np

from ..._native import machine_code
from ..._support.errors import CertificateError
from ..._support.validation import Array
from ..._trusted.intervals.expansion import Expansion, expand
from ..._trusted.tubes.frames import Frame
from ..._trusted.tubes.joint import JointErrors
from ..._trusted.tubes.steady import slopes_at_home
from ..riccati import kalman, lqr
from .anchor import Anchor
from .evolution import minimise
from .linear import spectral_radius

# The budget guesses a box this much wider than the tube, and a plan's own tube adds a little.
SPARE = 1.05
# A new plan starts from the estimator's box, about this share of the linear observer's bound.
_TYPICAL_START = 0.6
_USUAL_LEVEL, _HOPELESS, _SAMPLES = 100.0, 1e3, 200
_ROUNDS, _TUNING_ROUNDS, _TRIALS_PER_WEIGHT, _MOST_TRIALS = 40, 5, 60, 700


class Home:
    """The model around an anchor, with its slopes taken on `widths`."""

    def __init__(self, anchor: Anchor, frame: Frame, widths: Array) -> None:
        model, self.anchor, self.frame, self.widths = anchor.model, anchor, frame, widths
        self.slopes = slopes_at_home(model, frame, anchor.point, widths)
        self.a, self.b = np.hsplit(self.slopes.enclosed.dynamics.middle, [model.n])
        self.c = self.slopes.enclosed.output.middle
        self._framed = np.vsplit(self.slopes.framed, [model.n])
        self._expansions = Expansion(frame.dynamics), Expansion(frame.output)
        self._is_own = np.append(model.is_assumed == 0, [True] * model.m)
        self._swing = np.append(np.zeros(len(widths) - len(model.carried)), 2 * model.carried)
        self._expand, self.room = machine_code(expand), anchor.whole_room

    def with_frame(self, rows: Array, order: int) -> "Home":
        return Home(self.anchor, Frame(self.anchor.model, rows, order), self.widths)

    @property
    def has_tangents(self) -> bool:
        """Whether its slopes are about those at the point itself."""
        anchor, own = self.anchor, self.linearised
        tangents, chords = (
            np.block(
                [
                    [each.a - np.eye(len(own.a)), each.b],
                    [each.c, np.zeros((len(own.c), own.b.shape[1]))],
                ]
            )
            for each in (anchor, own)
        )
        missed = abs(chords - tangents).sum(axis=1)
        return bool((missed <= 0.3 * abs(tangents).sum(axis=1) + 1e-9).all())

    @property
    def linearised(self) -> Anchor:
        """The anchor with these slopes."""
        anchor, states = self.anchor, self.anchor.state_scale
        return dataclasses.replace(
            anchor,
            a=self.a * states / states[:, None],
            b=self.b * anchor.input_scale / states[:, None],
            c=self.c * states / anchor.output_scale[:, None],
        )

    def reach(self, margins: Array) -> Array:
        model, reach = self.anchor.model, margins[: len(self.widths)] + self._swing
        reach[: model.n] = np.where(model.is_assumed, model.unknown, reach[: model.n])
        return reach

    def missed(self, margins: Array, goal: Array | None = None) -> Array:
        """What the slopes leave out of `[frame @ f; h]`, within these margins of a goal."""
        goal, reach, found = self.anchor.point if goal is None else goal, self.reach(margins), []
        for expansion, slopes in zip(self._expansions, self._framed, strict=True):
            size = len(expansion.point)
            expansion.point[:], expansion.reach[:] = goal[:size], reach[:size]
            self._expand(expansion)
            mismatch = abs(expansion.slope - slopes[:, :size]) @ (reach * self._is_own)[:size]
            found.append(expansion.remainder + mismatch)
        found[0] *= self._is_own[: len(found[0])]
        return np.nan_to_num(np.concatenate(found), nan=1e100, posinf=1e100)

    def first_weights(self) -> Array:
        """For states and inputs by their room, and for the noises by their size."""
        anchor, model, push = self.anchor, self.anchor.model, self.slopes.push
        size = anchor.point.size
        pushed = push.varying + 0.3 * abs(push.steady).sum(axis=1)
        pushed = pushed + np.minimum(self.missed(0.1 * self.room), self.slopes.remainder + pushed)
        process = (model.process_box + pushed[: model.n]) / anchor.state_scale
        sensor = (model.measurement_box + pushed[model.n :]) / anchor.output_scale
        process += 0.01 * max(process.max(), 0.1 * sensor.min())
        sensor = np.maximum(sensor, 1e-3 * process.min())
        noises = np.append(process * anchor.state_scale, sensor * anchor.output_scale)
        return np.append(self.room[:size] ** -2, noises**2)


class SteadyTube:
    """With the LQR and Kalman gains of these weights.

    Attributes:
        linear: Its margins without any remainder.
        peak: The same for a plan that starts from a usual estimate, and `first` from the first.

    Raises:
        CertificateError: The errors do not decay.
    """

    def __init__(self, home: Home, weights: Array) -> None:
        model, n, self.home, self.weights = home.anchor.model, home.anchor.model.n, home, weights
        states, inputs, process, sensor = np.split(weights, [n, n + model.m, 2 * n + model.m])
        try:
            self.gains = (
                lqr(home.a, home.b, states, inputs)[0],
                kalman(home.a, home.c, process, sensor)[0],
            )
            slopes = home.slopes.enclosed
            self.errors = errors = JointErrors(
                model, slopes, *self.gains, slopes, home.frame.directions
            )
            if not spectral_radius(errors.transition) < 1 - 1e-4:
                raise np.linalg.LinAlgError
        except np.linalg.LinAlgError:
            raise CertificateError("no gains were found that make the errors decay") from None
        responses, tail = errors.responses(decayed=1e-2)
        noise, growth, _ = errors.effects(responses, tail)
        pushes = errors.pushes(responses, tail)
        # Gains should also serve far out along a state with no close bounds.
        steps = noise.steps + _USUAL_LEVEL * growth.steps
        added = np.cumsum(steps, axis=0) - steps + pushes.course(home.slopes.push)
        steady = added.max(axis=0) + noise.later
        self.linear = steady[:-n] + errors.offsets
        self._per_push = (pushes.varying[-1] + pushes.later)[:-n]
        # On a tube as narrow as the linear one, a step such as friction looks unbounded.
        self._guess = self.linear + self._per_push @ home.slopes.remainder
        free, is_own = abs(responses[:, :, :n] + responses[:, :, n:]), model.is_assumed == 0
        is_own[list(model.ignored)] = False
        self.peak, self.first = (
            np.maximum((free @ (radius * is_own) + added).max(axis=0)[:-n], self.linear)
            for radius in (_TYPICAL_START * steady[-n:], home.anchor.start.radius)
        )

    def margins(self, added: Array | float = 0.0, goal: Array | None = None) -> Array:
        """With the remainders on the tube itself, widened by `added`; infinite if they run away."""
        margins = self._guess
        for _ in range(_ROUNDS):
            needed = self.with_remainders(SPARE * margins + added, goal)
            if (needed <= 1.005 * margins).all():
                return needed
            if not (needed < 3 * self.home.room).all():
                break
            margins = np.maximum(needed, margins)
        return np.full(len(margins), np.inf)

    def with_remainders(
        self, box: Array, goal: Array | None = None, home: Home | None = None
    ) -> Array:
        """With those on a box around a goal. Another `home` must have the same rows for a frame."""
        return np.asarray(self.linear + self._per_push @ (home or self.home).missed(box, goal))

    def principal_frame(self) -> Array:
        """Rows along which the remainders on the tube are uncorrelated, weighed by their harm."""
        home, model, n = self.home, self.home.anchor.model, self.home.anchor.model.n
        point, half = home.anchor.point, home.anchor.state_scale
        shares = np.random.default_rng(0).uniform(-2, 2, (_SAMPLES, len(point))).clip(-1, 1)
        offsets = shares * home.reach(1.3 * self.linear)
        moved = np.array([model.dynamics.value.at(point + offset) for offset in offsets])
        tangent = (
            model.dynamics.slope_at(point) if home.has_tangents else np.hstack([home.a, home.b])
        )
        remainders = np.nan_to_num(moved - model.dynamics.value.at(point) - offsets @ tangent.T)
        harms = np.linalg.norm(self._per_push[:, :n] / self.linear[:, None], axis=0)
        # Each row in turn, the most harmful first, is taken out of those that are left.
        frame, left = np.eye(n), list(np.flatnonzero(model.dynamics.bends.any(axis=1)))
        while len(left) > 1:
            first = max(left, key=lambda row: harms[row] * np.linalg.norm(remainders[:, row]))
            left.remove(first)
            for row in left:
                share = (
                    remainders[:, row]
                    @ remainders[:, first]
                    / (np.sum(remainders[:, first] ** 2) + 1e-300)
                )
                rest = remainders[:, row] - share * remainders[:, first]
                if (
                    abs(rest).max() < 0.8 * abs(remainders[:, row]).max()
                    and abs(share) < 3 * half[row] / half[first]
                ):
                    remainders[:, row], frame[row] = rest, frame[row] - share * frame[first]
        return frame

    def cost(self) -> float:
        """About the log of the largest share of the room, plus how fast the tube still grows."""
        margins, room, growths = self._guess, self.home.room, []
        for _ in range(_TUNING_ROUNDS):
            needed = self.with_remainders(SPARE * margins)
            growths.append(np.log(min(max((needed / margins).max(), 1.0), 1e6)))
            margins = np.minimum(needed, 2 * margins)
            if growths[-1] < 0.005:
                break
        usual = margins + (self.peak - self.linear) / 2
        limits, start = self.home.anchor.model.limits, self.home.anchor.start.radius
        allowed = np.maximum(0.7 * room, 1.2 * abs(limits.rows[:, : len(start)]) @ start)
        too_wide = np.log(np.maximum(self.first / allowed, 1.0))
        return float(
            np.log(np.linalg.norm(usual / room, 4))
            + 2 * np.log(np.maximum(margins / (0.8 * room), 1.0)).max()
            + 2 * np.minimum(too_wide**2, 0.5 * too_wide).max()
            + 0.3 * growths[0]
            + 8 * min(growths[-1], 0.7)
        )


def cost_of(home: Home, weights: Array) -> float:
    try:
        return float(np.nan_to_num(SteadyTube(home, weights).cost(), nan=_HOPELESS))
    except CertificateError:
        return _HOPELESS


def coarse_weights(home: Home) -> Array:
    """The best over a few orders of magnitude of effort, and of doubt in the sensors."""
    model, first = home.anchor.model, home.first_weights()
    sizes, exponents = [model.n, model.m, model.n, model.p], (-4.0, -2.0, 0.0, 2.0)
    options = [
        first * np.exp(np.repeat([0, effort, 0, doubt], sizes))
        for effort, doubt in itertools.product(exponents, exponents)
    ]
    return min(options, key=lambda weights: cost_of(home, weights))


def refined_weights(home: Home, weights: Array) -> Array:
    def scaled(exponents: Array) -> Array:
        return np.asarray(weights * np.exp(exponents.clip(-12, 12)))

    trials = min(_TRIALS_PER_WEIGHT * len(weights), _MOST_TRIALS)
    return scaled(minimise(lambda x: cost_of(home, scaled(x)), np.zeros(len(weights)), trials))
