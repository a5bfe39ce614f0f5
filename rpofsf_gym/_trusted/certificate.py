"""A proved design for one system."""

import os
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NoReturn

from .._model.system import System
from .._support import validation as check
from .._support.errors import CertificateError
from .._support.kernel import Shared
from .._support.validation import Array, frozen
from .certificate_file import StoredDesign, read_design, write_design
from .design import prove
from .model import model_of
from .tubes.tube import Tube


class Certificate(Shared):
    """Gains, a tube and a terminal set, proved for a system. Immutable; share it between envs.

    Get one from `synthesize` or `Certificate.load`.

    Attributes:
        system: The system that it is proved for.
        method: "reachable", "lyapunov" or "local".
        horizon: The number of steps in a plan.
    """

    system: System
    method: str
    horizon: int
    _stored: StoredDesign
    _tube: Tube

    def __init__(self, system: System, stored: StoredDesign) -> None:
        check.require_type("system", system, System)
        arrays = {name: frozen(array) for name, array in stored.arrays.items()}
        vars(self).update(
            system=system,
            method=stored.method,
            horizon=stored.horizon,
            _stored=stored._replace(arrays=arrays),
            _tube=prove(model_of(system), stored.method, arrays),
        )

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"a Certificate is immutable; cannot set {name!r}")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"a Certificate is immutable; cannot delete {name!r}")

    @property
    def equilibrium(self) -> tuple[Array, Array]:
        """The `(x, u)` around which every plan ends."""
        return frozen(self._tube.terminal.state), frozen(self._tube.terminal.action)

    @property
    def constants(self) -> Mapping[str, float]:
        """The method's rates and gains, by name."""
        return MappingProxyType(self._tube.constants)

    @property
    def margins(self) -> Mapping[str, float]:
        """How far the steady tube keeps a plan from each state, input and linear constraint."""
        tube = self._tube
        return dict(zip(tube.model.limits.names, tube.steady_margins.tolist(), strict=True))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write what the search found as JSON, atomically."""
        write_design(path, self._stored)

    @classmethod
    def load(cls, path: str | os.PathLike[str], system: System) -> "Certificate":
        """Read a saved certificate, and prove it again for `system`.

        Raises:
            CertificateError: The file is unreadable, was changed, or does not hold for `system`.
        """
        stored = read_design(path)
        try:
            return cls(system, stored)
        except CertificateError as error:
            raise CertificateError(f"{path} does not hold for this system: {error}") from None

    def __repr__(self) -> str:
        return f"Certificate(method={self.method!r}, horizon={self.horizon}, {self.system!r})"

    def __str__(self) -> str:
        limits, (state, action) = self._tube.model.limits, self.equilibrium
        room = limits.room(self._tube.terminal.design.equilibrium)
        width = max(map(len, [*limits.names, *limits.curved_names, "constraint"]))
        rows = zip(limits.names, self._tube.steady_margins, room, strict=True)
        return "\n".join(
            [
                f"Certificate: method {self.method}, horizon {self.horizon}",
                f"  equilibrium  x = {_listed(state)}, u = {_listed(action)}",
                "  " + ", ".join(f"{name} {value:.3g}" for name, value in self.constants.items()),
                f"  {'constraint':<{width}}  steady margin  share of the room",
                *(f"  {name:<{width}}  {m:>13.4g}  {m / r:>17.1%}" for name, m, r in rows),
                *(f"  {name:<{width}}  holds on the tube's box" for name in limits.curved_names),
            ]
        )


def _listed(values: Array) -> str:
    return "[" + ", ".join(f"{value + 0.0:.4g}" for value in values) + "]"
