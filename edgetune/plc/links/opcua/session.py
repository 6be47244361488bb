"""One OPC UA session, from its handshake to its first failure."""

import asyncio
import math
from contextlib import suppress
from functools import partial
from typing import Any

from asyncua import Client, ua
from asyncua.ua.ua_binary import struct_from_binary

from edgetune.plc.links.link import LinkDown
from edgetune.plc.links.opcua.encoded import ReadRequest, attribute
from edgetune.plc.links.opcua.endpoint import OpcUaEndpoint
from edgetune.plc.links.opcua.handshake import (
    SESSION_TIMEOUT,
    describe,
    hang_up,
    open_session,
    status_name,
)
from edgetune.plc.links.opcua.numbers import good_numbers
from edgetune.plc.links.opcua.tag import OpcUaTag
from edgetune.plc.links.sockets import NotSent

_IN_FLIGHT = 4  # requests; more would only wait inside the PLC, where they cannot be taken back
_LARGEST_BATCH = 1000  # nodes; the answer is decoded on the event loop
_TOO_BIG = (
    "BadTooManyOperations",
    "BadRequestTooLarge",
    "BadResponseTooLarge",
    "BadEncodingLimitsExceeded",
)
_NAMESPACES = ua.NodeId(ua.ObjectIds.Server_NamespaceArray)
_LIMITS = (
    ua.NodeId(ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead),
    ua.NodeId(ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite),
)


class TooBig(Exception):
    """The server refused a whole request for its size."""


def content(result: ua.DataValue) -> Any:
    """The value of an attribute; None if it could not be read."""
    return result.Value.Value if not result.StatusCode or result.StatusCode.is_good() else None


