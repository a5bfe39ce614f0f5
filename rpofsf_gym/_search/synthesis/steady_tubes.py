"""The steady tube around one home as the budget will find it, and the gains that make it narrow."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Iterator

import numpy as np

from ..._choices.motion import input_following
from ..._support.errors import CertificateError
from ..._support.validation import Array
from ..._trusted.plan import Law
from ..._trusted.tubes.frames import Frame
from ..._trusted.tubes.responses import LinearErrors, spectral_radius
from ..._trusted.tubes.steady import HomeSlopes, PushedErrors, slopes_at
from ..riccati import kalman, lqr
from .anchor import Anchor
from .atlas import neighbours
from .evolution import minimise

# The budget guesses a box this much wider than the tube, and a plan's own tube adds a little.
SPARE = 1.05
# A new plan starts from the estimator's box, about this share of the linear observer's bound.
_TYPICAL_START = 0.6
# The weight on how far from the home the gains still serve.
_ROBUSTNESS = 1.0
_OTHER_ROWS = 2.0
_USUAL_LEVEL, _HOPELESS, _SAMPLES, _USUAL_STEPS = 100.0, 1e3, 200, 512
_NO_DECAY = "no gains were found that make the errors decay"
_ROUNDS, _TUNING_ROUNDS, _TRIALS_PER_WEIGHT, _MOST_TRIALS = 40, 5, 60, 700


class Home:
    """The model around an anchor, with its slopes taken on `widths`.

    Attributes:
        counts: Into how many cells each parameter is cut.
        corners: For a few cells at the corners of their range, the point and the slopes there.
    """

    def __init__(self, anchor: Anchor, frame: Frame, widths: Array, counts: Array) -> None:
        model, self.anchor, self.frame = anchor.model, anchor, frame
        self.widths, self.counts, self.room = widths, counts, anchor.whole_room
        self.slopes = slopes_at(model, frame, anchor.point, widths, counts)
        (self.a, self.b), self.c = np.hsplit(self.slopes.step, [model.n]), self.slopes.seen
        self.corners = [
            (point, slopes_at(model, frame, point, widths, counts)) for point in self._corners()
        ] or [(anchor.point, self.slopes)]
        self._motion = _motion_of(anchor, self.slopes.step)
        self._subdivisions = frame.subdivisions()
        self._is_own = np.append(model.is_assumed == 0, [True] * model.m)
        self._swing = np.append(np.zeros(len(widths) - len(model.carried)), 2 * model.carried)

    def _corners(self) -> Iterator[Array]:
        model, counts, point = self.anchor.model, self.counts, self.anchor.point
        cells, finest = (
            model.cell_middles(counts),
            [k for k in np.argsort(-counts)[:2] if counts[k] > 1],
        )
        for signs in itertools.product((-1.0, 1.0), repeat=len(finest)) if finest else ():
            cell = cells[np.argmax(cells[:, finest] @ np.array(signs))]
            yield np.append(np.where(model.is_fixed, cell, point[: model.n]), point[model.n :])

    @functools.cached_property
    def spread(self) -> Array:
        """How much the slopes of `[frame @ f; h]` differ at the equilibria nearby."""
        anchor, model, own = self.anchor, self.anchor.model, self.slopes.framed
        found = [0 * own]
        for point in neighbours(anchor):
            with contextlib.suppress(CertificateError):
                found.append(
                    abs(slopes_at(model, self.frame, point, self.widths, self.counts).framed - own)
                )
        return np.asarray(np.mean(found, axis=0) * len(found) / max(len(found) - 1, 1))

    def changed(
        self,
        frame: Frame | None = None,
        widths: Array | None = None,
        counts: Array | None = None,
        anchor: Anchor | None = None,
    ) -> "Home":
        return Home(
            anchor or self.anchor,
            frame or self.frame,
            self.widths if widths is None else widths,
            self.counts if counts is None else counts,
        )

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
        reach[: model.n] = np.where(model.is_assumed, model.unknown / self.counts, reach[: model.n])
        return reach

    def missed(self, margins: Array, goal: Array, slopes: HomeSlopes) -> Array:
        """What the slopes leave out of `[frame @ f; h]`, within these margins of a goal."""
        reach, found, n = self.reach(margins), [], self.anchor.model.n
        way = self._motion * (self.anchor.model.episode_steps / 2 if self._motion.any() else 0)
        goal = goal + way
        for cut, framed in zip(
            self._subdivisions, (slopes.framed[:n], slopes.framed[n:]), strict=True
        ):
            size = len(cut.splits)
            expansion = cut.at(goal[:size], (reach + abs(way))[:size])
            mismatch = abs(expansion.slope - framed[:, :size]) @ (reach * self._is_own)[:size]
            if way.any() and size > n:
                mismatch += abs(expansion.slope @ way - self.frame.rows @ way[:n])
                step = expansion.value - self._value(goal - way, size) - self.frame.rows @ way[:n]
                found.append(expansion.remainder + mismatch + abs(step))
            elif len(cut.offsets) > 1:
                found.append(
                    expansion.remainder + mismatch + abs(expansion.value - self._value(goal, size))
                )
            else:
                found.append(expansion.remainder + mismatch)
        found[0] *= self._is_own[: len(found[0])]
        return np.nan_to_num(np.concatenate(found), nan=1e100, posinf=1e100)

    def _value(self, goal: Array, size: int) -> Array:
        model = self.anchor.model
        if size == model.n:
            return model.output.value.at(goal[:size])
        return np.asarray(self.frame.rows @ model.dynamics.value.at(goal))

    def first_weights(self) -> Array:
        """For states and inputs by their room, and for the noises by their size."""
        anchor, model, push = self.anchor, self.anchor.model, self.slopes.push
        size = anchor.point.size
        pushed = push.varying + 0.3 * abs(push.steady).sum(axis=1)
        pushed = pushed + np.minimum(
            self.missed(0.1 * self.room, anchor.point, self.slopes), self.slopes.remainder + pushed
        )
        process = (model.process_box + pushed[: model.n]) / anchor.state_scale
        sensor = (model.measurement_box + pushed[model.n :]) / anchor.output_scale
        process += 0.01 * max(process.max(), 0.1 * sensor.min())
        sensor = np.maximum(sensor, 1e-3 * process.min())
        noises = np.append(process * anchor.state_scale, sensor * anchor.output_scale)
        return np.append(np.minimum(self.room, anchor.aims)[:size] ** -2, noises**2)


def _motion_of(anchor: Anchor, slopes: Array) -> Array:
    """That of `(x, u)` in each step of a finite course from the anchor; zero for any other."""
    model, n = anchor.model, anchor.model.n
    if not (anchor.moving and model.episode_steps < np.inf):
        return np.zeros(anchor.point.size)
    step = model.dynamics.value.at(anchor.point) - anchor.point[:n]
    step *= np.isin(np.arange(n), anchor.moving)
    return np.append(step, input_following(slopes, anchor.moving, model.limits.half_width) @ step)


class TrialTube:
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
        discount = home.anchor.discount
        try:
            self.gains = (
                lqr(home.a, home.b, states, inputs, discount)[0],
                kalman(home.a, home.c, process, sensor, discount)[0],
            )
        except np.linalg.LinAlgError:
            raise CertificateError(_NO_DECAY) from None
        law = Law(*(part[None] for part in (*self.gains, home.slopes.step, home.slopes.seen)))
        self.corners, found = list[PushedErrors](), []
        for _, slopes in home.corners:
            errors = LinearErrors(model, law, slopes.step[None], slopes.seen[None])
            if not spectral_radius(errors.transition[0]) < (
                1 - 1e-4 if discount == 1 else 1 / discount
            ):
                raise CertificateError(_NO_DECAY)
            self.corners.append(PushedErrors(home.frame, errors, decayed=1e-2))
            found.append(self._without_remainders(self.corners[-1]))
        self._linears = np.array([each[0] for each in found])
        self.linear, self.peak, self.first = np.max(found, axis=0)
        self._per_push = np.array([corner.pushes.total[:-n] for corner in self.corners])
        # On a tube as narrow as the linear one, a step such as friction looks unbounded.
        self._guess = self.linear + self._per_push[0] @ home.slopes.remainder

    def _without_remainders(self, corner: PushedErrors) -> tuple[Array, Array, Array]:
        home, model, n = self.home, self.home.anchor.model, self.home.anchor.model.n
        # Gains should also serve far out along a state with no close bounds.
        far_out = np.append(np.zeros(n), _USUAL_LEVEL * model.reading_growth)
        push = home.slopes.push._replace(varying=home.slopes.push.varying + far_out)
        added = corner.noise.added + corner.added_by(push)
        steady = added.max(axis=0) + corner.noise.later
        linear = steady[:-n] + model.cast_margins
        free, is_own = abs(corner.responses.free[0] @ corner.errors.start), model.is_assumed == 0
        is_own[list(model.ignored)] = False
        peak, first = (
            np.maximum((free @ (radius * is_own) + added).max(axis=0)[:-n], linear)
            for radius in (_TYPICAL_START * steady[-n:], home.anchor.start.radius)
        )
        return linear, peak, first

    def margins(self, added: Array | float = 0.0, shift: Array | float = 0.0) -> Array:
        """With the remainders on the tube itself, widened by `added`; infinite if they run away."""
        margins = self._guess
        for _ in range(_ROUNDS):
            needed = self.with_remainders(SPARE * margins + added, shift)
            if (needed <= 1.005 * margins).all():
                return needed
            if not (needed < 3 * self.home.room).all():
                break
            margins = np.maximum(needed, margins)
        return np.full(len(margins), np.inf)

    def with_remainders(self, box: Array, shift: Array | float = 0.0) -> Array:
        """With those on a box around a goal that lies `shift` from the home."""
        missed = [
            self.home.missed(box, point + shift, slopes) for point, slopes in self.home.corners
        ]
        return np.asarray(
            (self._linears + np.einsum("crp,cp->cr", self._per_push, missed)).max(axis=0)
        )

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
        harms = np.linalg.norm(self._per_push[0, :, :n] / self.linear[:, None], axis=0)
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

    def _feedback_of_spread(self) -> float:
        """The gain with which the slopes at a goal nearby would feed back on the tube."""
        size = len(self.home.widths)
        return spectral_radius(self._per_push[0, :size] @ self.home.spread)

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
        shares = usual / np.minimum(room, self.home.anchor.aims)
        # A margin that grows all through an episode, whatever the gains, would hide the others.
        others = np.log(shares + 1e-4).mean() if self.corners[0].responses.is_cut else 0.0
        return float(
            np.log(np.linalg.norm(shares, 4))
            + _OTHER_ROWS * others
            + 2 * np.log(np.maximum(margins / (0.8 * room), 1.0)).max()
            + 2 * np.minimum(too_wide**2, 0.5 * too_wide).max()
            + 0.3 * growths[0]
            + _ROBUSTNESS * np.log1p(2 * self._feedback_of_spread())
            + 8 * min(growths[-1], 0.7)
        )


def cost_of(home: Home, weights: Array) -> float:
    try:
        return float(np.nan_to_num(TrialTube(home, weights).cost(), nan=_HOPELESS))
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

    trials = min(_TRIALS_PER_WEIGHT * len(weights), _MOST_TRIALS) // (1 + (len(home.corners) > 1))
    # Errors that do not decay are followed to the episode's end, in every trial.
    followed = (
        len(TrialTube(home, weights).corners[0].noise.steps) if home.anchor.discount < 1 else 1
    )
    trials = max(min(trials, trials * _USUAL_STEPS // followed), _TRIALS_PER_WEIGHT)
    return scaled(minimise(lambda x: cost_of(home, scaled(x)), np.zeros(len(weights)), trials))
