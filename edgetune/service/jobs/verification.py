"""The optional setpoint step after write-back, held against the model's prediction."""

from functools import partial

import numpy as np

from edgetune.control.responses import Response, setpoint_response
from edgetune.experiments.confirmation import confirmation_step, size_step
from edgetune.experiments.protocol import Command, Kind, NotReady, Phase, Setup, Trip
from edgetune.service.acquisition.loop_reader import LoopReader, reachable
from edgetune.service.acquisition.stream import Poll
from edgetune.service.acquisition.timeline import Timeline
from edgetune.service.actions import preconditions
from edgetune.service.actions.lease import Purpose
from edgetune.service.actions.retune_plan import read_for
from edgetune.service.actions.takeover import Takeover
from edgetune.service.actions.undo_log import undo_record
from edgetune.service.actions.writeback import same_tuning
from edgetune.service.analysis.pipeline import RESPONSE_POINTS, thinned
from edgetune.service.analysis.worker import AnalysisWorker
from edgetune.service.documents import Job, State, Verification
from edgetune.service.errors import Conflict
from edgetune.service.jobs.applying import TuningChange
from edgetune.service.jobs.executor import ExperimentExecutor
from edgetune.service.jobs.intake import SampleIntake
from edgetune.service.jobs.outcome import run_and_restore
from edgetune.service.jobs.probation import ProbationCheck
from edgetune.service.jobs.supervisor import LoopSupervisor
from edgetune.service.jobs.task import JobTask
from edgetune.service.lifecycle import Event
from edgetune.service.storage.audit import SERVICE
from edgetune.service.storage.job_store import audited
from edgetune.service.storage.samples import PV, SP, TIME, SampleBuffer

AGREEMENT = 0.15  # RMS, as a share of the step, beyond what noise explains


async def predict(reader: LoopReader, worker: AnalysisWorker, job: Job) -> Response:
    """The response to a unit step. Call it with no lock held. Raises Conflict or Unavailable."""
    assert job.proposal is not None
    assert job.model is not None
    _, setup = await _read(reader, job)
    loop = (job.model.model(), job.proposal.controller.pid(), setup.target)
    return await worker.run(setpoint_response, *loop)


async def _read(reader: LoopReader, job: Job) -> tuple[Poll, Setup]:
    assert job.proposal is not None
    with reachable():
        poll = await read_for(reader, job)
    try:
        limits = reader.loop.limits_within(job.limits)
        setup = preconditions.setup_for(reader, poll, Kind.SETPOINT, limits)
    except NotReady as error:
        raise Conflict(str(error)) from error
    if not same_tuning(reader.controller.tuning(poll.values), job.proposal.tuning):
        raise Conflict("the block no longer runs this job's tuning")
    return poll, setup


async def begin_verification(
    supervisor: LoopSupervisor, job: Job, predicted: Response, who: str
) -> Job:
    """The caller is deciding. Raises Conflict or Unavailable, having moved nothing."""
    poll, setup = await _read(supervisor.reader, job)
    status, probation = supervisor.reader.status(poll), supervisor.task
    try:
        step = size_step(setup.limits, status.sp, status.op, predicted, job.noise or 0.0)
    except NotReady as error:
        raise Conflict(str(error)) from error
    _check_not_tripped(probation)
    job = await supervisor.store.transition_durably(
        job,
        Event.VERIFY,
        audited(who, "verification.started", job, step=step),
        phase=Phase.LISTENING,
        progress=0.0,
        probation_over=job.state is State.APPLIED,
        written=True,
    )
    _check_not_tripped(probation)
    await supervisor.cancel_task()
    task, entry = JobTask(job.id, abortable=True), undo_record(supervisor.loop, job, who, poll)
    takeover = Takeover(supervisor.lease(task, Purpose.TEST), supervisor.store, entry)
    supervisor.start(task, _verify(supervisor, task, job, takeover, setup, predicted, step))
    return job


def _check_not_tripped(probation: JobTask | None) -> None:
    if probation and probation.tripped:
        raise Conflict(f"the tuning is being rolled back: {probation.tripped}")


async def _verify(
    supervisor: LoopSupervisor,
    task: JobTask,
    job: Job,
    takeover: Takeover,
    setup: Setup,
    predicted: Response,
    step: float,
) -> None:
    change, judge = TuningChange(supervisor), ProbationCheck(supervisor.reader, job)

    def report(command: Command, time: float) -> None:
        supervisor.store.set_progress(job, phase=command.phase, progress=command.progress)

    def keep_probation(poll: Poll) -> None:
        try:
            judge(poll)
        except Trip as trip:
            change.latch(task, job, str(trip))
            raise

    samples, forecaster = SampleBuffer(), supervisor.resources.forecaster
    timeline = Timeline(setup.sample_time, setup.target.scan_time, by_setpoint=True)
    watch = None if job.probation_over else keep_probation
    intake = SampleIntake(takeover, setup, samples, timeline, watch)
    executor = ExperimentExecutor(takeover, intake, forecaster, report)
    test = executor.run(partial(confirmation_step, setup, step, float(predicted.time[-1])))
    outcome = await run_and_restore(supervisor, task, takeover, test, timeline)
    verification = None if outcome.error else _compare(samples, predicted, job.noise or 0.0)
    warnings = job.warnings
    if verification is None:
        warnings += (f"The verification was cut short. {outcome.reason}",)
    elif not verification.agrees:
        share = f"{100 * verification.error:.0f} % of the step"
        warnings += (f"A setpoint step differed from the prediction by {share}; test again.",)
    result = verification.model_dump(include={"step", "error", "agrees"}) if verification else {}
    ended = audited(SERVICE, "verification.ended", job, reason=outcome.reason, **result)
    job = supervisor.store.update(job, ended, verification=verification, warnings=warnings)
    task.abortable = False
    if not outcome.flagged:
        task.forget_stop()
        await change.go_on(task, job)


def _compare(samples: SampleBuffer, predicted: Response, noise: float) -> Verification:
    rows = samples.rows()
    step = float(rows[-1, SP] - rows[0, SP])
    first = int(np.argmax(np.abs(rows[:, SP] - rows[0, SP]) > abs(step) / 2))
    time, measured = rows[:, TIME] - rows[first, TIME], rows[:, PV]
    unit = np.interp(time, predicted.time, predicted.pv, left=0.0)
    expected = np.median(measured[: max(first, 1)]) + step * unit
    misfit = float(np.mean((measured - expected)[first:] ** 2))
    error = max(misfit - noise**2, 0.0) ** 0.5 / abs(step) if step else 1.0
    return Verification(
        step=step,
        error=error,
        agrees=error <= AGREEMENT,
        time=thinned(time, RESPONSE_POINTS),
        measured=thinned(measured, RESPONSE_POINTS),
        predicted=thinned(expected, RESPONSE_POINTS),
    )
