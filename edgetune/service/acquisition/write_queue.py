"""The writes that wait for one link.

Invariants:

- A write is sent once or not at all: never after its deadline, or once its caller has cancelled it.
- Every write gets a receipt, whatever the link's library raises.
- Routine writes, such as heartbeats, let other writes and polls go first, but nothing can starve.
"""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple

import structlog

from edgetune.plc.links.link import Capabilities, Link, Outcome, Receipt, Tag
from edgetune.service.acquisition.usual_time import UsualTime
from edgetune.service.runtime.tasks import Tasks, now

log = structlog.get_logger()

# Seconds that a write has waited, on a link where each costs a request. At first a routine one lets
# polls go first. But a late sample costs little, and a lapsed heartbeat ends the test.
BEHIND_POLLS = 0.1  # from here on it goes between a poll's requests
OVERDUE = 0.25  # the link is saturated, and the earliest deadline goes first
CRITICAL = 0.35  # polls wait for it, for this long at most
MOST_OVERTAKING = 3  # overdue routine writes before each of the others, which may restore a loop
_FAILED = Receipt(Outcome.UNKNOWN, "the link failed")


class _QueuedWrite(NamedTuple):
    tag: Tag
    value: float
    queued: float
    deadline: float
    receipt: "asyncio.Future[Receipt]"

    def answer(self, receipt: Receipt) -> None:
        if not self.receipt.done():
            self.receipt.set_result(receipt)


class WriteQueue:
    def __init__(
        self,
        name: str,
        link: Link,
        capabilities: Capabilities,
        tasks: Tasks,
        fault: Callable[[], str | None],
    ) -> None:
        """`fault` says why the link is down, if it is."""
        self.request_time = UsualTime()
        self._name, self._link, self._tasks, self._fault = name, link, tasks, fault
        self._batched = capabilities.batched_writes
        self._urgent: deque[_QueuedWrite] = deque()
        self._routine: deque[_QueuedWrite] = deque()
        self._in_flight: list[_QueuedWrite] = []
        self._sender: asyncio.Task[None] | None = None
        self._polls = 0  # under way
        self._sending = asyncio.Lock()
        self._caught_up = asyncio.Event()

    def put(
        self, tag: Tag, value: float, deadline: float, *, routine: bool
    ) -> "asyncio.Future[Receipt]":
        """Writes that are asked for together share a request, if the link can do that."""
        loop = asyncio.get_running_loop()
        write = _QueuedWrite(tag, value, loop.time(), deadline, loop.create_future())
        (self._routine if routine else self._urgent).append(write)
        if not routine or self._routine_is_due():
            self._wake()
        return write.receipt

    async def drain(self) -> None:
        """Wait for the response to any write that was cancelled when the link already had it."""
        if any(write.receipt.cancelled() for write in self._in_flight):
            async with self._sending:
                pass

    @property
    def backlog(self) -> float:
        """Seconds for which the oldest write has waited; 0 on a link that batches them."""
        oldest = [queue[0].queued for queue in (self._urgent, self._routine) if queue]
        return now() - min(oldest) if oldest and not self._batched else 0.0

    async def catch_up(self, backlog: float) -> None:
        """Leave the link to the writes for a while, if they are this far behind."""
        if self.backlog > backlog:
            self._wake()
            self._caught_up.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(CRITICAL):
                    await self._caught_up.wait()

    @asynccontextmanager
    async def polling(self) -> AsyncIterator[None]:
        """Around a scheduled poll."""
        await self.catch_up(CRITICAL)
        self._polls += 1
        try:
            yield
        finally:
            self._polls -= 1
            self._wake()

    def _wake(self) -> None:
        if (self._urgent or self._routine) and (self._sender is None or self._sender.done()):
            self._sender = self._tasks.keep_running(self._send_all)

    def _routine_is_due(self) -> bool:
        if not self._routine:
            return False
        return self._batched or not self._polls or now() - self._routine[0].queued > BEHIND_POLLS

    def _routine_is_more_pressing(self) -> bool:
        """When the link is saturated, the earliest deadline goes first."""
        if not (self._routine and self._urgent) or self.backlog <= OVERDUE:
            return False
        return self._routine[0].deadline < self._urgent[0].deadline

    async def _send_all(self) -> None:
        while self._urgent or self._routine_is_due():
            await self._send(self._urgent)
            if self._routine_is_due():
                await self._send(self._routine)
            for _ in range(MOST_OVERTAKING):
                if self._routine_is_more_pressing():
                    await self._send(self._routine)
            if self.backlog < BEHIND_POLLS:
                self._caught_up.set()

    async def _send(self, queue: deque[_QueuedWrite]) -> None:
        """One request's worth of the queue."""
        if not queue:
            return
        async with self._sending:
            writes = due = [queue.popleft() for _ in range(len(queue) if self._batched else 1)]
            self._in_flight = writes
            try:
                while due := self._still_due(due):
                    await self._deliver(due)
            except Exception:  # a library's surprise must not strand the writes behind these
                log.exception("a write failed unexpectedly", plc=self._name)
            finally:
                self._in_flight = []
                for write in writes:
                    write.answer(_FAILED)

    def _still_due(self, writes: list[_QueuedWrite]) -> list[_QueuedWrite]:
        """Refuses those that may no longer be sent, and returns those without a receipt."""
        fault, time = self._fault(), now()
        for write in writes:
            if fault or write.deadline < time:
                write.answer(Receipt(Outcome.REFUSED, fault or "it was not sent in time"))
        return [write for write in writes if not write.receipt.done()]

    async def _deliver(self, writes: list[_QueuedWrite]) -> None:
        """The link is given the earliest deadline, so that no write is sent late.

        A write that was held back only by another's deadline gets no receipt, and goes next.
        """
        deadline, began = min([write.deadline for write in writes]), now()
        receipts = await self._link.write([(write.tag, write.value) for write in writes], deadline)
        passed = (ended := now()) > deadline
        if len(writes) == 1:
            self.request_time.note(ended - began)
        for write, receipt in zip(writes, receipts, strict=True):
            if not (passed and receipt.unsent and write.deadline > deadline):
                write.answer(receipt)
