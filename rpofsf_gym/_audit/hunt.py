"""Hunting for violations on the model, where the adversary also owns the noise and the solvers."""

import functools
from collections.abc import Callable

import casadi as ca
import numpy as np

from .._model.noise import noise_matrix, pushed_inside
from .._model.scales import scales_of
from .._model.signatures import applied
from .._model.spot_checks import SpotChecks
from .._model.system import System, physical_box
from .._model.violations import (
    NEXT_SIGNALS,
    Extras,
    after_the_step,
    excess_names,
    physical_breach,
    step_excess,
    symbols_for,
)
from .._runtime.discrete import loop_class
from .._runtime.loop import FilterLoop
from .._support.errors import UncertifiableStartError
from .._support.progress import Progress
from .._support.symbolic import SYMBOLIC_LOCK, Evaluator, dense_function
from .._support.validation import Array
from .._trusted.certificate import Certificate
from .adversary import Adversary
from .report import Finding
from .signals import SignalAdversary

_START_TRIES, _SPOT_EFFORT = 100, 20.0
# Some episodes end in an outage so long that the ending itself serves for over 1,000 steps.
_LONG_EVERY, _LONG_OUTAGE = 10, 1050


def hunt(
    certificate: Certificate,
    plant: System,
    estimator: str,
    steps: int,
    rng: np.random.Generator,
    progress: Progress,
) -> tuple[int, float, int, list[Finding]]:
    """Return the steps taken, the closest approach, the ending's longest run, and the findings."""
    loop, horizon, outage = loop_class(certificate)(certificate, estimator), certificate.horizon, 0
    adversary, n = Adversary(certificate, plant, rng), plant.n_states
    with SYMBOLIC_LOCK:
        advance, measure = map(Evaluator, _simulation(plant, certificate.between_samples))
    half = np.tile(scales_of(plant).size, 2)
    highest, findings = np.full(2 * n, -np.inf), list[Finding]()
    step = episode_end = episodes = served = longest = 0
    is_long, spot_checks = False, SpotChecks(plant, _SPOT_EFFORT)
    state, signals = np.zeros(n), plant.signals and SignalAdversary(plant, horizon, rng)
    while step < steps:
        if step >= episode_end or loop.is_over:
            progress(f"step {step} of {steps} on the model")
            try:
                state = _start(loop, plant, measure, adversary, signals, rng)
            except UncertifiableStartError as error:
                findings.append(Finding("start", "model", step, str(error)))
                break
            episode_end, outage, episodes = step + 6 * horizon + 200, 0, episodes + 1
            is_long = episodes % _LONG_EVERY == 2 and steps - step > 2 * _LONG_OUTAGE
        # During an outage no plan is found, so that the stored one is put to the test.
        if is_long and step + 1 == episode_end:
            outage, is_long = horizon + _LONG_OUTAGE, False
            episode_end += outage
        elif outage:
            outage -= 1
        elif rng.random() < 1 / (4 * horizon + 40):
            outage = int(rng.integers(1, horizon + 20))
        loop.may_plan = outage == 0
        if signals:
            signals.close_in(loop, adversary.extras)
            if not loop.certified:
                episode_end = step = step + 1
                continue
        estimate, step = loop.estimator.estimate.centre[:n].copy(), step + 1
        loop.certify(loop.action_for(adversary.action(estimate)), "certify")
        action, served = loop.applied, (served + 1) * (loop.tier == "terminal")
        longest = max(longest, served)
        push = adversary.push(state, action)
        if signals:
            _move(signals, loop, adversary.extras, functools.partial(advance, state, action, push))
        extras = list(adversary.extras.values())
        if spot_checks.is_due() and (difference := spot_checks.difference(state, action, extras)):
            findings.append(Finding("mismatch", "model", step, difference))
            break
        result = advance(state, action, push, *extras)
        adversary.extras.update(after_the_step(adversary.extras))
        error_of_reading = adversary.error(state, estimate)
        state, excess = result[:n], result[n:]
        loop.observe(measure(state, action, *extras) + error_of_reading)
        np.maximum(highest, excess[: 2 * n], out=highest)
        if breach := physical_breach(certificate.system, state, 1e-12 * half[:n]):
            findings.append(Finding("mismatch", "model", step, f"by the model itself, {breach}"))
            break
        if not excess.max() <= 0:
            row = int(np.argmax(excess))
            message = f"the state {state} broke {excess_names(plant)[row]} by {excess[row]:.3g}"
            message += ", or did on its way there" * certificate.between_samples
            findings.append(Finding("violation", "model", step, message))
            break
        # A wrong model shows in the outputs first. The hunt goes on, to see what harm it does.
        if not loop.certified:
            if not findings:
                findings.append(Finding("mismatch", "model", step, str(loop.fault)))
            episode_end = step
    return step, float(-(highest / half).max()), longest, findings


def _move(
    signals: SignalAdversary, loop: FilterLoop, extras: Extras, advance: Callable[..., Array]
) -> None:
    """Choose the next signals that come closest to breaking a limit."""
    options = signals.options(loop)
    results = np.array([advance(*(extras | {NEXT_SIGNALS: s}).values()).copy() for s in options])
    is_moved = np.ptp(np.nan_to_num(results), axis=0) > 0
    worst = results[:, is_moved].max(axis=1, initial=-np.inf)
    extras[NEXT_SIGNALS] = signals.present = options[worst.argmax()]


def _start(
    loop: FilterLoop,
    plant: System,
    measure: Evaluator,
    adversary: Adversary,
    signals: SignalAdversary | None,
    rng: np.random.Generator,
) -> Array:
    """Start at a corner of the initial states, or inside them."""
    loop.may_plan, tries = True, 0
    low, high = np.clip(plant.initial_state, *physical_box(plant))
    while True:
        state = np.clip(rng.uniform(2 * low - high, 2 * high - low), low, high)
        adversary.draw_episode()
        forecast = signals and signals.first_forecast(state, adversary.extras)
        if signals:
            adversary.extras.update(dict.fromkeys(["s", NEXT_SIGNALS], signals.present))
        exact = measure(state, np.zeros(plant.n_inputs), *adversary.extras.values())
        y = exact + adversary.error(state, (low + high) / 2)
        try:
            loop.reset(y, None, adversary.extras.get("c"), forecast)
        except UncertifiableStartError:
            tries += 1
            if tries == _START_TRIES:
                raise
        else:
            return state


def _simulation(plant: System, between: bool) -> tuple[ca.Function, ca.Function]:
    noise = noise_matrix(plant.process_noise)
    state, push = ca.SX.sym("x", plant.n_states), ca.SX.sym("w", noise.shape[1])
    action, extras = ca.SX.sym("u", plant.n_inputs), symbols_for(plant)
    following = applied(plant.dynamics, state, action, extras=extras)
    following = pushed_inside(following, noise, push, plant.physical_bounds)
    result = ca.vertcat(following, step_excess(plant, state, action, following, extras, between))
    reading = applied(plant.output, state, extras=after_the_step(extras) | {"u": action})
    return (
        dense_function("advance", [state, action, push, *extras.values()], [result]),
        dense_function("measure", [state, action, *extras.values()], [reading]),
    )
