"""Who is doing what to a loop: one decision at a time, and one activity."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import contextmanager
from enum import Enum, auto
from typing import Any, TypeVar

from edgetune.plc.links.link import LinkDown
from edgetune.service.acquisition.loop_io import BadTag, LoopIO
from edgetune.service.actions.failures import FORESEEN, Stopped, explain, sentence
from edgetune.service.documents import Job, Pending, State
from edgetune.service.jobs.cpu_limiter import CpuLimiter
from edgetune.service.runtime.tasks import Tasks
from edgetune.service.storage.audit import SERVICE
from edgetune.service.storage.job_store import JobStore, Work, audited

T = TypeVar("T")

RETRY_DELAYS = (0.5, 60.0)  # seconds, first and longest, while a PLC refuses to be restored


class Claim(Enum):
    TEST = auto()
    RETUNE = auto()


class JobTask:
    """A job's use of its loop."""

    def __init__(self, job_id: str) -> None:
        self.job_id = job_id
        self.task: asyncio.Task[None] | None = None
        self.stoppable = False  # a test or its analysis is under way
        self.undoing_test = False  # one that an earlier run of the service left unfinished
        self.paused = False  # a probation that waits for its loop to be put in automatic
        self.tripped: str | None = None  # why the probation has failed; nothing clears it
        self.writes_settled = asyncio.Event()  # no write is on its way, or none can be for now
        self._stop: asyncio.Future[str] = asyncio.get_running_loop().create_future()

    def stop(self, reason: str) -> None:
        if not self._stop.done():
            self._stop.set_result(reason)

    def resume(self) -> None:
        self._stop = asyncio.get_running_loop().create_future()

    async def unless_stopped(self, work: Coroutine[Any, Any, T]) -> T:
        """Raises Stopped, with `work` cancelled and over, as soon as `stop` is called."""
        task = asyncio.create_task(work)
        try:
            if not self._stop.done():
                either: list[asyncio.Future[Any]] = [task, self._stop]
                await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        finally:
            if task.cancel():
                await asyncio.wait([task])
        if self._stop.done() and (task.cancelled() or task.exception() is None):
            raise Stopped(self._stop.result())
        return task.result()


def flag(store: JobStore, job: Job, reason: str, *also: Work, **changes: Any) -> Job:
    """Say that the job needs attention."""
    flagged = audited(SERVICE, "job.flagged", job, reason=reason)
    return store.update(job, *also, flagged, state=State.NEEDS_ATTENTION, reason=reason, **changes)


class LoopSupervisor:
    def __init__(self, io: LoopIO, store: JobStore, tasks: Tasks, cpu_limiter: CpuLimiter) -> None:
        self.io, self.loop, self.store = io, io.loop, store
        self.cpu_limiter = cpu_limiter
        self.deciding = asyncio.Lock()
        self.activity: JobTask | None = None
        self.analysis: JobTask | None = None  # of a test that has let go of the loop
        self.claim: Claim | None = None  # of a decision under way, which has no activity yet
        self.on_idle: Callable[[], None] = lambda: None
        self.disturbed: Callable[[], bool] = lambda: False  # by the test of a neighbour
        self._tasks = tasks

    def launch(self, activity: JobTask, work: Coroutine[Any, Any, None]) -> None:
        def over(task: "asyncio.Task[None]") -> None:
            work.close()  # for one that was called off before it began
            activity.writes_settled.set()
            if self.analysis is activity:
                self.analysis = None
            if self.activity is activity:
                self.activity = None
                if not task.cancelled():
                    self.on_idle()

        self.activity = activity
        activity.task = self._tasks.spawn(self._flag_any_failure(activity, work))
        activity.task.add_done_callback(over)

    def let_go(self, activity: JobTask) -> None:
        """The activity only analyses from here on, so a paused probation may have the loop."""
        if self.activity is activity:
            self.activity, self.analysis = None, activity
            self.on_idle()

    async def _flag_any_failure(self, activity: JobTask, work: Coroutine[Any, Any, None]) -> None:
        """Whatever the journal holds stays there, and the loop takes no new job."""
        try:
            await work
        except Exception as error:
            reason = f"{explain(error)} Check the loop's mode, output, setpoint and tuning."
            self.flag(await self.store.job(activity.job_id), reason, phase=None, pending=None)

    def flag(self, job: Job, reason: str, *also: Work, **changes: Any) -> Job:
        return flag(self.store, job, reason, *also, **changes)

    @contextmanager
    def claimed(self, claim: Claim) -> Iterator[None]:
        """Keeps the loop's neighbours waiting from the start of a decision, not only its end."""
        self.claim = claim
        try:
            yield
        finally:
            self.claim = None
            if self.activity is None:
                self.on_idle()

    async def cancel_task(self) -> None:
        """Call off the activity, which must be at rest or past help."""
        activity, self.activity = self.activity, None
        if activity and (task := activity.task):
            task.cancel()
            await asyncio.wait([task])

    async def retry_until_confirmed(
        self,
        job: Job,
        attempt: Callable[[], Awaitable[T]],
        cause: str | None,
        by_hand: dict[str, float | str],
    ) -> T:
        """Try until the PLC confirms. Meanwhile the job needs attention, and says what to set."""
        activity, delay, said = self.activity, RETRY_DELAYS[0], None
        assert activity is not None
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
                job = await self.store.job(job.id)
                pending = Pending.ROLLBACK if job.rollback_cause else Pending.RESTORE
                self.flag(job, reason, by_hand=by_hand, pending=pending)
            activity.writes_settled.set()
            await asyncio.sleep(0.05 if link_lost else delay)
            await self.io.connection.connected()
            activity.writes_settled.clear()
            delay = min(2 * delay, RETRY_DELAYS[1]) if refused else delay
