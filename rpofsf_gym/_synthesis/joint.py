"""The searches for the joint tubes."""

from .._errors import CertificateError
from .._progress import Progress
from .._validation import Array
from .anchor import Anchor
from .gains import GainTuner
from .terminal import find_terminal


def design_reachable(anchor: Anchor, progress: Progress) -> dict[str, Array]:
    tuner = GainTuner(anchor, anchor.model.dynamics.slopes, anchor.model.output.slopes)
    tuner.try_grid()
    return _finish(anchor, tuner, progress)


def _finish(anchor: Anchor, tuner: GainTuner, progress: Progress) -> dict[str, Array]:
    progress("tuning the gains")
    tuner.refine()
    if not tuner.margins.max() < float("inf"):
        raise CertificateError("no gains were found that make the errors decay")
    feedback, observer = tuner.gains
    progress("finding the terminal set")
    terminal = find_terminal(anchor, tuner.margins, feedback)
    return {"feedback_gain": feedback, "observer_gain": observer, **terminal}
