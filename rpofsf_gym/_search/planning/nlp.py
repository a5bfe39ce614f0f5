"""The paper's safety NLP, for the full horizon and for shrinking ones."""

import casadi as ca
import numpy as np

from ..._support.kernel import SYMBOLIC_LOCK, dense_function
from ..._support.validation import Array
from ..._trusted.checker import AcceptedPlan
from ..._trusted.tubes.tube import KNOWN_SAFE, Tube, margin_size, split_margins
from ..ipopt import Ipopt
from .actions import Request
from .proposals import Proposals

# How much tighter than the checker the NLP aims, in half-widths: IPOPT overshoots its bounds.
_HAIR = 1e-5
_REGULARISATION = 1e-7


class SafetyNlp:
    """Multiple shooting over scaled states, moves on the terminal law, and the tube's start.

    A shorter horizon moves the terminal constraint forward and pins the later moves to zero, so
    one solver, built when first needed, serves every horizon.
    """

    def __init__(self, proposals: Proposals) -> None:
        self._proposals = proposals
        self._solver: Ipopt | None = None

    def solve(self, request: Request, guess: Array, steps: int) -> tuple[AcceptedPlan, bool] | None:
        """Plan to reach the terminal set in `steps` steps, searching from the points `guess`."""
        checker = self._proposals.checker
        try:
            # Margins that depend on the plan change with each check, which calls for a new solve.
            for _ in range(3):
                margins = checker.sizer.expected.copy()
                points = self._optimise(request, guess, steps)
                if points is None:
                    return None
                accepted = self._submit(points, request)
                if accepted is not None or np.array_equal(margins, checker.sizer.expected):
                    return accepted
                guess = points
            return None
        finally:
            checker.offset.fill(0.0)

    def _submit(self, points: Array, request: Request) -> tuple[AcceptedPlan, bool] | None:
        checker = self._proposals.checker
        tube, moves = checker.tube, np.zeros_like(checker.moves)
        self._proposals.write_moves(points, moves)
        if tube.start_metric is not None:
            checker.offset[:] = points[0, : tube.model.n] - checker.estimate[: tube.model.n]
            moves[0] -= tube.feedback_gain @ checker.offset
        return self._proposals.submit(moves, request)

    def _optimise(self, request: Request, guess: Array, steps: int) -> Array | None:
        checker = self._proposals.checker
        tube, horizon = checker.tube, checker.horizon
        limits, terminal, n = tube.model.limits, tube.terminal, tube.model.n
        if self._solver is None:
            with SYMBOLIC_LOCK:
                self._solver = Ipopt(_problem(tube, horizon))

        origin, half = terminal.design.equilibrium, limits.half_width
        start = np.clip(np.nan_to_num(guess - origin), *(end - origin for end in limits.box))
        start[:, n:] -= start[:, :n] @ terminal.gain.T
        low, high = (np.tile(end - origin, (horizon + 1, 1)) for end in limits.box)
        low[:, n:], high[:, n:] = -np.inf, np.inf
        low[steps:, n:] = high[steps:, n:] = 0.0
        if tube.start_metric is None:
            low[0, :n] = high[0, :n] = checker.estimate[:n] - origin[:n]

        ends = np.where(np.arange(1, horizon + 1) == steps, 0.0, np.inf)
        rows = np.zeros((horizon, len(limits.rows) + len(limits.curved_names) + len(half)))
        if checker.estimate[KNOWN_SAFE]:
            rows[0, :n] = rows[0, len(half) : len(half) + n] = np.inf
            rows[0, 2 * len(half) :][limits.state_only] = np.inf
        upper = np.concatenate([np.zeros(n * horizon), rows.ravel(), ends, [0.0]])
        lower = np.where(np.arange(upper.size) < n * horizon, 0.0, -np.inf)
        target = self._proposals.actions.tamed(request.target)
        solution = self._solver.solve(
            x0=np.append(start / half, 2 * _HAIR),
            p=np.concatenate([checker.estimate[:n], target, checker.sizer.expected]),
            lbx=np.append(low / half, 0.1 * _HAIR),
            ubx=np.append(high / half, 1.0),
            lbg=lower,
            ubg=upper,
        )
        if solution is None:
            return None
        points = solution[:-1].reshape(horizon + 1, -1) * half
        points[:, n:] += points[:, :n] @ terminal.gain.T
        return np.asarray(points + origin)


def _stage(tube: Tube) -> ca.Function:
    model, limits, terminal = tube.model, tube.model.limits, tube.terminal
    n, half = model.n, limits.half_width
    size = len(half)
    scaled, following = ca.SX.sym("scaled", size), ca.SX.sym("following", n)
    margin, hair = ca.SX.sym("margin", len(limits.rows)), ca.SX.sym("hair")
    change = scaled * half
    change[n:] += ca.DM(terminal.gain) @ change[:n]
    point = change + terminal.design.equilibrium
    defect = (model.dynamics.value(point) - terminal.state) / half[:n] - following
    lower = (limits.low[:size] + margin[:size] - point) / half
    upper = (ca.sparsify(ca.DM(limits.rows)) @ point + margin - limits.high) / limits.scale
    curved = limits.curved(point, margin[:size] + _HAIR * half)
    distance = ca.sumsqr(ca.DM(terminal.metric * half[:n]) @ following)
    return dense_function(
        "stage",
        [scaled, following, margin, hair],
        [defect, ca.vertcat(lower + hair, upper + hair, curved), distance, point],
    )


def _problem(tube: Tube, horizon: int) -> dict[str, ca.MX]:
    model, n = tube.model, tube.model.n
    half = model.limits.half_width
    scaled, start_size = ca.MX.sym("scaled", len(half), horizon + 1), ca.MX.sym("start_size")
    estimate, target = ca.MX.sym("estimate", n), ca.MX.sym("target", model.m)
    margins = ca.MX.sym("margins", margin_size(model, horizon))

    metric = np.zeros((n, n)) if tube.start_metric is None else tube.start_metric
    unit = float(np.linalg.norm(metric * half[:n], 2)) or 1.0
    growth = ca.sparsify(ca.DM(unit * tube.offset_growth(horizon)))
    stages, radius = split_margins(model, margins + growth * start_size)
    hairs = _HAIR * np.minimum(np.arange(horizon) + 0.01, 1)[None]
    defects, rows, distances, points = _stage(tube).map(horizon)(
        scaled[:, :-1], scaled[:n, 1:], stages[:, :-1], hairs
    )
    offset = points[:n, 0] - estimate
    # The norm of the offset has a kink at zero, so `start_size` bounds it in this convex form.
    epigraph = ca.sumsqr(ca.DM(metric / unit) @ offset) / start_size - start_size
    action = points[n:, 0] - ca.DM(tube.feedback_gain) @ offset
    cost = ca.sumsqr((action - target) / half[n:].max())
    return {
        "x": ca.vertcat(ca.vec(scaled), start_size),
        "p": ca.vertcat(estimate, target, margins),
        "f": cost + _REGULARISATION * (ca.sumsqr(scaled[n:, 1:]) + start_size),
        "g": ca.vertcat(
            ca.vec(defects), ca.vec(rows), distances.T - (0.999 * radius) ** 2, epigraph
        ),
    }
