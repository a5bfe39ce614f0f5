"""The safety wrapper for PettingZoo's parallel envs."""

import itertools
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray
from pettingzoo import ParallelEnv
from pettingzoo.utils import BaseParallelWrapper

from .._model.graph import Graph
from .._model.lifting import lift
from .._model.structure import shift_response
from .._model.system import System, physical_box
from .._runtime.actions import check_action_space
from .._runtime.fixed import with_fixed_settings
from .._runtime.sensor import Sensor, check_measurement, filled
from .._runtime.settings import Settings, estimate_space, passed_on, require_system, reset_tries
from .._runtime.team import Team, Verdict
from .._search.synthesis import synthesize
from .._support import validation as check
from .._support.errors import (
    CallOrderError,
    InvalidInputError,
    SynthesisError,
    UncertifiableStartError,
)
from .._support.symbolic import SYMBOLIC_LOCK
from .._support.validation import Box
from .._trusted.certificate import Certificate

ByAgent = dict[Any, Any]


@with_fixed_settings
class OutputFeedbackSafetyWrapper(BaseParallelWrapper):  # type: ignore[misc]
    """Gives each agent a filter. They replan in turn, against each other's promises.

    An agent's signals are the `shared` states of each other agent, in the order of
    `possible_agents`. Any further ones come last, and the env foretells those as
    `infos[agent]["forecast"]`. All agents start each episode. One that leaves it is taken to stand
    where it left. The other keywords, and the keys in each agent's info, are those of
    `rpofsf_gym.OutputFeedbackSafetyWrapper`.

    Args:
        env: A `ParallelEnv`. Nothing inside it may alter actions.
        certificate: One for all agents, or a mapping with one for each. If omitted, they are made
            from the env's `system`, which may likewise be a mapping.
        shared: The indices of the states that the others see. By default, as many of the first
            ones as fill the signals.

    Attributes:
        certificate: A mapping with each agent's. Neither it nor a keyword can be assigned later.
    """

    certificate: dict[Any, Certificate]

    def __init__(
        self,
        env: Any,
        certificate: Certificate | Mapping[Any, Certificate] | None = None,
        *,
        shared: Any = None,
        measurement: Callable[..., Any] | None = None,
        observation: str = "estimate",
        estimator: str = "auto",
        penalty: float = 0.0,
        smoothing: int = 1,
        enforce: bool = True,
        on_uncertified: str = "warn",
        max_solves: int | None = None,
        time_limit: float | None = None,
    ) -> None:
        check.require_type("env", env, ParallelEnv)
        super().__init__(env)
        self._settings = settings = Settings(
            measurement, observation, estimator, penalty, smoothing, enforce, on_uncertified,
            False, max_solves, time_limit,
        )  # fmt: skip
        agents, own = list(env.possible_agents), _attribute(env, "system")
        if certificate is None:
            systems = {
                k: require_system(v) for k, v in _for_each("env.system", own, agents).items()
            }
        else:
            certificates = _for_each("certificate", certificate, agents)
            systems = {agent: _system_of(each) for agent, each in certificates.items()}
        shared, extras = _shared_states(shared, systems), _attribute(env, "extra_observations") or 0
        self._extras, self._sensors, self._spaces = ByAgent(), ByAgent(), ByAgent()
        for agent, system in systems.items():
            space = env.observation_space(agent)
            check_action_space(env.action_space(agent), system, [])
            check_measurement(space, measurement, system, extras)
            self._extras[agent] = passed_on(space, system, extras)
            self._sensors[agent] = Sensor(measurement, space, system.n_outputs)
            is_shown = observation == "estimate"
            self._spaces[agent] = estimate_space(system, self._extras[agent]) if is_shown else space
        if certificate is None:
            certificates = {agent: _certificate_for(agent, each) for agent, each in systems.items()}
        for agent, each in certificates.items():
            settings.make_watch(each).review([own.get(agent) if isinstance(own, Mapping) else own])
        self.__dict__["certificate"] = certificates
        loops = {
            k: settings.make_loop(each, env.action_space(k)) for k, each in certificates.items()
        }
        self._team, self._interventions, self._warned = Team(loops, shared), ByAgent(), set[Any]()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "env":
            raise AttributeError(name)
        return getattr(self.env, name)

    @property
    def agents(self) -> list[Any]:
        return list(self._team.active)

    @property
    def state_enclosure(self) -> dict[Any, Box]:
        """For each agent `(low, high)`, a box that holds its true state."""
        return {agent: loop.state_enclosure() for agent, loop in self._team.loops.items()}

    def observation_space(self, agent: Any) -> gym.Space[Any]:
        return self._spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByAgent, ByAgent]:
        """Reset the env, again if need be, until all agents have plans that agree."""
        team = self._team
        team.forget()
        tries = max(reset_tries(each.system) for each in self.certificate.values())
        for attempt in itertools.count(1):
            observations, infos = self.env.reset(
                seed=check.as_seed(seed) if attempt == 1 else None,
                options=options and dict(options),
            )
            if set(self.env.agents) != set(team.loops):
                raise InvalidInputError(
                    f"env.agents: expected all possible_agents at a reset, got {self.env.agents}"
                )
            infos = {agent: infos.get(agent, {}) for agent in team.loops}
            try:
                team.reset(self._readings(observations, infos), infos)
                break
            except UncertifiableStartError as error:
                if attempt == tries:
                    raise UncertifiableStartError(f"after {attempt} resets, {error}") from None
        self._interventions, self._warned = dict.fromkeys(team.loops, 0), set()
        spaces = {agent: self.action_space(agent) for agent in team.loops}
        verdicts = {
            k: (np.zeros(v.shape or (), v.dtype)[()], True, 0.0, 0) for k, v in spaces.items()
        }
        infos = self._with_keys(infos, verdicts)
        return self._shown(observations), infos

    def step(self, actions: Mapping[Any, Any]) -> tuple[ByAgent, ...]:
        team, settings = self._team, self._settings
        if not team.active:
            raise CallOrderError("step: expected a successful reset first, got none")
        for agent in (agent for agent in team.active if agent not in actions):
            raise InvalidInputError(f"actions: expected one for {agent}, got {list(actions)}")
        verdicts = team.decide(actions)
        try:
            applied = {agent: verdicts[agent][0].copy() for agent in team.active}
            observations, rewards, terminated, truncated, infos = self.env.step(applied)
            infos = {agent: infos.get(agent, {}) for agent in applied}
            for agent, info in infos.items():
                if self.certificate[agent].system.context is not None:
                    team.loops[agent].review_context(info.get("context"))
            team.observe(self._readings(observations, infos), infos, self.env.agents)
        except BaseException:
            # The plants may have moved unseen, so the estimates no longer describe them.
            team.forget()
            raise
        shown, infos = self._shown(observations), self._with_keys(infos, verdicts)
        is_lost = settings.truncates and not all(info["certified"] for info in infos.values())
        if is_lost or any(loop.is_over for loop in team.loops.values()):
            truncated, team.active = dict.fromkeys(truncated, True), []
        if settings.penalty:
            costs = {k: settings.penalty * info["correction"] ** 2 for k, info in infos.items()}
            rewards = {k: float(reward) - costs.get(k, 0.0) for k, reward in rewards.items()}
        return shown, rewards, terminated, truncated, infos

    def render(self) -> Any:
        """Render the env; the built-in one also draws the promises."""
        if show := _attribute(self.env, "show_promises"):
            show({agent: self._team.promise(agent).copy() for agent in self._team.active})
        return self.env.render()

    def _readings(self, observations: ByAgent, infos: ByAgent) -> ByAgent:
        """An agent without an observation has a dropout."""
        return {
            agent: self._sensors[agent](observations[agent], info)
            if agent in observations
            else None
            for agent, info in infos.items()
        }

    def _with_keys(self, infos: ByAgent, verdicts: Mapping[Hashable, Verdict]) -> ByAgent:
        """Also reports each loss of the guarantee."""
        losses, keyed = [], {}
        for agent, info in infos.items():
            (action, certified, correction, steps), fault = verdicts[agent], self._team.fault(agent)
            self._interventions[agent] += correction > 0
            if certified := certified and fault is None:
                self._warned.discard(agent)
            else:
                losses += self._settings.describe_loss(
                    fault, agent in self._warned, f" for {agent}"
                )
                self._warned.add(agent)
            keyed[agent] = {
                **info,
                "certified": certified,
                "intervened": correction > 0,
                "correction": correction,
                "applied_action": action,
                "backup_steps": steps,
                "episode_interventions": self._interventions[agent],
            }
        self._settings.report(losses)
        return keyed

    def _shown(self, observations: ByAgent) -> ByAgent:
        if self._settings.observation != "estimate":
            return observations
        return {agent: self._estimate(agent, each) for agent, each in observations.items()}

    def _estimate(self, agent: Any, observation: Any) -> NDArray[np.float32]:
        loop, extras = self._team.loops[agent], self._extras[agent]
        shown = loop.estimator.estimate.centre[: loop.proof.system.n_states].clip(-1e38, 1e38)
        if extras:
            own = filled(observation, self.env.observation_space(agent))
            shown = np.append(shown, np.asarray(own)[-extras:])
        return shown.astype(np.float32)


