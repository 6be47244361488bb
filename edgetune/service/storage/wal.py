"""Reading SQLite's write-ahead log, to find the damage that SQLite does not report.

SQLite stops at the first frame that fails its checksum, and drops the rest in silence. A frame's
checksum starts from the one stored before it, so the later frames can still be checked one by one.
"""

import struct
import sys
from dataclasses import dataclass
from typing import Self

_HEADER, _FRAME_HEADER = 32, 24  # bytes
_ORDERS = {0x377F0682: "<", 0x377F0683: ">"}  # of the checksum's words, by magic number
_NATIVE = "<" if sys.byteorder == "little" else ">"
_PAGE_SIZE = 4096  # SQLite's default, which edgetune never changes


@dataclass(frozen=True)
class Frame:
    page: int  # from 1
    pages_after: int  # the size of the database if the frame ends a transaction, or else 0
    content: memoryview
    intact: bool


@dataclass(frozen=True)
class Log:
    header_intact: bool
    frames: list[Frame]

    @classmethod
    def of(cls, raw: bytes) -> Self:
        data = memoryview(raw)
        if len(data) <= _HEADER:
            return cls(True, [])
        magic, _, page_size = struct.unpack_from(">3I", data)
        order, seed, salt = _ORDERS.get(magic, _NATIVE), data[24:32], data[16:24]
        intact = magic in _ORDERS and _checksum(bytes(data[:24]), bytes(8), order) == seed
        if not intact:
            page_size, salt = _PAGE_SIZE, data[_HEADER + 8 : _HEADER + 16]
        frames, size = [], _FRAME_HEADER + page_size
        for start in range(_HEADER, len(data) - size + 1, size):
            head, content = data[start : start + 24], data[start + 24 : start + size]
            # A frame with another salt is left over from before the log last started again.
            good = head[8:16] == salt
            good = good and _checksum(b"".join((head[:8], content)), seed, order) == head[16:]
            page, pages_after = struct.unpack_from(">2I", head)
            frames.append(Frame(page, pages_after, content, good and page > 0))
            seed = head[16:]
        return cls(intact, frames)

    @property
    def accepted(self) -> list[Frame]:
        """The frames that SQLite will use."""
        if not self.header_intact:
            return []
        end = next((n for n, frame in enumerate(self.frames) if not frame.intact), None)
        return _committed(self.frames[:end])

    @property
    def surviving(self) -> list[Frame]:
        """Every intact frame of a committed transaction, those beyond any damage included."""
        return _committed([frame for frame in self.frames if frame.intact])

    @property
    def fault(self) -> str | None:
        """A bad end with no commit after it is no fault: a power cut leaves that."""
        if not self.header_intact:
            return "its header is damaged"
        if len(self.surviving) > len(self.accepted):
            bad = next(n for n, frame in enumerate(self.frames, 1) if not frame.intact)
            return f"frame {bad} is damaged, and committed changes follow it"
        return None


def _committed(frames: list[Frame]) -> list[Frame]:
    return frames[: max((n for n, frame in enumerate(frames, 1) if frame.pages_after), default=0)]


def _checksum(data: bytes, seed: bytes | memoryview, order: str) -> bytes:
    first, second = struct.unpack(">2I", seed)
    for one, other in struct.iter_unpack(f"{order}2I", data):
        first = (first + one + second) & 0xFFFFFFFF
        second = (second + other + first) & 0xFFFFFFFF
    return struct.pack(">2I", first, second)
