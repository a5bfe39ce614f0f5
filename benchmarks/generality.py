"""Of randomly varied plants whose linearised tube is small, the share that certify and run.

python benchmarks/generality.py [FIRST_SEED [COUNT]]

Each seed draws a plant, and varies its units, sample time, parameters, limits and noise. Use fresh
seeds: a search that was tuned to some tells nothing by passing them.
"""

import sys
import time
import warnings
from typing import Any

import casadi as ca
import numpy as np
from harness import show
from plants import survey, zoo
from zoo_table import stress

import rpofsf_gym as rp
from rpofsf_gym._model.noise import noise_matrix
from rpofsf_gym._search.synthesis.anchor import find_anchor
from rpofsf_gym._search.synthesis.courses import homes_at
from rpofsf_gym._search.synthesis.refusals import narrowest_without_remainders
from rpofsf_gym._search.synthesis.steady_tubes import TrialTube, coarse_weights
from rpofsf_gym._support.errors import CertificateError
from rpofsf_gym._support.validation import Array
from rpofsf_gym._trusted.model import model_of

PLANTS = (
    survey.furuta, survey.race_car, survey.vessel, survey.wind_turbine, survey.neural_pendulum,
    survey.friction_stage, survey.suspension, survey.ball_and_plate, survey.grid_frequency,
    zoo.pendulum, zoo.docking, zoo.point_robot, zoo.lane_keeping, zoo.building, zoo.scg_cartpole,
    zoo.mujoco_reacher, zoo.mujoco_pendulum, zoo.four_tank, zoo.bergman, zoo.pcgym_cstr, zoo.arm,
)  # fmt: skip
_SMALL_TUBE, _STEPS = 1 / 3, 200


def varied(system: rp.System, rng: np.random.Generator) -> rp.System:
    """A shorter sample time scales each state's change in a step. Other masses and gains do too,
    but each state's by a factor of its own."""
    n, m = system.n_states, system.n_inputs

    def drawn(least: float, most: float, size: int) -> Array:
        return np.exp(rng.uniform(np.log(least), np.log(most), size))

    is_angle = np.isin(np.arange(n), system.angles)
    states, inputs = np.where(is_angle, 1.0, drawn(0.01, 100, n)), drawn(0.01, 100, m)
    outputs = drawn(0.01, 100, system.n_outputs) ** (not is_angle.any())
    sample_time = rng.uniform(0.5, 1)
    rates = sample_time * drawn(0.85, 1.15, n)

    def in_new_units(function: ca.Function | None, finish: Any) -> ca.Function | None:
        if function is None:
            return None
        names, arguments = function.name_in(), function.sx_in()
        units = [states, *(1.0 if name in ("w", "p", "c") else inputs for name in names[1:])]
        old = [argument / unit for argument, unit in zip(arguments, units, strict=True)]
        return ca.Function(
            function.name(), arguments, [finish(old[0], function(*old))], names, ["o"]
        )

    def limits(bounds: Any, units: Array, is_kept: Any) -> tuple[Array, Array]:
        """Bounds around zero grow or shrink. Others mark where a model holds, and stay."""
        factors = np.where(is_kept | (bounds[0] * bounds[1] >= 0), 1.0, drawn(0.8, 2.5, len(units)))
        return bounds[0] * factors * units, bounds[1] * factors * units

    def noise(declared: Array, units: Array) -> Array:
        columns = noise_matrix(declared)
        factors = drawn(0.3, 2, 1) * drawn(0.7, 1.4, columns.shape[1])
        return np.asarray(units[:, None] * columns * factors)

    return rp.System(
        dynamics=in_new_units(system.dynamics, lambda x, f: (x + rates * (f - x)) * states),
        output=in_new_units(system.output, lambda x, y: y * outputs),
        constraints=in_new_units(system.constraints, lambda x, rows: rows),
        state_bounds=limits(system.state_bounds, states, is_angle),
        input_bounds=limits(system.input_bounds, inputs, False),
        process_noise=noise(system.process_noise, sample_time * states),
        measurement_noise=noise(system.measurement_noise, outputs),
        initial_state=tuple(
            0.8 * end * states + 0.2 * np.mean(system.initial_state, axis=0) * states
            for end in system.initial_state
        ),
        disturbances=system.disturbances,
        angles=system.angles,
    )


def linearised_share(system: rp.System) -> float:
    """Of the room, that the steady tube takes with no remainder; infinite if there is none."""
    try:
        with np.errstate(all="ignore"):
            shares = []
            for home in homes_at(find_anchor(model_of(system), must_pin=False)):
                try:
                    tube = narrowest_without_remainders(TrialTube(home, coarse_weights(home)))
                    shares.append((tube.linear / home.room).max())
                except CertificateError:
                    continue
            return float(min(shares, default=np.inf))
    except rp.SynthesisError:
        return np.inf


def outcome(system: rp.System) -> str:
    try:
        found = stress(rp.synthesize(system), _STEPS)
    except (rp.SynthesisError, rp.UncertifiableStartError) as error:
        return f"refused: {' '.join(str(error).split())}"[:150]
    if found.violations or found.uncertified:
        return f"FAILED: {found.violations} violations, {found.uncertified} uncertified"
    return f"runs, {found.on_stored_plan:.0%} on the stored plan"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    first, count = [*map(int, sys.argv[1:]), *(0, 100)[len(sys.argv) - 1 :]]
    rows = []
    for seed in range(first, first + count):
        plant = PLANTS[seed % len(PLANTS)]
        system = varied(rp.System(**plant()), np.random.default_rng(seed))
        if (share := linearised_share(system)) < _SMALL_TUBE:
            start, result = time.perf_counter(), outcome(system)
            rows.append(
                [seed, plant.__name__, f"{share:.2f}", f"{time.perf_counter() - start:.0f}", result]
            )
            print(*rows[-1], file=sys.stderr, flush=True)
    show("Varied plants", ["seed", "plant", "linearised share", "s", "outcome"], rows)
    runs = sum(str(row[-1]).startswith("runs") for row in rows)
    print(f"{runs} of {len(rows)} certify and run; {count - len(rows)} more had a larger tube")
