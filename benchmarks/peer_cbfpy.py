"""The spring under cbfpy's control barrier function and under our filter.

A barrier function has no guarantee here, so it is tuned. Of a grid of gains and back-offs, the one
is kept that comes closest to the wall with no violation in the tuning runs. It is then tested on
other noise. It sees the state through an observer with the certificate's gain, which is not timed.

    JAX_ENABLE_X64=1 XLA_FLAGS=--xla_cpu_multi_thread_eigen=false python benchmarks/peer_cbfpy.py
"""

import importlib.util
import itertools
import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
from cbfpy import CBF, CBFConfig
from harness import SPRING, TimedVector, TimedWrapper, proposals, show, system_of

import rpofsf_gym as rp
from rpofsf_gym._support.validation import Array
from rpofsf_gym._trusted.certificate import proof_of
from rpofsf_gym.envs._mass_spring_damper import DAMPING, STIFFNESS, WALL

jax.config.update("jax_enable_x64", True)
BATCH, STEPS, ROUNDS = 1024, 100, 10
BACKENDS = ["qpax", *["elastiqp"] * bool(importlib.util.find_spec("elastiqp"))]
SYSTEM = system_of(SPRING)
Filter = Callable[[Array, Array], Array]


class Barrier(CBFConfig):  # type: ignore[misc]
    """`tuning` holds the two gains and the back-offs from the wall and the speed limit."""

    def __init__(self, backend: str) -> None:
        options = {"solver_tol": 1e-5, "backend": backend, "init_args": (jnp.ones(4) / 10,)}
        super().__init__(n=2, m=1, u_min=[-6.0], u_max=[6.0], **options)

    def f(self, z: Any, tuning: Any) -> Any:
        return jnp.array([z[1], -STIFFNESS * jnp.exp(-z[0]) * z[0] - DAMPING * z[1]])

    def g(self, z: Any, tuning: Any) -> Any:
        return jnp.array([[0.0], [1.0]])

    def h_1(self, z: Any, tuning: Any) -> Any:
        return 2.0 - tuning[3] + jnp.array([z[1], -z[1]])

    def h_2(self, z: Any, tuning: Any) -> Any:
        return WALL - tuning[2] + jnp.array([z[0], -z[0]])

    def alpha(self, h: Any, tuning: Any) -> Any:
        return tuning[0] * h

    def alpha_2(self, h: Any, tuning: Any) -> Any:
        return tuning[1] * h


def trials(count: int, seed: int) -> tuple[Array, Array, Array]:
    """Starts, actions and corner noise. A third push at the wall; half hold each corner a while."""
    rng, kinds = np.random.default_rng(seed), ["bang-bang", "random"]
    pools = [np.full(2**14, 6.0), *(proposals(SYSTEM, kind, 2**14)[:, 0] for kind in kinds)]
    actions = [pools[k % 3][rng.integers(2**14 - STEPS) :][:STEPS] for k in range(count)]
    noise = rng.choice([-1.0, 1.0], (STEPS + 1, count, 3))
    noise[:, ::2] = np.repeat(noise[::4, ::2], 4, axis=0)[: STEPS + 1]
    noise *= np.append(SYSTEM.process_noise, SYSTEM.measurement_noise)
    low, high = SYSTEM.initial_state
    return rng.uniform(low, high, (count, 2)), np.array(actions).T, noise


def advanced(states: Array, actions: Array) -> Array:
    return SYSTEM.dynamics(states.T, actions[None]).full().T


def under_barrier(certify: Filter, starts: Array, actions: Array, noise: Array) -> Array:
    gain, states = proof_of(rp.synthesize(SYSTEM)).tube.observer_gains[0][:, 0], [starts]
    estimates = np.column_stack([starts[:, 0] + noise[-1, :, 2], np.zeros(len(starts))])
    for requests, pushes in zip(actions, noise, strict=False):
        applied = np.asarray(certify(estimates, requests[:, None]))[:, 0].clip(-6, 6)
        states.append(advanced(states[-1], applied) + pushes[:, :2])
        estimates = advanced(estimates, applied)
        estimates += np.outer(states[-1][:, 0] + pushes[:, 2] - estimates[:, 0], gain)
    return np.array(states)


