"""Running experiments' forecasts in a process of their own, where no analysis can delay them."""

import asyncio
import os
import pickle
import statistics
import sys
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol, cast

import structlog

from edgetune.service.analysis import forecast_process
from edgetune.service.analysis.forecast_process import LENGTH, framed, typical_cpu_time
from edgetune.service.runtime.tasks import Tasks, now

log = structlog.get_logger()

START_TIMEOUT = 60.0  # seconds
HUNG = 3.0  # seconds with work waiting and no result, after which the process is replaced
RESTART_DELAYS = (0.05, 5.0)  # seconds, first and longest
TIMING_PERIOD = 5.0  # seconds
ATTEMPTS = 3  # of one request, which may be what kills the process


class ForecastFailed(Exception):
    pass


class Forecaster(Protocol):
    @property
    def typical_time(self) -> float | None:
        """Seconds of CPU time for one forecast, or None while no process has started."""

    async def open(self) -> None:
        """Returns once the first attempt to start is over. Never raises."""

    def submit(self, work: Callable[[], object]) -> "asyncio.Future[object]":
        """The future may fail with ForecastFailed, and may be cancelled."""

    async def close(self) -> None: ...


class InlineForecaster:
    """For virtual time, where arithmetic takes none."""

    typical_time = 0.0

    async def open(self) -> None:
        pass

    def submit(self, work: Callable[[], object]) -> "asyncio.Future[object]":
        result: asyncio.Future[object] = asyncio.get_running_loop().create_future()
        result.set_result(work())
        return result

    async def close(self) -> None:
        pass


@dataclass(slots=True)
class _Request:
    message: bytes
    result: "asyncio.Future[object]"
    attempts: int = 0


class ProcessForecaster:
    """A process that dies or hangs is replaced, and the new one is sent all that was waiting."""

    def __init__(self) -> None:
        self._timings: deque[float] = deque(maxlen=3)
        self._waiting: deque[_Request] = deque()  # in the order of their results
        self._pipe: asyncio.StreamWriter | None = None
        self._progress_at = 0.0
        self._tried = asyncio.Event()
        self._tasks = Tasks()

    @property
    def typical_time(self) -> float | None:
        return statistics.median_low(self._timings) if self._timings else None

    async def open(self) -> None:
        self._tasks.keep_running(self._keep_process)
        await self._tried.wait()

    async def close(self) -> None:
        await self._tasks.cancel()
        self._tried.set()

    def submit(self, work: Callable[[], object]) -> "asyncio.Future[object]":
        request = _Request(framed(work), asyncio.get_running_loop().create_future())
        if not self._waiting:
            self._progress_at = now()
        self._waiting.append(request)
        if self._pipe and not self._pipe.is_closing():
            self._pipe.write(request.message)
        return request.result

    async def _keep_process(self) -> None:
        delay, longest = RESTART_DELAYS
        while True:
            started = now()
            try:
                await self._run_process()
            except (OSError, EOFError) as error:  # which include a timeout
                how = "ended" if isinstance(error, EOFError) else f"failed: {error!r}"
                log.error(f"the forecast process {how}; another will be started")
            finally:
                self._tried.set()
            self._prepare_retries()
            delay = RESTART_DELAYS[0] if now() - started > longest else min(2 * delay, longest)
            await asyncio.sleep(delay)

    async def _run_process(self) -> None:
        """Never returns: it raises when the process has ended."""
        single_thread = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")
        process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", forecast_process.__name__),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            env={**os.environ, **single_thread, "PYTHONPATH": os.pathsep.join(sys.path)},
        )
        assert process.stdin is not None
        assert process.stdout is not None
        helpers = Tasks()
        try:
            async with asyncio.timeout(START_TIMEOUT):
                self._timings.append(await _receive(process.stdout))
            self._tried.set()
            self._pipe, self._progress_at = process.stdin, now()
            self._pipe.write(b"".join(request.message for request in self._waiting))
            helpers.spawn(self._kill_if_hung(process))
            helpers.spawn(self._keep_timing())
            while True:
                self._deliver(*await _receive(process.stdout))
        finally:
            self._pipe = None
            with suppress(ProcessLookupError):
                process.kill()
            process.stdin.close()
            await helpers.cancel()
            await process.stdout.read()  # to its end, which closes the pipe
            await process.wait()

    async def _kill_if_hung(self, process: asyncio.subprocess.Process) -> None:
        while not (self._waiting and now() - self._progress_at > HUNG):  # noqa: ASYNC110
            await asyncio.sleep(HUNG / 4)
        log.error("the forecast process does not respond")
        with suppress(ProcessLookupError):
            process.kill()

    async def _keep_timing(self) -> None:
        """A computer's speed changes, as when it shares its processor or runs hot."""
        while True:
            await asyncio.sleep(TIMING_PERIOD)
            with suppress(ForecastFailed):
                self._timings.append(cast(float, await self.submit(typical_cpu_time)))

    def _deliver(self, error: str | None, value: object) -> None:
        result, self._progress_at = self._waiting.popleft().result, now()
        if result.done():
            return
        if error:
            result.set_exception(ForecastFailed(error))
        else:
            result.set_result(value)

    def _prepare_retries(self) -> None:
        if self._waiting:
            self._waiting[0].attempts += 1
            if self._waiting[0].attempts >= ATTEMPTS:
                self._deliver("the forecast process keeps ending", None)
        self._waiting = deque(each for each in self._waiting if not each.result.done())


async def _receive(pipe: asyncio.StreamReader) -> Any:
    (length,) = LENGTH.unpack(await pipe.readexactly(LENGTH.size))
    return pickle.loads(await pipe.readexactly(length))
