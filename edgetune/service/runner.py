"""A job up to its proposal: check, test, hand back, analyse."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from edgetune.control.model import Estimate
from edgetune.experiments.catalogue import begin
from edgetune.experiments.protocol import Command, Kind, Setup, Unfit
from edgetune.plc.link import LinkDown
from edgetune.service import checks, tape
from edgetune.service.audit import SERVICE
from edgetune.service.crosscheck import basis_of, cross_check
from edgetune.service.custody import Custody
from edgetune.service.desk import Activity, Desk
from edgetune.service.documents import Job, State
from edgetune.service.ending import run_and_restore
from edgetune.service.faceplate import StaleReads
from edgetune.service.failures import STOPPING, Stopped, explain
from edgetune.service.ledger import event
from edgetune.service.proposals import Destination
from edgetune.service.proposer import Proposer
from edgetune.service.station import Poll
from edgetune.service.tape import Tape
from edgetune.service.tasks import now
from edgetune.service.timeline import Timeline
from edgetune.service.trial import Trial
from edgetune.service.worker import Analyst, WorkerDied
from edgetune.tuning.sufficiency import estimate

SAVE_EVERY = 50  # samples
MOST_WAITING = 1  # for the worker, beyond which a test goes on without an estimate


class Runner:
    def __init__(
        self, desk: Desk, activity: Activity, job: Job, proposer: Proposer, analyst: Analyst
    ) -> None:
        assert job.experiment is not None
        self.tape = Tape()
        self._desk, self._activity, self._job, self._kind = desk, activity, job, job.experiment
        self._plate, self._loop, self._ledger = desk.plate, desk.loop, desk.ledger
        self._proposer, self._analyst = proposer, analyst
        self._saved = 0

    async def run(self) -> None:
        started = now()
        try:
            poll = await self._activity.unless_stopped(self._first_look())
            setup = checks.setup_for(self._plate, poll, self._kind)
        except Exception as error:
            self._end(error, explain(error))
            return
        if await self._test(poll, setup, started):
            await self._conclude()

    async def resume(self) -> None:
        """Analyse a test that an earlier run of the service finished."""
        self.tape = await self._ledger.read(partial(tape.load, job=self._job.id))
        await self._conclude()

    async def _conclude(self) -> None:
        self._job = self._ledger.update(
            self._job, state=State.ANALYSING, reason=None, by_hand={}, pending=None
        )
        self._activity.at_rest.set()
        self._desk.let_go(self._activity)
        try:
            publish = await self._activity.unless_stopped(self._analyse())
            publish()
        except Exception as error:
            if not (isinstance(error, Stopped) and str(error) == STOPPING):  # the next start will
                self._end(error, explain(error))

    async def _first_look(self) -> Poll:
        await self._plate.station.tried.wait()
        self._plate.freshness.measure_afresh(now())
        try:
            return await self._plate.read()
        except (LinkDown, StaleReads) as error:
            raise Unfit(f"the PLC cannot be reached: {error}") from error

    async def _test(self, poll: Poll, setup: Setup, started: float) -> bool:
        """Whether the test ran its course."""
        timeline = Timeline(setup.sample_time, setup.target.scan_time, self._kind is Kind.SETPOINT)
        basis = basis_of(self._loop, poll).but(op_lead=timeline.op_lead)
        job = self._job = self._ledger.update(self._job, state=State.RUNNING, basis=basis)
        custody = Custody.begin(self._plate, self._ledger, job, job.started_by, poll)
        estimator = partial(self._estimate, setup, timeline)
        turnstile = self._desk.turnstile
        trial = Trial(custody, turnstile, setup, self.tape, self._report, timeline, estimator)
        test = trial.run(partial(begin, self._kind, setup))
        ending = await run_and_restore(self._desk, self._activity, job, custody, test, timeline)
        self._save_samples()
        self._job = self._ledger.update(
            job,
            duration=now() - started,
            warnings=ending.warnings or tuple(custody.warnings),
            phase=None,
            basis=basis.but(op_lead=timeline.op_lead, timing=timeline.timing),
        )
        if ending.error and not ending.flagged:
            self._end(ending.error, ending.reason, moved=trial.has_moved)
        return not (ending.error or ending.flagged)

    def _report(self, command: Command) -> None:
        self._ledger.show(self._job, phase=command.phase, progress=round(command.progress, 2))
        if len(self.tape) - self._saved >= SAVE_EVERY:
            self._save_samples()

    def _save_samples(self) -> None:
        if raw := self.tape.raw(self._saved):
            self._ledger.note(partial(tape.save, job=self._job.id, first=self._saved, raw=raw))
            self._saved = len(self.tape)

    async def _estimate(self, setup: Setup, timeline: Timeline) -> Estimate | None:
        if self._analyst.waiting <= MOST_WAITING:
            record, goal = self.tape.record(timeline.op_lead), self._job.wishes.goal()
            with suppress(WorkerDied):  # the test can end well without it
                return await self._analyst.run(estimate, record, setup.sign, goal, setup.target)
        return None

    async def _analyse(self) -> Callable[[], Job]:
        """Returns the last step apart, so that an abort either prevents it or comes too late."""
        job, loop = self._job, self._loop
        assert job.basis is not None
        record, destination = self.tape.record(job.basis.op_lead), Destination.of(loop, job.basis)
        checking = asyncio.create_task(self._cross_check())
        try:
            findings = await self._proposer.study(job, record, destination, job.wishes)
            job = await checking
        finally:
            checking.cancel()
            await asyncio.gather(checking, return_exceptions=True)
        assert job.basis is not None
        publish, destination = self._proposer.publish, Destination.of(loop, job.basis)
        return partial(publish, job, findings, destination, job.wishes, job.started_by)

    async def _cross_check(self) -> Job:
        """Its result is stored whatever becomes of the analysis."""
        job = self._job
        basis = await cross_check(self._desk, self._analyst, job, self.tape.in_automatic())
        warnings = tuple(dict.fromkeys(filter(None, (basis.mismatch, *job.warnings))))
        return self._ledger.update(job, basis=basis, warnings=warnings)

    def _end(self, error: Exception, reason: str | None, moved: bool = False) -> None:
        refused = isinstance(error, Unfit) or (isinstance(error, StaleReads) and not moved)
        state = State.REFUSED if refused else State.ABORTED
        by_user = isinstance(error, Stopped) and str(error) != STOPPING  # audited as it was asked
        also = [] if by_user else [event(SERVICE, f"job.{state}", self._job, reason=reason)]
        self._ledger.update(
            self._job, *also, state=state, reason=reason, phase=None, by_hand={}, pending=None
        )
