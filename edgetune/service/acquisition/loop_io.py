"""One loop's tags on its PLC. Every write to a PLC goes through here."""

import asyncio
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager

from edgetune.plc.controllers.interface import Plan, Scan, Status, Values, Write
from edgetune.plc.links.link import Outcome
from edgetune.service.acquisition.connection import PlcConnection, Poll, Subscription
from edgetune.service.acquisition.freshness import (
    FIRST_HORIZON,
    HEARTBEAT,
    USUAL_HORIZON,
    Freshness,
    ReadAge,
    same,
)
from edgetune.service.config.loop import Loop
from edgetune.service.runtime.tasks import now

READ_BACK_TIME = 1.0  # seconds that a block may take to act on a write, beyond three scans
_READ_BACK_TRIES = 10
HICCUP = 1.0  # seconds for which any computer may be busy now and then

# Told of each write that matters: the write, the value before it, and what became of it.
WriteListener = Callable[[Write, float | None, Outcome], None]


class WriteFailed(Exception):
    """The PLC refused a write, or does not show what was written."""


class BadTag(WriteFailed):
    """A tag that a write rests on cannot be read."""


class StaleReads(WriteFailed):
    """Reads are too old to act on, or to confirm anything."""


class LoopIO:
    def __init__(self, loop: Loop, connection: PlcConnection) -> None:
        self.loop = loop
        self.connection = connection
        self.controller = controller = loop.controller
        connection.probe_with(controller.tags["pv"])
        self.full_tags = {role: controller.tags[role] for role in controller.readable}
        self.live_tags = {role: controller.tags[role] for role in controller.live}
        self.latest: Poll | None = None  # of the live tags at least
        self.latest_full: Poll | None = None
        self.freshness = Freshness()
        self.mode_written = -math.inf  # when edgetune last asked for a mode
        self.beats = 0  # of the heartbeat, so far
        self._decoded: tuple[Poll, Status] | None = None
        self._dated: tuple[Poll, ReadAge] | None = None
        self._observers: list[Callable[[Poll], None]] = []
        self._unanswered = False  # a write may still be on its way

    @property
    def max_sample_gap(self) -> float:
        """The longest gap between samples over which a test can still be called watched."""
        period = self.loop.settings.sample_time
        return period + max(3 * period, HICCUP) + self.connection.shared_line_delay

    @property
    def most_lag(self) -> float:
        """The age of reads, in seconds, beyond which the loop is not moved."""
        return USUAL_HORIZON + 2 * self.loop.settings.sample_time

    def subscribe(self) -> AbstractContextManager[Subscription]:
        return self.connection.subscribe(self.live_tags, self.loop.settings.sample_time)

    async def read_now(self) -> Poll:
        """Every readable tag, at whatever age. Raises LinkDown."""
        self.latest_full = await self.connection.read_batched(self.full_tags)
        return self._observed(self.latest_full)

    async def read_live(self) -> Poll:
        """The live tags, at whatever age. Raises LinkDown."""
        return self._observed(await self.connection.read_batched(self.live_tags))

    async def read(self) -> Poll:
        """Every readable tag, new enough to plan on. Raises LinkDown or StaleReads."""
        return await self.until(lambda poll: self.freshness.is_current(self.age(poll)), sure=False)

    async def read_certain(self) -> Poll:
        """Every readable tag, known to be newer than each write. Raises LinkDown or StaleReads."""
        return await self.until(lambda _: True)

    def _observed(self, poll: Poll) -> Poll:
        self.latest = poll
        self.age(poll)
        for observer in self._observers:
            observer(poll)
        return poll

    @contextmanager
    def observing(self, observer: Callable[[Poll], None]) -> Iterator[None]:
        """Show `observer` every read: an old one may hold what a write has since overwritten."""
        self._observers.append(observer)
        try:
            yield
        finally:
            self._observers.remove(observer)

    def age(self, poll: Poll) -> ReadAge:
        if self._dated is None or self._dated[0] is not poll:
            self._dated = poll, self.freshness.date(poll)
        return self._dated[1]

    def check_lag(self, poll: Poll) -> None:
        """Raises StaleReads if the poll is too old for the loop to be moved on it."""
        if (lag := self.age(poll).least) > self.most_lag:
            raise StaleReads(
                f"reads lag by {lag:.1f} s or more, and this loop tolerates {self.most_lag:.1f} s. "
                "Check the update rate of the gateway or server, and that the PLC takes each write"
            )

    def expected(self, poll: Poll) -> dict[str, float]:
        """The poll's good values, with each acknowledged write that no read has shown yet."""
        good = {role: value for role, value in poll.values.items() if role not in poll.faults}
        return good | dict(self.age(poll).unshown)

    async def drain(self) -> None:
        """Wait out any write that is on its way, so that a certain read shows what became of it."""
        await self.connection.drain()
        if self._unanswered:  # the network may have delivered it only just now
            self.freshness.raise_barrier(now())

    def status(self, poll: Poll) -> Status:
        if self._decoded is None or self._decoded[0] is not poll:
            self._decoded = poll, self.controller.status(poll.values)
        return self._decoded[1]

    def faults(self, poll: Poll, ignore: Iterable[str] = ()) -> str | None:
        """What is wrong with a poll's tags, in words."""
        faults = [
            f"tag {role} ({self.controller.tags[role]}) is bad: {fault}"
            for role, fault in poll.faults.items()
            if role not in ignore
        ]
        return "; ".join(faults) or None

    def after(self, plan: Plan, values: Values) -> Status:
        """What the block should show once `plan` is carried out."""
        held = {w.role: self._stored(w) for w in plan if isinstance(w, Write) and w.sticks}
        return self.controller.status({**values, **held})

    async def send(
        self,
        write: Write,
        witness: WriteListener | None = None,
        *,
        deadline: float | None = None,
        routine: bool = False,
    ) -> None:
        """Raises WriteFailed if it is refused, and LinkDown if the link failed under it."""
        tag, freshness = self.controller.tags[write.role], self.freshness
        before = self.latest_full.values.get(write.role) if self.latest_full else None
        outcome = Outcome.UNKNOWN
        if deadline is None:
            deadline = now() + self.max_sample_gap
        shows = write.sticks and write.role in self.full_tags
        written = freshness.sending(write.role, self._stored(write), now()) if shows else None
        try:
            receipt = await self.connection.write(tag, write.value, deadline, routine=routine)
            outcome = receipt.outcome
        finally:
            if written:
                freshness.answered(written, outcome, now())
            elif outcome is not Outcome.REFUSED:
                freshness.raise_barrier(now())
            if write.role != HEARTBEAT and outcome is not Outcome.REFUSED:
                self._unanswered = outcome is Outcome.UNKNOWN
            if witness:
                witness(write, before, outcome)
        if outcome is not Outcome.CONFIRMED:
            await self.read_live()  # tells a lost link from a PLC that clamped or refused it
        if outcome is Outcome.REFUSED:
            raise WriteFailed(f"writing {write.role} ({tag}) was refused: {receipt.detail}")

    async def run(
        self,
        plan: Plan,
        witness: WriteListener | None = None,
        *,
        check: bool = True,
        deadline: Callable[[], float] | None = None,
        heed: Callable[[Poll], None] | None = None,
    ) -> None:
        """Stops at the first write that fails or, with `check`, that does not read back.

        `heed` is shown the block between two writes, and may raise to stop the plan.
        """
        seen: Poll | None = None
        for number, step in enumerate(plan):
            if isinstance(step, Scan):
                await self.scan()
                seen = None
                continue
            if heed and number:
                heed(seen or await self.read_now())
            await self.send(step, witness, deadline=deadline() if deadline else None)
            readable = check and step.sticks and step.role in self.full_tags
            seen = await self._read_back(step) if readable else None

    async def scan(self) -> None:
        await asyncio.sleep(1.1 * self.controller.scan_time)  # a tenth for the PLC's own jitter
        if self.freshness.lag:  # then the next read may be from before that scan
            self.freshness.raise_barrier(now())

    async def until(self, condition: Callable[[Poll], bool], *, sure: bool = True) -> Poll:
        """The first full read that meets `condition` and, with `sure`, is newer than every write.

        Failing that, one from after the block has had its time. Raises LinkDown or StaleReads.
        """
        patience = READ_BACK_TIME + 3 * self.controller.scan_time
        started, pause = now(), min(self.controller.scan_time, patience / _READ_BACK_TRIES)
        give_up = started + patience + max(self.freshness.horizon, FIRST_HORIZON) + USUAL_HORIZON
        while True:
            age = self.age(poll := await self.read_now())
            if condition(poll) and (not sure or self.freshness.is_certain(age)):
                return poll
            if age.as_of >= started + patience and not age.behind:
                return poll
            if poll.asked > give_up:
                raise StaleReads(
                    f"reads lag by more than {poll.asked - started:.0f} s, or have stopped "
                    "refreshing: none shows what edgetune has written"
                )
            await asyncio.sleep(pause)

    async def _read_back(self, write: Write) -> Poll:
        """It lets a plan go on. What the plan was for is confirmed at its end."""
        wanted = self._stored(write)
        poll = await self.until(lambda poll: same(poll.values[write.role], wanted), sure=False)
        if not same(shown := poll.values[write.role], wanted):
            tag = self.controller.tags[write.role]
            problem = f"{write.role} ({tag}) reads back as {shown:g}, not {wanted:g}"
            if write.role in self.age(poll).unshown:
                lag = self.freshness.horizon
                problem += f": the PLC drops the write, or reads lag by more than {lag:.3g} s"
            raise WriteFailed(problem)
        return poll

    def _stored(self, write: Write) -> float:
        stored = self.controller.tags[write.role].stored(write.value)
        return write.value if stored is None else stored
