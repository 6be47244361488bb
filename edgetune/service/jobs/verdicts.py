"""What the tuning that a block is seen to hold means for its job. These functions are pure."""

from dataclasses import dataclass

from edgetune.plc.controllers.interface import Controller, Values
from edgetune.service.actions.failures import sentence
from edgetune.service.actions.writeback import WriteBackResult, named, same_tuning
from edgetune.service.documents import Job, Pending
from edgetune.service.lifecycle import Event
from edgetune.service.storage.audit import SERVICE
from edgetune.service.storage.journal import Retune

MISBEHAVED = "the new tuning misbehaved"  # for a job of the first release, which stored no cause


@dataclass(frozen=True)
class Verdict:
    event: Event
    reason: str | None


def after_write_back(
    job: Job, controller: Controller, retune: Retune, who: str, result: WriteBackResult
) -> Verdict:
    """For a write-back or a rollback that `who` asked for."""
    trouble = sentence(result.trouble or "the write did not hold")
    is_old, is_new = (same_tuning(result.tuning, each) for each in (retune.old, retune.new))
    automatic, cause = who == SERVICE, sentence(job.rollback_cause or MISBEHAVED)
    if result.doubt:
        return Verdict(Event.GIVE_UP, sentence(result.doubt))
    if retune.rollback and is_old:
        reason = f"{cause} Rolled back automatically." if automatic else f"Rolled back by {who}."
        return Verdict(Event.ROLLBACK_CONFIRMED, reason)
    if retune.rollback and job.rollback_cause and is_new and not automatic:
        # A person's rollback stops at either tuning, so the automatic one is still owed.
        return Verdict(Event.TRIP, f"{cause} {trouble}")
    if retune.rollback and (automatic or job.rollback_cause):
        failed = "But the old values could not be restored."
        return Verdict(Event.GIVE_UP, f"{cause} {failed} {trouble}")
    if is_new and job.proposal is None:
        return Verdict(Event.GIVE_UP, f"{job.reason} The block runs the job's new tuning.")
    if is_new and retune.rollback:
        event = Event.PROBATION_OVER if job.probation_over else Event.PROBATION_BEGINS
        return Verdict(event, f"The rollback failed and changed nothing. {trouble}")
    if is_new:
        return Verdict(Event.PROBATION_BEGINS, None)
    if is_old:
        return Verdict(Event.WRITE_UNDONE, f"{trouble} The old values are confirmed in the PLC.")
    if not (result.wrote or retune.rollback):
        return Verdict(Event.NOTHING_WRITTEN, f"{trouble} Nothing was written.")
    return Verdict(
        Event.GIVE_UP,
        f"{trouble} The block holds {named(controller, result.tuning)}, which is neither the old "
        f"tuning nor the new. Enter the old one by hand: {named(controller, retune.old)}.",
    )


def after_acknowledgement(
    job: Job, controller: Controller | None, tuning: Values | None
) -> Verdict:
    """For an approved job. `tuning` is None if the block could not be read."""
    if not (controller and tuning and job.basis and job.proposal):
        unknown = "The PLC could not be read, so it is not known which tuning runs."
        return Verdict(Event.ACKNOWLEDGE, unknown)
    if same_tuning(tuning, job.proposal.tuning):
        watched = not (job.probation_over or job.rollback_cause or job.pending is Pending.PROBATION)
        event = Event.PROBATION_BEGINS if watched else Event.PROBATION_OVER
        return Verdict(event, "The block now runs the new tuning.")
    if same_tuning(tuning, job.basis.tuning):
        event = Event.ROLLBACK_CONFIRMED if job.written else Event.ACKNOWLEDGE
        return Verdict(event, "The block now runs the old tuning.")
    other = f"The block now runs another tuning: {named(controller, tuning)}."
    return Verdict(Event.ACKNOWLEDGE, other)
