"""Writing one loop's tags. Every write to a PLC goes through here, and needs a lease."""

from collections.abc import Callable

from edgetune.plc.controllers.interface import Plan, Scan, Write
from edgetune.plc.links.link import Outcome
from edgetune.service.acquisition.connection import PlcConnection
from edgetune.service.acquisition.freshness import HEARTBEAT, same
from edgetune.service.acquisition.loop_reader import LoopReader, WriteFailed
from edgetune.service.acquisition.stream import Poll
from edgetune.service.runtime.tasks import now

# Told of each write that matters: the write, the value before it, and what became of it.
WriteListener = Callable[[Write, float | None, Outcome], None]


class LeaseEnded(Exception):
    """A fault in edgetune itself: a writer was used after its lease had been released."""


class LoopWriter:
    """It tells `reader` of each write, so that later reads can be dated against it."""

    def __init__(self, reader: LoopReader, connection: PlcConnection) -> None:
        self.reader, self._connection = reader, connection
        self._revoked = False

    def revoke(self) -> None:
        self._revoked = True

    async def send(
        self,
        write: Write,
        listener: WriteListener | None = None,
        *,
        deadline: float | None = None,
        routine: bool = False,
    ) -> None:
        """Raises WriteFailed if it is refused, and LinkDown if the link failed under it."""
        reader = self.reader
        if self._revoked:
            raise LeaseEnded(f"{write.role} of {reader.loop.id} was not written")
        tag, freshness = reader.controller.tags[write.role], reader.freshness
        before = reader.latest_full.values.get(write.role) if reader.latest_full else None
        outcome = Outcome.UNKNOWN
        if deadline is None:
            deadline = now() + reader.max_sample_gap
        shows = write.sticks and write.role in reader.full_tags
        written = freshness.sending(write.role, reader.stored(write), now()) if shows else None
        try:
            receipt = await self._connection.write(tag, write.value, deadline, routine=routine)
            outcome = receipt.outcome
        finally:
            if written:
                freshness.answered(written, outcome, now())
            elif outcome is not Outcome.REFUSED:
                freshness.raise_barrier(now())
            if write.role != HEARTBEAT and outcome is not Outcome.REFUSED:
                reader.write_in_flight = outcome is Outcome.UNKNOWN
            if listener:
                listener(write, before, outcome)
        if outcome is not Outcome.CONFIRMED:
            await reader.read_live()  # tells a lost link from a PLC that clamped or refused it
        if outcome is Outcome.REFUSED:
            raise WriteFailed(f"writing {write.role} ({tag}) was refused: {receipt.detail}")

    async def run(
        self,
        plan: Plan,
        listener: WriteListener | None = None,
        *,
        check: bool = True,
        deadline: Callable[[], float] | None = None,
        between: Callable[[Poll], None] | None = None,
    ) -> None:
        """Carry out a plan, up to the first write that fails or, with `check`, does not read back.

        `between` is shown the block between two writes, and may raise to stop the plan.
        """
        reader = self.reader
        seen: Poll | None = None
        for number, step in enumerate(plan):
            if isinstance(step, Scan):
                await reader.scan()
                seen = None
                continue
            if between and number:
                between(seen or await reader.read_now())
            await self.send(step, listener, deadline=deadline() if deadline else None)
            readable = check and step.sticks and step.role in reader.full_tags
            seen = await self._read_back(step) if readable else None

    async def _read_back(self, write: Write) -> Poll:
        """Wait for one write to show. What the whole plan was for is confirmed at its end."""
        reader, wanted = self.reader, self.reader.stored(write)
        poll = await reader.until(lambda poll: same(poll.values[write.role], wanted), sure=False)
        if not same(shown := poll.values[write.role], wanted):
            tag = reader.controller.tags[write.role]
            problem = f"{write.role} ({tag}) reads back as {shown:g}, not {wanted:g}"
            if write.role in reader.age(poll).unshown:
                lag = reader.freshness.horizon
                problem += f": the PLC drops the write, or reads lag by more than {lag:.3g} s"
            raise WriteFailed(problem)
        return poll
