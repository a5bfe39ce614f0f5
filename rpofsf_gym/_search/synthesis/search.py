"""Trying the methods in turn."""

from typing import NamedTuple

import numpy as np

from ..._model.system import System
from ..._support.errors import CertificateError, SynthesisError
from ..._support.progress import Progress
from ..._trusted.certificate import Certificate
from ..._trusted.certificate_file import StoredDesign
from ..._trusted.design import METHODS, prove
from ..._trusted.model import model_of
from ..._trusted.tubes.tube import blank_estimate
from .anchor import Anchor, find_anchor
from .diagnosis import require_detectable_and_stabilisable
from .horizon import LADDER, choose_horizon, has_plan
from .joint import design_local, design_reachable
from .lyapunov import design_lyapunov

_DESIGNERS = {"reachable": design_reachable, "lyapunov": design_lyapunov, "local": design_local}
# A tube that takes more of the room than this is worth trying to beat.
_ROOMY = 0.8


class _Found(NamedTuple):
    misses_start: bool
    share: float
    stored: StoredDesign


def search(system: System, method: str, horizon: int | None) -> Certificate:
    with Progress("synthesizing") as progress, np.errstate(all="ignore"):
        progress("enclosing the Jacobians")
        try:
            anchor = find_anchor(model_of(system))
        except CertificateError as error:
            raise SynthesisError(str(error)) from None
        require_detectable_and_stabilisable(anchor)

        found: list[_Found] = []
        failures = []
        for name in METHODS if method == "auto" else (method,):
            if found and name == "lyapunov":
                continue  # it is no tighter where joint tubes work
            try:
                found.append(_attempt(anchor, name, horizon, progress))
            except (CertificateError, np.linalg.LinAlgError) as error:
                failures.append(f'method "{name}": {error}.')
                continue
            if not found[-1].misses_start and found[-1].share < _ROOMY:
                break
    if not found:
        raise SynthesisError("no certificate was found.\n" + "\n".join(failures))
    return Certificate(system, min(found, key=lambda option: option[:2]).stored)


def _attempt(anchor: Anchor, method: str, horizon: int | None, progress: Progress) -> _Found:
    design = _DESIGNERS[method](anchor, progress)
    tube = prove(anchor.model, method, design)
    progress("choosing the horizon")
    chosen = horizon or choose_horizon(anchor, tube)
    resting = blank_estimate(anchor.model.n)
    resting[: anchor.model.n] = tube.terminal.state
    if not has_plan(tube, chosen, resting):
        shares = np.maximum(tube.steady_margins / tube.terminal.room, 0.5)
        row = int(np.argmax(tube.steady_margins / tube.terminal.room))
        raise CertificateError(
            f"the tube leaves no room for a plan to end in, least of all on "
            f"{anchor.model.limits.names[row]}. About {40 / shares[row]:.2g} % of the declared "
            "noise would certify"
        )
    starts = has_plan(tube, chosen, anchor.start)
    # An env may narrow the initial states at each reset, so missing them is no failure.
    for longer in () if starts or horizon else (2 * chosen, 4 * chosen):
        if longer <= LADDER[-1] and has_plan(tube, longer, anchor.start):
            chosen, starts = longer, True
            break
    share = float((tube.steady_margins / anchor.model.limits.room(anchor.point)).max())
    return _Found(not starts, share, StoredDesign(method, chosen, design))
