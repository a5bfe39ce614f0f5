"""A fitted form as the description of a `System`.

The memory becomes further states `h_j`, each the part of the step `j - 1` steps on that the past
has already decided. With `d = terms + h_1 + e` the state's step,

    x+ = x + d,        h_j+ = h_(j+1) + M_j (d, v, e)
"""

from typing import Any

import casadi as ca
import numpy as np

from .._support.symbolic import SYMBOLIC_LOCK, dense_function
from .._support.validation import Array
from .bounds import Bounds
from .form import Form
from .programs import program_of
from .samples import Samples
from .terms import value_of

# The starts to come may lie this share of the range of those seen beyond them; a state that has no
# limit of its own may go this share beyond the samples.
_FURTHER_STARTS, _FURTHER_STATES = 0.5, 0.1


def described(
    form: Form, bounds: Bounds, samples: Samples, inputs: dict[str, Any], is_log: bool
) -> dict[str, Any]:
    """The arguments of a `System`, as JSON holds them. `inputs` are those that describe these."""
    coordinates, is_hidden = samples.coordinates, form.is_hidden
    count, disturbed = int(is_hidden.sum()), int(bounds.slopes.any(axis=1).sum())
    limits, angles = limits_and_angles(form, samples)
    starts = np.hstack([_starts(samples, is_log), _hidden_starts(form, bounds, samples)])
    with SYMBOLIC_LOCK:
        functions = {k: program_of(f) for k, f in _functions(form, bounds, samples).items()}
    limits = np.hstack([limits, np.tile([[-np.inf], [np.inf]], count)])
    return {
        **functions,
        **inputs,
        "state_bounds": [[k if abs(k) < np.inf else None for k in end] for end in limits.tolist()],
        "process_noise": (_noise(form, bounds) if count else bounds.floors).tolist(),
        "initial_state": starts.tolist(),
        "state_names": [*coordinates.names, *(f"memory[{k}]" for k in range(count))],
        "angles": angles,
        "disturbances": [[-1.0] * disturbed, [1.0] * disturbed] if disturbed else None,
    }


def linearised(form: Form, bounds: Bounds, samples: Samples) -> tuple[Array, Array, Array]:
    """`A`, `B` and `E`, by chords across the middle of the samples, for constant bounds."""
    noise, n = _noise(form, bounds), len(form.terms)
    points = np.hstack([samples.states, np.zeros((len(samples.states), len(noise) - n))])
    low, high = np.quantile(np.hstack([points, samples.inputs]), [0.25, 0.75], axis=0)
    low[len(noise) :], high[len(noise) :] = samples.inputs.min(axis=0), samples.inputs.max(axis=0)
    middle, half = (low + high)[:, None] / 2, np.diag(np.where(high > low, (high - low) / 2, 1e-6))
    with SYMBOLIC_LOCK:
        step = _functions(form, bounds, samples)["dynamics"]
        below, above = (step(*np.vsplit(middle + k * half, [len(noise)])).full() for k in (-1, 1))
    a, b = np.hsplit((above - below) / (2 * half.diagonal()), [len(noise)])
    return a, b, noise


def _noise(form: Form, bounds: Bounds) -> Array:
    n = len(form.terms)
    effects = form.memory[:, :, :n] + form.memory[:, :, -n:]
    return np.asarray(np.vstack([np.eye(n), effects[form.is_hidden]]) * bounds.floors)


def limits_and_angles(form: Form, samples: Samples) -> tuple[Array, list[int]]:
    """A state that the model bends in is kept near the samples, unless it is an angle."""
    limits, angles = samples.coordinates.bounds.copy(), []
    terms = [term for each in form.terms for term in each]
    for i, values in enumerate(samples.states.T):
        uses = [(f.kind, len(term)) for term in terms for f in term if f.variable == i]
        is_periodic = samples.prior is None and all(kind in ("sin", "cos") for kind, _ in uses)
        is_free = np.isinf(limits[:, i]).all() and samples.constraints is None
        is_only_read = bool(uses) and is_periodic and is_free and np.ptp(values) > np.pi
        if samples.coordinates.turns[i] or is_only_read:
            angles.append(i)
        elif any(use != ("", 1) for use in uses):
            seen = _widened(values[:, None], _FURTHER_STATES)[:, 0]
            limits[:, i] = np.where(np.isfinite(limits[:, i]), limits[:, i], seen)
    return limits, angles


