"""A short cut through the usual answer to a poll, in which every node holds one good number.

asyncua builds several objects for each value, which was most of a poll's cost. Any other answer
is left to it. The layout is the binary encoding of a DataValue and its Variant.
"""

import math
import struct

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import nodeid_from_binary, struct_from_binary

# By built-in type, from Boolean (1) to Double (11). An array sets further bits, so it has no entry.
_SHAPES = {kind: struct.Struct(f"<{code}") for kind, code in enumerate("?bBhHiIqQfd", 1)}
_HAS_VALUE, _HAS_STATUS = 0x01, 0x02
_TRAILERS = {_HAS_STATUS: 4, 0x04: 8, 0x08: 8, 0x10: 2, 0x20: 2}  # bytes of status and time stamps
_TRAILING = {
    mask: sum(size for bit, size in _TRAILERS.items() if mask & bit)
    for mask in range(0x40)
    if mask & _HAS_VALUE
}
_SEVERITY = 0xC0  # in a status's last byte


def good_numbers(answer: Buffer) -> ua.ReadResponse | None:
    """The response with floats for its results, or None. `answer` is left unread."""
    rest = answer.copy()
    nodeid_from_binary(rest)
    header = struct_from_binary(ua.ResponseHeader, rest)
    try:
        values = _values(bytes(rest))
    except (KeyError, IndexError, struct.error):
        return None
    return ua.ReadResponse(ResponseHeader=header, Results=values) if values else None


def _values(data: bytes) -> list[float] | None:
    values, at = [], 4
    for _ in range(int.from_bytes(data[:at], "little", signed=True)):
        mask, shape = data[at], _SHAPES[data[at + 1]]
        (value,) = shape.unpack_from(data, at + 2)
        at += 2 + shape.size
        if (mask & _HAS_STATUS and data[at + 3] & _SEVERITY) or not math.isfinite(value):
            return None
        at += _TRAILING[mask]
        values.append(float(value))
    return values if at + 4 <= len(data) else None  # the count of diagnostics follows
