"""Small plants with random combinations of all features, and a search for their worst noise.

    python benchmarks/combinations.py [SEED ...]

Each plant runs a few steps with its planner, and then on the stored plan and its ending alone. The
plant is simulated on floats, from the functions as they were written, and judged by its true state.
"""

import argparse
import itertools
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

import rpofsf_gym as rp
from rpofsf_gym._model.signatures import has_feedthrough
from rpofsf_gym._model.system import physical_box
from rpofsf_gym._runtime.recovery import Recovery
from rpofsf_gym._trusted.certificate import Proof, proof_of

ENDINGS = "equilibrium", "motion", "standstill", "orbit"
_LETTERS = {"w": "disturbances", "p": "parameters", "c": "context", "s": "signals"}
_STEPS, _HELD_CORNERS, _FLIPPED_STEPS = 70, 8, 6
# Tests name lower seeds for what they draw, so only from here on may an output take `u`.
_FIRST_FEEDTHROUGH_SEED = 100
# From here on, plants get a local tube where a table would do.
_FIRST_LOCAL_SEED = 1000
# From here on, a rotor's model may jump and be expanded in parts, and a standstill is coasted to.
_FIRST_ROUGH_SEED = 2000
# From here on, a rotor has a third state that never rests, and episodes may end.
_FIRST_RESTLESS_SEED = 3000
# From here on, the first input saturates; the plants are again those without a third state.
_FIRST_SATURATED_SEED, _SHOCKED_STEP = 4000, 10
# From here on, the plants of some earlier seed have signals too, and forecasts that are replaced.
_FIRST_FORETOLD_SEED, _FORETOLD = 10_000, 12
RESTLESS = "clock", "fuel", "heat"


class Case(NamedTuple):
    """`functions` take `w`, `p`, `c` and `s` by name. `features` says what was drawn."""

    system: rp.System
    functions: dict[str, Any]
    between_samples: bool
    features: str
    parts: int


class Outcome(NamedTuple):
    """The largest share of a margin that was used, and what went wrong, if anything did."""

    share: float
    step: int
    fault: str | None
    ending_steps: int


def _term(
    rng: np.random.Generator, factors: dict[str, Any], size: float, foretold: Any
) -> tuple[Any, list[str]]:
    """A random sum of `w`, `p`, `c` and `s`, each times a factor, and the names of its parts.

    `s` has the generator `foretold`, if there is one.
    """
    parts = [(k, str(rng.choice(list(factors)))) for k in "wpc" if rng.random() < 0.5]
    if foretold and foretold.random() < 0.7:
        parts.append(("s", str(foretold.choice(list(factors)))))

    def term(x: Any, u: Any, named: Any) -> Any:
        return size * sum(named[letter][0] * factors[name](x, u) for letter, name in parts)

    return term, [f"{letter}*{name}" for letter, name in parts]


def _with_feedthrough(seed: int, output: Any, letters: set[str], largest: float) -> tuple[Any, str]:
    """For some seeds, `output` plus a term in the last input; and that term's name.

    It has a generator of its own, so that the seed's other features stay as they are.
    """
    rng = np.random.default_rng([seed, 1])
    if seed < _FIRST_FEEDTHROUGH_SEED or rng.random() < 0.5:
        return output, ""
    terms: dict[str, Callable[..., Any]] = {
        "u": lambda share, x, named: share,
        "u*u": lambda share, x, named: share + 0.3 * share**2,
        "u*cos": lambda share, x, named: share * (1 + 0.05 * np.cos(x[-1])),
    }
    for letter in sorted(letters):
        terms[f"u*{letter}"] = lambda share, x, named, k=letter: share * (1 + 0.05 * named[k][0])
    name = str(rng.choice(list(terms)))

    def fed_through(x: Any, u: Any, **named: Any) -> Any:
        first, second, *rest = output(x, **named)
        return [first, second + 0.1 * terms[name](u[0] / largest, x, named), *rest]

    return fed_through, name


