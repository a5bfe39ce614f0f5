"""Which of `w`, `p`, `c` and `s` a model's function takes, after its `x` or `(x, u)`."""

import contextlib
import functools
import inspect
import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from inspect import Parameter
from typing import Any

import casadi as ca
import numpy as np

from .._support.errors import InvalidInputError
from .._support.validation import Box

# Each argument's name, and the field of a `System` that declares it.
EXTRAS = {"w": "disturbances", "p": "parameters", "c": "context", "s": "signals"}
# Where the System declares no signals, `s` is a name like any other.
_RESERVED = "w", "p", "c"
_INPUT_NAMES = "u", "action", "control", "inputs"
_STATE_ALONE = [["x"], ["state"], ["s"], ["z"], ["q"]]
_POSITIONAL = Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD
_ANY_NUMBER = Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD


class Signature:
    """A function that is called with a value for each of `letters`, and gets those it takes.

    Attributes:
        extras: The letters after `x` and `u`.
    """

    def __init__(
        self, function: Any, letters: Sequence[str], in_order: Sequence[str], named: Sequence[str]
    ) -> None:
        self.function, self.letters = function, list(letters)
        self.extras = [letter for letter in letters if letter in EXTRAS]
        self._in_order, self._named = in_order, named

    def __call__(self, *values: Any) -> Any:
        given = dict(zip(self.letters, values, strict=True))
        named = {letter: given[letter] for letter in self._named}
        return self.function(*(given[letter] for letter in self._in_order), **named)


def signature_of(
    name: str, function: Any, sizes: Mapping[str, int], declared: Mapping[str, Box]
) -> Signature:
    """For a function whose leading arguments have these `sizes`, by their letters.

    Raises:
        InvalidInputError: It needs an argument that it cannot get, or may mean another order.
    """
    leading = list(sizes)
    if not callable(function):
        raise InvalidInputError(
            f"{name}: expected a function of {_listed(leading)}, got {function!r}"
        )
    may_name_input = name == "output" and "u" in sizes
    if isinstance(function, ca.Function) and may_name_input:
        unused = np.zeros(sizes["u"])
        later_inputs = _extras_of_graph(
            name, function, {"x": sizes["x"]}, {"u": (unused, unused), **declared}
        )
        extras = [letter for letter in later_inputs if letter != "u"]
        return Signature(function, leading + extras, ["x", *later_inputs], [])
    if isinstance(function, ca.Function):
        taken = leading[:1] if name == "constraints" and function.n_in() == 1 else leading
        extras = _extras_of_graph(name, function, {k: sizes[k] for k in taken}, declared)
        return Signature(function, leading + extras, taken + extras, [])
    parameters = parameters_of(function)
    taken = leading
    names = [p.name for p in parameters if p.kind in _POSITIONAL]
    if name == "constraints" and (names in _STATE_ALONE or _is_state_and_signals(names, declared)):
        taken = leading[:1]
    if may_name_input and not _has_input_second(parameters, declared):
        taken, parameters = leading[:1], [each for each in parameters if each.name != "u"]
    require_leading(name, parameters, taken, declared)
    later = later_parameters(parameters, len(taken))
    for parameter in (each for each in later if each.name in EXTRAS):
        _check_extra(name, parameter, declared)
    extras = [parameter.name for parameter in later if parameter.name in declared]
    if any(parameter.kind == Parameter.VAR_KEYWORD for parameter in later):
        extras += [k for k in declared if k not in extras and k not in bound_names(function)]
    by_place = [p.name for p in later if p.kind == Parameter.POSITIONAL_ONLY and p.name in extras]
    named = [letter for letter in extras if letter not in by_place]
    named += ["u"] if may_name_input and "u" not in taken else []
    return Signature(function, leading + extras, taken + by_place, named)


def _is_state_and_signals(names: Sequence[str], declared: Collection[str]) -> bool:
    return "s" in names[1:] and all(name in declared for name in names[1:])


