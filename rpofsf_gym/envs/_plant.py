"""An env that simulates a `System`."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from .._model.noise import noise_matrix
from .._model.scales import shown_box
from .._model.system import System
from .._model.violations import step_excess, violation_depth
from .._support import validation as check
from .._support.errors import CallOrderError
from .._support.symbolic import SYMBOLIC_LOCK, Evaluator, dense_function
from .._support.validation import Array, Box
from ._canvas import Canvas, draw_gauges

NOISE_KINDS = ("uniform", "vertex", "none")


class PlantEnv(gym.Env[NDArray[np.float32], NDArray[np.float32]]):
    """Simulates a system, and shows only its noisy output.

    Actions are clipped to the input bounds. `info["cost"]` is 1.0 if the step broke a constraint,
    and `info["violation_depth"]` says by how much, in the constraint's own units. A violation
    does not end the episode. `reset(options={"state": x})` starts exactly at `x`.

    Args:
        system: The plant.
        reward: `(next state, action) -> reward`; zero if omitted.
        noise: "uniform" inside the noise box, "vertex" at its corners, or "none".
        render_mode: None or "rgb_array".

    Attributes:
        system: The plant.
        state: The true state. The safety filter never reads it.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 20}  # noqa: RUF012

    def __init__(
        self,
        system: System,
        reward: Callable[[Array, Array], float] | None = None,
        *,
        noise: str = "uniform",
        render_mode: str | None = None,
    ) -> None:
        check.require_type("system", system, System)
        self.system, self._reward = system, reward
        self._noise = check.as_choice("noise", noise, NOISE_KINDS)
        if render_mode is not None:
            check.as_choice("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        low, high = (end.astype(np.float32) for end in system.input_bounds)
        self.action_space = gym.spaces.Box(low, high)
        largest = np.finfo(np.float32).max
        self.observation_space = gym.spaces.Box(-largest, largest, (system.n_outputs,), np.float32)
        with SYMBOLIC_LOCK:
            measure, advance = _simulation(system)
        self._measure, self._advance = Evaluator(measure), Evaluator(advance)
        self._noise_sizes = measure.nnz_in(1), advance.nnz_in(2)
        self.state: Array = np.full(system.n_states, np.nan)
        self._enclosure: Box | None = None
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
            self.state = self.np_random.uniform(*self.system.initial_state)
        self._enclosure, self._intervened, self._has_reset = None, False, True
        return self._measure(self.state, self._draw(self._noise_sizes[0])).astype(np.float32), info

    def step(self, action: Any) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        if not self._has_reset:
            raise CallOrderError("step: expected a reset first, got none")
        n, applied = self.system.n_states, check.as_vector("action", action, self.system.n_inputs)
        result = self._advance(self.state, applied, self._draw(self._noise_sizes[1]))
        self.state, depth = result[:n], result.item(-1)
        reward = 0.0 if self._reward is None else float(self._reward(self.state, applied))
        info = {"cost": float(depth > 0), "violation_depth": depth}
        return result[n:-1].astype(np.float32), reward, False, False, info

    def _draw(self, size: int) -> Array:
        """A point of the unit box."""
        if self._noise == "none":
            return np.zeros(size)
        sample = self.np_random.uniform(-1.0, 1.0, size)
        return np.copysign(1.0, sample) if self._noise == "vertex" else sample

    def show_filter(self, enclosure: Box, intervened: bool) -> None:
        """The safety wrapper calls this before it renders."""
        self._enclosure, self._intervened = enclosure, intervened

    def render(self) -> Any:
        """The scene, over a gauge per state with its limits, its enclosure and its true value."""
        if self.render_mode is None:
            return None
        gauges = draw_gauges(shown_box(self.system), self.state, self._enclosure, self._intervened)
        scene = self._draw_scene()
        return gauges.pixels if scene is None else np.vstack([scene.pixels, gauges.pixels])

    def _draw_scene(self) -> Canvas | None:
        return None


def _simulation(system: System) -> tuple[ca.Function, ca.Function]:
    """`(x, v) -> y`, and `(x, u, [w; v]) -> [next x; next y; violation depth]`."""
    process, sensor = noise_matrix(system.process_noise), noise_matrix(system.measurement_noise)
    state, action = ca.SX.sym("x", system.n_states), ca.SX.sym("u", system.n_inputs)
    push, error = ca.SX.sym("w", process.shape[1]), ca.SX.sym("v", sensor.shape[1])
    reading = system.output(state) + (ca.DM(sensor) @ error if sensor.size else 0)
    measure = dense_function("measure", [state, error], [reading])

    least, most = system.input_bounds
    applied = ca.fmin(ca.fmax(action, least), most)
    following = system.dynamics(state, applied) + (ca.DM(process) @ push if process.size else 0)
    depth = violation_depth(step_excess(system, state, applied, following))
    result = ca.vertcat(following, measure(following, error), depth)
    return measure, dense_function("advance", [state, action, ca.vertcat(push, error)], [result])
