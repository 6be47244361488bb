"""The service: every loop's desk, and each thing a user can ask for."""

import asyncio
from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from functools import partial

import structlog

from edgetune.control.pid import Setting
from edgetune.experiments.protocol import Kind
from edgetune.plc.endpoints import hold_up
from edgetune.plc.link import Link
from edgetune.plc.protocol import Unusable
from edgetune.service import acknowledgement, checks, documents, journal, store, tape
from edgetune.service.changeover import Changeover
from edgetune.service.config import Config, Loop, copied_tags
from edgetune.service.crosscheck import standing_mismatch
from edgetune.service.database import Database
from edgetune.service.desk import Activity, Claim, Desk
from edgetune.service.documents import TESTING, Job, Pending, State, Study, Wishes, Writes
from edgetune.service.errors import Conflict, Forbidden, Invalid, NotFound, Unavailable
from edgetune.service.faceplate import Faceplate
from edgetune.service.failures import STOPPING
from edgetune.service.ledger import Ledger, event
from edgetune.service.metrics import Metrics
from edgetune.service.offline import by_hand
from edgetune.service.proposals import Destination
from edgetune.service.proposer import Proposer
from edgetune.service.recovery import Recovery
from edgetune.service.rounds import make_rounds
from edgetune.service.runner import Runner
from edgetune.service.station import Station
from edgetune.service.tape import Tape
from edgetune.service.tasks import Tasks
from edgetune.service.turnstile import Turnstile
from edgetune.service.uploads import Uploads
from edgetune.service.verification import begin_verification, predict
from edgetune.service.worker import Analyst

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
        analyst: Analyst,
        links: Mapping[str, Link] | None = None,
    ) -> None:
        self.config, self.analyst = config, analyst
        self.metrics = Metrics()
        self.ledger = Ledger(database)
        self.proposer = Proposer(config.service, self.ledger, analyst)
        self.uploads = Uploads(config.service, self.ledger, self.proposer)
        self.turnstile = Turnstile()
        self.ready = False
        self._activities, self._background = Tasks(), Tasks()
        self._tapes: dict[str, Tape] = {}  # of tests under way
        self._unattached = asyncio.Lock()  # decisions on jobs that have no loop
        self.stations = {
            name: Station(
                name,
                links[name] if links else plc.link(),
                self.metrics,
                singly=plc.protocol == "modbus",
                hold_up=hold_up(name, config.plcs),
            )
            for name, plc in config.plcs.items()
        }
        self.desks = {
            name: Desk(
                Faceplate(loop, self.stations[loop.settings.plc]),
                self.ledger,
                self._activities,
                self.turnstile,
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
        for desk in self.desks.values():
            desk.on_idle = partial(self._go_on, desk)
            desk.disturbed = partial(self._is_disturbed, desk)
        self._measure()

    def _measure(self) -> None:
        def count(job: Job) -> None:
            if job.state not in (*TESTING, State.APPLYING, State.PROBATION):
                self.metrics.outcomes.labels(job.state).inc()

        self.ledger.listeners.append(count)
        self.metrics.active.set_function(lambda: len(self._active()))
        self.metrics.attention.set_function(lambda: len(self.needing_attention()))
        self.metrics.writable.set_function(lambda: self.ledger.database.fault is None)

    async def open(self) -> None:
        """Loops that the journal holds are put right, or flagged, before this returns."""
        await self.ledger.load()
        for station in self.stations.values():
            station.open()
        for problem in sorted(set(self.copies.values())):
            log.error("two loops share a tag, and take no job", problem=problem)
        recovery = Recovery(self.ledger, self.desks, self._analyse_again)
        activities, first_reads = await recovery.begin(), []
        for name, station in self.stations.items():
            desks = [desk for desk in self.desks.values() if desk.plate.station is station]
            check = partial(recovery.check_heartbeats, station, desks)
            first_reads.append(self._background.keep_running(check))
            batch = 20 if self.config.plcs[name].protocol == "opcua" else 1
            plates = [desk.plate for desk in desks]
            self._background.keep_running(partial(make_rounds, station, plates, batch))
        for loop_id in {job.loop or "" for job in self.ledger.open.values()} & self.desks.keys():
            self._go_on(self.desks[loop_id])
        await self._rest({*activities, *self._active()})
        with suppress(TimeoutError):
            async with asyncio.timeout(FIRST_READ_WAIT):
                for station, read in zip(self.stations.values(), first_reads, strict=True):
                    await station.tried.wait()
                    if not station.fault:
                        await asyncio.wait([read])
        self.analyst.start()
        self._background.keep_running(self._expire_proposals)
        self._background.keep_running(self.uploads.keep_house)
        self.ready = not self._stopping

    async def _analyse_again(self, desk: Desk, activity: Activity, job: Job) -> None:
        await Runner(desk, activity, job, self.proposer, self.analyst).resume()

    def _go_on(self, desk: Desk) -> None:
        """Give an idle loop back to its probation, or to the rollback that it is owed."""
        if self._stopping or desk.activity or desk.claim:
            return
        owed = (Pending.PROBATION, Pending.ROLLBACK)
        jobs = [job for job in self.ledger.open.values() if job.loop == desk.loop.id]
        for job in reversed(jobs):
            waiting = job.state in (State.PROBATION, State.APPLYING) or job.pending in owed
            if waiting and job.basis and not desk.loop.changed_for(job):
                activity = Activity(job.id)
                desk.launch(activity, Changeover(desk).go_on(activity, job))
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
        for station in self.stations.values():
            await station.close()
        self.analyst.close()
        await self.ledger.close()

    async def _expire_proposals(self) -> None:
        while True:
            self.proposer.expire_lapsed()
            await asyncio.sleep(1.0)

    async def _rest(self, activities: Collection[Activity], seconds: float = ANSWER_WAIT) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                for activity in activities:
                    await activity.at_rest.wait()

    def _active(self) -> list[Activity]:
        slots = (each for desk in self.desks.values() for each in (desk.activity, desk.analysis))
        return [activity for activity in slots if activity]

    @property
    def crowded(self) -> bool:
        """Whether so many loops are sampled that each wait for a processor makes samples late."""
        return sum(map(self._is_sampled, self.desks.values())) > CROWD

    def needing_attention(self) -> dict[str | None, Job]:
        jobs = self.ledger.open.values()
        return {job.loop: job for job in jobs if job.state is State.NEEDS_ATTENTION}

    def desk(self, loop_id: str | None) -> Desk:
        if loop_id not in self.desks:
            raise NotFound(f"there is no loop {loop_id!r} in the configuration")
        return self.desks[loop_id]

    def busy(self, desk: Desk, but: str | None = None, rollback: bool = False) -> str | None:
        """Why nothing new may begin on a loop, leaving the job `but` aside."""
        for job in self.ledger.open.values():
            if job.state is State.NEEDS_ATTENTION and job.id != but and desk.loop.is_used_by(job):
                where = "" if job.loop == desk.loop.id else f", under the name {job.loop}"
                return (
                    f"job {job.id} needs attention on this loop{where}. Check the loop in the PLC, "
                    "then acknowledge the job"
                )
        if desk.analysis and not rollback:
            return f"the loop is busy with job {desk.analysis.job_id}"
        if desk.activity and desk.activity.job_id != but and not desk.activity.paused:
            return f"the loop is busy with job {desk.activity.job_id}"
        return None

    def neighbour(self, desk: Desk, claim: Claim = Claim.TEST) -> str | None:
        """Why a test, or a change of tuning, must wait for another loop of the same group."""
        for other in self.desks.values() if desk.loop.settings.groups else ():
            shared = set(other.loop.settings.groups) & set(desk.loop.settings.groups)
            if other is desk or not shared:
                continue
            activity, name = other.activity, f"{other.loop.id}, also in group {min(shared)!r},"
            testing = activity and (activity.stoppable or activity.undoing_test)
            # The analysis watches the block for a while, to check its profile.
            if other.claim is Claim.TEST or testing or (other.analysis and claim is Claim.TEST):
                return f"{name} is being tested"
            if claim is Claim.TEST and (other.claim or (activity and not activity.paused)):
                return f"{name} is getting a new tuning, or has one on probation"
        return None

    def _is_disturbed(self, desk: Desk) -> bool:
        return self.neighbour(desk, Claim.RETUNE) is not None

    def overload(self, desk: Desk) -> str | None:
        """Why there is no capacity for a test of this loop."""
        settings = self.config.service
        if len(self._tapes) >= settings.max_jobs:
            return f"{len(self._tapes)} tests are running, which is service.max_jobs"
        sampled = [each for each in self.desks.values() if each is desk or self._is_sampled(each)]
        rate = round(sum(1 / each.loop.settings.sample_time for each in sampled), 3)
        if rate > settings.max_sample_rate:
            return (
                f"with this test {rate:g} samples a second would be due, and "
                f"service.max_sample_rate is {settings.max_sample_rate:g}"
            )
        late = any(station.own_lateness > OVERLOAD for station in self.stations.values())
        if late or self.turnstile.wait > LONG_LINE:
            return "the computer is overloaded: running tests are already being sampled late"
        if (station := desk.plate.station).lateness > OVERLOAD:
            return f"the PLC {station.name} answers too slowly for the tests that are running on it"
        return None

    def _is_sampled(self, desk: Desk) -> bool:
        if desk.activity is None:
            return False
        job = self.ledger.open.get(desk.activity.job_id)  # None until it has reached the disk
        return job is None or job.state not in (State.ANALYSING, State.NEEDS_ATTENTION)

    def _admit(self, desk: Desk, claim: Claim | None, job_id: str | None = None) -> None:
        """A rollback makes no `claim`: only its own loop can keep it waiting."""
        if not self.ready:
            raise Unavailable("the service is starting or stopping")
        others = claim and (self.copies.get(desk.loop.id) or self.neighbour(desk, claim))
        if conflict := self.busy(desk, job_id, rollback=claim is None) or others:
            raise Conflict(conflict)
        if claim is Claim.TEST and (overload := self.overload(desk)):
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

    async def start(self, loop_id: str, experiment: Kind | None, wishes: Wishes, who: str) -> Job:
        desk = self.desk(loop_id)
        async with desk.deciding:
            self._admit(desk, Claim.TEST)
            kind = experiment or checks.default_experiment(desk.loop)
            job = new_job(desk.loop, kind, wishes, who)
            with desk.claimed(Claim.TEST):
                if desk.activity:  # a paused probation, which goes on afterwards
                    await desk.dismiss()
                activity = desk.activity = Activity(job.id)
                activity.stoppable = True
                runner = Runner(desk, activity, job, self.proposer, self.analyst)
                self._tapes[job.id] = runner.tape
                try:
                    started = event(who, "job.started", job, experiment=job.experiment)
                    job = await self.ledger.promise(job, started)
                except BaseException:
                    desk.activity = None
                    del self._tapes[job.id]
                    raise
                desk.launch(activity, self._run(job, runner))
            return job

    async def _run(self, job: Job, runner: Runner) -> None:
        try:
            await runner.run()
        finally:
            del self._tapes[job.id]

    async def abort(self, job_id: str, who: str) -> Job:
        """Waits for no lock and no disk."""
        job = await self.ledger.job(job_id)
        desk = self.desks.get(job.loop or "")
        slots = (desk.activity, desk.analysis) if desk else ()
        activity = next((each for each in slots if each and each.job_id == job_id), None)
        if not (activity and activity.stoppable):
            raise Conflict(f"the job is {job.state}, with no test to abort")
        activity.stop(f"aborted by {who}")
        self.ledger.note(event(who, "job.aborted", job))
        await self._rest([activity])
        if job.state is State.ANALYSING and activity.task:
            await asyncio.wait([activity.task])
        return await self.ledger.job(job_id)

    @asynccontextmanager
    async def _deciding(self, job_id: str, *states: State) -> AsyncIterator[Job]:
        """The job, in one of `states`, which no other decision can change meanwhile."""
        desk = self.desks.get((await self.ledger.job(job_id)).loop or "")
        async with desk.deciding if desk else self._unattached:
            self.proposer.expire_lapsed()
            job = await self.ledger.job(job_id)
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
            if blocked := job.proposal.blocked or (await self._destination(job)).blocked:
                raise Conflict(f"edgetune will not write these values: {blocked}")
            self._admit(desk := self.desk(job.loop), Claim.RETUNE)
            with desk.claimed(Claim.RETUNE):
                activity = await Changeover(desk).approve(job, who)
        await self._rest([activity])
        return await self.ledger.job(job_id)

    async def reject(self, job_id: str, reason: str, who: str) -> Job:
        async with self._deciding(job_id, State.PROPOSED) as job:
            return await self.ledger.promise(
                job,
                event(who, "proposal.rejected", job, reason=reason),
                state=State.REJECTED,
                reason=f"Rejected by {who}: {reason}" if reason else f"Rejected by {who}.",
            )

    async def roll_back(self, job_id: str, who: str) -> Job:
        states = (State.PROBATION, State.APPLIED)
        job = await self.ledger.job(job_id)
        unsettled = (State.NEEDS_ATTENTION, State.ABORTED) if job.approved_at else ()
        async with self._deciding(job_id, *states, *unsettled) as job:
            self._admit(desk := self.desk(job.loop), None, job_id)
            if job.state in unsettled:
                await self._check_let_go(desk, job)
            with desk.claimed(Claim.RETUNE):
                if desk.activity and desk.activity.stoppable:
                    desk.activity.stop(f"rolled back by {who}")
                    await self._rest([desk.activity])
                    job = await self.ledger.job(job_id)
                    if job.state not in states or (desk.activity and desk.activity.stoppable):
                        raise Conflict("the loop has not been handed back from its verification")
                activity = await Changeover(desk).roll_back(job, who)
        await self._rest([activity])
        return await self.ledger.job(job_id)

    async def _check_let_go(self, desk: Desk, job: Job) -> None:
        """A rollback must not overwrite the record of what is still to be restored."""
        if fault := desk.plate.station.fault:
            raise Unavailable(f"the PLC cannot be reached: {fault}")
        entries, unreadable = await self.ledger.read(journal.salvage)
        held = desk.loop.id in {*unreadable, *(entry.loop for entry in entries)}
        if held or job.pending in (Pending.RESTORE, Pending.ROLLBACK):
            raise Conflict("edgetune is still restoring this loop; wait, or acknowledge the job")

    async def verify(self, job_id: str, who: str) -> Job:
        @asynccontextmanager
        async def admitted() -> AsyncIterator[Job]:
            async with self._deciding(job_id, State.PROBATION, State.APPLIED) as job:
                self._admit(self.desk(job.loop), Claim.TEST, None if job.phase else job_id)
                yield job

        async with admitted() as job:
            desk = self.desk(job.loop)
        async with self._place_in_queue():
            predicted = await predict(desk, self.analyst, job)
        async with admitted() as job:
            with desk.claimed(Claim.TEST):
                return await begin_verification(desk, job, predicted, who)

    async def acknowledge(self, job_id: str, who: str, keep_trying: bool = False) -> Job:
        """A person has seen to the loop, so edgetune stops trying to, unless told otherwise."""
        async with self._deciding(job_id, State.NEEDS_ATTENTION) as job:
            if keep_trying:
                return acknowledgement.keep_trying(self.ledger, job, who)
            if (desk := self.desks.get(job.loop or "")) is None:
                return await acknowledgement.close_job(self.ledger, None, job, who)
            with desk.claimed(Claim.RETUNE):
                if desk.activity and desk.activity.job_id == job_id:
                    if not desk.activity.at_rest.is_set():
                        raise Conflict("edgetune is restoring the loop at this moment; try again")
                    await desk.dismiss()
                job = await self.ledger.job(job_id)
                return await acknowledgement.close_job(self.ledger, desk, job, who)

    async def propose(
        self, job_id: str, changes: Mapping[str, object], choice: str | Writes | None, who: str
    ) -> Job:
        """Another proposal from the stored record, for other wishes or a chosen tuning."""
        states = (State.PROPOSED, State.REFUSED, State.EXPIRED, State.REJECTED)
        async with self._deciding(job_id, *states) as job:
            if job.model is None or job.basis is None or job.approved_at:
                raise Conflict(f"the job is {job.state}, with no model to propose from")
            destination = await self._destination(job)
            record = (await self.tape(job_id)).record(job.basis.op_lead)
        wishes = Wishes.model_validate({**job.wishes.model_dump(), **changes})
        chosen = _typed(choice, destination) if isinstance(choice, Writes) else choice
        proposer = self.uploads.proposer if job.source else self.proposer
        async with self._place_in_queue():
            findings = await proposer.study(job, record, destination, wishes, chosen)
        if findings.refusal:
            raise Conflict(findings.refusal)
        async with self._deciding(job_id, *states) as job:
            if job.approved_at:
                raise Conflict(f"the job has been approved meanwhile, and is now {job.state}")
            return self.proposer.publish(job, findings, destination, wishes, who)

    async def _destination(self, job: Job) -> Destination:
        assert job.basis is not None
        if job.loop is None and job.site and job.source:
            return by_hand(job.site, job.source, self.config.service.profile_dirs)
        desk = self.desk(job.loop)
        if changed := desk.loop.changed_for(job):
            raise Conflict(f"{changed}. Test the loop again")
        destination = Destination.of(desk.loop, job.basis)
        return replace(destination, blocked=destination.blocked or await standing_mismatch(desk))

    async def tape(self, job_id: str) -> Tape:
        if job_id in self._tapes:
            return self._tapes[job_id]
        job = await self.ledger.job(job_id)
        found = await self.ledger.read(partial(tape.load, job=job_id))
        if job.model and not len(found):
            raise NotFound("the job's samples are older than the retention time, and are gone")
        return found

    async def study(self, job_id: str) -> Study:
        await self.ledger.job(job_id)
        study = await self.ledger.read(partial(store.load_study, job_id=job_id))
        if study is None:
            raise NotFound("the job has no analysis, or it is older than the retention time")
        return study


def new_job(loop: Loop | None, experiment: Kind | None, wishes: Wishes, who: str) -> Job:
    name, site = (loop.id, loop.site) if loop else (None, None)
    return documents.new_job(name, site, experiment, wishes, who)


def _typed(writes: Writes, destination: Destination) -> Setting:
    """Typed values, as the tags would hold them."""
    try:
        exact = destination.encoder.decode(writes.model_dump(), destination.values)
        held = exact and destination.target.stored(exact.kc, exact.ti, exact.td)
    except Unusable as error:
        raise Invalid(str(error)) from error
    if held is None:
        raise Invalid("the block cannot run these values: check their signs and ranges")
    return held
