"""Plants with signals: a car behind another, a robot among people, and a heated room."""

from typing import Any

import numpy as np

import rpofsf_gym as rp

CAR_DT, GAP, LEAD_BRAKING = 0.2, 2.0, 6.0
ROBOT_DT, CLEARANCE, STANDING, WALKING, HALL = 0.1, 0.5, 0.1, 0.5, 5.0
OUTDOORS, COMFORT = (-10.0, 15.0), (19.0, 24.0)


def cruise_control() -> rp.System:
    """On an endless road. The signal is the position of the rear of the car ahead."""
    return rp.System(
        dynamics=rp.rk4(lambda x, u: [x[1], u[0]], CAR_DT),
        output=lambda x: x,
        state_bounds=([-np.inf, -1.0], [np.inf, 40.0]),
        input_bounds=([-5.0], [2.5]),
        process_noise=[0.002, 0.02],
        measurement_noise=[0.05, 0.05],
        initial_state=([0.0, 0.0], [0.0, 25.0]),
        constraints=lambda x, u, s: [s[0] - x[0] >= GAP],
        signals=(-np.inf, np.inf),
        state_names=["position", "speed"],
    )


def robot_among_people(people: int = 8) -> rp.System:
    """A point mass. It keeps its distance from each person, or else it all but stands."""

    def clear_or_standing(x: Any, u: Any, s: Any) -> list[Any]:
        is_standing = np.hypot(x[2], x[3]) <= STANDING
        distances = [np.hypot(x[0] - s[2 * k], x[1] - s[2 * k + 1]) for k in range(people)]
        return [(distance >= CLEARANCE) | is_standing for distance in distances]

    return rp.System(
        dynamics=rp.rk4(lambda x, u: [x[2], x[3], u[0], u[1]], ROBOT_DT),
        output=lambda x: x,
        state_bounds=([-HALL, -HALL, -1.5, -1.5], [HALL, HALL, 1.5, 1.5]),
        input_bounds=([-3.0, -3.0], [3.0, 3.0]),
        process_noise=[0.0005, 0.0005, 0.01, 0.01],
        measurement_noise=[0.01, 0.01, 0.01, 0.01],
        initial_state=([-4.5, -4.0, 0.0, 0.0], [-4.0, 4.0, 0.0, 0.0]),
        constraints=clear_or_standing,
        signals=([-HALL] * 2 * people, [HALL] * 2 * people),
        state_names=["x", "y", "vx", "vy"],
    )


def heated_room(is_foretold: bool = True) -> rp.System:
    """The air and the walls, in steps of a quarter of an hour. Only the air is measured."""

    def rates(x: Any, u: Any, outdoors: Any) -> list[Any]:
        air, walls = x[0], x[1]
        heating = 12.0 * u[0] + 0.8 * (walls - air) + 0.2 * (outdoors[0] - air)
        return [heating, 0.1 * (air - walls) + 0.01 * (outdoors[0] - walls)]

    by_forecast = {"dynamics": rp.rk4(lambda x, u, s: rates(x, u, s), 0.25), "signals": OUTDOORS}
    blind = {"dynamics": rp.rk4(lambda x, u, w: rates(x, u, w), 0.25), "disturbances": OUTDOORS}
    return rp.System(
        output=lambda x: [x[0]],
        state_bounds=([COMFORT[0], 10.0], [COMFORT[1], 30.0]),
        input_bounds=([0.0], [1.0]),
        process_noise=[0.02, 0.005],
        measurement_noise=[0.05],
        initial_state=([21.0, 19.5], [22.0, 20.0]),
        state_names=["air", "walls"],
        **(by_forecast if is_foretold else blind),
    )
