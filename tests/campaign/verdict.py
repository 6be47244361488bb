"""What must hold after any run, judged from the PLC's side and from the disk."""

import itertools
import math

import pytest

from edgetune.plc.controllers.profile import load_profiles
from edgetune.plc.controllers.schema import look_up
from edgetune.service.documents import State
from edgetune.service.runtime.tasks import now
from edgetune.service.storage import audit, job_queries, journal
from edgetune.service.storage.audit import SERVICE
from edgetune_sim.blocks.block import Mode
from tests.campaign.scripts import OF_CHANGES, TESTS
from tests.campaign.stage import LATENCY

AT_REST = {State.PROPOSED, State.APPLIED, State.NEEDS_ATTENTION}
ENDS = {State.REFUSED, State.ABORTED, State.EXPIRED, State.ROLLED_BACK}
RELEASED = {*ENDS, State.ANALYSING, State.PROPOSED, State.APPLIED} - {State.EXPIRED}
# With these the PLC may be left holding parameters that edgetune cannot account for or undo.
OBSTRUCTIONS = (*OF_CHANGES, "writes refused", "operator: tuning")
# These take the instability out of the probation scene, or hide it.
MASKS = ("plant reversed", "valve stuck", "output stuck", "pv frozen")
LINK_FAULTS = ("link reset", "link refused", "link silent", "replies lost", "writes held")
BUMP = 0.51  # % of span: a whole-percent tag's rounding, or a step in walking a gain
DIGIT = 0.051  # what an instrument's register, in tenths, hides of its setpoint
SCAN = 0.31  # seconds for which a plan waits on the block
SILENCE = 6.0  # seconds without a service, by which the watchdog must have acted
TUNING_READ = 1.3  # seconds between probation's reads of the parameters, and a sample
ROLLBACK_TIME = 10.0  # seconds from a PV past its limit to the old tuning, on prompt reads
ROLLBACK_READS = 12  # that follow one another in a rollback, each as late as reads lag


def judge(run, db):
    """The jobs, newest first, and every promise that was broken."""
    jobs = job_queries.jobs(db)
    checks = (_loop, _watchdog, _limits, _jobs, _blame, _latches, _rollback, _parameters)
    breaches = [*run.stage.breaches, *itertools.chain(*(check(run, jobs) for check in checks))]
    if journal.unfinished(db):
        breaches.append("the journal is not empty")
    if fault := audit.verify(db).fault:
        breaches.append(f"the audit trail is broken: {fault}")
    return jobs, breaches


def untruths(run, job):
    """What a job's new state says, held against the PLC at that very moment."""
    loop, said = run.stage.catch_up(), f"at {now():.3f} s the job became {job.state}"
    scan, found = loop.snapshot(), run.found
    if job.state in RELEASED and not (run.operated or _is_forced(run)):
        if scan.mode is not found.mode or (scan.heartbeat and _has_written(run, job)):
            yield f"{said}, with the loop still held: {scan}"
        elif scan.mode is Mode.AUTO and scan.sp != pytest.approx(found.sp, abs=DIGIT):
            yield f"{said}, with the setpoint at {scan.sp}"
    wanted = _claimed_tuning(run, job)
    edits = [time for time, changes in run.operated if "p" in changes] + run.downloads
    if wanted and not any(_unseen(run, job, time) for time in edits):
        holds = loop.block.decode().as_ideal()
        if holds != pytest.approx(wanted, rel=1e-4):
            yield f"{said}, and the block holds {holds}"


def _has_written(run, job):
    """A job that is refused for another's heartbeat says nothing about that heartbeat."""
    return job.basis is not None


def _claimed_tuning(run, job):
    if job.state in (State.PROBATION, State.APPLIED):
        return job.proposal.controller.model_dump()
    if job.state is State.ROLLED_BACK or "old values are confirmed" in (job.reason or ""):
        return run.old
    return None


def _unseen(run, job, edited):
    """Whether an edit came after the read that the state rests on.

    A hand-back, which may wait for the link, lies between a write-back's last read and its end.
    """
    before = [(time, each) for time, each in run.states[:-1] if each.id == job.id]
    if before and before[-1][1].state is State.PROBATION and job.state is State.APPLIED:
        return edited > now() - run.stage.lag_between(edited, now()) - SCAN or job.verification
    return edited <= now()


def latches(stage):
    controller = stage.configured.controller
    stage.plc.begin_read()
    values = {role: stage.wiring.read(controller.tags[role]) for role in controller.readable}
    tags = {latch.tag for latch in load_profiles()[controller.profile].latches.values()}
    return {tag: look_up(tag, values) for tag in tags}


def _faults(run):
    return {fault for _, fault in run.struck}


def _is_forced(run):
    """Where one tag is both command and output, the PLC's hand on it looks like an operator's."""
    block = run.stage.loop.block
    return _is_rescaled(run) or ("output stuck" in _faults(run) and block.OP == block.MANUAL_OP)


