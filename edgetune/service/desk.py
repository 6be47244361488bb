"""Who is doing what to a loop: one decision at a time, and one activity."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

from edgetune.plc.link import LinkDown
from edgetune.plc.protocol import Unusable
from edgetune.service.documents import Job, State
from edgetune.service.faceplate import Faceplate, WriteFailed
from edgetune.service.ledger import Ledger
from edgetune.service.tasks import Tasks
from edgetune.service.turnstile import Turnstile

T = TypeVar("T")

RETRY_DELAYS = (0.5, 60.0)  # seconds, first and longest, while a PLC refuses to be restored


class Stopped(Exception):
    """An activity was told to stop. The message says by whom or what."""


class Activity:
    """A job's use of its loop."""

    def __init__(self, job_id: str) -> None:
        self.job_id = job_id
        self.task: asyncio.Task[None] | None = None
        self.stoppable = False  # a test or its analysis is under way
        self.at_rest = asyncio.Event()  # no write is on its way, or none can be for now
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


class Desk:
    def __init__(
        self, plate: Faceplate, ledger: Ledger, tasks: Tasks, turnstile: Turnstile
    ) -> None:
        self.plate, self.loop, self.ledger = plate, plate.loop, ledger
        self.turnstile = turnstile
        self.deciding = asyncio.Lock()
        self.activity: Activity | None = None
        self._tasks = tasks

    def launch(self, activity: Activity, work: Coroutine[Any, Any, None]) -> None:
        def over(_: object) -> None:
            activity.at_rest.set()
            if self.activity is activity:
                self.activity = None

        self.activity = activity
        activity.task = self._tasks.spawn(work)
        activity.task.add_done_callback(over)

    async def dismiss(self) -> None:
        """Call off the activity, which must be at rest or past help."""
        if self.activity and (task := self.activity.task):
            task.cancel()
            await asyncio.wait([task])
        self.activity = None

    async def insist(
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
            except (LinkDown, WriteFailed, Unusable) as error:
                trouble = "The loop's state is unconfirmed"
                trouble += "." if str(error) in (cause or "") else f": {error}"
                link_lost = isinstance(error, LinkDown)
            if trouble != said:
                said = trouble
                reason = f"{sentence(cause)} {trouble}" if cause else trouble
                self.ledger.update(job, state=State.NEEDS_ATTENTION, reason=reason, by_hand=by_hand)
            activity.at_rest.set()
            await asyncio.sleep(0.05 if link_lost else delay)
            await self.plate.station.connected()
            activity.at_rest.clear()
            delay = delay if link_lost else min(2 * delay, RETRY_DELAYS[1])


def sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}{'' if text.endswith(('.', '?')) else '.'}"
