"""The certificate file. It holds proposals only; loading proves them again."""

import hashlib
import json
import os
from typing import Any, NamedTuple

import numpy as np

from .._support import validation as check
from .._support.errors import CertificateError
from .._support.files import read_versioned, whole, write_atomically
from .._support.validation import Array
from .design import METHODS
from .formats import version_of

FORMAT = "rpofsf_gym certificate"
VERSION = 6
MAX_BYTES = 32 * 2**20


class StoredDesign(NamedTuple):
    method: str
    horizon: int
    arrays: dict[str, Array]

    def checksum(self) -> str:
        """Covers the values and not their spelling, so an editor may reformat the file."""
        digest = hashlib.sha256(f"{self.method} {self.horizon}".encode())
        for name, array in sorted(self.arrays.items()):
            digest.update(f"{name} {list(array.shape)}".encode())
            digest.update(np.ascontiguousarray(array + 0.0, "<f8").tobytes())
        return digest.hexdigest()


def content_of(stored: StoredDesign) -> dict[str, Any]:
    return {
        "format": FORMAT,
        # A design that an earlier version can hold stays readable by older releases.
        "version": version_of(stored.arrays),
        "method": stored.method,
        "horizon": stored.horizon,
        "design": {name: array.tolist() for name, array in stored.arrays.items()},
        "checksum": stored.checksum(),
    }


def write_design(path: str | os.PathLike[str], stored: StoredDesign) -> None:
    write_atomically(path, json.dumps(content_of(stored), indent=1) + "\n")


def read_design(path: str | os.PathLike[str]) -> StoredDesign:
    try:
        return parse_design(read_versioned(path, FORMAT, VERSION, MAX_BYTES))
    except (OSError, ValueError) as error:
        raise CertificateError(f"cannot load the certificate {path}: {error}") from error


def parse_design(content: dict[str, Any]) -> StoredDesign:
    check.require_type("design", content.get("design"), dict)
    stored = StoredDesign(
        check.as_choice("method", content.get("method"), METHODS),
        check.as_count("horizon", whole(content.get("horizon")), 1, check.MAX_HORIZON),
        {name: check.as_array(name, value) for name, value in content["design"].items()},
    )
    if content.get("checksum") != stored.checksum():
        raise ValueError(
            "its checksum does not match, so it was edited or damaged. Synthesize again"
        )
    return stored