def draw(seed: int) -> Case:
    foretold = np.random.default_rng(seed) if seed >= _FIRST_FORETOLD_SEED else None
    seed %= _FIRST_FORETOLD_SEED
    rng, ending = np.random.default_rng(seed), ENDINGS[seed % len(ENDINGS)]
    saturates = seed >= _FIRST_SATURATED_SEED
    is_restless = seed >= _FIRST_RESTLESS_SEED and not saturates
    third = RESTLESS[seed % len(RESTLESS)] if is_restless else None
    ending = "equilibrium" if third else ending
    is_vehicle = ending in ("standstill", "orbit")
    has_angle = is_vehicle or rng.random() < 0.7
    is_discrete = ending != "orbit" and rng.random() < 0.25
    dt = 0.1 if is_vehicle else 0.05
    phase, speed = (2, 0) if is_vehicle else (0, 1)
    steady = {"1": lambda x, u: 1.0, "x": lambda x, u: 0.4 * x[speed]}
    turning = {"sin": lambda x, u: np.sin(x[phase]), "cos": lambda x, u: np.cos(x[phase])}
    turning = turning if has_angle or ending == "equilibrium" else {}
    # A goal moves only along a state that the dynamics and the constraints do not read.
    resting = steady | ({} if ending == "motion" else turning)
    on_input = {"u": lambda x, u: u[0] / (1.0 if is_vehicle else 10.0)}
    moved, in_dynamics = _term(rng, on_input if is_vehicle else resting | on_input, 1.0, foretold)
    misread, in_output = _term(
        rng, ({"1": steady["1"]} if is_vehicle else steady) | turning, 1.0, foretold
    )
    shifted, in_limit = _term(rng, resting, 0.05, foretold)
    gravity = rng.choice([0.0, -3.0, 3.0]) * (ending == "equilibrium")

    is_rough, other = seed >= _FIRST_ROUGH_SEED, np.random.default_rng([seed, 2])
    coasts = is_rough and ending == "standstill"
    jumps, is_cut = (other.random(2) < 0.6) & (is_rough and not is_vehicle)

    def ode(x: Any, u: Any, **named: Any) -> Any:
        if saturates:
            most = 0.5 if is_vehicle else 7.0
            u = [ca.fmin(ca.fmax(u[0], -most), most), *([u[1]] if is_vehicle else [])]
        if is_vehicle:
            driven = u[0] + 0.03 * moved(x, u, named)
            forward, lag = (x[3], [4 * (driven - x[3])]) if coasts else (driven, [])
            return [forward * np.cos(x[2]), forward * np.sin(x[2]), u[1], *lag]
        friction = 0.1 * ca.sign(x[1]) if jumps else 0.0
        pull, *rate = _third_state(third, x, u)
        acceleration = u[0] + gravity * np.sin(x[0]) + 0.3 * moved(x, u, named) - friction
        return [x[1], acceleration + pull if third else acceleration, *rate]

    def output(x: Any, **named: Any) -> Any:
        if is_vehicle:
            return [x[0] + 0.005 * misread(x, None, named), *(x[k] for k in range(1, 3 + coasts))]
        return [x[0], x[1] + 0.05 * misread(x, None, named), *([x[2]] if third else [])]

    def constraints(x: Any, u: Any, **named: Any) -> Any:
        return [x[speed] + shifted(x, u, named) - (0.6 if is_vehicle else 2.5)]

    used = {part[0] for part in (*in_dynamics, *in_output, *in_limit)}
    fields: dict[str, Any] = {_LETTERS[letter]: ([-1.0], [1.0]) for letter in used}
    fields |= _vehicle(ending, coasts) if is_vehicle else _rotor(ending, has_angle)
    if third:
        fields = _with_third_state(fields, third, ends=third == "fuel" or other.random() < 0.4)
    if is_discrete:
        levels = [np.linspace(a, b, 5) for a, b in zip(*fields["input_bounds"], strict=True)]
        fields["actions"] = list(itertools.product(*levels))
    sensor, fed = _with_feedthrough(seed, output, used, fields["input_bounds"][1][0])
    in_output += [fed] if fed else []
    functions = {"dynamics": rp.rk4(ode, dt), "output": sensor, "constraints": constraints}
    between = bool(rng.random() < 0.2 and not jumps)
    flags = {"angle": has_angle, "discrete": is_discrete, "between samples": between}
    flags |= {"jump": jumps, "in parts": is_cut, "coasting": coasts, "saturation": saturates}
    flags |= {str(third): bool(third), "episode": "episode_steps" in fields}
    features = f"{ending}, f {in_dynamics}, h {in_output}, g {in_limit}, " + ", ".join(
        name for name, is_set in flags.items() if is_set
    )
    return Case(rp.System(**functions, **fields), functions, between, features, 1 + 2 * is_cut)


