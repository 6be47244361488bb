"""The numeric types of PLC memory, and how each rounds a value."""

import math
import struct
from enum import StrEnum

_FLOAT32 = struct.Struct("f")
_FLOAT32_MAX = 3.4028234663852886e38


class DataType(StrEnum):
    BOOL = "bool"
    INT8 = "int8"
    UINT8 = "uint8"
    INT16 = "int16"
    UINT16 = "uint16"
    INT32 = "int32"
    UINT32 = "uint32"
    INT64 = "int64"
    UINT64 = "uint64"
    FLOAT32 = "float32"
    FLOAT64 = "float64"

    @property
    def is_float(self) -> bool:
        return self in _FLOATS

    def raw(self, value: float, scale: float = 1.0) -> float | None:
        """The nearest number of this type to value / scale; None when that does not fit."""
        exact = value / scale
        if not math.isfinite(exact):
            return None
        if integers := _INTEGERS.get(self):
            return whole if (whole := round(exact)) in integers else None
        if self is DataType.FLOAT32:
            return _FLOAT32.unpack(_FLOAT32.pack(exact))[0] if abs(exact) <= _FLOAT32_MAX else None
        if self is DataType.BOOL:
            return bool(exact) if exact in (0, 1) else None
        return exact

    def stored(self, value: float, scale: float = 1.0) -> float | None:
        """What would be read back after writing `value`."""
        raw = self.raw(value, scale)
        return None if raw is None else scaled(raw, scale)


_FLOATS = (DataType.FLOAT32, DataType.FLOAT64)
_INTEGERS = {
    DataType(name): range(low, low + 2**bits)
    for bits in (8, 16, 32, 64)
    for name, low in ((f"int{bits}", -(2 ** (bits - 1))), (f"uint{bits}", 0))
}


def scaled(raw: float, scale: float) -> float:
    """raw * scale, but by division where that is exact: 3 at 0.1 is 0.3, as on the PLC's screen."""
    steps = 1 / scale
    return raw / steps if steps.is_integer() else raw * scale
