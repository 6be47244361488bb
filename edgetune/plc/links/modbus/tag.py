"""A place in a Modbus device's memory, and how its bytes make a number."""

import struct
from array import array
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import IntEnum, StrEnum

from edgetune.plc.config_issues import ConfigError, ConfigIssue
from edgetune.plc.keys import Keys, one_of
from edgetune.plc.links.datatypes import DataType, scaled


class Table(StrEnum):
    HOLDING = "holding"
    INPUT = "input"
    COIL = "coil"
    DISCRETE = "discrete"

    @property
    def holds_bits(self) -> bool:
        return self in (Table.COIL, Table.DISCRETE)

    @property
    def read_only(self) -> bool:
        return self in (Table.INPUT, Table.DISCRETE)


class Order(StrEnum):
    HIGH_FIRST = "high-first"
    LOW_FIRST = "low-first"


class Function(IntEnum):
    READ_COILS = 1
    READ_DISCRETE_INPUTS = 2
    READ_HOLDING_REGISTERS = 3
    READ_INPUT_REGISTERS = 4
    WRITE_COIL = 5
    WRITE_REGISTER = 6
    WRITE_COILS = 15
    WRITE_REGISTERS = 16
    MASK_WRITE_REGISTER = 22


_FORMATS = {
    DataType.BOOL: "H",
    DataType.INT16: "h",
    DataType.UINT16: "H",
    DataType.INT32: "i",
    DataType.UINT32: "I",
    DataType.FLOAT32: "f",
}
_WIDE = (DataType.INT32, DataType.UINT32, DataType.FLOAT32)


@dataclass(frozen=True, slots=True)
class ModbusTag:
    table: Table
    address: int  # as on the wire, from zero
    type: DataType
    scale: float = 1.0
    bit: int | None = None  # within a register; 0 is the least significant
    word_order: Order = Order.HIGH_FIRST
    byte_order: Order = Order.HIGH_FIRST
    function: Function | None = None  # for writes; None takes the usual one
    write_only: bool = False

    @classmethod
    def parse(
        cls, spec: object, word_order: Order | None, byte_order: Order = Order.HIGH_FIRST
    ) -> "ModbusTag":
        """The orders are the PLC's, which a tag may override."""
        if not isinstance(spec, Mapping):
            example = '{ address = 0, type = "int16" }'
            raise ConfigError(
                [ConfigIssue("", f"expected a table such as {example}, not {spec!r}")]
            )
        keys = Keys(spec)
        table = keys.choice("table", Table) or Table.HOLDING
        kind = _parse_type(keys, table)
        wide = kind in _WIDE
        keys.require("address", "the zero-based address")
        if wide and word_order is None and "word_order" not in keys:
            keys.fault(
                "word_order",
                f"missing; a 32-bit tag needs {one_of(Order)}, here or in its PLC's table",
            )
        word_order = keys.choice("word_order", Order) or word_order
        tag = cls(
            table,
            keys.integer("address", 0, 0xFFFF - wide) or 0,
            kind or DataType.UINT16,
            keys.factor("scale") or 1.0,
            keys.integer("bit", 0, 15),
            word_order if wide and word_order else Order.HIGH_FIRST,
            keys.choice("byte_order", Order) or byte_order,
            write_only=bool(keys.flag("write_only")),
        )
        tag = replace(tag, function=_parse_function(keys, tag))
        if tag.write_only and table.read_only:
            keys.fault("write_only", f"the {table} table cannot be written")
        if tag.write_only and tag.bit is not None and tag.function in _WORD_WRITES:
            keys.fault("function", "expected 22: a bit of a write-only register cannot be merged")
        keys.finish()
        return tag

    def __str__(self) -> str:
        """All that gives the bytes their meaning. Journals compare it, so it is for ever."""
        place = f"{self.table} {self.address}"
        if self.table.holds_bits:
            return place
        details = [f"{self.type}" if self.bit is None else f"bit {self.bit}"]
        if self.scale != 1:
            details[0] += f" × {self.scale:.12g}"
        if self.size == 2:
            details.append(f"{self.word_order} words")
        if self.byte_order is Order.LOW_FIRST:
            details.append(f"{self.byte_order} bytes")
        return f"{place} ({', '.join(details)})"

    @property
    def size(self) -> int:
        """In registers, or in bits for coils and discrete inputs."""
        return 2 if self.type in _WIDE else 1

    @property
    def resolution(self) -> float:
        """The smallest step; 0 for a float."""
        return 0.0 if self.type.is_float else abs(self.scale)

    @property
    def layout(self) -> tuple[struct.Struct, bool]:
        """How to unpack the value, and whether to swap each register's bytes first."""
        low_first = self.word_order is Order.LOW_FIRST
        shape = struct.Struct(("<" if low_first else ">") + _FORMATS[self.type])
        return shape, low_first != (self.byte_order is Order.LOW_FIRST)

    def stored(self, value: float) -> float | None:
        return self.type.stored(value, self.scale)

    def pack(self, raw: float) -> bytes:
        """The registers, as on the wire, that hold an unscaled number."""
        shape, swap = self.layout
        return swap_bytes(shape.pack(raw)) if swap else shape.pack(raw)

    def in_other_word_order(self, value: float) -> float | None:
        """What the registers that read as `value` would mean with their words exchanged.

        None for a tag of one register. The answer may be infinite or NaN.
        """
        raw = self.type.raw(value, self.scale)
        if self.size == 1 or raw is None:
            return None
        shape = struct.Struct(">" + _FORMATS[self.type])
        packed = shape.pack(raw)
        return scaled(shape.unpack(packed[2:] + packed[:2])[0], self.scale)

    def probably_swapped(self, value: float, low: float, high: float) -> bool:
        """Whether `value` is absurd for a tag between `low` and `high`, and its mirror is not."""

        def believable(number: float) -> bool:
            # A round float with its words exchanged is tiny, which would pass for zero.
            return low <= number <= high and not 0 < abs(number) < 1e-12

        other = self.in_other_word_order(value)
        return other is not None and believable(other) and not believable(value)


