"""A `System` as the proofs see it: enclosed derivatives, constraint rows and noise."""

import functools

import numpy as np

from .._model.system import System, noise_matrix
from .._support.kernel import SYMBOLIC_LOCK, Shared
from .._support.validation import Array
from .intervals.slopes import Map
from .limits import Limits

# Offline linear algebra runs in floating point; every rate and margin is widened by this factor.
SLACK = 1 + 1e-9
# Four times the rounding error of one cast to float32.
SINGLE = 2.0**-22
# Room for the rounding errors of one evaluation of the model in float64.
DOUBLE = 2.0**-40


class Model(Shared):
    """The plant, with allowances for rounding on top of its declared noise.

    Attributes:
        process_noise: The declared matrix `E`.
        measurement_noise: The declared matrix `F`.
        process_rounding: A box that covers a float32 action and the model's own rounding.
        measurement_rounding: A box that covers a float32 observation.
        cast_margins: What casting a backup action adds to each constraint row.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self.n, self.m, self.p = system.n_states, system.n_inputs, system.n_outputs
        self.limits = Limits(system)
        self.dynamics = Map(system.dynamics, self.limits.box)
        self.output = Map(system.output, system.state_bounds)
        self.process_noise = noise_matrix(system.process_noise)
        self.measurement_noise = noise_matrix(system.measurement_noise)

        n, slopes = self.n, self.dynamics.slopes
        largest = np.abs(self.limits.box).max(axis=0)
        steepest = abs(slopes.middle) + slopes.radius
        self.process_rounding: Array = SINGLE * (
            steepest[:, n:] @ largest[n:] + self.limits.half_width[:n]
        ) + DOUBLE * (steepest @ largest + largest[:n])
        readings = self.output.slopes.largest_value + abs(self.measurement_noise).sum(axis=1)
        self.measurement_rounding: Array = SINGLE * readings + 1e-150
        self.cast_margins: Array = SINGLE * abs(self.limits.rows[:, n:]) @ largest[n:]

    @property
    def process_box(self) -> Array:
        return np.asarray(abs(self.process_noise).sum(axis=1) + self.process_rounding)

    @property
    def measurement_box(self) -> Array:
        return np.asarray(abs(self.measurement_noise).sum(axis=1) + self.measurement_rounding)


@functools.lru_cache(maxsize=16)
def model_of(system: System) -> Model:
    with SYMBOLIC_LOCK:
        return Model(system)


def with_box(generators: Array, box: Array) -> Array:
    """The generators of a zonotope plus a box, with axis-aligned columns merged into the box."""
    aligned = np.count_nonzero(generators, axis=0) <= 1
    merged = box + abs(generators[:, aligned]).sum(axis=1)
    return np.hstack([np.diag(merged), generators[:, ~aligned]])
