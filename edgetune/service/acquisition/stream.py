"""Reads of one loop's tags, and the stream in which they reach whoever subscribes."""

import asyncio
from array import array
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Generic, Never, TypeVar

from edgetune.plc.links.link import LinkDown, Tag

Other = TypeVar("Other")


class Poll:
    """One read of a loop's tags. Times are on the event loop's clock."""

    __slots__ = ("_roles", "_values", "answered", "asked", "faults", "numbers")

    def __init__(
        self,
        asked: float,
        answered: float,
        roles: Iterable[str],
        numbers: "array[float]",
        faults: Mapping[str, str],
    ) -> None:
        """`numbers` are in the order of `roles`. A role with a fault reads NaN."""
        self.asked, self.answered, self.numbers, self.faults = asked, answered, numbers, faults
        self._roles = roles
        self._values: dict[str, float] | None = None

    @property
    def values(self) -> Mapping[str, float]:
        """By role. Most polls of a test are never asked for it."""
        if self._values is None:
            self._values = dict(zip(self._roles, self.numbers, strict=True))
        return self._values

    @property
    def time(self) -> float:
        return (self.asked + self.answered) / 2


class Subscription(Generic[Other]):
    """One client's queue of a loop's polls. The client may put other events among them."""

    def __init__(self, since: float) -> None:
        self.since = since  # it gets no poll that was asked for before this time
        # Takes a poll on the spot if the client is waiting for one, which spares waking its task.
        self.handler: Callable[[Poll], None] | None = None
        self._queue: deque[Poll | LinkDown | Other] = deque()
        self._waiter: asyncio.Future[None] | None = None

    @property
    def has_newer_poll(self) -> bool:
        """Whether a poll, or the loss of the link, is waiting."""
        return bool(self._queue) and any(isinstance(each, Poll | LinkDown) for each in self._queue)

    def put(self, item: Poll | LinkDown | Other) -> None:
        if self._waiter is None or self._waiter.done():
            self._queue.append(item)
        elif self.handler and isinstance(item, Poll):
            self.handler(item)
        else:
            self._queue.append(item)
            self._waiter.set_result(None)

    async def next(self) -> Poll | Other:
        """Raises LinkDown."""
        if not self._queue:
            self._waiter = asyncio.get_running_loop().create_future()
            await self._waiter
        item = self._queue.popleft()
        if isinstance(item, LinkDown):
            raise LinkDown(str(item))
        return item


PollsOnly = Subscription[Never]


class SampleStream:
    """A loop's tags, polled once every `period` seconds however many clients subscribe."""

    def __init__(self, tags: Mapping[str, Tag], period: float) -> None:
        self.tags, self.period = tags, period
        self.latest: Poll | None = None  # scheduled or not
        self.subscribers: list[Subscription[Any]] = []

    def publish(self, poll: Poll | LinkDown, asked: float) -> None:
        if isinstance(poll, Poll):
            self.latest = poll
        for subscription in self.subscribers:
            if subscription.since <= asked:
                subscription.put(poll)
