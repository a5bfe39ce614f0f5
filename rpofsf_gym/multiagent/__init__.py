"""Several agents in one PettingZoo env. It needs the `pettingzoo` extra."""

from .._support.validation import require_extra

require_extra("pettingzoo", "pettingzoo")

from ._swap import SwapEnv  # noqa: E402
from ._wrapper import OutputFeedbackSafetyWrapper  # noqa: E402

__all__ = ["OutputFeedbackSafetyWrapper", "SwapEnv"]
