"""A job up to its proposal: check, test, hand back, analyse."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from edgetune.control.model import Estimate
from edgetune.experiments.catalogue import begin
from edgetune.experiments.protocol import Command, Kind, Setup, Unfit
from edgetune.plc.link import LinkDown
from edgetune.plc.verification import mismatch
from edgetune.service import checks, tape
from edgetune.service.crosscheck import watch_block
from edgetune.service.custody import Custody
from edgetune.service.desk import Activity, Desk
from edgetune.service.documents import Basis, Job, State
from edgetune.service.ending import explain, run_and_restore
from edgetune.service.proposals import Destination
from edgetune.service.proposer import Proposer
from edgetune.service.station import Poll
from edgetune.service.tape import Tape
from edgetune.service.tasks import now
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
            if await self._test(poll, setup, started):
                publish = await self._activity.unless_stopped(self._analyse(setup))
                publish()
        except Exception as error:
            self._end(error, explain(error))

    async def _first_look(self) -> Poll:
        await self._plate.station.tried.wait()
        try:
            return await self._plate.read()
        except LinkDown as error:
            raise Unfit(f"the PLC cannot be reached: {error}") from error

    async def _test(self, poll: Poll, setup: Setup, started: float) -> bool:
        """Whether the test ran its course."""
        # An output set between two polls has acted for this long when the second shows it. The
        # block's own output moves all the while, so it is half as early on average.
        lead = max(0.0, setup.sample_time - setup.target.scan_time)
        basis = Basis(
            addresses=self._loop.addresses,
            values=dict(poll.values),
            tuning=self._plate.controller.tuning(poll.values),
            op_lead=lead / 2 if self._kind is Kind.SETPOINT else lead,
        )
        job = self._job = self._ledger.update(self._job, state=State.RUNNING, basis=basis)
        custody = Custody.begin(self._plate, self._ledger, job, job.started_by, poll)
        estimator = partial(self._estimate, setup, basis.op_lead)
        trial = Trial(custody, self._desk.turnstile, setup, self.tape, self._report, estimator)
        test = trial.run(partial(begin, self._kind, setup))
        ending = await run_and_restore(self._desk, self._activity, job, custody, test)
        self._save_samples()
        self._job = self._ledger.update(
            job, duration=now() - started, warnings=ending.warnings, phase=None
        )
        if ending.error and not ending.flagged:
            self._end(ending.error, ending.reason)
        return not (ending.error or ending.flagged)

    def _report(self, command: Command) -> None:
        self._ledger.show(self._job, phase=command.phase, progress=round(command.progress, 2))
        if len(self.tape) - self._saved >= SAVE_EVERY:
            self._save_samples()

    def _save_samples(self) -> None:
        if raw := self.tape.raw(self._saved):
            self._ledger.note(partial(tape.save, job=self._job.id, first=self._saved, raw=raw))
            self._saved = len(self.tape)

    async def _estimate(self, setup: Setup, op_lead: float) -> Estimate | None:
        if self._analyst.waiting <= MOST_WAITING:
            record, goal = self.tape.record(op_lead), self._job.wishes.goal()
            with suppress(WorkerDied):  # the test can end well without it
                return await self._analyst.run(estimate, record, setup.sign, goal, setup.target)
        return None

    async def _analyse(self, setup: Setup) -> Callable[[], Job]:
        """Returns the last step apart, so that an abort either prevents it or comes too late."""
        job = self._ledger.update(self._job, state=State.ANALYSING, reason=None, by_hand={})
        self._activity.at_rest.set()
        basis, loop = job.basis, self._loop
        assert basis is not None
        record, destination = self.tape.record(basis.op_lead), Destination.of(loop, basis)
        checking = asyncio.create_task(self._cross_check(setup))
        try:
            findings = await self._proposer.study(job, record, destination, job.wishes)
            if not findings.refusal and (cause := await checking):
                basis = basis.but(mismatch=cause)
                job = self._ledger.update(job, basis=basis, warnings=(cause, *job.warnings))
                destination = Destination.of(loop, basis)
        finally:
            checking.cancel()
            await asyncio.gather(checking, return_exceptions=True)
        publish = self._proposer.publish
        return partial(publish, job, findings, destination, job.wishes, job.started_by)

    async def _cross_check(self, setup: Setup) -> str | None:
        """How the block contradicts its profile, if it clearly does."""
        if not (setup.automatic and setup.present):
            return None
        records = [self.tape.in_automatic()]
        if self._kind is not Kind.SETPOINT:
            records.append(await watch_block(self._plate, setup.target.scan_time))
        expected = (setup.present, setup.target, self._loop.pv_span, self._loop.op_span)
        for record in reversed(records):
            if cause := await self._analyst.run(mismatch, record, *expected):
                return cause
        return None

    def _end(self, error: Exception, reason: str | None) -> None:
        state = State.REFUSED if isinstance(error, Unfit) else State.ABORTED
        self._ledger.update(self._job, state=state, reason=reason, phase=None, by_hand={})
