"""A job up to its proposal: check, test, hand back, analyse."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from edgetune.control.model import Estimate
from edgetune.experiments.catalogue import begin
from edgetune.experiments.protocol import Command, Kind, NotReady, Setup
from edgetune.plc.links.link import LinkDown
from edgetune.service.acquisition.connection import Poll
from edgetune.service.acquisition.loop_io import StaleReads
from edgetune.service.acquisition.timeline import Timeline
from edgetune.service.actions import preconditions
from edgetune.service.actions.failures import STOPPING, Stopped, explain
from edgetune.service.actions.profile_check import check_profile, snapshot_of
from edgetune.service.actions.takeover import Takeover
from edgetune.service.analysis.proposal import TargetBlock
from edgetune.service.analysis.worker import AnalysisWorker, WorkerDied
from edgetune.service.documents import Job, State
from edgetune.service.jobs.executor import ExperimentExecutor
from edgetune.service.jobs.outcome import run_and_restore
from edgetune.service.jobs.proposing import Proposer
from edgetune.service.jobs.supervisor import JobTask, LoopSupervisor
from edgetune.service.runtime.tasks import now
from edgetune.service.storage import samples
from edgetune.service.storage.audit import SERVICE
from edgetune.service.storage.job_store import audited
from edgetune.service.storage.samples import SampleBuffer
from edgetune.tuning.sufficiency import estimate

SAVE_EVERY = 50  # samples
MOST_WAITING = 1  # for the worker, beyond which a test goes on without an estimate


class TuningTest:
    def __init__(
        self,
        supervisor: LoopSupervisor,
        activity: JobTask,
        job: Job,
        proposer: Proposer,
        worker: AnalysisWorker,
    ) -> None:
        assert job.experiment is not None
        self.tape = SampleBuffer()
        self._supervisor, self._activity, self._job, self._kind = (
            supervisor,
            activity,
            job,
            job.experiment,
        )
        self._io, self._loop, self._store = supervisor.io, supervisor.loop, supervisor.store
        self._proposer, self._worker = proposer, worker
        self._saved = 0

    async def run(self) -> None:
        started = now()
        try:
            poll = await self._activity.unless_stopped(self._first_look())
            setup = preconditions.setup_for(self._io, poll, self._kind)
        except Exception as error:
            self._end(error, explain(error))
            return
        if await self._test(poll, setup, started):
            await self._conclude()

    async def resume(self) -> None:
        """Analyse a test that an earlier run of the service finished."""
        self.tape = await self._store.read(partial(samples.load, job=self._job.id))
        await self._conclude()

    async def _conclude(self) -> None:
        self._job = self._store.update(
            self._job, state=State.ANALYSING, reason=None, by_hand={}, pending=None
        )
        self._activity.writes_settled.set()
        self._supervisor.let_go(self._activity)
        try:
            publish = await self._activity.unless_stopped(self._analyse())
            publish()
        except Exception as error:
            if not (isinstance(error, Stopped) and str(error) == STOPPING):  # the next start will
                self._end(error, explain(error))

    async def _first_look(self) -> Poll:
        await self._io.connection.tried.wait()
        self._io.freshness.measure_afresh(now())
        try:
            return await self._io.read()
        except (LinkDown, StaleReads) as error:
            raise NotReady(f"the PLC cannot be reached: {error}") from error

    async def _test(self, poll: Poll, setup: Setup, started: float) -> bool:
        """Whether the test ran its course."""
        timeline = Timeline(setup.sample_time, setup.target.scan_time, self._kind is Kind.SETPOINT)
        basis = snapshot_of(self._loop, poll).replace(op_lead=timeline.op_lead)
        job = self._job = self._store.update(self._job, state=State.RUNNING, basis=basis)
        takeover = Takeover.begin(self._io, self._store, job, job.started_by, poll)
        estimator = partial(self._estimate, setup, timeline)
        cpu_limiter = self._supervisor.cpu_limiter
        trial = ExperimentExecutor(
            takeover, cpu_limiter, setup, self.tape, self._report, timeline, estimator
        )
        test = trial.run(partial(begin, self._kind, setup))
        outcome = await run_and_restore(
            self._supervisor, self._activity, job, takeover, test, timeline
        )
        self._save_samples()
        self._job = self._store.update(
            job,
            duration=now() - started,
            warnings=outcome.warnings or tuple(takeover.warnings),
            phase=None,
            basis=basis.replace(op_lead=timeline.op_lead, timing=timeline.timing),
        )
        if outcome.error and not outcome.flagged:
            self._end(outcome.error, outcome.reason, moved=trial.has_moved)
        return not (outcome.error or outcome.flagged)

    def _report(self, command: Command) -> None:
        self._store.set_progress(
            self._job, phase=command.phase, progress=round(command.progress, 2)
        )
        if len(self.tape) - self._saved >= SAVE_EVERY:
            self._save_samples()

    def _save_samples(self) -> None:
        if raw := self.tape.raw(self._saved):
            self._store.write_later(
                partial(samples.save, job=self._job.id, first=self._saved, raw=raw)
            )
            self._saved = len(self.tape)

    async def _estimate(self, setup: Setup, timeline: Timeline) -> Estimate | None:
        if self._worker.waiting <= MOST_WAITING:
            record, goal = self.tape.record(timeline.op_lead), self._job.wishes.goal()
            with suppress(WorkerDied):  # the test can end well without it
                return await self._worker.run(estimate, record, setup.sign, goal, setup.target)
        return None

    async def _analyse(self) -> Callable[[], Job]:
        """Returns the last step apart, so that an abort either prevents it or comes too late."""
        job, loop = self._job, self._loop
        assert job.basis is not None
        record, block = self.tape.record(job.basis.op_lead), TargetBlock.of(loop, job.basis)
        checking = asyncio.create_task(self._cross_check())
        try:
            result = await self._proposer.study(job, record, block, job.wishes)
            job = await checking
        finally:
            checking.cancel()
            await asyncio.gather(checking, return_exceptions=True)
        assert job.basis is not None
        publish, block = self._proposer.publish, TargetBlock.of(loop, job.basis)
        return partial(publish, job, result, block, job.wishes, job.started_by)

    async def _cross_check(self) -> Job:
        """Its result is stored whatever becomes of the analysis."""
        job = self._job
        basis = await check_profile(self._supervisor, self._worker, job, self.tape.in_automatic())
        warnings = tuple(dict.fromkeys(filter(None, (basis.mismatch, *job.warnings))))
        return self._store.update(job, basis=basis, warnings=warnings)

    def _end(self, error: Exception, reason: str | None, moved: bool = False) -> None:
        refused = isinstance(error, NotReady) or (isinstance(error, StaleReads) and not moved)
        state = State.REFUSED if refused else State.ABORTED
        by_user = isinstance(error, Stopped) and str(error) != STOPPING  # audited as it was asked
        also = [] if by_user else [audited(SERVICE, f"job.{state}", self._job, reason=reason)]
        self._store.update(
            self._job, *also, state=state, reason=reason, phase=None, by_hand={}, pending=None
        )