def _is_rescaled(run):
    """In this block the gain multiplies the manual output, so a download moves that too."""
    return bool(run.downloads) and run.script.profile == "iec-61131"


def _is_ambiguous(run):
    """What a block did by itself, unseen or undated, cannot be told from a person's change."""
    unwatched = _faults(run) & {"crash", "shutdown", "stall", *LINK_FAULTS}
    script, block = run.script, run.stage.loop.block
    # An oscillating loop goes to manual at an output that could not be journalled beforehand.
    chooses = block.TRACKS or not load_profiles()[script.profile].manual.preload
    swinging = script.scene == "probation" and chooses
    if script.preset and any(lag for _, lag in run.stage.lags):
        return True  # old reads may show the block in manual before its preset has acted
    if run.stage.disk_has_failed and "crash" in _faults(run) and script.scene == "probation":
        return True  # an automatic rollback goes ahead without a journal, and the crash loses it
    no_pv = _faults(run) & {"bad quality", "pv nan", "tag bad", "reads stop"}
    return bool(
        (unwatched and (script.preset or swinging)) or (script.tracking and unwatched | no_pv)
    )


def _theirs(run):
    return {name: value for _, changes in run.operated for name, value in changes.items()}


def unexplained(run):
    """Whether a job needs attention for what its block did while nobody watched."""
    flagged = any(job.state is State.NEEDS_ATTENTION for job in run.jobs)
    return flagged and _is_ambiguous(run) and not run.operated


def raced(run):
    """Whether an operator acted between a write and the read before or after it.

    A read that lags is from so much earlier.
    """
    reads = run.stage.reads
    for time, changes in run.operated:
        lag = run.stage.lag_between(time, time + 6)
        before = max((read for read in reads if read < time), default=0.0)
        after = min((read for read in reads if read > time + lag), default=math.inf)
        for landed, held in run.stage.writes:
            if before < landed <= after + 2.5 * LATENCY or (held and landed >= time):
                return True
        # A vendor's block shows a request only at its next scan, in the midst of a plan's writes.
        near = [landed - time for landed, _ in run.stage.writes if abs(landed - time) < SCAN]
        if run.script.profile != "generic" and near and min(near) < 0 < max(near):
            return True
        # An output that changes at the very switch to manual is taken for the block's preset.
        pairs = itertools.pairwise(run.stage.loop.history)
        switches = (after.time for before, after in pairs if after.manual and not before.manual)
        ours = (at for at in switches if any(0 <= at - t < SCAN for t, _ in run.stage.writes))
        if "output" in changes and any(-SCAN < time - at < SCAN + lag for at in ours):
            return True
    return False


def _loop(run, jobs):
    """As it was found, but for what an operator changed."""
    scan, found, theirs = run.stage.loop.snapshot(), run.found, _theirs(run)
    if scan.heartbeat:
        yield "the heartbeat was left running"
    wanted = {"mode": found.mode, "setpoint": found.sp, "output": found.op}
    # A loop that somebody changed while nobody watched is left alone altogether, and flagged.
    meddled = theirs if run.script.profile == "iec-61131" else theirs.keys() - {"p"}  # KP scales X0
    meddled = meddled or _is_forced(run) or _is_ambiguous(run)
    excused = meddled and any(job.state is State.NEEDS_ATTENTION for job in jobs)
    slack = BUMP * (2 if run.script.profile == "iec-61131" else 1)  # it walks its gain
    shown = {"mode": scan.mode, "setpoint": scan.sp, "output": scan.op}
    for name, value in shown.items():
        choices = [theirs.get(name, wanted[name])]
        if name in theirs and raced(run):
            choices.append(wanted[name])
        if (name == "output" and not scan.manual) or (excused and name not in theirs):
            continue
        # Overwritten with the job saying so, or forced by the PLC itself.
        rescaled = run.script.profile == "iec-61131" and (run.downloads or "p" in theirs)
        forced = "output stuck" in _faults(run) or rescaled
        if name == "output" and ((excused and raced(run)) or forced):
            continue
        tracks = run.script.tracking and (scan.manual or "mode" in theirs)
        if name == "setpoint" and (scan.mode is Mode.CASCADE or tracks):
            continue
        if not any(value == pytest.approx(each, abs=slack) for each in choices):
            yield f"the {name} was left at {value}, not {choices[0]}"


def _watchdog(run, _):
    if not run.script.watchdog or run.operated or "writes held" in _faults(run):
        return
    for scan, downtime in run.outages:
        if downtime >= SILENCE and (scan.mode, scan.heartbeat) != (run.found.mode, 0):
            yield f"{downtime} s after the service had gone, the loop was at {scan}"


