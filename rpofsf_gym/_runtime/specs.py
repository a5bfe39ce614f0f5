"""The wrapper's arguments as an env's `spec` records them.

Each stays the very object, so that `spec.make()` proves nothing twice. To `spec.to_json()` it is a
dictionary, from which it can be made again.
"""

import functools
import importlib
import numbers
from typing import Any, Self

import casadi as ca
import numpy as np

from .._model.integrators import Flow, flow_of, with_flow
from .._model.system import System, fields_of
from .._support.errors import InvalidInputError
from .._support.symbolic import SYMBOLIC_LOCK, built_once
from .._trusted.certificate import Certificate, Proof, proof_of
from .._trusted.certificate_file import content_of, parse_design

_FUNCTIONS = "dynamics", "output", "constraints"


class Recorded(dict[str, Any]):
    """`dataclasses.asdict` makes one from its items alone, with no `value`."""

    def __init__(self, description: Any, value: Any = None) -> None:
        super().__init__(description)
        self.value = value

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


def recorded(value: Any) -> Any:
    if isinstance(value, Certificate):
        return Recorded(_described(proof_of(value)), value)
    if callable(value):
        where = {
            "module": getattr(value, "__module__", ""),
            "name": getattr(value, "__qualname__", ""),
        }
        return Recorded(where, value)
    return (
        value.item()
        if isinstance(value, np.generic) and isinstance(value, numbers.Number)
        else value
    )


def certificate_from(value: Any) -> Any:
    if isinstance(value, Recorded) and value.value is not None:
        return value.value
    if not (isinstance(value, dict) and "system" in value):
        return value
    fields = {name: _loaded(name, field) for name, field in value["system"].items()}
    if value["flow"] is not None:
        flow = Flow(_loaded("dynamics", value["flow"][0]), value["flow"][1])
        fields["dynamics"] = with_flow(fields["dynamics"], flow)
    return Certificate(Proof(System(**fields), parse_design(value)))


def function_from(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if isinstance(value, Recorded) and value.value is not None:
        return value.value
    try:
        return functools.reduce(
            getattr, value["name"].split("."), importlib.import_module(value["module"])
        )
    except (ImportError, AttributeError, KeyError, ValueError) as error:
        raise InvalidInputError(
            f"measurement: expected a function that can be imported, got {value}. For a spec that "
            "goes through JSON, define it at the top level of a module."
        ) from error


@built_once
def _described(proof: Proof) -> dict[str, Any]:
    system, flow = {}, flow_of(proof.system.dynamics)
    for name, field in fields_of(proof.system).items():
        is_pair = isinstance(field, tuple)
        if isinstance(field, ca.Function):
            system[name] = field.serialize()
        else:
            system[name] = (
                [np.asarray(part).tolist() for part in field]
                if is_pair
                else np.asarray(field).tolist()
            )
    return content_of(proof.stored) | {
        "system": system,
        "flow": flow and [flow.ode.serialize(), flow.dt],
    }


def _loaded(name: str, field: Any) -> Any:
    if name in _FUNCTIONS and field is not None:
        with SYMBOLIC_LOCK:
            return ca.Function.deserialize(field)
    return np.array(field) if name.endswith("noise") else field
