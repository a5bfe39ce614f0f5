"""Choosing an estimator for a certificate."""

from ._certificate import Certificate
from ._estimation.base import Estimator
from ._estimation.luenberger import LuenbergerEstimator
from ._estimation.moving_horizon import MovingHorizonEstimator
from ._estimation.set_membership import SetEstimator
from ._kernel import built_once
from ._proof.model import Model
from ._proof.observer import Observer
from ._validation import as_choice

ESTIMATORS = ("auto", "set", "luenberger", "mhe")


def make_estimator(name: str, certificate: Certificate, use_solver: bool = True) -> Estimator:
    tube = certificate._tube
    if as_choice("estimator", name, ESTIMATORS) == "auto":
        name = "set" if tube.observer is None else "mhe"
    if name == "set":
        return SetEstimator(tube.model)
    observer = tube.observer or _own_observer(tube.model)
    if name == "luenberger":
        return LuenbergerEstimator(observer)
    metric = observer.metric if tube.start_metric is None else tube.start_metric
    return MovingHorizonEstimator(observer, metric, use_solver)


@built_once
def _own_observer(model: Model) -> Observer:
    """The paper's observer, for a certificate that holds none."""
    from ._synthesis.lyapunov import find_observers

    return find_observers(model)[0]
