"""A link to a soft PLC in this process, which runs on the event loop's clock."""

import asyncio
import math
from collections.abc import Sequence
from dataclasses import dataclass

from edgetune.plc.links.link import Capabilities, Link, Outcome, Reading, Receipt, Tag
from edgetune_sim.plc import SoftPlc


@dataclass(frozen=True)
class SimulatedTag:
    name: str

    def stored(self, value: float) -> float | None:
        return value if math.isfinite(value) else None

    def __str__(self) -> str:
        return self.name


class SimulatedLink:
    """It shows the PLC's tags and nothing else of it. The PLC's time zero is the loop's."""

    def __init__(self, plc: SoftPlc) -> None:
        self._plc = plc

    async def connect(self) -> None:
        pass

    async def close(self) -> None:
        pass

    async def read(self, tags: Sequence[Tag]) -> list[Reading]:
        self._catch_up()
        self._plc.begin_read()
        return [self._read(str(tag)) for tag in tags]

    def _read(self, name: str) -> Reading:
        served, quality = self._plc.served(name)
        value = float(served)
        if quality != "good":
            return Reading(math.nan, f"its quality is {quality}")
        return Reading(value, None if math.isfinite(value) else "it is not a number (NaN)")

    async def write(self, writes: Sequence[tuple[Tag, float]], deadline: float) -> list[Receipt]:
        if self._catch_up() > deadline:
            return [Receipt(Outcome.REFUSED, "not sent: too late")] * len(writes)
        return [
            Receipt(Outcome.REFUSED, "the PLC refused it")
            if self._plc.write(str(tag), value) == "refused"
            else Receipt(Outcome.CONFIRMED)
            for tag, value in writes
        ]

    async def writable(self, tag: Tag) -> bool | None:
        return self._plc.writable(str(tag))

    def _catch_up(self) -> float:
        now = asyncio.get_running_loop().time()
        self._plc.advance_to(now)
        return now


@dataclass(frozen=True)
class SimulatedEndpoint:
    plc: SoftPlc
    url = "simulated:"
    protocol = "simulated"
    timeout = 1.0

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(batched_reads=True, batched_writes=True)

    def tag(self, spec: object) -> Tag:
        return SimulatedTag(str(spec))

    def link(self) -> Link:
        return SimulatedLink(self.plc)
