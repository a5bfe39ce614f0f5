"""A proved design for one system."""

import copy
import os
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NoReturn

from .._model.system import System
from .._support import validation as check
from .._support.errors import CertificateError
from .._support.symbolic import Shared
from .._support.validation import Array, frozen
from .certificate_file import StoredDesign, read_design, write_design
from .design import prove
from .formats import is_pinned

_FITTED = (
    "  the noise bounds are estimated from {:,} samples, and assumed: the limits are proved\n"
    "  only for as long as the model's errors stay within them"
)
_NARROW = "  no plan allows for the signals' whole range; these margins are for {:.0%} of it"


class Proof(Shared):
    """A design, and the tube that it proves for a system."""

    def __init__(self, system: System, stored: StoredDesign) -> None:
        self.system, self.method, self.horizon = system, stored.method, stored.horizon
        self.design = {name: frozen(array) for name, array in stored.arrays.items()}
        self.tube = prove(system, stored.method, self.design)

    @property
    def stored(self) -> StoredDesign:
        return StoredDesign(self.method, self.horizon, self.design)

    def with_horizon(self, horizon: int) -> "Proof":
        """A tube holds for any horizon."""
        longer = copy.copy(self)
        longer.horizon = horizon
        return longer


class Certificate(Shared):
    """Gains, a tube and endings, proved for a system. Immutable; share it between envs.

    Get one from `synthesize` or `Certificate.load`.

    Attributes:
        system: The system that it is proved for.
        method: "reachable", "lyapunov" or "local".
        horizon: The most steps in which a plan must reach its ending.
        between_samples: Whether the limits also hold between the samples.
    """

    system: System
    method: str
    horizon: int
    between_samples: bool
    _proof: Proof

    def __init__(self, proof: Proof) -> None:
        check.require_type("proof", proof, Proof)
        vars(self).update(
            system=proof.system,
            method=proof.method,
            horizon=proof.horizon,
            _proof=proof,
            between_samples=proof.tube.model.between_samples,
        )

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"a Certificate is immutable; cannot set {name!r}")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"a Certificate is immutable; cannot delete {name!r}")

    @property
    def equilibrium(self) -> tuple[Array, Array]:
        """The `(x, u)` at which the steady margins hold, and to which the filter steers when it
        has lost the guarantee. If the system names an equilibrium, every plan ends there."""
        point, n = self._proof.tube.ending.homes[0], self.system.n_states
        return frozen(point[:n]), frozen(point[-self.system.n_inputs :])

    @property
    def constants(self) -> Mapping[str, float]:
        """The method's rates and gains, by name."""
        return MappingProxyType(self._proof.tube.constants)

    @property
    def margins(self) -> Mapping[str, float]:
        """How far the steady tube keeps a plan from each state, input and linear constraint."""
        tube = self._proof.tube
        rows = zip(tube.model.limits.names, tube.steady_margins[0].tolist(), strict=True)
        assumed = tube.model.system.state_names[self.system.n_states :]
        return {name: margin for name, margin in rows if name not in assumed}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write what the search found as JSON, atomically."""
        write_design(path, self._proof.stored)

    @classmethod
    def load(cls, path: str | os.PathLike[str], system: System) -> "Certificate":
        """Read a saved certificate, and prove it again for `system`.

        Raises:
            CertificateError: The file is unreadable, was changed, or does not hold for `system`.
        """
        check.require_type("system", system, System)
        stored = read_design(path)
        try:
            return cls(Proof(system, stored))
        except CertificateError as error:
            raise CertificateError(f"{path} does not hold for this system: {error}") from None

    def __repr__(self) -> str:
        return f"Certificate(method={self.method!r}, horizon={self.horizon}, {self.system!r})"

    def __str__(self) -> str:
        tube, (state, action) = self._proof.tube, self.equilibrium
        limits, ends, margins = tube.model.limits, tube.ending.description, self.margins
        room = limits.room(tube.ending.homes[0])
        ends = "at the equilibrium" if is_pinned(self._proof.design) else ends
        steps = self.system.episode_steps
        ends = "with the episode" if self.horizon > (steps or self.horizon) else ends
        width = max(map(len, [*limits.names, *limits.curved_names, "constraint"]))
        rows = [(k, margins[k], r) for k, r in zip(limits.names, room, strict=True) if k in margins]
        return "\n".join(
            [
                f"Certificate: method {self.method}, horizon {self.horizon}; plans end {ends}",
                *[f"  the guarantee ends {steps} steps after a reset"] * (steps is not None),
                *([_FITTED.format(self.system.fitted_to)] if self.system.fitted_to else []),
                *[_NARROW.format(tube.model.signal_share)] * (tube.model.signal_share < 1),
                f"  equilibrium  x = {_listed(state)}, u = {_listed(action)}",
                *["  " + ", ".join(f"{k} {value:.3g}" for k, value in self.constants.items())]
                * bool(self.constants),
                f"  {'constraint':<{width}}  steady margin  share of the room",
                *(
                    f"  {name:<{width}}  {m:>13.4g}  {m / r if r > 0 else 0:>17.1%}"
                    for name, m, r in rows
                ),
                *(f"  {name:<{width}}  holds on the tube's box" for name in limits.curved_names),
            ]
        )


def proof_of(certificate: Certificate) -> Proof:
    """What the library needs of a certificate, which is not part of its interface."""
    return vars(certificate)["_proof"]


def _listed(values: Array) -> str:
    return "[" + ", ".join(f"{value + 0.0:.4g}" for value in values) + "]"
