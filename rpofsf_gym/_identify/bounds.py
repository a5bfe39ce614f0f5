"""From the errors that were seen to bounds on those to come. This is an estimate, and no proof."""

from typing import NamedTuple

import numpy as np
import scipy.optimize
from numpy.typing import NDArray

from .._support.validation import Array
from .form import Form
from .samples import Samples

# A bound lies past the largest value by this many times the length of the tail, its top percent.
# For 20,000 normal errors that gives six standard deviations.
_TAIL, _LEAST_SPARE, _MOST_SPARE = 1.3, 1.1, 2.0
_FLOAT32 = 2.0**-23
# The weight of a bound at rest, against its mean over all samples.
_AT_REST, _RESTING_SHARE = 100.0, 0.005


class Bounds(NamedTuple):
    """Each state's error is at most `floors + slopes @ abs(states and felt inputs)`."""

    floors: Array
    slopes: Array

    def at(self, form: Form, samples: Samples) -> Array:
        return np.asarray(self.floors + _sizes(form, samples) @ self.slopes.T)

    def shares(self, form: Form, samples: Samples) -> Array:
        """Each judged error as a share of its bound. The filter allows for rounding by itself."""
        errors, rows = judged_errors(form, samples)
        return np.asarray(errors / (self.at(form, samples) + 2 * _rounding(samples) + 1e-300)[rows])


def judged_errors(form: Form, samples: Samples) -> tuple[Array, NDArray[np.bool_]]:
    """Of the steps that end inside the limits, or are expected to; and which those are."""
    errors = form.errors(samples)
    expected = samples.is_inside(samples.states + samples.steps - errors, samples.inputs)
    rows = (samples.stays | expected) & form.is_settled(samples)
    return errors[rows], rows


def beyond(values: Array) -> Array:
    """A bound on each column, the more generous the longer its tail."""
    largest = values.max(axis=0)
    bound = largest + _TAIL * (largest - np.quantile(values, 0.99, axis=0))
    return np.asarray(bound.clip(_LEAST_SPARE * largest, _MOST_SPARE * largest))


def constant_bounds(form: Form, samples: Samples) -> Bounds:
    errors = abs(judged_errors(form, samples)[0])
    # Where errors are tiny, more to spare costs the agent nothing.
    free = np.minimum(3 * errors.max(axis=0), 3 * samples.tolerances)
    slopes = np.zeros((errors.shape[1], _sizes(form, samples).shape[1]))
    return Bounds(np.maximum(beyond(errors), free), slopes)


def shrinking_bounds(form: Form, samples: Samples) -> Bounds:
    """Bounds that vanish at rest if the errors do. No standstill lasts under any others."""
    errors, rows = judged_errors(form, samples)
    errors = np.maximum(abs(errors) - _rounding(samples)[rows], 0.0)
    sizes = np.column_stack([np.ones(len(errors)), _sizes(form, samples)[rows]])
    motion = (abs(samples.steps[rows]) / (samples.tolerances + 1e-300)).sum(axis=1)
    is_resting = motion <= np.quantile(motion, _RESTING_SHARE)
    units, found = sizes.mean(axis=0) + 1e-300, np.zeros((errors.shape[1], sizes.shape[1]))
    costs = 1 + _AT_REST * sizes[is_resting].mean(axis=0) / units
    for i in np.flatnonzero(errors.any(axis=0)):
        unit = errors[:, i].max()
        best = scipy.optimize.linprog(costs, -sizes / units, -errors[:, i] / unit).x
        found[i] = _MOST_SPARE * unit * np.where(best > 1e-6, best, 0.0) / units
    return Bounds(found[:, 0], found[:, 1:])


def _sizes(form: Form, samples: Samples) -> Array:
    """An angle that turns freely has no size."""
    states = samples.states * ~samples.coordinates.turns
    return np.asarray(abs(np.transpose(form.variables(states.T, samples.inputs.T, []))))


def _rounding(samples: Samples) -> Array:
    return np.asarray(_FLOAT32 * (abs(samples.states) + abs(samples.steps)))
