"""A job up to its proposal: check, test, hand back, analyse."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from edgetune.control.model import Estimate
from edgetune.experiments.catalogue import begin
from edgetune.experiments.protocol import Command, Kind, NotReady, Setup
from edgetune.plc.links.link import LinkDown
from edgetune.service.acquisition.loop_reader import StaleReads
from edgetune.service.acquisition.loop_writer import LoopWriter
from edgetune.service.acquisition.stream import Poll
from edgetune.service.acquisition.timeline import Timeline
from edgetune.service.actions import preconditions
from edgetune.service.actions.failures import STOPPING, Stopped, explain
from edgetune.service.actions.lease import Purpose
from edgetune.service.actions.profile_check import check_profile, snapshot_of
from edgetune.service.actions.takeover import Takeover
from edgetune.service.actions.undo_log import undo_record
from edgetune.service.analysis.proposal import TargetBlock
from edgetune.service.analysis.worker import WorkerDied
from edgetune.service.documents import Job
from edgetune.service.jobs.executor import ExperimentExecutor
from edgetune.service.jobs.intake import SampleIntake
from edgetune.service.jobs.outcome import run_and_restore
from edgetune.service.jobs.proposing import Proposer
from edgetune.service.jobs.supervisor import LoopSupervisor
from edgetune.service.jobs.task import JobTask
from edgetune.service.lifecycle import Event
from edgetune.service.runtime.tasks import now
from edgetune.service.storage import samples
from edgetune.service.storage.audit import SERVICE
from edgetune.service.storage.job_store import audited
from edgetune.service.storage.samples import SampleBuffer
from edgetune.tuning.sufficiency import estimate

SAVE_PERIOD = 5.0  # seconds on a clock common to all tests, which then share a transaction
LEAST_SAVED = 20  # samples at a time
MOST_WAITING = 1  # for the worker, beyond which a test goes on without an estimate


class TuningTest:
    def __init__(self, supervisor: LoopSupervisor, job: Job, proposer: Proposer) -> None:
        assert job.experiment is not None
        self._supervisor, self._job, self._kind = supervisor, job, job.experiment
        self._reader, self._loop, self._store = supervisor.reader, supervisor.loop, supervisor.store
        self._proposer, self._worker = proposer, supervisor.resources.worker
        self._task, self._samples = JobTask(job.id, abortable=True), SampleBuffer()
        self._saved, self._save_at = 0, 0.0  # samples so far, and the time for more
        self._shown: Command | None = None  # whose phase and progress the job has

    def start(self) -> None:
        """Begin the test. The caller is deciding, and has cancelled the loop's task."""
        self._task.samples = self._samples
        writer = self._supervisor.lease(self._task, Purpose.TEST)
        self._supervisor.start(self._task, self._run(writer))

    def resume_analysis(self) -> None:
        """Analyse a test that an earlier run of the service finished."""

        async def analyse() -> None:
            self._samples = await self._store.read(partial(samples.load, job=self._job.id))
            await self._conclude()

        self._task.writes_settled.set()
        self._supervisor.start(self._task, analyse())

    async def _run(self, writer: LoopWriter) -> None:
        started = now()
        try:
            poll = await self._task.unless_stopped(self._first_read())
            limits = self._loop.limits_within(self._job.limits)
            setup = preconditions.setup_for(self._reader, poll, self._kind, limits)
        except Exception as error:
            self._end(error, explain(error))
            return
        if await self._test(writer, poll, setup, started):
            self._job = self._store.transition(self._job, Event.RECORDED, reason=None)
            await self._conclude()

    async def _conclude(self) -> None:
        self._supervisor.let_go(self._task)
        try:
            publish = await self._task.unless_stopped(self._analyse())
            publish()
        except Exception as error:
            if not (isinstance(error, Stopped) and str(error) == STOPPING):  # the next start will
                self._end(error, explain(error))

    async def _first_read(self) -> Poll:
        await self._reader.connection.tried.wait()
        self._reader.freshness.measure_afresh(now())
        try:
            return await self._reader.read()
        except (LinkDown, StaleReads) as error:
            raise NotReady(f"the PLC cannot be reached: {error}") from error

    async def _test(self, writer: LoopWriter, poll: Poll, setup: Setup, started: float) -> bool:
        """Whether the test ran its course."""
        supervisor, store = self._supervisor, self._store
        timeline = Timeline(setup.sample_time, setup.target.scan_time, self._kind is Kind.SETPOINT)
        basis = snapshot_of(self._loop, poll).replace(op_lead=timeline.op_lead)
        job = self._job = store.transition(self._job, Event.READY, basis=basis)
        takeover = Takeover(writer, store, undo_record(self._loop, job, job.started_by, poll))
        intake = SampleIntake(takeover, setup, self._samples, timeline)
        forecaster, estimator = (
            supervisor.resources.forecaster,
            partial(self._estimate, setup, timeline),
        )
        executor = ExperimentExecutor(takeover, intake, forecaster, self._report, estimator)
        test = executor.run(partial(begin, self._kind, setup))
        outcome = await run_and_restore(supervisor, self._task, takeover, test, timeline)
        self._save_samples()
        self._job = store.update(
            job,
            duration=now() - started,
            warnings=outcome.warnings or tuple(takeover.warnings),
            basis=basis.replace(op_lead=timeline.op_lead, timing=timeline.timing),
        )
        if outcome.error and not outcome.flagged:
            self._end(outcome.error, outcome.reason, moved=executor.has_moved)
        return not (outcome.error or outcome.flagged)

    def _report(self, command: Command, time: float) -> None:
        if command is not self._shown:
            self._shown, progress = command, round(command.progress, 2)
            self._store.set_progress(self._job, phase=command.phase, progress=progress)
        if time >= self._save_at:
            self._save_at = (time // SAVE_PERIOD + 1) * SAVE_PERIOD
            if len(self._samples) - self._saved >= LEAST_SAVED:
                self._save_samples()

    def _save_samples(self) -> None:
        if raw := self._samples.raw(self._saved):
            save = partial(samples.save, job=self._job.id, first=self._saved, raw=raw)
            self._store.write_later(save)
            self._saved = len(self._samples)

    async def _estimate(self, setup: Setup, timeline: Timeline) -> Estimate | None:
        if self._worker.waiting <= MOST_WAITING:
            record, goal = self._samples.record(timeline.op_lead), self._job.wishes.goal()
            with suppress(WorkerDied):  # the test can end well without it
                return await self._worker.run(estimate, record, setup.sign, goal, setup.target)
        return None

    async def _analyse(self) -> Callable[[], Job]:
        """Returns the last step apart, so that an abort either prevents it or comes too late."""
        job, loop = self._job, self._loop
        assert job.basis is not None
        record, block = self._samples.record(job.basis.op_lead), TargetBlock.of(loop, job.basis)
        checking = asyncio.create_task(self._check_profile())
        try:
            result = await self._proposer.analyse(job, record, block, job.wishes)
            job = await checking
        finally:
            checking.cancel()
            await asyncio.gather(checking, return_exceptions=True)
        assert job.basis is not None
        publish, block = self._proposer.publish, TargetBlock.of(loop, job.basis)
        return partial(publish, job, result, block, job.wishes, job.started_by)

    async def _check_profile(self) -> Job:
        """Its result is stored whatever becomes of the analysis."""
        job, standing = self._job, await self._supervisor.profile_mismatch()
        listened = self._samples.in_automatic()
        basis = await check_profile(self._reader, self._worker.run, job, listened, standing)
        warnings = tuple(dict.fromkeys(filter(None, (basis.mismatch, *job.warnings))))
        return self._store.update(job, basis=basis, warnings=warnings)

    def _end(self, error: Exception, reason: str | None, moved: bool = False) -> None:
        refused = isinstance(error, NotReady) or (isinstance(error, StaleReads) and not moved)
        event, action = (Event.NOT_READY, "refused") if refused else (Event.STOPPED, "aborted")
        by_user = isinstance(error, Stopped) and str(error) != STOPPING  # audited as it was asked
        also = [] if by_user else [audited(SERVICE, f"job.{action}", self._job, reason=reason)]
        self._store.transition(self._job, event, *also, reason=reason)
