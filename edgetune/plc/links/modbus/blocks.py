"""Merging tags into as few read requests as may be, and unpacking the answers."""

import math
import struct
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import groupby

from edgetune.plc.links.datatypes import DataType, scaled
from edgetune.plc.links.link import Reading
from edgetune.plc.links.modbus.tag import Function, ModbusTag, Table, swap_bytes

Member = tuple[int, ModbusTag]  # a tag and its place in the caller's list

_READS = {
    Table.COIL: Function.READ_COILS,
    Table.DISCRETE: Function.READ_DISCRETE_INPUTS,
    Table.HOLDING: Function.READ_HOLDING_REGISTERS,
    Table.INPUT: Function.READ_INPUT_REGISTERS,
}
_BITS = (Reading(0.0), Reading(1.0))
_PLANS_KEPT = 32


class Block:
    """One read request, worked out once so that each poll only unpacks."""

    def __init__(self, members: Sequence[Member]) -> None:
        self.members = members
        table, start = members[0][1].table, members[0][1].address
        count = max(tag.address + tag.size for _, tag in members) - start
        self.table, self.addresses = table, range(start, start + count)
        self.proven = False  # the device has served it
        self.request = struct.pack(">BHH", _READS[table], start, count)
        self.data_size = (count + 7) // 8 if table.holds_bits else 2 * count
        self._flags: list[tuple[int, int, int]] = []  # place, offset, mask of two bytes
        self._numbers: list[tuple[int, int, struct.Struct, bool, float]] = []
        for place, tag in members:
            offset = tag.address - start
            if table.holds_bits:
                self._flags.append((place, offset // 8, 0x100 << offset % 8))
            elif tag.type is DataType.BOOL:
                mask = 0xFFFF if tag.bit is None else int.from_bytes(tag.pack(1 << tag.bit))
                self._flags.append((place, 2 * offset, mask))
            else:
                self._numbers.append((place, 2 * offset, *tag.layout, tag.scale))

    def unpack(self, data: bytes, readings: list[Reading]) -> None:
        padded = data + b"\0"
        for place, offset, mask in self._flags:
            readings[place] = _BITS[(padded[offset] << 8 | padded[offset + 1]) & mask != 0]
        views = (data, swap_bytes(data) if self._numbers else data)
        for place, offset, shape, swap, scale in self._numbers:
            (raw,) = shape.unpack_from(views[swap], offset)
            if math.isfinite(raw):
                readings[place] = Reading(float(raw) if scale == 1 else scaled(raw, scale))
            else:
                readings[place] = Reading(math.nan, f"not a finite number ({raw})")

    def fail(self, fault: str, readings: list[Reading]) -> None:
        for place, _ in self.members:
            readings[place] = Reading(math.nan, fault)

    def halves(self) -> list["Block"]:
        """Two smaller requests for the same tags; none when all are at one address."""
        spans = [list(same) for _, same in groupby(self.members, lambda m: _position(m[1]))]
        if len(spans) == 1:
            return []
        middle = sum(map(len, spans[: len(spans) // 2]))
        return [Block(self.members[:middle]), Block(self.members[middle:])]


class Planner:
    """Joins tags into blocks, but never across an address that is not known to be there.

    An address that no tag names may not exist, or may act when it is read. One that the device
    has already served is safe: so a poll can run across the parameters between two live tags.
    """

    def __init__(self, max_read: int, max_gap: int, longest_detour: int) -> None:
        self._max_read = max_read
        self._max_gap = max_gap  # addresses that the site vouches for
        self._longest_detour = longest_detour  # registers that cost less than another request
        self._served: dict[Table, set[int]] = {table: set() for table in Table}
        self.plan = lru_cache(_PLANS_KEPT)(self._plan)

    def learn(self, blocks: Iterable[Block]) -> None:
        """Take note of blocks that were read for the first time."""
        for block in blocks:
            block.proven = True
            if not self._served[block.table].issuperset(block.addresses):
                self._served[block.table].update(block.addresses)
                self.plan.cache_clear()

    def _plan(self, tags: tuple[ModbusTag, ...]) -> list[Block]:
        readable = (member for member in enumerate(tags) if not member[1].write_only)
        groups: list[list[Member]] = []
        table, start, end = None, 0, 0
        for place, tag in sorted(readable, key=lambda member: _position(member[1])):
            if tag.table is not table or not self._joins(start, end, tag):
                groups.append([])
                table, start, end = tag.table, tag.address, 0
            groups[-1].append((place, tag))
            end = max(end, tag.address + tag.size)
        return [Block(group) for group in groups]

    def _joins(self, start: int, end: int, tag: ModbusTag) -> bool:
        per_register = 16 if tag.table.holds_bits else 1
        if tag.address + tag.size - start > self._max_read * per_register:
            return False
        gap = range(end, tag.address)
        short = len(gap) <= self._longest_detour * per_register
        return len(gap) <= self._max_gap or (short and self._served[tag.table].issuperset(gap))


def _position(tag: ModbusTag) -> tuple[Table, int, int]:
    return tag.table, tag.address, tag.size
