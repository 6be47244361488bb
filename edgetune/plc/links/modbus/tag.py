"""A place in a Modbus device's memory, and how its bytes make a number."""

import struct
from array import array
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import IntEnum, StrEnum
from typing import Annotated, Literal

from pydantic import Field

from edgetune.plc.config_issues import ConfigError, ConfigIssue
from edgetune.plc.links.config_table import ConfigTable, Scale, choice, one_of, whole_number
from edgetune.plc.links.datatypes import DataType, scaled


class Table(StrEnum):
    HOLDING = "holding"
    INPUT = "input"
    COIL = "coil"
    DISCRETE = "discrete"

    @property
    def holds_bits(self) -> bool:
        return self in _BIT_TABLES

    @property
    def read_only(self) -> bool:
        return self in _READ_ONLY_TABLES


_TABLE_ORDER = sorted(Table)
_BIT_TABLES = (Table.COIL, Table.DISCRETE)
_READ_ONLY_TABLES = (Table.INPUT, Table.DISCRETE)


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
_WORD_WRITES = (Function.WRITE_REGISTER, Function.WRITE_REGISTERS)


class _TagTable(ConfigTable):
    table: Annotated[Table, choice(Table)] = Table.HOLDING
    address: Annotated[
        int, Field(ge=0, le=0xFFFF, description="the zero-based address, from 0 to 65535")
    ] = 0
    type: Annotated[
        Literal["bool", "int16", "uint16", "int32", "uint32", "float32"],
        Field(description=one_of(_FORMATS)),
    ] = "uint16"
    scale: Scale = 1.0
    bit: Annotated[int | None, whole_number(0, 15)] = None
    word_order: Annotated[Order | None, choice(Order)] = None
    byte_order: Annotated[Order | None, choice(Order)] = None
    function: Annotated[int | None, whole_number(1, 127)] = None
    write_only: Annotated[bool, Field(description="true or false")] = False


class _BitTagTable(_TagTable):
    """A coil, a discrete input or one bit of a register."""

    type: Annotated[Literal["bool"], Field(description='"bool"')] = "bool"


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
    # Derived once, because reads and writes use them for every tag.
    size: int = field(init=False, repr=False, compare=False)  # registers, or bits in a bit table
    position: int = field(init=False, repr=False, compare=False)  # by table, address and size
    format: str = field(init=False, repr=False, compare=False)  # for `struct`, such as ">f"
    swapped: bool = field(init=False, repr=False, compare=False)  # each register's bytes, first

    def __post_init__(self) -> None:
        low_first = self.word_order is Order.LOW_FIRST
        object.__setattr__(self, "size", 2 if self.type in _WIDE else 1)
        position = _TABLE_ORDER.index(self.table) << 18 | self.address << 2 | self.size
        object.__setattr__(self, "position", position)
        object.__setattr__(self, "format", ("<" if low_first else ">") + _FORMATS[self.type])
        object.__setattr__(self, "swapped", low_first != (self.byte_order is Order.LOW_FIRST))

    @classmethod
    def parse(
        cls, spec: object, word_order: Order | None, byte_order: Order = Order.HIGH_FIRST
    ) -> "ModbusTag":
        """Parse a tag's table, whose own orders override the PLC's. Raises ConfigError."""
        if not isinstance(spec, Mapping):
            example = '{ address = 0, type = "int16" }'
            raise ConfigError(
                [ConfigIssue("", f"expected a table such as {example}, not {spec!r}")]
            )
        if "bit" in spec or spec.get("table") in _BIT_TABLES:
            keys: _TagTable
            keys, issues = _BitTagTable.check(spec, required=("address",))
        else:
            keys, issues = _TagTable.check(spec, required=("type", "address"))
        kind = DataType(keys.type)
        if kind in _WIDE and word_order is None and "word_order" not in spec:
            problem = f"missing; a 32-bit tag needs {one_of(Order)}, here or in its PLC's table"
            issues.append(ConfigIssue("word_order", problem))
        issues += [*_conflicts(keys, spec), *_write_conflicts(keys)]
        if issues:
            raise ConfigError(issues)
        word_order = keys.word_order or word_order
        return cls(
            keys.table,
            keys.address,
            kind,
            keys.scale,
            keys.bit,
            word_order if kind in _WIDE and word_order else Order.HIGH_FIRST,
            keys.byte_order or byte_order,
            Function(keys.function) if keys.function else None,
            keys.write_only,
        )

    def __str__(self) -> str:
        """The address and its decoding. Journals compare this text, so it must never change."""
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

    def stored(self, value: float) -> float | None:
        return self.type.stored(value, self.scale)

    def pack(self, raw: float) -> bytes:
        """The registers, as on the wire, that hold an unscaled number."""
        data = struct.pack(self.format, raw)
        return swap_bytes(data) if self.swapped else data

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

    def rounding_advice(self, actual: DataType) -> str | None:
        return None  # a register has no type but the configured one

    def decoding_advice(self, value: float, low: float, high: float) -> str | None:
        def plausible(number: float) -> bool:
            # A round float with its words exchanged is tiny, which would pass for zero.
            return low <= number <= high and not 0 < abs(number) < 1e-12

        other = self.in_other_word_order(value)
        if other is None or plausible(value) or not plausible(other):
            return None
        return f"probably the wrong word order: it reads {value:.6g}, and {other:.6g} in the other"


def swap_bytes(registers: bytes) -> bytes:
    """Exchange the two bytes of each register."""
    words = array("H", registers)
    words.byteswap()
    return words.tobytes()


def _conflicts(keys: _TagTable, spec: Mapping[str, object]) -> Iterator[ConfigIssue]:
    """Keys that do not fit the tag's table or type."""
    if keys.table.holds_bits and "bit" in spec:
        yield ConfigIssue("bit", f"expected only on a register, not in the {keys.table} table")
    if keys.type == "bool" and "scale" in spec:
        yield ConfigIssue("scale", "expected only on a number, not on a bool")
    if keys.type in _WIDE and keys.address == 0xFFFF:
        yield ConfigIssue("address", "expected a whole number from 0 to 65534, not 65535")


def _write_conflicts(keys: _TagTable) -> Iterator[ConfigIssue]:
    """Faults of `function` and `write_only`."""
    if keys.table.read_only:
        for key in ("function", "write_only"):
            if getattr(keys, key):
                yield ConfigIssue(key, f"the {keys.table} table cannot be written")
        return
    allowed: tuple[Function, ...] = _WORD_WRITES
    if keys.table is Table.COIL:
        allowed = (Function.WRITE_COIL, Function.WRITE_COILS)
    elif keys.bit is not None:
        allowed = (*_WORD_WRITES, Function.MASK_WRITE_REGISTER)
    elif keys.type in _WIDE:
        allowed = (Function.WRITE_REGISTERS,)  # in two requests the PLC would run on half a value
    if keys.function and keys.function not in allowed:
        codes = " or ".join(map(str, allowed))
        yield ConfigIssue("function", f"expected {codes} for this tag, not {keys.function}")
    elif keys.write_only and keys.bit is not None and keys.function in _WORD_WRITES:
        problem = "expected 22: a bit of a write-only register cannot be merged"
        yield ConfigIssue("function", problem)
