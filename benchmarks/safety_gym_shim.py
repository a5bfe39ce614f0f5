"""Runs Safety-Gymnasium 1.0.0, which pins old versions, beside today's. No task is changed.

`make safety-gym` installs it, by `pip install --no-deps safety-gymnasium==1.0.0 xmltodict pyyaml`.
"""

import dataclasses
import functools
import importlib
import importlib.util
import re
import sys
import types
from typing import Any
from unittest import mock

import mujoco
import numpy as np
import yaml

import rpofsf_gym as rp


def make_task(env_id: str) -> Any:
    """The `Builder` that `safety_gymnasium.make` would wrap. Its actions must be ndarrays."""
    if not (name := re.fullmatch(r"Safety(Point|Car)[A-Za-z]+\d-v0", env_id)):
        raise rp.InvalidInputError(f"env_id: expected one like SafetyPointGoal1-v0, got {env_id!r}")
    with np.errstate(over="ignore"):
        return _builder_class()(env_id, {"agent_name": name[1]})


@functools.cache
def _builder_class() -> Any:
    if "safety_gymnasium" not in sys.modules:
        if (spec := importlib.util.find_spec("safety_gymnasium")) is None:
            raise rp.MissingExtraError("Safety-Gymnasium is missing. Run `make safety-gym`")
        # Its `__init__` needs a part of Gymnasium that is gone, so the package is left unrun.
        sys.modules["safety_gymnasium"] = importlib.util.module_from_spec(spec)
    # It passes a joint's index as an array of one, which MuJoCo no longer takes.
    find_joint = mujoco.MjModel.jnt
    mujoco.MjModel.jnt = lambda model, key: find_joint(model, np.asarray(key).item())
    with mock.patch("dataclasses.dataclass", _taking_array_defaults(dataclasses.dataclass)):
        builder = importlib.import_module("safety_gymnasium.builder").Builder
    vars(sys.modules["safety_gymnasium.world"])["yaml"] = types.SimpleNamespace(
        load=_assets_with_a_plain_sky, FullLoader=yaml.SafeLoader
    )
    return builder


def _assets_with_a_plain_sky(file: Any, **options: Any) -> Any:
    """Each reset would decode a picture of the sky, which takes as long as 600 steps."""
    assets = yaml.load(file, **options)
    size = {"@width": "8", "@height": "8"}
    assets["textures"]["skybox"] = {"@type": "skybox", "@builtin": "gradient", **size}
    return assets


def _taking_array_defaults(dataclass: Any) -> Any:
    """Since Python 3.11 an array must come from a factory."""

    def decorate(cls: Any = None, **options: Any) -> Any:
        if cls is None:
            return functools.partial(decorate, **options)
        for name in vars(cls).get("__annotations__", {}):
            if isinstance(default := vars(cls).get(name), np.ndarray):
                setattr(cls, name, dataclasses.field(default_factory=default.copy))
        return dataclass(cls, **options)

    return decorate
