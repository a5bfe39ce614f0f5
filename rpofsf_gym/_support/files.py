"""Reading JSON as editors save it, writing files atomically, and where the cache is."""

import json
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

from .validation import as_count


def cache_folder() -> Path:
    """Raises RuntimeError where there is no home directory."""
    chosen = os.environ.get("RPOFSF_CACHE_DIR")
    if chosen:
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rpofsf_gym"


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Readers see the old file or the new one, whatever happens to this process. The mode stays."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as stream:
            if target.is_file():
                shutil.copymode(target, draft)
            stream.write(content.encode() if isinstance(content, str) else content)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        if draft.exists():
            draft.unlink()


def read_versioned(
    path: str | os.PathLike[str], kind: str, newest: int, most_bytes: int
) -> dict[str, Any]:
    """Read a JSON object in UTF-8, UTF-16 or UTF-32, and check its `format` and `version`.

    Raises:
        OSError: The file cannot be read.
        ValueError: It is too large, not JSON, of another format, or too new.
    """
    with Path(path).open("rb") as stream:
        data = stream.read(most_bytes + 1)
    if len(data) > most_bytes:
        raise ValueError(f"it is larger than the limit of {most_bytes} bytes")
    try:
        content = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"it is truncated or not JSON ({error})") from None
    if not isinstance(content, dict) or content.get("format") != kind:
        raise ValueError(f'expected a JSON object whose "format" is "{kind}"')
    version = as_count("version", whole(content.get("version")), 1)
    if version > newest:
        raise ValueError(
            f"it has format version {version}, and this release reads up to {newest}. "
            "Upgrade rpofsf_gym"
        )
    return content


def whole(value: Any) -> Any:
    """JSON does not tell 10 from 10.0, and some tools write the latter."""
    return int(value) if isinstance(value, float) and value.is_integer() else value
