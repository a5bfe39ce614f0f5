"""The LMIs for the paper's observer, i-IOSS bound and control Lyapunov function."""

import contextlib
import itertools
from collections.abc import Callable
from typing import TypeVar

import cvxpy as cp
import numpy as np

from ..._support.errors import CertificateError, SynthesisError
from ..._support.progress import Progress
from ..._support.validation import Array
from ..._trusted.estimation.observer import Observer, ObserverDesign, bounded_enclosure
from ..._trusted.model import Model, with_box
from .anchor import Anchor
from .linear import matrix_power
from .lmis import extreme_slopes, schur, solved
from .regions import braking_room, design_of, region_at

_NO_OBSERVER = "no one metric and linear observer contract on the whole box"
# Another observer does not bring a tube from this many times the room to within it.
_LOST_CAUSE = 3.0
_Found = TypeVar("_Found")


def design_lyapunov(anchor: Anchor, progress: Progress) -> dict[str, Array]:
    progress("solving the observer's LMIs")
    bounded_enclosure(anchor.model)
    try:
        observers = find_observers(anchor.model)
    except SynthesisError as error:
        raise CertificateError(_NO_OBSERVER) from error
    progress("solving the feedback's LMIs")
    # The best observer alone need not give the best tube, since its gain drives the estimate.
    options = []
    for observer in observers[:3]:
        feedbacks = _search_rate(_feedback_solver(anchor, observer))
        options += [(cost, observer, *found) for cost, found in feedbacks]
        if not options:
            raise CertificateError("no one metric and linear feedback contract on the whole box")
        if options[0][0] > _LOST_CAUSE:
            break
    _, observer, gain, metric, _ = min(options, key=lambda option: option[0])
    region = region_at(anchor, (gain, observer.gain), anchor.region, braking_room(anchor))
    design = design_of(anchor, [region])
    return design | {
        "terminal_region": design["terminal_core"],
        "feedback_metric": metric,
        "observer_metric": observer.metric,
        "ioss_gain": observer.detectability_gain,
    }


def _search_rate(
    solve: Callable[[float], tuple[float, _Found] | None],
) -> list[tuple[float, _Found]]:
    """Try rates on a grid of `log(1 - rate)`, then closer around the best. Best first."""
    results: dict[float, tuple[float, _Found]] = {}

    def attempt(exponent: float) -> None:
        with contextlib.suppress(CertificateError, np.linalg.LinAlgError):
            result = solve(1 - 2.0**-exponent)
            if result is not None and np.isfinite(result[0]):
                results[exponent] = result

    def best() -> float:
        return min(results, key=lambda exponent: results[exponent][0])

    # Find any rate that works, then walk downhill.
    for exponent in (3, 5, 2, 8, 11):
        if not results:
            attempt(exponent)
    for direction in (-1, 1) if results else ():
        while 0 < (trial := max(best() + direction, 0.2)) < 13 and trial not in results:
            attempt(trial)
            if best() != trial:
                break
    for step in (0.5, 0.25, 0.125) if results else ():
        centre = best()
        for neighbour in (centre - step, centre + step):
            if neighbour > 0:
                attempt(neighbour)
    return sorted(results.values(), key=lambda result: result[0])


def _sign_patterns(count: int) -> Array:
    """The corners of the unit box up to sign, or a sample of them."""
    if count <= 5:
        return np.array([(1.0, *rest) for rest in itertools.product((-1, 1), repeat=count - 1)])
    return np.random.default_rng(0).choice((-1.0, 1.0), (16, count))


