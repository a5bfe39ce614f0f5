"""The `rpofsf` command."""

import argparse
import contextlib
import importlib.util
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from . import __version__, benchmark
from ._paper.experiment import report, run_experiment
from ._support.errors import MissingExtraError, SafetyFilterError
from ._support.validation import as_count, require_extra
from .envs._plant import NOISE_KINDS

_FULL: dict[str, Any] = {"noises": ["uniform", "vertex"]}
_QUICK: dict[str, Any] = {
    "noises": ["uniform"],
    "seeds": 2,
    "train_steps": 2048,
    "steps": 400,
    "violation_penalties": [3.0],
}


def main(arguments: Sequence[str] | None = None) -> int:
    options = vars(_parser().parse_args(arguments))
    command = options.pop("command")
    try:
        (_run_paper if command == "paper" else _run_benchmark)(**options)
    except (SafetyFilterError, OSError) as error:
        print(f"rpofsf: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        hint = "; the same command resumes" if command == "benchmark" else ""
        print(f"rpofsf: interrupted{hint}", file=sys.stderr)
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rpofsf", description="Safe reinforcement learning from noisy, partial measurements."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    paper = commands.add_parser("paper", help="rerun the paper's experiment and draw its figure")
    paper.add_argument("--out", type=Path, default=Path("runs/paper.png"), help="(%(default)s)")
    paper.add_argument("--seed", type=int, default=0, help="of the noise (0)")

    add = commands.add_parser(
        "benchmark",
        help="compare protections by true violations and return",
        argument_default=argparse.SUPPRESS,
    ).add_argument
    add("--env", nargs="+", metavar="ID", help="env ids (rpofsf/MassSpringDamper-v0)")
    add("--policies", nargs="+", choices=benchmark.POLICIES, help="(all)")
    add("--protections", nargs="+", choices=benchmark.PROTECTIONS, help="(all)")
    add("--noises", nargs="+", choices=NOISE_KINDS, help="(uniform vertex)")
    add("--seeds", type=int, metavar="N", help="the number of seeds (5)")
    add("--train-steps", type=int, metavar="N", help="how long PPO trains (40960)")
    add("--steps", type=int, metavar="N", help="how long each policy is evaluated (2000)")
    add("--violation-penalties", nargs="+", type=float, metavar="W", help="weights (1 3 10)")
    add("--between-samples", action="store_true", help="promise and judge the limits there too")
    add("--quick", action="store_true", help="smaller defaults, which take under a minute")
    add("--out", type=Path, help="the folder to write to and resume from (runs/benchmark)")
    add("--jobs", type=int, metavar="N", help="local processes (1)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")
    return parser


def _run_paper(out: Path, seed: int) -> None:
    experiment = run_experiment(as_count("--seed", seed, 0))
    print(report(experiment))
    try:
        from .plots import save
    except MissingExtraError as error:
        print(f"The figure is left out: {error}")
        return
    from ._paper.figure import draw

    print(f"The figure is in {save(draw(experiment), out)}.")


def _run_benchmark(
    out: Path = Path("runs/benchmark"),
    quick: bool = False,
    scheduler: str | None = None,
    **options: Any,
) -> None:
    if "policies" not in options and importlib.util.find_spec("stable_baselines3") is None:
        print('PPO is left out: it needs the "rl" extra.')
        options["policies"] = [name for name in benchmark.POLICIES if name != "ppo"]
    with contextlib.ExitStack() as stack:
        if scheduler is not None:
            client = require_extra("distributed", "dask").Client(scheduler, set_as_default=False)
            options["client"] = stack.enter_context(client)
        print(benchmark.run(out=out, **(_QUICK if quick else _FULL) | options))
    print(f"\nResults are in {out}.")
    if importlib.util.find_spec("matplotlib") is None:
        print('Plots are left out: they need the "plot" extra.')
