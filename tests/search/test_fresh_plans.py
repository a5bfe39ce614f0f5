"""Where plans are hard to come by, few steps still fall back on the stored one."""

import numpy as np
import pytest
from plants import vehicles, zoo
from zoo_table import stress

import rpofsf_gym as rp


def car_in_a_corner():
    def ode(x, u):
        return [x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), x[3] * np.tan(u[1]) / 0.33, u[0]]

    return vehicles.accelerating_car() | {
        "dynamics": rp.rk4(ode, 0.05),
        "process_noise": [5e-4, 5e-4, 1e-3, 1e-3],
        "initial_state": zoo.box([0.05, 0.05, 0.1, 0], np.array([-4, -4, 0.7, 0])),
    }


def cart_pole_with_wide_limits():
    plant = zoo.scg_cartpole()
    return plant | {"state_bounds": tuple(5 * np.array(plant["state_bounds"], float))}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "most"),
    [
        (car_in_a_corner, 0.03),
        (vehicles.fixed_wing, 0.03),
        (cart_pole_with_wide_limits, 0.03),
        (zoo.point_robot, 0.001),
    ],
)
def test_bang_bang_actions_get_fresh_plans(plant, most):
    found = stress(rp.synthesize(rp.System(**plant())), 1500)
    assert found.violations == found.uncertified == 0 and found.on_stored_plan < most
