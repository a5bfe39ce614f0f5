"""How large each state usually is, also where its bounds do not tell. Any answer is sound."""

import functools
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from .._support.symbolic import SYMBOLIC_LOCK
from .._support.validation import Array, Box
from .graph import Graph
from .lifting import Lifted, lift
from .structure import dependence
from .system import System, physical_box

# A bound this many times beyond what a manoeuvre covers says nothing of a state's size.
_FAR = 30.0
_OF_THE_STEADY_RANGE = 0.3
_LONGEST_MANOEUVRE, _USUAL_MANOEUVRE = 200, 20
_KINKS = ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX, ca.OP_IF_ELSE_ZERO


class Scales(NamedTuple):
    """`size` is each state's half-width, or where `is_far` what the plant covers in a manoeuvre."""

    size: Array
    is_far: NDArray[np.bool_]


@functools.lru_cache(maxsize=32)
def scales_of(system: System | Lifted) -> Scales:
    if isinstance(system, System):
        size, is_far = scales_of(lift(system))
        return Scales(size[: system.n_states], is_far[: system.n_states])
    found = _scales_at(system, start_of(system))
    # A thrust that does not move a state at the start's heading may do so at another.
    for angle in system.angles if found.is_far.any() else ():
        turned = _scales_at(system, start_of(system) + np.eye(system.n_states)[angle])
        is_near = found.is_far & ~turned.is_far
        found = Scales(np.where(is_near, turned.size, found.size), found.is_far & ~is_near)
    return found


def _scales_at(system: Lifted, state: Array) -> Scales:
    (low, high), (least, most) = system.state_bounds, system.input_bounds
    half, is_angle = high / 2 - low / 2, np.isin(np.arange(low.size), system.angles)
    half[is_angle] = np.pi
    with SYMBOLIC_LOCK:
        x, u = ca.SX.sym("x", low.size), ca.SX.sym("u", least.size)
        slope = ca.Function("slope", [x, u], [ca.jacobian(system.dynamics(x, u), ca.vertcat(x, u))])
        slopes = slope(state, (least + most) / 2).full()
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
        gains = np.where(slopes != 0, abs(slopes), _chords_across_kinks(system))
    noise = abs(system.process_noise).sum(axis=1)
    reads, bends = dependence(Graph(system.dynamics))
    in_episode = np.zeros(low.size)
    if system.episode_steps < np.inf:
        # What no input holds back adds up until the episode ends.
        step = system.dynamics(state, (least + most) / 2).full().ravel()
        noise = noise + np.nan_to_num(abs(step - state)) * ~_is_steered(reads)
        in_episode = (
            system.episode_steps * noise * (gains.diagonal() > 1 - 1 / system.episode_steps)
        )
    # A manoeuvre lasts until full input has taken some state across its bounds.
    spans, inputs = [np.zeros(low.size)], (most - least) / 2
    for _ in range(4 * _LONGEST_MANOEUVRE + 10):
        spans.append(
            np.minimum(gains @ np.append(spans[-1], inputs) + noise, np.minimum(half, 1e30))
        )
    is_own = ~system.stands_for("wpcsu")
    is_close = is_own & (half < 1e5)
    crossed = [k for k in range(_LONGEST_MANOEUVRE) if (spans[k] >= half)[is_close].any()]
    steps = max(crossed[0], 4) if crossed else _USUAL_MANOEUVRE
    start = np.minimum(np.ptp(system.initial_state, axis=0) / 2, half)
    drives_others = (gains[:, : low.size] * (1 - np.eye(low.size))).any(axis=0)
    covered = np.where(drives_others, spans[steps], spans[4 * steps + 10]) + start
    covered = np.maximum(covered, _OF_THE_STEADY_RANGE * _steady_ranges(slopes, inputs, noise))
    covered = np.maximum(covered, in_episode)
    covered[covered == 0] = 1.0
    is_far = (
        half > _FAR * np.maximum(covered, np.minimum(spans[4 * steps + 10], 20 * covered))
    ) & (is_own & ~is_angle)
    # A state that only products drive, as a quaternion's first entry, shows no slope at the start.
    reads, bends = reads[:, : low.size], bends[:, : low.size]
    is_driven = (gains * (1 - np.eye(*gains.shape))).any(axis=1)
    is_far &= ~(is_close & ~is_driven & (reads.sum(axis=1) > 1) & bends.any(axis=0))
    return Scales(np.where(is_far, covered, half), is_far)


def _is_steered(reads: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Which states some input reaches, however late."""
    n = len(reads)
    is_reached = np.arange(reads.shape[1]) >= n
    for _ in range(n):
        is_reached[:n] = reads[:, is_reached].any(axis=1)
    return is_reached[:n]


def _steady_ranges(slopes: Array, inputs: Array, noise: Array) -> Array:
    """How far a lag, however slow, follows the inputs in the end; zero for any other state."""
    (a, b), n = np.hsplit(slopes, [len(noise)]), len(noise)
    is_kept = (a.diagonal() >= 0) & (a.diagonal() < 1 - 1e-9)
    lags = abs(a[np.ix_(is_kept, is_kept)])
    ranges = np.zeros(n)
    if is_kept.any() and abs(np.linalg.eigvals(lags)).max() < 1 - 1e-9:
        driven = (abs(b) @ inputs + noise)[is_kept]
        is_driven_by_lags = (lags * (1 - np.eye(len(lags)))).any(axis=1)
        ranges[is_kept] = np.linalg.solve(np.eye(len(lags)) - lags, driven) * is_driven_by_lags
    return ranges


def _chords_across_kinks(system: Lifted) -> Array:
    """In a dead zone or a gap of backlash a slope is zero, though not beyond it."""
    graph, n = Graph(system.dynamics), system.n_states
    low, high = map(np.concatenate, zip(system.state_bounds, system.input_bounds, strict=True))
    if not any(node.operation in _KINKS for node in graph.nodes):
        return np.zeros((n, low.size))
    middle = np.append(start_of(system), np.mean(system.input_bounds, axis=0))
    is_bounded = np.eye(low.size, dtype=bool) & (high / 2 - low / 2 < 1e5)
    ends = [np.where(is_bounded, end[:, None], middle[:, None]) for end in (low, high)]
    below, above = (system.dynamics(end[:n], end[n:]).full() for end in ends)
    return np.nan_to_num(abs(above - below) / (high - low), posinf=0)


def start_of(system: System | Lifted) -> Array:
    """The middle of the initial states, inside the bounds."""
    if isinstance(system, System):
        return start_of(lift(system))[: system.n_states]
    low, high = system.initial_state
    return np.clip(low / 2 + high / 2, *system.state_bounds)


def usual_box(system: System | Lifted, sizes: float = 1.0) -> Box:
    """The bounds; but one turn for an angle, and `sizes` around the start for far bounds."""
    if isinstance(system, System):
        low, high = usual_box(lift(system), sizes)
        return low[: system.n_states], high[: system.n_states]
    (size, is_far), (low, high) = scales_of(system), system.state_bounds
    centre = np.clip(start_of(system), low + sizes * size * is_far, high - sizes * size * is_far)
    low, high = np.where(is_far, [centre - sizes * size, centre + sizes * size], [low, high])
    low[list(system.angles)], high[list(system.angles)] = -np.pi, np.pi
    return low, high


def shown_box(system: System) -> Box:
    """What to scale or draw to: the bounds, unless they stand for no limit."""
    low, high = np.clip(system.state_bounds, *physical_box(system))
    low, high = np.where(high / 2 - low / 2 < 1e5, [low, high], usual_box(system))
    return low, high
