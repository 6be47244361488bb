"""Telling systemd that the service is ready, alive or stopping, as sd_notify(3) describes."""

import asyncio
import os
import socket
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

import structlog

from edgetune.service.runtime.tasks import Tasks

log = structlog.get_logger()

SIGNS_PER_TIMEOUT = 4  # so that a late one or two are not taken for a hang


def notify(*assignments: str) -> None:
    """Does nothing unless systemd is listening. Never waits, and never raises."""
    address = os.environ.get("NOTIFY_SOCKET")
    if sys.platform != "win32" and address:
        if address.startswith("@"):  # the abstract namespace
            address = f"\0{address[1:]}"
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.setblocking(False)
                channel.sendto("\n".join(assignments).encode(), address)
        except OSError as error:
            log.warning("cannot notify systemd", reason=str(error))


def watchdog_timeout() -> float | None:
    """In seconds, if systemd is watching this very process."""
    microseconds, own = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
    if microseconds.isdecimal() and os.environ.get("WATCHDOG_PID", own) == own:
        return int(microseconds) / 1e6 or None
    return None


@asynccontextmanager
async def watchdog_fed() -> AsyncIterator[None]:
    """Fed from the event loop that samples, so that it starves if sampling hangs."""

    async def feed(period: float) -> None:
        while True:
            notify("WATCHDOG=1")
            await asyncio.sleep(period)

    tasks = Tasks()
    if timeout := watchdog_timeout():
        tasks.keep_running(partial(feed, timeout / SIGNS_PER_TIMEOUT))
    try:
        yield
    finally:
        await tasks.cancel()
