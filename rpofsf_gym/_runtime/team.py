"""Filters that replan in turn, each against the others' promises.

Before a step, every certified agent's stored plan holds for what the others promise. A new plan
keeps that so: it is made for their promises, and it stands only if theirs still hold for its own.
An agent that finds none follows its stored plan, and so keeps its promise.

Where two agents have the same limit between them, the second condition follows from the first. So
it is checked once, after all turns. Only if it fails are the turns taken again, with a check after
each.
"""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from .._model.system import physical_box
from .._native import machine_code
from .._search.planning.refusal import explain_refusal
from .._support import validation as check
from .._support.errors import InvalidInputError, UncertifiableStartError
from .._support.validation import Array, Box
from .._trusted.plan import Plan, copy_plan
from .knowledge import known_at_reset
from .loop import FilterLoop
from .revision import plan_alone, promise_of, revise, revise_if_kept

Verdict = tuple[Any, bool, float, int]
# At a reset, each agent may replan this often.
_ROUNDS = 3


class Team:
    """An agent's signals are the `shared` states of each other agent, in the order of `loops`, and
    then those that its env foretells.

    Attributes:
        active: The agents that are still in the episode. The others stand where they left it.
    """

    def __init__(self, loops: Mapping[Hashable, FilterLoop], shared: Sequence[int]) -> None:
        self.loops, self._shared, self.active = dict(loops), list(shared), list[Hashable]()
        self._places = {agent: place for place, agent in enumerate(loops)}
        self._checkpoints = {agent: _Checkpoint(loop) for agent, loop in loops.items()}
        rows = max(len(loop.checker.promise.boxes) for loop in loops.values())
        self._promises = np.zeros((rows, 2, len(loops), len(shared)))
        self._lengths = np.ones(len(loops), int)
        # The strays are those that can promise nothing.
        self._foretold, self._strays = dict[Hashable, Array](), set[Hashable]()

    def own_signals(self, agent: Hashable) -> int:
        """The number of those that the env must foretell."""
        return self.loops[agent].checker.forecast.count - (len(self.loops) - 1) * len(self._shared)

    def promise(self, agent: Hashable) -> Array:
        """`[step from now, side, shared state]`."""
        place = self._places[agent]
        return self._promises[: self._lengths[place], :, place]

    def fault(self, agent: Hashable) -> str | None:
        """Why an agent's step is not certified; None if it is."""
        for other in self._strays if self.loops[agent].certified else ():
            if not self._is_in_range(agent, other, physical_box(self.loops[other].proof.system)):
                return f"{other} can promise nothing, and may leave the range of the signals"
        return self.loops[agent].fault

    def forget(self) -> None:
        self.active, self._strays = [], set()
        for loop in self.loops.values():
            loop.forget()

    def reset(self, readings: Mapping[Hashable, Any], infos: Mapping[Hashable, Any]) -> None:
        """Each agent first plans as if it were alone. Those whose plans clash then replan."""
        self.forget()
        self._promises[:, 0], self._promises[:, 1] = -np.inf, np.inf
        for agent, loop in self.loops.items():
            self._foretell(agent, infos[agent].get("forecast"), is_first=True)
            start, context, _ = known_at_reset(loop.proof.system, infos[agent].get)
            loop.start_estimator(readings[agent], start, context, self._forecast_for(agent))
        self.active = list(self.loops)
        for agent, loop in self.loops.items():
            if loop.enforces:
                plan_alone(loop)
                self._publish(agent)
        for _ in range(_ROUNDS):
            self._settle()
            lost = [k for k, loop in self.loops.items() if loop.enforces and not loop.certified]
            if not lost or any(self.loops[agent].estimator.contradicted for agent in lost):
                return
        # An agent with no plan at all promises nothing, and so is the cause for all others.
        loop = self.loops[agent := min(lost, key=lambda agent: self.loops[agent].is_breached)]
        cause = explain_refusal(loop.planner, loop.context, has_forecast=loop.is_breached)
        self.forget()
        raise UncertifiableStartError(f"for {agent}, {cause}")

    def decide(self, actions: Mapping[Hashable, Any]) -> dict[Hashable, Verdict]:
        """As `FilterLoop.certify`, for each active agent. Bad input changes nothing."""
        for agent in self.active:
            self.loops[agent].request[...] = self.loops[agent].input_for(actions[agent])
            self.loops[agent].require_action("step")
        verdicts, waiting = dict[Hashable, Verdict](), self.active
        # Those without the guarantee go first, as they cannot wait for the others' consent.
        while lost := [agent for agent in waiting if not self.loops[agent].certified]:
            for agent in lost:
                self._revise(agent, may_replan=True)
                verdicts[agent] = self._certify(agent, actions[agent])
            waiting = [agent for agent in waiting if agent not in lost]
            for agent in waiting:
                self._revise(agent, may_replan=False)
        is_usual = not verdicts
        for agent in waiting:
            self._checkpoints[agent].save()
        if not self._take_turns(waiting, actions, verdicts):
            is_usual = False
            for agent in waiting:
                self._withdraw(agent)
            self._take_turns_by_consent(waiting, actions, verdicts)
        if not is_usual:
            self._judge_all()
        return {
            agent: (action, certified and self.fault(agent) is None, correction, steps)
            for agent, (action, certified, correction, steps) in verdicts.items()
        }

    def observe(
        self, readings: Mapping[Hashable, Any], infos: Mapping[Hashable, Any], staying: Any
    ) -> None:
        """Take in a step, after which only the agents in `staying` are active."""
        counts = self._counts()
        for agent in self.active:
            self._foretell(agent, infos[agent].get("forecast"), is_first=False)
            loop, forecast = self.loops[agent], None
            if self.own_signals(agent):
                # The promises have not moved on yet.
                forecast = self._forecast_for(agent, later=1)
            loop.observe(readings[agent], forecast)
        for agent in self.active:
            self._publish(agent)
        if counts != self._counts() or not all(self.loops[k].certified for k in self.active):
            self._settle()
        for agent, other in itertools.product(self.active, list(self._strays)):
            # An estimator that reads signals takes their declared range for granted.
            is_read = len(self.loops[agent].checker.forecast.states) > 0
            if is_read and not self._is_in_range(agent, other, self.loops[other].state_enclosure()):
                self.loops[agent].lose_track()
                self._publish(agent)
                self._judge_all()
        left = [agent for agent in self.active if agent not in staying]
        self.active = [agent for agent in self.active if agent in staying]
        for agent in left:
            self._publish(agent, np.array(self.loops[agent].state_enclosure())[None])
        if left:
            self._settle()

    def _take_turns(
        self, agents: list[Hashable], actions: Mapping[Hashable, Any], verdicts: dict[Any, Verdict]
    ) -> bool:
        """False if some stored plan does not hold for another's new one."""
        for agent in agents:
            if not self._consents(agent):
                return False
            verdicts[agent] = self._certify(agent, actions[agent])
        return all(map(self._consents, self.active))

    def _take_turns_by_consent(
        self, agents: list[Hashable], actions: Mapping[Hashable, Any], verdicts: dict[Any, Verdict]
    ) -> None:
        for agent in agents:
            loop = self.loops[agent]
            self._revise(agent, may_replan=False)
            self._checkpoints[agent].save()
            may_withdraw, verdicts[agent] = loop.certified, self._certify(agent, actions[agent])
            if may_withdraw and not all(map(self._consents, self.active)):
                self._withdraw(agent)
                could_plan, loop.may_plan = loop.may_plan, False
                verdicts[agent] = self._certify(agent, actions[agent])
                loop.may_plan = could_plan

    def _settle(self) -> None:
        """Judge each stored plan by the others' promises, and let those that fail replan."""
        for agent in self.active:
            self._revise(agent, may_replan=True)
        self._judge_all()

    def _judge_all(self) -> None:
        """An agent that loses its promise may cost others theirs, so go on until none does."""
        strays = None
        while strays != self._strays:
            strays = set(self._strays)
            for agent in self.active:
                self._revise(agent, may_replan=False)

    def _is_in_range(self, agent: Hashable, other: Hashable, box: Box) -> bool:
        """Whether an agent's declared signals hold this box of another's states."""
        if agent == other:
            return True
        place = self._places[other] - (self._places[other] > self._places[agent])
        signals = np.array(self.loops[agent].proof.system.signals)
        low, high = signals[:, place * len(self._shared) : (place + 1) * len(self._shared)]
        return bool(((low <= box[0][self._shared]) & (box[1][self._shared] <= high)).all())

    def _counts(self) -> list[int]:
        return [loop.checker.count for loop in self.loops.values()]

    def _consents(self, agent: Hashable) -> bool:
        loop = self.loops[agent]
        return not loop.certified or revise_if_kept(loop, self._forecast_for(agent))

    def _revise(self, agent: Hashable, may_replan: bool) -> None:
        if self.loops[agent].enforces:
            revise(self.loops[agent], self._forecast_for(agent), may_replan)
            self._publish(agent)

    def _certify(self, agent: Hashable, action: Any) -> Verdict:
        verdict = self.loops[agent].certify(action, "step")
        self._publish(agent)
        return verdict

    def _withdraw(self, agent: Hashable) -> None:
        self._checkpoints[agent].restore()
        self._publish(agent)

    def _publish(self, agent: Hashable, rows: Array | None = None) -> None:
        loop = self.loops[agent]
        (self._strays.discard if loop.is_held else self._strays.add)(agent)
        rows = (promise_of(loop) if rows is None else rows)[:, :, self._shared]
        place, count = self._places[agent], len(rows)
        self._promises[:count, :, place], self._promises[count:, :, place] = rows, rows[-1]
        self._lengths[place] = count

    def _foretell(self, agent: Hashable, forecast: Any, is_first: bool) -> None:
        if not (size := self.own_signals(agent)):
            return
        if forecast is not None:
            self._foretold[agent] = check.as_forecast(f"forecast of {agent}", forecast, size)
        elif is_first:
            raise InvalidInputError(
                f"forecast of {agent}: expected one at each reset, for the {size} signals that are "
                """no other agent's states, got none. Return it as infos[agent]["forecast"], or """
                "correct shared."
            )
        elif len(self._foretold[agent]) > 1:
            self._foretold[agent] = self._foretold[agent][1:]

    def _forecast_for(self, agent: Hashable, later: int = 0) -> Box:
        count = self._lengths.max()
        rows = np.delete(self._promises[min(later, count - 1) : count], self._places[agent], axis=2)
        rows = rows.reshape(len(rows), 2, -1)
        rows = rows.clip(*(end[: rows.shape[2]] for end in self.loops[agent].proof.system.signals))
        if self.own_signals(agent):
            steps = np.arange(max(len(rows), len(self._foretold[agent])))
            rows = np.dstack([k.take(steps, 0, mode="clip") for k in (rows, self._foretold[agent])])
        return rows[:, 0], rows[:, 1]


class _Checkpoint:
    """A certified filter before its turn. Finding a new plan leaves the stored one's backup as it
    is, and following that again does not move it on."""

    def __init__(self, loop: FilterLoop) -> None:
        self._loop, accepted = loop, loop.checker.accepted
        self._plan = Plan(loop.checker.model, len(accepted.points) - 1, loop.proof.tube.is_local)

    def save(self) -> None:
        loop, checker = self._loop, self._loop.checker
        machine_code(copy_plan)(checker.accepted, self._plan)
        self._boxes, self._applied = checker.promise.boxes.copy(), loop.applied.copy()
        self._counts = checker.count, checker.age, checker.promise.steps, loop.backup_steps
        self._forecast = checker.forecast.rows, checker.forecast.now

    def restore(self) -> None:
        loop, checker = self._loop, self._loop.checker
        if loop.followed_count > self._counts[0]:
            return  # The earlier plan's backup is gone, so the others must put up with this one.
        machine_code(copy_plan)(self._plan, checker.accepted)
        checker.promise.boxes[:], loop.applied[:] = self._boxes, self._applied
        checker.count, checker.age, checker.promise.steps, loop.backup_steps = self._counts
        checker.forecast.replace(*self._forecast)
