"""Reading idle loops now and then, for display and to notice a link that has gone."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress

from edgetune.plc.links.link import LinkDown
from edgetune.service.acquisition.connection import ReadOnlyConnection
from edgetune.service.acquisition.loop_reader import LoopReader
from edgetune.service.runtime.tasks import now

PERIOD = 1.0  # seconds between two reads of a loop, at the least
PAUSE = 9  # times the length of a read, so that idle loops take a tenth of a link's time at most


async def poll_idle_loops(
    connection: ReadOnlyConnection, loops: Callable[[], Sequence[LoopReader]], batch: int
) -> None:
    """Runs until it is cancelled. `loops` gives the PLC's present loops, read `batch` at a time."""
    pause = 0  # the first pass goes straight through
    while True:
        await connection.connected()
        started, readers = now(), loops()
        with suppress(LinkDown):
            if not readers:
                await connection.read([])  # nothing else would notice that the PLC has gone
            readers = _due(readers)
            for first in range(0, len(readers), batch):
                asked = now()
                await _read(connection, readers[first : first + batch])
                await asyncio.sleep(min(pause * (now() - asked), PERIOD))
            pause = PAUSE
        await asyncio.sleep(max(started + PERIOD - now(), PERIOD / 10))


def _due(readers: Sequence[LoopReader]) -> Sequence[LoopReader]:
    """A loop that a job is polling is fresh already."""
    stale = now() - PERIOD / 2
    return [each for each in readers if each.latest is None or each.latest.answered < stale]


async def _read(connection: ReadOnlyConnection, readers: Sequence[LoopReader]) -> None:
    if due := _due(readers):
        polls = await connection.read([reader.full_tags for reader in due])
        for reader, poll in zip(due, polls, strict=True):
            reader.stream.latest = reader.latest_full = poll
