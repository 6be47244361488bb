"""Running one experiment: poll, record, guard, ask, write."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import nullcontext

from edgetune.control.model import Estimate
from edgetune.control.record import Sample
from edgetune.experiments.guard import Guard
from edgetune.experiments.protocol import Command, Experiment, Observation, Setup, Trip
from edgetune.service.custody import Custody
from edgetune.service.station import Poll
from edgetune.service.tape import Tape
from edgetune.service.tasks import Tasks, now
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
        estimator: Estimator | None = None,
    ) -> None:
        self._custody, self._plate = custody, custody.plate
        self._turnstile, self._guard = turnstile, Guard(setup)
        self._tape, self._report, self._estimator = tape, report, estimator
        self._estimate: Estimate | None = None
        self._estimating: asyncio.Task[None] | None = None
        self._tasks = Tasks()

    async def run(self, begin: Callable[[], Experiment]) -> tuple[str, ...]:
        """Returns the experiment's warnings. Any exception ends the test."""
        experiment = begin()
        try:
            return await self._run(experiment)
        finally:
            experiment.close()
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
                status = self._plate.status(poll)
                sample = Sample(poll.time - start, status.pv, status.sp, status.op)
                self._tape.append(sample, status.mode, command.phase)
                self._custody.watch(poll)
                self._guard.watch(sample)
                # Judged before the wait in line, or a long line would let no command through.
                stale = not feed.queue.empty()
                try:
                    # Catching up must not wait in line, and seldom needs a forecast.
                    async with nullcontext() if stale else self._turnstile:
                        command = experiment.send(Observation(sample, self._estimate, stale))
                except StopIteration as end:
                    warnings: tuple[str, ...] = end.value
                    return warnings
                self._report(command)
                if command.wants_estimate:
                    self._ask_for_estimate()
                if command.output is not None and not self._custody.entry.outputs:
                    await self._custody.take()
                    stale = not feed.queue.empty()
                if not stale:
                    await self._obey(self._guard.permit(command))
                    self._guard.sent(now() - start)

    def _check(self, poll: Poll, since: float) -> None:
        self._plate.latest = poll
        gap = max(poll.time - since, now() - poll.time - 6 * self._plate.controller.scan_time)
        if gap > self._plate.blind_time:
            raise Trip(f"sampling stalled for {gap:.1f} s: the computer or the link is overloaded")
        if fault := self._plate.faults(poll):
            raise Trip(fault)
        if poll.values.get("permit") == 0:
            raise Trip("the PLC withdrew its permit")

    async def _obey(self, command: Command) -> None:
        if command.output is not None:
            await self._custody.drive(command.output)
        if command.setpoint is not None:
            await self._custody.aim(command.setpoint)

    def _ask_for_estimate(self) -> None:
        if self._estimator and (self._estimating is None or self._estimating.done()):
            self._estimating = self._tasks.spawn(self._await_estimate(self._estimator))

    async def _await_estimate(self, estimator: Estimator) -> None:
        self._estimate = await estimator() or self._estimate
