"""Reading idle loops now and then, for display and to notice a link that has gone."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress

from edgetune.plc.links.link import LinkDown
from edgetune.service.acquisition.connection import PlcConnection
from edgetune.service.acquisition.loop_io import LoopIO
from edgetune.service.runtime.tasks import now

ROUND = 1.0  # seconds, at the least
REST = 9  # times the length of a read, so that rounds take a tenth of a link's time at most


async def poll_idle_loops(connection: PlcConnection, ios: Sequence[LoopIO], batch: int) -> None:
    rest = 0  # the first round goes straight through
    while True:
        await connection.connected()
        started = now()
        with suppress(LinkDown):
            if not ios:
                await connection.read([])  # nothing else would notice that the PLC has gone
            for first in range(0, len(ios), batch):
                asked = now()
                await _visit(connection, ios[first : first + batch])
                await asyncio.sleep(min(rest * (now() - asked), ROUND))
            rest = REST
        await asyncio.sleep(max(started + ROUND - now(), ROUND / 10))


async def _visit(connection: PlcConnection, ios: Sequence[LoopIO]) -> None:
    # A loop that a job is polling is fresh already.
    stale = now() - ROUND / 2
    due = [io for io in ios if io.latest is None or io.latest.answered < stale]
    if due:
        polls = await connection.read([io.full_tags for io in due])
        for io, poll in zip(due, polls, strict=True):
            io.latest = io.latest_full = poll
