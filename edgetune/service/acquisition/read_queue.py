"""Reads outside the schedule of polls. Those that wait together share a request."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence

from edgetune.plc.links.link import LinkDown, Tag
from edgetune.service.acquisition.stream import Poll
from edgetune.service.runtime.tasks import Tasks

Read = Callable[[Sequence[Mapping[str, Tag]]], Awaitable[list[Poll]]]


class ReadQueue:
    def __init__(self, read: Read, tasks: Tasks) -> None:
        self._read, self._tasks = read, tasks
        self._waiting: list[tuple[Mapping[str, Tag], asyncio.Future[Poll]]] = []
        self._reader: asyncio.Task[None] | None = None

    def put(self, tags: Mapping[str, Tag]) -> "asyncio.Future[Poll]":
        """A read that begins after this call. The future may fail with LinkDown."""
        answer: asyncio.Future[Poll] = asyncio.get_running_loop().create_future()
        self._waiting.append((tags, answer))
        if self._reader is None or self._reader.done():
            self._reader = self._tasks.keep_running(self._read_all)
        return answer

    async def _read_all(self) -> None:
        while reads := [(tags, each) for tags, each in self._waiting if not each.done()]:
            self._waiting, fault = [], "the link is closed"
            try:
                polls = await self._read([tags for tags, _ in reads])
                for (_, answer), poll in zip(reads, polls, strict=True):
                    if not answer.done():
                        answer.set_result(poll)
            except LinkDown as error:
                fault = str(error)
            finally:
                for _, answer in reads:
                    if not answer.done():
                        answer.set_exception(LinkDown(fault))
