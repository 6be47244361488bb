"""Watching a loop for a while after its tuning has changed.

Only time in which the loop is in automatic, can be seen and is left in peace counts as served.
"""

import math
from contextlib import suppress

from edgetune.control.record import Sample
from edgetune.experiments.probation import Probation
from edgetune.experiments.symptoms import Freeze
from edgetune.plc.link import LinkDown
from edgetune.plc.protocol import Mode, Values
from edgetune.service.desk import Activity, Desk
from edgetune.service.documents import Job, Pending, State
from edgetune.service.faceplate import Faceplate, StaleReads
from edgetune.service.station import Feed, Poll
from edgetune.service.tasks import now
from edgetune.service.writeback import same_tuning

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

    def __init__(self, plate: Faceplate, job: Job) -> None:
        assert job.proposal is not None
        self._plate, self._noise = plate, job.noise or 0.0
        self._period = job.ultimate.tu if job.ultimate else job.proposal.probation / 8
        self._needed = {"pv", "sp", *plate.controller.mode_roles}
        self._signs: Probation | None = None
        self._freeze = Freeze()
        self.blind: str | None = None
        self.paused = PAUSED if (job.reason or "").startswith(PAUSED) else None  # and why

    def __call__(self, poll: Poll) -> None:
        plate, limits = self._plate, self._plate.loop.limits
        self.blind = plate.faults(poll, but=poll.faults.keys() - self._needed)
        if self.blind:
            return
        status = plate.status(poll)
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
        self._signs = self._signs or Probation(limits, self._noise, self._period)
        self._signs.watch(Sample(poll.time, status.pv, status.sp, status.op))
        if self._freeze.confirms(status.pv):
            self.blind = "the PV is frozen, or reads have stopped refreshing"


class Watch:
    def __init__(self, desk: Desk, activity: Activity, job: Job) -> None:
        assert job.proposal is not None
        self._desk, self._plate, self._activity, self._job = desk, desk.plate, activity, job
        self._length, self._tuning = job.proposal.probation, job.proposal.tuning
        self._judge = Judge(desk.plate, job)
        self._limit = max(BLIND_LIMIT, BLIND_SAMPLES * desk.loop.settings.sample_time)
        self._served = self._blind_for = 0.0
        self._tuning_read_at = -math.inf
        self._unread: str | None = None  # why the parameters could not be read
        self._shown = (job.state, self._judge.paused)

    async def run(self) -> None:
        """Returns when the time is served. Raises Trip or Retuned."""
        if not self._length:
            return
        last = now()
        with self._plate.feed() as feed:
            while True:
                blind = await self._take_in(feed)
                passed, last = now() - last, now()
                if not (blind or self._judge.paused or self._desk.disturbed()):
                    self._served += min(passed, self._plate.blind_time)
                over = self._served >= self._length
                if not blind and (over or last >= self._tuning_read_at + TUNING_PERIOD):
                    await self._check_tuning()
                    if over and not self._unread:
                        return
                self._report(blind or (self._unread if over else None), passed)

    async def _take_in(self, feed: Feed) -> str | None:
        try:
            self._plate.latest = poll = await feed.next()
        except LinkDown as error:
            return f"the PLC cannot be reached: {error}"
        self._judge(poll)
        return self._judge.blind

    async def _check_tuning(self) -> None:
        plate, self._unread = self._plate, "the parameters cannot be read"
        self._tuning_read_at = now()
        with suppress(LinkDown, StaleReads):
            tuning = self._tuning_in(await plate.read_now())
            if tuning and not same_tuning(tuning, self._tuning):
                plate.freshness.raise_barrier(now())  # it may be from before the write-back
                tuning = self._tuning_in(await plate.read_certain())
            if tuning and not same_tuning(tuning, self._tuning):
                raise Retuned(tuning)

    def _tuning_in(self, poll: Poll) -> Values | None:
        self._unread = self._plate.faults(poll, but=poll.faults.keys() - self._tuning.keys())
        return None if self._unread else self._plate.controller.tuning(poll.values)

    def _report(self, blind: str | None, passed: float) -> None:
        """Sight wears the blind time off, so that a tag which is mostly bad is flagged too."""
        self._blind_for += passed if blind else -passed
        self._blind_for = min(max(self._blind_for, 0.0), self._limit)
        desk, job, paused = self._desk, self._job, self._judge.paused
        flagged = self._shown[0] is State.NEEDS_ATTENTION
        self._activity.paused = bool(paused) and not (blind or flagged)
        desk.ledger.show(job, progress=min(self._served / self._length, 1.0))
        if desk.deciding.locked():  # a decision may be changing the job's state at this moment
            return
        if not flagged and self._blind_for >= self._limit:
            self._shown = (State.NEEDS_ATTENTION, None)
            reason = f"Probation cannot see the loop, and could miss a bad tuning: {blind}."
            desk.flag(job, reason, pending=Pending.PROBATION)
        elif flagged and (blind or self._blind_for > 0.9 * self._limit):
            return
        elif self._shown != (State.PROBATION, paused) and paused != PAUSED:
            self._shown = (State.PROBATION, paused)
            self._blind_for *= not flagged
            note = paused and f"{PAUSED}: {paused}."
            desk.ledger.update(job, state=State.PROBATION, reason=note, pending=None)
