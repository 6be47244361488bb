"""What a user can ask of a job. Each request is admitted, and then handed to the loop's supervisor.

Every method raises a ServiceError for what it will not do, having written nothing to the PLC.
"""

import asyncio
from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from functools import partial

from edgetune.control.pid import Setting
from edgetune.experiments.protocol import Kind
from edgetune.plc.controllers.interface import Unusable
from edgetune.service.actions import preconditions
from edgetune.service.actions.lease import Purpose
from edgetune.service.analysis.proposal import TargetBlock
from edgetune.service.analysis.trend_file import by_hand
from edgetune.service.documents import Job, JobLimits, State, TuningOptions, Writes, new_job
from edgetune.service.errors import Conflict, Forbidden, Invalid, NotFound, Unavailable
from edgetune.service.jobs import acknowledgement, admission, capacity
from edgetune.service.jobs.applying import TuningChange
from edgetune.service.jobs.registry import LoopRegistry
from edgetune.service.jobs.supervisor import LoopSupervisor
from edgetune.service.jobs.task import JobTask
from edgetune.service.jobs.testing import TuningTest
from edgetune.service.jobs.uploads import Uploads
from edgetune.service.jobs.verification import begin_verification, predict
from edgetune.service.lifecycle import TRANSITIONS, Event, allows, public_state
from edgetune.service.storage import samples
from edgetune.service.storage.job_store import JobStore, audited
from edgetune.service.storage.samples import SampleBuffer

RESPONSE_WAIT = 20.0  # seconds for which a request waits to see what it set in motion
MOST_REQUESTS = 4  # from users, in the worker's queue; tests add at most two for each loop


