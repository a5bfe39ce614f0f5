"""The library's errors. Each takes one argument, so that it survives pickling and vector envs."""

from gymnasium.error import ResetNeeded


class SafetyFilterError(Exception):
    """Base class of every error that this library raises."""


class InvalidInputError(SafetyFilterError, ValueError):
    """An argument has the wrong type, shape or value. Nothing was changed."""


class CallOrderError(SafetyFilterError, ResetNeeded, RuntimeError):
    """A method was called too early, such as `step` before `reset`."""


class SynthesisError(SafetyFilterError):
    """No certificate was found. The message names the cause and what to change."""


class NoRestError(SynthesisError):
    """There is no equilibrium that linear feedback can hold."""


class UnseenError(SynthesisError):
    """A mode that does not decay never shows in the output."""


class CertificateError(SafetyFilterError):
    """A certificate cannot be read, or does not prove its claims for the system."""


class UncertifiableStartError(SafetyFilterError):
    """No safe plan exists from what is known of the initial state."""


class UncertifiedError(SafetyFilterError):
    """The guarantee was lost, and `on_uncertified="raise"` was chosen."""


class MissingExtraError(SafetyFilterError, ImportError):
    """An optional dependency is not installed."""


class UncertifiedWarning(UserWarning):
    """The guarantee was lost, and `on_uncertified="warn"` was chosen."""