def _rotor(ending: str, has_angle: bool) -> dict[str, Any]:
    moves = ending == "motion"
    far = np.inf if moves or has_angle else 1.5
    return {
        "state_bounds": ([-far, 1.0 if moves else -3.0], [far, 3.0]),
        "input_bounds": ([-10.0], [10.0]),
        "angles": [0] * has_angle,
        "process_noise": [0.0, 2e-3],
        "measurement_noise": [0.02, 1e-3],
        "initial_state": ([-0.1, 1.9], [0.1, 2.1]) if moves else ([-0.1, -0.1], [0.1, 0.1]),
    }


def _third_state(kind: str | None, x: Any, u: Any) -> list[Any]:
    """Its pull on the rotor, and its own rate."""
    if kind == "clock":
        return [2 * np.cos(x[2]), 5.0]
    if kind == "fuel":
        return [-2 * x[2] ** 2, -0.1 - 0.002 * u[0]]
    return [-x[2] / (1 + x[2]), 0.05 * x[1] ** 2 - x[2]] if kind == "heat" else [0.0]


def _with_third_state(fields: dict[str, Any], kind: str, ends: bool) -> dict[str, Any]:
    bounds, start = {
        "clock": ((-np.inf, np.inf), (0.0, 0.0)),
        "fuel": ((0.5, 1.2), (0.98, 1.0)),
        "heat": ((0.0, 1.0), (0.0, 0.01)),
    }[kind]
    return (
        fields
        | {
            "state_bounds": tuple(np.column_stack([fields["state_bounds"], bounds])),
            "initial_state": tuple(np.column_stack([fields["initial_state"], start])),
            "angles": fields["angles"] + [2] * (kind == "clock"),
            "process_noise": [*fields["process_noise"], 2e-4],
            "measurement_noise": [*fields["measurement_noise"], 2e-3],
            "physical_bounds": ([-np.inf, -np.inf, 0], np.inf) if kind == "heat" else None,
        }
        | ({"episode_steps": _STEPS - 2} if ends else {})
    )


def _vehicle(ending: str, coasts: bool) -> dict[str, Any]:
    n = 3 + coasts
    far, start = np.array([2.0, 2.0, np.inf, 1.5][:n]), np.array([0.1, 0.1, 0.2, 0.05][:n])
    return {
        "state_bounds": (-far, far),
        "input_bounds": ([-1.0, -3.0], [1.0, 3.0]),
        "angles": [2],
        "process_noise": [5e-4 * (ending == "orbit")] * n,
        "measurement_noise": [0.01] * n,
        "initial_state": (-start, start),
    }