async def writes_settled(tasks: Collection[JobTask], seconds: float = RESPONSE_WAIT) -> None:
    """Wait until none of the tasks has a write on its way, or for `seconds` at most."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            for task in tasks:
                await task.writes_settled.wait()


class JobRequests:
    def __init__(self, store: JobStore, registry: LoopRegistry) -> None:
        self.store, self.registry = store, registry
        self.uploads = Uploads(lambda: registry.settings, store, registry.proposer)
        self.ready = False  # to take requests that move a loop
        self._unattached = asyncio.Lock()  # decisions on jobs that have no loop
        self._requests = 0  # in the worker's queue

    def supervisor(self, loop_id: str | None) -> LoopSupervisor:
        if supervisor := self.registry.supervisors.get(loop_id or ""):
            return supervisor
        raise NotFound(f"there is no loop {loop_id!r} in the configuration")

    async def job(self, job_id: str) -> Job:
        return await self.store.job(job_id)

    async def samples(self, job_id: str) -> SampleBuffer:
        """Those of a test under way go on growing."""
        job = await self.job(job_id)
        if (task := self._task_of(job)) and task.samples is not None:
            return task.samples
        found = await self.store.read(partial(samples.load, job=job_id))
        if job.model and not len(found):
            raise NotFound("the job's samples are older than the retention time, and are gone")
        return found

    async def start(
        self,
        loop_id: str,
        experiment: Kind | None,
        wishes: TuningOptions,
        who: str,
        limits: JobLimits | None = None,
    ) -> Job:
        """Begin a test, which moves the plant."""
        supervisor = self.supervisor(loop_id)
        async with supervisor.deciding():
            loop = supervisor.loop
            if limits:
                loop.check_narrows(limits)
            self._admit(supervisor, Purpose.TEST)
            kind = experiment or preconditions.default_experiment(loop)
            job = new_job(loop.id, loop.site_within(limits), kind, wishes, who)
            detail = {"limits": limits.model_dump(exclude_none=True)} if limits else {}
            started = audited(who, "job.started", job, experiment=kind, **detail)
            with supervisor.reserving(Purpose.TEST):
                await supervisor.cancel_task()  # a paused probation, which goes on afterwards
                job = await self.store.add(job.replace(limits=limits), started)
                TuningTest(supervisor, job, self.registry.proposer).start()
            return job

    async def abort(self, job_id: str, who: str) -> Job:
        """Stop a test, and wait for its hand-back. It waits for no lock and no disk."""
        job = await self.job(job_id)
        if not ((task := self._task_of(job)) and task.abortable):
            raise Conflict(f"the job is {job.state}, with no test to abort")
        task.stop(f"aborted by {who}")
        self.store.write_later(audited(who, "job.aborted", job))
        await writes_settled([task])
        if job.state is State.ANALYSING and task.running:
            await asyncio.wait([task.running])
        return await self.job(job_id)

    async def outcome(self, job_id: str) -> Job:
        """Wait until the job's test and analysis are over, or it needs attention."""
        if (task := self._task_of(await self.job(job_id))) and task.running:
            await task.writes_settled.wait()
            if (await self.job(job_id)).state is not State.NEEDS_ATTENTION:
                await asyncio.wait([task.running])
        return await self.job(job_id)

    async def propose(
        self, job_id: str, changes: Mapping[str, object], choice: str | Writes | None, who: str
    ) -> Job:
        """Another proposal from the stored record, for other options or a chosen tuning."""
        async with self._deciding(job_id, Event.RECOMPUTE) as job:
            if job.model is None or job.basis is None or job.approved_at:
                raise Conflict(f"the job is {job.state}, with no model to propose from")
            block = await self._target_block(job)
            record = (await self.samples(job_id)).record(job.basis.op_lead)
        wishes = TuningOptions.model_validate({**job.wishes.model_dump(), **changes})
        chosen = _as_stored(choice, block) if isinstance(choice, Writes) else choice
        proposer = self.uploads.proposer if job.source else self.registry.proposer
        async with self._place_in_queue():
            result = await proposer.analyse(job, record, block, wishes, chosen)
        if result.refusal:
            raise Conflict(result.refusal)
        async with self._deciding(job_id, Event.RECOMPUTE) as job:
            if job.approved_at:
                raise Conflict(f"the job has been approved meanwhile, and is now {job.state}")
            return self.registry.proposer.publish(job, result, block, wishes, who)

    async def approve(self, job_id: str, digest: str, who: str) -> Job:
        """Write the proposal that has this digest, and wait to see what became of it."""
        async with self._deciding(job_id, Event.APPROVE) as job:
            assert job.proposal is not None
            if digest != job.proposal.digest:
                raise Conflict("that is not the digest of the open proposal; look at it again")
            own = who in (job.started_by, job.proposal.proposed_by)
            if own and self.registry.settings.four_eyes:
                raise Forbidden("the four-eyes rule is on: somebody else must approve your job")
            if blocked := job.proposal.blocked or (await self._target_block(job)).blocked:
                raise Conflict(f"edgetune will not write these values: {blocked}")
            self._admit(supervisor := self.supervisor(job.loop), Purpose.RETUNE)
            with supervisor.reserving(Purpose.RETUNE):
                task = await TuningChange(supervisor).approve(job, who)
        await writes_settled([task])
        return await self.job(job_id)

    async def reject(self, job_id: str, reason: str, who: str) -> Job:
        async with self._deciding(job_id, Event.REJECT) as job:
            return await self.store.transition_durably(
                job,
                Event.REJECT,
                audited(who, "proposal.rejected", job, reason=reason),
                reason=f"Rejected by {who}: {reason}" if reason else f"Rejected by {who}.",
            )

    async def roll_back(self, job_id: str, who: str) -> Job:
        """Write the tuning from before the approval, and wait to see what became of it."""
        async with self._deciding(job_id) as job:
            tuned = (State.PROBATION, State.APPLIED)
            unconfirmed = (State.NEEDS_ATTENTION, State.ABORTED) if job.approved_at else ()
            _check_state(job, (*tuned, *unconfirmed))
            self._admit(supervisor := self.supervisor(job.loop), None, job_id)
            with supervisor.reserving(Purpose.RETUNE):
                if job.state in tuned and (task := supervisor.task) and task.abortable:
                    task.stop(f"rolled back by {who}")
                    await writes_settled([task])
                    job = await self.job(job_id)
                    if job.state not in tuned or task.abortable:
                        raise Conflict("the loop has not been handed back from its verification")
                task = await TuningChange(supervisor).roll_back(job, who)
        await writes_settled([task])
        return await self.job(job_id)

    async def verify(self, job_id: str, who: str) -> Job:
        """Begin a setpoint step under the job's tuning."""
        async with self._deciding(job_id, Event.VERIFY) as job:
            self._admit(supervisor := self.supervisor(job.loop), Purpose.TEST, job_id)
        async with self._place_in_queue():
            predicted = await predict(supervisor.reader, supervisor.resources.worker, job)
        async with self._deciding(job_id, Event.VERIFY) as job:
            self._admit(supervisor := self.supervisor(job.loop), Purpose.TEST, job_id)
            with supervisor.reserving(Purpose.TEST):
                return await begin_verification(supervisor, job, predicted, who)

    async def acknowledge(self, job_id: str, who: str, keep_trying: bool = False) -> Job:
        """A person has checked the loop, so edgetune stops trying, unless told otherwise."""
        async with self._deciding(job_id, Event.ACKNOWLEDGE) as job:
            if keep_trying:
                return acknowledgement.keep_trying(self.store, job, who)
            if (supervisor := self.registry.supervisors.get(job.loop or "")) is None:
                return await acknowledgement.close_job(self.store, None, job, who)
            with supervisor.reserving(Purpose.RETUNE):
                if (task := supervisor.task) and task.job_id == job_id:
                    if not task.writes_settled.is_set():
                        raise Conflict("edgetune is restoring the loop at this moment; try again")
                    await supervisor.cancel_task()
                job = await self.job(job_id)
                return await acknowledgement.close_job(self.store, supervisor.reader, job, who)

    def objection(
        self, supervisor: LoopSupervisor, purpose: Purpose, job_id: str | None = None
    ) -> str | None:
        """Why the loop cannot be leased for `purpose` now, to a new job or to `job_id`."""
        neighbours = self.registry.neighbours
        return (
            admission.busy(supervisor, job_id)
            or neighbours.copies.get(supervisor.loop.id)
            or neighbours.objection(supervisor, purpose)
            or self.registry.waiting_change(supervisor)
        )

    def _admit(
        self, supervisor: LoopSupervisor, purpose: Purpose | None, job_id: str | None = None
    ) -> None:
        """A rollback has no `purpose` here: only its own loop can keep it waiting."""
        if not self.ready:
            raise Unavailable("the service is starting or stopping")
        if purpose is None:
            conflict = admission.busy(supervisor, job_id, rollback=True)
        else:
            conflict = self.objection(supervisor, purpose, job_id)
        if conflict:
            raise Conflict(conflict)
        if purpose is Purpose.TEST:
            loops, settings = self.registry.supervisors.values(), self.registry.settings
            if overload := capacity.overload(supervisor, loops, settings):
                raise Unavailable(overload)

    @asynccontextmanager
    async def _deciding(self, job_id: str, event: Event | None = None) -> AsyncIterator[Job]:
        """The job, which allows `event`, and which no other decision can change meanwhile."""
        loop_id = (await self.job(job_id)).loop or ""
        supervisor = self.registry.supervisors.get(loop_id)
        async with supervisor.deciding() if supervisor else self._unattached:
            self.registry.proposer.expire_overdue()
            job = await self.job(job_id)
            if supervisor is not self.registry.supervisors.get(loop_id):
                raise Conflict("the configuration has just been reloaded; try again")
            if event and not allows(job, event):
                _check_state(job, [public_state(stage) for stage in TRANSITIONS[event]])
                raise Conflict(f"the loop is busy with job {job.id}")
            _check_readable(job)
            yield job

    @asynccontextmanager
    async def _place_in_queue(self) -> AsyncIterator[None]:
        if self._requests >= MOST_REQUESTS:
            raise Unavailable("other requests are waiting for the analysis worker; try again soon")
        self._requests += 1
        try:
            yield
        finally:
            self._requests -= 1

    def _task_of(self, job: Job) -> JobTask | None:
        supervisor = self.registry.supervisors.get(job.loop or "")
        return supervisor.task_of(job.id) if supervisor else None

    async def _target_block(self, job: Job) -> TargetBlock:
        assert job.basis is not None
        if job.loop is None and job.site and job.source:
            return by_hand(job.site, job.source, self.registry.settings.profile_dirs)
        supervisor = self.supervisor(job.loop)
        if changed := supervisor.loop.changed_for(job):
            raise Conflict(f"{changed}. Test the loop again")
        block = TargetBlock.of(supervisor.loop, job.basis)
        return replace(block, blocked=block.blocked or await supervisor.profile_mismatch())


def _check_state(job: Job, states: Collection[State]) -> None:
    if job.state not in states:
        raise Conflict(f"the job is {job.state}, not {' or '.join(dict.fromkeys(states))}")


def _check_readable(job: Job) -> None:
    if job.basis is None and job.state is State.APPLIED:
        raise Conflict("the job's record cannot be read, so its tunings are not known")


def _as_stored(writes: Writes, block: TargetBlock) -> Setting:
    """Values that a user typed, as the tags would hold them."""
    try:
        exact = block.encoder.decode(writes.model_dump(), block.values)
        held = exact and block.target.stored(exact.kc, exact.ti, exact.td)
    except Unusable as error:
        raise Invalid(str(error)) from error
    if held is None:
        raise Invalid("the block cannot run these values: check their signs and ranges")
    return held
