"""The worst noise against a plan, for plants with parameters, disturbances or discrete actions."""

import numpy as np
from by_hand import advance, following, margins_at, passes

from rpofsf_gym._model.noise import noise_matrix
from rpofsf_gym._model.signatures import applied
from rpofsf_gym._native import Routine
from rpofsf_gym._trusted.backup import wrapped


class Pursuit:
    """Follows an accepted plan by its backup, on the plant as it was declared."""

    def __init__(self, tube, checker, steps, rounds_anyhow=False):
        """`rounds_anyhow` lets the attack choose each rounding error, within its bound."""
        assert passes(checker)
        self.tube, self.plan, self.steps, self.model = tube, checker.accepted, steps, tube.model
        self.system = system = tube.model.system.origin
        self.radius, self.n = checker.estimate.radius[: system.n_states], system.n_states
        self.routines = {name: Routine(getattr(system, name)) for name in ("dynamics", "output")}
        self.process, self.sensor = map(
            noise_matrix, (system.process_noise, system.measurement_noise)
        )
        self.gusts = np.array(system.disturbances or np.zeros((2, 0)))
        self.sizes = self.n, self.process.shape[1], self.sensor.shape[1], self.gusts.shape[1]
        self.sizes += (self.model.m * rounds_anyhow,)

    def call(self, name, *leading, **extras):
        routine = self.routines[name]
        return routine.at(
            *leading, *(extras[k] for k in routine.function.name_in()[len(leading) :])
        )

    def used(self, pushes, p=()):
        """Each row's deviation at each step, as a share of its margin."""
        plan, model, n, shares = self.plan, self.model, self.n, []
        start, process, sensor, gusts, errors = np.split(pushes, np.cumsum(self.sizes)[:-1], 1)
        gusts = self.gusts.mean(axis=0) + gusts * np.ptp(self.gusts, axis=0) / 2
        backup, state = following(self.tube, plan), plan.start[:n] + self.radius * start[0]
        rows = np.delete(np.arange(len(plan.lasting)), np.s_[n : model.n])
        for k in range(self.steps):
            action, point = backup.action, backup.point
            commanded = point[model.n :] + backup.errors.input[:, 0] if k else action
            if k and self.sizes[-1]:
                backup.following.carried[:, 0] = model.carried * errors[k]
                action[:] = backup.owed - model.carried * errors[k]
            elif model.is_discrete:
                assert (model.actions == action).all(axis=1).any()
            deviation = np.concatenate([state, point[n : model.n], commanded]) - point
            deviation[:n] = wrapped(deviation[:n], model.is_angle[:n])
            shares.append(model.limits.rows @ deviation / (margins_at(self.tube, plan, k) + 1e-15))
            state = self.call("dynamics", state, action, w=gusts[k], p=p, c=p)
            state += self.process @ process[k]
            y = self.call("output", state, w=gusts[k], p=p, c=p) + self.sensor @ sensor[k]
            advance(backup, y, action, y)
        return np.array(shares)[:, rows]

    def worst(self, parameters=((),), targets=None):
        """With signs from the linearised course, for each of these parameters."""
        shape, found, end = (self.steps, sum(self.sizes)), [], self.plan.steps
        targets = targets or {1, 2, end - 1, *range(end, self.steps, 4), self.steps - 1}
        for p in parameters:
            calm, units = self.used(np.zeros(shape), p), np.eye(np.prod(shape)).reshape(-1, *shape)
            is_used = np.ones(shape, bool)
            is_used[1:, : self.n] = False
            effects = np.zeros((len(units), *calm.shape))
            for index in np.flatnonzero(is_used):
                effects[index] = self.used(0.1 * units[index], p) - calm
            for k in (k for k in targets if k < self.steps):
                for signs in np.sign(effects[:, k]).T.reshape(-1, *shape):
                    found += [abs(self.used(sign * signs, p)) for sign in (1, -1)]
        return self.checked(np.max(found, axis=0))

    def by_chance(self, tries, parameters=((),)):
        """Rounding has no slope to follow, so the noise is held at random corners."""
        rng, found = np.random.default_rng(0), []
        for index in range(tries):
            flips = rng.random((self.steps, sum(self.sizes))) < rng.choice([0, 0.1, 0.5])
            pushes = rng.choice([-1.0, 1.0], flips.shape[1]) * (-1.0) ** np.cumsum(flips, axis=0)
            pushes[0, : self.n] = rng.uniform(-1.5, 1.5, self.n).clip(-1, 1)
            found.append(abs(self.used(pushes, parameters[index % len(parameters)])))
        return self.checked(np.max(found, axis=0))

    @staticmethod
    def checked(shares):
        assert shares.max() <= 1
        return shares


def evaluate(system, name, *leading, **extras):
    return applied(getattr(system, name), *leading, extras=extras).full().ravel()
