"""The paper's safety NLP in do-mpc, for a system with box constraints."""

import warnings
from typing import Any

import casadi as ca
import numpy as np
from reference_nlp import LEAST_START, Problem

import rpofsf_gym as rp
from rpofsf_gym._search.planning.nlp import ending_radius
from rpofsf_gym._support.validation import Array
from rpofsf_gym._trusted.certificate import proof_of
from rpofsf_gym._trusted.tubes.lyapunov import LyapunovTube

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # it lists its own optional features
    import do_mpc


class DoMpc:
    """do-mpc pins the initial state, so the free start is an input that acts in step 0 only."""

    def __init__(self, certificate: rp.Certificate) -> None:
        system, tube, horizon = certificate.system, proof_of(certificate).tube, certificate.horizon
        assert isinstance(tube, LyapunovTube)
        self._tube, gain, home = tube, tube.feedback_gains[0], tube.ending.homes[0]
        n, size, rate = system.n_states, len(tube.model.limits.rows), certificate.constants["rho_s"]
        model = do_mpc.model.Model("discrete")

        def variables(kind: str, **sizes: int) -> list[Any]:
            return [model.set_variable(kind, name, (rows, 1)) for name, rows in sizes.items()]

        state, radius = variables("_x", state=n, radius=1)
        action, offset, start = variables("_u", action=size - n, offset=n, start=1)
        first, last, margin, target, ending = variables(
            "_tvp", first=1, last=1, margin=size, target=size - n, ending=1
        )
        waived, growth = variables("_tvp", waived=n)[0], tube.per_prediction
        planned, s = state + first * offset, radius + first * start
        following = system.dynamics(planned, action)
        model.set_rhs("state", following)
        model.set_rhs("radius", rate * s)
        point, (low, high) = ca.vertcat(planned, action), tube.model.limits.box
        reach = (margin + growth * s) * ca.vertcat(1 - waived, ca.DM.ones(size - n))
        end = ca.sumsqr(tube.ending.metrics[0] @ (following - home[:n]))
        rows = ca.vertcat(
            point + reach - high,
            low + reach - point,
            ca.sumsqr(tube.start_metric @ offset) / start - start,
            last * (end - (ending - (growth / tube.ending.reaches[0]).max() * rate * s) ** 2)
            + last
            - 1,
        )
        error = first * ca.sumsqr(action - gain @ offset - target)
        model.set_expression("rows", rows)
        model.set_expression("cost", error + (1 - first) * (ca.sumsqr(offset) + (start - 1) ** 2))
        model.setup()

        self._mpc = mpc = do_mpc.controller.MPC(model)
        mpc.settings.n_horizon, mpc.settings.t_step = horizon, 1.0
        mpc.settings.supress_ipopt_output()
        mpc.set_objective(mterm=ca.DM(0), lterm=model.aux["cost"])
        mpc.set_rterm(action=0.0)
        mpc.set_nl_cons("rows", model.aux["rows"], ub=0)
        mpc.bounds["lower", "_u", "start"] = LEAST_START
        self._values = mpc.get_tvp_template()
        mpc.set_tvp_fun(lambda time: self._values)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # it calls NumPy on CasADi's values
            mpc.setup()
        mpc.u0["start"] = 1.0
        mpc.set_initial_guess()
        self._gain, self._horizon = gain, horizon

    def arguments(self, problem: Problem) -> Array:
        flags, n = np.eye(self._horizon + 1), len(problem.estimate.centre)
        columns = [
            flags[:, [0, self._horizon - 1]],
            problem.margins,
            np.tile(
                [*problem.proposed, ending_radius(self._tube, problem.margins[-1])], (len(flags), 1)
            ),
            problem.estimate.known_safe * flags[:, [0] * n],
        ]
        self._values.master = ca.DM(np.hstack(columns).ravel())
        return np.append(problem.estimate.centre, 0.0)

    def solve(self, arguments: Array) -> Array:
        return self._mpc.make_step(arguments).ravel()

    def action(self, solution: Array, arguments: Array) -> Array | None:
        m, n = self._gain.shape
        succeeded = self._mpc.solver_stats["success"]
        return solution[:m] - self._gain @ solution[m : m + n] if succeeded else None
