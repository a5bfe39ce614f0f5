"""What the training scripts share."""

import argparse
import contextlib
import json
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rich
import torch
from rich.table import Table
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv

import rpofsf_gym as rp
from rpofsf_gym import plots
from rpofsf_gym.sb3 import SafetyCallback, make_vec_env


class Score(NamedTuple):
    mean_return: float
    violations: int
    intervention_rate: float


def train(
    make_agent: Callable[[VecEnv, int], BaseAlgorithm], name: str, steps: int, envs: int
) -> None:
    """Read the command line, train, save, and show a table and a plot."""
    parser = argparse.ArgumentParser(description=f"Train {name.upper()} through the safety filter.")
    parser.add_argument("--env", default="rpofsf/MassSpringDamper-v0", help="(%(default)s)")
    parser.add_argument("--steps", type=int, default=steps, help="(%(default)s)")
    parser.add_argument("--filter", choices=["on", "off", "both"], default="both", help="(both)")
    parser.add_argument("--penalty", type=float, default=0.0, help="on the squared correction (0)")
    parser.add_argument("--smoothing", type=int, default=1, help="(1)")
    parser.add_argument("--seed", type=int, default=0, help="(0)")
    parser.add_argument("--out", type=Path, default=Path("runs") / name, help="(%(default)s)")
    options = parser.parse_args()

    table = Table("filter", "steps", "violations in training", "return", "violations in evaluation")
    curves = {}
    for mode in ("on", "off") if options.filter == "both" else (options.filter,):
        settings = {"env": options.env, "smoothing": options.smoothing}
        env = make_vec_env(n_envs=envs, enforce=mode == "on", penalty=options.penalty, **settings)
        options.out.mkdir(parents=True, exist_ok=True)
        agent, callback = make_agent(env, options.seed), SafetyCallback()
        path = options.out / f"filter_{mode}.zip"
        print(f"Training with the filter {mode}", flush=True)
        try:
            agent.learn(options.steps, callback, progress_bar=sys.stdout.isatty())
        finally:
            save(agent, path, {"algorithm": name, **settings})
        score = evaluate(agent, enforce=mode == "on", **settings)
        cells = agent.num_timesteps, callback.violations, f"{score.mean_return:.1f}"
        table.add_row(mode, *map(str, cells), str(score.violations))
        if callback.curve:
            curves[f"filter {mode}"] = [callback.curve]
    rich.print(table)
    if curves:
        print(
            "The plot is in", plots.save(plots.learning_curves(curves), options.out / "curves.png")
        )


def save(agent: BaseAlgorithm, path: Path, settings: dict[str, Any]) -> None:
    """Write the agent, and beside it the settings that `evaluate.py` needs."""
    draft = path.with_suffix(".draft.zip")
    agent.save(draft)
    path.with_suffix(".json").write_text(json.dumps(settings))
    if path.exists():
        shutil.copymode(path, draft)
    os.replace(draft, path)
    print("The agent is in", path)


def evaluate(agent: BaseAlgorithm, env: str, episodes: int = 10, **settings: Any) -> Score:
    """Run the agent without exploration. The return is the env's own, with no penalty."""
    returns: list[float] = []
    costs, interventions = [], []
    with contextlib.closing(make_vec_env(env, 1, seed=10_000, **settings)) as envs:
        observation: Any = envs.reset()
        while len(returns) < episodes:
            observation, _, _, (info,) = envs.step(
                agent.predict(observation, deterministic=True)[0]
            )
            costs.append(info["cost"])
            interventions.append(info["intervened"])
            if "episode" in info:
                returns.append(info["episode"]["r"])
    return Score(float(np.mean(returns)), int(sum(costs)), float(np.mean(interventions)))


@contextlib.contextmanager
def as_script() -> Iterator[None]:
    """Use one thread, and end with one line, not a traceback, on bad input or Ctrl-C."""
    torch.set_num_threads(1)  # the networks are too small to gain from more
    try:
        yield
    except (rp.SafetyFilterError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)
