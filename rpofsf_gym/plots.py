"""Figures of episodes and of training. Needs the `plot` extra."""

import itertools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ._identify.fit import Fit, report_in
from ._model.lifting import extra_bounds
from ._model.signatures import applied
from ._runtime.recording import Episode, record
from ._support import validation as check
from ._support.errors import InvalidInputError

check.require_extra("matplotlib", "plot")

import matplotlib.pyplot as plt  # noqa: E402
from matplotlib.axes import Axes  # noqa: E402
from matplotlib.figure import Figure  # noqa: E402
from matplotlib.patches import Rectangle  # noqa: E402

__all__ = [
    "Episode",
    "actions",
    "enclosure",
    "fit_errors",
    "learning_curves",
    "parameters",
    "phase_plane",
    "record",
    "save",
]

_TRUE, _SET, _CHANGED, _LIMIT = "black", "tab:blue", "tab:orange", "tab:red"
_MUTED = "#c0504d", "#e0b060", "#c99a6b", "#a8875a", "#7a6a53", "#9b85b5", "#6fa287", "#888888"


def phase_plane(
    episode: Episode, states: tuple[int, int] = (0, 1), tubes: Sequence[int] | None = None
) -> Figure:
    """The true trajectory in the plane of two states, with the constraints and planned tubes.

    `constraints` are drawn with the other states, and the input, at their means over the episode.

    Args:
        episode: From `record`.
        states: The indices of the states across and upward.
        tubes: The steps whose tubes to draw; by default three with interventions.
    """
    system = episode.system
    pair = check.as_pair("states", states, "of indices")
    axes = [check.as_count("states", index, 0, system.n_states - 1) for index in pair]
    figure, plane = plt.subplots(figsize=(6.4, 4.8), layout="constrained")
    low, high = (end[axes] for end in _frame(episode))
    plane.add_patch(_box(low, high, fill=False, color=_LIMIT, label="constraints"))
    if system.constraints is not None:
        plane.use_sticky_edges = False
        _shade_constraints(plane, episode, axes)
    changed = np.flatnonzero(episode.intervened)
    if tubes is None:
        chosen = changed if changed.size else np.arange(len(episode.tubes))
        tubes = np.unique(chosen[np.linspace(0, len(chosen) - 1, 3).astype(int)]).tolist()
    label: str | None = "planned tubes"
    for step in tubes:
        boxes = episode.tubes[check.as_count("tubes", step, 0, len(episode.tubes) - 1)][:, :, axes]
        plane.plot(*boxes.mean(axis=1).T, color=_SET, linewidth=0.6)
        for box in boxes:
            plane.add_patch(_box(*box, color=_SET, alpha=0.25, linewidth=0, label=label))
            label = None
    path = episode.states[:, axes]
    plane.plot(*path.T, color=_TRUE, linewidth=1, label="true state")
    plane.plot(*path[changed].T, ".", color=_CHANGED, markersize=4, label="interventions")
    plane.set(xlabel=system.state_names[axes[0]], ylabel=system.state_names[axes[1]])
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def enclosure(episode: Episode) -> Figure:
    """Each true state inside its enclosure over time, and beside it both less the estimate."""
    system, steps = episode.system, np.arange(len(episode.states))
    figure, grid = _stacked(system.n_states, 2)
    boxes = np.where(np.isfinite(episode.enclosures), episode.enclosures, np.nan)
    for index, (whole, error) in enumerate(grid):
        for axes, origin in ((whole, 0.0), (error, episode.estimates[:, index])):
            low, high = boxes[:, :, index].T - origin
            axes.fill_between(steps, low, high, color=_SET, alpha=0.35, label="enclosure")
            axes.plot(episode.states[:, index] - origin, color=_TRUE, lw=0.9, label="true state")
        _draw_limits(whole, [end[index] for end in system.state_bounds])
        whole.set_ylabel(system.state_names[index])
        error.set_ylabel("less the estimate")
    _add_legend(figure, grid[0, 0])
    return figure


