"""Trying to break a filter before a long run."""

import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from .._model.lifting import extra_bounds
from .._model.system import System
from .._model.violations import TrueState
from .._runtime.wrapper import OutputFeedbackSafetyWrapper
from .._support import validation as check
from .._support.errors import InvalidInputError
from .._support.progress import Progress
from .._trusted.certificate import Certificate
from .agreement import check_agreement
from .hunt import hunt
from .report import AuditReport, Finding

__all__ = ["AuditReport", "Finding", "audit"]


def audit(
    env: gym.Env[Any, Any],
    certificate: Certificate | None = None,
    *,
    steps: int = 10_000,
    seed: int = 0,
    measurement: Callable[..., Any] | None = None,
    true_state: TrueState | None = None,
    estimator: str = "auto",
) -> AuditReport:
    """Test whether `env` agrees with its `System`, and hunt for violations.

    A quarter of the steps drive `env` through the filter with adversarial actions. The others run
    on the model, where the noise is adversarial too and the solvers fail at times. If the env has
    a `system` of its own, that is the model. Each part stops at its first finding. A report with
    no findings is evidence, not proof. On the model it also chooses the disturbances, the
    parameters and the context, and moves the signals against the plant for as long as the filter
    certifies. It judges between the samples if the certificate promises that.

    Args:
        env: A simulated env, without the safety wrapper. It is driven to its limits.
        certificate: If omitted, one is made from the env's `system`.
        steps: The number of steps in all.
        seed: The same seed gives the same report.
        measurement: `observation -> y` or `(observation, info) -> y`, as for the wrapper.
        true_state: `env -> x`. With it the audit also finds mismatches that no output shows.
            Violations are judged by it, and by the env's `info["cost"]`.
        estimator: As for the wrapper.
    """
    steps, seed = check.as_count("steps", steps, 4), check.as_count("seed", seed, 0)
    check.require_type("env", env, gym.Env)
    if env.has_wrapper_attr("_loop"):
        raise InvalidInputError("env: expected one without the safety wrapper, got a wrapped one")
    with warnings.catch_warnings():
        # The audit is there to test such a difference, and reports what comes of it.
        warnings.filterwarnings("ignore", "env.system is not covered")
        safe = OutputFeedbackSafetyWrapper(
            env,
            certificate,
            measurement=measurement,
            estimator=estimator,
            on_uncertified="truncate",
        )
    declared = plant = safe.certificate.system
    if env.has_wrapper_attr("system") and _is_alike(env.get_wrapper_attr("system"), declared):
        plant = env.get_wrapper_attr("system")
    rng = np.random.default_rng(seed)
    with Progress("auditing") as progress:
        on_env, mismatches = check_agreement(safe, true_state, steps // 4, rng, progress)
        on_model, closest, longest, violations = hunt(
            safe.certificate, plant, estimator, steps - steps // 4, rng, progress
        )
    return AuditReport((*mismatches, *violations), on_env, on_model, closest, longest)


def _extra_sizes(system: System) -> dict[str, int]:
    return {letter: low.size for letter, (low, _) in extra_bounds(system).items()}


def _is_alike(other: object, system: System) -> bool:
    sizes = "n_states", "n_inputs", "n_outputs"
    return (
        isinstance(other, System)
        and all(getattr(other, s) == getattr(system, s) for s in sizes)
        and _extra_sizes(other) == _extra_sizes(system)
    )
