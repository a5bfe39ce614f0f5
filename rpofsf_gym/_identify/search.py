"""From a source to the simplest model that has a certificate."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from .._model.system import System
from .._runtime.sensor import Sensor
from .._search.synthesis import certificate_and_doubt
from .._support.errors import InvalidInputError, SynthesisError
from .._support.validation import Array, Box
from .._trusted.certificate import Certificate
from . import checks
from .bounds import Bounds, constant_bounds, shrinking_bounds
from .coordinates import Coordinates
from .exploring import Explorer, require_a_bound_for_each
from .fit import Fit, system_of
from .form import Form
from .logs import Episode, read_logs
from .ranking import ranked_forms
from .realisation import described
from .report import report_of
from .samples import Samples

# The shares of the steps after which exploring turns to feedback, and then to the filter.
_AT_RANDOM, _UNFILTERED = 0.35, 0.8
# A model is fitted again if an error under the filter takes more than this share of its bound.
_CLOSE_CALL = 0.95
_MOST_CHOICES = 16
_REMEDIES = (
    "Its errors count as noise. To lessen them, narrow state_bounds to where the plant is smooth, "
    "measure more of its state, or give a prior. In logs, see that action k follows observation k."
)


class Candidate(NamedTuple):
    form: Form
    bounds: Bounds
    description: dict[str, Any]
    certificate: Certificate | None
    doubt: str | None


class Search:
    def __init__(
        self, limits: Box, prior: Any, constraints: Any, progress: Callable[[str], None]
    ) -> None:
        self._limits, self._progress = limits, progress
        self._prior, self._constraints = prior, constraints

    def fit(self, source: Any, measurement: Any, steps: int, seed: int) -> Fit:
        if isinstance(source, gym.vector.VectorEnv):
            raise InvalidInputError("source: expected a single env, got a vector env")
        self._is_log = not isinstance(source, gym.Env)
        if self._is_log:
            return self._from_logs(source, measurement)
        return self._from_env(Explorer(source, measurement, self._limits, seed), steps)

    def _from_logs(self, source: Any, measurement: Any) -> Fit:
        sensor = measurement and functools.partial(Sensor(measurement, None, 0), info={})
        episodes, are_integers = read_logs(source, sensor)
        require_a_bound_for_each(episodes[0].readings.shape[1], len(self._limits[0]))
        inputs = np.vstack([episode.inputs for episode in episodes])
        low, high = inputs.min(axis=0), inputs.max(axis=0)
        counts, choices = high - low + 1, None
        if are_integers and (low == 0).all() and 1 < counts.prod() <= _MOST_CHOICES:
            choices = np.indices(counts.astype(int).tolist()).reshape(len(low), -1).T.astype(float)
        # An input that never varies is refused below, for a better reason.
        self._declare(np.array([low, np.where(low < high, high, low + 1)]), choices, len(inputs))
        samples = self._samples(episodes)
        checks.require_excitation(samples)
        forms = ranked_forms(samples, self._progress)
        # A memory can smooth a jump away.
        for form in (form for form in forms if form is forms[0] or not len(form.memory)):
            checks.require_no_jump(form, samples, episodes)
        checks.require_effect(forms[0], samples)
        checks.warn_of_unseen_limits(samples)
        return self._finished(self._best(forms, samples), samples, len(episodes))

    def _from_env(self, explorer: Explorer, steps: int) -> Fit:
        self._declare(explorer.bounds, explorer.choices, steps)

        def explored() -> Samples:
            samples = self._samples(explorer.episodes)
            samples.starts = samples.coordinates.states(np.array(explorer.starts))
            return samples

        explorer.run(explorer.at_random, max(int(_AT_RANDOM * steps), 1), self._progress)
        feedback = explorer.toward_the_limits(explored())
        explorer.run(feedback, int(_UNFILTERED * steps), self._progress)
        samples, unfiltered = explored(), len(explorer.episodes)
        forms = ranked_forms(samples, self._progress)
        checks.require_effect(forms[0], samples)
        best = self._best(forms, samples)
        if best.certificate is not None:
            explorer.run(explorer.under_the_filter(best.certificate), steps, self._progress)
            samples = explored()
            if not abs(best.bounds.shares(best.form, samples)).max() <= _CLOSE_CALL:
                best = self._best(ranked_forms(samples, self._progress), samples)
        best.description["fitted_to"] = explorer.steps
        return self._finished(best, samples, unfiltered)

    def _declare(self, bounds: Array, choices: Array | None, transitions: int) -> None:
        """Trace the user's functions before any time is spent."""
        actions = None if choices is None else choices.tolist()
        self._inputs = {
            "input_bounds": bounds.tolist(),
            "actions": actions,
            "fitted_to": transitions,
        }
        try:
            rough = System(
                dynamics=(lambda x, u: x) if self._prior is None else self._prior,
                output=lambda x: x,
                constraints=self._constraints,
                state_bounds=self._limits,
                input_bounds=(bounds[0], bounds[1]),
                process_noise=0.0,
                measurement_noise=0.0,
                initial_state=np.clip(np.zeros(len(self._limits[0])), *self._limits),
            )
        except InvalidInputError as error:
            raise InvalidInputError(str(error).replace("dynamics:", "prior:", 1)) from None
        self._traced = None if self._prior is None else rough.dynamics, rough.constraints

    def _samples(self, episodes: Sequence[Episode]) -> Samples:
        # A prior is written for the readings as they are.
        coordinates = Coordinates(episodes, self._limits, joins_pairs=self._prior is None)
        samples = Samples(episodes, coordinates, *self._traced)
        checks.require_rows(samples, sum(len(each.inputs) for each in episodes), self._is_log)
        return samples

    def _best(self, forms: Sequence[Form], samples: Samples) -> Candidate:
        """The first that leaves room; or else the first that has a certificate, or the first."""
        tried = list[Candidate]()
        for option, bounds in self._options(forms, samples):
            self._progress("looking for a certificate")
            description = described(option, bounds, samples, self._inputs, self._is_log)
            try:
                certificate, doubt = certificate_and_doubt(system_of(description))
                doubt = doubt and f"The fit has a certificate, but {doubt}"
            except SynthesisError as error:
                certificate, doubt = (
                    None,
                    f"The fit has no certificate. {_REMEDIES}\nThe search says: {error}",
                )
            tried.append(Candidate(option, bounds, description, certificate, doubt))
            if doubt is None:
                break
        return min(tried, key=lambda each: (each.doubt is not None, each.certificate is None))

    def _options(self, forms: Sequence[Form], samples: Samples) -> Iterator[tuple[Form, Bounds]]:
        """The best form, the one without memory, that with shrinking bounds, and a linear one."""
        yield forms[0], constant_bounds(forms[0], samples)
        plain = next(form for form in forms if not len(form.memory))
        constant, shrinking = constant_bounds(plain, samples), shrinking_bounds(plain, samples)
        if plain is not forms[0]:
            yield plain, constant
        if (shrinking.floors < 0.1 * constant.floors).any():
            yield plain, shrinking
        # A model with fewer bends has a narrower tube, unless its errors are far larger.
        if any(len(term) > 1 or (term and term[0].kind) for each in plain.terms for term in each):
            linear = ranked_forms(samples, self._progress, bends=False)[0]
            if ((bounds := constant_bounds(linear, samples)).floors <= 10 * constant.floors).all():
                yield linear, bounds

    def _finished(self, best: Candidate, samples: Samples, unfiltered: int) -> Fit:
        report = report_of(best.form, best.bounds, samples, unfiltered)
        report |= {"source": "logs" if self._is_log else "a simulator", "doubt": best.doubt}
        return Fit({"system": best.description, "report": report})
