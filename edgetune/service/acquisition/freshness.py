"""How old a read is. Gateways and servers answer from a cache, while writes go straight through.

The rules that this module keeps:

- A read is newer than a write only if it echoes that write or a later one, or if it was asked
  more than `horizon` seconds after it. A value is an echo only if the tag cannot have held it
  before. Heartbeats count up, so each one is.
- A read that shows a value which edgetune has since replaced is no evidence of anybody's change.
- An acknowledged write counts as landed until a read is known to be newer.

Nothing is assumed about the order of reads: a later one may be older. Times are in seconds on
the event loop's clock, and arrive as arguments.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple

from edgetune.plc.links.link import Outcome
from edgetune.service.acquisition.stream import Poll

HEARTBEAT = "heartbeat"
USUAL_HORIZON = 2.5  # reads may be 2 s old on any link, however prompt it has been so far
FIRST_HORIZON = 10.0  # before any write has been echoed
MEMORY = 30.0  # for which a replaced value is remembered


def same(one: float, other: float) -> bool:
    """Equal as far as a 32-bit float can tell."""
    return one == other or math.isclose(one, other, rel_tol=1e-6, abs_tol=1e-30)


@dataclass(slots=True, eq=False)
class Written:
    """A value that a tag took. One that edgetune did not write has no time of sending."""

    role: str
    value: float
    sent: float
    answered: float = math.inf
    acknowledged: bool = False
    shown: bool = False  # by its own tag, which may be older than the heartbeat beside it
    missed_for: float = 0.0  # how long after its answer a read still showed the value before
    landed: float = -math.inf  # a read that shows it is taken to be as new as this

    @property
    def is_beat(self) -> bool:
        return self.role == HEARTBEAT and self.value != 0


class ReadAge(NamedTuple):
    as_of: float  # the values are of this time or later
    least: float = 0.0  # bounds on their age, as far as writes show it
    most: float = math.inf
    behind: frozenset[str] = frozenset()  # roles that may show a value from before a write
    unshown: Mapping[str, float] = MappingProxyType({})  # acknowledged, and never echoed


class Freshness:
    """One loop's writes, held against its reads."""

    def __init__(self) -> None:
        self.lag = 0.0  # the longest that a write is known to have taken to show
        self.barrier = -math.inf  # a current read must be as new as this
        self.beats_lag = False  # until they do, they say nothing of the age of other tags
        self._measured = False
        self._history: dict[str, list[Written]] = {}
        self._strangers: dict[str, float] = {}  # last shown, where that is not in the history
        self._echoed = self._missed = self._stamp = self._pv_moved = -math.inf
        self._pv = math.nan

    @property
    def horizon(self) -> float:
        """No read is taken to be older than this, unless a heartbeat shows that it is."""
        least = USUAL_HORIZON if self._measured else FIRST_HORIZON
        return max(least, 1.25 * self.lag) if self.lag else least

    def measure_afresh(self, time: float) -> None:
        """For a new job: a gateway may have been mended, or have got worse."""
        if time > self.barrier + self.horizon:
            self.lag, self._measured, self._missed = 0.0, False, -math.inf
            self.beats_lag = False
            self._history.clear()

    def after_restart(self, lag: float, time: float) -> None:
        """An earlier run of the service may have written until `time`, and had measured `lag`."""
        self.lag, self._measured = lag, True
        self.raise_barrier(time)

    def saw_effect(self, lag: float) -> None:
        """A write that shows in no tag of its own, such as a command, has shown in another."""
        self.lag, self._measured = max(self.lag, lag), True

    def raise_barrier(self, time: float) -> None:
        self.barrier = max(self.barrier, self._next(time))

    def sending(self, role: str, value: float, time: float) -> Written:
        """For a write that will show in its tag as `value`."""
        history = self._history.setdefault(role, [])
        if role in self._strangers:
            history.append(Written(role, self._strangers.pop(role), -math.inf, self._next(time)))
        while len(history) > 2 and history[1].answered < min(time - MEMORY, self._echoed):
            del history[0]
        history.append(write := Written(role, value, self._next(time)))
        write.landed = write.sent
        return write

    def answered(self, write: Written, outcome: Outcome, time: float) -> None:
        write.answered, write.acknowledged = self._next(time), outcome is Outcome.CONFIRMED
        if outcome is Outcome.REFUSED:
            self._history[write.role].remove(write)
        elif not write.is_beat:  # a beat may share a batch with another write, and overtake it
            self.barrier = write.landed = write.answered

    def _next(self, time: float) -> float:
        """No two events share a time, so that times can tell their order."""
        self._stamp = max(time, math.nextafter(self._stamp, math.inf))
        return self._stamp

    def date(self, poll: Poll) -> ReadAge:
        """Call it for every read: it also learns the lag."""
        values, strangers, floor = poll.values, self._strangers, poll.asked - self.horizon
        strangers.update(
            {role: values[role] for role in values.keys() - poll.faults} if poll.faults else values
        )
        settled = floor if floor < self._echoed else self._echoed
        echo = newest = -math.inf  # of the writes that it shows: the last to land, and to be sent
        replaced: list[Written] = []  # writes that the poll does not show
        for role, history in self._history.items():
            if not history or not math.isfinite(shown := values.get(role, math.nan)):
                continue
            oldest: Written | None = history[-1]
            if history[-1].value != shown or history[-1].answered > settled:
                oldest, successor = self._find(role, shown, poll, settled)
                if successor:
                    replaced.append(successor)
            if oldest is None:
                continue
            del strangers[role]
            if oldest.sent > -math.inf:
                if not oldest.shown or oldest.missed_for > self.lag:
                    self._learn_from(oldest)
                if oldest.landed > echo:
                    echo = oldest.landed
                if oldest.sent > newest and (self.beats_lag or role != HEARTBEAT):
                    newest = oldest.sent
        self._echoed = max(self._echoed, echo)
        self._note_pv(poll)
        return self._age(poll, floor, echo, max(0.0, poll.time - newest), replaced)

    def _note_pv(self, poll: Poll) -> None:
        if (pv := poll.values.get("pv", math.nan)) != self._pv:
            self._pv, self._pv_moved = pv, max(self._pv_moved, poll.asked)

    def _learn_from(self, write: Written) -> None:
        """A write that was repeated may have been dropped, and its wait is then no lag."""
        if write.missed_for > self.lag:
            alike = (each for each in self._history[write.role] if same(each.value, write.value))
            if max(alike, key=lambda each: each.sent) is write:
                self.lag = max(self.lag, write.missed_for)
        self._measured = write.shown = True

    def _find(
        self, role: str, shown: float, poll: Poll, settled: float
    ) -> tuple[Written | None, Written | None]:
        """The oldest entry that may explain `shown`, and the write that ended the newest such."""
        oldest = successor = later = None
        beat = role == HEARTBEAT and shown != 0
        for entry in reversed(self._history.get(role, ())):
            if entry.sent > poll.answered + 1e-6:
                continue
            if later and not beat and later.answered <= settled:
                break
            if same(entry.value, shown):
                if oldest and later and not same(later.value, shown):
                    self._may_have_missed(later, poll)
                oldest, successor = entry, successor if oldest else later
                if beat:
                    break
            later = entry
        return oldest, successor

    def _may_have_missed(self, write: Written, poll: Poll) -> None:
        """The read is older than the write, or newer than its undoing. It counts if it shows."""
        if write.acknowledged and not write.shown and write.answered > self._echoed:
            write.missed_for = max(write.missed_for, poll.asked - write.answered)

    def _age(
        self, poll: Poll, floor: float, echo: float, most: float, replaced: list[Written]
    ) -> ReadAge:
        if not replaced and self._missed <= self._echoed:
            return ReadAge(echo if echo > floor else floor, 0.0, most)
        least, behind, unshown, overdue = 0.0, set(), {}, False
        for write in replaced:
            late = poll.asked - write.answered if write.acknowledged else 0.0
            # Each tag may have an age of its own, so only time shows that it is not behind.
            kept_up = write.shown or write.role == HEARTBEAT
            unseen = write.answered > (self._echoed if kept_up else min(floor, self._echoed))
            if write.answered > floor:
                behind.add(write.role)
            if write.role == HEARTBEAT and poll.values[HEARTBEAT] != 0:
                self.lag, overdue = max(self.lag, late), late > 0
                self.beats_lag |= overdue
                least = max(least, late)
            elif unseen or write.role in behind - {HEARTBEAT}:  # a 0 may be the watchdog's
                least = max(least, late)
            if unseen or write.role in behind - {HEARTBEAT}:
                write.missed_for = max(write.missed_for, late)
            if unseen and late > 0:
                self._missed = max(self._missed, write.answered)
            if unseen and write.acknowledged and write.role != HEARTBEAT:
                unshown[write.role] = self._history[write.role][-1].value
        if overdue:
            floor = -math.inf
        elif self._missed > self._echoed:  # the cache may have stopped, unless the PV still moves
            floor = min(floor, self._pv_moved - self.horizon)
        behind.discard(HEARTBEAT)
        return ReadAge(max(floor, echo), least, max(most, least), frozenset(behind), unshown)

    def beat_is_prompt(self, shown: float, asked: float) -> bool:
        """Whether a read shows the last heartbeat that had been written when it was asked for."""
        if not (beats := self._history.get(HEARTBEAT)):
            return False
        if beats[-1].value == shown:
            return True
        return len(beats) > 1 and beats[-2].value == shown and beats[-1].answered >= asked

    def is_certain(self, age: ReadAge) -> bool:
        """Whether the read is known to be newer than every write. Only such a one confirms."""
        return age.as_of >= self.barrier and not age.behind

    def is_current(self, age: ReadAge) -> bool:
        """Whether a plan may rest on the read: it is certain, or no read has yet been late."""
        prompt = self._measured and not (self.lag or age.least or age.behind)
        return prompt or self.is_certain(age)
