"""Actions and noise that aim at one constraint after another."""

import itertools
from collections.abc import Iterator

import casadi as ca
import numpy as np

from .._model.noise import noise_matrix
from .._model.scales import usual_box
from .._model.system import System
from .._model.violations import step_excess
from .._support.symbolic import SYMBOLIC_LOCK, Evaluator, dense_function
from .._support.validation import Array
from .._trusted.certificate import Certificate, proof_of
from .._trusted.model import model_of
from .policies import bang_bang_actions, random_actions


class Adversary:
    """Keeps a tactic, and a constraint to aim at, for a random number of steps."""

    def __init__(self, certificate: Certificate, plant: System, rng: np.random.Generator) -> None:
        self._rng, self._plant, self._horizon = rng, plant, certificate.horizon
        self._ending, model = proof_of(certificate).tube.ending, model_of(certificate.system)
        self._home, self._box = self._ending.equilibria[0], usual_box(plant)
        self._a, self._b = np.split(model.dynamics.slope_at(self._home), [model.n], axis=1)
        self._process = noise_matrix(plant.process_noise)
        self._sensor = noise_matrix(plant.measurement_noise)
        self._seen = model.output.slope_at(self._home[: model.n])
        with SYMBOLIC_LOCK:
            self._look_ahead = Evaluator(_look_ahead(plant))
        self._steps_left = 0
        self._actions: Iterator[Array] | None = None
        self._goal = self._home[: model.n]
        self._push, self._error = np.zeros(model.n), np.zeros(model.p)
        self._noise_tactic = 0

    def action(self, estimate: Array) -> Array:
        if self._steps_left == 0:
            self._choose_tactic(estimate)
        self._steps_left -= 1
        if self._actions is not None:
            return next(self._actions)
        return self._ending.law(0, np.append(self._goal, self._home[len(estimate) :]), estimate)

    def push(self, state: Array, action: Array) -> Array:
        """The process noise: the one that breaks a constraint now, if any can."""
        result = self._look_ahead(state, action)
        if result.item(0) > 0:
            return self._process @ np.sign(result[1:] @ self._process)
        return self._push if self._noise_tactic < 3 else self._corner(self._process)

    def error(self, state: Array, estimate: Array) -> Array:
        """The sensor noise: it hides the push, or the estimation error, or is at random corners."""
        if self._noise_tactic < 2:
            return self._error
        if self._noise_tactic == 2:
            return -self._sensor @ np.sign(self._seen @ (state - estimate) @ self._sensor)
        return self._corner(self._sensor)

    def _corner(self, generators: Array) -> Array:
        return generators @ np.sign(self._rng.random(generators.shape[1]) - 0.5)

    def _choose_tactic(self, estimate: Array) -> None:
        rng, (low, high) = self._rng, self._box
        self._steps_left = int(rng.integers(3, 2 * self._horizon + 30))
        aim = np.eye(len(low))[rng.integers(len(low))] * rng.choice([-1, 1])
        self._goal = self._home[: len(low)] + 1.5 * aim * (high - low) / 2
        if self._plant.constraints is not None and rng.random() < 0.5:
            self._goal = self._forbidden_state()
            aim = (self._goal - estimate) / (high - low) ** 2
        # The gradient of the aim, some steps on, by the present state.
        powers = [np.linalg.matrix_power(self._a, k) for k in range(rng.integers(1, 9))]
        influence = aim @ sum(powers)
        self._push = self._process @ np.sign(influence @ self._process)
        shown = self._seen @ (influence * (high - low) ** 2)
        self._error = -self._sensor @ np.sign(shown @ self._sensor)
        self._noise_tactic = int(rng.integers(4))
        bounds = self._plant.input_bounds
        hardest = itertools.repeat(np.where(influence @ self._b < 0, *bounds))
        tactics = (None, None, hardest, hardest, bang_bang_actions(bounds, rng))
        self._actions = (*tactics, random_actions(bounds, rng))[rng.integers(len(tactics) + 1)]

    def _forbidden_state(self) -> Array:
        """A state that breaks one of the `constraints`, or else any state."""
        low, high = self._box
        states = self._rng.uniform(low, high, (200, len(low)))
        values = self._plant.constraints.map(200)(states.T, self._home[len(low) :]).full()
        return states[np.argmax(values[self._rng.integers(len(values))])]


def _look_ahead(plant: System) -> ca.Function:
    """`(x, u) -> [worst excess that noise can cause; the gradient of that row]`, to first order."""
    state, following = ca.SX.sym("x", plant.n_states), ca.SX.sym("next", plant.n_states)
    action = ca.SX.sym("u", plant.n_inputs)
    excess = step_excess(plant, state, action, following)
    slopes = ca.densify(ca.jacobian(excess, following))
    process = noise_matrix(plant.process_noise)
    worst = ca.fmax(excess, -1e300) + (
        ca.sum2(ca.fabs(slopes @ ca.DM(process))) if process.size else 0
    )
    result = ca.vertcat(ca.mmax(worst), slopes.T @ (worst == ca.mmax(worst)))
    result = ca.substitute(result, following, plant.dynamics(state, action))
    return dense_function("look_ahead", [state, action], [result])
