"""Running one experiment: take in a poll, ask the experiment, write.

Invariants:

- Every sample is recorded and guarded before the experiment sees it.
- Every command passes the guard, and is dropped if a newer sample is waiting.
- Slow arithmetic runs in other processes. Samples are guarded all the while.
"""

import asyncio
from collections.abc import Awaitable, Callable

from edgetune.control.model import Estimate
from edgetune.experiments.protocol import (
    Command,
    Experiment,
    Observation,
    Phase,
    Request,
    Result,
    Trip,
)
from edgetune.service.acquisition.stream import Poll, Subscription
from edgetune.service.actions.takeover import Takeover
from edgetune.service.analysis.forecaster import Forecaster
from edgetune.service.jobs.intake import SampleIntake
from edgetune.service.runtime.tasks import Tasks, now

Estimator = Callable[[], Awaitable[Estimate | None]]
Forecast = asyncio.Future[object]

FORECAST_TIMEOUT = 10.0  # seconds; the experiment has returned to rest long before


class _Finished(Exception):
    def __init__(self, warnings: tuple[str, ...]) -> None:
        self.warnings = warnings


class ExperimentExecutor:
    """It moves the loop through `takeover`, and leaves the hand-back to its caller."""

    _experiment: Experiment
    _events: Subscription[Forecast | Command | Exception]

    def __init__(
        self,
        takeover: Takeover,
        intake: SampleIntake,
        forecaster: Forecaster,
        report: Callable[[Command, float], None],
        estimator: Estimator | None = None,
    ) -> None:
        """`report` is told each command, and the time on the event loop's clock."""
        self._takeover, self._intake, self._forecaster = takeover, intake, forecaster
        self._report, self._estimator = report, estimator
        self._estimate: Estimate | None = None
        self._estimating: asyncio.Task[None] | None = None
        self._forecast: Forecast | None = None  # of the newest request, until it is handed over
        self._awaited_since: float | None = None  # the first request since the last result
        self._phase = Phase.LISTENING
        self._in_force: Command | None = None  # it is in the PLC, so a repeat needs no write
        self._tasks = Tasks()

    @property
    def has_moved(self) -> bool:
        obeyed = self._intake.obeyed
        return obeyed is not None and (obeyed.output, obeyed.setpoint) != (None, None)

    async def run(self, begin: Callable[[], Experiment]) -> tuple[str, ...]:
        """Returns the experiment's warnings. Any exception ends the test."""
        self._experiment = begin()
        try:
            next(self._experiment)
            with self._takeover.reader.subscribe() as self._events:
                self._events.handler = self._on_poll
                while True:
                    event = await self._events.next()
                    if isinstance(event, Exception):
                        raise event
                    if command := event if isinstance(event, Command) else self._react(event):
                        await self._obey(command)
        except _Finished as end:
            return (*self._takeover.warnings, *end.warnings)
        finally:
            self._experiment.close()
            self._drop_forecast()
            self._intake.finish()
            await self._tasks.cancel()

    def _on_poll(self, poll: Poll) -> None:
        """For a poll that finds the task idle. The task is woken only to write, or to end."""
        try:
            if command := self._react(poll):
                self._events.put(command)
        except Exception as error:
            self._events.put(error)

    def _react(self, event: Poll | Forecast) -> Command | None:
        """Tell the experiment. Returns its command, unless it gives none or that is in force."""
        news: Observation | Result
        time = now()
        if isinstance(event, Poll):
            sample = self._intake.take(event, self._phase, time)
            if self._awaited_since is not None:
                self._check_forecast(time - self._awaited_since)
            stale = not self._intake.trusted or self._events.has_newer_poll
            news = Observation(sample, self._estimate, stale)
        elif event is self._forecast:
            news = self._result_of(event)
        else:
            return None
        if (command := self._ask(news)) is None:
            return None
        self._phase = command.phase
        self._report(command, time)
        if command.wants_estimate:
            self._ask_for_estimate()
        return None if command is self._in_force else command

    def _ask(self, news: Observation | Result) -> Command | None:
        """The experiment's next command; None while it waits for a forecast."""
        try:
            while isinstance(step := self._experiment.send(news), Request):
                self._drop_forecast()
                forecast = self._forecast = self._forecaster.submit(step.work)
                if not forecast.done():
                    self._awaited_since = self._awaited_since or now()
                    forecast.add_done_callback(self._events.put)
                    return None
                news = self._result_of(forecast)
        except StopIteration as end:
            raise _Finished(end.value) from None
        return step

    def _check_forecast(self, waited: float) -> None:
        if waited > FORECAST_TIMEOUT and not (self._forecast and self._forecast.done()):
            raise Trip(
                f"no forecast came in {FORECAST_TIMEOUT:g} s: the computer is overloaded, or the "
                "forecast process cannot run"
            )

    def _result_of(self, forecast: Forecast) -> Result:
        self._forecast = self._awaited_since = None
        return Result(forecast.result())

    def _drop_forecast(self) -> None:
        forecast, self._forecast = self._forecast, None
        if forecast and not forecast.cancel():
            forecast.exception()  # so that asyncio does not log it as unseen

    async def _obey(self, wanted: Command) -> None:
        takeover, intake = self._takeover, self._intake
        intake.before_write()
        await self._take_over(wanted)
        if not intake.trusted or self._events.has_newer_poll:
            return
        command, asked = intake.guard.permit(wanted, intake.time), intake.elapsed
        if command.output is not None and await takeover.set_output(command.output):
            intake.output_written(asked, command.output)
        if command.setpoint is not None:
            await takeover.set_setpoint(command.setpoint)
        intake.guard.sent(intake.elapsed)
        intake.obeyed = command
        whole = command is wanted and takeover.holds(command.output, command.setpoint)
        self._in_force = command if whole else None

    async def _take_over(self, command: Command) -> None:
        """If this is the first command to move the loop."""
        takeover = self._takeover
        if command.output is not None and not takeover.undo.entry.outputs:
            begin = takeover.take
        elif command.setpoint is not None and not takeover.undo.entry.setpoints:
            begin = takeover.prepare_setpoint
        else:
            return
        async with takeover.reader.connection.turn_to_take_over():
            await begin()
        takeover.heartbeat.check()
        self._intake.loop_taken()

    def _ask_for_estimate(self) -> None:
        if self._estimator and (self._estimating is None or self._estimating.done()):
            self._estimating = self._tasks.spawn(self._await_estimate(self._estimator))

    async def _await_estimate(self, estimator: Estimator) -> None:
        self._estimate = await estimator() or self._estimate
