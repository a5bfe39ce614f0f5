"""Reading logged episodes, in the forms that people keep them in."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._support import validation as check
from .._support.errors import InvalidInputError
from .._support.validation import Array

_OBSERVATIONS = "observations", "observation", "obs", "measurements", "y", "states", "state", "x"
_ACTIONS = "actions", "action", "acts", "act", "inputs", "u"
_FOLLOWING = "next_observations", "next_obs"
_ENDS = "terminals", "terminations", "terminated", "timeouts", "truncations", "truncated", "dones"
_TIMES = "t", "time", "times", "timestamp", "timestamps"
# A sample may come this share of a period early or late.
_JITTER = 0.4
_FORMS = (
    "a Gymnasium env, or a list of episodes. An episode is a pair (observations, actions), or a "
    'dict with "observations" and "actions", in which action k follows observation k'
)
SPLIT_THERE = "Split the episode in two there, and leave out what is missing"


class Episode(NamedTuple):
    """`inputs[k]` led from `readings[k]` to `readings[k + 1]`."""

    readings: Array
    inputs: Array
    name: str = ""


def read_logs(source: Any, sensor: Callable[[Any], Any] | None) -> tuple[list[Episode], bool]:
    """The episodes, and whether their actions are integers."""
    if isinstance(source, str | os.PathLike):
        source = _archive(source)
    if hasattr(source, "iterate_episodes"):
        source = source.iterate_episodes()
    if not (isinstance(source, Iterable) or _is_named(source)):
        raise InvalidInputError(f"source: expected {_FORMS}; got a {type(source).__name__}")
    logs = [source] if _is_named(source) else list(source)
    if len(logs) == 2 and not (_is_named(logs[0]) or _is_pair(logs[0])):
        logs = [logs]
    episodes, is_discrete = list[Episode](), True
    for index, log in enumerate(logs):
        columns = _columns(log, f"episode {index}")
        episodes += _episodes(columns, f"episode {index}", sensor)
        is_discrete &= np.asarray(_entry(columns, _ACTIONS)).dtype.kind in "iub"
    if len({(e.readings.shape[1], e.inputs.shape[1]) for e in episodes}) > 1:
        raise InvalidInputError("source: expected all episodes to have rows of the same sizes")
    if not episodes:
        raise InvalidInputError("source: expected logged transitions, got too few rows: none")
    return episodes, is_discrete


def _archive(path: str | os.PathLike[str]) -> dict[str, Any]:
    if not os.fspath(path).endswith(".npz"):
        raise InvalidInputError(
            f"source: only an .npz is read by its path, not {os.fspath(path)!r}. Pass {_FORMS}."
        )
    try:
        with np.load(path) as archive:
            return dict(archive)
    except (OSError, ValueError, TypeError, EOFError) as error:
        raise InvalidInputError(
            f"source: cannot read {os.fspath(path)!r} as an .npz file ({error}). Pass {_FORMS}."
        ) from None


def _entry(log: Any, names: Iterable[str]) -> Any:
    if hasattr(log, "keys"):
        return next((log[name] for name in names if name in log), None)
    return next((getattr(log, name) for name in names if hasattr(log, name)), None)


def _is_named(log: Any) -> bool:
    return hasattr(log, "keys") or _entry(log, _ACTIONS) is not None


def _is_pair(log: Any) -> bool:
    return isinstance(log, list | tuple) and len(log) == 2


def _columns(log: Any, name: str) -> Any:
    if _is_pair(log) and not _is_named(log):
        log = {"observations": log[0], "actions": log[1]}
    found = [_entry(log, names) for names in (_OBSERVATIONS, _ACTIONS)]
    if not all(hasattr(column, "__len__") for column in found):
        got = f"the keys {list(log.keys())}" if hasattr(log, "keys") else f"a {type(log).__name__}"
        raise InvalidInputError(f"source: expected {_FORMS}; got {got} as {name}")
    return log


def _episodes(log: Any, name: str, sensor: Callable[[Any], Any] | None) -> Iterator[Episode]:
    """One table may hold several, if it marks their ends or has each step's next observation."""
    readings = _table(_entry(log, _OBSERVATIONS), f"the observations of {name}", sensor)
    inputs = _table(_entry(log, _ACTIONS), f"the actions of {name}", None)
    if len(readings) - len(inputs) not in (0, 1):
        raise InvalidInputError(
            f"source: expected {name} to have as many observations as actions, or one more, got "
            f"{len(readings)} and {len(inputs)}"
        )
    is_last = np.arange(len(readings)) == len(readings) - 1
    for marks in (_entry(log, [key]) for key in _ENDS):
        if marks is not None and len(readings) == len(inputs):
            is_last |= check.as_vector(f"the ends of {name}", np.asarray(marks), len(inputs)) != 0
    if (following := _entry(log, _FOLLOWING)) is not None:
        following = _table(following, f"the next observations of {name}", sensor)
        if following.shape != readings.shape:
            raise InvalidInputError(f"source: expected a next observation for each in {name}")
        is_last[:-1] |= (following[:-1] != readings[1:]).any(axis=1)
    if (times := _entry(log, _TIMES)) is not None:
        _require_even_steps(np.ravel(times), is_last, name)
    ends = np.flatnonzero(is_last) + 1
    for start, end in zip([0, *ends], ends, strict=False):
        rows = readings[start:end]
        rows = rows if following is None else np.vstack([rows, following[end - 1]])
        if len(rows) > 1:
            place = f"{name}, from its row {start} on" if start else name
            yield Episode(rows, inputs[start : start + len(rows) - 1], place)


def _table(rows: Any, name: str, sensor: Callable[[Any], Any] | None) -> Array:
    if isinstance(rows, Mapping):
        rows = [dict(zip(rows, row, strict=True)) for row in zip(*rows.values(), strict=True)]
    rows = rows.to_numpy() if hasattr(rows, "to_numpy") else rows
    table = list[Array]()
    for k, row in enumerate(rows):
        if row is None or np.ma.is_masked(row):
            raise InvalidInputError(f"source: {name} have a gap at row {k}. {SPLIT_THERE}.")
        table.append(check.as_array(f"row {k} of {name}", sensor(row) if sensor else row).ravel())
        if table[-1].size != table[0].size:
            raise InvalidInputError(
                f"source: expected {table[0].size} numbers in row {k} of {name}, as in the first, "
                f"got {table[-1].size}"
            )
    for k in (k for k, row in enumerate(table) if not np.isfinite(row).all()):
        raise InvalidInputError(
            f"source: {name} have a NaN or an infinity at row {k}: {table[k]}. {SPLIT_THERE}."
        )
    return np.array(table) if table else np.zeros((0, 0))


def _require_even_steps(times: Any, is_last: Any, name: str) -> None:
    try:
        times = times.astype("datetime64[us]") if times.dtype.kind in "OU" else times
        steps = np.diff(times).astype(float)[: len(is_last) - 1]
    except (TypeError, ValueError) as error:
        raise InvalidInputError(
            f"source: expected numbers or ISO dates as the times of {name} ({error})"
        ) from None
    is_inside = ~is_last[: len(steps)]
    usual = np.nanmedian(steps[is_inside]) if is_inside.any() else 0.0
    for k in np.flatnonzero(is_inside & ~(abs(steps - usual) <= _JITTER * usual)):
        raise InvalidInputError(
            f"source: {name} has a gap in time after row {k}: from {times[k]} to "
            f"{times[k + 1]}. {SPLIT_THERE}."
        )
