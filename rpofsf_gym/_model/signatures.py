"""Which of `w`, `p` and `c` a model's function takes, after its `x` or `(x, u)`."""

import inspect
from collections.abc import Collection, Mapping
from typing import Any

import casadi as ca

from .._support.errors import InvalidInputError

# Each argument's name, and the field of a `System` that declares it.
EXTRAS = {"w": "disturbances", "p": "parameters", "c": "context"}


def extras_taken(name: str, function: Any, leading: int, declared: Collection[str]) -> list[str]:
    """Those of the declared arguments that `function` has, in the order in which it has them.

    Raises:
        InvalidInputError: It needs one that is not declared.
    """
    if isinstance(function, ca.Function):
        needed = names = function.name_in()[leading:]
        if not set(names) <= set(EXTRAS):
            return list(declared) if len(names) == len(declared) else []
    else:
        later = later_parameters(function, leading)
        names = [parameter.name for parameter in later]
        needed = [parameter.name for parameter in later if parameter.default is parameter.empty]
        if any(parameter.kind == parameter.VAR_KEYWORD for parameter in later):
            names += [letter for letter in declared if letter not in names]
    for letter in needed:
        if letter in EXTRAS and letter not in declared:
            raise InvalidInputError(
                f"{EXTRAS[letter]}: expected (low, high), as {name} takes {letter}, got None"
            )
    return [letter for letter in names if letter in declared]


def later_parameters(function: Any, leading: int) -> list[inspect.Parameter]:
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []
    return [
        parameter
        for place, parameter in enumerate(parameters)
        if parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_KEYWORD)
        or (place >= leading and parameter.kind != parameter.VAR_POSITIONAL)
    ]


def applied(function: ca.Function, *leading: Any, extras: Mapping[str, Any]) -> Any:
    """Call a `System`'s function with those of `extras` that it takes."""
    return function(*leading, *(extras[letter] for letter in function.name_in()[len(leading) :]))
