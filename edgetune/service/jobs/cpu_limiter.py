"""Sharing the event loop, so that arithmetic for many loops never holds up a poll or a write."""

import asyncio
import math
import sys

from edgetune.service.runtime.tasks import now

SLICE = 0.002  # seconds of arithmetic between two pauses
# In which the links and the HTTP server have the event loop. Any timer takes 16 ms on Windows.
PAUSE = 0.0 if sys.platform == "win32" else 0.001
MEMORY = 2.0  # seconds over which the wait is averaged


class CpuLimiter:
    """Wrap it round work that computes and awaits nothing. Callers pass in the order they came."""

    def __init__(self) -> None:
        self._line = asyncio.Lock()
        self._spent = self._entered = self._wait = 0.0

    @property
    def wait(self) -> float:
        """The line's length in seconds, averaged over time, so that a burst counts for little."""
        return self._wait * self._remembered()

    def _remembered(self) -> float:
        return math.exp((self._entered - now()) / MEMORY)

    async def __aenter__(self) -> None:
        came = now()
        async with self._line:
            if self._spent > SLICE:
                await asyncio.sleep(PAUSE)
                self._spent = 0.0
        self._wait += (1 - self._remembered()) * (now() - came - self._wait)
        self._entered = now()

    async def __aexit__(self, *_: object) -> None:
        self._spent += now() - self._entered
