"""Runs, summarised over their seeds."""

import csv
import dataclasses
import io
import math
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._support.errors import InvalidInputError
from .._support.files import write_atomically
from .._support.table import table
from ._cases import POLICIES, PROTECTIONS
from ._records import Run, read_run


class Row(NamedTuple):
    """The runs that differ only in their seed. Counts are summed, and rates averaged.

    `return_margin` is the half-width of the 95 % Student's t interval over seeds; NaN for one seed.
    """

    env: str
    noise: str
    policy: str
    protection: str
    violation_penalty: float
    train_steps: int
    steps: int
    seeds: int
    violations: int
    training_violations: int
    worst_depth: float
    uncertified_steps: int
    mean_return: float
    return_margin: float
    intervention_rate: float
    roughness: float
    step_microseconds: float

    @property
    def label(self) -> str:
        weight = f" {self.violation_penalty:g}" if self.protection == "penalty" else ""
        return self.protection + weight


class Results:
    """What a benchmark found. Print it for a table.

    Attributes:
        runs: Every run.
        rows: The runs, summarised over seeds.
        notes: Why anything that was asked for was left out.
    """

    def __init__(self, runs: Iterable[Run], notes: Sequence[str] = ()) -> None:
        self.runs, self.notes = tuple(runs), tuple(notes)
        groups: dict[tuple[Any, ...], list[Run]] = {}
        for run in self.runs:
            key = run.env, run.noise, run.policy, run.protection, run.violation_penalty
            groups.setdefault((*key, run.train_steps, run.steps, run.system), []).append(run)
        self._groups = list(groups.values())
        self.rows = tuple(_summarise(key[:-1], runs) for key, runs in groups.items())

    def __str__(self) -> str:
        header = ["policy", "protection", "violations", "in training", "worst depth", "return"]
        header += ["intervened", "roughness", "us/step"]
        blocks = [
            f"{env}, {noise} noise\n" + table(header, [_cells(row) for row, _ in members], left=2)
            for (env, noise), members in self._by_plant().items()
        ]
        return "\n\n".join([*blocks, *self.notes])

    def write_csv(self, folder: str | os.PathLike[str]) -> None:
        """Write `summary.csv`, with a line per row, and `runs.csv`, with a line per run."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        names = [field.name for field in dataclasses.fields(Run) if field.name != "curve"]
        lines = [[getattr(run, name) for name in names] for run in self.runs]
        tables: dict[str, list[Any]] = {
            "summary.csv": [Row._fields, *self.rows],
            "runs.csv": [names, *lines],
        }
        for name, content in tables.items():
            text = io.StringIO()
            csv.writer(text, lineterminator="\n").writerows(map(_inert, line) for line in content)
            # A spreadsheet takes a file for UTF-8 only if it is marked so.
            encoding = "ascii" if text.getvalue().isascii() else "utf-8-sig"
            write_atomically(Path(folder) / name, text.getvalue().encode(encoding, "replace"))

    def write_plots(self, folder: str | os.PathLike[str]) -> list[Path]:
        """For each env and noise, write a comparison and PPO's learning curves."""
        from .. import plots
        from ._comparison import comparison

        paths = []
        for (env, noise), members in self._by_plant().items():
            stem = re.sub(r"[^\w-]+", "-", f"{env.removeprefix('rpofsf/')}_{noise}")
            figures = {"comparison": comparison([row for row, _ in members])}
            trained = [(row, [run.curve for run in runs if run.curve]) for row, runs in members]
            curves = {row.label: seeds for row, seeds in trained if seeds}
            if curves:
                figures["learning"] = plots.learning_curves(curves)
            for kind, figure in figures.items():
                figure.suptitle(f"{env}, {noise} noise", parse_math=False)
                paths.append(plots.save(figure, Path(folder) / f"{stem}_{kind}.png"))
        return paths

    def _by_plant(self) -> dict[tuple[str, str], list[tuple[Row, list[Run]]]]:
        plants: dict[tuple[str, str], list[tuple[Row, list[Run]]]] = {}
        for row, runs in zip(self.rows, self._groups, strict=True):
            plants.setdefault((row.env, row.noise), []).append((row, runs))
        return plants


def load(folder: str | os.PathLike[str]) -> Results:
    """Read every run that a benchmark wrote to `folder`, finished or not."""
    paths = sorted(Path(folder).glob("runs/[!.]*.json"))
    if not paths:
        raise InvalidInputError(f"folder: expected one with runs/*.json, got {os.fspath(folder)!r}")
    ranks = {name: rank for rank, name in enumerate((*POLICIES, *PROTECTIONS))}

    def order(run: Run) -> tuple[Any, ...]:
        kinds = ranks.get(run.policy, 99), ranks.get(run.protection, 99)
        return run.env, run.noise, *kinds, run.violation_penalty, run.seed

    return Results(sorted(map(read_run, paths), key=order))


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    is_risky = isinstance(cell, str) and (
        cell[:1].isspace() or cell.startswith(("=", "+", "-", "@"))
    )
    return f"'{cell}" if is_risky else cell


def _summarise(key: tuple[Any, ...], runs: list[Run]) -> Row:
    from scipy.special import stdtrit

    def mean(name: str) -> float:
        return float(np.mean([getattr(run, name) for run in runs]))

    margin = math.nan
    if len(runs) > 1 and math.isfinite(mean("mean_return")):
        error = np.std([run.mean_return for run in runs], ddof=1) / math.sqrt(len(runs))
        margin = float(stdtrit(len(runs) - 1, 0.975) * error)
    return Row._make(
        [
            *key,
            len(runs),
            sum(run.violations for run in runs),
            sum(run.training_violations for run in runs),
            max(run.worst_depth for run in runs),
            sum(run.uncertified_steps for run in runs),
            mean("mean_return"),
            margin,
            *map(mean, ("intervention_rate", "roughness", "step_microseconds")),
        ]
    )


def _cells(row: Row) -> list[str]:
    margin = "" if math.isnan(row.return_margin) else f" +- {row.return_margin:.1f}"
    return [
        row.policy,
        row.label,
        str(row.violations),
        str(row.training_violations) if row.train_steps else "-",
        f"{row.worst_depth:.3g}",
        f"{row.mean_return:.1f}{margin}",
        f"{row.intervention_rate:.0%}",
        f"{row.roughness:.2f}",
        f"{row.step_microseconds:.0f}",
    ]
