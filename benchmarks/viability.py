"""The share of the cart-pole's viable states from which the filter certifies a plan.

A state is viable if, without noise, the linearised plant can keep its limits for 200 steps from
there, by a linear program. The filter then starts from that state, known exactly.
"""

import numpy as np
import scipy.optimize
import scipy.sparse as sparse
from harness import CART, show, system_of

import rpofsf_gym as rp
from rpofsf_gym._support.validation import Array
from rpofsf_gym._trusted.model import model_of

STEPS, STATES = 200, 1500


def viable_states(system: rp.System, count: int) -> list[Array]:
    n, model = system.n_states, model_of(system)
    size = n + system.n_inputs
    dynamics = sparse.kron(sparse.eye(STEPS, STEPS + 1, 1), np.eye(n, size)) - sparse.kron(
        sparse.eye(STEPS, STEPS + 1), model.dynamics.slope_at(np.zeros(size))
    )
    bounds, found = np.tile(np.transpose(model.limits.box), (STEPS + 1, 1)), []
    low, high = system.state_bounds
    for state in np.random.default_rng(0).uniform(low, high, (count, n)):
        bounds[:n] = state[:, None]
        zeros = np.zeros(dynamics.shape[0])
        if scipy.optimize.linprog(
            0 * bounds[:, 0], A_eq=dynamics, b_eq=zeros, bounds=bounds
        ).success:
            found.append(state)
    return found


def certified_share(certificate: rp.Certificate, states: list[Array]) -> float:
    safety_filter, certified = rp.SafetyFilter(certificate), 0
    for state in states:
        try:
            y = certificate.system.output(state).full().ravel()
            safety_filter.reset(y, initial_state=(state, state))
        except rp.UncertifiableStartError:
            continue
        certified += safety_filter.certified
    return certified / len(states)


if __name__ == "__main__":
    certificate = rp.synthesize(system_of(CART))
    states = viable_states(certificate.system, STATES)
    row = [certificate.horizon, len(states), f"{certified_share(certificate, states):.1%}"]
    show(f"{CART}, {STATES} random states", ["horizon", "viable", "certified"], [row])
