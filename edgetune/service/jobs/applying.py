"""A job from approval on: write-back, probation, and the rollback that either may lead to."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import astuple
from datetime import UTC, datetime
from functools import partial
from typing import Any

from edgetune.experiments.protocol import Trip
from edgetune.plc.controllers.interface import Mode, Values
from edgetune.plc.links.link import LinkDown
from edgetune.service.acquisition.connection import Poll
from edgetune.service.acquisition.freshness import same
from edgetune.service.acquisition.loop_io import BadTag, StaleReads, WriteFailed
from edgetune.service.actions import preconditions
from edgetune.service.actions.failures import Stopped, sentence
from edgetune.service.actions.takeover import NOT_NEEDED, Takeover
from edgetune.service.actions.writeback import (
    Result,
    WriteBack,
    named,
    quiet_moment,
    safest_order,
    same_tuning,
    through_manual,
)
from edgetune.service.documents import Job, Pending, State
from edgetune.service.errors import Conflict, Unavailable
from edgetune.service.jobs.outcome import left_alone
from edgetune.service.jobs.probation import Retuned, Watch
from edgetune.service.jobs.supervisor import JobTask, LoopSupervisor
from edgetune.service.storage import journal
from edgetune.service.storage.audit import SERVICE
from edgetune.service.storage.job_store import JobStore, Work, audited
from edgetune.service.storage.journal import Retune

MISBEHAVED = "the new tuning misbehaved"  # for a job of the first release, which stored no cause


@contextmanager
def reachable() -> Iterator[None]:
    """Turns a PLC that cannot be read into Unavailable."""
    try:
        yield
    except (LinkDown, StaleReads) as error:
        raise Unavailable(f"the PLC cannot be reached: {error}") from error


def _tunings(job: Job) -> tuple[dict[str, float], dict[str, float]]:
    """The old and the new."""
    assert job.basis is not None
    assert job.proposal is not None
    return job.basis.tuning, job.proposal.tuning


async def resume_displaced(store: JobStore, job: Job) -> None:
    """A rollback of `job` has brought back a tuning that has not served its own probation."""
    if job.displaced and (earlier := await store.job(job.displaced)).state is State.APPLIED:
        reason = f"Job {job.id} was rolled back to this tuning, so its probation begins again."
        changes = {"probation_over": False, "progress": 0.0}
        if earlier.proposal:
            store.update(earlier, state=State.PROBATION, reason=reason, **changes)


class TuningChange:
    """`approve` and `roll_back` are called with the desk's lock held."""

    def __init__(self, supervisor: LoopSupervisor) -> None:
        self._supervisor, self._io, self._store = supervisor, supervisor.io, supervisor.store
        self._controller = supervisor.loop.controller

    async def approve(self, job: Job, who: str) -> JobTask:
        """Begin the write-back. Raises Conflict or Unavailable, having written nothing."""
        assert job.proposal is not None
        old, new = _tunings(job)
        with reachable():
            poll = await self._look(job)
        if objections := preconditions.block_objections(self._io, poll):
            raise Conflict("; ".join(objections))
        if outdated := self._outdated(job, poll):
            raise self._refuse(job, who, outdated)
        order, stable = await self._order(job, poll)
        in_automatic = self._io.status(poll).mode is not Mode.MANUAL
        in_automatic &= not through_manual(self._supervisor.loop)
        if in_automatic and not stable:
            raise Conflict(
                "written one by one in automatic, the parameters would pass through an unstable "
                "mix; put the loop in manual first"
            )
        if in_automatic and not await self._quiet(job):
            raise Conflict(
                "the PV is so far from its setpoint that the new gain would bump the output; "
                "approve again when it has settled"
            )
        if (await self._store.job(job.id)).state is not State.PROPOSED:
            raise Conflict("the proposal has just expired")
        if withdrawn := self._being_withdrawn():
            raise Conflict(withdrawn)
        takeover = self._takeover(
            job, who, poll, Retune(old=old, new=new, order=order, rollback=False)
        )
        job = await self._store.update_durably(
            job,
            partial(journal.save, entry=takeover.entry),
            audited(who, "proposal.approved", job, digest=job.proposal.digest, old=old, new=new),
            state=State.APPLYING,
            approved_by=who,
            approved_at=datetime.now(UTC),
        )
        if withdrawn := self._being_withdrawn():  # since the approval set out for the disk
            raise self._refuse(
                job, who, withdrawn, partial(journal.delete, loop=self._supervisor.loop.id)
            )
        await self._supervisor.cancel_task()  # an earlier job's paused probation
        return self._launch(job, takeover)

    def _being_withdrawn(self) -> str | None:
        """An earlier job's paused probation may go on, and fail, while an approval is decided."""
        if (earlier := self._supervisor.activity) and earlier.tripped:
            return f"the tuning of job {earlier.job_id} is being rolled back; nothing was written"
        return None

    def _refuse(self, job: Job, who: str, reason: str, *also: Work) -> Conflict:
        refusal = audited(who, "approval.refused", job, reason=reason)
        self._store.update(job, *also, refusal, state=State.REFUSED, reason=sentence(reason))
        return Conflict(reason)

    async def roll_back(self, job: Job, who: str) -> JobTask:
        """Begin the rollback. Raises Conflict or Unavailable, having written nothing."""
        try:
            with reachable():
                takeover = await self._prepare_rollback(job, who)
        except WriteFailed as error:
            raise Conflict(str(error)) from error
        if abs(takeover.entry.found.get("heartbeat", 0)) > 0:
            raise Conflict("the heartbeat tag is not 0, so something else is holding the loop")
        running = self._supervisor.activity
        if not (through_manual(self._supervisor.loop) or (running and running.tripped)):
            await self._quiet(job)  # a bump is no reason to keep a tuning that must go
        job = await self._store.update_durably(
            job,
            partial(journal.save, entry=takeover.entry),
            audited(who, "rollback.asked", job),
            state=State.APPLYING,
            reason=f"{who} has asked for a rollback.",
            probation_over=job.state not in (State.PROBATION, State.NEEDS_ATTENTION)
            or job.probation_over,
            written=job.written or job.state in (State.PROBATION, State.APPLIED),
            pending=None,
        )
        if running and running.tripped and running.job_id == job.id:
            job = self._store.update(job, rollback_cause=running.tripped)
        await self._supervisor.cancel_task()
        return self._launch(job, takeover)

    async def _look(self, job: Job) -> Poll:
        """Raises Conflict, LinkDown or StaleReads."""
        if changed := self._supervisor.loop.changed_for(job):
            raise Conflict(changed)
        return await self._io.read()

    async def _quiet(self, job: Job) -> bool:
        with reachable():
            return await quiet_moment(self._io, *_tunings(job))

    def _outdated(self, job: Job, poll: Poll) -> str | None:
        assert job.proposal is not None
        assert job.basis is not None
        tuning = self._controller.tuning(poll.values)
        if not same_tuning(tuning, job.basis.tuning):
            now = named(self._controller, tuning)
            return f"somebody has changed the tuning since the test, to {now}; nothing was written"
        runs = self._controller.pid(job.proposal.tuning, poll.values)
        if runs is None or not all(
            map(same, astuple(runs), astuple(job.proposal.controller.pid()))
        ):
            return "the block's settings or its configuration have changed since the proposal"
        return None

    async def _order(self, job: Job, poll: Poll) -> tuple[tuple[str, ...], bool]:
        assert job.model is not None
        arguments = (self._controller, job.model.model(), *_tunings(job), poll.values)
        return await asyncio.to_thread(safest_order, *arguments)

    async def _prepare_rollback(self, job: Job, who: str) -> Takeover:
        old, new = _tunings(job)
        await self._check_journal_is_free(job)
        poll = await self._look(job)
        if fault := self._io.faults(poll, ignore=NOT_NEEDED):
            raise BadTag(fault)
        tuning = self._controller.tuning(poll.values)
        mixed = all(same(v, old[role]) or same(v, new[role]) for role, v in tuning.items())
        # A mix is edgetune's own only if its write-back did not come to a confirmed end.
        unsettled = who != SERVICE and job.state in (State.NEEDS_ATTENTION, State.ABORTED)
        if not (same_tuning(tuning, new) or same_tuning(tuning, old) or (mixed and unsettled)):
            raise Conflict(
                f"somebody has changed the tuning since it was written, to "
                f"{named(self._controller, tuning)}; nothing was overwritten"
            )
        order, _ = await self._order(job, poll)
        return self._takeover(job, who, poll, Retune(old=old, new=new, order=order, rollback=True))

    async def _check_journal_is_free(self, job: Job) -> None:
        """The loop's one entry may be all that another job has to restore it from."""
        others = (each for each in self._store.open.values() if each.id != job.id)
        if any(each.loop == job.loop and each.state is State.NEEDS_ATTENTION for each in others):
            entries, _ = await self._store.read(journal.salvage)
            for entry in entries:
                if entry.loop == job.loop and entry.job != job.id:
                    raise Conflict(f"job {entry.job} has not finished restoring the loop")

    def _takeover(self, job: Job, who: str, poll: Poll, retune: Retune) -> Takeover:
        takeover = Takeover.begin(self._io, self._store, job, who, poll)
        takeover.entry = takeover.entry.replace(retune=retune)
        return takeover

    def _launch(self, job: Job, takeover: Takeover) -> JobTask:
        activity = JobTask(job.id)
        self._supervisor.launch(activity, self.execute(activity, job, takeover))
        return activity

    async def execute(
        self, activity: JobTask, job: Job, takeover: Takeover, interrupted: bool = False
    ) -> None:
        """See a journalled change through; if a restart `interrupted` it, only settle it."""
        writeback = WriteBack(takeover)
        retune = writeback.retune
        activity.writes_settled.clear()
        try:
            if interrupted:
                writeback.wrote = True
                writeback.trouble = "The service stopped while it was writing the parameters."
            else:
                await writeback.attempt()
            by_hand = named(self._controller, retune.old) | takeover.by_hand()
            settle = partial(writeback.settle, unwatched=interrupted)
            result = await self._supervisor.retry_until_confirmed(
                job, settle, writeback.trouble, by_hand
            )
        finally:
            await takeover.heartbeat.stop()
        state, reason = self._verdict(job, writeback, result)
        before = retune.new if retune.rollback else retune.old
        also = (
            partial(journal.delete, loop=self._supervisor.loop.id),
            takeover.event("tuning.confirmed", old=before, new=dict(result.tuning)),
        )
        changes: dict[str, Any] = {
            "progress": 0.0,
            "pending": None,
            "written": job.written or retune.rollback or same_tuning(result.tuning, retune.new),
            "warnings": tuple(dict.fromkeys((*job.warnings, *takeover.warnings))),
        }
        if state is State.ROLLED_BACK:
            await resume_displaced(self._store, await self._store.job(job.id))
        if state is State.NEEDS_ATTENTION or result.left:
            reason = f"{reason or ''} {left_alone(result.left) if result.left else ''}".strip()
            self._supervisor.flag(job, reason, *also, by_hand=by_hand, **changes)
            return
        job = self._store.update(job, *also, state=state, reason=reason, by_hand={}, **changes)
        if state is State.PROBATION:
            await self.probation(activity, job)
        elif state is State.APPLYING:
            activity.tripped = job.rollback_cause
            await self.roll_back_automatically(activity, job, job.rollback_cause or MISBEHAVED)

    def _verdict(self, job: Job, writeback: WriteBack, result: Result) -> tuple[State, str | None]:
        retune, trouble = writeback.retune, sentence(writeback.trouble or "the write did not hold")
        is_old, is_new = (same_tuning(result.tuning, each) for each in (retune.old, retune.new))
        automatic = writeback.who == SERVICE
        cause = sentence(job.rollback_cause or MISBEHAVED)
        if writeback.doubt:
            return State.NEEDS_ATTENTION, sentence(writeback.doubt)
        if retune.rollback and is_old:
            by_whom = f"Rolled back by {writeback.who}."
            return (
                State.ROLLED_BACK,
                f"{cause} Rolled back automatically." if automatic else by_whom,
            )
        if retune.rollback and job.rollback_cause and is_new and not automatic:
            # A person's rollback stops at either tuning, so the automatic one is still owed.
            return State.APPLYING, f"{cause} {trouble}"
        if retune.rollback and (automatic or job.rollback_cause):
            failed = "But the old values could not be restored."
            return State.NEEDS_ATTENTION, f"{cause} {failed} {trouble}"
        if is_new and job.proposal is None:
            return State.NEEDS_ATTENTION, f"{job.reason} The block runs the job's new tuning."
        if is_new and retune.rollback:
            state = State.APPLIED if job.probation_over else State.PROBATION
            return state, f"The rollback failed and changed nothing. {trouble}"
        if is_new:
            return State.PROBATION, None
        if is_old:
            return State.ABORTED, f"{trouble} The old values are confirmed in the PLC."
        if not (writeback.wrote or retune.rollback):
            return State.REFUSED, f"{trouble} Nothing was written."
        holds = named(self._controller, result.tuning)
        return State.NEEDS_ATTENTION, (
            f"{trouble} The block holds {holds}, which is neither the old tuning nor the new. "
            f"Enter the old one by hand: {named(self._controller, retune.old)}."
        )

    async def go_on(self, activity: JobTask, job: Job) -> None:
        """Take up an approved job whose loop is not held: after a restart, a pause or a test."""
        changes: dict[str, Any] = {"reason": None, "phase": None, "by_hand": {}, "pending": None}
        if job.rollback_cause or job.pending is Pending.ROLLBACK or job.state is State.APPLYING:
            await self.roll_back_automatically(activity, job, job.rollback_cause or MISBEHAVED)
        elif job.probation_over:
            self._store.update(job, state=State.APPLIED, progress=1.0, **changes)
        else:
            if job.state is State.PROBATION and not job.phase:
                del changes["reason"]
            job = self._store.update(job, state=State.PROBATION, **changes)
            await self.probation(activity, job)

    async def probation(self, activity: JobTask, job: Job) -> None:
        """Watch the new tuning, and take it back if it misbehaves."""
        activity.writes_settled.set()
        self._end_earlier_probations(job)
        try:
            await activity.unless_stopped(Watch(self._supervisor, activity, job).run())
        except Stopped:
            return  # the next start begins the probation again
        except Trip as trip:
            await self.roll_back_automatically(activity, job, str(trip))
            return
        except Retuned as change:
            async with self._supervisor.deciding:
                reason, old = self._retuned(job, change.tuning), _tunings(job)[0]
                by_hand = {} if same_tuning(change.tuning, old) else named(self._controller, old)
                self._supervisor.flag(job, reason, by_hand=by_hand, pending=None, phase=None)
            return
        async with self._supervisor.deciding:
            self._pass(job, None)

    def _pass(self, job: Job, reason: str | None) -> None:
        ended = audited(SERVICE, "probation.ended", job, reason=reason)
        changes = {"progress": 1.0, "probation_over": True, "pending": None, "phase": None}
        self._store.update(job, ended, state=State.APPLIED, reason=reason, **changes)

    def _end_earlier_probations(self, job: Job) -> None:
        for other in list(self._store.open.values()):
            if other.loop == job.loop and other.id != job.id and other.state is State.PROBATION:
                self._pass(other, f"Job {job.id} replaced this tuning before its probation ended.")
                self._store.update(job, displaced=other.id)

    def _retuned(self, job: Job, tuning: Values) -> str:
        if same_tuning(tuning, _tunings(job)[0]):
            return (
                "The block holds the old tuning again, which edgetune has no record of writing. "
                "A program download may have put it back: enter new values in the project too."
            )
        holds = named(self._controller, tuning)
        return (
            f"Somebody changed the tuning during its probation, to {holds}. It is not watched. "
            "If it must go, enter the old one by hand."
        )

    def latch(self, activity: JobTask, job: Job, cause: str) -> None:
        """From here on no request and no restart calls the rollback off. It waits for no lock."""
        activity.paused = False
        if not activity.tripped:
            activity.tripped = cause
            asked = audited(SERVICE, "rollback.asked", job, reason=cause)
            self._store.update(job, asked, rollback_cause=cause)

    async def roll_back_automatically(self, activity: JobTask, job: Job, cause: str) -> None:
        """The automatic rollback, which waits for neither the disk nor a quiet moment."""
        self.latch(activity, job, cause)
        if self._supervisor.deciding.locked():  # whoever holds it may be waiting for this activity
            activity.writes_settled.set()
        async with self._supervisor.deciding:
            activity.writes_settled.clear()
            reason = f"{sentence(cause)} It is being rolled back."
            changes = {"rollback_cause": cause, "phase": None, "pending": None}
            job = self._store.update(job, state=State.APPLYING, reason=reason, **changes)
        by_hand = named(self._controller, _tunings(job)[0])

        async def prepare() -> Takeover | Conflict:
            try:
                return await self._prepare_rollback(job, SERVICE)
            except Conflict as refusal:
                return refusal

        takeover = await self._supervisor.retry_until_confirmed(job, prepare, cause, by_hand)
        if isinstance(takeover, Conflict):
            reason = f"{sentence(cause)} It was not rolled back: {takeover}."
            self._supervisor.flag(job, reason, by_hand=by_hand, pending=None)
            return
        takeover.journal_optional = True
        await takeover.record()
        await self.execute(activity, job, takeover)