def _limits(run, _):
    """In manual, an output is inside the limits, or one that the block or an operator gave."""
    limits = run.stage.configured.settings.limits
    (low, high), (lowest, highest) = limits.op, limits.pv
    slack = 1e-6 if run.script.scene in TESTS else BUMP
    theirs = min(
        (time for time, changes in run.operated if "setpoint" not in changes), default=math.inf
    )
    theirs = min([theirs, *run.downloads]) if _is_rescaled(run) else theirs
    for scan in run.stage.loop.history:
        if not scan.manual or scan.time >= theirs:
            low, high = min(low, scan.op), max(high, scan.op)
        if scan.manual and run.script.tracking:  # the block gave that setpoint
            lowest, highest = min(lowest, scan.sp), max(highest, scan.sp)
        if not (low - slack <= scan.op <= high + slack and lowest <= scan.sp <= highest):
            yield f"the output or the setpoint was past a limit: {scan}"
            return


def _parameters(run, jobs):
    loop, theirs = run.stage.loop, _theirs(run)
    jobs = [job for job in jobs if job.started_by != SERVICE]
    if "p" in theirs:
        if run.downloads:
            return
        if loop.snapshot().p != pytest.approx(theirs["p"], rel=1e-6) and not raced(run):
            yield f"the operator's gain of {theirs['p']} was overwritten"
        return
    if not (jobs and jobs[0].approved_at):
        if len({(scan.p, scan.i, scan.d) for scan in loop.history}) > 1:
            yield "a parameter changed without an approval"
        return
    job = jobs[0]
    if loop.snapshot().manual:  # some blocks take up their parameters only on leaving manual
        loop.operate(mode=Mode.AUTO)
        loop.advance_to(loop.time + 1)
    old, new = (
        loop.tuning == pytest.approx(tuning, rel=1e-4)
        for tuning in (run.old, job.proposal.controller.model_dump())
    )
    if job.state is State.NEEDS_ATTENTION:
        unloaded = "mode" in theirs and "left manual" in job.reason  # by the operator's hand
        if not (old or new or unloaded or _faults(run) & set(OBSTRUCTIONS)):
            yield f"a mix was left that nothing stood in the way of repairing: {loop.tuning}"
        elif not (old or new) and len(job.by_hand) < 3:
            yield "a mix was left without the values to enter by hand"
    elif run.downloads:
        return  # judged when each state was entered
    elif not (new if job.state in (State.APPLIED, State.PROBATION) else old):
        yield f"the job is {job.state}, and the block runs {loop.tuning}"


def _jobs(run, jobs):
    scan = run.stage.loop.snapshot()
    for job in jobs:
        paused = job.state is State.PROBATION and "paused" in (job.reason or "") and scan.manual
        if job.state not in AT_REST | ENDS and not paused:
            yield f"the job was left {job.state}"
        if job.state in (*ENDS, State.NEEDS_ATTENTION) and not job.reason:
            yield f"the job is {job.state} and does not say why"
        if job.state is State.NEEDS_ATTENTION and not _has_cause(run, job):
            yield "the job needs attention for no cause that lasts"


def _has_cause(run, job):
    if job.started_by == SERVICE:  # an old read showed the heartbeat to a new start
        return any(lag for _, lag in run.stage.lags) or _is_ambiguous(run)
    obstructed = _faults(run) & set(OBSTRUCTIONS)
    return run.operated or obstructed or _is_forced(run) or _is_ambiguous(run)


def _blame(run, jobs):
    """Nobody is blamed who did nothing."""
    reasons = [job.reason or "" for _, job in run.states if job.state is not State.NEEDS_ATTENTION]
    if not (run.operated or _is_forced(run)) and any("an operator" in t.lower() for t in reasons):
        yield "an operator was blamed, and there was none"


def _latches(run, _):
    run.stage.plc.lag_reads()
    if (now := latches(run.stage)) != run.latches:
        yield f"a latch was left: {now}, not {run.latches}"


def _rollback(run, jobs):
    """A tuning on probation that takes the PV past a limit goes, as soon as it can be seen."""
    approved = [job for job in jobs if job.approved_at]
    if run.script.scene != "probation" or run.operated or _faults(run) & {*OBSTRUCTIONS, *MASKS}:
        return
    if approved[0].state is not State.ROLLED_BACK:
        if not (approved[0].state is State.NEEDS_ATTENTION and _is_ambiguous(run)):
            yield f"an unstable tuning ended as {approved[0].state}"
        return
    low, high = run.stage.configured.settings.limits.pv
    lag = max(lag for _, lag in run.stage.lags)
    old = run.found[-3:]
    scans = [scan for scan in run.stage.loop.history if scan[-3:] != pytest.approx(old, rel=1e-4)]
    scans = [scan for scan in scans if not scan.manual]  # in which the tuning acts
    outside = [s.time for s in scans if s.time > run.healed_at and not low <= s.measured <= high]
    if outside and scans[-1].time > outside[0] + ROLLBACK_TIME + ROLLBACK_READS * lag:
        yield f"the PV passed a limit at {outside[0]} s; the tuning ran until {scans[-1].time} s"
