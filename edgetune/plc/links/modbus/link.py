"""The link to one Modbus unit: requests out, checked answers back."""

import asyncio
import math
import struct
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

from edgetune.plc.links.link import LinkDown, Outcome, Reading, Receipt, Tag
from edgetune.plc.links.modbus.blocks import Block, Planner
from edgetune.plc.links.modbus.bus import Bus, Seat, bus_for
from edgetune.plc.links.modbus.tag import Function, ModbusTag, Table
from edgetune.plc.links.sockets import NotSent

if TYPE_CHECKING:
    from edgetune.plc.links.modbus.endpoint import ModbusEndpoint

_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal data address",
    3: "illegal data value",
    4: "device failure",
    5: "accepted, but not yet done",
    6: "device busy",
    7: "negative acknowledge",
    8: "memory parity error",
    10: "the gateway has no path to the unit",
    11: "the unit did not answer the gateway",
}
_ILLEGAL_FUNCTION = 1
_WORTH_SPLITTING = (2, 3)  # one bad address, or more registers than the device serves at once
_NOTHING_WRITTEN = (1, 2, 3, 6, 7, 10)
_UNIT_GONE = (10, 11)

_ECHO = struct.pack(">BHH", 8, 0, 0)  # diagnostics, "return query data"
_WRITE_ONLY = Reading(math.nan, "the tag is write-only")
_RTU_DETOUR = 16  # registers, which take as long as another request with its gaps and turnaround


class _Refusal(Exception):
    """An exception reply."""

    def __init__(self, code: int) -> None:
        super().__init__(f"Modbus exception {code} ({_EXCEPTIONS.get(code, 'not standard')})")
        self.code = code


class ModbusLink:
    def __init__(self, endpoint: "ModbusEndpoint") -> None:
        self._endpoint = endpoint
        self._bus: Bus | None = None
        self._connection: _Connection | None = None
        self._changing = asyncio.Lock()

    async def connect(self) -> None:
        async with self._changing:
            if self._connection and not self._connection.lost:
                return
            self._bus = bus_for(self._endpoint.line)  # kept: it remembers quiet times and rests
            seat = await self._bus.join(self._endpoint.unit, self._endpoint.timeout)
            self._connection = _Connection(self._bus, seat, self._endpoint)

    async def close(self) -> None:
        async with self._changing:
            if self._connection:
                self._connection.close()

    async def read(self, tags: Sequence[Tag]) -> list[Reading]:
        if not self._connection:
            raise LinkDown("not connected")
        return await self._connection.read(cast(Sequence[ModbusTag], tags))

    async def write(self, writes: Sequence[tuple[Tag, float]], deadline: float) -> list[Receipt]:
        # Held for the whole batch, so that its tail cannot go out on a later connection.
        connection = self._connection
        if not connection:
            return [Receipt(Outcome.REFUSED, "not sent: not connected")] * len(writes)
        return [
            await connection.write(cast(ModbusTag, tag), value, deadline) for tag, value in writes
        ]

    async def writable(self, tag: Tag) -> bool | None:
        return False if cast(ModbusTag, tag).table.read_only else None


