"""An env that simulates a `System`."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from .._model.lifting import extra_bounds
from .._model.noise import noise_matrix, pushed_inside
from .._model.scales import shown_box
from .._model.signatures import applied
from .._model.spot_checks import SpotChecks, WrongTraceError
from .._model.system import NO_LIMIT, System, physical_box
from .._model.violations import after_the_step, step_excess, symbols_for, violation_depth
from .._support import validation as check
from .._support.errors import CallOrderError, InvalidInputError
from .._support.symbolic import SYMBOLIC_LOCK, Evaluator, dense_function
from .._support.validation import Array, Box
from ._canvas import Canvas, draw_gauges
from ._signals import wandering

NOISE_KINDS = ("uniform", "vertex", "none")


class PlantEnv(gym.Env[NDArray[np.float32], NDArray[np.float32]]):
    """Simulates a system, and shows only its noisy output.

    Actions are clipped to the input bounds, or are indices into the system's `actions`.
    `info["cost"]` is 1.0 if the step broke a constraint,
    and `info["violation_depth"]` says by how much, in the constraint's own units. A violation
    does not end the episode. Noise stops at the physical bounds. `reset(options={"state": x})`
    starts exactly at `x`, and the options "parameters" and "context" set those. Otherwise the
    context is drawn uniformly. The options "signals" and "forecast" set the first `s`, and this
    episode's `forecast`.

    It runs the system's graphs. On some steps it also runs the functions that these were traced
    from, and raises `InvalidInputError` if the two differ.

    Args:
        system: The plant.
        reward: `(next state, action) -> reward`; zero if omitted.
        noise: "uniform" inside the noise box, "vertex" at its corners, or "none". Disturbances on
            each step, and parameters at each reset, are drawn in the same way.
        render_mode: None or "rgb_array".
        between_samples: Also count a violation on the ODE's solution between two samples.
        forecast: For a system with signals: one forecast for the whole episode, or a function
            `(step, s) -> forecast` that is asked on every step. The signals are drawn inside the
            forecast, as the noise is. By default they wander, and are foretold within a band.

    Attributes:
        system: The plant.
        state: The true state. The safety filter never reads it.
        parameters: Likewise this episode's true `p`, and `disturbances` the last step's `w`.
        context: This episode's `c`, which `reset` also returns as `info["context"]`.
        signals: The true `s`, now. The filter gets only `info["forecast"]`.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 20}  # noqa: RUF012

    def __init__(
        self,
        system: System,
        reward: Callable[[Array, Array], float] | None = None,
        *,
        noise: str = "uniform",
        render_mode: str | None = None,
        between_samples: bool = False,
        forecast: Any = None,
    ) -> None:
        check.require_type("system", system, System)
        if forecast is not None and system.signals is None:
            raise InvalidInputError(
                "forecast: expected None, as the System declares no signals, got one"
            )
        self.system, self._reward, self._usual_forecast = system, reward, forecast
        self._noise = check.as_choice("noise", noise, NOISE_KINDS)
        if render_mode is not None:
            check.as_choice("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        low, high = (end.astype(np.float32) for end in system.input_bounds)
        self.action_space: Any = gym.spaces.Box(low, high)
        if system.actions is not None:
            self.action_space = gym.spaces.Discrete(len(system.actions))
        largest = np.finfo(np.float32).max
        self.observation_space = gym.spaces.Box(-largest, largest, (system.n_outputs,), np.float32)
        with SYMBOLIC_LOCK:
            measure, advance = _simulation(system, between_samples)
        self._measure, self._advance = Evaluator(measure), Evaluator(advance)
        self._spot_checks = SpotChecks.shared_by_envs(system)
        self._noise_sizes = measure.nnz_in(1), advance.nnz_in(2)
        self.disturbances = self.parameters = self.context = self.signals = np.zeros(0)
        self._foretold, self._steps = np.zeros((1, 2, 0)), 0
        self.state: Array = np.full(system.n_states, np.nan)
        self._enclosure: Box | None = None
        self._tube = np.zeros((0, 2, system.n_states))
        self._intervened = self._has_reset = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        super().reset(seed=seed)
        info: dict[str, Any] = {"cost": 0.0, "violation_depth": 0.0}
        if options and "state" in options:
            self.state = check.as_vector('options["state"]', options["state"], self.system.n_states)
            info["initial_state"] = (self.state.copy(), self.state.copy())
        else:
            self.state = self.np_random.uniform(
                *np.clip(self.system.initial_state, *physical_box(self.system))
            )
        self._enclosure, self._intervened, self._has_reset = None, False, True
        self._tube = self._tube[:0]
        for name, draw in ("parameters", self._draw_in), ("context", self._draw_context):
            if (box := getattr(self.system, name)) is not None:
                given = (options or {}).get(name)
                value = draw(box) if given is None else given
                setattr(self, name, check.as_vector(f'options["{name}"]', value, box[0].size))
        if self.context.size:
            info["context"] = self.context.copy()
        if self.system.signals is not None:
            self._steps = 0
            self._foretold = self._start_signals(options or {})
            info["forecast"] = self._told()
        extras = self._extras(self.signals)
        return self._measure(self.state, self._draw(self._noise_sizes[0]), *extras).astype(
            np.float32
        ), info

    def step(self, action: Any) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        if not self._has_reset:
            raise CallOrderError("step: expected a reset first, got none")
        if self.system.actions is not None:
            listed = self.system.actions
            action = listed[check.as_count("action", np.ravel(action)[0], 0, len(listed) - 1)]
        n, action = self.system.n_states, check.as_vector("action", action, self.system.n_inputs)
        noise, before = self._draw(self._noise_sizes[1]), self.signals
        if before.size:
            self._steps += 1
            self._foretold = self._move_signals()
        extras = self._extras(before)
        if self._spot_checks.is_due():
            received = action.clip(*self.system.input_bounds)
            if difference := self._spot_checks.difference(self.state, received, extras):
                raise WrongTraceError(difference)
        result = self._advance(self.state, action, noise, *extras)
        self.state, depth = result[:n], result.item(-1)
        reward = 0.0 if self._reward is None else float(self._reward(self.state, action))
        info: dict[str, Any] = {"cost": float(depth > 0), "violation_depth": depth}
        if before.size:
            info["forecast"] = self._told()
        return result[n:-1].astype(np.float32), reward, False, False, info

    def _start_signals(self, options: dict[str, Any]) -> Array:
        """Set the first `signals`, and return their forecast as `[row, side, signal]`."""
        box, given = extra_bounds(self.system)["s"], options.get("signals")
        self._forecast = options.get("forecast", self._usual_forecast)
        self.signals = self.np_random.uniform(*box)
        if given is not None:
            self.signals = check.as_vector('options["signals"]', given, box[0].size)
        if self._forecast is None:
            self._forecast = wandering(self.system.signals, box, self.signals, self.np_random)
        return self._ask_forecast()

    def _move_signals(self) -> Array:
        """Likewise for each step."""
        rows = self._foretold[min(1, len(self._foretold) - 1) :]
        self.signals = self._draw_signals(rows[0])
        return self._ask_forecast() if callable(self._forecast) else rows

    def _ask_forecast(self) -> Array:
        forecast = self._forecast
        forecast = forecast(self._steps, self.signals.copy()) if callable(forecast) else forecast
        rows = check.as_forecast("forecast", forecast, self.signals.size)
        is_inside = (rows[0, 0] <= self.signals) & (self.signals <= rows[0, 1])
        if not is_inside.all():
            self.signals = np.where(is_inside, self.signals, self._draw_signals(rows[0]))
        return rows

    def _draw_signals(self, row: Array) -> Array:
        """Toward an open end they go no further than the other one, or than they are."""
        row = row.clip(*self.system.signals)
        low, high = np.where(abs(row) < NO_LIMIT, row, self.signals.clip(*row))
        return self._draw_in((low, high))

    def _told(self) -> Box:
        return self._foretold[:, 0].copy(), self._foretold[:, 1].copy()

    def _extras(self, signals: Array) -> list[Array]:
        """Those of `w`, `p`, `c` and `s` that are declared, `w` drawn anew; and the next `s`."""
        if self.system.disturbances is not None:
            self.disturbances = self._draw_in(self.system.disturbances)
        values = [v for v in (self.disturbances, self.parameters, self.context) if v.size]
        return [*values, signals, self.signals] if self.system.signals else values

    def _draw_in(self, box: Box) -> Array:
        share = (1 + self._draw(box[0].size)) / 2
        return np.clip((1 - share) * box[0] + share * box[1], *box)

    def _draw_context(self, box: Box) -> Array:
        return self.np_random.uniform(*box)

    def _draw(self, size: int) -> Array:
        return unit_noise(self.np_random, self._noise, size)

    def show_filter(self, enclosure: Box, intervened: bool) -> None:
        """The safety wrapper calls this before it renders."""
        self._enclosure, self._intervened = enclosure, intervened

    def show_plan(self, tube: Array) -> None:
        """Likewise, with boxes `(low, high)` that hold the state along the last step's plan."""
        self._tube = tube

    def render(self) -> Any:
        """The scene, over a gauge per state with its limits, its enclosure and its true value."""
        if self.render_mode is None:
            return None
        gauges = draw_gauges(shown_box(self.system), self.state, self._enclosure, self._intervened)
        scene = self._draw_scene()
        return gauges.pixels if scene is None else np.vstack([scene.pixels, gauges.pixels])

    def _draw_scene(self) -> Canvas | None:
        return None


def unit_noise(rng: np.random.Generator, kind: str, shape: Any) -> Array:
    """A point of the unit box, for one of the `NOISE_KINDS`."""
    if kind == "none":
        return np.zeros(shape)
    sample = rng.uniform(-1.0, 1.0, shape)
    return np.copysign(1.0, sample) if kind == "vertex" else sample


def _simulation(system: System, between: bool) -> tuple[ca.Function, ca.Function]:
    """`(x, noise) -> first y` and `(x, u, noise) -> [next x; next y; depth]`, with extras."""
    extras = symbols_for(system)
    process, sensor = noise_matrix(system.process_noise), noise_matrix(system.measurement_noise)
    state, action = ca.SX.sym("x", system.n_states), ca.SX.sym("u", system.n_inputs)
    push, error = ca.SX.sym("w", process.shape[1]), ca.SX.sym("v", sensor.shape[1])

    def reading(at: ca.SX, last_input: ca.SX) -> ca.SX:
        exact = applied(system.output, at, extras=after_the_step(extras) | {"u": last_input})
        return exact + (ca.DM(sensor) @ error if sensor.size else 0)

    first = reading(state, ca.SX.zeros(system.n_inputs))
    measure = dense_function("measure", [state, error, *extras.values()], [first])

    least, most = system.input_bounds
    clipped = ca.fmin(ca.fmax(action, least), most)
    following = applied(system.dynamics, state, clipped, extras=extras)
    following = pushed_inside(following, process, push, system.physical_bounds)
    depth = violation_depth(step_excess(system, state, clipped, following, extras, between))
    result = ca.vertcat(following, reading(following, clipped), depth)
    return measure, dense_function(
        "advance", [state, action, ca.vertcat(push, error), *extras.values()], [result]
    )
