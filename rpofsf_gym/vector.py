"""The safety wrapper for Gymnasium's vector envs."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space, iterate

from ._model.system import System
from ._native import OwnsArrays
from ._runtime.batch import LoopBatch
from ._runtime.settings import RESET_TRIES, Settings, estimate_space, passed_on, require_system
from ._runtime.vector_info import Info, Mask, entry_of, replaced
from ._support import validation as check
from ._support.errors import CallOrderError, InvalidInputError, UncertifiableStartError
from ._support.signals import signals_deferred
from ._support.validation import Array, Box
from ._trusted.certificate import Certificate

__all__ = ["OutputFeedbackSafetyWrapper"]


class OutputFeedbackSafetyWrapper(gym.vector.VectorWrapper, OwnsArrays):
    """Filters all envs in one call, on all cores, with the actions that single wrappers give.

    It takes the keywords of `rpofsf_gym.OutputFeedbackSafetyWrapper`, and adds the same keys to
    `info`, as arrays. `measurement` receives one env's observation. All three autoreset modes work.
    To draw a start again, or to truncate, it needs envs that heed `options["reset_mask"]`. Under
    next-step autoreset, an env that it truncates takes one more step, unseen, before its reset.

    Attributes:
        certificate: The certificate in use.
    """

    def __init__(
        self,
        envs: gym.vector.VectorEnv[Any, Any, Any],
        certificate: Certificate | None = None,
        *,
        measurement: Callable[[Any], Any] | None = None,
        observation: str = "estimate",
        estimator: str = "auto",
        penalty: float = 0.0,
        smoothing: int = 1,
        enforce: bool = True,
        on_uncertified: str = "warn",
        compiled: bool = False,
        max_solves: int | None = None,
        time_limit: float | None = None,
    ) -> None:
        check.require_type("envs", envs, gym.vector.VectorEnv)
        super().__init__(envs)
        self._settings = settings = Settings(
            measurement, observation, estimator, penalty, smoothing, enforce, on_uncertified,
            compiled, max_solves, time_limit,
        )  # fmt: skip
        spaces, count = (envs.single_action_space, envs.single_observation_space), envs.num_envs
        settings.check_wrappers(envs, certificate, _attributes_of(envs, "system")[0])
        extras = _attributes_of(envs, "extra_observations")[0] or 0
        self.certificate = settings.certificate_for(
            *spaces, certificate, lambda: _system_of(envs), extras
        )
        self._extras = passed_on(spaces[1], self.certificate.system, extras)
        with signals_deferred():
            loops = [settings.make_loop(self.certificate, spaces[0]) for _ in range(count)]
        self._batch = LoopBatch(loops)
        if observation == "estimate":
            self.single_observation_space = estimate_space(self.certificate.system, self._extras)
            self.observation_space = batch_space(self.single_observation_space, count)
        self._mode = AutoresetMode(envs.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))
        self._interventions, self._has_warned = np.zeros(count, int), np.zeros(count, bool)
        # Episodes that the inner envs ended, that only we cut short, and that cannot go on at all.
        self._ended, self._cut = np.zeros(count, bool), np.zeros(count, bool)
        self._needs_reset = np.ones(count, bool)

    @property
    def state_enclosure(self) -> Box:
        """`(low, high)`, with a row for each env: boxes that hold the true states."""
        self._require_running("state_enclosure")
        boxes = np.array([loop.state_enclosure() for loop in self._batch.loops])
        return boxes[:, 0], boxes[:, 1]

    @property
    def parameter_enclosure(self) -> Box:
        """Likewise, boxes that hold the true parameters."""
        self._require_running("parameter_enclosure")
        boxes = np.array([loop.parameter_enclosure() for loop in self._batch.loops])
        return boxes[:, 0], boxes[:, 1]

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        """Reset the envs, or those of `options["reset_mask"]`, until each has a safe plan."""
        given = dict(options or {})
        chosen = np.array(given.pop("reset_mask", np.ones(self.num_envs, bool)), bool)
        observations, info = self.env.reset(
            seed=check.as_seed(seed), options=options and dict(options)
        )
        observations, info = self._start(chosen, observations, dict(info), given)
        certified = np.array([loop.certified for loop in self._batch.loops]) & chosen
        self._report(np.flatnonzero(chosen & ~certified).tolist())
        return self._shown(observations), info | self._keys(chosen, certified)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Info]:
        batch, everyone = self._batch, np.ones(self.num_envs, bool)
        self._require_running("step")
        is_next_step = self._mode == AutoresetMode.NEXT_STEP
        restarting, cut = self._ended & is_next_step, self._cut & is_next_step
        self._read_actions(actions, ~(restarting | cut))
        applied, certified, backup_steps = batch.decide(~restarting)
        try:
            observations, rewards, terminated, truncated, info = self.env.step(applied.copy())
            ended, info = terminated | truncated, dict(info)
            finished = ended & (self._mode == AutoresetMode.SAME_STEP)
            stepped = ~(restarting | cut)
            self._read_measurements(observations, info, finished)
            certified[batch.observe(stepped)] = False
        except BaseException:
            # The plants may have moved unseen, so the estimates no longer describe them.
            self._needs_reset[:] = True
            raise
        corrections = batch.corrections[:, 0] * stepped
        self._interventions += corrections > 0
        self._has_warned &= ~certified
        stopped = self._report(np.flatnonzero(stepped & ~certified).tolist())
        if self._settings.penalty:
            rewards = rewards - self._settings.penalty * corrections * corrections
        self._ended, self._cut = ended & stepped, stopped & ~ended
        keys = self._keys(everyone, certified, corrections, applied, backup_steps)
        terminated, truncated = terminated & stepped, (truncated & stepped) | stopped

        if self._mode == AutoresetMode.SAME_STEP:
            restarting, cut = finished, self._cut
            self._keep_final(observations, info, keys, finished, cut)
        if restarting.any() or cut.any():
            rewards, fresh = np.where(stepped, rewards, 0.0), restarting | cut
            if cut.any():
                observations, info = self._reset_some(cut, observations, info, {})
            observations, info = self._start(fresh, observations, info, {})
            certified = np.array([batch.loops[k].certified for k in np.flatnonzero(fresh)])
            for name in _KEYS:
                keys[name][fresh] = certified if name == "certified" else 0
            self._report(np.flatnonzero(fresh & ~keys["certified"]).tolist())
        return self._shown(observations), rewards, terminated, truncated, info | keys

    def action_masks(self) -> Mask:
        """With discrete actions, a row for each env: which of them are certified now."""
        self._require_running("action_masks")
        return np.array([loop.action_masks() for loop in self._batch.loops])

    def _require_running(self, name: str) -> None:
        if self._needs_reset.any():
            raise CallOrderError(f"{name}: expected a successful reset first, got none")

    def _read_actions(self, actions: Any, counted: Mask) -> None:
        requests, given = self._batch.requests, check.as_array("actions", actions)
        if self._batch.loops[0].is_discrete:
            if given.size != self.num_envs:
                raise InvalidInputError(
                    f"actions: expected shape ({self.num_envs},), got {given.shape}"
                )
            for k in np.flatnonzero(counted):
                requests[k] = self._batch.loops[k].input_for(given.flat[k].item())
            return
        if given.shape != requests.shape and (*given.shape, 1) != requests.shape:
            raise InvalidInputError(f"actions: expected shape {requests.shape}, got {given.shape}")
        given = np.where(counted[:, None], given.reshape(requests.shape), 0.0)
        if not np.isfinite(given).all():
            env = int(np.argmin(np.isfinite(given).all(axis=1)))
            raise InvalidInputError(
                f"action: expected finite numbers, got {given[env]} for env {env}"
            )
        requests[:] = given

    def _measured(self, observations: Any) -> Array:
        measure, size = self._settings.measurement, self._batch.measurements.shape[1]
        if measure is None:
            return np.asarray(observations)[:, :size]
        each = iterate(self.env.observation_space, observations)
        return np.array(
            [check.as_vector("measurement", measure(o), size, finite=False) for o in each]
        )

    def _read_measurements(self, observations: Any, info: Info, finished: Mask) -> None:
        self._batch.measurements[:] = self._measured(observations)
        measure = self._settings.measurement or (
            lambda observation: observation[: len(self._batch.measurements.T)]
        )
        for k in np.flatnonzero(finished):
            self._batch.loops[k].read_measurement(measure(info["final_obs"][k]))

    def _start(
        self, chosen: Mask, observations: Any, info: Info, options: Info
    ) -> tuple[Any, Info]:
        """Start the chosen filters, and reset again each env from whose start no plan exists."""
        self._needs_reset |= chosen
        known = ["initial_state", *["context"] * (self.certificate.system.context is not None)]
        self._ended, self._cut = self._ended & ~chosen, self._cut & ~chosen
        self._interventions[chosen], self._has_warned[chosen] = 0, False
        for attempt in range(1, RESET_TRIES + 1):
            measurements, refused = self._measured(observations), np.zeros_like(chosen)
            for k in np.flatnonzero(chosen).tolist():
                try:
                    self._batch.loops[k].reset(
                        measurements[k], *(entry_of(info, key, k) for key in known)
                    )
                except UncertifiableStartError as error:
                    if attempt == RESET_TRIES:
                        message = f"after {attempt} resets of env {k}, {error}"
                        raise UncertifiableStartError(message) from None
                    refused[k] = True
            self._needs_reset[chosen], chosen = refused[chosen], refused
            if not refused.any():
                break
            observations, info = self._reset_some(refused, observations, info, options)
        return observations, info

    def _reset_some(self, chosen: Mask, before: Any, info: Info, options: Info) -> tuple[Any, Info]:
        kept = self._measured(before)[~chosen].copy()
        observations, new = self.env.reset(options=options | {"reset_mask": chosen.copy()})
        if not np.array_equal(self._measured(observations)[~chosen], kept, equal_nan=True):
            self._needs_reset[:] = True
            raise InvalidInputError(
                'envs: expected them to heed options["reset_mask"], but a reset of some changed '
                "the others. Implement it, or start only where a safe plan exists and do not "
                'use on_uncertified="truncate".'
            )
        return observations, replaced(info, new, chosen)

    def _keep_final(
        self, observations: Any, info: Info, keys: Info, finished: Mask, cut: Mask
    ) -> None:
        """Put the last step of each episode that is over where same-step autoreset keeps it."""
        over = finished | cut
        if not over.any():
            return
        final = np.array(info.get("final_obs", np.full(self.num_envs, None)), object)
        last = observations
        if self._extras:
            last = np.array(
                [final[k] if finished[k] else row for k, row in enumerate(observations)]
            )
        shown = list(iterate(self.observation_space, self._shown(last)))
        for k in np.flatnonzero(over if self._settings.observation == "estimate" else cut):
            final[k] = shown[k]
        own = {key: value for key, value in info.items() if "final_" not in key}
        final_info = (
            replaced(info.get("final_info", {}), own, cut) if cut.any() else info["final_info"]
        )
        info["final_info"] = replaced(final_info, keys, over, keeps_others=True)
        info.update(final_obs=final, _final_obs=over.copy(), _final_info=over.copy())

    def _keys(
        self,
        present: Mask,
        certified: Mask,
        corrections: Any = 0.0,
        applied: Any = None,
        backup_steps: Any = 0,
    ) -> Info:
        corrections = corrections * present
        if applied is None:
            space = self.single_action_space
            applied = np.zeros((self.num_envs, *(space.shape or ())), space.dtype)
        values = certified, corrections > 0, corrections, applied, backup_steps * present
        keys = dict(zip(_KEYS, (*values, self._interventions * present), strict=True))
        return keys | {f"_{name}": present.copy() for name in _KEYS}

    def _report(self, lost: list[int]) -> Mask:
        """Obey `on_uncertified` for these envs, and return which to truncate."""
        stopped = np.zeros(self.num_envs, bool)
        for k in lost:
            has_warned, self._has_warned[k] = self._has_warned[k], True
            stopped[k] = self._settings.report_loss(
                self._batch.loops[k], has_warned, f" in env {k}"
            )
        return stopped

    def _shown(self, observations: Any) -> Any:
        if self._settings.observation != "estimate":
            return observations
        shown = self._batch.centres[:, : self.certificate.system.n_states].clip(-1e38, 1e38)
        if self._extras:
            shown = np.hstack([shown, observations[:, -self._extras :]])
        return shown.astype(np.float32)


_KEYS = (
    "certified",
    "intervened",
    "correction",
    "applied_action",
    "backup_steps",
    "episode_interventions",
)


def _attributes_of(envs: Any, name: str) -> Any:
    """Each env's, or a single one for all; None where it is missing."""
    base = envs.unwrapped
    if hasattr(base, name) or not hasattr(base, "call"):
        return [getattr(base, name, None)]
    return base.get_attr(name) if all(base.call("has_wrapper_attr", name)) else [None]


def _system_of(envs: Any) -> System:
    systems = _attributes_of(envs, "system")
    if any(other != systems[0] for other in systems[1:]):
        raise InvalidInputError("envs: expected one `system` for all, got different ones")
    return require_system(systems[0])
