"""At start-up: finish what the journal says was under way, and take up each open job.

No loop's trouble stops the recovery of another.
"""

from collections.abc import Callable, Coroutine, Mapping, Sequence
from contextlib import suppress
from typing import Any

import structlog

from edgetune.plc.link import LinkDown
from edgetune.service import journal
from edgetune.service.audit import SERVICE
from edgetune.service.changeover import Changeover
from edgetune.service.custody import Custody
from edgetune.service.desk import Activity, Desk, flag
from edgetune.service.documents import TESTING, Job, Pending, State, Wishes, new_job
from edgetune.service.ending import restore
from edgetune.service.errors import NotFound
from edgetune.service.failures import explain
from edgetune.service.journal import Entry
from edgetune.service.ledger import Ledger, event
from edgetune.service.station import Station
from edgetune.service.tasks import now

log = structlog.get_logger()

Analyse = Callable[[Desk, Activity, Job], Coroutine[Any, Any, None]]

INTERRUPTED = "The service stopped in the middle of the job."
CHECK = "Check the loop's mode, output, setpoint and tuning."
HOLDING = (State.RUNNING, State.APPLYING, State.PROBATION, State.NEEDS_ATTENTION)


class Recovery:
    def __init__(self, ledger: Ledger, desks: Mapping[str, Desk], analyse: Analyse) -> None:
        self._ledger, self._desks, self._analyse = ledger, desks, analyse
        self._journalled: set[str] = set()  # loops

    async def begin(self) -> list[Activity]:
        """Returns the activities that are putting loops right."""
        ledger = self._ledger
        entries, unreadable = await ledger.database.read(journal.salvage)
        self._journalled = {entry.loop for entry in entries} | unreadable.keys()
        for loop_id, text in unreadable.items():
            self._flag_unreadable(loop_id, text)
        work: dict[str, tuple[Job, Entry | None]] = {}
        for entry in entries:
            work[entry.job] = await self._job_of(entry), entry
        work |= {job.id: (job, None) for job in ledger.open.values() if job.id not in work}
        for job, held in work.values():
            try:
                self._take_up(job, held)
            except Exception as error:
                flag(ledger, job, f"{INTERRUPTED} {explain(error)} {CHECK}", pending=None)
        return [desk.activity for desk in self._desks.values() if desk.activity]

    async def _job_of(self, entry: Entry) -> Job:
        try:
            return await self._ledger.job(entry.job)
        except NotFound:
            job = self._new_job(entry.loop).but(id=entry.job)
            return self._ledger.update(job, state=State.RUNNING)

    def _new_job(self, loop_id: str) -> Job:
        desk = self._desks.get(loop_id)
        return new_job(loop_id, desk.loop.site if desk else None, None, Wishes(), SERVICE)

    def _flag_unreadable(self, loop_id: str, text: str) -> None:
        log.error("an entry of the journal cannot be read", loop=loop_id)
        reason = f"{INTERRUPTED} Its record of what to restore cannot be read. {CHECK}"
        jobs = [j for j in self._ledger.open.values() if j.loop == loop_id and j.state in HOLDING]
        for job in jobs or [self._new_job(loop_id)]:
            flag(self._ledger, job, reason, pending=None, phase=None)
            self._ledger.note(event(SERVICE, "journal.unreadable", job, text=text))

    def _take_up(self, job: Job, entry: Entry | None) -> None:
        ledger, desk = self._ledger, self._desks.get(job.loop or "")
        analysable = job.state is State.ANALYSING and job.basis and not job.source
        unfinished = job.state in (State.APPLYING, State.PROBATION) or job.pending is not None
        changed = _changed(desk, job, entry)
        if not (entry or unfinished or (analysable and not changed)):
            if job.state in TESTING:
                aborted = event(SERVICE, "job.aborted", job, reason=INTERRUPTED)
                ledger.update(job, aborted, state=State.ABORTED, reason=INTERRUPTED, phase=None)
        elif desk is None or changed:
            _beyond_reach(ledger, job, entry, changed or "")
        elif entry:
            desk.plate.freshness.take_over(entry.lag, now())
            activity = Activity(job.id)
            activity.undoing_test = entry.retune is None
            desk.launch(activity, _resume(desk, activity, job, entry))
        elif analysable:
            activity = Activity(job.id)
            activity.stoppable = True
            activity.at_rest.set()
            desk.launch(activity, self._analyse(desk, activity, job))
        else:  # the desk takes it up as soon as it is idle
            desk.plate.freshness.take_over(0.0, now())

    async def check_heartbeats(self, station: Station, desks: Sequence[Desk]) -> None:
        """A heartbeat that the journal does not explain is all that is left of a lost record."""
        desks = [
            desk
            for desk in desks
            if desk.loop.has_watchdog and desk.loop.id not in self._journalled
        ]
        while desks:
            await station.connected()
            with suppress(LinkDown):
                tags = [{"heartbeat": desk.plate.live_tags["heartbeat"]} for desk in desks]
                for desk, poll in zip(desks, await station.read(tags), strict=True):
                    if abs(beat := poll.values["heartbeat"]) > 0:
                        self._flag_heartbeat(desk, beat)
                return

    def _flag_heartbeat(self, desk: Desk, beat: float) -> None:
        loop, jobs = desk.loop, self._ledger.open.values()
        holders = (
            each.loop
            for each in self._desks.values()
            if each.plate.beats or each.loop.id in self._journalled
        )
        if any(loop.shared_tags(holder.device, holder.addresses) for holder in holders):
            return
        if any(job.state is State.NEEDS_ATTENTION and loop.is_used_by(job) for job in jobs):
            return
        log.error("a heartbeat is not 0 at start-up", loop=loop.id, heartbeat=beat)
        reason = (
            f"The heartbeat was {beat:g} when the service started, and the journal does not say "
            f"why. A test may have been cut short, or something else is holding the loop. {CHECK}"
        )
        desk.flag(self._new_job(loop.id), reason)


