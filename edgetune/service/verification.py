"""The optional setpoint step after write-back, held against the model's prediction."""

from functools import partial

import numpy as np

from edgetune.control.responses import Response, setpoint_response
from edgetune.experiments.confirmation import confirmation_step, size_step
from edgetune.experiments.protocol import Command, Kind, Phase, Setup, Unfit
from edgetune.plc.link import LinkDown
from edgetune.service import checks
from edgetune.service.analysis import RESPONSE_POINTS, thinned
from edgetune.service.changeover import Changeover
from edgetune.service.custody import Custody
from edgetune.service.desk import Activity, Desk
from edgetune.service.documents import Job, State, Verification
from edgetune.service.ending import run_and_restore
from edgetune.service.errors import Conflict, Unavailable
from edgetune.service.ledger import event
from edgetune.service.tape import PV, SP, TIME, Tape
from edgetune.service.trial import Trial
from edgetune.service.worker import Analyst
from edgetune.service.writeback import same_tuning

AGREEMENT = 0.15  # RMS, as a share of the step, beyond what noise explains


async def begin_verification(desk: Desk, analyst: Analyst, job: Job, who: str) -> Job:
    """With the desk's lock held. Raises Conflict or Unavailable, having moved nothing."""
    assert job.proposal is not None
    assert job.model is not None
    plate = desk.plate
    try:
        poll = await plate.read()
        setup = checks.setup_for(plate, poll, Kind.SETPOINT)
        if not same_tuning(plate.controller.tuning(poll.values), job.proposal.tuning):
            raise Conflict("the block no longer runs this job's tuning")
        loop = (job.model.model(), job.proposal.controller.pid(), setup.target)
        predicted = await analyst.run(setpoint_response, *loop)
        status = plate.status(poll)
        step = size_step(setup.limits, status.sp, status.op, predicted, job.noise or 0.0)
    except LinkDown as error:
        raise Unavailable(f"the PLC cannot be reached: {error}") from error
    except Unfit as error:
        raise Conflict(str(error)) from error
    job = await desk.ledger.promise(
        job,
        event(who, "verification.started", job, step=step),
        state=State.PROBATION,
        phase=Phase.LISTENING,
        progress=0.0,
    )
    await desk.dismiss()
    activity = Activity(job.id)
    activity.stoppable = True
    custody = Custody.begin(plate, desk.ledger, job, who, poll)
    desk.launch(activity, _verify(desk, activity, job, custody, setup, predicted, step))
    return job


async def _verify(
    desk: Desk,
    activity: Activity,
    job: Job,
    custody: Custody,
    setup: Setup,
    predicted: Response,
    step: float,
) -> None:
    def report(command: Command) -> None:
        desk.ledger.show(job, phase=command.phase, progress=command.progress)

    tape = Tape()
    experiment = partial(confirmation_step, setup, step, float(predicted.time[-1]))
    test = Trial(custody, desk.turnstile, setup, tape, report).run(experiment)
    ending = await run_and_restore(desk, activity, job, custody, test)
    if ending.flagged:
        return
    verification = None if ending.error else _compare(tape, predicted, job.noise or 0.0)
    warnings = job.warnings
    if verification is None:
        warnings += (f"The verification was cut short. {ending.reason}",)
    elif not verification.agrees:
        share = f"{100 * verification.error:.0f} % of the step"
        warnings += (f"A setpoint step differed from the prediction by {share}; test again.",)
    job = desk.ledger.update(
        job,
        state=State.PROBATION,
        verification=verification,
        warnings=warnings,
        phase=None,
        reason=None,
        by_hand={},
    )
    activity.stoppable = False
    activity.resume()
    await Changeover(desk).probation(activity, job)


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
