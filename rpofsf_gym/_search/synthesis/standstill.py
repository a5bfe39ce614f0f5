"""The search for an input under which the plant stands still."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..._model.scales import start_of
from ..._model.structure import held_input
from ..._support.validation import Array
from ..._trusted.model import Model
from ..._trusted.tubes.standstill import FADING, SETTLING, kinds_of

_MOST_TRIED = 256


def standstills(model: Model) -> Iterator[Array]:
    """Points `(x, u)` at which every state that is not still or free decays."""
    for inputs in _inputs(model):
        home = np.append(start_of(model.system), inputs)
        settling = np.flatnonzero(np.isin(kinds := kinds_of(model, inputs), [SETTLING, FADING]))
        home[: model.n] *= kinds != FADING
        slopes = abs(model.dynamics.slope_at(home))[np.ix_(settling, settling)]
        if np.isfinite(slopes).all() and abs(np.linalg.eigvals(slopes)).max(initial=0) < 1 - 1e-6:
            yield home


def why_no_standstill(model: Model) -> str:
    """If only noise is in the way, a sentence that says so; else an empty one."""
    noise, names = abs(model.process_noise).sum(axis=1), model.limits.names
    for inputs in _inputs(model):
        is_unchanged = held_input(model.dynamics.graph, inputs).is_unchanged
        is_settling = kinds_of(model, inputs) == SETTLING
        if (drifting := np.flatnonzero(is_unchanged & is_settling)).size:
            listed = ", ".join(f"{names[k]} by {noise[k]:.3g}" for k in drifting)
            return (
                f"No standstill can hold it either: with the input at {inputs.tolist()}, noise "
                f"still moves {listed} a step, which adds up for ever. If that noise vanishes at "
                "rest, as slip or a gain error does, make it a disturbance that multiplies the "
                "input, such as u[0] * (1 + w[0]). Otherwise the input must push both ways."
            )
    return ""


def _inputs(model: Model) -> Iterator[Array]:
    if model.is_discrete:
        yield from model.system.origin.actions
        return
    options = []
    for least, most in zip(*model.system.input_bounds, strict=True):
        values = np.array([0.0, least, most, (least + most) / 2], np.float32)
        inward = np.nextafter(values, np.float32((least + most) / 2))
        values = np.where(
            (least <= values.astype(float)) & (values.astype(float) <= most), values, inward
        )
        options.append(dict.fromkeys(v for v in values.tolist() if least <= v <= most))
    yield from map(np.array, itertools.islice(itertools.product(*options), _MOST_TRIED))
