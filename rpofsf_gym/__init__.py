"""Safe reinforcement learning from noisy, partial measurements.

Only the names listed here, and in `envs`, `plots`, `sb3` and `benchmark`, are public.
"""

from . import envs
from ._certificate import Certificate
from ._errors import (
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
from ._filter import Decision, SafetyFilter
from ._synthesis import synthesize
from ._system import System
from ._tracing import rk4
from ._wrapper import OutputFeedbackSafetyWrapper

__version__ = "0.1.0"

__all__ = [
    "CallOrderError",
    "Certificate",
    "CertificateError",
    "Decision",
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
    "envs",
    "rk4",
    "synthesize",
]
