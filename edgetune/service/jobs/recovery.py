"""At start-up: finish what the journal says was under way, and take up each open job.

No loop's trouble stops the recovery of another.
"""

from collections.abc import Callable, Coroutine, Mapping, Sequence
from contextlib import suppress
from typing import Any

import structlog

from edgetune.plc.links.link import LinkDown
from edgetune.service.acquisition.connection import PlcConnection
from edgetune.service.actions.failures import explain
from edgetune.service.actions.takeover import Takeover
from edgetune.service.documents import TESTING, Job, Pending, State, TuningOptions, new_job
from edgetune.service.errors import NotFound
from edgetune.service.jobs.applying import TuningChange
from edgetune.service.jobs.outcome import restore
from edgetune.service.jobs.supervisor import JobTask, LoopSupervisor, flag
from edgetune.service.runtime.tasks import now
from edgetune.service.storage import journal
from edgetune.service.storage.audit import SERVICE
from edgetune.service.storage.job_store import JobStore, audited
from edgetune.service.storage.journal import UndoRecord

log = structlog.get_logger()

Analyse = Callable[[LoopSupervisor, JobTask, Job], Coroutine[Any, Any, None]]

INTERRUPTED = "The service stopped in the middle of the job."
CHECK = "Check the loop's mode, output, setpoint and tuning."
HOLDING = (State.RUNNING, State.APPLYING, State.PROBATION, State.NEEDS_ATTENTION)


