"""What a fit says of itself."""

import itertools
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._support.table import table
from .bounds import Bounds, judged_errors
from .form import Form
from .realisation import limits_and_angles
from .samples import Samples
from .terms import Term, signed

_BLOCKS = 200
_ASSUMED = (
    "The bounds come from samples, so they are assumed and not proved. What a certificate proves "
    "is that the measured values keep their limits for as long as each error keeps its bound. "
    "The filter checks that on every step, but only after the step."
)


def report_of(form: Form, bounds: Bounds, samples: Samples, filtered_from: int) -> dict[str, Any]:
    """`filtered_from` is the first episode that ran under the filter."""
    (errors, rows), shares = judged_errors(form, samples), bounds.shares(form, samples)
    states, m = samples.coordinates.names, len(form.actuators)
    names = [*states, *(f"u[{j}]" for j in range(m)), *(f"prior[{i}]" for i in range(len(states)))]
    blocks, limits = np.array_split(shares, _BLOCKS), limits_and_angles(form, samples)[0]
    is_added = np.isfinite(limits) & np.isinf(samples.coordinates.bounds)
    return {
        "equations": _equations(form, names, samples.prior is not None),
        "states": [
            {
                "name": name,
                "largest error": abs(errors[:, i]).max(),
                "bound": _sum(
                    [bounds.floors[i], *bounds.slopes[i]], ["", *(f"|{k}|" for k in names)]
                ),
                "sampled": [samples.states[:, i].min(), samples.states[:, i].max()],
                "shares": [
                    [block[:, i].min(), block[:, i].max()] for block in blocks if len(block)
                ],
            }
            for i, name in enumerate(states)
        ],
        "added limits": [
            f"{states[i]} {('>=', '<=')[side]} {limits[side, i]:.4g}"
            for i, side in np.argwhere(is_added.T)
        ],
        "judged": len(errors),
        "filtered": int((samples.origins[rows, 0] >= filtered_from).sum()),
    }


def _equations(form: Form, names: Sequence[str], has_prior: bool) -> list[str]:
    lines, n, is_hidden = [], len(form.terms), form.is_hidden.sum(axis=0) > 0
    for i, (terms, weights) in enumerate(zip(form.terms, form.weights, strict=True)):
        order = sorted(range(len(terms)), key=lambda k: (len(terms[k]), terms[k]))
        step = _sum(weights[order], [_written(terms[k], names) for k in order])
        parts = [f"prior[{i}]"] * has_prior + [step] * (step != "0" or not has_prior)
        step = " + ".join(parts + ["memory"] * bool(is_hidden[i])).replace("+ -", "- ")
        lines.append(f"{names[i]} += {step}")
    for name, (ends, dead) in zip(names[n:], form.actuators, strict=False):
        lines += [f"{name} saturates at {ends[0]:.4g} and {ends[1]:.4g}"] if ends else []
        lines += [f"{name} counts from a dead zone, {dead[0]:.4g} to {dead[1]:.4g}"] if dead else []
    lines += ["prior[i] is the prior's step in state i"] * has_prior
    if is_hidden.any():
        lines.append(f"the memory is linear in the last {len(form.memory)} step(s)")
    return lines


def _written(term: Term, names: Sequence[str]) -> str:
    powers = [(factor.written(names), len([*same])) for factor, same in itertools.groupby(term)]
    return " ".join(name if power == 1 else f"{name}^{power}" for name, power in powers)


def _sum(weights: Any, names: Sequence[str]) -> str:
    parts = [f"{signed(k)} {name}".strip() for k, name in zip(weights, names, strict=False) if k]
    text = " ".join(parts) or "0"
    return text[2:] if text[0] == "+" else text.replace("- ", "-", 1) if text[0] == "-" else text


def printed(report: dict[str, Any], transitions: int) -> str:
    rows = [
        [
            s["name"],
            f"{s['largest error']:.3g}",
            s["bound"],
            "{:.3g} to {:.3g}".format(*s["sampled"]),
        ]
        for s in report["states"]
    ]
    notes = [f"The errors are those of {report['judged']:,.0f} steps inside the limits."]
    if report["filtered"]:
        notes.append(f"The filter itself drove {report['filtered']:,.0f} of them.")
    if report["added limits"]:
        notes.append(f"To keep near the samples, it adds {', '.join(report['added limits'])}.")
    notes.append(_ASSUMED)
    if report["source"] == "a simulator":
        notes.append("Exploring the simulator was not protected.")
    equations = [
        textwrap.fill(line, 100, initial_indent="  ", subsequent_indent="      ")
        for line in report["equations"]
    ]
    return "\n".join(
        [
            f"Fit to {transitions:,} transitions of {report['source']}. In each step,",
            *equations,
            textwrap.indent(table(["state", "largest error", "bound", "sampled"], rows), "  "),
            textwrap.fill(" ".join(notes), 100),
            *([textwrap.fill(report["doubt"], 100)] if report["doubt"] else []),
        ]
    )
