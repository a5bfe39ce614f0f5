"""Recording an episode, with the true state, for plots."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._model.system import System
from .._model.violations import TrueState, unwrapped_state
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
        proposed: The policy's actions, as inputs of the plant.
        applied: The actions that the plant received.
        intervened: Whether these differ.
        tubes: For each step, boxes `(low, high)` that hold the state along its plan. Empty on a
            step that was not certified by a fresh plan.
        parameter_enclosures: Rows `(low, high)` of the boxes that hold the parameters.
        parameters: The true ones, if the env has them by that name.
        context: The episode's, if the system declares one.
    """

    system: System
    states: Array
    estimates: Array
    enclosures: Array
    proposed: Array
    applied: Array
    intervened: NDArray[np.bool_]
    tubes: tuple[Array, ...]
    parameter_enclosures: Array | None = None
    parameters: Array | None = None
    context: Array | None = None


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
    n, read = system.n_states, true_state or unwrapped_state

    def snapshot() -> tuple[Any, ...]:
        state = check.as_vector("true_state(env)", read(env.env), n, finite=False)
        return (
            state,
            loop.estimator.estimate.centre[:n].copy(),
            env.state_enclosure,
            env.parameter_enclosure,
        )

    observation, _ = env.reset(seed=seed, options=options)
    snapshots, moves, tubes = [snapshot()], [], []
    for _ in range(check.as_count("steps", steps, 1)):
        action = policy(observation)
        observation, *_, terminated, truncated, info = env.step(action)
        snapshots.append(snapshot())
        moves.append((loop.input_for(action), loop.applied.copy(), info["intervened"]))
        tubes.append(loop.planned_tube())
        if terminated or truncated:
            break
    states, estimates, enclosures, boxes = map(np.array, zip(*snapshots, strict=True))
    proposed, applied, intervened = map(np.array, zip(*moves, strict=True))
    episode = Episode(
        system, states, estimates, enclosures, proposed, applied, intervened, tuple(tubes)
    )
    truth, learns = getattr(env.unwrapped, "parameters", None), system.parameters is not None
    return dataclasses.replace(
        episode,
        parameter_enclosures=boxes if learns else None,
        parameters=np.ravel(truth) if learns and truth is not None else None,
        context=None if system.context is None else loop.context,
    )
