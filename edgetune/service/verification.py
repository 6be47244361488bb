"""The optional setpoint step after write-back, held against the model's prediction."""

from functools import partial

import numpy as np

from edgetune.control.responses import Response, setpoint_response
from edgetune.experiments.confirmation import confirmation_step, size_step
from edgetune.experiments.protocol import Command, Kind, Phase, Setup, Trip, Unfit
from edgetune.service import checks
from edgetune.service.analysis import RESPONSE_POINTS, thinned
from edgetune.service.audit import SERVICE
from edgetune.service.changeover import Changeover, reachable
from edgetune.service.custody import Custody
from edgetune.service.desk import Activity, Desk
from edgetune.service.documents import Job, State, Verification
from edgetune.service.ending import run_and_restore
from edgetune.service.errors import Conflict
from edgetune.service.ledger import event
from edgetune.service.probation import Judge
from edgetune.service.station import Poll
from edgetune.service.tape import PV, SP, TIME, Tape
from edgetune.service.timeline import Timeline
from edgetune.service.trial import Trial
from edgetune.service.worker import Analyst
from edgetune.service.writeback import same_tuning

AGREEMENT = 0.15  # RMS, as a share of the step, beyond what noise explains


async def predict(desk: Desk, analyst: Analyst, job: Job) -> Response:
    """Without the desk's lock, since the worker may be busy. Raises Conflict or Unavailable."""
    assert job.proposal is not None
    assert job.model is not None
    _, setup = await _look(desk, job)
    loop = (job.model.model(), job.proposal.controller.pid(), setup.target)
    return await analyst.run(setpoint_response, *loop)


async def _look(desk: Desk, job: Job) -> tuple[Poll, Setup]:
    assert job.proposal is not None
    if changed := desk.loop.changed_for(job):
        raise Conflict(changed)
    with reachable():
        poll = await desk.plate.read()
    try:
        setup = checks.setup_for(desk.plate, poll, Kind.SETPOINT)
    except Unfit as error:
        raise Conflict(str(error)) from error
    if not same_tuning(desk.plate.controller.tuning(poll.values), job.proposal.tuning):
        raise Conflict("the block no longer runs this job's tuning")
    return poll, setup


async def begin_verification(desk: Desk, job: Job, predicted: Response, who: str) -> Job:
    """With the desk's lock held. Raises Conflict or Unavailable, having moved nothing."""
    poll, setup = await _look(desk, job)
    status, watching = desk.plate.status(poll), desk.activity
    try:
        step = size_step(setup.limits, status.sp, status.op, predicted, job.noise or 0.0)
    except Unfit as error:
        raise Conflict(str(error)) from error
    _check_not_tripped(watching)
    job = await desk.ledger.promise(
        job,
        event(who, "verification.started", job, step=step),
        state=State.PROBATION,
        phase=Phase.LISTENING,
        progress=0.0,
        probation_over=job.state is State.APPLIED,
        written=True,
    )
    _check_not_tripped(watching)
    await desk.dismiss()
    activity = Activity(job.id)
    activity.stoppable = True
    custody = Custody.begin(desk.plate, desk.ledger, job, who, poll)
    desk.launch(activity, _verify(desk, activity, job, custody, setup, predicted, step))
    return job


def _check_not_tripped(probation: Activity | None) -> None:
    if probation and probation.tripped:
        raise Conflict(f"the tuning is being rolled back: {probation.tripped}")


async def _verify(
    desk: Desk,
    activity: Activity,
    job: Job,
    custody: Custody,
    setup: Setup,
    predicted: Response,
    step: float,
) -> None:
    changeover, judge = Changeover(desk), Judge(desk.plate, job)

    def report(command: Command) -> None:
        desk.ledger.show(job, phase=command.phase, progress=command.progress)

    def keep_probation(poll: Poll) -> None:
        try:
            judge(poll)
        except Trip as trip:
            changeover.latch(activity, job, str(trip))
            raise

    tape, timeline = Tape(), Timeline(setup.sample_time, setup.target.scan_time, by_setpoint=True)
    experiment = partial(confirmation_step, setup, step, float(predicted.time[-1]))
    watch = None if job.probation_over else keep_probation
    test = Trial(custody, desk.turnstile, setup, tape, report, timeline, judge=watch).run(
        experiment
    )
    ending = await run_and_restore(desk, activity, job, custody, test, timeline)
    verification = None if ending.error else _compare(tape, predicted, job.noise or 0.0)
    warnings = job.warnings
    if verification is None:
        warnings += (f"The verification was cut short. {ending.reason}",)
    elif not verification.agrees:
        share = f"{100 * verification.error:.0f} % of the step"
        warnings += (f"A setpoint step differed from the prediction by {share}; test again.",)
    result = verification.model_dump(include={"step", "error", "agrees"}) if verification else {}
    ended = event(SERVICE, "verification.ended", job, reason=ending.reason, **result)
    job = desk.ledger.update(job, ended, verification=verification, warnings=warnings)
    activity.stoppable = False
    if ending.flagged:
        desk.ledger.update(job, phase=None)
        return
    activity.resume()
    await changeover.go_on(activity, job)


def _compare(tape: Tape, predicted: Response, noise: float) -> Verification:
    rows = tape.rows()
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