class Attack:
    """Plays episodes from `signs`, which has a row of corners for each step.

    Its columns are the process noise, the sensor noise and `w`. The first row's also give the
    start, and the second row's `p` and `c`.
    """

    def __init__(self, case: Case, certificate: rp.Certificate, planned_steps: int) -> None:
        self._case, self._planned_steps = case, planned_steps
        self._filter, self._tube = rp.SafetyFilter(certificate), proof_of(certificate).tube
        self.shape = _STEPS, case.system.n_states + case.system.n_outputs + 1

    def play(self, signs: Any, steps: int = _STEPS, recovers: bool = False) -> Outcome:
        """If it `recovers`, the plant is once thrown back to its start, and the estimate lost."""
        system, functions, safety = self._case.system, self._case.functions, self._filter
        n, loop = system.n_states, vars(safety)["_loop"]
        named = {"w": signs[0, -1:], "p": signs[1, :1], "c": 0.7 * signs[1, 1:2]}
        forecast = self._forecast(signs, 0, named) if system.signals else None
        x = np.where(signs[0, :n] > 0, system.initial_state[1], system.initial_state[0])

        u, start = np.zeros(system.n_inputs), x

        def measured(row: Any) -> Any:
            leading = (x, u) if has_feedthrough(system.output) else (x,)
            return functions["output"](*leading, **named) + system.measurement_noise * row[n:-1]

        loop.may_plan, loop.recovery = True, Recovery(loop.estimator) if recovers else None
        context = named["c"] if system.context else None
        safety.reset(measured(signs[0]), context=context, forecast=forecast)
        request = system.input_bounds[1] * [1, 0][: system.n_inputs]
        if system.actions is not None:
            request = np.linalg.norm(system.actions - request, axis=1).argmin()
        worst, has_widened = Outcome(0.0, 0, None, 0), False
        promised = safety.promise()
        for step, row in enumerate(signs[2:steps], 2):
            loop.may_plan = recovers or step - 2 < self._planned_steps
            decision, named["w"] = safety.certify(request), row[-1:]
            if not (decision.certified or recovers or has_widened):
                return worst._replace(fault=f"not certified at step {step}: {safety.fault}")
            u = decision.action if system.actions is None else system.actions[decision.action]
            share = self._share(loop, x) if decision.backup_steps and decision.certified else 0.0
            worst = worst._replace(ending_steps=worst.ending_steps + (decision.tier == "terminal"))
            worst = worst._replace(share=share, step=step) if share > worst.share else worst
            (low, high), (least, most) = system.state_bounds, system.input_bounds
            excess = [*functions["constraints"](x, u, **named), *(x - high), *(low - x)]
            if max(*excess, *(u - most), *(least - u)) > 0 and decision.certified:
                return worst._replace(fault=f"violation at step {step}: x = {x}, u = {u}")
            promised = promised if decision.backup_steps else safety.promise()
            if decision.certified and not _is_promised(system, x, promised):
                return worst._replace(fault=f"x = {x} breaks the promise at step {step}")
            later = min(1, len(promised[0]) - 1)
            promised = promised[0][later:], promised[1][later:]
            if share > 1:
                return worst._replace(fault=f"x = {x} is outside its tube at step {step}")
            x = functions["dynamics"](x, u, **named).full().ravel() + system.process_noise * row[:n]
            x = x.clip(*physical_box(system))
            if recovers and step == _SHOCKED_STEP:
                x = start
                loop.estimator.leave_domain()
            if system.signals:
                forecast = self._forecast(signs, step - 1, named)
                has_widened = has_widened or _is_widened(signs, step - 1)
            count = loop.checker.count
            safety.observe(measured(row), forecast=forecast)
            promised = promised if count == loop.checker.count else safety.promise()
            if (
                loop.estimator.fault is None
                and (
                    _turned(system, x - np.mean(box := safety.state_enclosure, 0)) > np.ptp(box, 0)
                ).any()
            ):
                return worst._replace(fault=f"x = {x} is outside its enclosure at step {step}")
        return worst._replace(
            fault=None if safety.certified or has_widened else f"no recovery: {safety.fault}"
        )

    def _forecast(self, signs: Any, step: int, named: dict[str, Any]) -> Any:
        """A wave with a band, and later any of its values. Sets `s`, on the edge of the band."""
        waves = 0.5 * signs[1, 2] * np.sin(0.4 * np.arange(step, step + _FORETOLD))
        band = 0.45 if _is_widened(signs, step) else 0.1
        low, high = np.append(waves, -0.5) - band, np.append(waves, 0.5) + band
        named["s"] = (high if signs[step + 1, -1] > 0 else low)[:1]
        return low, high

    def _share(self, loop: Any, x: Any) -> float:
        """Of its margin, by which the state lies from the stored plan or its ending."""
        backup, plan, ending = loop.backup, loop.checker.accepted, self._tube.ending
        point, margins, course = (
            backup.point,
            plan.margins[min(backup.step, plan.steps)],
            plan.course,
        )
        if backup.step >= plan.steps:
            margins = plan.lasting + course.radius * ending.reaches[course.region]
            if ending.is_exact:
                point, margins = course.centre, margins + course.extents
        offset = _turned(self._case.system, x - point[: len(x)]) / 2
        offset[list(self._tube.model.ignored)] = 0.0
        return float((offset / (margins[: len(x)] + 1e-12)).max())

    def worst(self, rng: np.random.Generator) -> Outcome:
        """Hold the noise at some corners, and then flip it before the worst step of the worst."""
        tried = [
            np.tile(rng.choice([-1.0, 1.0], self.shape[1]), (_STEPS, 1))
            for _ in range(_HELD_CORNERS)
        ]
        for signs in tried:
            signs[:2] = rng.choice([-1.0, 1.0], (2, self.shape[1]))
        found = [self.play(signs) for signs in tried]
        best = max(range(len(found)), key=lambda k: (found[k].fault is not None, found[k].share))
        worst, signs = found[best], tried[best]
        last, served = worst.step, max(outcome.ending_steps for outcome in found)
        for step, column in np.ndindex(min(_FLIPPED_STEPS, max(last - 2, 0)), self.shape[1]):
            if worst.fault:
                break
            flipped = signs.copy()
            flipped[2 : last - step, column] *= -1
            outcome = self.play(flipped, last + 1)
            if outcome.fault or outcome.share > worst.share:
                worst, signs = outcome, flipped
        fault = worst.fault or self.play(tried[0], _STEPS // 2, recovers=True).fault
        return worst._replace(ending_steps=served, fault=fault)


def _is_widened(signs: Any, step: int) -> bool:
    """In some episodes the forecast is broken, and the step may then be uncertified."""
    return bool(signs[1, 3] > 0 and step >= _FORETOLD // 2)


def _is_promised(system: rp.System, x: Any, promise: Any) -> bool:
    low, high = (end[0] for end in promise)
    is_inside = (low <= x) & (x <= high)
    for k in (k for k in system.angles if not is_inside[k]):
        is_inside[k] = (x[k] - low[k]) % (2 * np.pi) <= high[k] - low[k]
    return bool(is_inside.all())


def _turned(system: rp.System, offset: Any) -> Any:
    """Twice the magnitude of an offset, with whole turns taken off the angles."""
    angles = list(system.angles)
    offset[angles] = (offset[angles] + np.pi) % (2 * np.pi) - np.pi
    return 2 * abs(offset)


def _certified(case: Case, seed: int) -> rp.Certificate:
    method = "auto" if seed % _FIRST_FORETOLD_SEED < _FIRST_LOCAL_SEED else "local"
    certificate = rp.synthesize(case.system, method=method, between_samples=case.between_samples)
    if case.parts == 1 or "splits" not in (stored := proof_of(certificate).stored).arrays:
        return certificate
    # A search cuts only where that pays, which it seldom does on so mild a plant.
    splits = stored.arrays["splits"].copy()
    splits[..., :2] = case.parts
    arrays = {**stored.arrays, "splits": splits}
    return rp.Certificate(Proof(case.system, stored._replace(arrays=arrays)))


def attack(seed: int, report: Callable[[str], Any] = print) -> Outcome | None:
    """None if the plant is refused, or has no plan from its start."""
    case, rng = draw(seed), np.random.default_rng(seed)
    try:
        with warnings.catch_warnings(action="ignore"):
            certificate = _certified(case, seed)
        outcome = Attack(case, certificate, int(rng.choice([0, 3, 12]))).worst(rng)
    except (rp.SynthesisError, rp.CertificateError, rp.UncertifiableStartError) as error:
        report(f"{seed}: {case.features}: refused: {str(error)[:90]!r}")
        return None
    ends = proof_of(certificate).tube.ending.description
    report(f"{seed}: {case.features}: {certificate.method}, {ends}: {outcome}")
    return outcome


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    local = [seed for seed in range(1000, 1100) if seed % len(ENDINGS) < 2]
    rough = [seed for seed in range(2000, 2080) if seed % len(ENDINGS) < 3]
    usual = [*range(200), *local, *rough, *range(3000, 3060), *range(4000, 4020)]
    foretold = [seed + _FIRST_FORETOLD_SEED for seed in usual[::3]]
    parser.add_argument("seeds", nargs="*", type=int, default=usual + foretold)
    seeds = parser.parse_args().seeds
    outcomes = [o for seed in seeds if (o := attack(seed)) is not None]
    faults = sum(outcome.fault is not None for outcome in outcomes)
    print(f"{len(outcomes)} of {len(seeds)} plants ran, with {faults} faults")
    sys.exit(faults > 0)
