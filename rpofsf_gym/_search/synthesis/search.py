"""Trying the methods in turn, and keeping the one that leaves the agent most freedom."""

import contextlib
import functools
from collections.abc import Sequence

import numpy as np

from ..._model.system import System
from ..._support.errors import CertificateError, NoRestError, SynthesisError
from ..._support.progress import Progress
from ..._trusted.certificate import Proof
from ..._trusted.certificate_file import StoredDesign
from ..._trusted.design import NoRoomError
from ..._trusted.model import Model, model_of
from ..._trusted.rounding import NO_ROUNDING
from ..._trusted.tubes.standstill import FADING, kinds_of
from ..._trusted.tubes.steady import SteadyTube
from .accuracy import MOST_WORK_A_STEP, work_of
from .anchor import Anchor, find_anchor
from .courses import design_courses, homes_at, narrowest_tube
from .diagnosis import require_detectable_and_stabilisable
from .equilibria import find_rest
from .horizon import LADDER, choose_horizon
from .orbits import design_orbit
from .reachable import design_reachable
from .refusals import explain_tube
from .regions import Design
from .rehearsal import rehearse
from .standstill import standstills, why_no_standstill
from .trials import Trials, affordable, quicker


def design_lyapunov(anchor: Anchor, progress: Progress) -> Design:
    # cvxpy takes a second to import.
    from . import lyapunov

    return lyapunov.design_lyapunov(anchor, progress)


# A tube that takes less of the room than this is not worth trying to beat.
_ROOMY = 0.3
# A slower method must leave this many times the freedom.
_WORTH_THE_TIME = 1.1
_ORBIT_RUNGS = 8, 12, 20, 30, 50, 80
_BRAKING_RUNGS = 4, 6, 10, 15, 25, 40, 60
# The steps of a rehearsal, and the share of them without a new plan that is worth mending.
_REHEARSED, _SELDOM = 400, 0.03
# Below this share of the bounds, the horizon may be what holds the plant back.
_FAR_ENOUGH = 0.7
_LESS_UNKNOWN = "Narrower parameters or disturbances may also help."
_OTHER_ENDINGS = (
    ' With method="auto" and no equilibrium, plans may also end in a standstill or on an orbit.'
)
_LESS_NOISE = "Less noise, a better sensor or a wider limit would make room"


class _Found:
    def __init__(self, proof: Proof, starts: float) -> None:
        self.proof, self.starts = proof, starts
        limits, tube = proof.tube.model.limits, proof.tube
        room = limits.room(tube.ending.homes[0])
        self.share = float((tube.course_margins / room).max())

    @functools.cached_property
    def freedom(self) -> float:
        return Trials(self.proof).freedom() * (0.05 + self.starts)


def search(
    system: System, method: str, horizon: int | None, between_samples: bool = False
) -> Proof:
    with Progress("synthesizing") as progress, np.errstate(all="ignore"):
        progress("looking for an equilibrium")
        try:
            model = model_of(system, (), between_samples)
        except CertificateError as error:
            raise SynthesisError(str(error)) from None
        # A state that nothing limits is best left out, if the others can do without its reading.
        options, failure = [], None
        for ignored in _states_to_ignore(model) if method != "lyapunov" else [()]:
            try:
                options.append(
                    _best(model_of(system, ignored, between_samples), method, horizon, progress)
                )
            except SynthesisError as error:
                failure = error
                continue
            if options[-1].starts > 0 and options[-1].share < 0.1:
                break
        if not options:
            return _without_equilibrium(
                model, method, horizon, str(failure), isinstance(failure, NoRestError), progress
            )
        best = min(options, key=lambda found: (found.starts == 0, found.share))
        if best.starts == 0:
            with contextlib.suppress(SynthesisError):
                return _without_equilibrium(model, method, horizon, "", False, progress)
    return best.proof


