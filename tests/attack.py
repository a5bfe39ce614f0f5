"""The worst noise against a plan, for plants with parameters, disturbances or discrete actions."""

from unittest import mock

import numpy as np
from by_hand import passes

from rpofsf_gym._model.noise import noise_matrix
from rpofsf_gym._model.signatures import applied
from rpofsf_gym._native import Routine
from rpofsf_gym._trusted.backup import Backup, wrapped
from rpofsf_gym._trusted.endings.orbits import Orbits
from rpofsf_gym._trusted.endings.steady import SteadyCourses
from rpofsf_gym._trusted.plan import Transition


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
        if not self.sizes[-1]:
            return self._followed(pushes, p)

        def rounded(owed, k):
            return owed - self.model.carried * pushes[k, -self.model.m :]

        with mock.patch.object(self.model.rounding, "action", rounded):
            return self._followed(pushes, p)

    def _followed(self, pushes, p):
        plan, n, rows, shares = self.plan, self.n, self.model.limits.rows, []
        start, process, sensor, gusts, _ = np.split(pushes, np.cumsum(self.sizes)[:-1], 1)
        gusts = self.gusts.mean(axis=0) + gusts * np.ptp(self.gusts, axis=0) / 2
        backup, state = Backup(self.tube, plan), plan.start[:n] + self.radius * start[0]
        is_own, ending = np.ones(len(rows), bool), self.tube.ending
        is_own[n : self.model.n] = False
        lasting = (
            plan.lasting
            + isinstance(ending, Orbits | SteadyCourses) * plan.radius * ending.reaches[plan.region]
        )
        for k in range(self.steps):
            action, point = backup.action(), backup._point
            commanded = action if backup._owed is None else backup._owed - backup._carried
            if self.model.is_discrete and not self.sizes[-1]:
                assert (self.model.actions == action).all(axis=1).any()
            deviation = np.concatenate([state, point[n : self.model.n], commanded]) - point
            deviation[:n] = wrapped(deviation[:n], self.model.is_angle[:n])
            margins = plan.margins[k] if k < plan.steps else lasting
            shares.append((rows @ deviation / (margins + 1e-15))[is_own])
            state = self.call("dynamics", state, action, w=gusts[k], p=p, c=p)
            state += self.process @ process[k]
            y = self.call("output", state, w=gusts[k], p=p, c=p) + self.sensor @ sensor[k]
            backup.advance(Transition(y, action, y))
        return np.array(shares)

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
