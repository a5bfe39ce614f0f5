"""Refusing assignments that could not change a filter which already exists."""

from typing import Any, NoReturn, TypeVar

import gymnasium as gym

from .._support.errors import InvalidInputError

_REMAKE = "Make a new filter (for a wrapper, around the same inner env)"
_KEYWORDS = (
    "certificate",
    "measurement",
    "observation",
    "estimator",
    "penalty",
    "smoothing",
    "enforce",
    "on_uncertified",
    "compiled",
    "max_solves",
    "time_limit",
    "action_dtype",
)
_REMEDIES = {
    **{name: f"{_REMAKE} with {name}=, and reset it" for name in _KEYWORDS},
    "system": f"{_REMAKE} with certificate=synthesize(system), and reset it",
    "context": """Give it at a reset: as the env's info["context"], or as context= of a filter's""",
    "forecast": """Give it as the env's info["forecast"], or as forecast= of a filter's methods""",
}

_Class = TypeVar("_Class", bound=type)


class FixedAttributeError(InvalidInputError, AttributeError):
    """An assignment would have had no effect on the filter. Nothing was changed."""


def refuse_if_fixed(name: str) -> None:
    if name in _REMEDIES:
        raise _refusal(name)


def _refusal(name: str) -> FixedAttributeError:
    return FixedAttributeError(
        f"{name}: cannot be assigned, as the filter would go on without it. {_REMEDIES[name]}."
    )


class _Fixed:
    """Readable only if it is in the object's `vars`, so that it hides no inner env's attribute."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type) -> Any:
        if instance is None:
            return self
        if self._name not in vars(instance):
            raise AttributeError(f"{owner.__name__!r} object has no attribute {self._name!r}")
        return vars(instance)[self._name]

    def __set__(self, instance: Any, value: Any) -> NoReturn:
        raise _refusal(self._name)


def with_fixed_settings(cls: _Class) -> _Class:
    """Make a class refuse these assignments. A `__setattr__` would slow every step down."""
    for name in _REMEDIES:
        setattr(cls, name, _Fixed(name))
    return cls


@with_fixed_settings
class FixedWrapper(gym.Wrapper[Any, Any, Any, Any]):
    """Also refuses them when they come through an outer wrapper, and no inner env takes them."""

    def set_wrapper_attr(self, name: str, value: Any, **options: Any) -> bool:
        if not self.env.has_wrapper_attr(name):
            refuse_if_fixed(name)
        return super().set_wrapper_attr(name, value, **options)
