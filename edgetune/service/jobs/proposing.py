"""From a record to a stored proposal, and from there to its expiry."""

from collections.abc import Callable
from dataclasses import fields, replace
from datetime import UTC, datetime
from functools import partial
from typing import Any

from edgetune.control.pid import Setting
from edgetune.control.record import Record
from edgetune.experiments.protocol import Kind
from edgetune.identify.symptoms import FEW_SAMPLES
from edgetune.service.acquisition.timeline import describe
from edgetune.service.analysis.pipeline import AnalysisRequest, AnalysisResult
from edgetune.service.analysis.proposal import TargetBlock, analyse_for, build_proposal
from edgetune.service.analysis.worker import AnalysisWorker
from edgetune.service.config.settings import ServiceSettings
from edgetune.service.documents import Job, State, Timing, TuningOptions
from edgetune.service.lifecycle import Event
from edgetune.service.runtime.tasks import now
from edgetune.service.storage import job_queries
from edgetune.service.storage.audit import SERVICE
from edgetune.service.storage.job_store import JobStore, Work, audited


def _allowing_for(timing: Timing, result: AnalysisResult) -> AnalysisResult:
    """No model is shown that the timing of the reads cannot support."""
    ultimate = result.plant and result.plant.ultimate
    if timing.blur > (ultimate.tu / FEW_SAMPLES if ultimate else 0.0):
        how = "Shorten the update time" if timing.refresh else "Make reads prompt or steady"
        return AnalysisResult(
            f"{describe(timing)} That is too slow for this loop: its delay cannot be measured. "
            f"{how} in the gateway or server, and test again."
        )
    if result.refusal:
        return replace(result, refusal=f"{result.refusal} {describe(timing)}")
    doubt = f"Times in the record are uncertain by about {timing.blur:.2g} s."
    note = f"{describe(timing)} {doubt if timing.blur else 'That is no part of the delay.'}"
    return replace(result, plant_warnings=(note, *result.plant_warnings))


class Proposer:
    def __init__(
        self, settings: Callable[[], ServiceSettings], store: JobStore, worker: AnalysisWorker
    ) -> None:
        self._settings, self._store, self._worker = settings, store, worker
        self._deadlines: dict[str, float] = {}  # by digest, on the monotonic clock

    async def analyse(
        self,
        job: Job,
        record: Record,
        block: TargetBlock,
        wishes: TuningOptions,
        choice: str | Setting | None = None,
    ) -> AnalysisResult:
        """Fit the record and choose a tuning, in the worker. The job is not changed."""
        request = AnalysisRequest(
            record=record,
            sign=block.sign,
            goal=wishes.goal(),
            target=block.target,
            present=block.present,
            rule_dirs=self._settings().rule_dirs,
            choice=choice,
            key=job.id,
            method=wishes.method,
            stepped=job.experiment is Kind.STEP if job.experiment else None,
        )
        result = await self._worker.run(analyse_for, request, block)
        timing = job.basis and job.basis.timing
        return _allowing_for(timing, result) if timing else result

    def publish(
        self, job: Job, result: AnalysisResult, block: TargetBlock, wishes: TuningOptions, who: str
    ) -> Job:
        """Make the job `proposed`, or `refused` if the result is a refusal."""
        earlier = job.proposal.warnings if job.proposal else ()
        warnings = [
            *(text for text in job.warnings if text not in earlier),
            *result.plant_warnings,
        ]
        changes: dict[str, Any] = {"wishes": wishes, "progress": 1.0}
        if plant := result.plant:
            changes |= {field.name: getattr(plant, field.name) for field in fields(plant)}
        also: list[Work] = []
        if result.study_json is not None:
            also.append(partial(job_queries.save_study, job_id=job.id, text=result.study_json))
        if result.refusal:
            event, changes["reason"] = Event.NO_TUNING, result.refusal
            also.append(audited(SERVICE, "job.refused", job, reason=result.refusal))
        else:
            lifetime = self._settings().proposal_lifetime
            proposal = build_proposal(job.id, result, block, who, lifetime)
            warnings += proposal.warnings
            event = Event.TUNING_FOUND if job.state is State.ANALYSING else Event.RECOMPUTE
            changes |= {"reason": None, "proposal": proposal}
            detail = {"digest": proposal.digest, "new": proposal.tuning}
            also.append(audited(who, "proposal.made", job, **detail))
            self._deadlines[proposal.digest] = now() + lifetime
            self._supersede(job)
        changes["warnings"] = tuple(dict.fromkeys(warnings))
        return self._store.transition(job, event, *also, **changes)

    def _supersede(self, newer: Job) -> None:
        for job in self._proposed():
            if newer.loop and job.loop == newer.loop and job.id != newer.id:
                self._expire(job, f"job {newer.id} has made a newer proposal")

    def _is_overdue(self, job: Job) -> bool:
        """The wall clock is consulted only for a proposal from before the service started."""
        assert job.proposal is not None
        if job.proposal.digest not in self._deadlines:
            left = job.proposal.expires_at - max(datetime.now(UTC), job.proposal.created_at)
            self._deadlines[job.proposal.digest] = now() + left.total_seconds()
        return now() >= self._deadlines[job.proposal.digest]

    def expire_overdue(self) -> None:
        proposed = self._proposed()
        digests = {job.proposal.digest for job in proposed if job.proposal}
        self._deadlines = {key: at for key, at in self._deadlines.items() if key in digests}
        for job in filter(self._is_overdue, proposed):
            self._expire(job, "nobody approved the proposal in time")

    def _proposed(self) -> list[Job]:
        waiting = (job for job in self._store.open.values() if job.state is State.PROPOSED)
        return [job for job in waiting if job.id not in self._store.changing]

    def _expire(self, job: Job, reason: str) -> None:
        expiry = audited(SERVICE, "proposal.expired", job, reason=reason)
        self._store.transition(job, Event.EXPIRE, expiry, reason=reason)