class Recovery:
    def __init__(
        self, store: JobStore, supervisors: Mapping[str, LoopSupervisor], analyse: Analyse
    ) -> None:
        self._store, self._supervisors, self._analyse = store, supervisors, analyse
        self._journalled: set[str] = set()  # loops

    async def begin(self) -> list[JobTask]:
        """Returns the activities that are putting loops right."""
        store = self._store
        entries, unreadable = await store.database.read(journal.salvage)
        self._journalled = {entry.loop for entry in entries} | unreadable.keys()
        for loop_id, text in unreadable.items():
            self._flag_unreadable(loop_id, text)
        work: dict[str, tuple[Job, UndoRecord | None]] = {}
        for entry in entries:
            work[entry.job] = await self._job_of(entry), entry
        work |= {job.id: (job, None) for job in store.open.values() if job.id not in work}
        for job, held in work.values():
            try:
                self._take_up(job, held)
            except Exception as error:
                flag(store, job, f"{INTERRUPTED} {explain(error)} {CHECK}", pending=None)
        return [
            supervisor.activity for supervisor in self._supervisors.values() if supervisor.activity
        ]

    async def _job_of(self, entry: UndoRecord) -> Job:
        try:
            return await self._store.job(entry.job)
        except NotFound:
            job = self._new_job(entry.loop).replace(id=entry.job)
            return self._store.update(job, state=State.RUNNING)

    def _new_job(self, loop_id: str) -> Job:
        supervisor = self._supervisors.get(loop_id)
        return new_job(
            loop_id, supervisor.loop.site if supervisor else None, None, TuningOptions(), SERVICE
        )

    def _flag_unreadable(self, loop_id: str, text: str) -> None:
        log.error("an entry of the journal cannot be read", loop=loop_id)
        reason = f"{INTERRUPTED} Its record of what to restore cannot be read. {CHECK}"
        jobs = [j for j in self._store.open.values() if j.loop == loop_id and j.state in HOLDING]
        for job in jobs or [self._new_job(loop_id)]:
            flag(self._store, job, reason, pending=None, phase=None)
            self._store.write_later(audited(SERVICE, "journal.unreadable", job, text=text))

    def _take_up(self, job: Job, entry: UndoRecord | None) -> None:
        store, supervisor = self._store, self._supervisors.get(job.loop or "")
        analysable = job.state is State.ANALYSING and job.basis and not job.source
        unfinished = job.state in (State.APPLYING, State.PROBATION) or job.pending is not None
        changed = _changed(supervisor, job, entry)
        if not (entry or unfinished or (analysable and not changed)):
            if job.state in TESTING:
                aborted = audited(SERVICE, "job.aborted", job, reason=INTERRUPTED)
                store.update(job, aborted, state=State.ABORTED, reason=INTERRUPTED, phase=None)
        elif supervisor is None or changed:
            _beyond_reach(store, job, entry, changed or "")
        elif entry:
            supervisor.io.freshness.take_over(entry.lag, now())
            activity = JobTask(job.id)
            activity.undoing_test = entry.retune is None
            supervisor.launch(activity, _resume(supervisor, activity, job, entry))
        elif analysable:
            activity = JobTask(job.id)
            activity.stoppable = True
            activity.writes_settled.set()
            supervisor.launch(activity, self._analyse(supervisor, activity, job))
        else:  # the desk takes it up as soon as it is idle
            supervisor.io.freshness.take_over(0.0, now())

    async def check_heartbeats(
        self, connection: PlcConnection, supervisors: Sequence[LoopSupervisor]
    ) -> None:
        """A heartbeat that the journal does not explain is all that is left of a lost record."""
        supervisors = [
            supervisor
            for supervisor in supervisors
            if supervisor.loop.has_watchdog and supervisor.loop.id not in self._journalled
        ]
        while supervisors:
            await connection.connected()
            with suppress(LinkDown):
                tags = [
                    {"heartbeat": supervisor.io.live_tags["heartbeat"]}
                    for supervisor in supervisors
                ]
                for supervisor, poll in zip(supervisors, await connection.read(tags), strict=True):
                    if abs(beat := poll.values["heartbeat"]) > 0:
                        self._flag_heartbeat(supervisor, beat)
                return

    def _flag_heartbeat(self, supervisor: LoopSupervisor, beat: float) -> None:
        loop, jobs = supervisor.loop, self._store.open.values()
        holders = (
            each.loop
            for each in self._supervisors.values()
            if each.io.beats or each.loop.id in self._journalled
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
        supervisor.flag(self._new_job(loop.id), reason)


def _changed(supervisor: LoopSupervisor | None, job: Job, entry: UndoRecord | None) -> str | None:
    if supervisor is None:
        return "the loop is no longer in the configuration"
    if known := entry or job.basis:
        return supervisor.loop.changed_since(known.addresses, known.identity, job.site)
    return None


def _beyond_reach(store: JobStore, job: Job, entry: UndoRecord | None, changed: str) -> None:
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
    flag(store, job, reason, by_hand=by_hand, pending=pending, phase=None)


def _settable(entry: UndoRecord) -> list[str]:
    return [role for role in entry.found if role not in ("pv", "op", "permit", "heartbeat")]


async def _resume(
    supervisor: LoopSupervisor, activity: JobTask, job: Job, entry: UndoRecord
) -> None:
    await supervisor.io.connection.tried.wait()
    store, change = supervisor.store, TuningChange(supervisor)
    takeover = Takeover(supervisor.io, store, entry)
    if entry.retune:
        await change.execute(activity, job, takeover, interrupted=True)
    elif await restore(supervisor, job, takeover, INTERRUPTED, unwatched=True):
        return
    elif job.approved_at:
        activity.undoing_test = False
        await change.go_on(activity, job)
    elif job.basis is None:
        reason = f"{INTERRUPTED} Its record cannot be read. The loop's mode, output and setpoint "
        supervisor.flag(job, f"{reason}are as they were found; check its tuning.", pending=None)
    else:
        reason = f"{INTERRUPTED} The loop is confirmed to be as it was found."
        aborted = audited(SERVICE, "job.aborted", job, reason=reason)
        changes: dict[str, Any] = {"phase": None, "by_hand": {}, "pending": None}
        store.update(job, aborted, state=State.ABORTED, reason=reason, **changes)
