"""A build for tests, in which a bad index ends the process with a message.

`RPOFSF_CHECK_INDICES=1`, set before the import, chooses it. The usual build checks nothing.
"""

import ctypes
import os

CHECKS_INDICES = os.environ.get("RPOFSF_CHECK_INDICES", "") not in ("", "0")
# Machine code calls `(where, index, length)` by this name.
TRAP = "rpofsf_gym.bad_index"


def _trap(where: bytes, index: int, length: int) -> None:
    """An exception cannot pass through machine code."""
    try:
        message = f"rpofsf_gym: bad index {index} for a length of {length}, in {where.decode()}\n"
        os.write(2, message.encode())
    finally:
        os.abort()


def trap_address() -> int:
    return int(ctypes.cast(_CALLBACK, ctypes.c_void_p).value or 0)


# Making a callback takes executable memory, so the usual build makes none.
_PROTOTYPE = ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_int64, ctypes.c_int64)
_CALLBACK = _PROTOTYPE(_trap) if CHECKS_INDICES else _PROTOTYPE()