def _without_equilibrium(
    model: Model,
    method: str,
    horizon: int | None,
    failure: str,
    has_no_rest: bool,
    progress: Progress,
) -> Proof:
    """End in a standstill, or else on an orbit."""
    if method not in ("auto", "local") or model.system.equilibrium is not None:
        raise SynthesisError(failure + _OTHER_ENDINGS * has_no_rest)
    progress("looking for a standstill")
    for home in standstills(model):
        proof = _proved(model, "local", {"standstill": home})
        if not model.is_discrete:
            proof = proof.with_horizon(horizon or 1)
            if horizon is None and FADING in kinds_of(model, home[model.n :]):
                proof = _freest_horizon(
                    proof.with_horizon(_BRAKING_RUNGS[0]), progress, _BRAKING_RUNGS
                )
        if Trials(proof).starts(stops_at_one=True):
            return proof
    reasons = [failure]
    if has_no_rest:
        reasons.append(why_no_standstill(model))
        try:
            if design := design_orbit(model, find_rest(model), progress):
                progress("proving the orbits")
                proof = _proved(model, "local", design).with_horizon(horizon or _ORBIT_RUNGS[0])
                if horizon:
                    return proof
                proof = _freest_horizon(proof, progress, _ORBIT_RUNGS)
                return _with_more_starts(proof, progress).proof
        except CertificateError as error:
            reasons.append(f"Nor can an orbit: {error}.")
    raise SynthesisError("\n".join(filter(None, reasons)))


def _proved(model: Model, method: str, design: Design) -> Proof:
    design |= {"between_samples": np.array(1.0)} if model.between_samples else {}
    return Proof(model.system.origin, StoredDesign(method, 1, design))


def _states_to_ignore(model: Model) -> list[tuple[int, ...]]:
    """All that can be, and then only those that no output reads."""
    n, options = model.n, []
    is_free = np.isinf(np.array(model.limits.box)[:, :n]).all(axis=0) & ~model.limits.reads[:n]
    is_free &= model.is_assumed == 0
    for free in (is_free, is_free & ~model.output.reads.any(axis=0)):
        for _ in range(n):
            free = free & ~model.dynamics.reads[~free, :n].any(axis=0)
        options.append(tuple(np.flatnonzero(free).tolist()))
    return list(dict.fromkeys(options))


def _best(model: Model, method: str, horizon: int | None, progress: Progress) -> _Found:
    if model.is_discrete and model.rounding is None:
        raise SynthesisError(f"{NO_ROUNDING}.")
    anchor = find_anchor(model, must_pin=method == "lyapunov")
    chords = (
        [home.linearised for home in homes_at(anchor)[1:]] if method in ("auto", "local") else []
    )
    try:
        require_detectable_and_stabilisable(anchor)
    except SynthesisError:
        # In a dead zone the tangents show nothing of what an input does, or a sensor sees.
        require_detectable_and_stabilisable([anchor, *chords][-1])
        method = "local"
    best: _Found | None = None
    failures = dict[str, str]()
    # Only a local tube narrows with the parameters' enclosure.
    learns = model.system.stands_for("p").any()
    order = ["local", "reachable"] if learns else ["reachable", "local"]
    for name in order if method == "auto" else [method]:
        if best is not None and best.starts > 0 and (learns or best.share < _ROOMY):
            break
        try:
            found = _by_method(anchor, name, horizon, progress)
        except SynthesisError as error:
            failures[name] = str(error)
            continue
        except (CertificateError, np.linalg.LinAlgError) as error:
            remedy = f". {_LESS_NOISE}" if isinstance(error, NoRoomError) else ""
            failures[name] = f'method "{name}": {error}{remedy}.'
            continue
        progress("comparing the methods")
        if best is None or found.freedom > _WORTH_THE_TIME * best.freedom:
            best = found
    if best is None:
        # The local method is the most general, so its reason is the one that counts.
        reasons = [
            failures.get("local") or failures[method],
            *[_LESS_UNKNOWN] * bool(model.unknown.any()),
        ]
        raise SynthesisError("no certificate was found.\n" + "\n".join(reasons))
    return best


