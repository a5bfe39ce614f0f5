"""Why there is no plan from a start."""

import numpy as np

from ..._native import machine_code
from ..._support.validation import Array
from ..faces import natural_bounds, physical_advice
from .planner import Planner
from .rollouts import set_reference


def explain_refusal(planner: Planner, context: Array | None) -> str:
    """Name the cause, and a remedy that fits it. The planner's stored plan is not touched."""
    estimate, model, proposer = planner.checker.estimate, planner.checker.model, planner.proposer
    limits, centre, radius = model.limits, estimate.centre, estimate.radius
    names = [f"the bound on {name}" for name in limits.names[: len(limits.half_width)]]
    names += [*limits.names[len(names) :], *limits.curved_names]
    own = model.system.origin.n_states
    opening = f"no safe plan exists from the initial state {centre[:own]} +- {radius[:own]}"
    inputs = proposer.goals.homes[0, model.n :]

    def broken(point: np.ndarray, reach: np.ndarray, counted: np.ndarray) -> str | None:
        excess = np.where(counted, limits.excess(point - reach, point + reach, context), -1.0)
        return None if (excess <= 0).all() else names[int(np.argmax(~(excess <= 0)))]

    now, spread = np.append(centre, inputs), np.append(radius, 0 * inputs)
    natural = natural_bounds(model)
    advice = "" if natural is None else " " + physical_advice(model, natural)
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
            if step and (name := broken(point, reach, np.ones_like(limits.delays))):
                if broken(point, 0 * reach, np.ones_like(limits.delays)) is None:
                    return (
                        f"{opening}: its uncertainty grows past {name} within {step} steps. Narrow "
                        f"initial_state, or start further from that limit.{advice}"
                    )
                return (
                    f"{opening}: braking at once, the plant breaks {name} within {step} steps. "
                    "Start further from that limit or more slowly, or widen input_bounds."
                )
    return (
        f"{opening}: it reaches no ending within the horizon of {len(margins)} steps. Synthesize "
        "with a longer horizon, or narrow initial_state."
    )
