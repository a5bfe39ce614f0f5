"""Certificates on disk. The cache saves time only: it may be missing, corrupt or read-only."""

import contextlib
import functools
import hashlib
from pathlib import Path

from ..._model.system import System, fingerprint_of
from ..._support.errors import CertificateError
from ..._support.files import cache_folder
from ..._trusted.certificate import Certificate


def fetch(system: System, method: str, horizon: int | None) -> Certificate | None:
    try:
        certificate = Certificate.load(_path(system, method, horizon), system)
    except (CertificateError, OSError, RuntimeError):
        return None
    fits = method in ("auto", certificate.method) and horizon in (None, certificate.horizon)
    return certificate if fits else None


def store(certificate: Certificate, method: str, horizon: int | None) -> None:
    with contextlib.suppress(OSError, RuntimeError):
        path = _path(certificate.system, method, horizon)
        path.parent.mkdir(parents=True, exist_ok=True)
        certificate.save(path)


def _path(system: System, method: str, horizon: int | None) -> Path:
    key = f"{_search_version()} {fingerprint_of(system)} {method} {horizon}"
    return cache_folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.json"


@functools.cache
def _search_version() -> str:
    """Changes with the search's code, so that an upgrade never serves an older search's result."""
    # The horizon that it chooses depends on the proofs and the planner too.
    package, parts = Path(__file__).parents[2], ("_model", "_search", "_trusted")
    sources = sorted(source for part in parts for source in (package / part).rglob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()
