"""Running one experiment: poll, record, guard, ask, write."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import nullcontext
from dataclasses import replace

from edgetune.control.model import Estimate
from edgetune.control.record import Sample
from edgetune.experiments.guard import Guard
from edgetune.experiments.protocol import Command, Experiment, Observation, Setup, Trip
from edgetune.service.custody import Custody
from edgetune.service.freshness import USUAL_HORIZON
from edgetune.service.refresh import OutputEcho
from edgetune.service.station import Poll
from edgetune.service.tape import Tape
from edgetune.service.tasks import Tasks, now
from edgetune.service.timeline import Row, Timeline
from edgetune.service.turnstile import Turnstile

Estimator = Callable[[], Awaitable[Estimate | None]]


class Trial:
    """It moves the loop through `custody`, and leaves handing it back to its caller."""

    def __init__(
        self,
        custody: Custody,
        turnstile: Turnstile,
        setup: Setup,
        tape: Tape,
        report: Callable[[Command], None],
        timeline: Timeline,
        estimator: Estimator | None = None,
        judge: Callable[[Poll], None] | None = None,
    ) -> None:
        """`judge` is shown each poll before the guard, and may raise to end the test."""
        self._custody, self._plate = custody, custody.plate
        self._turnstile, self._guard = turnstile, Guard(setup)
        self._tape, self._report, self._estimator = tape, report, estimator
        self._estimate: Estimate | None = None
        self._estimating: asyncio.Task[None] | None = None
        self._timeline, self._judge = timeline, judge
        usual = 2 * setup.target.scan_time + setup.sample_time
        self._echo = OutputEcho(usual, USUAL_HORIZON)
        self._obeyed: Command | None = None
        self._newest: Sample | None = None
        self._busy_until = 0.0  # polls that waited while the loop was being taken are not late
        self._tasks = Tasks()

    @property
    def has_moved(self) -> bool:
        obeyed = self._obeyed
        return obeyed is not None and (obeyed.output, obeyed.setpoint) != (None, None)

    async def run(self, begin: Callable[[], Experiment]) -> tuple[str, ...]:
        """Returns the experiment's warnings. Any exception ends the test."""
        experiment = begin()
        try:
            return await self._run(experiment)
        finally:
            experiment.close()
            for row in self._timeline.rows(final=True):
                self._tape.append(*row)
            await self._tasks.cancel()

    async def _run(self, experiment: Experiment) -> tuple[str, ...]:
        command = next(experiment)
        start: float | None = None
        with self._plate.feed() as feed:
            last = now()
            while True:
                poll = await feed.next()
                self._check(poll, since=last)
                start, last = poll.time if start is None else start, poll.time
                sample, trusted = self._take_in(poll, poll.time - start, command)
                # Judged before the wait in line, or a long line would let no command through.
                stale = not (trusted and feed.queue.empty())
                try:
                    # Catching up must not wait in line, and seldom needs a forecast.
                    async with nullcontext() if stale else self._turnstile:
                        command = experiment.send(Observation(sample, self._estimate, stale))
                except StopIteration as end:
                    warnings: tuple[str, ...] = end.value
                    return (*self._custody.warnings, *warnings)
                self._report(command)
                if command.wants_estimate:
                    self._ask_for_estimate()
                if await self._take(command):
                    stale = not feed.queue.empty()
                if not stale:
                    await self._obey(self._guard.permit(command), start)
                    self._guard.sent(now() - start)

    def _take_in(self, poll: Poll, time: float, command: Command) -> tuple[Sample, bool]:
        """Record and guard a poll. Returns what the experiment sees, and whether it may act."""
        status, age = self._plate.status(poll), self._plate.age(poll)
        lag = max(self._plate.freshness.lag, age.least)
        sample = Sample(time, status.pv, status.sp, status.op, lag)
        doubt = self._echo.age(sample)
        lag, row = max(lag, self._echo.lag), Row(sample, status.mode, command.phase)
        newest = self._timeline.place(poll, row, age, self._plate.freshness.beats_lag)
        for row in self._timeline.rows():
            self._tape.append(*row)
        if self._judge:
            self._judge(poll)
        trusted = self._custody.watch(poll, scheduled=True)
        if newest or self._newest is None:
            self._guard.watch(replace(sample, lag=max(lag, doubt)))
            self._newest = sample
        if not lag:
            return sample, trusted
        # With its own moves shown at once, the experiment takes the lag for dead time, and
        # allows for it in its forecasts.
        seen, obeyed = replace(self._newest, time=time, lag=lag), self._obeyed
        if obeyed and obeyed.output is not None:
            seen = replace(seen, op=obeyed.output)
        if obeyed and obeyed.setpoint is not None:
            seen = replace(seen, sp=obeyed.setpoint)
        return seen, trusted

    def _check(self, poll: Poll, since: float) -> None:
        self._plate.latest = poll
        waited = now() - max(poll.time, self._busy_until) - 6 * self._plate.controller.scan_time
        gap = max(poll.time - since, waited)
        if gap > self._plate.blind_time:
            raise Trip(f"sampling stalled for {gap:.1f} s: the computer or the link is overloaded")
        if fault := self._plate.faults(poll):
            raise Trip(fault)
        if poll.values.get("permit") == 0:
            raise Trip("the PLC withdrew its permit")

    async def _take(self, command: Command) -> bool:
        """Get hold of the loop, if this is the first command to move it."""
        custody = self._custody
        if command.output is not None and not custody.entry.outputs:
            await custody.take()
        elif command.setpoint is not None and not custody.entry.setpoints:
            await custody.prepare_aim()
        else:
            return False
        custody.heartbeat.check()
        self._busy_until = now()
        return True

    async def _obey(self, command: Command, start: float) -> None:
        asked = now() - start
        if command.output is not None and await self._custody.drive(command.output):
            self._timeline.moved((asked + now() - start) / 2, command.output)
            self._echo.moved(now() - start, command.output)
        if command.setpoint is not None:
            await self._custody.aim(command.setpoint)
        self._obeyed = command

    def _ask_for_estimate(self) -> None:
        if self._estimator and (self._estimating is None or self._estimating.done()):
            self._estimating = self._tasks.spawn(self._await_estimate(self._estimator))

    async def _await_estimate(self, estimator: Estimator) -> None:
        self._estimate = await estimator() or self._estimate
