"""Watching a loop for a while after its tuning has changed.

Only time in which the loop is in automatic, can be seen and is left in peace counts as served.
"""

import math
from contextlib import suppress

from edgetune.control.record import Sample
from edgetune.diagnosis.probation import BadTuningCheck
from edgetune.diagnosis.sensor import FrozenSensorCheck
from edgetune.experiments.protocol import Trip
from edgetune.plc.controllers.interface import Mode, Values
from edgetune.plc.links.link import LinkDown
from edgetune.service.acquisition.connection import Poll, Subscription
from edgetune.service.acquisition.loop_io import LoopIO, StaleReads
from edgetune.service.actions.writeback import same_tuning
from edgetune.service.documents import Job, Pending, State
from edgetune.service.jobs.supervisor import JobTask, LoopSupervisor
from edgetune.service.runtime.tasks import now

BLIND_LIMIT = 30.0  # seconds without sight of the loop, from which the job needs attention
BLIND_SAMPLES = 5  # or this many, on a slow loop
PAUSED = "Probation is paused"
TUNING_PERIOD = 1.0  # seconds between reads of the parameters, at least


class Retuned(Exception):
    """The block no longer runs the tuning that is being watched."""

    def __init__(self, tuning: Values) -> None:
        self.tuning = tuning


class Judge:
    """Takes each poll, and says why it could not be judged. Raises Trip for a bad tuning."""

    def __init__(self, io: LoopIO, job: Job) -> None:
        assert job.proposal is not None
        self._io, self._noise = io, job.noise or 0.0
        self._period = job.ultimate.tu if job.ultimate else job.proposal.probation / 8
        self._needed = {"pv", "sp", *io.controller.mode_roles}
        self._signs: BadTuningCheck | None = None
        self._freeze = FrozenSensorCheck()
        self.blind: str | None = None
        self.paused = PAUSED if (job.reason or "").startswith(PAUSED) else None  # and why

    def __call__(self, poll: Poll) -> None:
        io, limits = self._io, self._io.loop.limits
        self.blind = io.faults(poll, ignore=poll.faults.keys() - self._needed)
        if self.blind:
            return
        status = io.status(poll)
        if status.mode not in (Mode.AUTO, Mode.CASCADE):
            self.paused = "the loop is not in automatic"
        elif not limits.pv[0] <= status.sp <= limits.pv[1]:
            self.paused = "the setpoint is outside the PV limits"
        elif self.paused and not limits.pv[0] <= status.pv <= limits.pv[1]:
            self.paused = "the PV has not yet come back inside its limits"
        else:
            self.paused = None
        if self.paused:
            self._signs = None
            return
        self._signs = self._signs or BadTuningCheck(limits.pv, self._noise, self._period)
        if fault := self._signs.watch(Sample(poll.time, status.pv, status.sp, status.op)):
            raise Trip(fault)
        if self._freeze.confirms(status.pv):
            self.blind = "the PV is frozen, or reads have stopped refreshing"


class Watch:
    def __init__(self, supervisor: LoopSupervisor, activity: JobTask, job: Job) -> None:
        assert job.proposal is not None
        self._supervisor, self._io, self._activity, self._job = (
            supervisor,
            supervisor.io,
            activity,
            job,
        )
        self._length, self._tuning = job.proposal.probation, job.proposal.tuning
        self._judge = Judge(supervisor.io, job)
        self._limit = max(BLIND_LIMIT, BLIND_SAMPLES * supervisor.loop.settings.sample_time)
        self._served = self._blind_for = 0.0
        self._tuning_read_at = -math.inf
        self._unread: str | None = None  # why the parameters could not be read
        self._shown = (job.state, self._judge.paused)

    async def run(self) -> None:
        """Returns when the time is served. Raises Trip or Retuned."""
        if not self._length:
            return
        last = now()
        with self._io.subscribe() as feed:
            while True:
                blind = await self._take_in(feed)
                passed, last = now() - last, now()
                if not (blind or self._judge.paused or self._supervisor.disturbed()):
                    self._served += min(passed, self._io.max_sample_gap)
                over = self._served >= self._length
                if not blind and (over or last >= self._tuning_read_at + TUNING_PERIOD):
                    await self._check_tuning()
                    if over and not self._unread:
                        return
                self._report(blind or (self._unread if over else None), passed)

    async def _take_in(self, feed: Subscription) -> str | None:
        try:
            self._io.latest = poll = await feed.next()
        except LinkDown as error:
            return f"the PLC cannot be reached: {error}"
        self._judge(poll)
        return self._judge.blind

    async def _check_tuning(self) -> None:
        io, self._unread = self._io, "the parameters cannot be read"
        self._tuning_read_at = now()
        with suppress(LinkDown, StaleReads):
            tuning = self._tuning_in(await io.read_now())
            if tuning and not same_tuning(tuning, self._tuning):
                io.freshness.raise_barrier(now())  # it may be from before the write-back
                tuning = self._tuning_in(await io.read_certain())
            if tuning and not same_tuning(tuning, self._tuning):
                raise Retuned(tuning)

    def _tuning_in(self, poll: Poll) -> Values | None:
        self._unread = self._io.faults(poll, ignore=poll.faults.keys() - self._tuning.keys())
        return None if self._unread else self._io.controller.tuning(poll.values)

    def _report(self, blind: str | None, passed: float) -> None:
        """Sight wears the blind time off, so that a tag which is mostly bad is flagged too."""
        self._blind_for += passed if blind else -passed
        self._blind_for = min(max(self._blind_for, 0.0), self._limit)
        supervisor, job, paused = self._supervisor, self._job, self._judge.paused
        flagged = self._shown[0] is State.NEEDS_ATTENTION
        self._activity.paused = bool(paused) and not (blind or flagged)
        supervisor.store.set_progress(job, progress=min(self._served / self._length, 1.0))
        if (
            supervisor.deciding.locked()
        ):  # a decision may be changing the job's state at this moment
            return
        if not flagged and self._blind_for >= self._limit:
            self._shown = (State.NEEDS_ATTENTION, None)
            reason = f"Probation cannot see the loop, and could miss a bad tuning: {blind}."
            supervisor.flag(job, reason, pending=Pending.PROBATION)
        elif flagged and (blind or self._blind_for > 0.9 * self._limit):
            return
        elif self._shown != (State.PROBATION, paused) and paused != PAUSED:
            self._shown = (State.PROBATION, paused)
            self._blind_for *= not flagged
            note = paused and f"{PAUSED}: {paused}."
            supervisor.store.update(job, state=State.PROBATION, reason=note, pending=None)
