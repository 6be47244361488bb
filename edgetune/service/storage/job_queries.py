"""The queries for jobs, their proposals and their studies.

What is saved can be read back. A job that cannot be read, because of damage or an earlier
release, is given a stand-in, and its text is kept.
"""

import itertools
import sqlite3
from collections.abc import Collection, Iterator
from contextlib import closing, suppress
from datetime import UTC, datetime

import structlog
from pydantic import ValidationError

from edgetune.service.documents import OPEN, Job, State, Study, TuningOptions
from edgetune.service.storable import as_text
from edgetune.service.storage import audit

log = structlog.get_logger()

_ENDED = frozenset(State) - OPEN
# As bytes, since damaged text may not be UTF-8.
_ROWS = "SELECT id, loop, state, updated_at, CAST(document AS BLOB) FROM jobs"


class StandIn(Job):
    """In place of a job whose record cannot be read. It has no model, proposal or basis."""


def _marks(values: Collection[object]) -> str:
    return ", ".join("?" * len(values))


def _job(job_id: str, loop: str | None, state: str, updated_at: str, document: bytes) -> Job:
    with suppress(ValidationError):
        return Job.model_validate_json(document)
    try:
        at = datetime.fromisoformat(updated_at)
    except (TypeError, ValueError):
        at = datetime.fromtimestamp(0, UTC)
    reason = f"The record of this job cannot be read. Its last state was {state}."
    if state not in _ENDED:
        check = "Check the loop's mode, output, setpoint and tuning in the PLC, then acknowledge"
        reason += f" {check if loop else 'Acknowledge'} the job."
    return StandIn(
        id=job_id,
        loop=loop,
        state=State(state) if state in _ENDED else State.NEEDS_ATTENTION,
        reason=reason,
        experiment=None,
        wishes=TuningOptions(),
        started_by="unknown",
        created_at=at,
        updated_at=at,
    )


def save_job(db: sqlite3.Connection, job: Job) -> None:
    """Raises Unstorable."""
    text = as_text(job)
    _keep_if_unreadable(db, job.id)
    db.execute(
        """INSERT INTO jobs (id, loop, state, updated_at, document) VALUES (?1, ?2, ?3, ?4, ?5)
           ON CONFLICT (id) DO UPDATE SET loop = ?2, state = ?3, updated_at = ?4, document = ?5""",
        (job.id, job.loop, job.state, job.updated_at.isoformat(), text),
    )
    if proposal := job.proposal:
        row = (proposal.digest, job.id, proposal.model_dump_json())
        db.execute("INSERT OR IGNORE INTO proposals VALUES (?, ?, ?)", row)


def _keep_if_unreadable(db: sqlite3.Connection, job_id: str) -> None:
    """Copy the text to the audit trail: a person may still find the old tuning in it."""
    row = db.execute(f"{_ROWS} WHERE id = ?", (job_id,)).fetchone()
    if row and isinstance(job := _job(*row), StandIn):
        detail = {"state": row[2], "document": row[4].decode(errors="backslashreplace")}
        audit.append(db, audit.Event(audit.SERVICE, "job.unreadable", job.loop, job.id, detail))


def load_job(db: sqlite3.Connection, job_id: str) -> Job | None:
    row = db.execute(f"{_ROWS} WHERE id = ?", (job_id,)).fetchone()
    return _job(*row) if row else None


def every_job(db: sqlite3.Connection) -> Iterator[Job]:
    """Oldest first, one at a time."""
    return itertools.starmap(_job, db.execute(f"{_ROWS} ORDER BY seq"))


def jobs(
    db: sqlite3.Connection,
    limit: int = -1,
    before: str | None = None,
    loop: str | None = None,
    states: Collection[State] = (),
) -> list[Job]:
    """Newest first, starting after the job `before`."""
    clauses, values = ["1"], []
    if before is not None:
        clauses.append("seq < (SELECT seq FROM jobs WHERE id = ?)")
        values.append(before)
    if loop is not None:
        clauses.append("loop = ?")
        values.append(loop)
    if states:
        stored: set[str] = set(states)
        if State.NEEDS_ATTENTION in states:  # a stand-in's row may say anything but an end
            stored |= {state for (state,) in db.execute("SELECT DISTINCT state FROM jobs")} - _ENDED
        clauses.append(f"state IN ({_marks(stored)})")
        values += stored
    # Only the numbers are sorted, so that no more documents are read than the page needs.
    query = f"SELECT seq FROM jobs WHERE {' AND '.join(clauses)} ORDER BY seq DESC"
    with closing(db.execute(query, values)) as numbers:
        rows = (db.execute(f"{_ROWS} WHERE seq = ?", (seq,)).fetchone() for (seq,) in numbers)
        found = (job for job in itertools.starmap(_job, rows) if not states or job.state in states)
        return list(itertools.islice(found, limit if limit >= 0 else None))


def save_study(db: sqlite3.Connection, job_id: str, text: str) -> None:
    """An empty `text` leaves the job with no study, and not with an earlier one."""
    if text:
        db.execute("REPLACE INTO studies VALUES (?, ?)", (job_id, text))
    else:
        log.error("a study was not stored, because a number in it is not finite", job=job_id)
        db.execute("DELETE FROM studies WHERE job = ?", (job_id,))


def load_study(db: sqlite3.Connection, job_id: str) -> Study | None:
    query = "SELECT CAST(document AS BLOB) FROM studies WHERE job = ?"
    row = db.execute(query, (job_id,)).fetchone()
    try:
        return Study.model_validate_json(row[0]) if row else None
    except ValidationError:
        log.error("a study cannot be read", job=job_id)
        return None


def prune_samples(db: sqlite3.Connection, before: datetime, most: int) -> int:
    """Drop the samples and studies of up to `most` jobs that ended before then; say how many."""
    # A study is the samples again, drawn for a chart. Every job that has one has samples.
    query = f"""SELECT id FROM jobs WHERE id IN (SELECT job FROM samples)
                AND updated_at < ? AND state NOT IN ({_marks(OPEN)}) LIMIT ?"""
    old = [tuple(row) for row in db.execute(query, (before.isoformat(), *OPEN, most))]
    db.executemany("DELETE FROM samples WHERE job = ?", old)
    db.executemany("DELETE FROM studies WHERE job = ?", old)
    return len(old)
