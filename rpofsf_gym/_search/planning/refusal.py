"""Why there is no plan from a start."""

from typing import Any

import numpy as np

from ..._native import machine_code
from ..._support.validation import Array
from ..._trusted.forecast import row_at
from ..faces import natural_bounds, physical_advice
from .planner import Planner
from .rollouts import set_reference

_ROWS_LOOKED_AT = 200
_FOR_EVER = (
    " The forecast's last row holds for ever. If some place is safe from all later rows, "
    "synthesize with a longer horizon to get there."
)
_ANYWHERE = (
    " Against what may come anywhere, ask only for a distance or else a low speed, as in "
    "(distance >= 0.5) | (speed <= 0.1), with room in that speed for the certificate's margins."
)
_TOO_WIDE = (
    "no plan can allow for the whole range of the signals, and an ending must allow at once for "
    "all rows of a forecast past the horizon of {} steps. So narrow those rows, and leave none "
    "open; or foretell a whole episode, with episode_steps under 400."
)
_OUT_OF_THE_STATE = (
    " If a state is the distance to something that moves, make the plant's own position the state, "
    "and the other's position a signal in constraints."
)


def explain_refusal(planner: Planner, context: Array | None, has_forecast: bool = True) -> str:
    """Name the cause, and a remedy that fits it. The planner's stored plan is not touched."""
    estimate, model, proposer = planner.checker.estimate, planner.checker.model, planner.proposer
    limits, centre, radius = model.limits, estimate.centre, estimate.radius
    names = [f"the bound on {name}" for name in limits.names[: len(limits.half_width)]]
    names += [*limits.names[len(names) :], *limits.curved_names]
    own = model.system.origin.n_states
    opening = f"no safe plan exists from the initial state {centre[:own]} +- {radius[:own]}"
    inputs = proposer.goals.homes[0, model.n :]

    forecast = planner.checker.forecast

    def broken(point: Array, reach: Array, counted: Any, step: int = 0) -> str | None:
        signals = row_at(forecast, step, False) if has_forecast else None
        excess = limits.excess(point - reach, point + reach, context, signals)
        excess = np.where(counted, excess, -1.0)
        return None if (excess <= 0).all() else names[int(np.argmax(~(excess <= 0)))]

    declared = np.array(limits.outer)[:, limits.signal_places]
    is_open = np.isclose(forecast.rows[-1], declared).all(axis=0).any() and not len(forecast.states)
    for_ever = _FOR_EVER + _ANYWHERE * bool(is_open)

    def is_foretold(name: str) -> bool:
        rows = zip(limits.curved_names, limits.reads_signals, strict=True)
        return has_forecast and (name, 1) in rows

    now, spread = np.append(centre, inputs), np.append(radius, 0 * inputs)
    natural = natural_bounds(model)
    advice = "" if natural is None else " " + physical_advice(model, natural)
    if has_forecast and model.signal_share < 1 and len(proposer.reference) <= model.episode_steps:
        is_one_sided = (np.isinf(limits.low) != np.isinf(limits.high))[:own].any()
        remedy = _OUT_OF_THE_STATE if is_one_sided else ""
        opening = (
            f"{_TOO_WIDE.format(len(proposer.reference) - 1)}{remedy} For this forecast, {opening}"
        )
    with np.errstate(all="ignore"):
        if name := broken(now, 0 * spread, limits.delays > 0):
            return f"{opening}: it breaks {name}. Start inside that limit.{advice}"
        if name := broken(now, spread, limits.delays > 0):
            return (
                f"{opening}: it may break {name}, for all that the first measurement tells. Start "
                f"further from that limit, or narrow initial_state.{advice}"
            )
        machine_code(set_reference)(proposer, -1, -1)
        margins = proposer.guesses.expected.margins[:-1, : now.size]
        for step, (point, reach) in enumerate(zip(proposer.reference, margins, strict=False)):
            if step and (name := broken(point, reach, True, step)):
                if broken(point, 0 * reach, True, step) is None:
                    return (
                        f"{opening}: its uncertainty grows past {name} within {step} steps. Narrow "
                        f"initial_state, or start further from that limit.{advice}"
                    )
                return (
                    f"{opening}: braking at once, the plant breaks {name} within {step} steps. "
                    "Start further from that limit or more slowly, or widen input_bounds."
                    + for_ever
                    * is_foretold(name)
                )
        goal, lasting = proposer.goal, proposer.guesses.expected.margins[-1, : now.size]
        later = np.linspace(len(margins), max(len(forecast.rows), len(margins)), _ROWS_LOOKED_AT)
        for step in np.unique(later.astype(int)).tolist() if limits.reads_signals.any() else ():
            if (name := broken(goal, lasting, True, step)) and is_foretold(name):
                return f"{opening}: where it can stop, it may break {name} later on.{for_ever}"
    return (
        f"{opening}: it reaches no ending within the horizon of {len(margins)} steps. Synthesize "
        "with a longer horizon, or narrow initial_state."
    )
