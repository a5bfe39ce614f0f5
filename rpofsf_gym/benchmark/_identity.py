"""The digest of a `System` under which a folder keeps its runs."""

import hashlib
import json
import os
from pathlib import Path

import casadi as ca
import numpy as np

from .._model.lifting import extra_bounds
from .._model.signatures import applied
from .._model.system import System, fields_of, fingerprint_of, physical_box
from .._support.files import write_atomically
from .._support.symbolic import SYMBOLIC_LOCK
from ._records import read_run

_POINTS, _DIGITS = 1000, 7


def lasting_digest(system: System) -> str:
    """Of its numbers, and of what its functions compute, however CasADi arranges or stores them."""
    digest, near = hashlib.sha256(), np.add(np.clip(system.initial_state, -1e3, 1e3), [[-10], [10]])
    states = np.where(np.abs(system.state_bounds) < 1e5, system.state_bounds, near)
    states = states.clip(*physical_box(system))
    boxes, shift = {"x": states, "u": system.input_bounds, **extra_bounds(system)}, 0
    points = {}
    for letter, (low, high) in boxes.items():
        # A sequence that no upgrade of a random generator can change.
        steps = np.sqrt(np.arange(len(low)) * 4 + 4 * shift + 2.5)
        shares, shift = np.outer(steps, np.arange(1, _POINTS + 1)) % 1, shift + len(low)
        points[letter] = low[:, None] + (high - low)[:, None] * shares
    for name, field in fields_of(system).items():
        if isinstance(field, ca.Function):
            with SYMBOLIC_LOCK:
                leading = [points[letter] for letter in ("x" if name == "output" else "xu")]
                values = np.nan_to_num(
                    applied(field, *leading, extras=points).full(), posinf=0, neginf=0
                )
            sizes = np.median(abs(values), axis=1, keepdims=True) + 1e-300
            field = (
                np.round(np.arcsinh(values / sizes), _DIGITS) + 0.0,
                *(f"{s:.6e}" for s in sizes.flat),
            )
        if field is not None and not (isinstance(field, tuple) and not field):
            parts = field if isinstance(field, tuple) else (field,)
            digest.update(repr([name, [np.asarray(part).tolist() for part in parts]]).encode())
    return digest.hexdigest()[:16]


def digest_in(out: str | os.PathLike[str] | None, system: System) -> str:
    """Older runs have a digest that changes with CasADi. Once some are found, the folder keeps it.

    It notes that in `runs/.digest-<the lasting one>`, so that it outlasts the next upgrade too.
    """
    lasting, older = lasting_digest(system), fingerprint_of(system)[:16]
    if out is None:
        return lasting
    folder = Path(out) / "runs"
    note = folder / f".digest-{lasting}"
    if note.exists():
        return str(json.loads(note.read_bytes()))
    if any(read_run(path).system == older for path in folder.glob("[!.]*.json")):
        write_atomically(note, json.dumps(older))
        return older
    return lasting
