"""The open jobs in memory, and the one queue of writes to the database.

Invariants:

- Writes reach the disk in the order in which they were asked for.
- `write_now` is for what must be durable before the next step, and can fail. `write_later` is for
  what has already happened: it never fails or waits.
- A write that can never succeed holds up no other. It fails its own `write_now` whole. From a
  `write_later` it is dropped alone, so that the job's state and the journal still reach the disk.
- A job's state changes only as lifecycle.py allows.
"""

import asyncio
import math
import sqlite3
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from functools import partial
from typing import Any, TypeVar

import structlog

from edgetune.service.documents import OPEN, Job, State
from edgetune.service.errors import NotFound, StoreError
from edgetune.service.lifecycle import Event, IllegalTransition, advance
from edgetune.service.runtime.metrics import StoreFault
from edgetune.service.runtime.tasks import Tasks
from edgetune.service.storable import Unstorable, mended, read_back
from edgetune.service.storage import audit, job_queries
from edgetune.service.storage.database import Database, may_pass

log = structlog.get_logger()

T = TypeVar("T")
Work = Callable[[sqlite3.Connection], object]
RETRY_DELAY = 2.0  # seconds between attempts on a database that refuses writes


def audited(who: str, action: str, job: Job, **detail: Any) -> Work:
    """The write that puts an entry about `job` into the audit trail."""
    return partial(audit.append, event=audit.Event(who, action, job.loop, job.id, detail))


def _now() -> datetime:
    return datetime.now(UTC)


@dataclass(frozen=True, slots=True, eq=False)
class _Save:
    job: Job

    def __call__(self, db: sqlite3.Connection) -> None:
        job_queries.save_job(db, self.job)


@dataclass(frozen=True, slots=True, eq=False)
class _DroppedWrite:
    """Marks the place of a dropped write in the audit trail."""

    write: str
    reason: str

    def __call__(self, db: sqlite3.Connection) -> None:
        audit.append(db, audit.Event(audit.SERVICE, "database.write_dropped", detail=asdict(self)))


@dataclass(slots=True, eq=False)
class _Transaction:
    works: list[Work]
    outcome: (
        "asyncio.Future[StoreError | None] | None"  # None for write_later, which is tried again
    )

    def settle(self, error: StoreError | None) -> None:
        if self.outcome and not self.outcome.done():
            self.outcome.set_result(error)


class _PermanentFailure(Exception):
    """A work has failed for a reason of its own, which is this exception's cause."""

    def __init__(self, pending: _Transaction, work: Work) -> None:
        self.pending, self.work = pending, work


def _carry_out(db: sqlite3.Connection, batch: list[_Transaction]) -> None:
    for pending in batch:
        for work in pending.works:
            try:
                work(db)
            except Exception as error:
                if may_pass(error):
                    raise
                raise _PermanentFailure(pending, work) from error


