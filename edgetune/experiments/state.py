"""The state of a running test, and its exchange of commands and requests with the engine.

Invariants:

- Every observation is taken in exactly once, whatever it was sent in response to.
- At most one request is wanted. The result of any other changes no command.
- A decision is handed out only before it expires. The latency of every result, used or not, is
  allowed for in the next request, so a steady latency makes at most one result too old.
- No two observations in a row go without a command.
- An ordinary sample takes constant time, and no numpy.

PV values and offsets are deviations from the baseline, in % of span. Times are in seconds.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

from edgetune.control.model import Estimate
from edgetune.control.signals import Despiker
from edgetune.experiments.inputs import ManipulatedInput
from edgetune.experiments.listening import Start
from edgetune.experiments.prediction.history import Recorder
from edgetune.experiments.prediction.snapshot import Decision, Memory, Snapshot
from edgetune.experiments.protocol import Command, Observation, Phase, Plan, Request, Result, Setup

NOISE_HYSTERESIS = 4.0  # standard deviations
LEAST_HYSTERESIS = 0.05  # of the PV's room, for a sensor too quiet or coarse to show its noise
AMPLE_ROOM = 12.0  # % of span: more would tell less, as plants are not linear
AMPLE_NOISE_ROOM = 30.0  # standard deviations
LOPSIDED = 2.5  # the most that one side's room may be of the other's
TIME_SHARE = 0.8  # of the time limit, after which the test returns to rest
REMEMBERED_LATENCIES = 8

_Decision = TypeVar("_Decision", bound=Decision)


class ExperimentState:
    """The manipulated input, and what the PV has done since that was first moved."""

    def __init__(
        self,
        setup: Setup,
        start: Start,
        manipulated: ManipulatedInput,
        most_swing: float = math.inf,
    ) -> None:
        """`most_swing` is how far the input can move the PV, where that is known."""
        self.setup, self.baseline, self.input = setup, start.baseline, manipulated
        self.sample, self.time = start.sample, start.sample.time
        self.stale = False  # the next command comes too late to be obeyed
        self.pv = 0.0  # despiked
        self.offset = self.input.read(start.sample)  # as last commanded
        self.estimate: Estimate | None = None
        self.sufficient = False  # the estimate says that the record is enough
        self.progress = 0.1
        self.response_time = math.inf  # from the first move until the PV responded
        self.durations: tuple[float, ...] = ()  # of the probe and of each half cycle
        self.largest_tested_move = 0.0  # the largest offset whose effect has been seen
        self.extreme = {1: 0.0, -1: 0.0}  # the PV's furthest on each side
        self.room = {side: self._room(side) for side in (1, -1)}
        least = LEAST_HYSTERESIS * min(*self.room.values(), 5 * most_swing)
        self.hysteresis = max(NOISE_HYSTERESIS * self.baseline.noise, least)
        self.first_direction = max(
            (1, -1), key=lambda side: self.room[side] * manipulated.headroom[side]
        )
        self.crowded = False  # something else has driven the output near a limit
        self.return_at = TIME_SHARE * setup.limits.max_duration  # the time to return to rest
        self.expires_at = -math.inf  # of the newest decision
        self.asked_at = -math.inf  # the time of the newest request
        self.latency = start.latency  # the longest of the last few results'
        self._latencies = deque([start.latency], maxlen=REMEMBERED_LATENCIES)
        self._wants_result = False
        self._owes_command = False  # an observation came in place of a result
        self._decision: Decision | None = None
        self._memory: Memory | None = None
        self._command = Command(Phase.LISTENING)  # the newest, for the offset `_commanded`
        self._commanded = math.nan
        self._free_at = self.time  # when the output was last clear of its limits
        self._obeyed_at = math.inf
        self._longest_stall = 0.0  # for which no command was obeyed; it may come again
        self._estimate_times: deque[float] = deque()
        self._despike = Despiker()
        for pv in start.last_pvs:
            self._despike(pv)
        self._recorder = Recorder(setup.sample_time, self.time)

    def _room(self, side: int) -> float:
        """From the baseline to the PV's limit; but a far limit is no reason to upset the plant."""
        low, high = self.setup.limits.pv
        above, below = high - self.baseline.pv, self.baseline.pv - low
        ample = max(AMPLE_ROOM, AMPLE_NOISE_ROOM * self.baseline.noise)
        return min(above if side > 0 else below, LOPSIDED * min(above, below), ample)

    @property
    def out_of_time(self) -> bool:
        """Whether what is left of the time limit is needed for the return to rest."""
        return self.time >= self.return_at

    @property
    def must_end(self) -> bool:
        return self.time >= self.return_at or self.crowded

    def end_half_cycle(self, duration: float) -> None:
        self.durations += (duration,)
        limit = self.setup.limits.max_duration
        self.return_at = min(TIME_SHARE * limit, limit - 1.5 * duration)
        self._wants_result, self._decision = False, None

    def ask_for_estimates(self, after: Iterable[float]) -> None:
        """One after each of these rising numbers of seconds, in place of any still to come."""
        self._estimate_times = deque(self.time + seconds for seconds in after)

    @property
    def may_ask(self) -> bool:
        return not (self._wants_result or self._owes_command or self.stale)

    def ask(self, decide: Callable[[Snapshot], Decision], rests_meanwhile: bool) -> Plan[None]:
        """Request a decision on the present state, and wait for it or for the next sample."""
        snapshot = Snapshot(
            history=self._recorder.history(),
            memory=self._memory,
            sample_time=self.setup.sample_time,
            noise=self.baseline.noise,
            room=self.room,
            headroom=self.input.headroom,
            rate=self.input.rate,
            first_direction=self.first_direction,
            response_time=self.response_time,
            durations=self.durations,
            largest_tested_move=self.largest_tested_move,
            pv=self.pv,
            offset=self.offset,
            longest_stall=self._longest_stall,
            latency=self.latency,
            rests_meanwhile=rests_meanwhile,
        )
        self._wants_result, self.asked_at = True, self.time
        event = yield Request(partial(decide, snapshot))
        if isinstance(event, Result):
            self._take_result(event)
        else:
            self._observe(event)
            self._owes_command = True

    def take_decision(self, kind: type[_Decision]) -> _Decision | None:
        """The decision that has just arrived, if one has. It holds until `expires_at`."""
        decision, self._decision = self._decision, None
        return decision if isinstance(decision, kind) else None

    def hold(self, offset: float, phase: Phase) -> Plan[None]:
        """Command `offset`, or a step toward it. Wait for the next sample or a wanted result."""
        self.offset = offset = self.input.toward(offset, self.offset, self.sample)
        command, times, due = self._command, self._estimate_times, False
        while times and times[0] <= self.time:
            due = True
            times.popleft()
        if (
            offset != self._commanded
            or phase is not command.phase
            or due != command.wants_estimate
            or self.progress != command.progress
        ):
            command = Command(phase, *self.input.positions(offset), due, self.progress)
            self._command, self._commanded = command, offset
        self._owes_command = False
        while isinstance(event := (yield command), Result):
            if self._take_result(event):
                return
        self._observe(event)

    def _take_result(self, result: Result) -> bool:
        """Note its latency, and keep its decision unless too old. Returns whether it was wanted."""
        allowed, latency = self.latency, self.time - self.asked_at
        self._latencies.append(latency)
        self.latency = max(self._latencies)
        wanted, self._wants_result = self._wants_result, False
        if wanted and isinstance(decision := result.value, Decision):
            self._memory = decision.memory
            expires_at = self.asked_at + min(latency, allowed) + decision.lifetime
            if expires_at > self.time:
                self._decision, self.expires_at = decision, expires_at
        return wanted

    def _observe(self, seen: Observation) -> None:
        self.sample = sample = seen.sample
        self.time = time = sample.time
        self.stale = seen.stale
        if seen.estimate is not None:
            self.estimate, self.sufficient = seen.estimate, seen.estimate.sufficient
        self.pv = pv = self._despike(sample.pv) - self.baseline.pv
        if pv > self.extreme[1]:
            self.extreme[1] = pv
        elif -pv > self.extreme[-1]:
            self.extreme[-1] = -pv
        self._recorder.add(time, self.input.read(sample), pv)
        spent = self.input.spent_side(sample)
        if not spent or spent * self.offset > 0:
            self._free_at = time
        elif time - self._free_at > self.response_time / 2:
            self.crowded = True
        if not seen.stale:
            stall = time - self._obeyed_at - self.setup.sample_time
            if stall > self.setup.sample_time and stall > self._longest_stall:
                self._longest_stall = stall
            self._obeyed_at = time
