"""The task that runs a job's present step on its loop."""

import asyncio
from collections.abc import Coroutine
from typing import Any, TypeVar

from edgetune.service.actions.failures import Stopped
from edgetune.service.actions.lease import Lease
from edgetune.service.storage.samples import SampleBuffer

T = TypeVar("T")


class JobTask:
    def __init__(self, job_id: str, *, abortable: bool = False) -> None:
        self.job_id = job_id
        self.abortable = abortable  # a test or its analysis is under way
        self.running: asyncio.Task[None] | None = None
        self.lease: Lease | None = None  # while it may write
        self.samples: SampleBuffer | None = None  # of its test, which the store gets only in runs
        self.paused = False  # a probation that waits for its loop to be put in automatic
        self.tripped: str | None = None  # why the probation has failed; nothing clears it
        self.writes_settled = asyncio.Event()  # no write is on its way, or none can be for now
        self._stop: asyncio.Future[str] = asyncio.get_running_loop().create_future()

    def stop(self, reason: str) -> None:
        """End what runs under `unless_stopped`. The hand-back that follows is not stopped."""
        if not self._stop.done():
            self._stop.set_result(reason)

    def forget_stop(self) -> None:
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
