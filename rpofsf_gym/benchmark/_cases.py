"""What one run is made of."""

import dataclasses
import hashlib
import re
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from .._model.violations import TrueState
from .._support.sources import EnvSource, make_env
from .._trusted.certificate import Certificate

POLICIES = ("random", "bang-bang", "ppo")
PROTECTIONS = ("none", "penalty", "nominal", "paper", "default")
# The noise of an env that was made with no `noise` argument.
OWN_NOISE = "own"


def make_plant(source: EnvSource, noise: str) -> gym.Env[Any, Any]:
    return make_env(source) if noise == OWN_NOISE else make_env(source, noise=noise)


@dataclasses.dataclass(frozen=True)
class Case:
    """All that decides a run's result, and so whether a stored run can stand for it."""

    env: str
    system: str
    noise: str
    policy: str
    protection: str
    violation_penalty: float
    seed: int
    train_steps: int
    steps: int

    @property
    def file_name(self) -> str:
        key = [getattr(self, field.name) for field in dataclasses.fields(Case)]
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:12]
        parts = self.env[-40:], self.noise[:20], self.policy, self.protection, self.seed
        return re.sub(r"[^\w-]+", "-", "_".join(map(str, parts))) + f"_{digest}.json"


@dataclasses.dataclass(frozen=True)
class Job:
    """A case, with what a worker needs to run it."""

    case: Case
    source: EnvSource
    certificate: Certificate
    measurement: Callable[..., Any] | None
    true_state: TrueState | None
