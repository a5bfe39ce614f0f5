"""The full safety NLP, written the textbook way and apart from the library's planners.

It shares only numbers with the library: the model, the gains, the margins of each step, and the
room for a goal and its miss.
"""

import copy
import functools
from typing import Any, NamedTuple

import casadi as ca
import gymnasium as gym
import numpy as np

import rpofsf_gym as rp
from rpofsf_gym._runtime.loop import FilterLoop
from rpofsf_gym._search.planning.goals import Goals
from rpofsf_gym._search.planning.nlp import curved_at_worst_corners
from rpofsf_gym._support.validation import Array
from rpofsf_gym._trusted.certificate import proof_of
from rpofsf_gym._trusted.plan import Estimate, Plan
from rpofsf_gym._trusted.tubes.lyapunov import LyapunovTube

# A smaller floor under the size of the free start slows IPOPT down.
LEAST_START = 1e-4


class Problem(NamedTuple):
    """One step's safety problem, with the margins that the planner had, and its answer.

    `margins` has a row for each step, and a last one for those that last.
    """

    estimate: Estimate
    margins: Array
    proposed: Array
    decision: rp.Decision
    plan: Plan


def record(env: gym.Env[Any, Any], certificate: rp.Certificate, actions: Array) -> list[Problem]:
    """Run the library's filter in closed loop, and keep the problem of each step."""
    loop, problems = FilterLoop(certificate, action_dtype=np.float32), []
    loop.reset(env.reset(seed=0)[0])
    for action in actions:
        applied, certified, correction, backup_steps = loop.certify(action, "certify")
        decision = rp.Decision(
            applied, certified, correction > 0, correction, backup_steps, loop.tier
        )
        estimate, plan = copy.deepcopy((loop.estimator.estimate, loop.checker.accepted))
        margins = _with_lasting(loop.planner.proposer.guesses.expected, certificate.horizon)
        problems.append(Problem(estimate, margins, action, decision, plan))
        y, _, terminated, truncated, _ = env.step(applied)
        loop.observe(y)
        if terminated or truncated:
            loop.reset(env.reset()[0])
    return problems


def _with_lasting(plan: Plan, horizon: int) -> Array:
    return np.vstack([plan.margins[:horizon], plan.lasting])


def in_hindsight(certificate: rp.Certificate, problem: Problem) -> Problem:
    """With the accepted plan's margins."""
    if certificate.method != "local" or problem.plan.steps != certificate.horizon:
        return problem
    return problem._replace(margins=_with_lasting(problem.plan, certificate.horizon))