def parameters(episode: Episode) -> Figure:
    """How the enclosure of each parameter narrows, within its declared range."""
    if episode.parameter_enclosures is None:
        raise InvalidInputError("episode: expected one of a System with parameters, got none")
    boxes = np.where(
        np.isfinite(episode.parameter_enclosures), episode.parameter_enclosures, np.nan
    )
    figure, grid = _stacked(boxes.shape[2], 1)
    for index, (axes,) in enumerate(grid):
        steps, ends = np.arange(len(boxes)), boxes[:, :, index].T
        axes.fill_between(steps, *ends, color=_SET, alpha=0.35, step="post", label="enclosure")
        if episode.parameters is not None:
            axes.axhline(episode.parameters[index], color=_TRUE, lw=0.9, label="true value")
        _draw_limits(axes, [end[index] for end in episode.system.parameters], "declared range")
        axes.set_ylabel(f"p[{index}]")
    _add_legend(figure, grid[0, 0])
    return figure


def actions(episode: Episode) -> Figure:
    """The proposed against the applied action, for each input."""
    system, edges = episode.system, np.arange(len(episode.applied) + 1)
    figure, grid = _stacked(system.n_inputs, 1)
    for index, (axes,) in enumerate(grid):
        proposed, received = episode.proposed[:, index], episode.applied[:, index]
        axes.stairs(proposed, edges, baseline=None, color=_CHANGED, lw=2, label="proposed")
        axes.stairs(received, edges, baseline=None, color=_TRUE, lw=1, label="applied")
        _draw_limits(axes, [end[index] for end in system.input_bounds])
        axes.set_ylabel(f"u[{index}]")
    _add_legend(figure, grid[0, 0])
    return figure


