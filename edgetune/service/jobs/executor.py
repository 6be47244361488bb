"""Running one experiment: poll, record, guard, ask the experiment, write.

Invariants:

- Every sample is recorded and guarded before the experiment sees it.
- Every command passes the guard, and is dropped if a newer sample is waiting.
- Slow arithmetic runs in other processes. Samples are guarded all the while.
"""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import replace

from edgetune.control.model import Estimate
from edgetune.control.record import Sample
from edgetune.experiments.guard import Guard
from edgetune.experiments.protocol import (
    Command,
    Experiment,
    Observation,
    Phase,
    Request,
    Result,
    Setup,
    Trip,
)
from edgetune.service.acquisition.cache_signs import OutputEcho
from edgetune.service.acquisition.freshness import USUAL_HORIZON
from edgetune.service.acquisition.stream import Poll, Subscription
from edgetune.service.acquisition.timeline import Row, Timeline
from edgetune.service.actions.takeover import Takeover
from edgetune.service.analysis.forecaster import Forecaster
from edgetune.service.runtime.tasks import Tasks, now
from edgetune.service.storage.samples import SampleBuffer

Estimator = Callable[[], Awaitable[Estimate | None]]
Forecast = asyncio.Future[object]

FORECAST_TIMEOUT = 10.0  # seconds; the experiment has returned to rest long before


