"""Running one experiment: poll, record, guard, ask, write."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, cast

from edgetune.control.model import Estimate
from edgetune.control.record import Sample
from edgetune.experiments.guard import Guard
from edgetune.experiments.protocol import (
    Command,
    Experiment,
    Observation,
    Request,
    Result,
    Setup,
    Trip,
)
from edgetune.service.acquisition.cache_signs import OutputEcho
from edgetune.service.acquisition.connection import Poll
from edgetune.service.acquisition.freshness import USUAL_HORIZON
from edgetune.service.acquisition.timeline import Row, Timeline
from edgetune.service.actions.takeover import Takeover
from edgetune.service.jobs.cpu_limiter import CpuLimiter
from edgetune.service.runtime.tasks import Tasks, now
from edgetune.service.storage.samples import SampleBuffer

Estimator = Callable[[], Awaitable[Estimate | None]]


class ExperimentExecutor:
    """It moves the loop through `custody`, and leaves handing it back to its caller."""

    def __init__(
        self,
        takeover: Takeover,
        cpu_limiter: CpuLimiter,
        setup: Setup,
        tape: SampleBuffer,
        report: Callable[[Command], None],
        timeline: Timeline,
        estimator: Estimator | None = None,
        judge: Callable[[Poll], None] | None = None,
    ) -> None:
        """`judge` is shown each poll before the guard, and may raise to end the test."""
        self._takeover, self._io = takeover, takeover.io
        self._cpu_limiter, self._guard = cpu_limiter, Guard(setup)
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
        command = cast(Any, next(experiment))
        start: float | None = None
        with self._io.subscribe() as feed:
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
                    async with nullcontext() if stale else self._cpu_limiter:
                        step: Any = experiment.send(Observation(sample, self._estimate, stale))
                        while isinstance(step, Request):
                            step = cast(Any, experiment).send(Result(step.work()))
                        command = step
                except StopIteration as end:
                    warnings: tuple[str, ...] = end.value
                    return (*self._takeover.warnings, *warnings)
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
        status, age = self._io.status(poll), self._io.age(poll)
        lag = max(self._io.freshness.lag, age.least)
        sample = Sample(time, status.pv, status.sp, status.op, lag)
        doubt = self._echo.age(sample)
        lag, row = max(lag, self._echo.lag), Row(sample, status.mode, command.phase)
        newest = self._timeline.place(poll, row, age, self._io.freshness.beats_lag)
        for row in self._timeline.rows():
            self._tape.append(*row)
        if self._judge:
            self._judge(poll)
        trusted = self._takeover.watch(poll, scheduled=True)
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
        self._io.latest = poll
        waited = now() - max(poll.time, self._busy_until) - 6 * self._io.controller.scan_time
        gap = max(poll.time - since, waited)
        if gap > self._io.max_sample_gap:
            raise Trip(f"sampling stalled for {gap:.1f} s: the computer or the link is overloaded")
        if fault := self._io.faults(poll):
            raise Trip(fault)
        if poll.values.get("permit") == 0:
            raise Trip("the PLC withdrew its permit")

    async def _take(self, command: Command) -> bool:
        """Get hold of the loop, if this is the first command to move it."""
        takeover = self._takeover
        if command.output is not None and not takeover.entry.outputs:
            await takeover.take()
        elif command.setpoint is not None and not takeover.entry.setpoints:
            await takeover.prepare_setpoint()
        else:
            return False
        takeover.heartbeat.check()
        self._busy_until = now()
        return True

    async def _obey(self, command: Command, start: float) -> None:
        asked = now() - start
        if command.output is not None and await self._takeover.set_output(command.output):
            self._timeline.moved((asked + now() - start) / 2, command.output)
            self._echo.moved(now() - start, command.output)
        if command.setpoint is not None:
            await self._takeover.set_setpoint(command.setpoint)
        self._obeyed = command

    def _ask_for_estimate(self) -> None:
        if self._estimator and (self._estimating is None or self._estimating.done()):
            self._estimating = self._tasks.spawn(self._await_estimate(self._estimator))

    async def _await_estimate(self, estimator: Estimator) -> None:
        self._estimate = await estimator() or self._estimate