_WORD_WRITES = (Function.WRITE_REGISTER, Function.WRITE_REGISTERS)


def swap_bytes(registers: bytes) -> bytes:
    words = array("H", registers)
    words.byteswap()
    return words.tobytes()


def _parse_type(keys: Keys, table: Table) -> DataType | None:
    if table.holds_bits or "bit" in keys:
        keys.choice("type", [DataType.BOOL])
        kind: DataType | None = DataType.BOOL
    else:
        keys.require("type", one_of(_FORMATS))
        kind = keys.choice("type", _FORMATS)
    if table.holds_bits and "bit" in keys:
        keys.fault("bit", f"expected only on a register, not in the {table} table")
    if kind is DataType.BOOL and "scale" in keys:
        keys.fault("scale", "expected only on a number, not on a bool")
    return kind


def _parse_function(keys: Keys, tag: ModbusTag) -> Function | None:
    code = keys.integer("function", 1, 127)
    if code is None:
        return None
    allowed: tuple[Function, ...] = _WORD_WRITES
    if tag.table.read_only:
        keys.fault("function", f"the {tag.table} table cannot be written")
        return None
    if tag.table is Table.COIL:
        allowed = (Function.WRITE_COIL, Function.WRITE_COILS)
    elif tag.bit is not None:
        allowed = (*_WORD_WRITES, Function.MASK_WRITE_REGISTER)
    elif tag.size == 2:
        allowed = (Function.WRITE_REGISTERS,)  # in two requests the PLC would run on half a value
    if code in allowed:
        return Function(code)
    keys.fault("function", f"expected {' or '.join(map(str, allowed))} for this tag, not {code}")
    return None
