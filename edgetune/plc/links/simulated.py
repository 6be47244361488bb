"""A link to a soft PLC in this process, which runs on the event loop's clock."""

import asyncio
import math
from collections.abc import Sequence
from dataclasses import dataclass

from edgetune.plc.links.datatypes import DataType
from edgetune.plc.links.link import (
    CONFIRMED,
    Capabilities,
    Link,
    Outcome,
    Reading,
    Readings,
    Receipt,
    Tag,
    not_sent,
)
from edgetune_sim.plc import SoftPlc, UnknownTag


@dataclass(frozen=True)
class SimulatedTag:
    name: str

    def stored(self, value: float) -> float | None:
        return value if math.isfinite(value) else None

    def rounding_advice(self, actual: DataType) -> str | None:
        return None

    def decoding_advice(self, value: float, low: float, high: float) -> str | None:
        return None

    def __str__(self) -> str:
        return self.name


class SimulatedLink:
    """Gives access to the PLC's tags only. It is always up, and the PLC's time is the loop's."""

    def __init__(self, plc: SoftPlc) -> None:
        self._plc = plc

    async def connect(self) -> None:
        pass

    async def close(self) -> None:
        pass

    async def read(self, tags: Sequence[Tag]) -> Readings:
        self._catch_up()
        self._plc.begin_read()
        return Readings.of(self._read(str(tag)) for tag in tags)

    def _read(self, name: str) -> Reading:
        try:
            served, quality = self._plc.served(name)
        except UnknownTag as error:
            return Reading(math.nan, str(error))
        value = float(served)
        if quality != "good":
            return Reading(math.nan, f"its quality is {quality}")
        if not math.isfinite(value):
            return Reading(math.nan, "it is not a number (NaN)")
        return Reading(value)

    async def write(self, writes: Sequence[tuple[Tag, float]], deadline: float) -> list[Receipt]:
        if self._catch_up() > deadline:
            return [not_sent("too late")] * len(writes)
        return [self._write(str(tag), value) for tag, value in writes]

    def _write(self, name: str, value: float) -> Receipt:
        if not math.isfinite(value):
            return not_sent(f"{value:g} does not fit {name}")
        try:
            refused = self._plc.write(name, value) == "refused"
        except UnknownTag as error:
            return Receipt(Outcome.REFUSED, str(error))
        return Receipt(Outcome.REFUSED, "the PLC refused it") if refused else CONFIRMED

    async def writable(self, tag: Tag) -> bool | None:
        try:
            return self._plc.writable(str(tag))
        except UnknownTag:
            return None

    async def data_type(self, tag: Tag) -> DataType | None:
        return None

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
    shared_line = None

    @property
    def device(self) -> str:
        return self.url.rstrip("/")

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(batched_reads=True, batched_writes=True)

    def tag(self, spec: object) -> Tag:
        return SimulatedTag(str(spec))

    def link(self) -> Link:
        return SimulatedLink(self.plc)
