"""Whose doing a value is: edgetune's, the block's or a person's. Pure; signals are in % of span.

A person is blamed only for a value that edgetune never wrote, or for one that it has replaced if
the read is known to be newer than that.
"""

import math
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from itertools import pairwise
from statistics import median_low
from typing import NamedTuple

from edgetune.plc.controllers.interface import Mode, Status
from edgetune.service.acquisition.freshness import same

SAME = 1e-3  # above a 32-bit float's rounding, below anything a person would enter
NEAR = 0.5  # what a tag that holds whole percents rounds by
TRACKED_SAMPLES = 5  # a setpoint that tracks is a PV of a scan or two ago
PROOF = 3  # samples


def among(value: float | None, ours: Iterable[float], within: float = SAME) -> bool:
    if value is None:
        return True
    for own in ours:  # noqa: SIM110  (twice as fast as any(), and called for each sample)
        if abs(value - own) <= within:
            return True
    return False


class Author(Enum):
    EDGETUNE = auto()  # or the value is as it was found
    NO_EVIDENCE = auto()  # the read is bad, or may be older than one of edgetune's writes
    LIMIT = auto()  # what the PLC made of a move
    PERSON = auto()
    UNCLEAR = auto()  # a limit or a person


OTHERS = (Author.LIMIT, Author.PERSON, Author.UNCLEAR)


@dataclass(eq=False)
class Move:
    value: float
    before: float
    sent: float = math.inf  # seconds on the event loop's clock
    read_back: bool = False
    proven: bool = False  # the block has run on it, and left it as it was


class OwnValues(NamedTuple):
    """What edgetune has put into one signal."""

    held: tuple[float, ...]  # the PLC may hold any of these now
    drift: float = 0.0  # or a value this near, if the block went to manual while it was moving
    replaced: Iterable[tuple[float, float]] = ()  # (value, time by which it had gone)
    moves: Iterable[Move] = ()
    rounds: bool = False  # a scan of the block may round the value


class ReadTime(NamedTuple):
    """When a value was in the PLC, in seconds on the event loop's clock."""

    earliest: float
    latest: float
    timed: bool = True  # `latest` is close to the true time
    lags: bool = False  # reads on this link have been seen to lag
    behind: bool = False  # a tag that the signal rests on does not show its last write


def author_of(value: float | None, own: OwnValues, read: ReadTime) -> Author:
    """Whose doing a manual output or a setpoint is. None stands for one that has no tag."""
    if value is None or among(value, own.held, SAME + own.drift):
        return Author.EDGETUNE
    if math.isnan(value) or may_be_old(value, own, read):
        return Author.NO_EVIDENCE
    author = Author.PERSON
    # A limit stops a move on its way, and does so by the block's next scan.
    for move in own.moves:
        if move.proven or move.sent > read.latest:
            continue
        if abs(value - move.value) <= NEAR and (own.rounds or not move.read_back):
            return Author.LIMIT
        if (value - move.before) * (value - move.value) <= 0:
            if read.timed and not move.read_back:
                return Author.LIMIT
            author = Author.UNCLEAR
    return author


def may_be_old(value: float | None, own: OwnValues, read: ReadTime) -> bool:
    """Whether the value may be from before one of edgetune's writes."""
    lately = (old for old, until in own.replaced if read.earliest < until)
    return read.behind or (read.lags and among(value, lately))


def parameters_among(values: Mapping[str, float], *own: Mapping[str, float]) -> bool:
    """Whether each parameter is as in one of edgetune's own tunings. Values are the PLC's."""
    return all(
        any(same(value, tuning[role]) for tuning in own if role in tuning)
        for role, value in values.items()
    )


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

    def follows(self, status: Status, explained: bool = False) -> bool:
        """Call it with each sample. If the setpoint is `explained` already, it only learns."""
        if self.disproved:
            return False
        if math.isfinite(status.pv):
            self._pvs.append(status.pv)
        moved, self._setpoint = abs(status.sp - self._setpoint) > 0, status.sp
        if status.mode is not Mode.MANUAL:
            self._anchor = math.nan
            return False
        if self.proved:  # then the block overwrites whatever a person enters
            return True
        if moved or math.isnan(self._anchor):
            self._anchor = status.pv
        self._followed += moved and (math.isnan(status.pv) or is_near(status.sp, self._pvs))
        self._stayed += abs(status.pv - self._anchor) > NEAR
        return not explained and is_near(status.sp, self._pvs)


def is_near(value: float, pvs: Iterable[float]) -> bool:
    """Whether `value` may be a PV from between these samples. A spike among them widens nothing."""
    if not (finite := [pv for pv in pvs if math.isfinite(pv)]):
        return False
    steps = [abs(after - before) for before, after in pairwise(finite) if after != before]
    reach = NEAR + (median_low(steps) if len(steps) > 2 else 0.0)
    return any(abs(value - pv) <= reach for pv in finite)