def _by_method(anchor: Anchor, method: str, horizon: int | None, progress: Progress) -> _Found:
    """Raises SynthesisError where it can explain what is to blame, and else CertificateError."""
    if method != "local":
        design = (design_reachable if method == "reachable" else design_lyapunov)(anchor, progress)
        return _tried(anchor, method, design, horizon, progress)
    progress("tuning the gains")
    tube, ladder = narrowest_tube(anchor)
    if (tube.margins() < tube.home.room).all():
        with contextlib.suppress(NoRoomError):
            design = design_courses(tube, ladder, progress)
            return _tried(tube.home.linearised, "local", design, horizon, progress)
    progress("looking for the cause")
    raise SynthesisError(explain_tube(tube))


def _tried(
    anchor: Anchor, method: str, design: Design, horizon: int | None, progress: Progress
) -> _Found:
    progress("proving the design")
    proof = _proved(anchor.model, method, design)
    progress("choosing the horizon")
    if not np.array_equal(anchor.point, proof.tube.ending.homes[0]):
        anchor = anchor.at(proof.tube.ending.homes[0])
    proof = proof.with_horizon(horizon or choose_horizon(anchor, proof))
    if not Trials(proof).has_plan_at_rest():
        row = int(np.argmax(proof.tube.steady_margins[0] / anchor.room))
        raise NoRoomError(
            f"the tube leaves no room for a plan to end in, least of all on "
            f"{anchor.model.limits.names[row]}"
        )
    if horizon is None and proof.tube.is_local and not anchor.is_pinned:
        proof = _freest_horizon(proof, progress, [k for k in LADDER if k >= proof.horizon][:6])
    found = _Found(proof, Trials(proof).starts()) if horizon else _with_more_starts(proof, progress)
    if isinstance(proof.tube, SteadyTube):
        progress("rehearsing")
        if (mended := _rehearsed(found.proof, chooses_horizon=horizon is None)) is not found.proof:
            starts = Trials(mended).starts()
            found = _Found(mended, starts) if starts >= found.starts / 2 else found
    return found


def _with_more_starts(proof: Proof, progress: Progress) -> _Found:
    """An env may narrow the initial states at each reset, so missing them is no failure."""
    found = _Found(proof, Trials(proof).starts())
    for factor in 1.25, 1.5, 2, 2.5, 4:
        longer = next((steps for steps in LADDER if steps >= factor * proof.horizon), None)
        if found.starts == 1 or longer is None:
            break
        progress(f"trying a horizon of {longer}")
        starts = Trials(proof.with_horizon(longer)).starts()
        if starts > found.starts + 0.1 or starts == 1:
            found = _Found(proof.with_horizon(longer), starts)
    return found


def _rehearsed(proof: Proof, chooses_horizon: bool) -> Proof:
    """A model may bend far more along a manoeuvre than at rest. Where plans then fail, try a higher
    order along them, and a shorter horizon, which keeps manoeuvres milder."""
    steps = affordable(proof, _REHEARSED)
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


def _freest_horizon(proof: Proof, progress: Progress, rungs: Sequence[int]) -> Proof:
    """The linearisation knows neither the way to the next region, nor how a local tube grows."""
    freedoms = [Trials(proof).freedom()]
    for steps in rungs[1:]:
        progress(f"trying a horizon of {steps}")
        freedoms.append(Trials(proof.with_horizon(steps)).freedom())
        if len(freedoms) > 2 and freedoms[-1] < 1.02 * freedoms[-3]:
            break
    first = next(k for k, freedom in enumerate(freedoms) if freedom >= 0.98 * max(freedoms))
    # Passing from region to region takes a little longer than stopping in one.
    spare = (
        len(proof.tube.ending.homes) > 1
        and proof.tube.ending.period == 1
        and first > 0
        and freedoms[first + 1 :][:1] >= [0.95 * freedoms[first]]
    )
    return proof.with_horizon(rungs[first + spare])
