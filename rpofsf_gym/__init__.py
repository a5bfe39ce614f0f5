"""Safe reinforcement learning from noisy, partial measurements.

Only the names listed here, and in `envs`, `forecasts`, `vector`, `multiagent`, `plots`, `sb3` and
`benchmark`, are public.
"""

import importlib
from types import ModuleType

from . import envs, forecasts, vector
from ._audit import AuditReport, Finding, audit
from ._identify import Fit, identify
from ._model.integrators import rk4
from ._model.mujoco_models import mujoco_dynamics
from ._model.system import System
from ._runtime.filter import Decision, SafetyFilter
from ._runtime.scaling import UnitScale
from ._runtime.wrapper import OutputFeedbackSafetyWrapper
from ._search.synthesis import synthesize
from ._support.errors import (
    CallOrderError,
    CertificateError,
    InvalidInputError,
    MissingExtraError,
    SafetyFilterError,
    SynthesisError,
    UncertifiableStartError,
    UncertifiedError,
    UncertifiedWarning,
)
from ._trusted.certificate import Certificate

__version__ = "0.1.0"

__all__ = [
    "AuditReport",
    "CallOrderError",
    "Certificate",
    "CertificateError",
    "Decision",
    "Finding",
    "Fit",
    "InvalidInputError",
    "MissingExtraError",
    "OutputFeedbackSafetyWrapper",
    "SafetyFilter",
    "SafetyFilterError",
    "SynthesisError",
    "System",
    "UncertifiableStartError",
    "UncertifiedError",
    "UncertifiedWarning",
    "UnitScale",
    "audit",
    "envs",
    "forecasts",
    "identify",
    "mujoco_dynamics",
    "rk4",
    "synthesize",
    "vector",
]


def __getattr__(name: str) -> ModuleType:
    """Import the modules that need an extra only when they are used."""
    if name in ("benchmark", "multiagent", "plots", "sb3"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
