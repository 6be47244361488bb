"""Reading idle loops now and then, for display and to notice a link that has gone."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress

from edgetune.plc.link import LinkDown
from edgetune.service.faceplate import Faceplate
from edgetune.service.station import Station
from edgetune.service.tasks import now

ROUND = 1.0  # seconds, at the least
REST = 9  # times the length of a read, so that rounds take a tenth of a link's time at most


async def make_rounds(station: Station, plates: Sequence[Faceplate], batch: int) -> None:
    rest = 0  # the first round goes straight through
    while True:
        await station.connected()
        started = now()
        with suppress(LinkDown):
            if not plates:
                await station.read([])  # nothing else would notice that the PLC has gone
            for first in range(0, len(plates), batch):
                asked = now()
                await _visit(station, plates[first : first + batch])
                await asyncio.sleep(min(rest * (now() - asked), ROUND))
            rest = REST
        await asyncio.sleep(max(started + ROUND - now(), ROUND / 10))


async def _visit(station: Station, plates: Sequence[Faceplate]) -> None:
    # A loop that a job is polling is fresh already.
    stale = now() - ROUND / 2
    due = [plate for plate in plates if plate.latest is None or plate.latest.answered < stale]
    if due:
        polls = await station.read([plate.full_tags for plate in due])
        for plate, poll in zip(due, polls, strict=True):
            plate.latest = plate.latest_full = poll
