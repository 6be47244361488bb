"""The one small contract behind which every protocol stands."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol


class Tag(Hashable, Protocol):
    """An address that its own link understands. Booleans and integers travel as floats."""

    def stored(self, value: float) -> float | None:
        """What the tag would hold if written `value`; None when that is out of its range."""


@dataclass(frozen=True, slots=True)
class Reading:
    value: float  # NaN when there is a fault
    fault: str | None = None  # bad quality, missing tag, not a finite number...


class Outcome(StrEnum):
    CONFIRMED = "confirmed"  # the PLC accepted it, which only a read-back proves to be true
    REFUSED = "refused"  # by the PLC, or never sent
    UNKNOWN = "unknown"  # sent and not answered


@dataclass(frozen=True, slots=True)
class Receipt:
    outcome: Outcome
    detail: str = ""  # begins with "not sent" if the write never left this computer

    @property
    def unsent(self) -> bool:
        return self.outcome is Outcome.REFUSED and self.detail.startswith("not sent")


@dataclass(frozen=True)
class Capabilities:
    """What a driver's links can do. The engine plans by this, and never by a protocol's name."""

    batched_reads: bool  # any tags share a request, wherever they lie in the PLC
    batched_writes: bool  # if not, each write costs a request of its own


class LinkDown(Exception):
    """The PLC cannot be reached, or did not answer. The message names the cause."""


class Link(Protocol):
    """A connection to one PLC. It never retries, reconnects or replays by itself.

    Calls may come from several tasks. After a timeout or loss the link is closed, so that
    nothing still queued goes out, and every call fails until `connect` succeeds again.
    """

    async def connect(self) -> None:
        """Raises LinkDown. Success does not show that the PLC responds: only a read does."""

    async def close(self) -> None:
        """Never raises."""

    async def read(self, tags: Sequence[Tag]) -> list[Reading]:
        """One reading for each tag, in as few requests as may be. Raises LinkDown.

        With no tags, it still finds out whether the PLC responds.
        """

    async def write(self, writes: Sequence[tuple[Tag, float]], deadline: float) -> list[Receipt]:
        """One receipt for each write. Nothing is sent after `deadline`, on the loop's clock.

        The writes are independent of each other: neither ordered nor atomic.
        """

    async def writable(self, tag: Tag) -> bool | None:
        """Whether a write would be allowed, found without writing; None if it cannot be told."""
