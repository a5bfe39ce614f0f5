"""Holding signals back while foreign code runs.

CasADi, IPOPT and Numba run Python's signal handlers and then swallow what these raise. So inside
`signals_deferred` a signal is only noted. Its handler runs at `deliver_signals`, or at the end.
"""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any

_handlers: dict[int, Any] = {}
_pending: list[tuple[int, Any]] = []
_depth = 0


@contextlib.contextmanager
def signals_deferred() -> Iterator[None]:
    global _depth
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    _depth += 1
    try:
        for number in range(1, signal.NSIG) if _depth == 1 else ():
            if callable(handler := signal.getsignal(number)) and handler is not _note:
                _handlers[number] = handler
                signal.signal(number, _note)
        yield
    finally:
        _depth -= 1
        if _depth == 0:
            try:
                for number, handler in _handlers.items():
                    if signal.getsignal(number) is _note:
                        signal.signal(number, handler)
                deliver_signals()
            finally:
                _pending.clear()


def deliver_signals() -> None:
    """Run the handlers of the signals noted so far. Long work calls this between its steps."""
    while _pending and threading.current_thread() is threading.main_thread():
        number, frame = _pending.pop(0)
        _handlers[number](number, frame)


def _note(number: int, frame: Any) -> None:
    if _depth:
        _pending.append((number, frame))
    else:
        # A handler raised while the others were being put back, which left this one in place.
        _handlers[number](number, frame)
