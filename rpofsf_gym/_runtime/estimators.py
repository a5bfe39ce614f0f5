"""Choosing an estimator for a certificate."""

from .._support.kernel import built_once
from .._support.validation import as_choice
from .._trusted.certificate import Certificate
from .._trusted.estimation.base import Estimator
from .._trusted.estimation.luenberger import LuenbergerEstimator
from .._trusted.estimation.moving_horizon import MovingHorizonEstimator
from .._trusted.estimation.observer import Observer
from .._trusted.estimation.set_membership import SetEstimator
from .._trusted.model import Model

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
    from .._search.synthesis.lyapunov import find_observers

    return find_observers(model)[0]
