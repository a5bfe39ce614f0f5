"""Trying the methods in turn around an equilibrium, and keeping the one with most freedom."""

import contextlib

import numpy as np

from ..._support.errors import CertificateError, NoRestError, SynthesisError
from ..._support.progress import Progress
from ..._trusted.certificate import Proof
from ..._trusted.certificate_file import StoredDesign
from ..._trusted.design import NoRoomError
from ..._trusted.model import Model
from ..._trusted.rounding import NO_ROUNDING
from ..._trusted.tubes.steady import SteadyTube
from .accuracy import MOST_WORK_A_STEP, work_of
from .aims import tuned_for_signals
from .anchor import Anchor, find_anchor
from .candidates import REHEARSED, WORTH_THE_TIME, Found, freest_horizon, proved, with_more_starts
from .courses import design_courses, homes_at, narrowest_tube
from .diagnosis import require_detectable_and_stabilisable
from .horizon import LADDER, choose_horizon
from .reachable import design_reachable
from .refusals import explain_tube
from .regions import Design
from .rehearsal import rehearse
from .trials import Trials, affordable, quicker


def design_lyapunov(anchor: Anchor, progress: Progress) -> Design:
    # cvxpy takes a second to import.
    from . import lyapunov

    return lyapunov.design_lyapunov(anchor, progress)


# A tube that takes less of the room than this is not worth trying to beat.
_ROOMY = 0.3
# The share of a rehearsal's steps without a new plan that is worth mending.
_SELDOM = 0.03
# Below this share of the bounds, the horizon may be what holds the plant back.
_FAR_ENOUGH = 0.7
_LESS_UNKNOWN = "Narrower parameters or disturbances may also help."
_LESS_NOISE = "Less noise, a better sensor or a wider limit would make room"


def best_method(model: Model, method: str, horizon: int | None, progress: Progress) -> Found:
    if model.is_discrete and model.rounding is None:
        raise SynthesisError(f"{NO_ROUNDING}.")
    anchor = find_anchor(model, must_pin=method == "lyapunov")
    if (anchor.whole_room[model.n : anchor.point.size] < 1e-6 * anchor.input_scale).any():
        require_detectable_and_stabilisable(anchor)
        raise NoRestError(
            "the system rests only with an input on its limit, from where that can push one way "
            "alone. Widen input_bounds so that it can push both ways."
        )
    chords = (
        [home.linearised for home in homes_at(anchor)[1:]] if method in ("auto", "local") else []
    )
    try:
        require_detectable_and_stabilisable(anchor)
    except SynthesisError:
        # In a dead zone the tangents show nothing of what an input does, or a sensor sees.
        require_detectable_and_stabilisable([anchor, *chords][-1])
        method = "local"
    best: Found | None = None
    failures = dict[str, str]()
    # Only a local tube narrows with the parameters' enclosure, or with a forecast.
    learns = model.system.stands_for("ps").any()
    order = ["local", "reachable"] if learns else ["reachable", "local"]
    for name in order if method == "auto" else [method]:
        if best is not None and best.starts > 0 and (learns or best.share < _ROOMY):
            break
        try:
            found = by_method(anchor, name, horizon, progress)
        except SynthesisError as error:
            failures[name] = str(error)
            continue
        except (CertificateError, np.linalg.LinAlgError) as error:
            remedy = f". {_LESS_NOISE}" if isinstance(error, NoRoomError) else ""
            failures[name] = f'method "{name}": {error}{remedy}.'
            continue
        progress("comparing the methods")
        if best is None or found.freedom > WORTH_THE_TIME * best.freedom:
            best = found
    if best is None:
        # The local method is the most general, so its reason is the one that counts.
        reasons = [
            failures.get("local") or failures[method],
            *[_LESS_UNKNOWN] * bool(model.unknown.any()),
        ]
        raise SynthesisError("no certificate was found.\n" + "\n".join(reasons))
    return best


def by_method(anchor: Anchor, method: str, horizon: int | None, progress: Progress) -> Found:
    """Raises SynthesisError where it can explain what is to blame, and else CertificateError."""
    if method != "local":
        design = (design_reachable if method == "reachable" else design_lyapunov)(anchor, progress)
        return _tried(anchor, method, design, horizon, progress)
    progress("tuning the gains")
    tube, ladder = tuned_for_signals(anchor, narrowest_tube, lambda found: found[0].margins())
    if (tube.margins() < tube.home.room).all():
        with contextlib.suppress(NoRoomError):
            design = design_courses(tube, ladder, progress)
            return _tried(tube.home.linearised, "local", design, horizon, progress)
    progress("looking for the cause")
    raise SynthesisError(explain_tube(tube))


def _tried(
    anchor: Anchor, method: str, design: Design, horizon: int | None, progress: Progress
) -> Found:
    progress("proving the design")
    proof = proved(anchor.model, method, design)
    progress("choosing the horizon")
    if not np.array_equal(anchor.point, proof.tube.ending.homes[0]):
        anchor = anchor.at(proof.tube.ending.homes[0])
    proof = proof.with_horizon(horizon or choose_horizon(anchor, proof))
    if not (Trials(proof).has_plan_at_rest() or Trials(proof).starts(stops_at_one=True, count=1)):
        row = int(np.argmax(proof.tube.steady_margins[0] / anchor.room))
        raise NoRoomError(
            f"the tube leaves no room for a plan to end in, least of all on "
            f"{anchor.model.limits.names[row]}"
        )
    if horizon is None and proof.tube.is_local and not anchor.is_pinned:
        proof = freest_horizon(proof, progress, [k for k in LADDER if k >= proof.horizon][:6])
    found = Found(proof, Trials(proof).starts()) if horizon else with_more_starts(proof, progress)
    if isinstance(proof.tube, SteadyTube):
        progress("rehearsing")
        if (mended := _rehearsed(found.proof, chooses_horizon=horizon is None)) is not found.proof:
            starts = Trials(mended).starts()
            found = Found(mended, starts) if starts >= found.starts / 2 else found
    return found


def _rehearsed(proof: Proof, chooses_horizon: bool) -> Proof:
    """A model may bend far more along a manoeuvre than at rest. Where plans then fail, try a higher
    order along them, and a shorter horizon, which keeps manoeuvres milder."""
    steps = affordable(proof, REHEARSED)
    found = rehearse(proof, steps)
    while found.missed > _SELDOM and (finer := _to_a_higher_order(proof)):
        if not (other := rehearse(finer, steps)).missed < 0.7 * found.missed:
            break
        proof, found = finer, other
    shorter = [proof.with_horizon(k) for k in LADDER if k <= 0.7 * proof.horizon]
    longer = [proof.with_horizon(k) for k in LADDER if k >= 2.5 * proof.horizon]
    if chooses_horizon and found.missed > 2 * _SELDOM and shorter:
        return shorter[-1] if rehearse(shorter[-1], steps).missed < found.missed / 2 else proof
    if chooses_horizon and found.reached < _FAR_ENOUGH and longer:
        return longer[0] if rehearse(longer[0], steps).reached > 1.25 * found.reached else proof
    return quicker(proof, found, steps) if chooses_horizon else proof


def _to_a_higher_order(proof: Proof) -> Proof | None:
    orders = np.maximum(proof.design["orders"], proof.design["orders"][0] + 1)
    with contextlib.suppress(CertificateError):
        stored = StoredDesign("local", proof.horizon, proof.design | {"orders": orders})
        finer = Proof(proof.system, stored)
        if isinstance(finer.tube, SteadyTube) and work_of(finer.tube.frame) <= MOST_WORK_A_STEP:
            return finer
    return None
