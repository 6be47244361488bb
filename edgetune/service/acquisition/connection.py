"""One PLC: keeps its link up, polls it on a fixed schedule and sends its writes."""

import asyncio
import itertools
import math
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import structlog

from edgetune.plc.links.link import Link, LinkDown, Outcome, Reading, Receipt, Tag
from edgetune.service.runtime.metrics import Metrics
from edgetune.service.runtime.tasks import SURPRISES, Tasks, being_cancelled, log_surprise, now

log = structlog.get_logger()

RECONNECT_DELAYS = (0.1, 2.0)  # seconds, first and longest: a loop may be waiting to be restored
_SMOOTHING = 0.05  # of the lateness average, per poll
_FINEST_SCALE = 0.1  # seconds: against less, any computer's jitter would pass for overload
_CROWD = 16  # polled loops
_FAILED = Receipt(Outcome.UNKNOWN, "the link failed")


@dataclass(frozen=True, slots=True)
class Poll:
    """Tag values by role. A role with a fault reads NaN."""

    asked: float
    answered: float
    values: Mapping[str, float]
    faults: Mapping[str, str]

    @property
    def time(self) -> float:
        return (self.asked + self.answered) / 2

    @classmethod
    def of(
        cls, asked: float, answered: float, roles: Mapping[str, Tag], readings: Iterator[Reading]
    ) -> "Poll":
        values, faults = {}, {}
        for role, reading in zip(roles, readings, strict=False):
            values[role] = reading.value
            if reading.fault:
                faults[role] = reading.fault
        return cls(asked, answered, values, faults)


class Subscription:
    """The scheduled polls of one loop."""

    def __init__(self, tags: Mapping[str, Tag]) -> None:
        self.tags = tags
        self.queue: asyncio.Queue[Poll | LinkDown] = asyncio.Queue()

    async def next(self) -> Poll:
        """Raises LinkDown."""
        poll = await self.queue.get()
        if isinstance(poll, LinkDown):
            raise LinkDown(str(poll))
        return poll


@dataclass(frozen=True, slots=True)
class _Order:
    tag: Tag
    value: float
    deadline: float
    receipt: "asyncio.Future[Receipt]"

    def answer(self, receipt: Receipt) -> None:
        if not self.receipt.done():
            self.receipt.set_result(receipt)


