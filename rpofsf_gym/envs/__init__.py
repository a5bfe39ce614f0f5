"""Built-in environments. Importing the package registers them with Gymnasium."""

import gymnasium as gym

from ._cart_pole import CartPoleEnv
from ._mass_spring_damper import MassSpringDamperEnv
from ._navigation import NavigationEnv
from ._planar_quadrotor import PlanarQuadrotorEnv
from ._plant import PlantEnv
from ._quadrotor import QuadrotorEnv

__all__ = [
    "CartPoleEnv",
    "MassSpringDamperEnv",
    "NavigationEnv",
    "PlanarQuadrotorEnv",
    "PlantEnv",
    "QuadrotorEnv",
]

gym.register("rpofsf/MassSpringDamper-v0", f"{__name__}:MassSpringDamperEnv", max_episode_steps=100)
gym.register("rpofsf/CartPole-v0", f"{__name__}:CartPoleEnv", max_episode_steps=200)
gym.register("rpofsf/PlanarQuadrotor-v0", f"{__name__}:PlanarQuadrotorEnv", max_episode_steps=200)
gym.register("rpofsf/Navigation-v0", f"{__name__}:NavigationEnv", max_episode_steps=100)
gym.register("rpofsf/Quadrotor-v0", f"{__name__}:QuadrotorEnv", max_episode_steps=200)