class JobStore:
    def __init__(self, database: Database) -> None:
        self.database = database
        self.open: dict[str, Job] = {}  # every job that is not at an end
        self.listeners: list[Callable[[Job], None]] = []  # told of each change of state
        self.changing: set[str] = set()  # jobs whose change is on its way to the disk
        self._unsaved: dict[str, Job] = {}
        self._unreadable: set[str] = set()  # jobs that the log has named
        self._lost_writes = 0
        self._queue: list[_Transaction] = []
        self._awaited = asyncio.Event()  # somebody waits for what is in the queue
        self._flusher: asyncio.Task[None] | None = None
        self._tasks = Tasks()

    async def load(self) -> None:
        for damage in await self.database.damage():
            log.error("the database was found damaged", reason=str(damage))
        jobs = await self.database.read(partial(job_queries.jobs, states=OPEN))
        self.open = {}
        for job in reversed(jobs):
            if isinstance(job, job_queries.StandIn):
                self._publish(self._current(job))  # nobody has been told that it needs attention
            else:
                self.open[job.id] = job

    async def faults(self) -> dict[StoreFault, int]:
        """How often each kind of loss has happened."""
        damaged = len(await self.database.damage())
        return {StoreFault.DAMAGED: damaged, StoreFault.LOST_WRITE: self._lost_writes}

    async def close(self) -> None:
        with suppress(StoreError):
            await self.write_now()
        await self._tasks.cancel()

    async def read(self, query: Callable[[sqlite3.Connection], T]) -> T:
        """A query that sees every write asked for so far, if the disk will take it."""
        with suppress(StoreError):
            await self.write_now()
        return await self.database.read(query)

    async def job(self, job_id: str) -> Job:
        stored = self._known(job_id) or await self.database.read(
            partial(job_queries.load_job, job_id=job_id)
        )
        if stored is None:
            raise NotFound(f"there is no job {job_id!r}")
        return self._current(stored)  # it may have changed during the read

    async def jobs(
        self, limit: int, before: str | None, loop: str | None, states: Collection[State]
    ) -> list[Job]:
        query = partial(job_queries.jobs, limit=limit, before=before, loop=loop, states=states)
        return [self._current(job) for job in await self.read(query)]

    def on_loop(self, loop_id: str | None) -> list[Job]:
        """The loop's open jobs, oldest first."""
        return [job for job in self.open.values() if job.loop == loop_id]

    def _current(self, stored: Job) -> Job:
        if isinstance(stored, job_queries.StandIn) and stored.id not in self._unreadable:
            self._unreadable.add(stored.id)
            log.error("a job's record cannot be read", job=stored.id, loop=stored.loop)
        return self._known(stored.id) or stored

    def _known(self, job_id: str) -> Job | None:
        return self.open.get(job_id) or self._unsaved.get(job_id)

    def set_progress(self, job: Job, **changes: Any) -> None:
        """Change what is not worth storing, such as progress."""
        job = self.open[job.id]
        if not math.isfinite(changes.get("progress", 0.0)):
            del changes["progress"]
        if any(getattr(job, name) != value for name, value in changes.items()):
            self.open[job.id] = job.replace(**changes)

    def update(self, job: Job, *also: Work, **changes: Any) -> Job:
        """Change a job at once, but not its state, and write it later with `also`.

        What cannot be stored is left out, and a proposal is then refused.
        """
        if not changes.keys().isdisjoint(("state", "pending")):
            raise IllegalTransition("a job's state changes only by an event")
        return self._put(job, self._latest(job).replace(**changes, updated_at=_now()), also)

    def transition(self, job: Job, event: Event, *also: Work, **changes: Any) -> Job:
        """As `update`, with the change of state that `event` makes. Raises IllegalTransition."""
        return self._put(job, advance(self._latest(job), event, **changes, updated_at=_now()), also)

    async def add(self, job: Job, *also: Work) -> Job:
        """Take in a new job, only if it reaches the disk with `also`. Raises StoreError."""
        return await self._put_durably(job, also)

    async def transition_durably(self, job: Job, event: Event, *also: Work, **changes: Any) -> Job:
        """As `transition`, but only if it reaches the disk. Raises StoreError or Unstorable."""
        after = advance(self._latest(job), event, **changes, updated_at=_now())
        return await self._put_durably(after, also)

    def _latest(self, job: Job) -> Job:
        return self._known(job.id) or job

    def _put(self, before: Job, job: Job, also: tuple[Work, ...]) -> Job:
        try:
            job = read_back(job)
        except Unstorable as error:
            job, lost = mended(job, self._latest(before))
            if lost:
                log.error("part of a job was not stored", job=job.id, reason=str(error))
                also += (audited(audit.SERVICE, "job.incomplete", job, fields=lost),)
        self._unsaved[job.id] = job
        self.write_later(_Save(job), *also)
        self._publish(job)
        return job

    async def _put_durably(self, job: Job, also: tuple[Work, ...]) -> Job:
        job, unsaved = read_back(job), self._unsaved.get(job.id)
        self.changing.add(job.id)
        try:
            await self.write_now(_Save(job), *also)
        finally:
            self.changing.discard(job.id)
        if unsaved and self._unsaved.get(job.id) is unsaved:  # its own write was dropped
            del self._unsaved[job.id]
        self._publish(job)
        return job

    def _publish(self, job: Job) -> None:
        before = self.open.get(job.id)
        if job.state in OPEN:
            self.open[job.id] = job
        else:
            self.open.pop(job.id, None)
        if before is None or before.state != job.state:
            log.info("job", job=job.id, loop=job.loop, state=str(job.state), reason=job.reason)
            for listener in self.listeners:
                listener(job)

    def write_later(self, *works: Work) -> None:
        """Queue one transaction, which is tried until the disk takes it."""
        self._enqueue(_Transaction(list(works), None))

    async def write_now(self, *works: Work) -> None:
        """Raises StoreError. Cancelling the caller does not call the transaction off."""
        outcome: asyncio.Future[StoreError | None] = asyncio.get_running_loop().create_future()
        self._awaited.set()
        self._enqueue(_Transaction(list(works), outcome))
        if error := await outcome:
            raise error

    def _enqueue(self, pending: _Transaction) -> None:
        self._queue.append(pending)
        if self._flusher is None or self._flusher.done():
            self._flusher = self._tasks.keep_running(self._flush)

    async def _flush(self) -> None:
        """All that is waiting goes in one transaction, in the order asked."""
        refusing = False
        while batch := list(self._queue):
            self._awaited.clear()
            error = await self._write(batch)
            self._queue[: len(batch)] = [each for each in batch if error and not each.outcome]
            for pending in batch:
                pending.settle(error)
            waiting = any(not each.outcome for each in batch)
            self.database.backlog = str(error) if error and waiting else None
            if error and not refusing:
                log.error("the database refuses writes", reason=str(error))
            if refusing := bool(error):
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._awaited.wait(), RETRY_DELAY)

    async def _write(self, batch: list[_Transaction]) -> StoreError | None:
        while any(pending.works for pending in batch):
            try:
                await self.database.write(partial(_carry_out, batch=batch))
                break
            except _PermanentFailure as failure:
                self._drop(failure)
            except StoreError as error:
                return error
            except Exception as error:  # those who wait must hear of it, or wait for ever
                log.exception("a transaction failed unexpectedly")
                return StoreError(f"the database cannot be written: {error!r}")
        for work in (work for pending in batch for work in pending.works):
            if isinstance(work, _Save) and self._unsaved.get(work.job.id) is work.job:
                del self._unsaved[work.job.id]
        return None

    def _drop(self, failure: _PermanentFailure) -> None:
        pending, work, cause = failure.pending, failure.work, failure.__cause__
        function = getattr(work, "func", work)  # of a partial
        name = getattr(function, "__qualname__", type(function).__name__)
        log.error("a write can never succeed, and was dropped", write=name, exc_info=cause)
        self._lost_writes += 1
        if pending.outcome:
            pending.works.clear()
            pending.settle(StoreError(f"the database cannot be written: {cause}"))
            return
        pending.works.remove(work)
        if not isinstance(work, _DroppedWrite):
            pending.works.append(_DroppedWrite(name, repr(cause)))
