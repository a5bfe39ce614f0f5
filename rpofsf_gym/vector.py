"""The safety wrapper for Gymnasium's vector envs."""

import copy
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space, iterate

from ._model.system import System
from ._native import OwnsArrays
from ._runtime.batch import LoopBatch
from ._runtime.fixed import with_fixed_settings
from ._runtime.knowledge import known_at_reset
from ._runtime.members import (
    attributes_of,
    autoreset_mode_of,
    keep_dropouts,
    keep_info_exact,
    local_systems,
)
from ._runtime.sensor import Sensor, filled
from ._runtime.settings import Settings, estimate_space, passed_on, require_system, reset_tries
from ._runtime.vector_info import Info, Mask, agree, entry_of, info_of, replaced
from ._support import validation as check
from ._support.errors import CallOrderError, InvalidInputError, UncertifiableStartError
from ._support.signals import signals_deferred
from ._support.validation import Box
from ._trusted.certificate import Certificate

__all__ = ["OutputFeedbackSafetyWrapper"]


@with_fixed_settings
class OutputFeedbackSafetyWrapper(gym.vector.VectorWrapper, OwnsArrays):
    """Filters all envs in one call, on all cores, with the actions that single wrappers give.

    It takes the keywords of `rpofsf_gym.OutputFeedbackSafetyWrapper`, and adds the same keys to
    `info`, as arrays. `measurement` receives each observation of each env once, with that env's
    own info if it asks for one. All three autoreset modes work. To draw a start again, or to
    truncate, it needs envs that heed `options["reset_mask"]`. Under next-step autoreset, an env
    that it truncates takes one more step, unseen, before its reset.

    Attributes:
        certificate: The certificate in use. Neither it nor a keyword can be assigned later.
    """

    certificate: Certificate

    def __init__(
        self,
        envs: gym.vector.VectorEnv[Any, Any, Any],
        certificate: Certificate | None = None,
        *,
        measurement: Callable[..., Any] | None = None,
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
        systems = attributes_of(envs, "system")
        settings.check_wrappers(envs, certificate, systems[0])
        extras = attributes_of(envs, "extra_observations")[0] or 0
        vars(self)["certificate"] = settings.certificate_for(
            envs, spaces, certificate, lambda: _common_system(systems), extras
        )
        self._watch = settings.make_watch(self.certificate)
        self._watch.review(systems)
        self._extras = passed_on(spaces[1], self.certificate.system, extras)
        self._sensor = Sensor(measurement, spaces[1], self.certificate.system.n_outputs)
        self._has_context = self.certificate.system.context is not None
        keep_dropouts(envs)
        keep_info_exact(envs)
        with signals_deferred():
            loops = [settings.make_loop(self.certificate, spaces[0]) for _ in range(count)]
        self._batch = LoopBatch(loops)
        if observation == "estimate":
            self.single_observation_space = estimate_space(self.certificate.system, self._extras)
            self.observation_space = batch_space(self.single_observation_space, count)
        self._mode = autoreset_mode_of(envs)
        self.metadata = {**envs.metadata, "autoreset_mode": self._mode}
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
        if chosen.shape != (self.num_envs,):
            raise InvalidInputError(
                f'options["reset_mask"]: expected shape ({self.num_envs},), got {chosen.shape}'
            )
        self._needs_reset |= chosen
        observations, info = self.env.reset(
            seed=check.as_seed(seed), options=options and dict(options)
        )
        observations, info = self._start(chosen, observations, dict(info), given)
        certified = np.array([loop.certified for loop in self._batch.loops]) & chosen
        losses = self._describe_losses(chosen & ~certified)
        self._watch.review(
            attributes_of(self.env, "system") if chosen.all() else local_systems(self.env, chosen)
        )
        self._settings.report(losses)
        return self._shown(observations), info | self._keys(chosen, certified)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, Info]:
        batch, everyone = self._batch, np.ones(self.num_envs, bool)
        self._require_running("step")
        is_next_step = self._mode == AutoresetMode.NEXT_STEP
        restarting, cut = self._ended & is_next_step, self._cut & is_next_step
        stepped = ~(restarting | cut)
        self._read_actions(actions, stepped)
        applied, certified, backup_steps = batch.decide(~restarting)

        # Until the filters have caught up, any exception leaves them behind their plants.
        self._needs_reset[:] = True
        observations, rewards, terminated, truncated, info = self.env.step(applied.copy())
        ended, info = terminated | truncated, dict(info)
        finished = ended & (self._mode == AutoresetMode.SAME_STEP)
        self._read_step(observations, info, stepped & ~finished, finished)
        certified[batch.observe(stepped)] = False
        corrections, lost = batch.corrections[:, 0] * stepped, stepped & ~certified
        self._interventions += corrections > 0
        self._has_warned &= ~certified
        losses, stopped = self._describe_losses(lost), lost & self._settings.truncates
        if self.certificate.system.episode_steps is not None:
            stopped |= stepped & [loop.is_over for loop in batch.loops]
        if self._settings.penalty:
            rewards = rewards - self._settings.penalty * corrections * corrections
        self._ended, self._cut = ended & stepped, stopped & ~ended
        keys = self._keys(everyone, certified, corrections, applied, backup_steps)
        terminated, truncated = terminated & stepped, (truncated & stepped) | stopped
        if self._mode == AutoresetMode.SAME_STEP:
            restarting, cut = finished, self._cut
            self._keep_final(observations, info, keys, finished, cut)
        self._needs_reset[:] = fresh = restarting | cut

        if fresh.any():
            rewards = np.where(stepped, rewards, 0.0)
            if cut.any():
                observations, info = self._reset_some(cut, observations, info, {})
            observations, info = self._start(fresh, observations, info, {})
            certified = np.array([batch.loops[k].certified for k in np.flatnonzero(fresh)])
            for name in _KEYS:
                keys[name][fresh] = certified if name == "certified" else 0
            losses += self._describe_losses(fresh & ~keys["certified"])
            self._watch.review(local_systems(self.env, fresh))
        self._settings.report(losses)
        return self._shown(observations), rewards, terminated, truncated, info | keys

    def action_masks(self) -> Mask:
        """With discrete actions, a row for each env, as the single wrapper gives it."""
        self._require_running("action_masks")
        return np.array([loop.action_masks() for loop in self._batch.loops])

    def _require_running(self, name: str) -> None:
        if self._needs_reset.any():
            raise CallOrderError(f"{name}: expected a successful reset first, got none")

    def _read_actions(self, actions: Any, counted: Mask) -> None:
        requests, given = self._batch.requests, check.as_array("actions", actions)
        first, count = self._batch.loops[0], self.num_envs
        shape, size = (count, *first.action_shape), math.prod(first.action_shape)
        is_one_each = size == 1 and given.size == count and (first.is_discrete or given.ndim == 1)
        if given.shape not in (shape, (count, size)) and not is_one_each:
            raise InvalidInputError(f"actions: expected shape {shape}, got {given.shape}")
        if first.is_discrete:
            for k in np.flatnonzero(counted):
                requests[k] = self._batch.loops[k].input_for(given.reshape(shape)[k].tolist())
            return
        given = np.where(counted[:, None], given.reshape(requests.shape), 0.0)
        if not np.isfinite(given).all():
            env = int(np.argmin(np.isfinite(given).all(axis=1)))
            raise InvalidInputError(
                f"action: expected finite numbers, got {given[env]} for env {env}"
            )
        requests[:] = given

    def _read_step(self, observations: Any, info: Info, running: Mask, finished: Mask) -> None:
        """Hand each filter its step, which for a finished env is in the `final_` keys."""
        loops, final_info = self._batch.loops, info.get("final_info", {})
        self._measure(observations, info, running)
        for k in np.flatnonzero(finished).tolist():
            self._measure_one(k, info["final_obs"][k], final_info)
        for source, chosen in (info, running), (final_info, finished):
            if self._has_context and "context" in source:
                for k in np.flatnonzero(chosen).tolist():
                    loops[k].review_context(entry_of(source, "context", k))
            if loops[0].has_signals and "forecast" in source:
                for k in np.flatnonzero(chosen).tolist():
                    if (forecast := entry_of(source, "forecast", k)) is not None:
                        loops[k].receive(forecast)

    def _measure(self, observations: Any, info: Info, chosen: Mask) -> None:
        """Write the chosen envs' rows of the batch's `measurements`."""
        measurements, space = self._batch.measurements, self.env.observation_space
        observations = filled(observations, space)
        if self._settings.measurement is None:
            readings = np.asarray(observations)[:, : measurements.shape[1]]
            np.copyto(measurements, readings, "unsafe", where=chosen[:, None])
            return
        for k, observation in enumerate(iterate(space, observations)):
            if chosen[k]:
                self._measure_one(k, observation, info)

    def _measure_one(self, k: int, observation: Any, info: Info) -> None:
        own_info = info_of(info, k) if self._sensor.takes_info else {}
        self._batch.loops[k].read_measurement(self._sensor(observation, own_info))

    def _start(
        self, chosen: Mask, observations: Any, info: Info, options: Info
    ) -> tuple[Any, Info]:
        """Start the chosen filters, and reset again each env from whose start no plan exists."""
        self._ended, self._cut = self._ended & ~chosen, self._cut & ~chosen
        self._interventions[chosen], self._has_warned[chosen] = 0, False
        for attempt in itertools.count(1):
            self._measure(observations, info, chosen)
            measurements, refused = self._batch.measurements, np.zeros_like(chosen)
            for k in np.flatnonzero(chosen).tolist():
                known = known_at_reset(
                    self.certificate.system, functools.partial(entry_of, info, k=k)
                )
                try:
                    self._batch.loops[k].reset(measurements[k], *known)
                except UncertifiableStartError as error:
                    if attempt == reset_tries(self.certificate.system):
                        message = f"after {attempt} resets of env {k}, {error}"
                        raise UncertifiableStartError(message) from None
                    refused[k] = True
            self._needs_reset[chosen], chosen = refused[chosen], refused
            if not refused.any():
                break
            observations, info = self._reset_some(refused, observations, info, options)
        return observations, info

    def _reset_some(self, chosen: Mask, before: Any, info: Info, options: Info) -> tuple[Any, Info]:
        space = self.env.observation_space
        kept, waiting = copy.deepcopy(filled(before, space)), self._needs_reset
        # Envs that ignore the mask reset all of their members.
        self._needs_reset = np.ones_like(waiting)
        observations, new = self.env.reset(options=options | {"reset_mask": chosen.copy()})
        if not agree(kept, filled(observations, space), ~chosen):
            raise InvalidInputError(
                'envs: expected them to heed options["reset_mask"], but a reset of some changed '
                "the others. Implement it, or start only where a safe plan exists and do not "
                'use on_uncertified="truncate".'
            )
        self._needs_reset = waiting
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
            rows = filled(observations, self.env.observation_space)
            last = [final[k] if finished[k] else row for k, row in enumerate(rows)]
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

    def _describe_losses(self, lost: Mask) -> list[str]:
        """What to report of these envs. It must be read before their filters start anew."""
        messages = []
        for k in lost.nonzero()[0].tolist():
            loop, has_warned = self._batch.loops[k], bool(self._has_warned[k])
            messages += self._settings.describe_loss(loop.fault, has_warned, f" in env {k}")
            self._has_warned[k] = True
        return messages

    def _shown(self, observations: Any) -> Any:
        if self._settings.observation != "estimate":
            return observations
        shown = self._batch.centres[:, : self.certificate.system.n_states].clip(-1e38, 1e38)
        if self._extras:
            rows = np.asarray(filled(observations, self.env.observation_space))
            shown = np.hstack([shown, rows[:, -self._extras :]])
        return shown.astype(np.float32)


_KEYS = (
    "certified",
    "intervened",
    "correction",
    "applied_action",
    "backup_steps",
    "episode_interventions",
)


def _common_system(systems: list[Any]) -> System:
    if any(other != systems[0] for other in systems[1:]):
        raise InvalidInputError("envs: expected one `system` for all, got different ones")
    return require_system(systems[0])
