"""Testing whether an env behaves as its `System` declares."""

from typing import Any

import numpy as np

from .._model.signatures import EXTRAS
from .._model.spot_checks import WrongTraceError
from .._model.violations import Judge, TrueState, physical_breach, reported_depth
from .._runtime.loop import FilterLoop
from .._runtime.wrapper import OutputFeedbackSafetyWrapper, loop_of
from .._support.errors import UncertifiableStartError
from .._support.progress import Progress
from .._support.validation import Array, as_box_or_point
from .._trusted.backup import wrapped
from .._trusted.forecast import row_at
from .._trusted.intervals.expansion import Expansion
from .._trusted.model import SINGLE, Model, model_of
from .adversary import Adversary
from .report import Finding

_LONGEST_EPISODE = 1000


def check_agreement(
    env: OutputFeedbackSafetyWrapper,
    true_state: TrueState | None,
    steps: int,
    rng: np.random.Generator,
    progress: Progress,
) -> tuple[int, list[Finding]]:
    """Return the steps taken, and the findings of the first step that has any."""
    system, loop = env.certificate.system, loop_of(env)
    judge = Judge(env.env, system, true_state, env.certificate.between_samples)
    residuals = _Residuals(model_of(system), judge)
    adversary, seed = Adversary(env.certificate, system, rng), int(rng.integers(2**31))
    step = episode_end = 0
    while step < steps:
        before, depth = judge.state, None
        if step >= episode_end:
            progress(f"step {step} of {steps} on the env")
            try:
                _, info = env.reset(seed=None if step else seed)
            except UncertifiableStartError as error:
                return step, [Finding("start", "env", step, str(error))]
            judge.begin(info)
            before, episode_end = None, step + _LONGEST_EPISODE
        else:
            action = adversary.action(loop.estimator.estimate.centre[: system.n_states])
            try:
                *_, terminated, truncated, info = env.step(loop.action_for(action))
            except WrongTraceError as error:
                return step, [Finding("mismatch", "env", step, str(error))]
            step, depth = step + 1, judge.depth(info)
            episode_end = step if terminated or truncated else episode_end
        y = loop.estimator.newest
        # A missing reading can end the guarantee on a plant that behaves just as declared.
        is_dropout = not np.isfinite(y).all() and not loop.estimator.contradicted
        messages = {"dropout" if is_dropout else "mismatch": loop.fault}
        if judge.state is not None and (residual := residuals(before, judge.state, y, info)):
            messages["mismatch"] = residual
        if surprise := _unforeseen(loop, judge.known().get("s")):
            messages["mismatch"] = surprise
        if depth:
            witness = ', as info["cost"] reports' if reported_depth(info) else ""
            messages["violation"] = f"a constraint was broken by {depth:.3g}{witness}"
        findings = [Finding(kind, "env", step, text) for kind, text in messages.items() if text]
        if findings:
            return step, findings
    return step, []


def _unforeseen(loop: FilterLoop, signals: Array | None) -> str | None:
    """Say which of the true signals is outside the forecast's present row."""
    if signals is None:
        return None
    low, high = row_at(loop.checker.forecast, 0, False)
    for i in np.flatnonzero(abs(signals - signals.clip(low, high)) > SINGLE * abs(signals)):
        return f"s[{i}] is {signals[i]:.6g}, outside its forecast of {low[i]:.6g} to {high[i]:.6g}"
    return None


class _Residuals:
    """Compares the true start, step and measurement with their declared sets.

    What the env does not show of `w` and `p` may be anything in its box, anew on each step. So may
    the signals.
    """

    def __init__(self, model: Model, judge: Judge) -> None:
        self._judge = judge
        self._model, self._names = model, model.system.state_names
        self._dynamics = Expansion(model.dynamics.expandable)
        self._output = Expansion(model.output.expandable)

    def __call__(
        self, before: Array | None, state: Array, y: Array, info: dict[str, Any]
    ) -> str | None:
        # The true state may itself be handed over in float32.
        model, n, system = self._model, len(state), self._model.system
        blur = SINGLE * abs(state) + model.allowance[:n]
        if breach := physical_breach(system.origin, state, SINGLE * abs(state)):
            return breach
        assumed = np.mean(model.domain, axis=0)[n : model.n]
        unknown = model.limits.half_width[n : model.n].copy()
        known = self._judge.known()
        known.pop("s", None)
        for letter, values in known.items():
            low, high = system.bounds[letter]
            for i in np.flatnonzero(abs(values - values.clip(low, high)) > SINGLE * abs(values)):
                return f"{letter}[{i}] is {values[i]:.6g}, outside the declared {EXTRAS[letter]}"
        for k, (letter, entry) in enumerate(system.sources):
            if letter in known and letter != "w":
                assumed[k], unknown[k] = known[letter][entry], 0.0
        if before is None:
            start = info.get("initial_state", system.origin.initial_state)
            low, high = as_box_or_point("initial_state", start, system.origin.state_bounds)
            offset = wrapped(state - (low + high) / 2, model.is_angle[:n])
            spread = np.diag(np.atleast_1d(high - low) / 2)
            message = _outside("initial_state", self._names, offset, spread, blur)
        else:
            point = np.concatenate([before, assumed, self._judge.input_of(info)])
            reach = SINGLE * (abs(point) + model.limits.half_width)
            reach[n : model.n] += unknown
            step = self._dynamics.at(point, reach)
            slack = blur + (step.remainder + abs(step.slope) @ reach)[:n]
            push = wrapped(state - step.value[:n], model.is_angle[:n])
            message = _outside("process_noise", self._names, push, model.process_noise[:n], slack)
        if message or not np.isfinite(y).all():
            return message
        last_input = np.zeros(model.m) if before is None else self._judge.input_of(info)
        is_remembered = system.stands_for("u")[n:]
        assumed[is_remembered] = last_input[system.remembered]
        unknown[is_remembered] = SINGLE * abs(assumed[is_remembered])
        reach = np.append(blur, unknown)
        reading = self._output.at(np.append(state, assumed), reach)
        slack = (
            model.reading_rounding
            + SINGLE * abs(y)
            + reading.remainder
            + abs(reading.slope) @ reach
        )
        error = wrapped(y - reading.value, model.is_wrapped)
        outputs = [f"y[{k}]" for k in range(model.p)]
        return _outside("measurement_noise", outputs, error, model.measurement_noise, slack)


def _outside(what: str, names: Any, residual: Array, generators: Array, slack: Array) -> str | None:
    """Say how `residual` lies outside the zonotope of `generators`, widened by `slack`."""
    allowed = abs(generators).sum(axis=1)
    if not (abs(residual) <= allowed + slack).all():
        row = int(np.argmax(abs(residual) / (allowed + slack)))
        return (
            f"{names[row]} is {abs(residual[row]):.3g} off the model, "
            f"where {what} allows {allowed[row]:.3g}"
        )
    if (np.count_nonzero(generators, axis=0) > 1).any():
        # SciPy's optimisers are slow to import.
        import scipy.optimize

        scaled = np.hstack([generators, np.diag(slack)]) / (allowed + slack)[:, None]
        target = residual / (allowed + slack)
        if scipy.optimize.lsq_linear(scaled, target, (-1, 1), method="bvls").cost > 1e-10:
            return f"the residual {residual} has a direction that the matrix {what} rules out"
    return None
