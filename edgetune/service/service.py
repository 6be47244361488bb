"""The service: every loop's desk, and each thing a user can ask for."""

import asyncio
from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from functools import partial

import structlog

from edgetune.control.pid import Setting
from edgetune.experiments.protocol import Kind
from edgetune.plc.controllers.interface import Unusable
from edgetune.plc.links.endpoints import shared_line_delay
from edgetune.plc.links.link import Link
from edgetune.service import documents
from edgetune.service.acquisition.connection import PlcConnection
from edgetune.service.acquisition.idle_poll import poll_idle_loops
from edgetune.service.acquisition.loop_io import LoopIO
from edgetune.service.actions import preconditions
from edgetune.service.actions.failures import STOPPING
from edgetune.service.actions.profile_check import standing_mismatch
from edgetune.service.analysis.proposal import TargetBlock
from edgetune.service.analysis.trend_file import by_hand
from edgetune.service.analysis.worker import AnalysisWorker
from edgetune.service.config.loader import Config
from edgetune.service.config.loop import Loop, copied_tags
from edgetune.service.documents import TESTING, Job, Pending, State, Study, TuningOptions, Writes
from edgetune.service.errors import Conflict, Forbidden, Invalid, NotFound, Unavailable
from edgetune.service.jobs import acknowledgement
from edgetune.service.jobs.applying import TuningChange
from edgetune.service.jobs.cpu_limiter import CpuLimiter
from edgetune.service.jobs.proposing import Proposer
from edgetune.service.jobs.recovery import Recovery
from edgetune.service.jobs.supervisor import Claim, JobTask, LoopSupervisor
from edgetune.service.jobs.testing import TuningTest
from edgetune.service.jobs.uploads import Uploads
from edgetune.service.jobs.verification import begin_verification, predict
from edgetune.service.runtime.metrics import Metrics
from edgetune.service.runtime.tasks import Tasks
from edgetune.service.storage import job_queries, journal, samples
from edgetune.service.storage.database import Database
from edgetune.service.storage.job_store import JobStore, audited
from edgetune.service.storage.samples import SampleBuffer

log = structlog.get_logger()

STOP_GRACE = 15.0  # seconds for loops to be handed back when the service stops
ANSWER_WAIT = 20.0  # seconds for which a request waits to see what it set in motion
FIRST_READ_WAIT = 3.0  # seconds for which start-up waits to see each loop's heartbeat
OVERLOAD = 0.25  # average lateness of samples, as a share of their period
LONG_LINE = 0.15  # seconds at the turnstile: well short of the second that would abort a test
CROWD = 32  # loops
MOST_REQUESTS = 4  # from users, in the worker's queue; tests add at most two for each loop


