"""The figure of the paper's experiment."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from .._support.validation import Array
from .._trusted.certificate import proof_of
from .experiment import Experiment

_SHOWN_STEPS = (1, 2, 5, 40)


def draw(experiment: Experiment) -> Figure:
    figure, (whole, close) = plt.subplots(
        1, 2, figsize=(11, 5), width_ratios=(3, 2), layout="constrained"
    )
    for axes in (whole, close):
        _draw_all(axes, experiment)
    wall = experiment.certificate.system.state_bounds[1][0]
    near = np.vstack([experiment.filtered[:12], experiment.plan[:3]])
    close.set(xlim=(wall - 0.17, wall + 0.04), title="Close-up at the wall")
    close.set_ylim(near[:, 1].min() - 0.15, near[:, 1].max() + 0.1)
    close.locator_params(axis="x", nbins=5)
    whole.set_title("The closed loop and the first plan")
    (left, right), (bottom, top) = close.get_xlim(), close.get_ylim()
    whole.add_patch(Rectangle((left, bottom), right - left, top - bottom, fill=False, ls=":"))
    entries = whole.get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _draw_all(axes: Axes, experiment: Experiment) -> None:
    tube = proof_of(experiment.certificate).tube
    (low, high) = experiment.certificate.system.state_bounds
    assert tube.observer is not None and tube.start_metric is not None
    axes.add_patch(Rectangle(low, *(high - low), fill=False, color="black", label="constraints"))
    ending = _ellipse(tube.ending.homes[0, :2], tube.ending.metrics[0], experiment.terminal_radius)
    axes.fill(*ending, color="tab:green", alpha=0.15, label="terminal set")
    axes.plot(*experiment.unfiltered.T, ".-", color="tab:red", label="without the filter")
    axes.plot(*experiment.filtered.T, ".-", color="tab:blue", label="with the filter")
    axes.plot(*experiment.plan.T, ".--", color="grey", lw=1, label="first open-loop plan")
    shown = ", ".join(map(str, _SHOWN_STEPS))
    for name, metric, bounds, colour in (
        ("$V_o$", tube.observer.metric, experiment.estimation_bounds, "tab:orange"),
        ("$V_s$", tube.start_metric, experiment.prediction_bounds, "tab:purple"),
    ):
        for step in _SHOWN_STEPS:
            label = f"{name} bound at steps {shown}" if step == _SHOWN_STEPS[0] else None
            outline = _ellipse(experiment.plan[step], metric, bounds[step])
            axes.plot(*outline, color=colour, lw=1.2, label=label)
    axes.plot(*experiment.filtered[0], "k*", markersize=10, label="start")
    axes.set(xlabel="position", ylabel="velocity")


def _ellipse(centre: Array, metric: Array, radius: float) -> Array:
    angles = np.linspace(0, 2 * np.pi, 200)
    return centre[:, None] + radius * np.linalg.solve(metric, [np.cos(angles), np.sin(angles)])
