"""The monotonic clock, and background tasks that are never lost sight of."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

import structlog

T = TypeVar("T")
log = structlog.get_logger()

RESTART_DELAYS = (0.1, 30.0)  # seconds, first and longest
TIME_SLICE = 0.001  # seconds
# A library may raise CancelledError for a future of its own, which is a failure like any other.
SURPRISES = (Exception, asyncio.CancelledError)


def now() -> float:
    """Seconds on the event loop's clock, which the wall clock does not touch."""
    return asyncio.get_running_loop().time()


class TimeSlice:
    """For a long piece of work on the event loop, which must let the links have their turns."""

    def __init__(self) -> None:
        self._clock = asyncio.get_running_loop().time
        self._end = self._clock() + TIME_SLICE

    @property
    def is_over(self) -> bool:
        return self._clock() > self._end

    async def next(self) -> None:
        await asyncio.sleep(0)
        self._end = self._clock() + TIME_SLICE


def being_cancelled() -> bool:
    """Whether this task has been told to end, whatever its clean-up has raised since."""
    task = asyncio.current_task()
    return bool(task and task.cancelling())


def log_surprise(what: str, error: BaseException, **context: object) -> None:
    trace = error if isinstance(error, Exception) else None
    log.error(what, reason=repr(error), exc_info=trace, **context)


async def _restarting(factory: Callable[[], Coroutine[Any, Any, object]]) -> None:
    name = getattr(getattr(factory, "func", factory), "__qualname__", None)  # func: of a partial
    delay, longest = RESTART_DELAYS
    while True:
        started = now()
        try:
            await factory()
        except SURPRISES as error:
            if being_cancelled():
                raise
            if now() - started > longest:
                delay = RESTART_DELAYS[0]
            log_surprise("background task failed, and will restart", error, task=name, delay=delay)
        else:
            return
        await asyncio.sleep(delay)
        delay = min(2 * delay, longest)


class Tasks:
    """Unlike a TaskGroup, one task's failure is logged and leaves the others running."""

    def __init__(self) -> None:
        self._running: set[asyncio.Task[Any]] = set()

    def spawn(self, work: Coroutine[Any, Any, T]) -> "asyncio.Task[T]":
        task = asyncio.create_task(work)
        self._running.add(task)
        task.add_done_callback(self._finished)
        return task

    def keep_running(
        self, factory: Callable[[], Coroutine[Any, Any, object]]
    ) -> "asyncio.Task[None]":
        """Run `factory()`, and again after each failure, until it returns or is cancelled."""
        return self.spawn(_restarting(factory))

    def _finished(self, task: "asyncio.Task[Any]") -> None:
        self._running.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("background task failed", exc_info=error)

    async def finish(self, seconds: float) -> None:
        """Give the tasks this long to end by themselves, then cancel them."""
        if self._running:
            await asyncio.wait(self._running, timeout=seconds)
        await self.cancel()

    async def cancel(self) -> None:
        while self._running:
            for task in self._running:
                task.cancel()
            await asyncio.wait(self._running)
