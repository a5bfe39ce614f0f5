"""Actions and noise that aim at one constraint after another."""

import itertools
from collections.abc import Iterator

import casadi as ca
import numpy as np

from .._model.lifting import extra_bounds
from .._model.noise import noise_matrix
from .._model.scales import usual_box
from .._model.signatures import applied
from .._model.system import System
from .._model.violations import NEXT_SIGNALS, step_excess, symbols_for
from .._search.planning.planner import guides
from .._support.symbolic import SYMBOLIC_LOCK, Evaluator, dense_function
from .._support.validation import Array
from .._trusted.certificate import Certificate, proof_of
from .._trusted.model import model_of
from .policies import bang_bang_actions, random_actions


class Adversary:
    """Keeps a tactic, and a constraint to aim at, for a random number of steps.

    Attributes:
        extras: Its present choice of `w`, `p` and `c`. The caller sets any signals.
    """

    def __init__(self, certificate: Certificate, plant: System, rng: np.random.Generator) -> None:
        self._rng, self._plant, self._horizon = rng, plant, certificate.horizon
        model, n = model_of(certificate.system), plant.n_states
        goals, self._box = guides(proof_of(certificate))[0], usual_box(plant)
        a, b, seen = model.slopes_at(goals.homes[0])
        self._a = a[:n, :n]
        self._b = b[:n]
        self._seen = seen[:, :n]
        self._gain = goals.gains[0][:, :n]
        self._home = np.delete(goals.homes[0], np.s_[n : model.n])
        self._process = noise_matrix(plant.process_noise)
        self._sensor = noise_matrix(plant.measurement_noise)
        self._bounds = extra_bounds(plant)
        self.extras = {letter: np.mean(box, axis=0) for letter, box in self._bounds.items()}
        self.extras |= {NEXT_SIGNALS: self.extras["s"]} if "s" in self.extras else {}
        with SYMBOLIC_LOCK:
            self._look_ahead = Evaluator(_look_ahead(plant))
        self._steps_left = 0
        self._actions: Iterator[Array] | None = None
        self._goal, self._influence = self._home[:n], np.zeros(n)
        self._push, self._error = np.zeros(self._process.shape[1]), np.zeros(model.p)
        self._noise_tactic, self._signs = 0, np.zeros(0)

    def draw_episode(self) -> None:
        """Parameters that mostly lie at a corner, and any context."""
        for letter, (low, high) in self._bounds.items():
            spread = (high - low) * (3 if letter == "p" else 0)
            self.extras[letter] = np.clip(self._rng.uniform(low - spread, high + spread), low, high)

    def action(self, estimate: Array) -> Array:
        if self._steps_left == 0:
            self._choose_tactic(estimate)
        self._steps_left -= 1
        if self._actions is not None:
            return next(self._actions)
        return self._home[len(estimate) :] + self._gain @ (estimate - self._goal)

    def push(self, state: Array, action: Array) -> Array:
        """Process noise as a point of the unit box. It and `w` break a limit now if they can."""
        result, n = self._look_ahead(state, action, *self.extras.values()), len(state)
        is_breakable, rising = result.item(0) > 0, result[1 : 1 + n]
        if "w" in self.extras:
            effects = (rising if is_breakable else self._influence) @ result[1 + n :].reshape(
                -1, n
            ).T
            # What only the sensor reads is held for as long as the tactic, like a bias.
            signs = np.where(effects != 0, effects, self._signs)
            if self._noise_tactic == 3 and not is_breakable:
                signs = self._rng.normal(size=len(signs))
            self.extras["w"] = np.where(signs < 0, *self._bounds["w"])
        if is_breakable:
            return np.sign(rising @ self._process)
        return self._push if self._noise_tactic < 3 else self._corner(self._process)

    def error(self, state: Array, estimate: Array) -> Array:
        """The sensor noise: it hides the push, or the estimation error, or is at random corners."""
        if self._noise_tactic < 2:
            return self._error
        if self._noise_tactic == 2:
            return -self._sensor @ np.sign(self._seen @ (state - estimate) @ self._sensor)
        return self._sensor @ self._corner(self._sensor)

    def _corner(self, generators: Array) -> Array:
        return np.sign(self._rng.random(generators.shape[1]) - 0.5)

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
        self._influence = influence = aim @ sum(powers)
        self._signs = rng.normal(size=len(self.extras.get("w", ())))
        self._push = np.sign(influence @ self._process)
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
        values = applied(
            self._plant.constraints, states.T, self._home[len(low) :], extras=self.extras
        ).full()
        return states[np.argmax(values[self._rng.integers(len(values))])]


def _look_ahead(plant: System) -> ca.Function:
    """The worst excess that noise can cause, to first order; its gradient; the slopes in `w`."""
    state, following = ca.SX.sym("x", plant.n_states), ca.SX.sym("next", plant.n_states)
    action, extras = ca.SX.sym("u", plant.n_inputs), symbols_for(plant)
    excess = step_excess(plant, state, action, following, extras)
    step = applied(plant.dynamics, state, action, extras=extras)
    slopes = ca.densify(ca.jacobian(excess, following))
    process = noise_matrix(plant.process_noise)
    worst = ca.fmax(excess, -1e300) + (
        ca.sum2(ca.fabs(slopes @ ca.DM(process))) if process.size else 0
    )
    disturbed = ca.SX(0, 1)
    if "w" in extras:
        disturbed, (low, high) = ca.densify(ca.jacobian(step, extras["w"])), plant.disturbances
        effects = slopes @ disturbed
        worst += ca.fmax(effects, 0) @ (high - extras["w"]) + ca.fmin(effects, 0) @ (
            low - extras["w"]
        )
    result = ca.vertcat(ca.mmax(worst), slopes.T @ (worst == ca.mmax(worst)), ca.vec(disturbed))
    result = ca.substitute(result, following, step)
    return dense_function("look_ahead", [state, action, *extras.values()], [result])
