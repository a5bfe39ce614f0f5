"""Choosing an estimator for a certificate."""

from .._search.moving_horizon import WindowFit
from .._support.symbolic import built_once
from .._support.validation import as_choice
from .._trusted.certificate import Proof
from .._trusted.estimation.bank import BankEstimator
from .._trusted.estimation.base import Estimator
from .._trusted.estimation.luenberger import LuenbergerEstimator
from .._trusted.estimation.moving_horizon import MovingHorizonEstimator
from .._trusted.estimation.observer import Observer
from .._trusted.estimation.set_membership import SetEstimator
from .._trusted.model import Model, model_of

ESTIMATORS = ("auto", "set", "luenberger", "mhe")


def make_estimator(name: str, proof: Proof, use_solver: bool = True) -> Estimator:
    # The estimator follows every state, also those that the tube ignores.
    tube, model = proof.tube, model_of(proof.system, order=proof.tube.model.order)
    if as_choice("estimator", name, ESTIMATORS) == "auto":
        name = "set" if tube.observer is None else "mhe"
    if name == "set":
        return (BankEstimator if model.system.stands_for("p").any() else SetEstimator)(model)
    observer = tube.observer or _own_observer(model)
    if name == "luenberger":
        return LuenbergerEstimator(observer)
    metric = observer.metric if tube.start_metric is None else tube.start_metric
    return MovingHorizonEstimator(observer, metric, WindowFit(observer) if use_solver else None)


@built_once
def _own_observer(model: Model) -> Observer:
    """The paper's observer, for a certificate that holds none."""
    # cvxpy takes a second to import, and only a search needs it.
    from .._search.synthesis.lyapunov import find_observers

    return find_observers(model)[0]
