"""At start-up: finish what the journal says was under way, and take up each open job.

Invariants:

- No loop's trouble stops the recovery of another.
- Stored values are written only to the tags, PLC and ranges that they came from.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import structlog

from edgetune.plc.links.link import LinkDown
from edgetune.service.acquisition.connection import PlcConnection
from edgetune.service.actions.failures import explain
from edgetune.service.actions.interference import NOT_NEEDED
from edgetune.service.actions.lease import Purpose
from edgetune.service.actions.takeover import Takeover
from edgetune.service.config.loop import Loop
from edgetune.service.documents import TESTING, Job, State, TuningOptions, new_job
from edgetune.service.errors import NotFound
from edgetune.service.jobs.applying import OWED, TuningChange
from edgetune.service.jobs.outcome import restore
from edgetune.service.jobs.proposing import Proposer
from edgetune.service.jobs.supervisor import CHECK_THE_LOOP, LoopSupervisor, flag
from edgetune.service.jobs.task import JobTask
from edgetune.service.jobs.testing import TuningTest
from edgetune.service.lifecycle import Event, Stage, stage_of
from edgetune.service.runtime.tasks import now
from edgetune.service.storage import journal
from edgetune.service.storage.audit import SERVICE
from edgetune.service.storage.job_store import JobStore, audited
from edgetune.service.storage.journal import UndoRecord

log = structlog.get_logger()

INTERRUPTED = "The service stopped in the middle of the job."
HOLDING = (State.RUNNING, State.APPLYING, State.PROBATION, State.NEEDS_ATTENTION)


class Recovery:
    def __init__(
        self, store: JobStore, supervisors: Mapping[str, LoopSupervisor], proposer: Proposer
    ) -> None:
        self._store, self._supervisors, self._proposer = store, supervisors, proposer
        self._journalled: set[str] = set()  # loops

    async def begin(self) -> None:
        """Start a task on each loop that is to be put right, and flag those that cannot be."""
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
                flag(store, job, f"{INTERRUPTED} {explain(error)} {CHECK_THE_LOOP}")

    async def take_up_loop(self, supervisor: LoopSupervisor) -> None:
        """After a reload, which may have brought back a loop that was beyond reach.

        A probation or a rollback is resumed by the registry, once the reservation ends.
        """
        async with supervisor.deciding():
            with supervisor.reserving(Purpose.TEST):
                entries, _ = await self._store.read(journal.salvage)
                supervisor.reader.freshness.raise_barrier(now())
                for entry in entries:
                    job = self._store.open.get(entry.job)
                    if job is None or entry.loop != supervisor.loop.id or supervisor.task:
                        continue
                    if stage_of(job) is Stage.RESTORING and not _changed(supervisor, job, entry):
                        _resume(supervisor, job, entry)

    async def _job_of(self, entry: UndoRecord) -> Job:
        try:
            return await self._store.job(entry.job)
        except NotFound:
            job = self._new_job(entry.loop).replace(id=entry.job)
            return self._store.transition(job, Event.READY)

    def _new_job(self, loop_id: str) -> Job:
        supervisor = self._supervisors.get(loop_id)
        site = supervisor.loop.site if supervisor else None
        return new_job(loop_id, site, None, TuningOptions(), SERVICE)

    def _flag_unreadable(self, loop_id: str, text: str) -> None:
        log.error("an entry of the journal cannot be read", loop=loop_id)
        reason = f"{INTERRUPTED} Its record of what to restore cannot be read. {CHECK_THE_LOOP}"
        jobs = [job for job in self._store.on_loop(loop_id) if job.state in HOLDING]
        for job in jobs or [self._new_job(loop_id)]:
            flag(self._store, job, reason)
            self._store.write_later(audited(SERVICE, "journal.unreadable", job, text=text))

    def _take_up(self, job: Job, entry: UndoRecord | None) -> None:
        supervisor = self._supervisors.get(job.loop or "")
        analysable = job.state is State.ANALYSING and job.basis and not job.source
        unfinished = stage_of(job) in (*OWED, Stage.RESTORING)
        changed = _changed(supervisor, job, entry)
        if not (entry or unfinished or (analysable and not changed)):
            if job.state in TESTING:
                aborted = audited(SERVICE, "job.aborted", job, reason=INTERRUPTED)
                self._store.transition(job, Event.STOPPED, aborted, reason=INTERRUPTED)
        elif supervisor is None or changed:
            _beyond_reach(self._store, job, entry, changed or "")
        elif entry:
            _resume(supervisor, job, entry)
        elif analysable:
            TuningTest(supervisor, job, self._proposer).resume_analysis()
        else:  # it is taken up as soon as its loop is idle
            supervisor.reader.freshness.after_restart(0.0, now())

    async def check_heartbeats(
        self, connection: PlcConnection, supervisors: Sequence[LoopSupervisor]
    ) -> None:
        """A heartbeat that the journal does not explain is all that is left of a lost record."""
        readers = [
            each.reader
            for each in supervisors
            if each.loop.has_watchdog and each.loop.id not in self._journalled
        ]
        while readers:
            await connection.connected()
            with suppress(LinkDown):
                tags = [{"heartbeat": reader.live_tags["heartbeat"]} for reader in readers]
                for reader, poll in zip(readers, await connection.read(tags), strict=True):
                    if abs(beat := poll.values["heartbeat"]) > 0:
                        self._flag_heartbeat(reader.loop, beat)
                return

    def _flag_heartbeat(self, loop: Loop, beat: float) -> None:
        holders = (
            each.loop
            for each in self._supervisors.values()
            if each.reader.beats or each.loop.id in self._journalled
        )
        if any(loop.shared_tags(holder.device, holder.addresses) for holder in holders):
            return
        jobs = self._store.open.values()
        if any(job.state is State.NEEDS_ATTENTION and loop.is_used_by(job) for job in jobs):
            return
        log.error("a heartbeat is not 0 at start-up", loop=loop.id, heartbeat=beat)
        reason = (
            f"The heartbeat was {beat:g} when the service started, and the journal does not say "
            "why. A test may have been cut short, or something else is holding the loop. "
            + CHECK_THE_LOOP
        )
        flag(self._store, self._new_job(loop.id), reason)


def _changed(supervisor: LoopSupervisor | None, job: Job, entry: UndoRecord | None) -> str | None:
    if supervisor is None:
        return "the loop is no longer in the configuration"
    if known := entry or job.basis:
        return supervisor.loop.changed_since(known.addresses, known.identity, job.site)
    return None


def _beyond_reach(store: JobStore, job: Job, entry: UndoRecord | None, changed: str) -> None:
    """What is owed stays so, and goes on if the configuration is put back."""
    by_hand: dict[str, float | str] = {}
    if entry:
        what, event = "The loop cannot be restored", Event.RESTORE_UNCONFIRMED
        settable = entry.found.keys() - NOT_NEEDED
        by_hand = {entry.addresses[role]: v for role, v in entry.found.items() if role in settable}
    elif job.rollback_cause or stage_of(job) in (Stage.APPLYING, Stage.ROLLBACK_OWED):
        what = "The tuning has misbehaved, and cannot be rolled back"
        event = Event.ROLLBACK_UNCONFIRMED
    else:
        what, event = "The new tuning cannot be watched", Event.SIGHT_LOST
    if job.basis and job.approved_at:
        tags = job.basis.addresses
        by_hand |= {tags[role]: value for role, value in job.basis.tuning.items() if role in tags}
    flag(store, job, f"{INTERRUPTED} {what}, because {changed}.", event=event, by_hand=by_hand)


def _resume(supervisor: LoopSupervisor, job: Job, entry: UndoRecord) -> None:
    """Start the task that finishes what `entry` records."""
    supervisor.reader.freshness.after_restart(entry.lag, now())
    task, store, change = JobTask(job.id), supervisor.store, TuningChange(supervisor)

    async def finish(takeover: Takeover) -> None:
        await supervisor.connection.tried.wait()
        if entry.retune:
            await change.execute(task, job, takeover, interrupted=True)
        elif await restore(supervisor, task, takeover, INTERRUPTED, unwatched=True):
            return
        elif job.approved_at:
            await change.go_on(task, job)
        elif job.basis is None:
            restored = "The loop's mode, output and setpoint are as they were found"
            reason = f"{INTERRUPTED} Its record cannot be read. {restored}; check its tuning."
            flag(store, job, reason)
        else:
            reason = f"{INTERRUPTED} The loop is confirmed to be as it was found."
            aborted = audited(SERVICE, "job.aborted", job, reason=reason)
            store.transition(job, Event.RECOVERED, aborted, reason=reason)

    writer = supervisor.lease(task, Purpose.RETUNE if entry.retune else Purpose.TEST)
    try:
        supervisor.start(task, finish(Takeover(writer, store, entry)))
    except BaseException:
        supervisor.release(task)
        raise
