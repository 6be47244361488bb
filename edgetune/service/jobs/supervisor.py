"""The supervisor of one loop. It lives as long as the loop is configured, and jobs are its clients.

Invariants:

- One decision at a time: a request holds `deciding` while it checks the loop and starts a task.
- One task at a time has the loop. Only the analysis of a finished test runs beside it.
- A task writes only through a lease, which ends with the task at the latest.
- The loop's configuration is replaced only while it is `idle`.
- An error that a task does not handle flags its job. What the journal holds stays there.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

from edgetune.plc.links.link import LinkDown
from edgetune.service.acquisition.connection import PlcConnection
from edgetune.service.acquisition.loop_reader import BadTag, LoopReader
from edgetune.service.acquisition.loop_writer import LoopWriter
from edgetune.service.actions.failures import FORESEEN, STOPPING, explain, sentence
from edgetune.service.actions.lease import Leases, Purpose
from edgetune.service.actions.profile_check import standing_mismatch
from edgetune.service.analysis.forecaster import Forecaster
from edgetune.service.analysis.worker import AnalysisWorker
from edgetune.service.config.loop import Loop
from edgetune.service.documents import Job
from edgetune.service.jobs.task import JobTask
from edgetune.service.lifecycle import Event
from edgetune.service.runtime.tasks import Tasks
from edgetune.service.storage.audit import SERVICE
from edgetune.service.storage.job_store import JobStore, Work, audited

T = TypeVar("T")

RETRY_DELAYS = (0.5, 60.0)  # seconds, first and longest, while a PLC refuses to be restored
CHECK_THE_LOOP = "Check the loop's mode, output, setpoint and tuning."


@dataclass
class Resources:
    """What all supervisors share."""

    store: JobStore
    worker: AnalysisWorker
    forecaster: Forecaster
    on_idle: Callable[["LoopSupervisor"], None]  # told when a loop may have become free
    neighbour_is_tested: Callable[["LoopSupervisor"], bool]
    leases: Leases = field(default_factory=Leases)
    tasks: Tasks = field(default_factory=Tasks)
    stopping: bool = False


def flag(
    store: JobStore,
    job: Job,
    reason: str,
    *also: Work,
    event: Event = Event.GIVE_UP,
    **changes: Any,
) -> Job:
    """Say that the job needs attention. `event` says what edgetune still tries, if anything."""
    flagged = audited(SERVICE, "job.flagged", job, reason=reason)
    return store.transition(job, event, *also, flagged, reason=reason, **changes)


class LoopSupervisor:
    def __init__(self, loop: Loop, connection: PlcConnection, resources: Resources) -> None:
        self.resources, self.store = resources, resources.store
        self.connection, self.reader = connection, LoopReader(loop, connection)
        self.task: JobTask | None = None
        self.analysis: JobTask | None = None  # of a test that has let go of the loop
        self.reserved: Purpose | None = None  # by a decision under way, which has no lease yet
        self._lock = asyncio.Lock()
        self._decisions = 0  # under way, or waiting for the lock

    @property
    def loop(self) -> Loop:
        return self.reader.loop

    @property
    def tasks(self) -> list[JobTask]:
        return [task for task in (self.task, self.analysis) if task]

    @property
    def idle(self) -> bool:
        return not (self.task or self.analysis or self._decisions)

    @property
    def is_deciding(self) -> bool:
        return self._lock.locked()

    @property
    def is_tested(self) -> bool:
        """Whether a test is about to move the loop, is moving it, or has yet to hand it back."""
        lease = self.resources.leases.on(self.loop.id)
        return Purpose.TEST in (self.reserved, lease and lease.purpose)

    def task_of(self, job_id: str) -> JobTask | None:
        return next((task for task in self.tasks if task.job_id == job_id), None)

    async def profile_mismatch(self) -> str | None:
        """How the loop, as it is now configured, was last shown to contradict its profile."""
        return await standing_mismatch(self.store, self.loop)

    def reconfigure(self, loop: Loop, connection: PlcConnection) -> None:
        assert self.idle
        old, self.reader, self.connection = self.reader, LoopReader(loop, connection), connection
        self.reader.continue_from(old)

    @asynccontextmanager
    async def deciding(self) -> AsyncIterator[None]:
        """The loop's lock. Never hold it across slow arithmetic."""
        self._decisions += 1
        try:
            async with self._lock:
                yield
        finally:
            self._decisions -= 1
            if self.idle:
                self.resources.on_idle(self)

    @contextmanager
    def reserving(self, purpose: Purpose) -> Iterator[None]:
        """Keeps the loop's neighbours waiting from the start of a decision, not only its end."""
        self.reserved = purpose
        try:
            yield
        finally:
            self.reserved = None
            if self.task is None:
                self.resources.on_idle(self)

    def lease(self, task: JobTask, purpose: Purpose) -> LoopWriter:
        """Let the task write to the loop, until `release` or its end. Raises Conflict."""
        self.release(task)
        loops = {self.reader: self.connection}
        task.lease = self.resources.leases.grant(task.job_id, purpose, loops)
        return task.lease.writers[self.loop.id]

    def release(self, task: JobTask) -> None:
        if task.lease:
            self.resources.leases.release(task.lease)
            task.lease = None

    def start(self, task: JobTask, work: Coroutine[Any, Any, None]) -> None:
        """Give the loop to `task`, which runs `work`."""

        def ended(running: "asyncio.Task[None]") -> None:
            work.close()  # for one that was cancelled before it began
            self.release(task)
            task.writes_settled.set()
            if self.analysis is task:
                self.analysis = None
            elif self.task is task:
                self.task = None
            if not running.cancelled():
                self.resources.on_idle(self)

        assert self.task is None
        self.task = task
        if self.resources.stopping:
            task.stop(STOPPING)
        task.running = self.resources.tasks.spawn(self._flag_any_failure(task, work))
        task.running.add_done_callback(ended)

    async def _flag_any_failure(self, task: JobTask, work: Coroutine[Any, Any, None]) -> None:
        try:
            await work
        except Exception as error:
            job = await self.store.job(task.job_id)
            flag(self.store, job, f"{explain(error)} {CHECK_THE_LOOP}")

    def let_go(self, task: JobTask) -> None:
        """The task only analyses from here on, so a paused probation may have the loop."""
        self.release(task)
        task.writes_settled.set()
        if self.task is task:
            self.task, self.analysis = None, task
            self.resources.on_idle(self)

    async def cancel_task(self) -> None:
        """End the loop's task, whose writes must be settled or past help."""
        task, self.task = self.task, None
        if task and task.running:
            task.running.cancel()
            await asyncio.wait([task.running])
            self.release(task)

    async def retry_until_confirmed(
        self,
        task: JobTask,
        attempt: Callable[[], Awaitable[T]],
        cause: str | None,
        by_hand: dict[str, float | str],
    ) -> T:
        """Repeat `attempt` until it succeeds. Meanwhile the job is flagged, with `by_hand`."""
        delay, said = RETRY_DELAYS[0], None
        while True:
            try:
                return await attempt()
            except Exception as error:
                link_lost = isinstance(error, LinkDown)
                refused = not (link_lost or isinstance(error, BadTag))  # else a look costs nothing
                text = str(error) if link_lost or isinstance(error, FORESEEN) else explain(error)
                trouble = "The loop's state is unconfirmed"
                trouble += "." if text in (cause or "") else f": {text}"
            if trouble != said:
                said = trouble
                reason = f"{sentence(cause)} {trouble}" if cause else trouble
                job = await self.store.job(task.job_id)
                owed = job.rollback_cause is not None
                event = Event.ROLLBACK_UNCONFIRMED if owed else Event.RESTORE_UNCONFIRMED
                flag(self.store, job, reason, event=event, by_hand=by_hand)
            task.writes_settled.set()
            await asyncio.sleep(0.05 if link_lost else delay)
            await self.connection.connected()
            task.writes_settled.clear()
            delay = min(2 * delay, RETRY_DELAYS[1]) if refused else delay
