"""A model from data, and its file."""

import hashlib
import json
import os
from typing import Any

from .._model.system import System
from .._support.errors import InvalidInputError
from .._support.files import read_versioned, whole, write_atomically
from .._support.symbolic import SYMBOLIC_LOCK
from .programs import function_of
from .report import printed

FORMAT, VERSION, MAX_BYTES = "rpofsf_gym fit", 1, 32 * 2**20
_FUNCTIONS = "dynamics", "output", "constraints"
_BOXES = "state_bounds", "input_bounds", "initial_state", "disturbances"


class Fit:
    """A model of a plant, with error bounds that come from samples. Print it for a report.

    Get one from `identify` or `Fit.load`.
    """

    def __init__(self, content: dict[str, Any]) -> None:
        # A fit is made from what its file holds, so that a loaded one is the very same.
        self._content = json.loads(json.dumps(content, allow_nan=False))
        self._system = system_of(self._content["system"])

    @property
    def system(self) -> System:
        """For `synthesize`. Its output is the measurement."""
        return self._system

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model and its report as JSON, atomically."""
        content = {"format": FORMAT, "version": VERSION, **self._content}
        write_atomically(path, json.dumps(content | {"checksum": _checksum(self._content)}) + "\n")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Fit":
        """Read a saved fit. It needs neither the env nor the functions that it was made with.

        Raises:
            InvalidInputError: The file is unreadable, or was changed.
        """
        try:
            stored = read_versioned(path, FORMAT, VERSION, MAX_BYTES)
            content = {key: stored.get(key) for key in ("system", "report")}
            if stored.get("checksum") != _checksum(content):
                raise ValueError(
                    "its checksum does not match, so it was edited or damaged. To change a fit, "
                    "use dataclasses.replace on its system"
                )
            return cls(content)
        except (OSError, ValueError, TypeError, LookupError, OverflowError) as error:
            raise InvalidInputError(f"cannot load the fit {path}: {error}") from error

    def __repr__(self) -> str:
        return f"Fit({self._system!r}, transitions={self._system.fitted_to})"

    def __str__(self) -> str:
        return printed(self._content["report"], self._system.fitted_to)


def report_in(fit: Fit) -> dict[str, Any]:
    return dict(vars(fit)["_content"]["report"])


def system_of(description: dict[str, Any]) -> System:
    fields = dict(description)
    with SYMBOLIC_LOCK:
        fields |= {name: function_of(name, fields[name]) for name in _FUNCTIONS if name in fields}
    fields |= {name: tuple(fields[name]) for name in _BOXES if fields.get(name)}
    fields |= {
        "angles": list(map(whole, fields["angles"])),
        "fitted_to": whole(fields["fitted_to"]),
    }
    return System(**fields, measurement_noise=0.0)


def _checksum(content: dict[str, Any]) -> str:
    """Covers the values and not their spelling, so an editor may reformat the file."""

    def number(text: str) -> float:
        return float(text) + 0.0

    values = json.loads(json.dumps(content), parse_int=number, parse_float=number)
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()
