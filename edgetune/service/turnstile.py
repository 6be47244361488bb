"""Sharing the event loop, so that arithmetic for many loops never holds up a poll or a write."""

import asyncio

from edgetune.service.tasks import now

SLICE = 0.002  # seconds of arithmetic, after which
PAUSE = 0.001  # the links and the HTTP server have the event loop to themselves


class Turnstile:
    """Wrap it round work that computes and awaits nothing. Callers pass in the order they came."""

    def __init__(self) -> None:
        self._line = asyncio.Lock()
        self._spent = self._entered = 0.0

    async def __aenter__(self) -> None:
        async with self._line:
            if self._spent > SLICE:
                await asyncio.sleep(PAUSE)
                self._spent = 0.0
        self._entered = now()

    async def __aexit__(self, *_: object) -> None:
        self._spent += now() - self._entered
