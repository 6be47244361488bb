"""What was seen of a loop: single samples, and the record of a test."""

from dataclasses import dataclass

from edgetune.control.model import Floats


@dataclass(frozen=True, slots=True)
class Sample:
    """One poll, in seconds from the job's start and % of span, all as read from the PLC."""

    time: float
    pv: float
    sp: float
    op: float
    lag: float = 0.0  # seconds by which the values may be older than `time`, as far as is known


@dataclass(frozen=True, eq=False)
class Record:
    """Finite samples at strictly increasing, not always even, times.

    `op[k]` acts from `time[k] - op_lead` until the next value does. The lead is not zero when a
    PLC scans faster than it is polled, since a new output then acts before a poll shows it.
    A live record is in % of span; one from a file is in the file's units.
    """

    time: Floats
    op: Floats
    pv: Floats
    sp: Floats | None = None
    op_lead: float = 0.0