def _functions(form: Form, bounds: Bounds, samples: Samples) -> dict[str, Any]:
    n, is_hidden, is_disturbed = len(form.terms), form.is_hidden, bounds.slopes.sum(axis=1) > 0
    x, u = ca.SX.sym("x", n + int(is_hidden.sum())), ca.SX.sym("u", len(form.actuators))
    w, own = ca.SX.sym("w", int(is_disturbed.sum())), ca.vertsplit(x)[:n]
    hidden = {(lag, i): x[n + k] for k, (lag, i) in enumerate(np.argwhere(is_hidden).tolist())}
    guessed = [] if samples.prior is None else ca.vertsplit(samples.prior(x[:n], u) - x[:n])
    variables = form.variables(own, ca.vertsplit(u), guessed)
    sized = variables[: n + len(form.actuators)]
    steps, shares = [], iter(ca.vertsplit(w))
    for i, terms in enumerate(form.terms):
        step = _dot(form.weights[i], [value_of(term, variables) for term in terms])
        if is_disturbed[i]:
            step += next(shares) * _dot(bounds.slopes[i], [ca.fabs(each) for each in sized])
        steps.append(step + hidden.get((0, i), 0) + (guessed[i] if guessed else 0))
    following = [state + step for state, step in zip(own, steps, strict=True)]
    for lag, i in hidden:
        remembered = _dot(form.memory[lag, i, :-n], steps + sized[n:])
        following.append(hidden.get((lag + 1, i), 0) + remembered)
    readings = ca.vertcat(*samples.coordinates.readings(own))
    results = {"dynamics": ([x, u, w], ca.vertcat(*following)), "output": ([x], readings)}
    if samples.constraints is not None:
        results["constraints"] = [x, u], samples.constraints(readings, u)
    return {
        name: dense_function(name, [s for s in symbols if s.numel()], [result])
        for name, (symbols, result) in results.items()
    }


def _dot(weights: Array, values: list[Any]) -> Any:
    return sum((float(k) * value for k, value in zip(weights, values, strict=True) if k), ca.SX(0))


def _widened(values: Array, share: float) -> Array:
    spare = share * np.ptp(values, axis=0)
    return np.array([values.min(axis=0) - spare, values.max(axis=0) + spare])


def _starts(samples: Samples, is_log: bool) -> Array:
    """The first reading shows these states, so a generous box loses nothing."""
    coordinates = samples.coordinates
    starts = _widened(samples.starts, _FURTHER_STARTS)
    if is_log:
        starts = _widened(np.vstack([starts, samples.states]), 0.0)
    starts += 1e-6 * np.ptp(samples.states, axis=0) * [[-1], [1]]
    for i, source in enumerate(coordinates.sources):
        if len(source) == 2:
            starts[:, i] = starts[:, i].clip(*(coordinates.middle(i) + np.array([-np.pi, np.pi])))
    return starts


def _hidden_starts(form: Form, bounds: Bounds, samples: Samples) -> Array:
    """In an episode's first steps, what nothing else explains is the memory's start, and errors."""
    unexplained, n = form.unexplained(samples), len(form.terms)
    is_first_run = samples.age == samples.origins[:, 1]
    boxes, blur = np.zeros((2, *form.memory.shape[:2])), bounds.floors
    for lag, matrix in enumerate(form.memory):
        rows = samples.age == lag
        rows = rows & is_first_run if (rows & is_first_run).any() else rows
        boxes[:, lag] = _widened(unexplained[rows], _FURTHER_STATES) + np.array([-blur, blur])
        blur = blur + abs(matrix[:, -n:]) @ bounds.floors
    return boxes[:, form.is_hidden]
