"""A soft PLC: many loops, tags by name, and no clock of its own."""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from edgetune_sim.blocks.block import Outcome, Value
from edgetune_sim.cache import ReadCache
from edgetune_sim.loop import Loop, Quality
from edgetune_sim.spec import LoopSpec

DEFAULT_TYPES = {bool: "bool", int: "int16", float: "float32"}


class UnknownTag(LookupError):
    pass


class Write(NamedTuple):
    """A client's write: the value it sent, and what became of it."""

    time: float
    tag: str
    value: Value
    outcome: Outcome


@dataclass
class _WriteFault:
    outcome: Outcome
    bounds: tuple[float, float]
    skip: int
    times: float

    def strikes(self) -> bool:
        self.skip -= 1
        return -self.times <= self.skip < 0


class SoftPlc:
    """Tags are "LOOP.Member", in engineering units. Every loop has run its scan at time 0.

    A write shows in its tag at once and acts at the loop's next scan. `history` and `log`
    bound the scans kept for each loop and the writes kept in all; 0 keeps none.
    """

    def __init__(
        self, loops: Iterable[LoopSpec] = (), *, history: int = 20_000, log: int = 200_000
    ) -> None:
        self.time = 0.0
        self.loops: dict[str, Loop] = {}
        self.writes: deque[Write] = deque(maxlen=log)
        self._tags: dict[str, tuple[Loop, str]] = {}
        self._write_faults: dict[str, _WriteFault] = {}
        self._events: list[tuple[float, int, Callable[[], object]]] = []
        self._order = itertools.count()
        self._cache: ReadCache | None = None
        for spec in loops:
            if spec.name in self.loops:
                raise ValueError(f"two loops are called {spec.name!r}")
            loop = self.loops[spec.name] = Loop(spec, history)
            loop.on_operate = self._note_all
            self._tags |= {f"{spec.name}.{member}": (loop, member) for member in loop.block.tags}

    @property
    def tags(self) -> list[str]:
        return list(self._tags)

    def advance_to(self, time: float) -> None:
        """Run every scan and scheduled action up to and including `time`. It never goes back."""
        while self._events and self._events[0][0] <= time:
            due, _, action = heapq.heappop(self._events)
            self._run_scans(due)
            action()
            self._note_all()
        self._run_scans(time)

    def schedule(self, time: float, action: Callable[[], object]) -> None:
        heapq.heappush(self._events, (time, next(self._order), action))

    def read(self, tag: str) -> Value:
        loop, member = self.locate(tag)
        return loop.block.tags[member]

    def quality(self, tag: str) -> Quality:
        loop, member = self.locate(tag)
        return loop.quality if member == loop.block.PV else Quality.GOOD

    def lag_reads(
        self, lag: float = 0.0, *, jitter: float = 0.0, refresh: float = 0.0, seed: int = 0
    ) -> None:
        """Serve clients' reads from a cache, as ReadCache describes. All zeros end the fault."""
        self._cache = ReadCache(lag, jitter, refresh, seed) if lag or jitter or refresh else None
        self.begin_read()

    def begin_read(self) -> None:
        """A client's request begins: all that it is `served` is of one moment."""
        self._note_all()
        if self._cache:
            self._cache.begin_read(self.time)

    def _note_all(self) -> None:
        if self._cache:
            for loop in self.loops.values():
                self._cache.note(loop, self.time)

    def served(self, tag: str) -> tuple[Value, Quality]:
        """What a client's read gets, which may be older than what `read` gives."""
        if self._cache is None:
            return self.read(tag), self.quality(tag)
        loop, member = self.locate(tag)
        image = self._cache.image(loop)
        return image.tags[member], image.quality if member == loop.block.PV else Quality.GOOD

    def writable(self, tag: str) -> bool:
        loop, member = self.locate(tag)
        return loop.block.writable(member)

    def type_of(self, tag: str) -> str:
        """How a server stores the tag unless told otherwise."""
        loop, member = self.locate(tag)
        return loop.block.TYPES.get(member) or DEFAULT_TYPES[type(loop.block.tags[member])]

    def write(self, tag: str, value: Value) -> Outcome:
        """A client's write, logged. Only REFUSED is visible to the client without reading back."""
        outcome = self._apply(tag, value)
        self.writes.append(Write(self.time, tag, value, outcome))
        if self._cache:
            self._cache.note(self.locate(tag)[0], self.time)
        return outcome

    def log_refusal(self, tag: str, value: Value) -> None:
        """Record a write that a server turned away before it reached the tag."""
        self.writes.append(Write(self.time, tag, value, Outcome.REFUSED))

    def fault_writes(
        self,
        tag: str,
        outcome: Outcome | str,
        *,
        low: float = -math.inf,
        high: float = math.inf,
        skip: int = 0,
        times: int | None = None,
    ) -> None:
        """Have `times` writes to a tag (all, if None) refused, dropped or clamped.

        The first `skip` writes pass. The outcome "applied" ends the fault.
        """
        self.locate(tag)
        count = math.inf if times is None else times
        self._write_faults[tag] = _WriteFault(Outcome(outcome), (low, high), skip, count)

    def locate(self, tag: str) -> tuple[Loop, str]:
        try:
            return self._tags[tag]
        except KeyError:
            raise UnknownTag(f"the PLC has no tag {tag!r}") from None

    def strangers(self, names: Iterable[str]) -> set[str]:
        """Those names that are neither a tag nor a member of any loop."""
        return set(names) - self._tags.keys() - {member for _, member in self._tags.values()}

    def _apply(self, tag: str, value: Value) -> Outcome:
        loop, member = self.locate(tag)
        block = loop.block
        fits = math.isfinite(value) or isinstance(block.tags[member], float)
        if not (fits and block.writable(member)):
            return Outcome.REFUSED
        fault = self._write_faults.get(tag)
        if fault and fault.strikes():
            if fault.outcome in (Outcome.REFUSED, Outcome.DROPPED):
                return fault.outcome
            low, high = fault.bounds
            if fault.outcome is Outcome.CLAMPED and not low <= value <= high:
                outcome = block.write(member, min(max(value, low), high))
                return Outcome.CLAMPED if outcome is Outcome.APPLIED else outcome
        return block.write(member, value)

    def _run_scans(self, time: float) -> None:
        if time > self.time:
            self.time = time
            for loop in self.loops.values():
                while self._cache and (scan := loop.time + loop.spec.sample_time) <= time:
                    loop.advance_to(scan)
                    self._cache.note(loop, scan)
                loop.advance_to(time)