class ExperimentExecutor:
    """It moves the loop through `takeover`, and leaves the hand-back to its caller."""

    def __init__(
        self,
        takeover: Takeover,
        forecaster: Forecaster,
        setup: Setup,
        samples: SampleBuffer,
        report: Callable[[Command], None],
        timeline: Timeline,
        estimator: Estimator | None = None,
        judge: Callable[[Poll], None] | None = None,
    ) -> None:
        """`judge` is shown each poll before the guard, and may raise to end the test."""
        self._takeover, self._reader = takeover, takeover.reader
        self._forecaster, self._guard = forecaster, Guard(setup)
        self._samples, self._report, self._estimator = samples, report, estimator
        self._estimate: Estimate | None = None
        self._estimating: asyncio.Task[None] | None = None
        self._forecast: Forecast | None = None  # of the newest request, until it is handed over
        self._awaited_since: float | None = None  # the first request since the last result
        self._timeline, self._judge = timeline, judge
        usual = 2 * setup.target.scan_time + setup.sample_time
        self._echo = OutputEcho(usual, USUAL_HORIZON)
        self._obeyed: Command | None = None
        self._settled: Command | None = None  # it is in the PLC, so a repeat needs no work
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
            with self._reader.subscribe() as events:
                return await self._run(experiment, events)
        finally:
            experiment.close()
            self._drop_forecast()
            for row in self._timeline.rows(final=True):
                self._samples.append(*row)
            await self._tasks.cancel()

    async def _run(self, experiment: Experiment, events: Subscription[Forecast]) -> tuple[str, ...]:
        next(experiment)
        phase, start, last, trusted = Phase.LISTENING, None, now(), False
        while True:
            event = await events.next()
            news: Observation | Result
            if isinstance(event, Poll):
                since, last = last, event.time
                self._check(event, last, since)
                start = last if start is None else start
                sample, trusted = self._take_in(event, last - start, phase)
                news = Observation(sample, self._estimate, not trusted or events.has_newer_poll)
            elif event is self._forecast:
                news = self._result_of(event)
            else:
                continue
            try:
                command = self._ask(experiment, news, events)
            except StopIteration as end:
                return (*self._takeover.warnings, *end.value)
            if command is None:
                continue
            assert start is not None
            phase = command.phase
            self._report(command)
            if command.wants_estimate:
                self._ask_for_estimate()
            if command is self._settled:
                continue
            trusted |= await self._take(command)
            if trusted and not events.has_newer_poll:
                await self._obey(command, last - start, start)

    def _ask(
        self, experiment: Experiment, news: Observation | Result, events: Subscription[Forecast]
    ) -> Command | None:
        """The experiment's next command; None while it waits for a forecast."""
        while isinstance(step := experiment.send(news), Request):
            self._drop_forecast()
            forecast = self._forecast = self._forecaster.submit(step.work)
            if not forecast.done():
                self._awaited_since = self._awaited_since or now()
                forecast.add_done_callback(events.put)
                return None
            news = self._result_of(forecast)
        return step

    def _result_of(self, forecast: Forecast) -> Result:
        self._forecast = self._awaited_since = None
        return Result(forecast.result())

    def _drop_forecast(self) -> None:
        forecast, self._forecast = self._forecast, None
        if forecast and not forecast.cancel():
            forecast.exception()  # so that asyncio does not log it as unseen

    def _take_in(self, poll: Poll, time: float, phase: Phase) -> tuple[Sample, bool]:
        """Record and guard a poll. Returns what the experiment sees, and whether it may act."""
        reader = self._reader
        status, age = reader.status(poll), reader.age(poll)
        lag = max(reader.freshness.lag, age.least)
        sample = Sample(time, status.pv, status.sp, status.op, lag)
        doubt = self._echo.age(sample)
        lag, row = max(lag, self._echo.lag), Row(sample, status.mode, phase)
        newest = self._timeline.place(poll, row, age, reader.freshness.beats_lag)
        for row in self._timeline.rows():
            self._samples.append(*row)
        if self._judge:
            self._judge(poll)
        trusted = self._takeover.watch(poll, scheduled=True)
        if newest or self._newest is None:
            oldest = max(lag, doubt)
            self._guard.watch(sample if oldest == sample.lag else replace(sample, lag=oldest))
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

    def _check(self, poll: Poll, polled: float, since: float) -> None:
        """Raises Trip if the test can no longer see the loop, or may no longer move it."""
        reader, time = self._reader, now()
        waited = time - max(polled, self._busy_until) - 6 * reader.controller.scan_time
        gap = max(polled - since, waited)
        if gap > reader.max_sample_gap:
            raise Trip(f"sampling stalled for {gap:.1f} s: the computer or the link is overloaded")
        if poll.faults and (fault := reader.faults(poll)):
            raise Trip(fault)
        if poll.values.get("permit") == 0:
            raise Trip("the PLC withdrew its permit")
        overdue = self._awaited_since and time - self._awaited_since > FORECAST_TIMEOUT
        if overdue and not (self._forecast and self._forecast.done()):
            raise Trip(
                f"no forecast came in {FORECAST_TIMEOUT:g} s: the computer is overloaded, or the "
                "forecast process cannot run"
            )

    async def _take(self, command: Command) -> bool:
        """Take the loop over, if this is the first command to move it. Returns whether it was."""
        takeover = self._takeover
        if command.output is not None and not takeover.undo.entry.outputs:
            await takeover.take()
        elif command.setpoint is not None and not takeover.undo.entry.setpoints:
            await takeover.prepare_setpoint()
        else:
            return False
        takeover.heartbeat.check()
        self._busy_until = now()
        return True

    async def _obey(self, wanted: Command, time: float, start: float) -> None:
        """`time` is the newest sample's, and `start` the test's on the event loop's clock."""
        command, asked = self._guard.permit(wanted, time), now() - start
        if command.output is not None and await self._takeover.set_output(command.output):
            self._timeline.moved((asked + now() - start) / 2, command.output)
            self._echo.moved(now() - start, command.output)
        if command.setpoint is not None:
            await self._takeover.set_setpoint(command.setpoint)
        self._guard.sent(now() - start)
        self._obeyed = command
        whole = command is wanted and self._takeover.holds(command.output, command.setpoint)
        self._settled = command if whole else None

    def _ask_for_estimate(self) -> None:
        if self._estimator and (self._estimating is None or self._estimating.done()):
            self._estimating = self._tasks.spawn(self._await_estimate(self._estimator))

    async def _await_estimate(self, estimator: Estimator) -> None:
        self._estimate = await estimator() or self._estimate
