"""The full safety NLP, written the textbook way and apart from the library's planners.

It shares only numbers with the library: the model, the gains and the margins of each step.
"""

from typing import Any, NamedTuple

import casadi as ca
import gymnasium as gym
import numpy as np

import rpofsf_gym as rp
from rpofsf_gym._support.validation import Array
from rpofsf_gym._trusted.checker import AcceptedPlan
from rpofsf_gym._trusted.tubes.local import LocalTube
from rpofsf_gym._trusted.tubes.local_margins import PlanMargins
from rpofsf_gym._trusted.tubes.tube import KNOWN_SAFE

# A smaller floor under the size of the free start slows IPOPT down.
LEAST_START = 1e-4


class Problem(NamedTuple):
    """One step's safety problem, with the margins that the planner had, and its answer."""

    estimate: Array
    margins: Array
    known_safe: bool
    proposed: Array
    decision: rp.Decision
    plan: AcceptedPlan


def record(env: gym.Env[Any, Any], certificate: rp.Certificate, actions: Array) -> list[Problem]:
    """Run the library's filter in closed loop, and keep the problem of each step."""
    safety_filter, problems = rp.SafetyFilter(certificate, action_dtype=np.float32), []
    safety_filter.reset(env.reset(seed=0)[0])
    for action in actions:
        decision, plan = safety_filter.certify(action), safety_filter._plan
        assert plan is not None
        margins = safety_filter._planner.checker.sizer.expected.copy()
        known_safe = bool(safety_filter._estimator.estimate[KNOWN_SAFE])
        question = safety_filter.estimate, margins, known_safe, action
        problems.append(Problem(*question, decision, plan))
        y, _, terminated, truncated, _ = env.step(decision.action)
        safety_filter.observe(y)
        if terminated or truncated:
            safety_filter.reset(env.reset()[0])
    return problems


def in_hindsight(certificate: rp.Certificate, problem: Problem) -> Problem:
    """With the accepted plan's margins, without the coarser ones that an early handover leaves."""
    tube, plan = certificate._tube, problem.plan
    if not isinstance(tube, LocalTube):
        return problem._replace(margins=plan.margins)
    margins = PlanMargins(tube, certificate.horizon, plan.estimate, plan.points.copy())
    margins.prove(hand_over_early=False)
    return problem._replace(margins=margins.proved)


class ReferenceNlp:
    """Multiple shooting, built once. The paper's tube adds a free start and its state `s`."""

    def __init__(self, certificate: rp.Certificate, solver: str = "ipopt") -> None:
        system, tube, horizon = certificate.system, certificate._tube, certificate.horizon
        n, m, limits = system.n_states, system.n_inputs, tube.model.limits
        self._n, self._m, self._free = n, m, tube.start_metric is not None
        growth = tube.offset_growth(horizon)
        opti = ca.Opti()
        estimate, target, waived = opti.parameter(n), opti.parameter(m), opti.parameter()
        margins = opti.parameter(growth.size)
        states, inputs = [], []
        for step in range(horizon + 1):
            states.append(opti.variable(n + self._free))
            inputs += [opti.variable(m)] if step < horizon else []

        rows, size = len(limits.rows), n + m
        offset = states[0][:n] - estimate
        for step, (state, action) in enumerate(zip(states, inputs, strict=False)):
            following, point = system.dynamics(state[:n], action), ca.vertcat(state[:n], action)
            margin = margins[step * rows : (step + 1) * rows]
            if self._free:
                following = ca.vertcat(following, certificate.constants["rho_s"] * state[n])
                margin += growth[:rows] * state[n]
            opti.subject_to(states[step + 1] == following)
            if step == 0 and self._free:
                square = ca.sumsqr(tube.start_metric @ offset)
                # IPOPT does best on the convex form, on which Fatrop can loop for ever.
                convex = square / state[n] <= state[n]
                opti.subject_to(convex if solver == "ipopt" else square <= state[n] ** 2)
                opti.subject_to(state[n] >= LEAST_START)
            elif step == 0:
                opti.subject_to(state == estimate)
            reach = margin[:size] * (1 - waived * ca.DM((np.arange(size) < n) * float(step == 0)))
            low, high = limits.box[0] + reach, limits.box[1] - reach
            if self._free:
                opti.subject_to(point >= low)
                opti.subject_to(point <= high)
            else:
                opti.subject_to(opti.bounded(low, point, high))
            if system.constraints is not None:
                linear = (limits.rows @ point + margin - limits.high)[size:, 0]
                further = ca.vertcat(linear, limits.curved(point, margin[:size]))
                opti.subject_to(
                    further <= (1e3 * waived * ca.DM(1.0 * limits.state_only) if step == 0 else 0)
                )
        radius = margins[-1]
        if self._free:
            radius += growth[-1] * states[-1][n] / certificate.constants["rho_s"] ** horizon
        ending = tube.terminal.metric @ (states[-1][:n] - tube.terminal.state)
        opti.subject_to(ca.sumsqr(ending) <= radius**2)
        applied = inputs[0] - tube.feedback_gain @ offset if self._free else inputs[0]
        opti.minimize(ca.sumsqr(applied - target))

        options: dict[str, Any] = {"expand": True, "print_time": False}
        if solver == "ipopt":
            options["detect_simple_bounds"] = True
            options["ipopt"] = {"print_level": 0, "sb": "yes", "max_iter": 300}
        else:
            options |= {
                "structure_detection": "auto",
                "fatrop": {"print_level": 0, "max_iter": 300},
            }
            options["equality"] = _equalities(opti)
        parameters = ca.vertcat(estimate, target, waived, margins)
        problem = {"x": opti.x, "p": parameters, "f": opti.f, "g": opti.g}
        self._solver = ca.nlpsol("reference", solver, problem, options)
        self._bounds = ca.Function("bounds", [parameters], [opti.lbg, opti.ubg]).expand()
        self._applied = ca.Function("applied", [opti.x, parameters], [applied]).expand()
        self._last: Array | None = None

    def arguments(self, problem: Problem, from_library: bool = False) -> dict[str, Any]:
        """The solver's inputs, warm-started from its own last solution or the library's plan."""
        p = np.concatenate(
            [problem.estimate, problem.proposed, [problem.known_safe], problem.margins]
        )
        width = self._n + self._free + self._m
        if from_library or self._last is None or not problem.known_safe:
            stages = np.insert(problem.plan.points, [self._n] * self._free, 1e-2, axis=1)
            guess = stages.ravel()[: -self._m]
        else:
            guess = np.concatenate([self._last[width:], self._last[-width:]])
        low, high = self._bounds(p)
        return {"x0": ca.DM(guess), "p": ca.DM(p), "lbg": low, "ubg": high}

    def solve(self, arguments: dict[str, Any]) -> Any:
        return self._solver(**arguments)["x"]

    def action(self, solution: Any, arguments: dict[str, Any]) -> Array | None:
        """The action of a solution, or None if the solver failed."""
        succeeded = self._solver.stats()["success"]
        self._last = solution.full().ravel() if succeeded else None
        return self._applied(solution, arguments["p"]).full().ravel() if succeeded else None

    def closest(self, problem: Problem) -> Array | None:
        """The optimal action, searched for from the library's plan and else from the last one."""
        for from_library in (True, False):
            arguments = self.arguments(problem, from_library)
            action = self.action(self.solve(arguments), arguments)
            if action is not None:
                return action
        return None


def _equalities(opti: Any) -> list[bool]:
    gap = ca.Function("gap", [opti.p], [opti.ubg - opti.lbg])(0.01)
    return [bool(width == 0) for width in gap.full().ravel()]
