"""Whose doing a value is: edgetune's, the block's or a person's. Signals are in % of span."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto
from itertools import pairwise
from statistics import median_low

from edgetune.plc.controllers.interface import Mode, Status

SAME = 1e-3  # above a 32-bit float's rounding, below anything a person would enter
NEAR = 0.5  # what a tag that holds whole percents rounds by
TRACKED_SAMPLES = 5  # a setpoint that tracks is a PV of a scan or two ago
PROOF = 3  # samples


def among(value: float | None, ours: Iterable[float], within: float = SAME) -> bool:
    return value is None or any(abs(value - own) <= within for own in ours)


class Author(Enum):
    LIMIT = auto()  # what the PLC made of a move
    PERSON = auto()
    UNCLEAR = auto()  # a limit or a person


@dataclass(eq=False)
class Move:
    value: float
    before: float
    sent: float = math.inf  # seconds on the event loop's clock
    read_back: bool = False
    proven: bool = False  # the block has run on it, and left it as it was


def author_of(
    value: float, moves: Iterable[Move], not_after: float, *, timed: bool, rounds: bool
) -> Author:
    """For a value that edgetune did not write, read at `not_after` or earlier.

    A limit stops a move on its way, and does so by the block's next scan. `timed` says that
    `not_after` is close to the true time of the read, and `rounds` that a scan may round the value.
    """
    author = Author.PERSON
    for move in moves:
        if move.proven or move.sent > not_after:
            continue
        if abs(value - move.value) <= NEAR and (rounds or not move.read_back):
            return Author.LIMIT
        if (value - move.before) * (value - move.value) <= 0:
            if timed and not move.read_back:
                return Author.LIMIT
            author = Author.UNCLEAR
    return author


class SetpointTracking:
    """Tells a setpoint that follows the PV in manual from one that a person has entered."""

    def __init__(self) -> None:
        self._pvs: deque[float] = deque(maxlen=TRACKED_SAMPLES)
        self._setpoint = self._anchor = math.nan  # and the PV when it last moved, in manual
        self._followed = self._stayed = 0

    @property
    def proved(self) -> bool:
        return self._followed >= PROOF

    @property
    def disproved(self) -> bool:
        return self._stayed >= PROOF > self._followed

    def follows(self, status: Status) -> bool:
        """Call it with each sample."""
        if math.isfinite(status.pv):
            self._pvs.append(status.pv)
        moved, self._setpoint = abs(status.sp - self._setpoint) > 0, status.sp
        if status.mode is not Mode.MANUAL or self.disproved:
            self._anchor = math.nan
            return False
        if self.proved:  # then the block overwrites whatever a person enters
            return True
        if moved or math.isnan(self._anchor):
            self._anchor = status.pv
        near = is_near(status.sp, self._pvs)
        self._followed += moved and (near or math.isnan(status.pv))
        self._stayed += abs(status.pv - self._anchor) > NEAR
        return near


def is_near(value: float, pvs: Iterable[float]) -> bool:
    """Whether `value` may be a PV from between these samples. A spike among them widens nothing."""
    if not (finite := [pv for pv in pvs if math.isfinite(pv)]):
        return False
    steps = [abs(after - before) for before, after in pairwise(finite) if after != before]
    reach = NEAR + (median_low(steps) if len(steps) > 2 else 0.0)
    return any(abs(value - pv) <= reach for pv in finite)
