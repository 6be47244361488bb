"""Telling the PLC's watchdog that a loop is being watched, and knowing when it no longer is."""

import asyncio

from edgetune.experiments.protocol import Trip
from edgetune.plc.controllers.interface import Write
from edgetune.plc.links.link import LinkDown
from edgetune.service.acquisition.loop_reader import StaleReads, WriteFailed
from edgetune.service.acquisition.loop_writer import LoopWriter
from edgetune.service.runtime.tasks import Tasks, now

PERIOD = 0.25  # seconds
# The beats of one PLC slow down, to the longest period, to take no more than this share of time.
SHARE, LONGEST_PERIOD = 0.05, 0.5
SLOT = 0.1  # seconds; beats that each cost a request go in small groups, which wake the PC less
BATCHED_TIME = 2e-4  # seconds that a beat costs when it shares a request
TOP = 32767
# Where reads lag, beats also date the samples. This share of a sample never repeats a phase.
DATING_SHARE = 0.618
SHORTEST_PERIOD = 0.05  # seconds


class Heartbeat:
    """Once it has lapsed it stays still: the watchdog may have acted, and a beat would hide that.

    A loop with no heartbeat tag keeps the same time unheard, so that a stall lapses it too.
    """

    def __init__(self, writer: LoopWriter) -> None:
        self._writer, self._reader = writer, writer.reader
        self._tasks = Tasks()
        self._last: float | None = None
        self._trouble: str | None = None

    def deadline(self) -> float:
        """The last moment for a write that rests on what has been seen of the loop so far."""
        return (
            (now() if self._last is None else self._last)
            + self._reader.max_sample_gap
            + LONGEST_PERIOD
        )

    def check(self, time: float | None = None) -> None:
        """Raises Trip if it has lapsed by `time`, which is now unless given."""
        if self._last is not None and (time or now()) > self.deadline():
            cause = self._trouble or "the computer or the link is overloaded"
            raise Trip(f"the heartbeat stalled for {now() - self._last:.1f} s: {cause}")

    @property
    def running(self) -> bool:
        return self._last is not None and now() <= self.deadline()

    async def start(self) -> None:
        """Raises StaleReads if its echo is too long in coming."""
        if self._last is not None:
            return
        reader = self._reader
        self._last, self._trouble = now(), None
        if reader.loop.has_watchdog:
            await self._writer.send(self._beat())
        self._tasks.spawn(self._keep_on())
        if not reader.loop.has_watchdog:
            return
        started = now()
        poll = await reader.until(lambda poll: poll.values["heartbeat"] > 0, sure=False)
        if not poll.values["heartbeat"] > 0:
            raise StaleReads(
                f"the heartbeat did not read back in {now() - started:.0f} s: reads lag by more "
                "than that, or the PLC drops what is written to it"
            )
        reader.check_lag(poll)

    def _beat(self) -> Write:
        """The count goes on from one job to the next, so that no old read can pass for an echo."""
        self._reader.beats += 1
        return Write("heartbeat", (self._reader.beats - 1) % TOP + 1)

    async def stop(self) -> None:
        """Stand still, which gives the watchdog its turn."""
        await self._tasks.cancel()
        self._last = None

    async def clear(self) -> None:
        """Tell the watchdog that the loop has been handed back."""
        if self._reader.loop.has_watchdog:
            await self._writer.run((Write("heartbeat", 0),))

    def _until_next(self) -> float:
        """Seconds to wait for the next beat."""
        reader, period = self._reader, PERIOD
        sample_time = reader.stream.period
        if reader.freshness.lag > sample_time / 4:
            period = max(SHORTEST_PERIOD, DATING_SHARE * min(sample_time, PERIOD))
        connection = reader.connection
        batched = connection.capabilities.batched_writes
        each = BATCHED_TIME if batched else max(connection.request_time, BATCHED_TIME)
        if (shortest := connection.polled_loops * each / SHARE) > period:
            period = PERIOD if shortest <= PERIOD else LONGEST_PERIOD
            if not batched:
                return period - (now() + period) % SLOT
        # On a common grid, so that the heartbeats of one PLC share a request.
        return period - (now() + 1e-3) % period + 1e-3

    async def _keep_on(self) -> None:
        while True:
            await asyncio.sleep(self._until_next())
            try:
                if self._reader.loop.has_watchdog and now() <= self.deadline():
                    await self._writer.send(self._beat(), deadline=self.deadline(), routine=True)
            except LinkDown as error:
                self._trouble = str(error)
                return
            except WriteFailed as error:
                self._trouble = str(error)
                continue
            if now() > self.deadline():
                return
            self._last, self._trouble = now(), None