def team_of(wrapper: OutputFeedbackSafetyWrapper) -> Team:
    """What the library's own tools need of a wrapper, which is not part of its interface."""
    return vars(wrapper)["_team"]


def _attribute(env: Any, name: str) -> Any:
    return getattr(env, name, getattr(env.unwrapped, name, None))


def _for_each(name: str, value: Any, agents: list[Any]) -> ByAgent:
    if not isinstance(value, Mapping):
        return dict.fromkeys(agents, value)
    if set(value) != set(agents):
        raise InvalidInputError(f"{name}: expected one for each of {agents}, got {list(value)}")
    return {agent: value[agent] for agent in agents}


def _certificate_for(agent: Any, system: System) -> Certificate:
    try:
        return synthesize(system)
    except SynthesisError as error:
        raise SynthesisError(f"for {agent}, {error}") from None


def _system_of(certificate: Any) -> System:
    check.require_type("certificate", certificate, Certificate)
    if certificate.between_samples:
        raise InvalidInputError(
            "certificate: expected one without between_samples, as a promise holds only at the "
            "samples. Add to each distance what two agents can close in half a step."
        )
    return certificate.system


def _shared_states(shared: Any, systems: Mapping[Any, System]) -> list[int]:
    """Their indices, if every agent's signals have room for all the others'."""
    others = len(systems) - 1
    if others < 1:
        raise InvalidInputError("env.possible_agents: expected at least two, got fewer")
    if len({system.episode_steps for system in systems.values()}) > 1:
        raise InvalidInputError("episode_steps: expected the same for all agents, got several")
    sizes = {k: 0 if each.signals is None else each.signals[0].size for k, each in systems.items()}
    least, states = min(sizes.values()), min(system.n_states for system in systems.values())
    if shared is None and (least % others or not 1 <= least // others <= states):
        raise InvalidInputError(
            f"signals: expected as many for each of the {others} other agents, to stand for its "
            f"first states, got {least} in all. Declare them, or name the states by shared=."
        )
    listed = range(least // others) if shared is None else np.ravel(np.array(shared, object))
    indices = [check.as_count("shared", k, 0, states - 1) for k in listed]
    for agent, system in systems.items():
        if not 0 < others * len(indices) <= sizes[agent]:
            raise InvalidInputError(
                f"signals: expected at least {others} times {len(indices) or 1} for {agent}, for "
                f"the shared states of the others, got {sizes[agent]}"
            )
        _require_room(agent, system, {k: v for k, v in systems.items() if k != agent}, indices)
    return indices


def _require_room(agent: Any, own: System, others: Mapping[Any, System], shared: list[int]) -> None:
    for signal, (other, state) in enumerate(itertools.product(others, shared)):
        system = others[other]
        low, high = np.clip(system.state_bounds, *physical_box(system))[:, state]
        least, most = (end[signal] for end in own.signals)
        if not least <= low <= high <= most:
            raise InvalidInputError(
                f"signals: expected s[{signal}] of {agent} to cover {system.state_names[state]} of "
                f"{other}, from {low:g} to {high:g}, got {least:g} to {most:g}"
            )
        if state in system.angles and not _repeats_in(own, signal):
            raise InvalidInputError(
                f"constraints: expected those of {agent} to repeat every 2 pi in s[{signal}], as "
                f"it stands for the angle {system.state_names[state]} of {other}. Let it enter "
                "only through sin and cos."
            )


def _repeats_in(system: System, signal: int) -> bool:
    lifted = lift(system)
    place = lifted.n_states + lifted.n_inputs + lifted.signal_places.start + signal
    with SYMBOLIC_LOCK:
        return not shift_response(Graph(lifted.constraints), place, by_whole_turns=True).any()