class Service:
    """Each method raises a ServiceError for what it will not do."""

    def __init__(
        self,
        config: Config,
        database: Database,
        worker: AnalysisWorker,
        links: Mapping[str, Link] | None = None,
    ) -> None:
        self.config, self.worker = config, worker
        self.metrics = Metrics()
        self.store = JobStore(database)
        self.proposer = Proposer(config.service, self.store, worker)
        self.uploads = Uploads(config.service, self.store, self.proposer)
        self.cpu_limiter = CpuLimiter()
        self.ready = False
        self._activities, self._background = Tasks(), Tasks()
        self._tapes: dict[str, SampleBuffer] = {}  # of tests under way
        self._unattached = asyncio.Lock()  # decisions on jobs that have no loop
        self.connections = {
            name: PlcConnection(
                name,
                links[name] if links else plc.link(),
                self.metrics,
                one_write_per_request=not plc.capabilities.batched_writes,
                shared_line_delay=shared_line_delay(name, config.plcs),
            )
            for name, plc in config.plcs.items()
        }
        self.supervisors = {
            name: LoopSupervisor(
                LoopIO(loop, self.connections[loop.settings.plc]),
                self.store,
                self._activities,
                self.cpu_limiter,
            )
            for name, loop in config.loops.items()
        }
        self._stopping = False
        self._requests = 0  # in the worker's queue
        self.copies: dict[str, str] = {}  # why a loop that shares a tag takes no job
        for loop, role, owner in copied_tags(config.loops.values()):
            problem = f"{owner.id} and {loop.id} both write the tag {loop.addresses[role]}"
            problem += "; correct the configuration"
            self.copies = {loop.id: problem, owner.id: problem} | self.copies
        for supervisor in self.supervisors.values():
            supervisor.on_idle = partial(self._go_on, supervisor)
            supervisor.disturbed = partial(self._is_disturbed, supervisor)
        self._measure()

    def _measure(self) -> None:
        def count(job: Job) -> None:
            if job.state not in (*TESTING, State.APPLYING, State.PROBATION):
                self.metrics.outcomes.labels(job.state).inc()

        self.store.listeners.append(count)
        self.metrics.active.set_function(lambda: len(self._active()))
        self.metrics.attention.set_function(lambda: len(self.needing_attention()))
        self.metrics.writable.set_function(lambda: self.store.database.fault is None)

    async def open(self) -> None:
        """Loops that the journal holds are put right, or flagged, before this returns."""
        await self.store.load()
        for connection in self.connections.values():
            connection.open()
        for problem in sorted(set(self.copies.values())):
            log.error("two loops share a tag, and take no job", problem=problem)
        recovery = Recovery(self.store, self.supervisors, self._analyse_again)
        activities, first_reads = await recovery.begin(), []
        for name, connection in self.connections.items():
            supervisors = [
                supervisor
                for supervisor in self.supervisors.values()
                if supervisor.io.connection is connection
            ]
            check = partial(recovery.check_heartbeats, connection, supervisors)
            first_reads.append(self._background.keep_running(check))
            batch = 20 if self.config.plcs[name].capabilities.batched_reads else 1
            ios = [supervisor.io for supervisor in supervisors]
            self._background.keep_running(partial(poll_idle_loops, connection, ios, batch))
        for loop_id in {
            job.loop or "" for job in self.store.open.values()
        } & self.supervisors.keys():
            self._go_on(self.supervisors[loop_id])
        await self._rest({*activities, *self._active()})
        with suppress(TimeoutError):
            async with asyncio.timeout(FIRST_READ_WAIT):
                for connection, read in zip(self.connections.values(), first_reads, strict=True):
                    await connection.tried.wait()
                    if not connection.fault:
                        await asyncio.wait([read])
        self.worker.start()
        self._background.keep_running(self._expire_proposals)
        self._background.keep_running(self.uploads.keep_house)
        self.ready = not self._stopping

    async def _analyse_again(self, supervisor: LoopSupervisor, activity: JobTask, job: Job) -> None:
        await TuningTest(supervisor, activity, job, self.proposer, self.worker).resume()

    def _go_on(self, supervisor: LoopSupervisor) -> None:
        """Give an idle loop back to its probation, or to the rollback that it is owed."""
        if self._stopping or supervisor.activity or supervisor.claim:
            return
        owed = (Pending.PROBATION, Pending.ROLLBACK)
        jobs = [job for job in self.store.open.values() if job.loop == supervisor.loop.id]
        for job in reversed(jobs):
            waiting = job.state in (State.PROBATION, State.APPLYING) or job.pending in owed
            if waiting and job.basis and not supervisor.loop.changed_for(job):
                activity = JobTask(job.id)
                supervisor.launch(activity, TuningChange(supervisor).go_on(activity, job))
                return

    def stop(self) -> None:
        """Start handing every loop back, and take no more work."""
        self.ready, self._stopping = False, True
        for activity in self._active():
            activity.stop(STOPPING)

    async def close(self) -> None:
        self.stop()
        await self._rest(self._active(), STOP_GRACE)
        await self._activities.finish(1.0)  # a last chance for a link that is coming back
        await self._background.cancel()
        for connection in self.connections.values():
            await connection.close()
        self.worker.close()
        await self.store.close()

    async def _expire_proposals(self) -> None:
        while True:
            self.proposer.expire_lapsed()
            await asyncio.sleep(1.0)

    async def _rest(self, activities: Collection[JobTask], seconds: float = ANSWER_WAIT) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                for activity in activities:
                    await activity.writes_settled.wait()

    def _active(self) -> list[JobTask]:
        slots = (
            each
            for supervisor in self.supervisors.values()
            for each in (supervisor.activity, supervisor.analysis)
        )
        return [activity for activity in slots if activity]

    @property
    def crowded(self) -> bool:
        """Whether so many loops are sampled that each wait for a processor makes samples late."""
        return sum(map(self._is_sampled, self.supervisors.values())) > CROWD

    def needing_attention(self) -> dict[str | None, Job]:
        jobs = self.store.open.values()
        return {job.loop: job for job in jobs if job.state is State.NEEDS_ATTENTION}

    def supervisor(self, loop_id: str | None) -> LoopSupervisor:
        if loop_id not in self.supervisors:
            raise NotFound(f"there is no loop {loop_id!r} in the configuration")
        return self.supervisors[loop_id]

    def busy(
        self, supervisor: LoopSupervisor, ignore: str | None = None, rollback: bool = False
    ) -> str | None:
        """Why nothing new may begin on a loop, leaving the job `but` aside."""
        for job in self.store.open.values():
            if (
                job.state is State.NEEDS_ATTENTION
                and job.id != ignore
                and supervisor.loop.is_used_by(job)
            ):
                where = "" if job.loop == supervisor.loop.id else f", under the name {job.loop}"
                return (
                    f"job {job.id} needs attention on this loop{where}. Check the loop in the PLC, "
                    "then acknowledge the job"
                )
        if supervisor.analysis and not rollback:
            return f"the loop is busy with job {supervisor.analysis.job_id}"
        if (
            supervisor.activity
            and supervisor.activity.job_id != ignore
            and not supervisor.activity.paused
        ):
            return f"the loop is busy with job {supervisor.activity.job_id}"
        return None

    def neighbour(self, supervisor: LoopSupervisor, claim: Claim = Claim.TEST) -> str | None:
        """Why a test, or a change of tuning, must wait for another loop of the same group."""
        for other in self.supervisors.values() if supervisor.loop.settings.groups else ():
            shared = set(other.loop.settings.groups) & set(supervisor.loop.settings.groups)
            if other is supervisor or not shared:
                continue
            activity, name = other.activity, f"{other.loop.id}, also in group {min(shared)!r},"
            testing = activity and (activity.stoppable or activity.undoing_test)
            # The analysis watches the block for a while, to check its profile.
            if other.claim is Claim.TEST or testing or (other.analysis and claim is Claim.TEST):
                return f"{name} is being tested"
            if claim is Claim.TEST and (other.claim or (activity and not activity.paused)):
                return f"{name} is getting a new tuning, or has one on probation"
        return None

    def _is_disturbed(self, supervisor: LoopSupervisor) -> bool:
        return self.neighbour(supervisor, Claim.RETUNE) is not None

    def overload(self, supervisor: LoopSupervisor) -> str | None:
        """Why there is no capacity for a test of this loop."""
        settings = self.config.service
        if len(self._tapes) >= settings.max_jobs:
            return f"{len(self._tapes)} tests are running, which is service.max_jobs"
        sampled = [
            each
            for each in self.supervisors.values()
            if each is supervisor or self._is_sampled(each)
        ]
        rate = round(sum(1 / each.loop.settings.sample_time for each in sampled), 3)
        if rate > settings.max_sample_rate:
            return (
                f"with this test {rate:g} samples a second would be due, and "
                f"service.max_sample_rate is {settings.max_sample_rate:g}"
            )
        late = any(connection.own_lateness > OVERLOAD for connection in self.connections.values())
        if late or self.cpu_limiter.wait > LONG_LINE:
            return "the computer is overloaded: running tests are already being sampled late"
        if (connection := supervisor.io.connection).lateness > OVERLOAD:
            return (
                f"the PLC {connection.name} answers too slowly for the tests that are running on it"
            )
        return None

    def _is_sampled(self, supervisor: LoopSupervisor) -> bool:
        if supervisor.activity is None:
            return False
        job = self.store.open.get(supervisor.activity.job_id)  # None until it has reached the disk
        return job is None or job.state not in (State.ANALYSING, State.NEEDS_ATTENTION)

    def _admit(
        self, supervisor: LoopSupervisor, claim: Claim | None, job_id: str | None = None
    ) -> None:
        """A rollback makes no `claim`: only its own loop can keep it waiting."""
        if not self.ready:
            raise Unavailable("the service is starting or stopping")
        others = claim and (
            self.copies.get(supervisor.loop.id) or self.neighbour(supervisor, claim)
        )
        if conflict := self.busy(supervisor, job_id, rollback=claim is None) or others:
            raise Conflict(conflict)
        if claim is Claim.TEST and (overload := self.overload(supervisor)):
            raise Unavailable(overload)

    @asynccontextmanager
    async def _place_in_queue(self) -> AsyncIterator[None]:
        if self._requests >= MOST_REQUESTS:
            raise Unavailable("other requests are waiting for the analysis worker; try again soon")
        self._requests += 1
        try:
            yield
        finally:
            self._requests -= 1

    async def start(
        self, loop_id: str, experiment: Kind | None, wishes: TuningOptions, who: str
    ) -> Job:
        supervisor = self.supervisor(loop_id)
        async with supervisor.deciding:
            self._admit(supervisor, Claim.TEST)
            kind = experiment or preconditions.default_experiment(supervisor.loop)
            job = new_job(supervisor.loop, kind, wishes, who)
            with supervisor.claimed(Claim.TEST):
                if supervisor.activity:  # a paused probation, which goes on afterwards
                    await supervisor.cancel_task()
                activity = supervisor.activity = JobTask(job.id)
                activity.stoppable = True
                runner = TuningTest(supervisor, activity, job, self.proposer, self.worker)
                self._tapes[job.id] = runner.tape
                try:
                    started = audited(who, "job.started", job, experiment=job.experiment)
                    job = await self.store.update_durably(job, started)
                except BaseException:
                    supervisor.activity = None
                    del self._tapes[job.id]
                    raise
                supervisor.launch(activity, self._run(job, runner))
            return job

    async def _run(self, job: Job, runner: TuningTest) -> None:
        try:
            await runner.run()
        finally:
            del self._tapes[job.id]

    async def abort(self, job_id: str, who: str) -> Job:
        """Waits for no lock and no disk."""
        job = await self.store.job(job_id)
        supervisor = self.supervisors.get(job.loop or "")
        slots = (supervisor.activity, supervisor.analysis) if supervisor else ()
        activity = next((each for each in slots if each and each.job_id == job_id), None)
        if not (activity and activity.stoppable):
            raise Conflict(f"the job is {job.state}, with no test to abort")
        activity.stop(f"aborted by {who}")
        self.store.write_later(audited(who, "job.aborted", job))
        await self._rest([activity])
        if job.state is State.ANALYSING and activity.task:
            await asyncio.wait([activity.task])
        return await self.store.job(job_id)

    @asynccontextmanager
    async def _deciding(self, job_id: str, *states: State) -> AsyncIterator[Job]:
        """The job, in one of `states`, which no other decision can change meanwhile."""
        supervisor = self.supervisors.get((await self.store.job(job_id)).loop or "")
        async with supervisor.deciding if supervisor else self._unattached:
            self.proposer.expire_lapsed()
            job = await self.store.job(job_id)
            if job.state not in states:
                raise Conflict(f"the job is {job.state}, not {' or '.join(states)}")
            if job.basis is None and job.state is State.APPLIED:
                raise Conflict("the job's record cannot be read, so its tunings are not known")
            yield job

    async def approve(self, job_id: str, digest: str, who: str) -> Job:
        async with self._deciding(job_id, State.PROPOSED) as job:
            assert job.proposal is not None
            if digest != job.proposal.digest:
                raise Conflict("that is not the digest of the open proposal; look at it again")
            if self.config.service.four_eyes and who in (job.started_by, job.proposal.proposed_by):
                raise Forbidden("the four-eyes rule is on: somebody else must approve your job")
            if blocked := job.proposal.blocked or (await self._target_block(job)).blocked:
                raise Conflict(f"edgetune will not write these values: {blocked}")
            self._admit(supervisor := self.supervisor(job.loop), Claim.RETUNE)
            with supervisor.claimed(Claim.RETUNE):
                activity = await TuningChange(supervisor).approve(job, who)
        await self._rest([activity])
        return await self.store.job(job_id)

    async def reject(self, job_id: str, reason: str, who: str) -> Job:
        async with self._deciding(job_id, State.PROPOSED) as job:
            return await self.store.update_durably(
                job,
                audited(who, "proposal.rejected", job, reason=reason),
                state=State.REJECTED,
                reason=f"Rejected by {who}: {reason}" if reason else f"Rejected by {who}.",
            )

    async def roll_back(self, job_id: str, who: str) -> Job:
        states = (State.PROBATION, State.APPLIED)
        job = await self.store.job(job_id)
        unsettled = (State.NEEDS_ATTENTION, State.ABORTED) if job.approved_at else ()
        async with self._deciding(job_id, *states, *unsettled) as job:
            self._admit(supervisor := self.supervisor(job.loop), None, job_id)
            if job.state in unsettled:
                await self._check_let_go(supervisor, job)
            with supervisor.claimed(Claim.RETUNE):
                if supervisor.activity and supervisor.activity.stoppable:
                    supervisor.activity.stop(f"rolled back by {who}")
                    await self._rest([supervisor.activity])
                    job = await self.store.job(job_id)
                    if job.state not in states or (
                        supervisor.activity and supervisor.activity.stoppable
                    ):
                        raise Conflict("the loop has not been handed back from its verification")
                activity = await TuningChange(supervisor).roll_back(job, who)
        await self._rest([activity])
        return await self.store.job(job_id)

    async def _check_let_go(self, supervisor: LoopSupervisor, job: Job) -> None:
        """A rollback must not overwrite the record of what is still to be restored."""
        if fault := supervisor.io.connection.fault:
            raise Unavailable(f"the PLC cannot be reached: {fault}")
        entries, unreadable = await self.store.read(journal.salvage)
        held = supervisor.loop.id in {*unreadable, *(entry.loop for entry in entries)}
        if held or job.pending in (Pending.RESTORE, Pending.ROLLBACK):
            raise Conflict("edgetune is still restoring this loop; wait, or acknowledge the job")

    async def verify(self, job_id: str, who: str) -> Job:
        @asynccontextmanager
        async def admitted() -> AsyncIterator[Job]:
            async with self._deciding(job_id, State.PROBATION, State.APPLIED) as job:
                self._admit(self.supervisor(job.loop), Claim.TEST, None if job.phase else job_id)
                yield job

        async with admitted() as job:
            supervisor = self.supervisor(job.loop)
        async with self._place_in_queue():
            predicted = await predict(supervisor, self.worker, job)
        async with admitted() as job:
            with supervisor.claimed(Claim.TEST):
                return await begin_verification(supervisor, job, predicted, who)

    async def acknowledge(self, job_id: str, who: str, keep_trying: bool = False) -> Job:
        """A person has seen to the loop, so edgetune stops trying to, unless told otherwise."""
        async with self._deciding(job_id, State.NEEDS_ATTENTION) as job:
            if keep_trying:
                return acknowledgement.keep_trying(self.store, job, who)
            if (supervisor := self.supervisors.get(job.loop or "")) is None:
                return await acknowledgement.close_job(self.store, None, job, who)
            with supervisor.claimed(Claim.RETUNE):
                if supervisor.activity and supervisor.activity.job_id == job_id:
                    if not supervisor.activity.writes_settled.is_set():
                        raise Conflict("edgetune is restoring the loop at this moment; try again")
                    await supervisor.cancel_task()
                job = await self.store.job(job_id)
                return await acknowledgement.close_job(self.store, supervisor, job, who)

    async def propose(
        self, job_id: str, changes: Mapping[str, object], choice: str | Writes | None, who: str
    ) -> Job:
        """Another proposal from the stored record, for other wishes or a chosen tuning."""
        states = (State.PROPOSED, State.REFUSED, State.EXPIRED, State.REJECTED)
        async with self._deciding(job_id, *states) as job:
            if job.model is None or job.basis is None or job.approved_at:
                raise Conflict(f"the job is {job.state}, with no model to propose from")
            block = await self._target_block(job)
            record = (await self.tape(job_id)).record(job.basis.op_lead)
        wishes = TuningOptions.model_validate({**job.wishes.model_dump(), **changes})
        chosen = _typed(choice, block) if isinstance(choice, Writes) else choice
        proposer = self.uploads.proposer if job.source else self.proposer
        async with self._place_in_queue():
            result = await proposer.study(job, record, block, wishes, chosen)
        if result.refusal:
            raise Conflict(result.refusal)
        async with self._deciding(job_id, *states) as job:
            if job.approved_at:
                raise Conflict(f"the job has been approved meanwhile, and is now {job.state}")
            return self.proposer.publish(job, result, block, wishes, who)

    async def _target_block(self, job: Job) -> TargetBlock:
        assert job.basis is not None
        if job.loop is None and job.site and job.source:
            return by_hand(job.site, job.source, self.config.service.profile_dirs)
        supervisor = self.supervisor(job.loop)
        if changed := supervisor.loop.changed_for(job):
            raise Conflict(f"{changed}. Test the loop again")
        block = TargetBlock.of(supervisor.loop, job.basis)
        return replace(block, blocked=block.blocked or await standing_mismatch(supervisor))

    async def tape(self, job_id: str) -> SampleBuffer:
        if job_id in self._tapes:
            return self._tapes[job_id]
        job = await self.store.job(job_id)
        found = await self.store.read(partial(samples.load, job=job_id))
        if job.model and not len(found):
            raise NotFound("the job's samples are older than the retention time, and are gone")
        return found

    async def study(self, job_id: str) -> Study:
        await self.store.job(job_id)
        study = await self.store.read(partial(job_queries.load_study, job_id=job_id))
        if study is None:
            raise NotFound("the job has no analysis, or it is older than the retention time")
        return study


def new_job(loop: Loop | None, experiment: Kind | None, wishes: TuningOptions, who: str) -> Job:
    name, site = (loop.id, loop.site) if loop else (None, None)
    return documents.new_job(name, site, experiment, wishes, who)


def _typed(writes: Writes, block: TargetBlock) -> Setting:
    """Typed values, as the tags would hold them."""
    try:
        exact = block.encoder.decode(writes.model_dump(), block.values)
        held = exact and block.target.stored(exact.kc, exact.ti, exact.td)
    except Unusable as error:
        raise Invalid(str(error)) from error
    if held is None:
        raise Invalid("the block cannot run these values: check their signs and ranges")
    return held
