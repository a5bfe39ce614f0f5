"""Building CasADi functions, and sharing what is built from them."""

import contextlib
import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import casadi as ca
import numpy as np

from .signals import signals_deferred
from .validation import Array


class _BuildLock:
    """CasADi releases the GIL, and its graphs share nodes, so one thread builds at a time.

    It also swallows what a signal handler raises, so signals wait while the lock is held.
    """

    def __init__(self) -> None:
        self._lock, self._blocks = threading.RLock(), list[contextlib.ExitStack]()

    def __enter__(self) -> None:
        with contextlib.ExitStack() as block:
            block.enter_context(signals_deferred())
            block.enter_context(self._lock)
            self._blocks.append(block.pop_all())

    def __exit__(self, *details: Any) -> None:
        self._blocks.pop().close()


SYMBOLIC_LOCK = _BuildLock()


class Evaluator:
    """Interprets any CasADi function on vectors, for simulation. It belongs to one thread."""

    def __init__(self, function: ca.Function) -> None:
        self._function = function
        self._inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self._output = np.zeros(function.nnz_out(0))
        with SYMBOLIC_LOCK:
            self._buffer, self._run = function.buffer()
        for index, array in enumerate(self._inputs):
            self._buffer.set_arg(index, array.data)
        self._buffer.set_res(0, self._output.data)

    def __call__(self, *arguments: Any) -> Array:
        for buffer, argument in zip(self._inputs, arguments, strict=True):
            buffer[:] = argument
        self._run()
        return self._output.copy()

    def __reduce__(self) -> tuple[Any, ...]:
        return Evaluator, (self._function,)


def dense_function(
    name: str, inputs: Sequence[Any], outputs: Sequence[Any], input_names: list[str] | None = None
) -> ca.Function:
    """Build a function that writes every entry of its outputs, zeros too."""
    kind = type(inputs[0])
    names = () if input_names is None else (input_names, [f"o{k}" for k in range(len(outputs))])
    return ca.Function(name, list(inputs), [ca.densify(kind(output)) for output in outputs], *names)


class Shared:
    """An immutable object that copies of a filter share, with a cache for `built_once`."""

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_built"}


_Owner = TypeVar("_Owner", bound=Shared)
_Result = TypeVar("_Result")
_Arguments = ParamSpec("_Arguments")


def built_once(
    build: Callable[Concatenate[_Owner, _Arguments], _Result],
) -> Callable[Concatenate[_Owner, _Arguments], _Result]:
    """Cache a result on the first argument, keyed by the other positional arguments."""

    @functools.wraps(build)
    def cached(
        owner: _Owner, /, *arguments: _Arguments.args, **keywords: _Arguments.kwargs
    ) -> _Result:
        key = (build, arguments, tuple(keywords.items()))
        built: dict[Any, _Result] = vars(owner).setdefault("_built", {})
        if key not in built:
            with SYMBOLIC_LOCK:
                if key not in built:
                    built[key] = build(owner, *arguments, **keywords)
        return built[key]

    return cached
