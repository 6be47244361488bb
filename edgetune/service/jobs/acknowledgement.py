"""A person's word that they have seen to a loop. The job then says only what can be read."""

from contextlib import suppress
from functools import partial
from typing import Any

from edgetune.plc.controllers.interface import Values
from edgetune.plc.links.link import LinkDown
from edgetune.service.acquisition.loop_io import StaleReads
from edgetune.service.actions.writeback import named, same_tuning
from edgetune.service.documents import Job, Pending, State
from edgetune.service.errors import Conflict
from edgetune.service.jobs.applying import resume_displaced
from edgetune.service.jobs.supervisor import LoopSupervisor
from edgetune.service.storage import journal
from edgetune.service.storage.job_store import JobStore, audited

GIVEN_UP = {
    Pending.RESTORE: "edgetune has stopped trying to restore the loop.",
    Pending.ROLLBACK: "edgetune has stopped trying to roll the tuning back.",
    Pending.PROBATION: "edgetune has stopped watching the tuning, and will not roll it back.",
}


def keep_trying(store: JobStore, job: Job, who: str) -> Job:
    if job.pending is None:
        raise Conflict(
            "edgetune is no longer trying anything for this job. Check the loop in the PLC, then "
            "acknowledge without keep_trying"
        )
    note = f"Seen by {who}; edgetune keeps trying."
    reason = job.reason if note in (job.reason or "") else f"{job.reason} {note}"
    return store.update(job, audited(who, "job.acknowledged", job, keep_trying=True), reason=reason)


async def close_job(store: JobStore, supervisor: LoopSupervisor | None, job: Job, who: str) -> Job:
    """With the desk's lock held, and the job's activity called off."""
    sentences = [job.reason, f"Acknowledged by {who}.", job.pending and GIVEN_UP[job.pending]]
    changes: dict[str, Any] = {"state": State.ABORTED, "phase": None, "pending": None}
    if job.approved_at:
        changes["state"], finding = await _outcome(supervisor, job)
        changes |= {"rollback_cause": None, "probation_over": changes["state"] != State.PROBATION}
        sentences.append(finding)
    detail = {"keep_trying": False, "stopped": job.pending, "state": changes["state"]}
    if supervisor and changes["state"] is State.ROLLED_BACK:
        await resume_displaced(store, job)
    return store.update(
        job,
        partial(journal.delete_own, loop=job.loop or "", job=job.id),
        audited(who, "job.acknowledged", job, **detail),
        reason=" ".join(filter(None, sentences)),
        **changes,
    )


async def _outcome(supervisor: LoopSupervisor | None, job: Job) -> tuple[State, str]:
    tuning = supervisor and await _running_tuning(supervisor, job)
    if not (supervisor and tuning and job.basis and job.proposal):
        return State.ABORTED, "The PLC could not be read, so it is not known which tuning runs."
    if same_tuning(tuning, job.proposal.tuning):
        watched = not (job.probation_over or job.rollback_cause or job.pending is Pending.PROBATION)
        return State.PROBATION if watched else State.APPLIED, "The block now runs the new tuning."
    if same_tuning(tuning, job.basis.tuning):
        return (
            State.ROLLED_BACK if job.written else State.ABORTED,
            "The block now runs the old tuning.",
        )
    return (
        State.ABORTED,
        f"The block now runs another tuning: {named(supervisor.loop.controller, tuning)}.",
    )


async def _running_tuning(supervisor: LoopSupervisor, job: Job) -> Values | None:
    if job.basis is None or supervisor.loop.changed_for(job):
        return None
    with suppress(LinkDown, StaleReads):
        await supervisor.io.drain()
        poll = await supervisor.io.read_certain()
        if poll.faults.keys().isdisjoint(job.basis.tuning):
            return supervisor.loop.controller.tuning(poll.values)
    return None