class _Connection:
    """All that lasts from one `connect` to the first failure."""

    def __init__(self, bus: Bus, seat: Seat, endpoint: "ModbusEndpoint") -> None:
        self._bus = bus
        self._seat = seat
        detour = _RTU_DETOUR if endpoint.line.rtu else endpoint.max_read
        self._planner = Planner(endpoint.max_read, endpoint.max_gap, detour)
        self._masks = True  # until the device says that it lacks function 22
        self._merging = asyncio.Lock()

    @property
    def lost(self) -> str | None:
        return self._seat.lost

    def close(self) -> None:
        self._bus.leave(self._seat, "the link is closed")

    async def read(self, tags: Sequence[ModbusTag]) -> list[Reading]:
        if self.lost:
            raise LinkDown(self.lost)
        plan = self._planner.plan(tuple(tags))
        if not tags:
            await self._echo()
        readings = [_WRITE_ONLY] * len(tags)
        waiting, used, novel = plan[::-1], [], []
        while waiting:
            block = waiting.pop()
            try:
                block.unpack(await self._fetch(block), readings)
            except _Refusal as refusal:
                if refusal.code in _UNIT_GONE:
                    raise LinkDown(self.lost) from None
                if refusal.code in _WORTH_SPLITTING and (halves := block.halves()):
                    waiting += halves[::-1]
                    continue
                block.fail(str(refusal), readings)
            else:
                if not block.proven:
                    novel.append(block)
            used.append(block)
        plan[:] = used  # the next poll starts from the splits that this one found
        self._planner.learn(novel)
        return readings

    async def _echo(self) -> None:
        """See that the unit responds, without reading an address that nobody has configured."""
        try:
            await self._ask(_ECHO, len(_ECHO))
        except _Refusal as refusal:  # a unit that lacks the function responds by saying so
            if refusal.code in _UNIT_GONE:
                raise LinkDown(self.lost) from None

    async def write(self, tag: ModbusTag, value: float, deadline: float) -> Receipt:
        if tag.table.read_only:
            return Receipt(Outcome.REFUSED, f"not sent: the {tag.table} table is read-only")
        raw = tag.type.raw(value, tag.scale)
        if raw is None:
            return Receipt(Outcome.REFUSED, f"not sent: {value:g} does not fit {tag}")
        try:
            if tag.bit is not None:
                return await self._write_bit(tag, 1 << tag.bit, bool(raw), deadline)
            if tag.table is Table.COIL:
                return await self._store(_coil_request(tag, bool(raw)), deadline)
            return await self._store(_register_request(tag, tag.pack(raw)), deadline)
        except NotSent as error:
            return Receipt(Outcome.REFUSED, f"not sent: {error}")
        except LinkDown as error:
            return Receipt(Outcome.UNKNOWN, str(error))
        except _Refusal as refusal:
            refused = refusal.code in _NOTHING_WRITTEN
            return Receipt(Outcome.REFUSED if refused else Outcome.UNKNOWN, str(refusal))

    async def _write_bit(self, tag: ModbusTag, bit: int, on: bool, deadline: float) -> Receipt:
        """A masked write where the device has it: that cannot undo a change to another bit."""
        mask = int.from_bytes(tag.pack(bit))
        keep, put = ~mask & 0xFFFF, mask * on
        only_masked = tag.write_only or tag.function is Function.MASK_WRITE_REGISTER
        if only_masked or (tag.function is None and self._masks):
            request = struct.pack(">BHHH", Function.MASK_WRITE_REGISTER, tag.address, keep, put)
            try:
                return await self._store(request, deadline)
            except _Refusal as refusal:
                if only_masked or refusal.code != _ILLEGAL_FUNCTION:
                    raise
                self._masks = False
        async with self._merging:
            try:
                word = int.from_bytes(await self._fetch(Block([(0, tag)])))
            except (LinkDown, _Refusal) as error:
                raise NotSent(f"its register could not be read: {error}") from None
            merged = (word & keep | put).to_bytes(2)
            return await self._store(_register_request(tag, merged), deadline)

    async def _fetch(self, block: Block) -> bytes:
        reply = await self._ask(block.request, 2 + block.data_size)
        if reply[1] != block.data_size:
            raise self._misfit(f"counted {reply[1]} bytes where {block.data_size} were due")
        return reply[2:]

    async def _store(self, request: bytes, deadline: float) -> Receipt:
        echo = request if request[0] == Function.MASK_WRITE_REGISTER else request[:5]
        reply = await self._ask(request, len(echo), deadline)
        if reply == echo:
            return Receipt(Outcome.CONFIRMED)
        if reply[:3] == echo[:3] and request[0] in (Function.WRITE_REGISTER, Function.WRITE_COIL):
            # Some devices echo what they stored after clamping it.
            return Receipt(Outcome.UNKNOWN, "the device echoed another value than was written")
        raise self._misfit("echoed another write than was sent")

    async def _ask(self, request: bytes, reply_size: int, deadline: float = math.inf) -> bytes:
        reply = await self._bus.exchange(self._seat, request, reply_size, deadline)
        if reply[0] == request[0] | 0x80 and len(reply) == 2:
            refusal = _Refusal(reply[1])
            if refusal.code in _UNIT_GONE:
                self._bus.leave(self._seat, f"{self._name}: {refusal}")
            raise refusal
        if reply[0] != request[0]:
            raise self._misfit(f"answered function {request[0]} with function {reply[0]}")
        if len(reply) != reply_size:
            raise self._misfit(f"answered with {len(reply)} bytes where {reply_size} were due")
        return reply

    def _misfit(self, what: str) -> LinkDown:
        reason = f"{self._name} {what}"
        self._bus.distrust(self._seat, reason)
        return LinkDown(reason)

    @property
    def _name(self) -> str:
        return f"unit {self._seat.unit} on {self._bus.line}"


def _coil_request(tag: ModbusTag, on: bool) -> bytes:
    if tag.function is Function.WRITE_COILS:
        return struct.pack(">BHHBB", Function.WRITE_COILS, tag.address, 1, 1, on)
    return struct.pack(">BHH", Function.WRITE_COIL, tag.address, 0xFF00 * on)


def _register_request(tag: ModbusTag, data: bytes) -> bytes:
    if tag.size == 1 and tag.function is not Function.WRITE_REGISTERS:
        return struct.pack(">BH", Function.WRITE_REGISTER, tag.address) + data
    return struct.pack(">BHHB", Function.WRITE_REGISTERS, tag.address, tag.size, len(data)) + data