def find_observers(model: Model) -> list[Observer]:
    """Proved observers, in order of their steady error."""
    n, half = model.n, model.limits.half_width[: model.n]
    try:
        enclosed = bounded_enclosure(model)
    except CertificateError as error:
        raise SynthesisError(f'{error}. Use the estimator "set".') from None
    sensor = with_box(model.measurement_noise, enclosed.measurement_rounding)
    process = with_box(model.process_noise, enclosed.process_rounding) / half[:, None]
    output_scale = abs(enclosed.output.middle) @ half + model.measurement_box
    slopes = extreme_slopes(enclosed.dynamics, half, model.limits.half_width)[:, :, :n]
    readings = extreme_slopes(enclosed.output, output_scale, half, most=4)
    noise = np.zeros((n + model.p, process.shape[1] + sensor.shape[1]))
    noise[:n, : process.shape[1]] = process
    noise[n:, process.shape[1] :] = sensor / output_scale[:, None]
    noise /= abs(noise).max()

    weight, injection = cp.Variable((n, n), symmetric=True), cp.Variable((n, model.p))
    size, squared_rate = cp.Variable((1, 1)), cp.Parameter(nonneg=True)
    # With each state's extent in the unit ellipsoid at most 1, the noise's norm is the cost.
    constraints = [weight >> np.outer(axis, axis) for axis in np.eye(n)]
    constraints += [weight << 1e6 * np.eye(n)]
    for slope, reading in itertools.product(slopes, readings):
        constraints.append(
            schur(squared_rate * weight, weight @ slope - injection @ reading, weight)
        )
    for signs in _sign_patterns(noise.shape[1]):
        corner = noise @ signs[:, None]
        constraints.append(schur(size, weight @ corner[:n] - injection @ corner[n:], weight))
    problem = cp.Problem(cp.Minimize(size[0, 0]), constraints)

    def solve(rate: float) -> tuple[float, Observer] | None:
        squared_rate.value = rate**2
        if not solved(problem):
            return None
        factor = matrix_power(np.asarray(weight.value), 0.5)
        gain = np.linalg.solve(np.asarray(weight.value), np.asarray(injection.value))
        units = half[:, None] / output_scale
        fastest = _fastest_gain(factor, slopes.mean(axis=0), readings.mean(axis=0))
        observer = Observer(model, ObserverDesign(factor / half, gain * units, fastest * units))
        return observer.steady_bound * float((observer.extent / half).max()), observer

    observers = [observer for _, observer in _search_rate(solve)]
    if not observers:
        raise SynthesisError(
            f'{_NO_OBSERVER}, which the estimators "luenberger" and "mhe" need. Narrow '
            'state_bounds, or use the estimator "set".'
        )
    return observers


def _fastest_gain(factor: Array, slope: Array, reading: Array) -> Array:
    """The gain that minimises `|A - L C|` in the metric: it removes all that the output shows."""
    inverse = np.linalg.inv(factor)
    return np.asarray(slope @ inverse @ np.linalg.pinv(reading @ inverse, rcond=1e-6))


def _feedback_solver(
    anchor: Anchor, observer: Observer
) -> Callable[[float], tuple[float, tuple[Array, Array, Array]] | None]:
    model, n, scale = anchor.model, anchor.model.n, anchor.state_scale
    half, room, enclosed = model.limits.half_width, anchor.room, observer.enclosed
    gain = observer.gain / scale[:, None]
    pushes = [
        observer.steady_bound * gain @ enclosed.output.middle @ observer.inverse,
        np.sqrt(observer.sensor.shape[1]) * gain @ observer.sensor,
    ]
    sizes = [float(np.linalg.norm(push)) + 1e-12 for push in pushes]
    # An ellipsoid around the sum of both pushes on the estimate, with its size normalised.
    pushed = sum(push @ push.T / size for push, size in zip(pushes, sizes, strict=True)) / sum(
        sizes
    )
    estimation = observer.steady_bound * np.linalg.norm(
        model.limits.rows[:, :n] @ observer.inverse, axis=1
    )
    left = np.maximum(room - estimation, 0.1 * room)

    shape, shaped_gain = cp.Variable((n, n), symmetric=True), cp.Variable((model.m, n))
    shares, squared_rate = cp.Variable((len(room), 1)), cp.Parameter(nonneg=True)
    onto_points = cp.vstack([shape, shaped_gain])
    constraints = [shape >> pushed + 1e-4 * np.eye(n)]
    for slope in extreme_slopes(enclosed.dynamics, scale, half):
        constraints.append(schur(squared_rate * shape, slope @ onto_points, shape))
    for index, row in enumerate(model.limits.rows * half / left[:, None]):
        constraints.append(schur(shares[index : index + 1], (row[None] @ onto_points).T, shape))
    problem = cp.Problem(cp.Minimize(cp.norm(shares[:, 0], 2)), constraints)

    def solve(rate: float) -> tuple[float, tuple[Array, Array, Array]] | None:
        squared_rate.value = rate**2
        if not solved(problem):
            return None
        found = np.asarray(shape.value)
        feedback = anchor.feedback_in_units(
            np.linalg.solve(found, np.asarray(shaped_gain.value).T).T
        )
        metric = matrix_power(found, -0.5) / scale
        inverse = np.linalg.inv(metric)
        points = np.vstack([inverse, feedback @ inverse])
        proved = enclosed.dynamics.norm(metric, points)
        if not proved < 1:
            return None
        coupling, noise = observer.correction_bound(metric)
        settled = (coupling * observer.steady_bound + noise) / (1 - proved)
        margins = settled * np.linalg.norm(model.limits.rows @ points, axis=1) + estimation
        return float(np.linalg.norm(margins / room, 4)), (feedback, metric, margins)

    return solve
