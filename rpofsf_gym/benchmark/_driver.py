"""Crossing envs, noises, policies, protections and seeds."""

import contextlib
import importlib.util
import itertools
import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from .._model.system import System
from .._model.violations import TrueState, unwrapped_state
from .._runtime.wrapper import system_of
from .._search.synthesis import synthesize
from .._support import validation as check
from .._support.errors import InvalidInputError, SynthesisError
from .._support.progress import Progress
from .._support.sources import EnvSource
from .._trusted.certificate import Certificate
from ._cases import OWN_NOISE, POLICIES, PROTECTIONS, Case, Job, make_plant
from ._executors import finished_runs
from ._identity import digest_in
from ._records import Run, read_run, write_run
from ._results import Results


def run(
    env: EnvSource | Sequence[str] | Mapping[str, EnvSource] = "rpofsf/MassSpringDamper-v0",
    system: System | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    policies: Sequence[str] = POLICIES,
    protections: Sequence[str] = PROTECTIONS,
    noises: Sequence[str] | None = None,
    seeds: int = 5,
    train_steps: int = 40_960,
    steps: int = 2000,
    violation_penalties: Sequence[float] = (1.0, 3.0, 10.0),
    measurement: Callable[..., Any] | None = None,
    true_state: TrueState | None = None,
    jobs: int = 1,
    client: Any = None,
    between_samples: bool = False,
) -> Results:
    """Run every combination, and return the results.

    Args:
        env: An env id, a function that makes an env, several ids, or a mapping from names to them.
        system: The plant, if the env has no `system` attribute.
        out: A folder. Each run is written as it ends, and runs found there are not repeated.
            The summary, as CSV and (with the `plot` extra) as pictures, is written at the end.
        policies: Some of "random", "bang-bang" and "ppo".
        protections: Some of "none", "penalty", "nominal", "paper" and "default".
        noises: Values for the env's `noise` argument. By default it is not passed.
        seeds: The number of seeds.
        train_steps: How long PPO trains, rounded up to a multiple of 2048.
        steps: How long each policy is evaluated.
        violation_penalties: The weights that "penalty" tries, each in a row of its own.
        measurement: `observation -> y` or `(observation, info) -> y`, as for the wrapper.
        true_state: `env -> x`, to judge violations where the env has no `info["cost"]`.
        jobs: The number of local processes.
        client: A `distributed.Client` to run on, in place of local processes.
        between_samples: Promise the limits between the samples too, and judge every protection
            there. That needs the true state: `true_state`, or else `env.unwrapped.state`.
    """
    policies = _choices("policies", policies, POLICIES)
    protections = _choices("protections", protections, PROTECTIONS)
    noises = [OWN_NOISE] if noises is None else _choices("noises", noises, None)
    seeds, jobs = check.as_count("seeds", seeds, 1), check.as_count("jobs", jobs, 1)
    train_steps = check.as_count("train_steps", train_steps, 1)
    steps = check.as_count("steps", steps, 1)
    weights = check.as_vector("violation_penalties", violation_penalties).tolist()
    weights = [check.as_magnitude("violation_penalties", w) for w in dict.fromkeys(weights)]
    if "ppo" in policies:
        check.require_extra("stable_baselines3", "rl")
    variants = [(p, w) for p in protections for w in (weights if p == "penalty" else [0.0])]
    sources, true_state = _named(env), true_state or (unwrapped_state if between_samples else None)
    systems = {name: _system_for(source, system, noises) for name, source in sources.items()}

    planned, notes = [], list[str]()
    for name, plant in systems.items():
        certificates = dict(_certificates(name, plant, protections, between_samples, notes))
        digest = digest_in(out, plant) + "+between" * between_samples
        combinations = itertools.product(noises, policies, variants, range(seeds))
        for noise, policy, (protection, weight), seed in combinations:
            # A penalty means nothing to a policy that does not learn.
            if protection in certificates and (policy == "ppo" or protection != "penalty"):
                training = train_steps if policy == "ppo" else 0
                key = name, digest, noise, policy, protection, weight, seed
                case, certificate = Case(*key, training, steps), certificates[protection]
                planned.append(Job(case, sources[name], certificate, measurement, true_state))
    if not planned:
        raise InvalidInputError(
            " ".join(["protections: expected one that applies, got", str(protections), *notes])
        )
    results = Results(_complete(planned, out, jobs, client), notes)
    if out is not None:
        results.write_csv(out)
        if importlib.util.find_spec("matplotlib") is not None:
            results.write_plots(out)
    return results


def _complete(
    planned: list[Job], out: str | os.PathLike[str] | None, jobs: int, client: Any
) -> list[Run]:
    names = [job.case.file_name for job in planned]
    folder, done = None if out is None else Path(out) / "runs", {}
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
        done = {name: read_run(folder / name) for name in names if (folder / name).exists()}
    pending = [job for job in planned if job.case.file_name not in done]
    with (
        Progress("benchmark", delay=0.0) as progress,
        contextlib.closing(finished_runs(pending, jobs, client)) as runs,
    ):
        progress(f"{len(done)} of {len(planned)} runs")
        for finished in runs:
            if folder is not None:
                write_run(folder / finished.file_name, finished)
            done[finished.file_name] = finished
            progress(f"{len(done)} of {len(planned)} runs")
    return [done[name] for name in names]


def _certificates(
    name: str, system: System, protections: Sequence[str], between_samples: bool, notes: list[str]
) -> Iterator[tuple[str, Certificate]]:
    for protection in protections:
        if protection == "nominal" and system.actions is not None:
            notes.append(
                f"The nominal filter was left out for {name}: it needs continuous actions."
            )
            continue
        if protection != "paper":
            yield protection, synthesize(system, between_samples=between_samples)
            continue
        try:
            yield protection, synthesize(system, method="lyapunov", between_samples=between_samples)
        except SynthesisError as error:
            notes.append(f"The paper's filter was left out for {name}: {error}")


def _system_for(source: EnvSource, system: System | None, noises: Sequence[str]) -> System:
    for noise in noises:
        with make_plant(source, noise) as env:
            if system is None and not env.has_wrapper_attr("system"):
                raise InvalidInputError("system: expected a System, as the env has none, got None")
            found = system_of(env) if system is None else system
    check.require_type("system", found, System)
    return found


def _named(env: Any) -> dict[str, EnvSource]:
    if isinstance(env, Mapping):
        return {str(name): source for name, source in env.items()}
    if isinstance(env, list | tuple):
        return {name: name for name in _choices("env", env, None)}
    return {env if isinstance(env, str) else getattr(env, "__name__", "env").strip("<>"): env}


def _choices(name: str, values: Any, allowed: Collection[str] | None) -> list[str]:
    values = [values] if isinstance(values, str) else values
    if not isinstance(values, list | tuple) or not values:
        raise InvalidInputError(f"{name}: expected a non-empty list of names, got {values!r}")
    for value in values:
        check.require_type(name, value, str)
    return list(dict.fromkeys(check.as_choice(name, v, allowed or [v]) for v in values))
