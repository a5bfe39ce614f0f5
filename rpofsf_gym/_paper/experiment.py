"""The paper's experiment: the mass-spring-damper under a sinusoidal action."""

import collections
import copy
import math
from typing import NamedTuple

import numpy as np

from .._runtime.loop import FilterLoop
from .._search.planning.nlp import ending_radius
from .._search.synthesis import synthesize
from .._support.table import table
from .._support.validation import Array
from .._trusted.certificate import Certificate
from .._trusted.estimation.luenberger import LuenbergerEstimator
from .._trusted.tubes.lyapunov import LyapunovProver, LyapunovTube
from ..envs._mass_spring_damper import NOISE, MassSpringDamperEnv

START, HORIZON, STEPS = (0.79, 0.7), 40, 60
PRINTED = {
    "rho_d": 0.74,
    "rho_o": 0.67,
    "rho_s": 0.78,
    "sigma_ow": 2.25,
    "sigma_so": 1.04,
    "sigma_sw": 2.23,
}


class Experiment(NamedTuple):
    """Both trajectories, and the first plan with its error bounds and terminal radius."""

    certificate: Certificate
    filtered: Array
    unfiltered: Array
    violations: tuple[int, int]
    plan: Array
    estimation_bounds: Array
    prediction_bounds: Array
    terminal_radius: float
    winning_bounds: dict[str, int]


def run_experiment(seed: int = 0) -> Experiment:
    guarded, bare = MassSpringDamperEnv(), MassSpringDamperEnv()
    certificate = synthesize(guarded.system, method="lyapunov", horizon=HORIZON)
    loop = FilterLoop(certificate)
    tube, estimator, prover = loop.proof.tube, loop.estimator, loop.checker.prover
    assert isinstance(tube, LyapunovTube) and isinstance(estimator, LuenbergerEstimator)
    assert isinstance(prover, LyapunovProver)
    bare.reset(seed=seed, options={"state": START})
    y, info = guarded.reset(seed=seed, options={"state": START})
    loop.reset(y, info["initial_state"])

    states, costs, plans, wins = [(guarded.state, bare.state)], [], [], collections.Counter[str]()
    for step in range(STEPS):
        proposed = [math.sin(math.pi * step / 20)]
        y, *_, info = guarded.step(loop.certify(proposed, "certify")[0])
        plan = copy.deepcopy(loop.checker.accepted)
        prover.prove(prover, estimator.estimate, plan)
        plans.append((plan, prover.estimation.copy(), prover.prediction.copy()))
        loop.observe(y)
        costs.append((info["cost"], bare.step(proposed)[-1]["cost"]))
        states.append((guarded.state, bare.state))
        wins[estimator.current.source] += 1

    first, e, s = plans[0]
    with_filter, without = np.sum(costs, axis=0, dtype=int).tolist()
    return Experiment(
        certificate,
        np.array(states)[:, 0],
        np.array(states)[:, 1],
        (with_filter, without),
        first.points[:, :2],
        e,
        s,
        ending_radius(tube, first.lasting),
        {name: wins[name] for name in ("offline", "online", "mhe")},
    )


def report(experiment: Experiment) -> str:
    ours = dict(experiment.certificate.constants)
    # The paper gives these two per unit of the noise bound.
    ours["sigma_ow"] /= NOISE
    ours["sigma_sw"] /= NOISE
    rows = [[name, f"{ours[name]:.2f}", f"{value:.2f}"] for name, value in PRINTED.items()]
    wins = ", ".join(f"{name} {n / STEPS:.0%}" for name, n in experiment.winning_bounds.items())
    return "\n".join(
        [
            table(["constant", "ours", "paper"], rows),
            "Ours are proved on the whole box. The sigmas depend on how the metrics are scaled.",
            f"The least error bound came from: {wins}.",
            "Violations in {} steps: {} with the filter, {} without.".format(
                STEPS, *experiment.violations
            ),
        ]
    )
