"""Evaluate a saved agent with the safety filter on and off."""

import argparse
import json
from pathlib import Path

import rich
from common import as_script, evaluate
from rich.table import Table
from stable_baselines3 import PPO, SAC


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("agent", type=Path, help="a .zip from train_ppo.py or train_sac.py")
    parser.add_argument("--episodes", type=int, default=10, help="(10)")
    options = parser.parse_args()
    if options.episodes < 1:
        parser.error(f"--episodes: expected at least 1, got {options.episodes}")
    settings = json.loads(options.agent.with_suffix(".json").read_bytes())
    algorithm = PPO if settings.pop("algorithm") == "ppo" else SAC
    agent = algorithm.load(options.agent, device="cpu")

    table = Table("filter", "return", "violations", "intervened")
    for mode in ("on", "off"):
        score = evaluate(agent, episodes=options.episodes, enforce=mode == "on", **settings)
        cells = f"{score.mean_return:.1f}", str(score.violations), f"{score.intervention_rate:.0%}"
        table.add_row(mode, *cells)
    rich.print(table)


if __name__ == "__main__":
    with as_script():
        main()