class PlcConnection:
    def __init__(
        self,
        name: str,
        link: Link,
        metrics: Metrics,
        *,
        one_write_per_request: bool = False,
        shared_line_delay: float = 0.0,
    ) -> None:
        """`singly` says that the link spends a request on each write, and
        `hold_up` for how many seconds a silent neighbour may keep it waiting."""
        self.name, self.shared_line_delay = name, shared_line_delay
        self.fault: str | None = "not connected yet"
        self.tried = asyncio.Event()  # the first attempt to connect is over
        self._link = link
        self._probe: list[Tag] = []
        self._logged: deque[str] = deque(maxlen=32)  # this outage's reasons, which may alternate
        self._metrics = metrics.of_link(name)
        self._up, self._down = asyncio.Event(), asyncio.Event()
        self._feeds: dict[float, list[Subscription]] = {}
        self._lateness: dict[float, tuple[float, float]] = {}
        self._questions: list[tuple[Mapping[str, Tag], asyncio.Future[Poll]]] = []
        self._orders: list[_Order] = []
        self._routine: list[_Order] = []
        self._one_write_per_request = one_write_per_request
        self._reader: asyncio.Task[None] | None = None
        self._writer: asyncio.Task[None] | None = None
        self._sending = asyncio.Lock()
        self._tasks = Tasks()

    @property
    def lateness(self) -> float:
        """How late polls have lately been, as a share of their period."""
        return max((overall for overall, _ in self._lateness.values()), default=0.0)

    @property
    def own_lateness(self) -> float:
        """The part of `lateness` that is this computer's doing, and not a slow PLC's."""
        return max((own for _, own in self._lateness.values()), default=0.0)

    @property
    def crowded(self) -> bool:
        """Whether routine writes, at a request each, would take much of the link's time."""
        return self._one_write_per_request and sum(map(len, self._feeds.values())) > _CROWD

    def probe_with(self, tag: Tag) -> None:
        """Offer a tag to read after each connection, to see that the PLC responds."""
        self._probe = self._probe or [tag]

    def open(self) -> None:
        self._tasks.keep_running(self._stay_connected)

    async def close(self) -> None:
        await self._tasks.cancel()
        await self._hang_up()

    async def connected(self) -> None:
        """Wait until the PLC has responded on the present connection."""
        await self._up.wait()

    async def _stay_connected(self) -> None:
        delay, longest = RECONNECT_DELAYS
        while True:
            self._mark(await self._connect())
            since = now()
            await self._down.wait()
            if now() - since > longest:  # else it connects only to fail, so keep backing off
                delay = RECONNECT_DELAYS[0]
            await self._hang_up()
            await asyncio.sleep(delay)
            delay = min(2 * delay, longest)

    async def _connect(self) -> str | None:
        """Returns the fault, or None once the PLC has responded."""
        try:
            await self._link.connect()
            await self._link.read(self._probe)  # a gateway or a serial port opens with no PLC
        except LinkDown as error:
            return str(error) or repr(error)
        except SURPRISES as error:
            if being_cancelled():
                raise
            if repr(error) not in self._logged:  # one traceback, and not one for each attempt
                log_surprise("connecting failed unexpectedly", error, plc=self.name)
            return repr(error)
        return None

    async def _hang_up(self) -> None:
        try:
            await self._link.close()
        except SURPRISES as error:
            if being_cancelled():
                raise
            log_surprise("closing a link failed unexpectedly", error, plc=self.name)

    def _mark(self, fault: str | None) -> None:
        if fault != self.fault and fault not in self._logged:
            log.info("link down" if fault else "link up", plc=self.name, reason=fault)
            if fault:
                self._logged.append(fault)
            else:
                self._logged.clear()
        if fault and not self.fault:  # it may be up again by the next poll, and tests must know
            for feed in itertools.chain(*self._feeds.values()):
                feed.queue.put_nowait(LinkDown(fault))
        self.fault = fault
        (self._down if fault else self._up).set()
        (self._up if fault else self._down).clear()
        self._metrics.up.set(fault is None)
        self.tried.set()

    async def read(self, loops: Sequence[Mapping[str, Tag]]) -> list[Poll]:
        """The tags of several loops in one batch. Raises LinkDown."""
        if self.fault:
            raise LinkDown(self.fault)
        asked = now()
        try:
            wanted = [tag for tags in loops for tag in tags.values()]
            if len(found := await self._link.read(wanted)) != len(wanted):
                raise LinkDown(f"the link gave {len(found)} readings for {len(wanted)} tags")
        except LinkDown as error:
            self._mark(self.fault or str(error) or repr(error))
            raise
        except Exception as error:  # a library's surprise must not leave a test unsampled
            log.exception("a read failed unexpectedly", plc=self.name)
            self._mark(self.fault or repr(error))
            raise LinkDown(repr(error)) from error
        answered, readings = now(), iter(found)
        self._metrics.round_trip.observe(answered - asked)
        return [Poll.of(asked, answered, tags, readings) for tags in loops]

    async def read_batched(self, tags: Mapping[str, Tag]) -> Poll:
        """A read begun after this call, shared with other loops that ask. Raises LinkDown."""
        answer: asyncio.Future[Poll] = asyncio.get_running_loop().create_future()
        self._questions.append((tags, answer))
        if self._reader is None or self._reader.done():
            self._reader = self._tasks.keep_running(self._answer_questions)
        return await answer

    async def _answer_questions(self) -> None:
        while questions := [(tags, each) for tags, each in self._questions if not each.done()]:
            self._questions, fault = [], "the link is closed"
            try:
                polls = await self.read([tags for tags, _ in questions])
                for (_, answer), poll in zip(questions, polls, strict=True):
                    if not answer.done():
                        answer.set_result(poll)
            except LinkDown as error:
                fault = str(error)
            finally:
                for _, answer in questions:
                    if not answer.done():
                        answer.set_exception(LinkDown(fault))

    @contextmanager
    def subscribe(self, tags: Mapping[str, Tag], period: float) -> Iterator[Subscription]:
        """Poll `tags` every `period`, in one batch with every other loop of that period."""
        if period not in self._feeds:
            self._feeds[period] = []
            self._tasks.keep_running(partial(self._poll, period))
        feed = Subscription(tags)
        self._feeds[period].append(feed)
        try:
            yield feed
        finally:
            self._feeds[period].remove(feed)

    async def _poll(self, period: float) -> None:
        start = due = answered = now()
        tick, overall, own, scale = 0, 0.0, 0.0, max(period, _FINEST_SCALE)
        while feeds := list(self._feeds[period]):
            late, held_up = max(0.0, now() - due), max(0.0, now() - max(due, answered))
            self._metrics.lateness.observe(late)
            overall += _SMOOTHING * (min(late / scale, 1.0) - overall)
            own += _SMOOTHING * (min(held_up / scale, 1.0) - own)
            self._lateness[period] = overall, own
            await self._serve(feeds)
            answered = now()
            # Ticks already past are dropped but for the latest. Lateness counts from the first.
            due = start + (tick + 1) * period
            tick = max(tick + 1, math.floor((now() - start) / period))
            await asyncio.sleep(start + tick * period - now())
        del self._feeds[period]
        self._lateness.pop(period, None)

    async def _serve(self, feeds: list[Subscription]) -> None:
        polls: Sequence[Poll | LinkDown]
        try:
            polls = await self.read([feed.tags for feed in feeds])
        except LinkDown as error:
            polls = [error] * len(feeds)
        for place, feed in enumerate(feeds):
            feed.queue.put_nowait(polls[place])

    async def write(
        self, tag: Tag, value: float, deadline: float, *, routine: bool = False
    ) -> Receipt:
        """Writes asked for together go in one batch. One cancelled while queued is never sent.

        A `routine` write, such as a heartbeat, lets the others go first.
        """
        order = _Order(tag, value, deadline, asyncio.get_running_loop().create_future())
        (self._routine if routine else self._orders).append(order)
        if self._writer is None or self._writer.done():
            self._writer = self._tasks.keep_running(self._send_all)
        return await order.receipt

    async def drain(self) -> None:
        """Wait out any write that is on its way, so that the next read shows what became of it."""
        async with self._sending:
            pass

    async def _send_all(self) -> None:
        while self._orders or self._routine:
            # One routine write for each of the others, so that neither kind can starve.
            owed = await self._send(self._orders)
            while self._routine and (owed > 0 or not self._orders):
                owed -= await self._send(self._routine, 1 if self._one_write_per_request else None)

    async def _send(self, queue: list[_Order], most: int | None = None) -> int:
        """Returns how many were taken from the queue."""
        async with self._sending:
            orders = due = queue[:most]
            del queue[:most]
            try:
                while due := self._still_due(due):
                    await self._deliver(due)
            except Exception:  # a library's surprise must not strand the writes behind these
                log.exception("a write failed unexpectedly", plc=self.name)
            finally:
                for order in orders:
                    order.answer(_FAILED)
            return len(orders)

    def _still_due(self, orders: list[_Order]) -> list[_Order]:
        """Refuses those that may no longer be sent, and returns those without a receipt."""
        for order in orders:
            if self.fault or order.deadline < now():
                order.answer(Receipt(Outcome.REFUSED, self.fault or "it was not sent in time"))
        return [order for order in orders if not order.receipt.done()]

    async def _deliver(self, orders: list[_Order]) -> None:
        """The link is given the earliest deadline, so that no write is sent late.

        A write that was held back only by another's deadline gets no receipt, and goes next.
        """
        deadline = min(order.deadline for order in orders)
        receipts = await self._link.write([(order.tag, order.value) for order in orders], deadline)
        passed = now() > deadline
        for order, receipt in zip(orders, receipts, strict=True):
            if not (passed and receipt.unsent and order.deadline > deadline):
                order.answer(receipt)