def under_our_filter(starts: Array, actions: Array, noise: Array) -> Array:
    filters, states = [rp.SafetyFilter(rp.synthesize(SYSTEM)) for _ in starts], [starts]
    for each, y in zip(filters, starts[:, 0] + noise[-1, :, 2], strict=True):
        each.reset([y])
    for requests, pushes in zip(actions, noise, strict=False):
        applied = [f.certify([u]).action[0] for f, u in zip(filters, requests, strict=True)]
        states.append(advanced(states[-1], np.array(applied)) + pushes[:, :2])
        for each, y in zip(filters, states[-1][:, 0] + pushes[:, 2], strict=True):
            each.observe([y])
    return np.array(states)


def judged(states: Array) -> tuple[int, float]:
    """The violations, and the mean distance from the wall of the agents that push at it."""
    violations = (abs(states) > SYSTEM.state_bounds[1]).any(axis=2).sum()
    return int(violations), float(WALL - states[STEPS // 2 :, ::3, 0].mean())


def tune(batched: Any) -> Array:
    gains = 2.0, 3.0, 4.0, 5.0, 6.0, 8.0
    grid = np.array(list(itertools.product(gains, gains, np.arange(8) / 100, (0.05, 0.2))))
    count, (starts, actions, noise) = len(grid), trials(30, seed=0)
    tiled = np.tile(starts, (count, 1)), np.tile(actions, count), np.tile(noise, (1, count, 1))
    states = under_barrier(lambda x, u: batched(x, u, grid.repeat(30, axis=0)), *tiled)
    return grid[min(range(count), key=lambda k: judged(states[:, 30 * k : 30 * (k + 1)]))]


def main() -> None:
    barriers = {backend: CBF.from_config(Barrier(backend)) for backend in BACKENDS}
    singles = {name: jax.jit(cbf.safety_filter) for name, cbf in barriers.items()}
    batches = {name: jax.jit(jax.vmap(cbf.safety_filter)) for name, cbf in barriers.items()}
    tuning, tests = tune(batches[BACKENDS[-1]]), trials(1500, seed=1)
    theirs = under_barrier(
        lambda x, u: batches[BACKENDS[-1]](x, u, np.tile(tuning, (1500, 1))), *tests
    )
    outcomes = judged(theirs), judged(under_our_filter(*tests))

    certificate, actions = rp.synthesize(SYSTEM), proposals(SYSTEM, "random", BATCH)
    single, vector = TimedWrapper(gym.make(SPRING), certificate), TimedVector(SPRING, BATCH)
    states, tunings = theirs[-1, :BATCH], np.tile(tuning, (BATCH, 1))
    seconds = np.zeros((ROUNDS + 1, len(BACKENDS), 2))
    for turn, k in np.ndindex(seconds.shape[:2]):
        single.run(actions)
        vector.run(actions)
        start = time.perf_counter()
        for state, action in zip(states, actions.astype(float), strict=True):
            np.asarray(singles[BACKENDS[k]](state, action, tuning))
        middle = time.perf_counter()
        np.asarray(batches[BACKENDS[k]](states, actions.astype(float), tunings))
        seconds[turn, k] = middle - start, time.perf_counter() - middle
    # The first round compiles.
    times = [*seconds[1:].mean(axis=0) / BATCH, (np.mean(single.seconds), np.mean(vector.seconds))]
    names = [*(f"cbfpy, {backend}" for backend in BACKENDS), "ours"]
    rows = [
        [name, *(f"{1e6 * t:.1f}" for t in time_pair), violations, f"{gap:.4f}"]
        for name, time_pair in zip(names, times, strict=True)
        for violations, gap in [outcomes[name == "ours"]]
    ]
    header = ["filter", "us, single", f"us, each of {BATCH}", "violations", "from the wall"]
    show(f"{SPRING}: {1500 * STEPS} steps; cbfpy's tuning {tuning.tolist()}", header, rows)


if __name__ == "__main__":
    main()
