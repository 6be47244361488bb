"""What must hold at every moment and at rest, judged from the PLC's side and from the disk."""

import json
import math
from collections import Counter
from typing import NamedTuple

import pytest

from edgetune.service.documents import TESTING, Pending, State
from edgetune.service.errors import ServiceError
from edgetune.service.storage import audit, job_queries, journal
from edgetune.service.storage.audit import SERVICE

PARAMETERS = {"Kp": "p", "Ki": "i", "Kd": "d"}
HOLDING = {*TESTING, State.APPLYING, State.NEEDS_ATTENTION}
RELEASED = {State.ANALYSING, State.PROPOSED, State.REFUSED, State.ABORTED}
RELEASED |= {State.PROBATION, State.APPLIED, State.ROLLED_BACK}
UNSEEN = 0.3  # seconds between a prompt read and the write that rests on it


class Stance(NamedTuple):
    """How a loop is run. The output counts only in manual."""

    manual: bool
    setpoint: float
    output: float
    beating: bool
    switching: bool  # a change of mode has been written, and the block's next scan takes it up

    def is_like(self, other):
        return self == pytest.approx(other, abs=1e-3)


class Referee:
    def __init__(self, rig):
        self._rig = rig
        self.breaches, self.story = [], []
        self.reached = Counter()
        self.steps = 0  # writes, transactions and changes of state
        self.writes = 0
        self.jobs = {}  # each as it entered its state, oldest first
        self._old = {}  # by job: what the block held when it was approved
        self._said = {loop: self._tuning(loop) for loop in rig.loops}  # by the latest job to say
        self._found = {loop: [self._stance(loop)] for loop in rig.loops}  # two after a race
        self._unseen = dict.fromkeys(rig.loops, (-math.inf, []))  # until when, and what was before
        self._abandoned = set()  # loops that were acknowledged before they were restored
        self._excuses = {loop: set() for loop in rig.loops}  # causes that last

    def tell(self, text):
        self.story.append(f"{self._rig.clock.time():9.3f} s  {text}")

    def breach(self, text):
        self.tell(f"BROKEN: {text}")
        self.breaches.append(text)

    def check(self):
        for line in self._rig.log:
            if line.get("exc_info") or line["event"] == "internal error":
                self.breach(f"logged {line}")
        self._rig.log.clear()
        assert not self.breaches, "\n".join(self.story)

    def _stance(self, loop):
        scan = self._rig.catch_up(loop).snapshot()
        output = self._rig.plc.read(f"{loop}.ManualOP") if scan.manual else 0.0
        switching = bool(self._rig.plc.read(f"{loop}.Manual")) != scan.manual
        return Stance(scan.manual, scan.sp, output, bool(scan.heartbeat), switching)

    def _tuning(self, loop):
        return {role: self._rig.plc.read(f"{loop}.{tag}") for tag, role in PARAMETERS.items()}

    def _holds(self, loop, tuning):
        return self._tuning(loop) == pytest.approx(tuning, rel=1e-5)

    def _entries(self):
        return {entry.loop: entry for entry in journal.unfinished(self._rig.db)}

    def _is_as_found(self, loop):
        self._adopt(loop)
        return loop in self._abandoned or any(map(self._stance(loop).is_like, self._found[loop]))

    def _adopt(self, loop):
        """An abandoned loop is from then on to be kept as it is, once its watchdog has acted."""
        stance = self._stance(loop)
        if loop in self._abandoned and not (stance.beating or stance.switching):
            self._abandoned.remove(loop)
            self._change_found(loop, stance)

    def _change_found(self, loop, stance):
        time, (until, earlier) = self._rig.clock.time(), self._unseen[loop]
        before = self._found[loop] + (earlier if time <= until else [])
        self._unseen[loop] = (time + self._rig.lag + UNSEEN, before)
        self._found[loop] = [stance]

    def is_resting(self, loop):
        jobs = [job for job in self._rig.service.store.open.values() if job.loop == loop]
        held = any(
            job.state in HOLDING - {State.NEEDS_ATTENTION}
            or job.phase
            or job.pending in (Pending.RESTORE, Pending.ROLLBACK)
            for job in jobs
        )
        return not (held or loop in self._entries() or self._stance(loop).beating)

    def operated(self, loop):
        self._abandoned.discard(loop)
        self._change_found(loop, stance := self._stance(loop))
        self.tell(f"an operator leaves {loop} at {stance}")

    def booting(self):
        """A crash loses what had not reached the disk."""
        self.tell("boot")
        self.jobs |= {job.id: job for job in job_queries.jobs(self._rig.db)}
        for entry in self._entries().values():
            self.reached[f"restart during a {_purpose(entry)}"] += 1

    def answered(self, what, task):
        if task.cancelled():
            if not self._rig.life.dead:
                self.breach(f"a request to {what} was cancelled")
        elif (error := task.exception()) is None:
            self.reached[f"request granted: {what}"] += 1
        elif isinstance(error, ServiceError):
            self.tell(f"{what} is refused: {error}")
        else:
            self.breach(f"a request to {what} failed with {error!r}")

    def writing(self, loop, member, value):
        """A write is about to land. Heartbeats between the first and the last are not shown."""
        self.writes += 1
        self._adopt(loop)
        if member != "ManualOP":
            self.tell(f"    {loop}.{member} = {value:g}")
        until, before = self._unseen[loop]
        if before and self._rig.clock.time() <= until:  # no read can have shown the change yet
            self._found[loop] += before
            self._unseen[loop] = (until, [])
            self._excuses[loop].add("raced")
            self.reached["excused: a write before reads could show a person's change"] += 1
        entries = self._entries()
        if (entry := entries.get(loop)) is None:
            self.breach(f"{loop}.{member} was written with nothing in the journal")
        elif member in PARAMETERS:
            self._check_approval(entry, PARAMETERS[member], value)
        purposes = sorted(map(_purpose, entries.values()))
        if purposes in (["test", "test"], ["test", "write-back"]):
            self.breach(f"the two loops of a group are held at once, for {purposes}")
        elif len(purposes) == 2:
            self.reached[f"write during a {' and a '.join(purposes)}"] += 1

    def _check_approval(self, entry, role, value):
        job = job_queries.load_job(self._rig.db, entry.job)
        if not (job and job.approved_at):
            self.breach(f"{role} of {entry.loop} was written with no approval on the disk")
            return
        old = self._old.setdefault(job.id, self._tuning(job.loop))
        if not any(value == pytest.approx(each[role]) for each in (old, job.proposal.tuning)):
            self.breach(f"{role} of {entry.loop} was set to {value}, which nobody approved")

    def entered(self, job):
        """What a job's new state says is held against the PLC at that very moment."""
        before, self.jobs[job.id] = self.jobs.get(job.id), job
        self.tell(f"  {job.loop} {job.id} is {job.state}: {job.reason}")
        self.reached[f"{before.state if before else 'new'} -> {job.state}"] += 1
        if job.pending:
            self.reached[f"pending {job.pending}"] += 1
        if job.state is State.ROLLED_BACK and "automatically" in job.reason:
            self.reached["automatic rollback"] += 1
        if job.approved_at:
            self._old.setdefault(job.id, self._tuning(job.loop))
        if job.started_by == SERVICE and before is None and self._rig.lag:
            self._excuses[job.loop].add("old heartbeat")
        was_flagged = before is not None and before.state is State.NEEDS_ATTENTION
        acknowledged = was_flagged and "Acknowledged by" in (job.reason or "")
        if acknowledged := acknowledged and job.pending is None and job.state in RELEASED:
            self._acknowledged(job)
        elif job.state in RELEASED and not job.phase and before and before.state in HOLDING:
            self._check_stance(job)
        self._check_tuning(job, acknowledged)
        if job.rollback_cause and job.state in (State.PROBATION, State.APPLIED):
            self.breach(f"job {job.id} became {job.state} with a rollback latched")

    def _acknowledged(self, job):
        entry = self._entries().get(job.loop)
        if entry and entry.job == job.id:
            self._excuses[job.loop].add("given up")
            if not self._is_as_found(job.loop):
                self._abandoned.add(job.loop)
                self._adopt(job.loop)
                self.reached["excused: acknowledged before the loop was restored"] += 1

    def _check_stance(self, job):
        if not self._is_as_found(job.loop):
            shown = f"{self._stance(job.loop)}, not {self._found[job.loop]}"
            self.breach(f"job {job.id} became {job.state} with its loop at {shown}")

    def _check_tuning(self, job, acknowledged):
        if not job.approved_at:
            return
        wanted = None
        if job.state is State.APPLIED and "replaced this tuning" in (job.reason or ""):
            wanted = self.jobs[job.reason.split()[1]].proposal.tuning
        elif job.state in (State.PROBATION, State.APPLIED):
            wanted = job.proposal.tuning
        elif job.state in (State.ROLLED_BACK, State.ABORTED, State.REFUSED):
            admitted = acknowledged and not job.reason.endswith("runs the old tuning.")
            wanted = None if admitted and job.state is State.ABORTED else self._old[job.id]
        if wanted or acknowledged:
            self._said[job.loop] = wanted or self._tuning(job.loop)
        if wanted and not self._holds(job.loop, wanted):
            holds = f"{self._tuning(job.loop)}, not {wanted}"
            self.breach(f"job {job.id} became {job.state}, and the block holds {holds}")

    def writes_settled(self):
        db = self._rig.db
        jobs = job_queries.jobs(db)
        if self._entries():
            self.breach("the journal is not empty")
        if fault := audit.verify(db).fault:
            self.breach(f"the audit trail is broken: {fault}")
        self._check_rollbacks({job.id: job for job in jobs})
        for loop in self._rig.loops:
            self._check_at_rest(loop, [job for job in jobs if job.loop == loop])

    def _check_at_rest(self, loop, jobs):
        if flagged := [job for job in jobs if job.state is State.NEEDS_ATTENTION]:
            self.reached[f"excused: needs attention at rest, {sorted(self._excuses[loop])}"] += 1
            if not self._excuses[loop] or any(job.pending for job in flagged):
                self.breach(f"{loop} needs attention for no cause that lasts")
            return
        if not self._is_as_found(loop) or self._stance(loop).beating:
            self.breach(f"{loop} was left at {self._stance(loop)}, not {self._found[loop]}")
        if not self._holds(loop, self._said[loop]):
            self.breach(f"{loop} was left with {self._tuning(loop)}, not {self._said[loop]}")
        for job in jobs:
            paused = job.state is State.PROBATION and "paused" in (job.reason or "")
            if paused and self._stance(loop).manual:
                self.reached["paused at rest"] += 1
            elif job.state in (*HOLDING, State.PROBATION):
                self.breach(f"job {job.id} was left {job.state}")

    def _check_rollbacks(self, jobs):
        latched, applied = set(), set()
        trail = self._rig.db.execute("SELECT who, action, job, detail FROM audit ORDER BY rowid")
        for who, action, job_id, text in trail:
            detail = json.loads(text)
            if action == "rollback.asked" and who == SERVICE:
                latched.add(job_id)
                if job_id in applied:
                    self.breach(f"job {job_id} was applied, and then rolled back automatically")
            elif action == "job.acknowledged" and not detail["keep_trying"]:
                latched.discard(job_id)
            if action == "probation.ended" or detail.get("state") == State.APPLIED:
                applied.add(job_id)
        for job_id in latched:
            if jobs[job_id].state is not State.ROLLED_BACK:
                self.breach(f"the latched rollback of job {job_id} was not carried out")


def _purpose(entry):
    if entry.retune is None:
        return "test"
    return "rollback" if entry.retune.rollback else "write-back"
