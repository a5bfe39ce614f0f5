"""Arrays that are this process's own, and that stay shared through any pickler.

Picklers do not agree on arrays. joblib stores two references to one array as two arrays. It may
load them read-only, or mapped from a file that other processes write, and out-of-band buffers may
be the very memory of the original. But every pickler stores an ordinary object once. So each array
travels inside one such object, which is restored as a fresh copy.
"""

import threading
import weakref
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .lanes import aligned_zeros


def is_private(array: NDArray[Any]) -> bool:
    """Whether it is writable and aligned, in memory that NumPy allocated for this process."""
    owner = array
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    return array.flags.writeable and array.flags.aligned and owner.flags.owndata


def private_copy(array: NDArray[Any]) -> NDArray[Any]:
    """It keeps the order of the entries in memory, on which the bits of a product may depend."""
    if array.dtype != np.float64 or not array.flags.c_contiguous:
        return np.array(array)
    copy = aligned_zeros(array.shape)
    copy[...] = array
    return copy


class OwnsArrays:
    """In a copy or a pickle, each attribute that is an array comes back private and writable.

    Attributes that were one array are one array again, also between two such objects. Views that
    overlap come apart, as do arrays inside containers and in objects of other classes. So an array
    that changes in place must be held only as a direct attribute of objects of this class.
    """

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: _parcel_of(value) if type(value) is np.ndarray else value
            for name, value in vars(self).items()
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            # Only a shallow copy hands the parcels over unopened.
            self._restore(name, value.array if isinstance(value, _Parcel) else value)

    def _restore(self, name: str, value: Any) -> None:
        vars(self)[name] = value


class _Parcel:
    def __init__(self, array: NDArray[Any]) -> None:
        self.array = array

    def __reduce__(self) -> tuple[Any, ...]:
        return private_copy, (self.array,)


# A pickler keeps the parcels that it has seen alive, and each parcel keeps its array's id in use.
_PARCELS = weakref.WeakValueDictionary[int, _Parcel]()
_PARCELS_LOCK = threading.Lock()


def _parcel_of(array: NDArray[Any]) -> _Parcel:
    with _PARCELS_LOCK:
        return _PARCELS.setdefault(id(array), _Parcel(array))
