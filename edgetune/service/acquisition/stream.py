"""Reads of one loop's tags, and the stream in which they reach whoever subscribes."""

import asyncio
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, Generic, NamedTuple, Never, TypeVar

from edgetune.plc.links.link import LinkDown, Tag

Other = TypeVar("Other")


class Poll(NamedTuple):
    """Tag values by role. A role with a fault reads NaN. Times are on the event loop's clock."""

    asked: float
    answered: float
    values: Mapping[str, float]
    faults: Mapping[str, str]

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
