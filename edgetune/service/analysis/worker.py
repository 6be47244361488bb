"""The process that does the arithmetic, so that sampling never waits for it."""

import asyncio
import importlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from typing import Protocol, TypeVar, TypeVarTuple

from edgetune.service.errors import Unavailable

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

PATIENCE = 300.0  # seconds for one piece of work, after which the worker counts as hung


class WorkerDied(Unavailable):
    pass


class AnalysisWorker(Protocol):
    @property
    def waiting(self) -> int:
        """Pieces of work asked for and not yet finished."""

    def start(self) -> None: ...

    async def run(self, work: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        """Raises WorkerDied, or whatever `work` raises."""

    def close(self) -> None: ...


def prepare_child() -> None:
    """Make a process of ours one that yields the processor, and never outlives its parent."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to act on
    if sys.platform != "win32":
        os.nice(5)

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


@contextmanager
def _sighup_blocked() -> Iterator[None]:
    """Processes started in here never get SIGHUP, which may go to the whole process group."""
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _warm_up() -> None:
    importlib.import_module("edgetune.service.analysis.proposal")
    importlib.import_module("edgetune.tuning.rules.catalogue").load()


def _in_spare_time(work: Callable[[], T]) -> T:
    """Give the processor up the moment anything else wants it, and not at the next clock tick.

    In a thread of its own, since there is no way back from that without privileges.
    """

    def give_way() -> None:
        if sys.platform == "linux":
            with suppress(OSError):  # a sandbox may forbid it
                os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))

    with ThreadPoolExecutor(1, initializer=give_way) as thread:
        return thread.submit(work).result()


class ProcessWorker:
    """One piece of work at a time. A worker that has died is replaced for the next."""

    def __init__(self, crowded: Callable[[], bool] = lambda: False) -> None:
        """Work begun while `crowded` gets only spare time, of which a busy computer has none."""
        self.waiting = 0
        self._crowded = crowded
        self._pool: ProcessPoolExecutor | None = None
        self._processes: set[multiprocessing.process.BaseProcess] = set()
        self._turn = asyncio.Lock()

    def start(self) -> None:
        self._running()

    def _running(self) -> ProcessPoolExecutor:
        if self._pool is None or not all(process.is_alive() for process in self._processes):
            self.close()
            others = set(multiprocessing.active_children())
            context = multiprocessing.get_context("spawn")
            with _sighup_blocked():
                self._pool = ProcessPoolExecutor(1, context, initializer=prepare_child)
                self._pool.submit(_warm_up)
            self._processes = set(multiprocessing.active_children()) - others
        return self._pool

    async def run(self, work: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        self.waiting += 1
        try:
            async with self._turn:
                return await self._run(work, *arguments)
        finally:
            self.waiting -= 1

    async def _run(self, work: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        loop, piece = asyncio.get_running_loop(), partial(work, *arguments)
        if self._crowded():
            piece = partial(_in_spare_time, piece)
        try:
            async with asyncio.timeout(PATIENCE):
                return await loop.run_in_executor(self._running(), piece)
        except (BrokenExecutor, TimeoutError) as error:
            self.close()
            how = "stopped answering" if isinstance(error, TimeoutError) else "died"
            raise WorkerDied(f"the analysis worker {how}") from error

    def close(self) -> None:
        for process in self._processes:
            process.kill()
        if self._pool:
            self._pool.shutdown(wait=False, cancel_futures=True)
        self._pool, self._processes = None, set()


class InlineWorker:
    """For virtual time: works on the spot, and answers as late as a real worker would."""

    LATENCY = 0.5  # seconds
    waiting = 0

    def start(self) -> None:
        pass

    async def run(self, work: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        await asyncio.sleep(self.LATENCY)
        return work(*arguments)

    def close(self) -> None:
        pass