def _changed(desk: Desk | None, job: Job, entry: Entry | None) -> str | None:
    if desk is None:
        return "the loop is no longer in the configuration"
    if known := entry or job.basis:
        return desk.loop.changed_since(known.addresses, known.identity, job.site)
    return None


def _beyond_reach(ledger: Ledger, job: Job, entry: Entry | None, changed: str) -> None:
    """What is pending stays so, and goes on if the configuration is put back."""
    by_hand: dict[str, float | str] = {}
    if entry:
        what, pending = "The loop cannot be restored", Pending.RESTORE
        by_hand = {entry.addresses[role]: entry.found[role] for role in _settable(entry)}
    elif job.rollback_cause or job.state is State.APPLYING:
        what, pending = "The tuning has misbehaved, and cannot be rolled back", Pending.ROLLBACK
    else:
        what, pending = "The new tuning cannot be watched", Pending.PROBATION
    if job.basis and job.approved_at:
        tags = job.basis.addresses
        by_hand |= {tags[role]: value for role, value in job.basis.tuning.items() if role in tags}
    reason = f"{INTERRUPTED} {what}, because {changed}."
    flag(ledger, job, reason, by_hand=by_hand, pending=pending, phase=None)


def _settable(entry: Entry) -> list[str]:
    return [role for role in entry.found if role not in ("pv", "op", "permit", "heartbeat")]


async def _resume(desk: Desk, activity: Activity, job: Job, entry: Entry) -> None:
    await desk.plate.station.tried.wait()
    ledger, changeover = desk.ledger, Changeover(desk)
    custody = Custody(desk.plate, ledger, entry)
    if entry.retune:
        await changeover.carry_out(activity, job, custody, interrupted=True)
    elif await restore(desk, job, custody, INTERRUPTED, unwatched=True):
        return
    elif job.approved_at:
        activity.undoing_test = False
        await changeover.go_on(activity, job)
    elif job.basis is None:
        reason = f"{INTERRUPTED} Its record cannot be read. The loop's mode, output and setpoint "
        desk.flag(job, f"{reason}are as they were found; check its tuning.", pending=None)
    else:
        reason = f"{INTERRUPTED} The loop is confirmed to be as it was found."
        aborted = event(SERVICE, "job.aborted", job, reason=reason)
        changes: dict[str, Any] = {"phase": None, "by_hand": {}, "pending": None}
        ledger.update(job, aborted, state=State.ABORTED, reason=reason, **changes)