def asks_for_input(output: Any, declared: Collection[str] = ()) -> bool:
    """Whether a user's output takes `u`. An argument with a default keeps that default."""
    if isinstance(output, ca.Function):
        return "u" in input_names(output)[1:]
    parameters = parameters_of(output)
    return _has_input_second(parameters, declared) or any(
        each.name == "u" and each.default is Parameter.empty and each.kind not in _ANY_NUMBER
        for each in parameters[1:]
    )


def has_feedthrough(output: ca.Function) -> bool:
    """Whether a `System`'s output takes `u`, which then follows `x`."""
    return "u" in output.name_in()


def _has_input_second(parameters: Sequence[Parameter], declared: Collection[str]) -> bool:
    return any(
        each.kind in _POSITIONAL
        and each.default is Parameter.empty
        and each.name not in (*_RESERVED, *declared, "t", "dt")
        for each in parameters[1:2]
    )


def parameters_of(function: Any) -> list[Parameter]:
    """Those that the caller has left open. A decorator that passes everything on is looked past."""
    try:
        parameters = list(inspect.signature(function, follow_wrapped=False).parameters.values())
        if any(parameter.kind in _ANY_NUMBER for parameter in parameters):
            parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return [Parameter("arguments", Parameter.VAR_POSITIONAL)]
    return [parameter for parameter in parameters if parameter.name not in bound_names(function)]


def bound_names(function: Any) -> set[str]:
    """The keywords that `functools.partial` has fixed, at any depth."""
    if isinstance(function, functools.partial):
        return set(function.keywords) | bound_names(function.func)
    if hasattr(function, "__wrapped__"):
        own = inspect.signature(function, follow_wrapped=False).parameters
        return bound_names(function.__wrapped__) - set(own)
    return set(getattr(function, "bound_names", ()))


def later_parameters(parameters: Sequence[Parameter], leading: int) -> list[Parameter]:
    return [
        parameter
        for place, parameter in enumerate(parameters)
        if parameter.kind in (Parameter.KEYWORD_ONLY, Parameter.VAR_KEYWORD)
        or (place >= leading and parameter.kind in _POSITIONAL)
    ]


def require_leading(
    name: str,
    parameters: Sequence[Parameter],
    leading: Sequence[str],
    declared: Collection[str] = (),
    are_later_given: bool = False,
) -> None:
    """The function must run on `leading` and the extras, and not name these in another order."""
    names = [parameter.name for parameter in parameters if parameter.kind in _POSITIONAL]
    unknown = [
        parameter.name
        for parameter in later_parameters(parameters, len(leading))
        if parameter.default is Parameter.empty
        and not are_later_given
        and parameter.kind not in _ANY_NUMBER
        and parameter.name not in EXTRAS
    ]
    is_shifted = names[:1] == ["t"] and len(names) > 1 and names[1] in ("x", "y", "state")
    is_swapped = names[:2] == ["u", "x"]
    is_short = _count_positional(parameters) < len(leading)
    if len(leading) == 2 and len(names) > 1 and names[1] not in _INPUT_NAMES:
        # It would get `u`, though its name or its default says that it is something else.
        default = parameters[1].default
        has_default = default is not Parameter.empty and bool(np.any(default))
        is_short = is_short or has_default or names[1] in ("t", "dt", *declared)
    if not (unknown or is_shifted or is_swapped or is_short):
        return
    if "t" in names and len(names) > len(leading):
        passed = ", ".join("0.0" if each == "t" else each for each in names)
        kept = ", ".join(each for each in names if each != "t")
        remedy = (
            f"No time is passed. If it does not depend on t, pass lambda {kept}: f({passed}); "
            "otherwise make the time a state, or what varies with it a signal."
        )
    elif unknown and unknown != ["u"]:
        remedy = (
            f"Fix {unknown[0]} with functools.partial; or name it w, p, c or s, and declare it "
            "as disturbances, parameters, context or signals."
        )
    else:
        first = _listed("xu" if name == "constraints" else leading)
        remedy = (
            f"Its first arguments must be {first}, in that order, even if it does not use both."
        )
    raise InvalidInputError(
        f"{name}: expected a function of {_listed(leading)}, got one of {_listed(names)}. {remedy}"
    )