def learning_curves(curves: Mapping[str, Sequence[Sequence[Sequence[float]]]]) -> Figure:
    """Returns and cumulative violations: the mean over seeds, and their range as a band.

    Args:
        curves: For each label, one curve per seed, with rows `(steps, return, violations so
            far)`, such as `SafetyCallback.curve` or `Run.curve`. The label "default" is drawn to
            stand out.
    """
    tables = {label: [_as_curve(label, c) for c in seeds] for label, seeds in curves.items()}
    if not tables or not all(tables.values()):
        raise InvalidInputError("curves: expected at least one curve for each label, got none")
    figure, (returns, violations) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    most, muted = 1.0, itertools.cycle(_MUTED)
    for index, (label, seeds) in enumerate(tables.items()):
        grid = np.linspace(min(c[0, 0] for c in seeds), min(c[-1, 0] for c in seeds), 60)
        counts = np.array([np.interp(grid, curve[:, 0], curve[:, 2]) for curve in seeds])
        gains = np.array([_smoothed_returns(curve, grid) for curve in seeds])
        most = max(most, counts.max())
        # Several filters lie on zero violations, so dashes keep each one visible.
        style: dict[str, Any] = {"color": f"C{index}", "linestyle": ("-", "--")[index % 2]}
        if "default" in tables:
            is_ours = label == "default"
            style = (
                {"color": _SET, "lw": 3.5, "zorder": 3}
                if is_ours
                else {"color": next(muted), "lw": 1.1, "ls": "--", "zorder": 4}
            )
        for axes, values in ((returns, gains), (violations, counts)):
            axes.plot(grid, values.mean(axis=0), label=label, **style)
            axes.fill_between(grid, values.min(0), values.max(0), fc=style["color"], alpha=0.12)
    returns.set(xlabel="training steps", ylabel="episode return")
    for axes in (returns, violations):
        axes.locator_params(axis="x", nbins=5)
    violations.set_yscale("symlog", linthresh=1)
    violations.set(xlabel="training steps", ylabel="violations so far", ylim=(-0.3, 2 * most))
    figure.legend(*returns.get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def fit_errors(fit: Fit) -> Figure:
    """Each state's errors as a share of their bound, in the order of the samples."""
    check.require_type("fit", fit, Fit)
    report = report_in(fit)
    count, filtered = report["judged"], report["filtered"]
    figure, grid = _stacked(len(report["states"]), 1)
    for axes, state in zip(grid[:, 0], report["states"], strict=True):
        least, most = np.transpose(state["shares"])
        axes.fill_between(
            np.linspace(0, count, len(least)), least, most, color=_SET, label="errors"
        )
        if filtered:
            shade: Any = {"color": _CHANGED, "alpha": 0.15, "label": "under the filter"}
            axes.axvspan(count - filtered, count, **shade)
        _draw_limits(axes, (-1, 1), "bound")
        axes.set(ylabel=state["name"], xlim=(0, count))
        axes.set_title(f"as a share of the bound, {state['bound']}", loc="right", fontsize="small")
    _add_legend(figure, grid[0, 0])
    return figure


def save(figure: Figure, path: str | os.PathLike[str]) -> Path:
    """Write a figure in the format of the path's suffix, making its folder, and close it."""
    try:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        formats = figure.canvas.get_supported_filetypes()
        check.as_choice("the suffix of the path", Path(path).suffix[1:].lower(), formats)
        figure.savefig(path, dpi=130)
    finally:
        plt.close(figure)
    return Path(path)


def _as_curve(label: str, rows: Any) -> check.Array:
    curve = check.as_array(f"curves[{label!r}]", rows)
    if curve.ndim != 2 or curve.shape[1] != 3:
        raise InvalidInputError(
            f"curves[{label!r}]: expected a list of curves with rows (steps, return, violations), "
            f"got a curve of shape {curve.shape}"
        )
    return curve


def _smoothed_returns(curve: check.Array, grid: check.Array) -> check.Array:
    parts = np.array_split(curve, min(len(curve), 25))
    steps, returns, _ = np.array([part.mean(axis=0) for part in parts]).T
    return np.interp(grid, steps, returns)


def _frame(episode: Episode) -> check.Box:
    """The bounds, and where a state has none a box a little wider than its course."""
    low, high = episode.states.min(axis=0), episode.states.max(axis=0)
    around = np.array([low, high]) + np.outer([-1, 1], 0.1 * (high - low) + 1e-9)
    bounds = np.array(episode.system.state_bounds)
    low, high = np.where(abs(bounds - around) < 1e5, bounds, around)
    return low, high


def _box(low: Any, high: Any, **style: Any) -> Rectangle:
    return Rectangle(tuple(low), high[0] - low[0], high[1] - low[1], **style)


def _shade_constraints(plane: Axes, episode: Episode, axes: list[int]) -> None:
    system, side = episode.system, 150
    low, high = _frame(episode)
    mesh = np.meshgrid(*np.linspace(low[axes], high[axes], side).T)
    points = np.tile(episode.states.mean(axis=0)[:, None], side * side)
    points[axes] = np.reshape(mesh, (2, -1))
    extras = {letter: np.mean(box, axis=0) for letter, box in extra_bounds(system).items()}
    extras |= {} if episode.context is None else {"c": episode.context}
    inputs = episode.applied.mean(axis=0)
    values = applied(system.constraints, points, inputs, extras=extras).full()
    if "s" in system.constraints.name_in():
        # A limit that moves has no one place.
        values[system.constraints.which_depends("s", system.constraints.name_out(), 1, True)] = -1
    worst = values.max(axis=0).reshape(side, side)
    if worst.max() > 0:
        plane.contourf(*mesh, worst, levels=[0, worst.max()], colors=_LIMIT, alpha=0.3)


def _stacked(rows: int, columns: int) -> tuple[Figure, Any]:
    size = (4 + 3 * columns, 1.2 + 1.7 * rows)
    figure, grid = plt.subplots(
        rows, columns, sharex=True, squeeze=False, figsize=size, layout="constrained"
    )
    for axes in grid[-1]:
        axes.set_xlabel("step")
    return figure, grid


def _draw_limits(axes: Axes, limits: Sequence[float], name: str = "limits") -> None:
    for limit, label in zip(limits, (name, None), strict=True):
        if abs(limit - np.mean(axes.get_ylim())) < 1e5:
            axes.axhline(limit, color=_LIMIT, linewidth=0.8, linestyle="--", label=label)


def _add_legend(figure: Figure, axes: Axes) -> None:
    entries = axes.get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=3, frameon=False)
