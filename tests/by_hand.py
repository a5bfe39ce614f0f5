"""Small plants with gains and plans given by hand, so that no search hides what a proof does."""

import numpy as np

import rpofsf_gym as rp
from rpofsf_gym._native import machine_code
from rpofsf_gym._trusted.backup import advance_backup, start_backup
from rpofsf_gym._trusted.checker import Checker, check
from rpofsf_gym._trusted.design import prove
from rpofsf_gym._trusted.model import model_of
from rpofsf_gym._trusted.plan import Estimate


def scalar(**changes):
    fields = {
        "dynamics": lambda x, u: 0.9 * x + u,
        "output": lambda x: x,
        "state_bounds": ([-1], [1]),
        "input_bounds": ([-1], [1]),
        "process_noise": [0.01],
        "measurement_noise": [0.02],
        "initial_state": ([-0.1], [0.1]),
    }
    return rp.System(**fields | changes)


def tube_for(system, method, feedback=-0.4, observer=0.3, **changes):
    """One region around the origin, which is the whole box unless `changes` say otherwise."""
    model = model_of(system)
    n, m, own, box = model.n, model.m, system.n_states, np.clip(model.limits.box, -1e30, 1e30)
    feedback = np.pad(np.reshape(feedback, (m, own)), [(0, 0), (0, n - own)])
    observer = np.pad(np.reshape(observer, (own, -1)), [(0, n - own), (0, 0)])
    design = {
        "equilibrium": np.mean(model.domain, axis=0) * np.append(model.is_assumed, [0] * m),
        "feedback_gain": np.reshape(feedback, (m, n)),
        "observer_gain": np.reshape(observer, (n, -1)),
        "terminal_gain": np.reshape(feedback, (m, n)),
        "terminal_metric": np.eye(n),
        "terminal_core": box,
    }
    design |= (
        {"terminal_widths": np.zeros(n + m)} if method == "local" else {"terminal_region": box}
    )
    design = {name: [changes.pop(name, array)] for name, array in design.items()}
    design |= {"ignored": np.zeros(n), "moving": np.zeros(n), "pinned": 0, "orders": [1, 2]}
    design["gain_weights"] = np.ones(2 * n + m + model.p)
    if method == "lyapunov":
        design |= {"feedback_metric": np.eye(n), "observer_metric": np.eye(n)}
        design["ioss_gain"] = design["observer_gain"][0]
    if method == "local":
        design |= {"cell_counts": np.ones(n), "splits": np.ones((2, n + m))}
        design["remainder_frame"] = np.eye(n)
    design |= changes
    return prove(system, method, {name: np.array(a, float) for name, a in design.items()})


def proposing(tube, centre=0.0, radius=0.0, inputs=(0.0,) * 6, goal=0.0, rounds=False, **fields):
    """A checker that holds a proposal, with the region's gains at each step."""
    n, estimate = tube.model.n, Estimate(tube.model.n)
    estimate.centre[:], estimate.radius[:] = tube.ending.homes[0, :n], tube.model.unknown
    known = np.size(centre) if np.size(centre) > 1 else tube.model.system.origin.n_states
    estimate.centre[:known], estimate.radius[:known], estimate.is_measured = centre, radius, True
    checker = Checker(tube, len(inputs), estimate, rounds)
    plan = checker.proposal
    plan.steps = len(inputs)
    plan.action[:], plan.goal[:] = inputs[0], goal
    plan.points[: len(inputs), n:] = np.reshape(inputs, (len(inputs), -1))
    plan.feedback[:], plan.observer[:] = tube.feedback_gains[0], tube.observer_gains[0]
    for name, value in fields.items():
        setattr(plan if hasattr(plan, name) else estimate, name, value)
    return checker


def passes(checker):
    """The verdict, which must be the only way for a plan to be kept."""
    count, is_accepted = checker.count, machine_code(check)(checker)
    assert checker.count == count + is_accepted
    return is_accepted


def following(tube, plan):
    """The backup, at the plan's first step."""
    backup = tube.backup(plan)
    machine_code(start_backup)(backup)
    return backup


def advance(backup, earlier, applied, newest):
    backup.earlier[:], backup.applied[:], backup.newest[:] = earlier, applied, newest
    machine_code(advance_backup)(backup)


def margins_at(tube, plan, step):
    """How far each row may lie from the backup's point."""
    if step < plan.steps:
        return plan.margins[step]
    return plan.lasting + plan.course.radius * tube.ending.reaches[plan.course.region]
