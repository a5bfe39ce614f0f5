"""Fast calls of CasADi functions on fixed NumPy buffers, and sharing of those functions."""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import casadi as ca
import numpy as np

from .compiler import compile_function
from .validation import Array

# CasADi releases the GIL, and its expression graphs share nodes, so one thread builds at a time.
SYMBOLIC_LOCK = threading.RLock()

# Scalar operations have less overhead per call, and matrix operations less per entry.
_FLATTEN_LIMIT = 3000

_COMPILING = contextvars.ContextVar("compiling", default=False)


@contextlib.contextmanager
def compiling(enabled: bool) -> Iterator[None]:
    """Kernels that are made inside this block run as machine code."""
    token = _COMPILING.set(enabled)
    try:
        yield
    finally:
        _COMPILING.reset(token)


class Kernel:
    """A function bound to input and output arrays; `run()` costs under a microsecond.

    CasADi is column-major, so each array has the transposed shape of its CasADi matrix. A kernel
    belongs to one thread. Bind whole arrays, never views: copies keep only the former shared.
    """

    def __init__(
        self,
        function: ca.Function,
        inputs: Sequence[Array],
        outputs: Sequence[Array],
        compiled: bool = False,
    ) -> None:
        compiled = compiled or _COMPILING.get()
        self._arguments = (function, tuple(inputs), tuple(outputs), compiled)
        sizes = [function.nnz_in(i) for i in range(function.n_in())]
        sizes += [function.nnz_out(i) for i in range(function.n_out())]
        for array, size in zip((*inputs, *outputs), sizes, strict=True):
            if array.dtype != np.float64 or not array.flags.c_contiguous or array.size != size:
                raise TypeError(f"{function.name()} needs {size} contiguous float64 numbers")
        with SYMBOLIC_LOCK:
            self._buffer, run = (compile_function(function) if compiled else function).buffer()
        self.run: Callable[[], None] = run
        for index, array in enumerate(inputs):
            self._buffer.set_arg(index, array.reshape(-1).data)
        for index, array in enumerate(outputs):
            self._buffer.set_res(index, array.reshape(-1).data)

    def __reduce__(self) -> tuple[Any, ...]:
        return Kernel, self._arguments


class Evaluator:
    """A function from vectors to a fresh vector, for code outside the hot path."""

    def __init__(self, function: ca.Function) -> None:
        self._inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self._output = np.zeros(function.nnz_out(0))
        self._kernel = Kernel(function, self._inputs, [self._output])

    def __call__(self, *arguments: Any) -> Array:
        for buffer, argument in zip(self._inputs, arguments, strict=True):
            buffer[:] = argument
        self._kernel.run()
        return self._output.copy()


def dense_function(name: str, inputs: Sequence[Any], outputs: Sequence[Any]) -> ca.Function:
    """Build a function that writes every entry of its outputs, zeros too."""
    kind = type(inputs[0])
    return ca.Function(name, list(inputs), [ca.densify(kind(output)) for output in outputs])


def fastest_form(function: ca.Function, operations: float) -> ca.Function:
    """Flatten a function of matrices into scalar operations, if there are few enough of them."""
    if operations > _FLATTEN_LIMIT:
        return function
    return function.expand(function.name(), {"cse": True})


def sparse(matrix: Array) -> ca.DM:
    """A constant whose zeros cost nothing in a product."""
    return ca.sparsify(ca.DM(matrix)) if matrix.size else ca.DM(*matrix.shape)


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
        with SYMBOLIC_LOCK:
            built: dict[Any, _Result] = vars(owner).setdefault("_built", {})
            if key not in built:
                built[key] = build(owner, *arguments, **keywords)
            return built[key]

    return cached
