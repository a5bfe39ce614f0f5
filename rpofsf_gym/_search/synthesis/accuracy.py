"""How closely to expand the model: to which order, in how many parts, and in how many cells."""

import contextlib
import copy
from collections.abc import Iterator

import numpy as np

from ..._support.errors import CertificateError
from ..._support.validation import Array
from ..._trusted.intervals.expansion import IS_OTHER
from ..._trusted.intervals.polynomials import count_terms
from ..._trusted.intervals.series import HIGHEST_ORDER
from ..._trusted.tubes.frames import Frame
from .steady_tubes import Home, TrialTube

# Multiplications that one expansion may cost in an ending, and on each step of a plan.
_MOST_WORK, MOST_WORK_A_STEP = 2_000_000, 400_000
_FOR_AN_INTERVAL, _FOR_A_CALL = 600, 500
_MOST_CELLS, _MOST_PARTS = 32, 256
# Remainders are judged on this many times the linear tube, and on this share of the room.
_WIDER, _OF_THE_ROOM = 1.5, 0.01
# They are small enough if they widen it by this share, and a finer expansion must save this share.
_SMALL, _WORTH_IT, _WORTH_MORE_CELLS = 0.4, 0.1, 0.05
# What a cheaper expansion may lose along plans, and in an ending.
_TOLERATED_ALONG_PLANS, _TOLERATED_IN_ENDINGS = 1.15, 1.05


def work_of(frame: Frame) -> float:
    function, order = frame.dynamics, frame.order
    variables, nonlinear = len(function.curved), np.count_nonzero(function.kinds)
    products = count_terms(2 * variables, order) * (order - 1) / 4
    series = nonlinear * (products + 4 * order * count_terms(variables, order)) * (order > 1)
    passes = len(function.kinds) * (10 + count_terms(variables, order) / 4)
    passes += _FOR_AN_INTERVAL * np.count_nonzero(function.kinds == IS_OTHER) + _FOR_A_CALL
    return float((series + passes) * frame.splits[function.curved].prod())


def widening(tube: TrialTube, box: Array) -> float:
    """The share by which the remainders on a box widen the tube."""
    added = tube.with_remainders(box) - tube.linear
    return float((added / (tube.linear + _OF_THE_ROOM * tube.home.room)).max())


def refinements(tube: TrialTube) -> list[TrialTube]:
    """From this tube on, each with the one change that saves most for its cost."""
    box, ladder = _WIDER * tube.linear + _OF_THE_ROOM * tube.home.room, [tube]
    while (now := widening(tube, box)) > _SMALL:
        options = []
        for home, cost, worth in _finer(tube.home):
            with contextlib.suppress(CertificateError):
                other = TrialTube(home, tube.weights)
                saved = np.log(now / (widening(other, box) + 1e-9))
                options += [(saved / np.log(max(cost, 1.3)), other)] * bool(saved > worth)
        if not options:
            break
        ladder.append(tube := max(options, key=lambda option: option[0])[1])
    return ladder


def _higher_orders(home: Home) -> Iterator[Frame]:
    frame = home.frame
    while frame.order < HIGHEST_ORDER and work_of(frame) < _MOST_WORK / 3:
        try:
            frame = Frame(home.anchor.model, frame.rows, frame.order + 1, frame.splits)
        except CertificateError:
            return
        yield frame


def _finer(home: Home) -> Iterator[tuple[Home, float, float]]:
    """Each with the factor on the work, and the least that it must save."""
    model, frame, frames = home.anchor.model, home.frame, list(_higher_orders(home))
    axes = np.union1d(model.dynamics.curved_axes, model.output.curved_axes).astype(int)
    for axis in axes:
        for factor in (2, 4):
            frames.append(copy.copy(frame))
            frames[-1].splits = frame.splits * np.where(
                np.arange(len(frame.splits)) == axis, factor, 1
            )
    for finer in frames:
        if work_of(finer) <= _MOST_WORK and finer.splits.prod() <= _MOST_PARTS:
            with contextlib.suppress(CertificateError):
                yield home.changed(frame=finer), work_of(finer) / work_of(frame), _WORTH_IT
    for axis in np.flatnonzero(model.is_fixed) if 2 * home.counts.prod() <= _MOST_CELLS else ():
        with contextlib.suppress(CertificateError):
            counts = home.counts * (1 + np.eye(model.n)[axis])
            # Pieces cost time only until the parameters are known better.
            yield home.changed(counts=counts), 1.4, _WORTH_MORE_CELLS


def final_frames(tube: TrialTube, ladder: list[Frame]) -> tuple[Frame, Frame]:
    """Those along plans and in the ending. A plan's tube is wider than the steady one, so orders
    that did not matter so far are tried too. Each step pays, so take the cheapest that will do."""
    home, margins, tubes = tube.home, tube.margins(), [tube]
    for frame in [*ladder, *_higher_orders(home)]:
        with contextlib.suppress(CertificateError):
            tubes += [TrialTube(home.changed(frame), tube.weights)] * (work_of(frame) <= _MOST_WORK)
    tubes.sort(key=lambda each: work_of(each.home.frame))

    def cheapest(options: list[TrialTube], box: Array, tolerated: float) -> Frame:
        widths = np.array([1 + widening(each, box) for each in options])
        return options[int(np.argmax(widths <= tolerated * widths.min()))].home.frame

    quick = [each for each in tubes if work_of(each.home.frame) <= MOST_WORK_A_STEP] or tubes[:1]
    fine = [each for each in tubes if (each.margins() <= 1.02 * margins + 1e-3 * home.room).all()]
    # An ending's box also holds the plan's miss of its goal.
    return (
        cheapest(quick, 2 * margins, _TOLERATED_ALONG_PLANS),
        cheapest(fine, 2 * margins + 2 * _OF_THE_ROOM * home.room, _TOLERATED_IN_ENDINGS),
    )
