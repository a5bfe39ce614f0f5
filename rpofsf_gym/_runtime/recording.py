"""Recording an episode, with the true state, for plots."""

import dataclasses
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from .._model.system import System
from .._model.violations import TrueState
from .._support import validation as check
from .._support.validation import Array
from .wrapper import OutputFeedbackSafetyWrapper, loop_of


@dataclasses.dataclass(frozen=True)
class Episode:
    """A recorded episode. Arrays have one row per state, or per step for the actions.

    Attributes:
        system: The plant.
        states: The true states, from the start on.
        estimates: The filter's estimates of them.
        enclosures: Rows `(low, high)` of the boxes that hold them.
        proposed: The policy's actions.
        applied: The actions that the plant received.
        intervened: Whether these differ.
        tubes: For each step, boxes `(low, high)` that hold the state along its plan. Empty on a
            step that was not certified by a fresh plan.
    """

    system: System
    states: Array
    estimates: Array
    enclosures: Array
    proposed: Array
    applied: Array
    intervened: NDArray[np.bool_]
    tubes: tuple[Array, ...]


def record(
    env: OutputFeedbackSafetyWrapper,
    policy: Callable[[Any], Any],
    steps: int = 200,
    *,
    seed: int | None = 0,
    options: dict[str, Any] | None = None,
    true_state: TrueState | None = None,
) -> Episode:
    """Run one episode of at most `steps` steps.

    Args:
        env: The safety wrapper itself.
        policy: `observation -> action`.
        steps: The most steps to take.
        seed: For `reset`.
        options: For `reset`.
        true_state: `env -> x`; by default `env.unwrapped.state`.
    """
    check.require_type("env", env, OutputFeedbackSafetyWrapper)
    system, loop = env.certificate.system, loop_of(env)
    n, read = system.n_states, true_state or _unwrapped_state

    def snapshot() -> tuple[Any, ...]:
        state = check.as_vector("true_state(env)", read(env.env), n, finite=False)
        return state, loop.estimator.estimate.centre.copy(), env.state_enclosure

    observation, _ = env.reset(seed=seed, options=options)
    snapshots, moves, tubes = [snapshot()], [], []
    for _ in range(check.as_count("steps", steps, 1)):
        action = check.as_vector("action", policy(observation), system.n_inputs)
        observation, _, terminated, truncated, info = env.step(action)
        snapshots.append(snapshot())
        moves.append((action, info["applied_action"].astype(float), info["intervened"]))
        plan, tube = loop.checker.accepted, np.zeros((0, 2, n))
        if info["certified"] and loop.checker.age == 1:
            centres, reach = plan.points[: plan.steps + 1, :n], plan.margins[: plan.steps + 1, :n]
            tube = np.stack([centres - reach, centres + reach], axis=1)
        tubes.append(tube)
        if terminated or truncated:
            break
    states, estimates, enclosures = map(np.array, zip(*snapshots, strict=True))
    proposed, applied, intervened = map(np.array, zip(*moves, strict=True))
    return Episode(
        system, states, estimates, enclosures, proposed, applied, intervened, tuple(tubes)
    )


def _unwrapped_state(env: gym.Env[Any, Any]) -> Any:
    return getattr(env.unwrapped, "state", None)
