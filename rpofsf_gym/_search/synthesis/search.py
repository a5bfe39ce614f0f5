"""Looking for an ending: at equilibria if there are any, and else of another kind."""

import contextlib
import dataclasses
import itertools
import re

import numpy as np

from ..._model.lifting import lift
from ..._model.system import System
from ..._support.errors import CertificateError, NoRestError, SynthesisError, UnseenError
from ..._support.progress import Progress
from ..._trusted.certificate import Proof
from ..._trusted.model import Model, model_of
from ..._trusted.tubes.standstill import COASTING, kinds_of
from .anchor import usual_signals
from .at_equilibria import best_method
from .candidates import WORTH_THE_TIME, Found, correction, states_to_ignore
from .declarations import missing_declaration
from .hiding import can_hide, with_time_to_hide
from .horizon import LADDER
from .other_endings import in_a_standstill, to_the_very_end, without_equilibrium
from .standstill import standstills
from .trials import Trials

# The shares of the signals' range that are tried, and of the room that the tube may then take.
_SIGNAL_SHARES, _ROOMY = (0.25, 0.06, 0.015), 0.5
# The horizon for narrow forecasts. It should outlast a usual one, such as a day by quarters.
_PAST_A_FORECAST = 100


def search(
    system: System, method: str, horizon: int | None, between_samples: bool = False
) -> Proof:
    proof = _for_any_forecast(system, method, horizon, between_samples)
    with np.errstate(all="ignore"):
        proof = with_time_to_hide(proof) if horizon is None else proof
        if method not in ("auto", "local") or system.equilibrium is not None or can_hide(proof):
            return proof
        # Feedback never quite stands, but a constraint on signals may ask for just that.
        with Progress("synthesizing") as progress:
            for still in in_a_standstill(model_of(system, (), between_samples), horizon, progress):
                proof = still.proof if can_hide(still.proof) else proof
        return proof


def _for_any_forecast(
    system: System, method: str, horizon: int | None, between_samples: bool
) -> Proof:
    """If no plan allows for the whole range of the signals, one may for a forecast of them."""
    if method not in ("auto", "local") or not lift(system).stands_for("s").any():
        return _search(system, method, horizon, between_samples)
    try:
        proof = _search(system, method, horizon, between_samples)
    except SynthesisError:
        if narrow := _for_narrow_forecasts(system, horizon, between_samples):
            return narrow
        raise
    if Trials(proof).starts(stops_at_one=True) and not Trials(proof).cramping():
        return proof
    return _for_narrow_forecasts(system, horizon, between_samples) or proof


def _for_narrow_forecasts(system: System, horizon: int | None, between: bool) -> Proof | None:
    """The ending must allow for all later signals at once. So plans outlast a forecast, or a short
    episode. Gains that only just fit would be too weak for a wider forecast."""
    steps, cramped = system.episode_steps or LADDER[-1], None
    horizon = horizon or (steps + 1 if steps < LADDER[-1] else _PAST_A_FORECAST)
    for share in _SIGNAL_SHARES:
        narrow = dataclasses.replace(system, signals=tuple(usual_signals(lift(system), share)))
        with contextlib.suppress(SynthesisError, CertificateError):
            found = _search(narrow, "local", min(horizon, _PAST_A_FORECAST), between).stored
            arrays = found.arrays | {"signal_share": np.array(share)}
            proof = Proof(system, found._replace(arrays=arrays, horizon=horizon))
            if Trials(proof).starts(stops_at_one=True):
                if Found(proof, 1.0).share < _ROOMY:
                    return proof
                cramped = proof
    return cramped


def _search(system: System, method: str, horizon: int | None, between_samples: bool) -> Proof:
    with Progress("synthesizing") as progress, np.errstate(all="ignore"):
        progress("looking for an equilibrium")
        try:
            model = model_of(system, (), between_samples)
        except CertificateError as error:
            raise SynthesisError(str(error)) from None
        if method == "auto" and system.equilibrium is None and _coasts_at_any_heading(model):
            for still in in_a_standstill(model, horizon, progress):
                if still.starts > 0.5:
                    return still.proof
        # A state that nothing limits is best left out, if the others can do without its reading.
        options, failure = [], None
        for ignored in states_to_ignore(model) if method != "lyapunov" else [()]:
            try:
                options.append(
                    best_method(
                        model_of(system, ignored, between_samples), method, horizon, progress
                    )
                )
            except SynthesisError as error:
                failure = error
                continue
            if options[-1].starts > 0 and options[-1].share < 0.1:
                break
        if not options:
            assert failure is not None
            return _other_ending(model, method, horizon, failure, progress)
        best = min(options, key=lambda found: (found.starts == 0, found.share))
        if best.starts == 0:
            with contextlib.suppress(SynthesisError):
                return without_equilibrium(model, method, horizon, "", False, progress)
        elif method == "auto" and system.physical_bounds and system.equilibrium is None:
            # Such a plant may rest on a bound, which can be far nearer than any equilibrium.
            for still in in_a_standstill(model, horizon, progress):
                if correction(still.proof) < WORTH_THE_TIME * correction(best.proof):
                    return still.proof
    return best.proof


def _coasts_at_any_heading(model: Model) -> bool:
    """Feedback holds such a vehicle only at some headings, and a standstill at all of them."""
    homes = itertools.islice(standstills(model), 1 if model.is_angle.any() else 0)
    return any(COASTING in kinds_of(model, home[model.n :]) for home in homes)


def _other_ending(
    model: Model, method: str, horizon: int | None, failure: SynthesisError, progress: Progress
) -> Proof:
    """If there is none, a declaration may be missing."""
    has_no_rest = isinstance(failure, NoRestError)
    try:
        return without_equilibrium(model, method, horizon, str(failure), has_no_rest, progress)
    except SynthesisError as error:
        if method not in ("auto", "local") or model.system.equilibrium is not None:
            raise
        progress("looking for a remedy")

        def has_ending(other: Model) -> bool:
            return bool(
                in_a_standstill(other, horizon, progress) or to_the_very_end(other, progress)
            )

        advice = missing_declaration(
            model, has_ending, isinstance(failure, NoRestError | UnseenError)
        )
        if advice is None:
            raise
        # Wider bounds cannot bring such a plant to rest.
        cause = re.sub(r" Widen [^.]*\.", "", str(error))
        raise SynthesisError(f"{cause}\n{advice}") from None
