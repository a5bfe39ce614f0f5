"""Certificates on disk. The cache saves time only: it may be missing, corrupt or read-only."""

import contextlib
import functools
import hashlib
from pathlib import Path
from typing import NamedTuple

from ..._model.system import System, fingerprint_of
from ..._support.errors import CertificateError
from ..._support.files import cache_folder
from ..._trusted.certificate import Certificate


class Request(NamedTuple):
    method: str
    horizon: int | None
    between_samples: bool


def fetch(system: System, request: Request) -> Certificate | None:
    try:
        certificate = Certificate.load(_path(system, request), system)
    except (CertificateError, OSError, RuntimeError):
        return None
    method, horizon, between_samples = request
    fits = method in ("auto", certificate.method) and horizon in (None, certificate.horizon)
    return certificate if fits and between_samples == certificate.between_samples else None


def store(certificate: Certificate, request: Request) -> None:
    with contextlib.suppress(OSError, RuntimeError):
        path = _path(certificate.system, request)
        path.parent.mkdir(parents=True, exist_ok=True)
        certificate.save(path)


def _path(system: System, request: Request) -> Path:
    key = f"{_search_version()} {fingerprint_of(system)} {request}"
    return cache_folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.json"


@functools.cache
def _search_version() -> str:
    """Changes with the search's code, so that an upgrade never serves an older search's result."""
    # The horizon that it chooses depends on the proofs and the planner too.
    package, parts = Path(__file__).parents[2], ("_model", "_choices", "_search", "_trusted")
    sources = sorted(source for part in parts for source in (package / part).rglob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()