class Session:
    """A request that is not answered in time ends the session, even if its caller has gone."""

    def __init__(self, client: Client, endpoint: OpcUaEndpoint) -> None:
        self._client = client
        self._protocol = client.uaclient.protocol
        self._protocol.on_connection_lost = self._on_loss
        self._endpoint = endpoint
        self._loop = asyncio.get_running_loop()
        self._slots = asyncio.Semaphore(_IN_FLIGHT)
        self._orphans: set[asyncio.Future[Any]] = set()  # writes whose callers were cancelled
        self._upkeep: asyncio.Task[None] | None = None
        self._max_read = _LARGEST_BATCH
        self.max_write = _LARGEST_BATCH
        self.namespaces: list[str] = []
        self.lost: str | None = None

    @classmethod
    async def open(cls, endpoint: OpcUaEndpoint) -> "Session":
        session = cls(await open_session(endpoint), endpoint)
        try:
            await session._survey()
        except BaseException:
            session.drop("the link is closed")
            raise
        return session

    async def _survey(self) -> None:
        names, *limits = map(content, await self.read([*map(attribute, (_NAMESPACES, *_LIMITS))]))
        self.namespaces = names or []
        reads, writes = (limit or _LARGEST_BATCH for limit in limits)  # 0 means no limit
        self._max_read = min(self._max_read, reads)
        self.max_write = min(self.max_write, writes)
        self._upkeep = asyncio.create_task(self._keep_up(), name=f"upkeep {self._endpoint.url}")

    async def close(self) -> None:
        """Give the session's place back to the server, if it still listens."""
        try:
            if not self.lost:
                self.lost = "the link is closed"
                with suppress(Exception):
                    await self._send(ua.CloseSessionRequest(DeleteSubscriptions=True))
                    await self._client.close_secure_channel()
        finally:
            self.drop("the link is closed")
        if self._upkeep:
            await asyncio.wait([self._upkeep])

    def drop(self, reason: str) -> LinkDown:
        self.lost = self.lost or reason
        hang_up(self._client)
        if self._upkeep:
            self._upkeep.cancel()
        return LinkDown(self.lost)

    def node(self, tag: OpcUaTag) -> ua.NodeId | None:
        """None when the server lacks the tag's namespace."""
        if isinstance(tag.namespace, int):
            return ua.NodeId(tag.identifier, tag.namespace)
        if tag.namespace in self.namespaces:
            return ua.NodeId(tag.identifier, self.namespaces.index(tag.namespace))
        return None

    async def read(self, items: list[bytes], *, bare: bool = False) -> list[ua.DataValue]:
        """With `bare`, a result may be a float in place of a good and finite number's DataValue."""
        results: list[ua.DataValue] = []
        while batch := items[len(results) : len(results) + self._max_read]:
            request = ReadRequest.of(batch)
            try:
                answer = (await self.call(request, ua.ReadResponse, bare=bare)).Results
            except TooBig as error:  # not every server declares its limit
                if len(batch) == 1:
                    raise self.drop(f"{self._endpoint.url} refused a read: {error}") from None
                self._max_read = len(batch) // 2
                continue
            results += self.counted(answer, len(batch))
        return results

    def counted(self, results: list[Any] | None, due: int) -> list[Any]:
        if results is None or len(results) != due:
            got = len(results or ())
            raise self.drop(f"{self._endpoint.url} gave {got} results where {due} were due")
        return results

    async def call(
        self, request: Any, response_type: type, deadline: float = math.inf, *, bare: bool = False
    ) -> Any:
        """Raises NotSent, TooBig, or LinkDown once the request has left."""
        await self._take_slot(deadline)
        try:
            reply = self._send(request)
        except Exception as error:
            self._slots.release()
            raise NotSent(self.drop(f"cannot send a request: {describe(error)}")) from None
        reply.add_done_callback(lambda _: self._slots.release())
        try:
            data = await asyncio.shield(reply)
            self._protocol.check_answer(data, "")
            response = (bare and good_numbers(data)) or struct_from_binary(response_type, data)
            response.ResponseHeader.ServiceResult.check()
        except asyncio.CancelledError:
            if isinstance(request, ua.WriteRequest) and not reply.done():
                self._orphans.add(reply)
                reply.add_done_callback(self._orphans.discard)
            raise
        except Exception as error:
            if isinstance(error, ua.UaStatusCodeError) and status_name(error.code) in _TOO_BIG:
                raise TooBig(status_name(error.code)) from None
            raise self.drop(f"{self._endpoint.url} failed a request: {describe(error)}") from None
        return response

    async def _take_slot(self, deadline: float) -> None:
        await self._slots.acquire()
        try:
            # Servers may work on requests side by side; nothing must overtake a cancelled write.
            while self._orphans and not self.lost:
                await asyncio.wait(self._orphans)
            if self.lost:
                raise NotSent(self.lost)
            if self._loop.time() > deadline:
                raise NotSent("its deadline had passed")
        except BaseException:
            self._slots.release()
            raise

    def _send(self, request: Any) -> asyncio.Future[Any]:
        # The public calls can wait before they send, and so outlive a deadline.
        reply: asyncio.Future[Any] = self._protocol._send_request(request, self._endpoint.timeout)
        timer = self._loop.call_later(self._endpoint.timeout, self._time_out, reply)
        reply.add_done_callback(partial(_settle, timer))
        return reply

    def _time_out(self, reply: asyncio.Future[Any]) -> None:
        if not reply.done():  # after a stall of the event loop, both fall due together
            self.drop(f"no answer from {self._endpoint.url} within {self._endpoint.timeout:g} s")

    def _on_loss(self, error: Exception | None) -> None:
        self.drop(f"the connection to {self._endpoint.url} was lost: {describe(error)}")

    async def _keep_up(self) -> None:
        """Keep an idle session alive, renew the channel's keys, and notice a PLC download."""
        client, renewed = self._client, self._loop.time()
        lifetimes = client.session_timeout / 1000, client.secure_channel_timeout / 2000
        period = max(0.05, min(SESSION_TIMEOUT, *lifetimes) / 3)
        try:
            while not self.lost:
                await asyncio.sleep(period)
                (names,) = await self.read([attribute(_NAMESPACES)])
                if (content(names) or []) != self.namespaces:
                    self.drop(f"the namespaces of {self._endpoint.url} have changed")
                elif self._loop.time() - renewed > client.secure_channel_timeout / 2000:
                    renewed = self._loop.time()
                    await client.open_secure_channel(renew=True)
        except Exception as error:
            self.drop(f"cannot renew the channel to {self._endpoint.url}: {describe(error)}")


def _settle(timer: asyncio.TimerHandle, reply: asyncio.Future[Any]) -> None:
    timer.cancel()
    if not reply.cancelled():
        reply.exception()  # seen, in case the caller has gone
