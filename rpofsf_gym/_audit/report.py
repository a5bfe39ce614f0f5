"""What an audit found."""

import dataclasses
from typing import NamedTuple


class Finding(NamedTuple):
    """One thing that went wrong.

    Attributes:
        kind: "mismatch" if the plant does not behave as declared, "violation" if a constraint
            was broken, "dropout" if a missing measurement ended the guarantee, or "start" if no
            safe plan exists from the initial states.
        where: "env" or "model".
        step: The number of steps of that part until then.
        message: What happened.
    """

    kind: str
    where: str
    step: int
    message: str


@dataclasses.dataclass(frozen=True)
class AuditReport:
    """The result of `audit`. It is true if the audit passed.

    Attributes:
        findings: What went wrong.
        env_steps: The number of steps taken on the env.
        model_steps: The number of steps taken on the model.
        closest_approach: The least distance of the model's state from a bound, in half-widths of
            the state box. A large one means that the hunt was weak; a negative one, a violation.
        longest_ending: The most steps on end for which an ending served, with no new plan.
    """

    findings: tuple[Finding, ...]
    env_steps: int
    model_steps: int
    closest_approach: float
    longest_ending: int = 0

    @property
    def passed(self) -> bool:
        return not self.findings

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        headline = (
            f"Audit {'passed' if self.passed else 'FAILED'}: {self.env_steps} steps on the env and "
            f"{self.model_steps} on the model."
        )
        if self.passed:
            return f"{headline} The state came within {self.closest_approach:.2%} of a bound."
        lines = (f"  {f.kind} on the {f.where}, step {f.step}: {f.message}" for f in self.findings)
        return "\n".join([headline, *lines])
