"""A person's word that they have checked a loop. The job then says only what can be read."""

from contextlib import suppress
from functools import partial
from typing import Any

from edgetune.plc.controllers.interface import Values
from edgetune.plc.links.link import LinkDown
from edgetune.service.acquisition.loop_reader import LoopReader, StaleReads
from edgetune.service.documents import Job, Pending
from edgetune.service.errors import Conflict
from edgetune.service.jobs.applying import resume_displaced
from edgetune.service.jobs.verdicts import Verdict, after_acknowledgement
from edgetune.service.lifecycle import Event, advance
from edgetune.service.storage import journal
from edgetune.service.storage.job_store import JobStore, audited

GIVEN_UP = {
    Pending.RESTORE: "edgetune has stopped trying to restore the loop.",
    Pending.ROLLBACK: "edgetune has stopped trying to roll the tuning back.",
    Pending.PROBATION: "edgetune has stopped watching the tuning, and will not roll it back.",
}


def keep_trying(store: JobStore, job: Job, who: str) -> Job:
    """Note that a person has seen the job. Raises Conflict if edgetune is trying nothing."""
    if job.pending is None:
        raise Conflict(
            "edgetune is no longer trying anything for this job. Check the loop in the PLC, then "
            "acknowledge without keep_trying"
        )
    note = f"Seen by {who}; edgetune keeps trying."
    reason = job.reason if note in (job.reason or "") else f"{job.reason} {note}"
    return store.update(job, audited(who, "job.acknowledged", job, keep_trying=True), reason=reason)


async def close_job(store: JobStore, reader: LoopReader | None, job: Job, who: str) -> Job:
    """The caller is deciding, and has cancelled the job's task. A removed loop has no `reader`."""
    verdict = Verdict(Event.ACKNOWLEDGE, None)
    changes: dict[str, Any] = {"by_hand": job.by_hand}
    if job.approved_at:
        tuning = await _running_tuning(reader, job) if reader else None
        verdict = after_acknowledgement(job, reader.controller if reader else None, tuning)
        watched = verdict.event is Event.PROBATION_BEGINS
        changes |= {"rollback_cause": None, "probation_over": not watched}
    if verdict.event is Event.ROLLBACK_CONFIRMED:
        await resume_displaced(store, job)
    given_up = job.pending and GIVEN_UP[job.pending]
    sentences = [job.reason, f"Acknowledged by {who}.", given_up, verdict.reason]
    state = advance(job, verdict.event).state
    return store.transition(
        job,
        verdict.event,
        partial(journal.delete_own, loop=job.loop or "", job=job.id),
        audited(who, "job.acknowledged", job, keep_trying=False, stopped=job.pending, state=state),
        reason=" ".join(filter(None, sentences)),
        **changes,
    )


async def _running_tuning(reader: LoopReader, job: Job) -> Values | None:
    if job.basis is None or reader.loop.changed_for(job):
        return None
    with suppress(LinkDown, StaleReads):
        await reader.drain()
        poll = await reader.read_certain()
        if poll.faults.keys().isdisjoint(job.basis.tuning):
            return reader.controller.tuning(poll.values)
    return None
