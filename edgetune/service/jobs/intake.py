"""Taking in the polls of a test: each is checked, recorded and guarded before anything acts on it.

Most polls differ from the last only in the PV and the heartbeat. Once a poll has shown that reads
are prompt, that the last move has arrived and that nobody else has touched the loop, such a
"quiet" poll needs no second verdict on those three. The guard sees every one.
"""

from array import array
from collections.abc import Callable
from dataclasses import replace

from edgetune.control.record import Sample
from edgetune.experiments.guard import Guard
from edgetune.experiments.protocol import Command, Phase, Setup, Trip
from edgetune.service.acquisition.cache_signs import OutputEcho
from edgetune.service.acquisition.freshness import HEARTBEAT, USUAL_HORIZON
from edgetune.service.acquisition.stream import Poll
from edgetune.service.acquisition.timeline import Row, Timeline
from edgetune.service.actions.takeover import Takeover
from edgetune.service.runtime.tasks import now
from edgetune.service.storage.samples import SampleBuffer

QUIET_TIME = 10.0  # seconds; then a poll is dated in full, which lets old heartbeats be forgotten


class SampleIntake:
    def __init__(
        self,
        takeover: Takeover,
        setup: Setup,
        samples: SampleBuffer,
        timeline: Timeline,
        judge: Callable[[Poll], None] | None = None,
    ) -> None:
        """`judge` is shown each poll before the guard, and may raise to end the test."""
        self.guard = Guard(setup)
        self.trusted = False  # the loop may be moved on the newest poll
        self.time = 0.0  # of the newest poll, in seconds from the first
        self.obeyed: Command | None = None  # the last that was
        self._takeover, self._reader, self._judge = takeover, takeover.reader, judge
        self._samples, self._timeline = samples, timeline
        self._echo = OutputEcho(2 * setup.target.scan_time + setup.sample_time, USUAL_HORIZON)
        self._allowed_wait = 6 * self._reader.controller.scan_time  # for a write, beyond a gap
        self._start: float | None = None
        self._polled = now()
        self._busy_until = 0.0
        self._newest: Sample | None = None
        self._quiet: tuple[array[float], Row] | None = None  # what a quiet poll repeats
        places = {role: place for place, role in enumerate(self._reader.live_tags)}
        self._pv_at, self._beat_at = places["pv"], places.get(HEARTBEAT)  # in a poll's numbers
        self._pv_span = self._reader.loop.pv_span
        self._quiet_until = 0.0

    @property
    def elapsed(self) -> float:
        """Seconds since the first poll."""
        assert self._start is not None
        return now() - self._start

    def take(self, poll: Poll, phase: Phase, time: float) -> Sample:
        """Returns what the experiment sees. `time` is the present. Raises Trip."""
        self._check_gap(polled := poll.time, time)
        if self._start is None:
            self._start = polled
        self.time = polled - self._start
        if self._quiet and self._is_quiet(poll, self._quiet[0]):
            return self._take_quiet(poll, self._quiet[1], phase, time)
        if fault := self._reader.faults(poll):
            raise Trip(fault)
        if poll.values.get("permit") == 0:
            raise Trip("the PLC withdrew its permit")
        return self._take_in_full(poll, phase)

    def before_write(self) -> None:
        self._quiet = None

    def loop_taken(self) -> None:
        """Polls that waited while the loop was being taken over are not late."""
        self._busy_until, self.trusted = now(), True

    def output_written(self, asked: float, output: float) -> None:
        """`asked` is the `elapsed` time at which the move began."""
        self._timeline.moved((asked + self.elapsed) / 2, output)
        self._echo.moved(self.elapsed, output)

    def finish(self) -> None:
        """Record the rows that were held back in case an older read still came."""
        for row in self._timeline.rows(final=True):
            self._samples.append(*row)

    def _check_gap(self, polled: float, time: float) -> None:
        gap, self._polled = polled - self._polled, polled
        if (waited := time - polled - self._allowed_wait) > gap:
            gap = max(gap, min(waited, time - self._busy_until - self._allowed_wait))
        if gap > self._reader.max_sample_gap:
            raise Trip(f"sampling stalled for {gap:.1f} s: the computer or the link is overloaded")

    def _is_quiet(self, poll: Poll, before: "array[float]") -> bool:
        numbers = poll.numbers
        before[self._pv_at] = numbers[self._pv_at]
        if self._beat_at is not None:
            before[self._beat_at] = beat = numbers[self._beat_at]
            if not self._reader.freshness.beat_is_prompt(beat, poll.asked):
                return False
        return numbers == before and not poll.faults and self.time < self._quiet_until

    def _take_quiet(self, poll: Poll, before: Row, phase: Phase, time: float) -> Sample:
        pv = self._pv_span.percent(poll.numbers[self._pv_at])
        sample = self._newest = Sample(self.time, pv, before.sample.sp, before.sample.op)
        self._timeline.place_prompt(poll, sample)
        self._samples.append(sample, before.mode, phase)
        self._takeover.heartbeat.check(time)
        self.guard.watch(sample)
        return sample

    def _take_in_full(self, poll: Poll, phase: Phase) -> Sample:
        reader, self._quiet = self._reader, None
        status, age = reader.status(poll), reader.age(poll)
        lag = max(reader.freshness.lag, age.least)
        sample = Sample(self.time, status.pv, status.sp, status.op, lag)
        doubt = self._echo.age(sample)
        lag, row = max(lag, self._echo.lag), Row(sample, status.mode, phase)
        newest = self._timeline.place(poll, row, age, reader.freshness.beats_lag)
        for settled in self._timeline.rows():
            self._samples.append(*settled)
        if self._judge:
            self._judge(poll)
        self.trusted = self._takeover.watch(poll, scheduled=True)
        if newest or self._newest is None:
            oldest = max(lag, doubt)
            self.guard.watch(sample if oldest == sample.lag else replace(sample, lag=oldest))
            self._newest = sample
        if lag:
            return self._as_if_prompt(replace(self._newest, time=self.time, lag=lag))
        in_doubt = age.behind or age.unshown or self._echo.is_waiting or self._timeline.is_lagging
        if (
            self.trusted
            and not (in_doubt or self._judge)
            and self._takeover.others.is_settled(poll)
        ):
            self._quiet, self._quiet_until = (poll.numbers[:], row), self.time + QUIET_TIME
        return sample

    def _as_if_prompt(self, sample: Sample) -> Sample:
        """With its own moves shown at once, the experiment takes the lag for dead time."""
        if self.obeyed and self.obeyed.output is not None:
            sample = replace(sample, op=self.obeyed.output)
        if self.obeyed and self.obeyed.setpoint is not None:
            sample = replace(sample, sp=self.obeyed.setpoint)
        return sample
