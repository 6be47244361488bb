"""Watching a loop for a while after its tuning has changed.

Only time in which the loop is in automatic, can be read and has no neighbour under test counts.
"""

import math
from contextlib import suppress
from functools import partial

from edgetune.control.record import Sample
from edgetune.diagnosis.probation import BadTuningCheck
from edgetune.diagnosis.sensor import FrozenSensorCheck
from edgetune.experiments.protocol import Trip
from edgetune.plc.controllers.interface import Mode, Values
from edgetune.plc.links.link import LinkDown
from edgetune.service.acquisition.loop_reader import LoopReader, StaleReads
from edgetune.service.acquisition.stream import Poll, PollsOnly
from edgetune.service.actions.writeback import same_tuning
from edgetune.service.documents import Job, State
from edgetune.service.jobs.supervisor import LoopSupervisor, flag
from edgetune.service.jobs.task import JobTask
from edgetune.service.lifecycle import Event
from edgetune.service.runtime.tasks import now

BLIND_LIMIT = 30.0  # seconds without sight of the loop, from which the job needs attention
BLIND_SAMPLES = 5  # or this many, on a slow loop
PAUSED = "Probation is paused"
TUNING_PERIOD = 1.0  # seconds between reads of the parameters, at least


class Retuned(Exception):
    """The block no longer runs the tuning that is being watched."""

    def __init__(self, tuning: Values) -> None:
        self.tuning = tuning


class ProbationCheck:
    """Takes each poll, and says why it could not be judged. Raises Trip for a bad tuning."""

    def __init__(self, reader: LoopReader, job: Job) -> None:
        assert job.proposal is not None
        self._reader, self._noise = reader, job.noise or 0.0
        self._period = job.ultimate.tu if job.ultimate else job.proposal.probation / 8
        self._needed = {"pv", "sp", *reader.controller.mode_roles}
        self._bad_tuning: BadTuningCheck | None = None
        self._frozen = FrozenSensorCheck()
        self.blind: str | None = None
        self.paused = PAUSED if (job.reason or "").startswith(PAUSED) else None  # and why

    def __call__(self, poll: Poll) -> None:
        reader, limits = self._reader, self._reader.loop.limits
        self.blind = reader.faults(poll, ignore=poll.faults.keys() - self._needed)
        if self.blind:
            return
        status = reader.status(poll)
        if status.mode not in (Mode.AUTO, Mode.CASCADE):
            self.paused = "the loop is not in automatic"
        elif not limits.pv[0] <= status.sp <= limits.pv[1]:
            self.paused = "the setpoint is outside the PV limits"
        elif self.paused and not limits.pv[0] <= status.pv <= limits.pv[1]:
            self.paused = "the PV has not yet come back inside its limits"
        else:
            self.paused = None
        if self.paused:
            self._bad_tuning = None
            return
        self._bad_tuning = self._bad_tuning or BadTuningCheck(limits.pv, self._noise, self._period)
        if fault := self._bad_tuning.watch(Sample(poll.time, status.pv, status.sp, status.op)):
            raise Trip(fault)
        if self._frozen.confirms(status.pv):
            self.blind = "the PV is frozen, or reads have stopped refreshing"


class Probation:
    def __init__(self, supervisor: LoopSupervisor, task: JobTask, job: Job) -> None:
        assert job.proposal is not None
        self._supervisor, self._reader = supervisor, supervisor.reader
        self._task, self._job = task, job
        self._disturbed = partial(supervisor.resources.neighbour_is_tested, supervisor)
        self._length, self._tuning = job.proposal.probation, job.proposal.tuning
        self._check = ProbationCheck(supervisor.reader, job)
        self._limit = max(BLIND_LIMIT, BLIND_SAMPLES * supervisor.loop.settings.sample_time)
        self._served = self._blind_for = 0.0
        self._tuning_read_at = -math.inf
        self._unread: str | None = None  # why the parameters could not be read
        self._shown = (job.state, self._check.paused)

    async def run(self) -> None:
        """Returns when the time is served. Raises Trip or Retuned."""
        if not self._length:
            return
        last = now()
        with self._reader.subscribe() as samples:
            while True:
                blind = await self._take_in(samples)
                passed, last = now() - last, now()
                if not (blind or self._check.paused or self._disturbed()):
                    self._served += min(passed, self._reader.max_sample_gap)
                over = self._served >= self._length
                if not blind and (over or last >= self._tuning_read_at + TUNING_PERIOD):
                    await self._check_tuning()
                    if over and not self._unread:
                        return
                self._report(blind or (self._unread if over else None), passed)

    async def _take_in(self, samples: PollsOnly) -> str | None:
        try:
            poll = await samples.next()
        except LinkDown as error:
            return f"the PLC cannot be reached: {error}"
        self._check(poll)
        return self._check.blind

    async def _check_tuning(self) -> None:
        reader, self._unread = self._reader, "the parameters cannot be read"
        self._tuning_read_at = now()
        with suppress(LinkDown, StaleReads):
            tuning = self._tuning_in(await reader.read_now())
            if tuning and not same_tuning(tuning, self._tuning):
                reader.freshness.raise_barrier(now())  # it may be from before the write-back
                tuning = self._tuning_in(await reader.read_certain())
            if tuning and not same_tuning(tuning, self._tuning):
                raise Retuned(tuning)

    def _tuning_in(self, poll: Poll) -> Values | None:
        self._unread = self._reader.faults(poll, ignore=poll.faults.keys() - self._tuning.keys())
        return None if self._unread else self._reader.controller.tuning(poll.values)

    def _report(self, blind: str | None, passed: float) -> None:
        """Blind time counts up, and time in sight down, so a mostly bad tag is flagged too."""
        self._blind_for += passed if blind else -passed
        self._blind_for = min(max(self._blind_for, 0.0), self._limit)
        supervisor, job, paused = self._supervisor, self._job, self._check.paused
        flagged = self._shown[0] is State.NEEDS_ATTENTION
        self._task.paused = bool(paused) and not (blind or flagged)
        supervisor.store.set_progress(job, progress=min(self._served / self._length, 1.0))
        if supervisor.is_deciding:  # which may be changing the job's state at this moment
            return
        if not flagged and self._blind_for >= self._limit:
            self._shown = (State.NEEDS_ATTENTION, None)
            reason = f"Probation cannot see the loop, and could miss a bad tuning: {blind}."
            flag(supervisor.store, job, reason, event=Event.SIGHT_LOST)
        elif flagged and (blind or self._blind_for > 0.9 * self._limit):
            return
        elif self._shown != (State.PROBATION, paused) and paused != PAUSED:
            self._shown = (State.PROBATION, paused)
            self._blind_for *= not flagged
            note = paused and f"{PAUSED}: {paused}."
            supervisor.store.transition(job, Event.PROBATION_BEGINS, reason=note)
