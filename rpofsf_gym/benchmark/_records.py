"""One run's result, and its file."""

import dataclasses
import json
import math
import os
from typing import Any

from .._support.errors import InvalidInputError
from .._support.files import read_versioned, whole, write_atomically
from ._cases import Case

FORMAT = "rpofsf_gym benchmark run"
VERSION = 1
MAX_BYTES = 64 * 2**20


@dataclasses.dataclass(frozen=True)
class Run(Case):
    """One env, noise, policy, protection and seed.

    Counts and `worst_depth` cover training and evaluation; the other figures cover evaluation.

    Attributes:
        system: A digest of the `System`.
        violations: Steps that broke a constraint, judged by the true state.
        training_violations: Those of them that fell in training.
        worst_depth: The deepest violation, in its constraint's units.
        uncertified_steps: Steps without the guarantee. For a baseline that is every step.
        mean_return: The env's own return per episode, with no penalty.
        intervention_rate: The share of steps whose action was changed.
        roughness: The mean 2-norm of the change of the applied action from step to step.
        step_microseconds: The mean time of a step of the env with its protection.
        curve: `(steps, return, violations so far)` at the end of each training episode.
    """

    violations: int
    training_violations: int
    worst_depth: float
    uncertified_steps: int
    mean_return: float
    intervention_rate: float
    roughness: float
    step_microseconds: float
    curve: tuple[tuple[int, float, int], ...]


def write_run(path: str | os.PathLike[str], run: Run) -> None:
    content = {"format": FORMAT, "version": VERSION, **vars(run)}
    write_atomically(path, json.dumps(_spelled(content)) + "\n")


def read_run(path: str | os.PathLike[str]) -> Run:
    try:
        return _parse(read_versioned(path, FORMAT, VERSION, MAX_BYTES))
    except (OSError, ValueError) as error:
        raise InvalidInputError(f"cannot read the benchmark run {path}: {error}") from error


def _spelled(value: Any) -> Any:
    """JSON has no infinity or NaN, so these become strings."""
    if isinstance(value, dict):
        return {name: _spelled(item) for name, item in value.items()}
    if isinstance(value, tuple):
        return [_spelled(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _parse(content: dict[str, Any]) -> Run:
    curve = content.get("curve")
    if not isinstance(curve, list) or any(type(p) is not list or len(p) != 3 for p in curve):
        raise ValueError("curve: expected a list of [steps, return, violations]")
    values = {
        field.name: _typed(field.name, content.get(field.name), field.type)
        for field in dataclasses.fields(Run)
        if field.name != "curve"
    }
    points = (
        (_typed("curve", a, int), _typed("curve", b, float), _typed("curve", c, int))
        for a, b, c in curve
    )
    return Run(**values, curve=tuple(points))


def _typed(name: str, value: Any, kind: Any) -> Any:
    if kind is float and (value in ("inf", "-inf", "nan") or type(value) is int):
        return float(value)
    value = whole(value) if kind is int else value
    if type(value) is not kind:
        raise ValueError(f"{name}: expected {kind.__name__}, got {value!r}")
    return value
