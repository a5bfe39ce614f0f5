"""The picture of a benchmark's table."""

from collections.abc import Sequence
from typing import Protocol

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure


class Row(Protocol):
    @property
    def policy(self) -> str: ...
    @property
    def label(self) -> str: ...
    @property
    def mean_return(self) -> float: ...
    @property
    def return_margin(self) -> float: ...
    @property
    def violations(self) -> int: ...


def comparison(rows: Sequence[Row]) -> Figure:
    figure, (returns, violations) = plt.subplots(
        1, 2, sharey=True, figsize=(9, 1.4 + 0.28 * len(rows)), layout="constrained"
    )
    places = np.arange(len(rows))
    colours = ["tab:red" if row.violations else "tab:blue" for row in rows]
    margins = np.nan_to_num([row.return_margin for row in rows])
    returns.barh(places, [row.mean_return for row in rows], xerr=margins, color=colours)
    returns.set_yticks(places, [f"{row.policy}: {row.label}" for row in rows])
    returns.set_xlabel("return, with its 95 % interval")
    returns.invert_yaxis()
    counts = [row.violations for row in rows]
    violations.bar_label(violations.barh(places, counts, color=colours), padding=3)
    violations.set_xscale("symlog", linthresh=1)
    violations.set(xlabel="true violations, all seeds", xlim=(0, 30 * max(*counts, 1)))
    return figure