class ReferenceNlp:
    """Multiple shooting, built once, for a certificate with one region.

    The paper's tube adds a free start and its state `s`; plans that stop anywhere, a goal.
    """

    def __init__(self, certificate: rp.Certificate, solver: str = "ipopt") -> None:
        proof, system, horizon = proof_of(certificate), certificate.system, certificate.horizon
        tube, ending, limits = proof.tube, proof.tube.ending, proof.tube.model.limits
        n, m, rows = system.n_states, system.n_inputs, len(limits.rows)
        self._n, self._m, self._free, size = n, m, isinstance(tube, LyapunovTube), n + m
        self._roams = not proof.design.get("pinned", True)
        growth = tube.per_prediction if isinstance(tube, LyapunovTube) else np.zeros(rows)
        opti = ca.Opti()
        estimate, target, waived = opti.parameter(n), opti.parameter(m), opti.parameter()
        margins = opti.parameter(rows, horizon + 1)
        states, inputs = [], []
        for step in range(horizon + 1):
            states.append(opti.variable(n + self._free))
            inputs += [opti.variable(m)] if step < horizon else []

        at, reach = ca.SX.sym("point", size), ca.SX.sym("margin", rows)
        linear = (limits.rows @ at + reach - limits.high)[size:, 0]
        curved = curved_at_worst_corners(limits, at, reach[:size])
        further = ca.Function("further", [at, reach], [ca.vertcat(linear, curved)])
        offset = states[0][:n] - estimate
        for step, (state, action) in enumerate(zip(states, inputs, strict=False)):
            following, point = system.dynamics(state[:n], action), ca.vertcat(state[:n], action)
            margin, is_known = margins[:, step], waived * ca.DM(1.0 * (step < limits.delays))
            if self._free:
                following = ca.vertcat(following, certificate.constants["rho_s"] * state[n])
                margin += growth * state[n]
            opti.subject_to(states[step + 1] == following)
            if step == 0 and self._free:
                square = ca.sumsqr(tube.start_metric @ offset)
                # IPOPT does best on the convex form, on which Fatrop can loop for ever.
                convex = square / state[n] <= state[n]
                opti.subject_to(convex if solver == "ipopt" else square <= state[n] ** 2)
                opti.subject_to(state[n] >= LEAST_START)
            elif step == 0:
                opti.subject_to(state == estimate)
            room = margin[:size] * (1 - is_known[:size])
            low, high = limits.box[0] + room, limits.box[1] - room
            if self._free:
                opti.subject_to(point >= low)
                opti.subject_to(point <= high)
            else:
                opti.subject_to(opti.bounded(low, point, high))
            if system.constraints is not None:
                opti.subject_to(further(point, margin) <= 1e3 * is_known[size:])

        goal, extent, lasting = ending.homes[0], ending.reaches[0], margins[:, -1]
        goals = Goals(proof)
        (low, high), (core_low, core_high) = ending.boxes[0], goals.cores[0]
        if self._roams:
            goal, radius = opti.variable(size), opti.variable()
            opti.subject_to(system.dynamics(goal[:n], goal[n:]) == goal[:n])
            opti.subject_to(opti.bounded(1e-3, radius, goals.radii[0]))
            opti.subject_to(
                goal - radius * extent[:size] >= ca.fmax(low + lasting[:size], core_low)
            )
            opti.subject_to(
                goal + radius * extent[:size] <= ca.fmin(high - lasting[:size], core_high)
            )
            if system.constraints is not None:
                opti.subject_to(further(goal, lasting + radius * extent) <= 0)
        else:
            room = np.append(np.minimum(goal - low, high - goal), limits.room(goal)[size:])
            radius = ca.fmin(goals.radii[0], ca.mmin((room - lasting) / extent))
            radius -= (growth / extent).max() * states[-1][n] if self._free else 0
        opti.subject_to(ca.sumsqr(ending.metrics[0] @ (states[-1][:n] - goal[:n])) <= radius**2)
        applied = inputs[0] - tube.feedback_gains[0] @ offset if self._free else inputs[0]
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
        parameters = ca.vertcat(estimate, target, waived, ca.vec(margins))
        problem = {"x": opti.x, "p": parameters, "f": opti.f, "g": opti.g}
        self._solver = ca.nlpsol("reference", solver, problem, options)
        self._problem, self._options = problem, options
        self._bounds = ca.Function("bounds", [parameters], [opti.lbg, opti.ubg]).expand()
        self._applied = ca.Function("applied", [opti.x, parameters], [applied]).expand()
        self._last: Array | None = None

    def arguments(self, problem: Problem, from_library: bool = False) -> dict[str, Any]:
        """The solver's inputs, warm-started from its own last solution or the library's plan."""
        estimate, plan, width = problem.estimate, problem.plan, self._n + self._free + self._m
        known = [estimate.known_safe]
        p = np.concatenate([estimate.centre, problem.proposed, known, problem.margins.ravel()])
        goal = plan.course.goal
        ending = np.append(goal, max(plan.course.radius, 1e-3)) if self._roams else np.zeros(0)
        if from_library or self._last is None or not estimate.known_safe:
            steps = np.arange(len(problem.margins))
            points = np.where((steps <= plan.steps)[:, None], plan.points[steps], goal)
            stages = np.insert(points, [self._n] * self._free, 1e-2, axis=1).ravel()[: -self._m]
        else:
            stages, ending = np.split(self._last, [len(self._last) - ending.size])
            stages = np.concatenate([stages[width:], stages[-width:]])
        guess = np.append(stages, ending)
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
        arguments = self.arguments(problem, from_library=True)
        solution = self._staying(**arguments)["x"]
        if not self._staying.stats()["success"]:
            return None
        return self._applied(solution, arguments["p"]).full().ravel()

    @functools.cached_property
    def _staying(self) -> ca.Function:
        """IPOPT first moves a start off the bounds, and may not find a thin feasible set again."""
        pushes = dict.fromkeys(["bound_push", "bound_frac", "slack_bound_push"], 1e-9)
        settings = self._options["ipopt"] | pushes | {"mu_init": 1e-6}
        return ca.nlpsol("staying", "ipopt", self._problem, self._options | {"ipopt": settings})


def _equalities(opti: Any) -> list[bool]:
    gap = ca.Function("gap", [opti.p], [opti.ubg - opti.lbg])(0.01)
    return [bool(width == 0) for width in gap.full().ravel()]