def _count_positional(parameters: Sequence[Parameter]) -> float:
    if any(parameter.kind == Parameter.VAR_POSITIONAL for parameter in parameters):
        return np.inf
    return sum(parameter.kind in _POSITIONAL for parameter in parameters)


def _check_extra(name: str, parameter: Parameter, declared: Mapping[str, Box]) -> None:
    letter, default = parameter.name, parameter.default
    if letter not in declared:
        if default is Parameter.empty:
            raise _undeclared(name, letter)
    elif default is not None and default is not Parameter.empty:
        # A range of `w` or `p` that holds the default covers both readings. A context does not.
        with contextlib.suppress(TypeError, ValueError):
            (low, high), value = declared[letter], np.ravel(default).astype(float)
            is_inside = value.size == low.size and ((low <= value) & (value <= high)).all()
            if is_inside and (letter in "wp" or np.ndim(default) > 0):
                return
        warnings.warn(
            f"{name} has the argument {letter}={default!r}, and gets the System's "
            f"{EXTRAS[letter]} in its place. If that is meant, take out the default. Otherwise "
            "rename the argument, or fix it with functools.partial.",
            stacklevel=6,
        )


def _undeclared(name: str, letter: str) -> InvalidInputError:
    return InvalidInputError(
        f"{EXTRAS[letter]}: expected (low, high), as {name} takes {letter}, got None"
    )


def input_names(function: ca.Function) -> list[str]:
    """Where CasADi has numbered an input, the name of its symbol."""
    names = function.name_in()
    if function.is_a("SXFunction") or function.is_a("MXFunction"):
        symbols = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
        for place, symbol in enumerate(symbols):
            found = re.match(r"\[?([xuwpcs])(_0\b|$)", str(symbol))
            names[place] = found[1] if found and names[place] == f"i{place}" else names[place]
    return list(names)


def _extras_of_graph(
    name: str, function: ca.Function, sizes: Mapping[str, int], declared: Mapping[str, Box]
) -> list[str]:
    """An input of another name gets what is left of the declared ones, if only one has its size."""
    names, leading = input_names(function), len(sizes)
    given = [function.numel_in(place) for place in range(function.n_in())]
    parameters = [
        Parameter(k, Parameter.POSITIONAL_ONLY) for k in names[:leading] if k.isidentifier()
    ]
    if len(parameters) == leading:
        require_leading(name, parameters, list(sizes), declared)
    later, known = names[leading:], {**sizes, **{k: low.size for k, (low, _) in declared.items()}}
    left, extras = [letter for letter in declared if letter not in later], list[str]()
    for place, each in enumerate(later, leading):
        if function.name_in(place) in _RESERVED and each not in declared:
            raise _undeclared(name, each)
        fitting = [each] if each in declared else [k for k in left if known[k] == given[place]]
        if len(fitting) != 1 or fitting[0] in extras:
            raise InvalidInputError(
                f"{name}: expected each input after {_listed(sizes)} to be one of the declared "
                f"{_listed(declared)}, but cannot tell which {each!r} of size {given[place]} is. "
                'Name the inputs, as in casadi.Function(name, inputs, outputs, ["x", "u", "w"], '
                '["result"]), with w for disturbances, p for parameters, c for context and s for '
                "signals."
            )
        extras += fitting
    # CasADi would silently broadcast a scalar symbol to a longer argument.
    expected = [known[letter] for letter in (*sizes, *extras)]
    if given != expected:
        raise InvalidInputError(
            f"{name}: expected a function of {_listed([*sizes, *extras])} with sizes {expected}, "
            f"got {given}"
        )
    return extras


def _listed(names: Any) -> str:
    return f"({', '.join(names)})"


def applied(function: ca.Function, *leading: Any, extras: Mapping[str, Any]) -> Any:
    """Call a `System`'s function with those of `extras` that it takes. An output's `u` is one."""
    return function(*leading, *(extras[letter] for letter in function.name_in()[len(leading) :]))
