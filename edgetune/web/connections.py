"""Accepting HTTP connections, and bounding their number and how long they may stall.

Invariants:
- Connections never take the descriptors that links, the database and the workers need.
- A timer runs whenever the service waits for a client.
- A new connection displaces one that waits for its client or has shown no valid token. A request
  with a valid token is never cut off while the service works on it.
"""

import asyncio
import socket
import ssl
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import structlog
import uvicorn
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from uvicorn.protocols.http.h11_impl import H11Protocol

from edgetune.service.runtime.tasks import Tasks, now

log = structlog.get_logger()

MOST, FEWEST = 256, 8  # connections
BACKLOG = 2048  # connections that wait in the kernel, where they take no descriptor
RESERVED = 64  # descriptors for the database, the workers and the interpreter
HEADER_TIMEOUT = 10.0  # seconds for the TLS handshake and the headers together
STALL_TIMEOUT = 30.0  # seconds for which a client with a token may keep the service waiting
SLOWEST_BODY = 1000.0  # bytes per second
GRACE = 0.25  # seconds that a client has to send its request before it can be displaced
PIECE = 64 * 1024  # bytes of a response that are sent under one timer


def connection_limit(needed_elsewhere: int) -> int:
    """How many connections fit beside that many other descriptors."""
    if sys.platform == "win32":
        return MOST
    import resource

    allowed, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    if allowed == resource.RLIM_INFINITY:
        return MOST
    fitting = (allowed - RESERVED - needed_elsewhere) // 2  # each may also have a file open
    if fitting < FEWEST:
        log.warning("the limit on open files is too low for this configuration", limit=allowed)
    return max(FEWEST, min(MOST, fitting))


class Connection:
    """One client's socket, and the timers that close it."""

    def __init__(self, client: socket.socket, address: str) -> None:
        self.socket, self.address = client, address
        self.transport: asyncio.Transport | None = None  # until any TLS handshake has ended
        self.since = now()  # of its last request or response
        self.closing = False
        self.closed = asyncio.Event()
        self._state: dict[
            str, Any
        ] = {}  # of the latest request, where AuthMiddleware puts the user
        self._requests = self._waits = 0
        self._idle = asyncio.get_running_loop().call_later(HEADER_TIMEOUT, self.close)

    @property
    def signed_in(self) -> bool:
        return "user" in self._state

    @property
    def displaceable(self) -> bool:
        working = self.signed_in and self._requests and not self._waits
        return not (working or self.closing)

    @property
    def timeout(self) -> float:
        return STALL_TIMEOUT if self.signed_in else HEADER_TIMEOUT

    @contextmanager
    def serving(self, state: dict[str, Any]) -> Iterator[None]:
        self._idle.cancel()
        self._state, self.since = state, now()
        self._requests += 1  # a pipelined request may begin before the last has ended
        try:
            yield
        finally:
            self._requests -= 1
            self.since = now()
            if not (self._requests or self.closed.is_set()):
                self._idle = asyncio.get_running_loop().call_later(self.timeout, self.close)

    @contextmanager
    def waiting(self, seconds: float) -> Iterator[None]:
        timer = asyncio.get_running_loop().call_later(seconds, self.close)
        self._waits += 1
        try:
            yield
        finally:
            self._waits -= 1
            timer.cancel()

    def close(self) -> None:
        """At once, since an orderly close would wait for the client."""
        self.closing = True
        if self.transport and not self.transport.is_closing():
            self.transport.abort()
        else:
            with suppress(OSError):  # the transport owns the socket, and closes it on seeing this
                self.socket.shutdown(socket.SHUT_RDWR)

    def lost(self) -> None:
        self._idle.cancel()
        self.closed.set()


class _Protocol(H11Protocol):
    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self.app_state["connection"].transport = transport
        super().connection_made(transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self.app_state["connection"].lost()
        super().connection_lost(exc)


class Timed:
    """The outermost layer of the application. It times each wait for a body or a reader."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        connection: Connection = scope["state"]["connection"]
        credit, more_body = STALL_TIMEOUT, True

        async def timed_receive() -> Message:
            nonlocal credit, more_body
            if not more_body:  # a streamed response is listening for a disconnection
                return await receive()
            began = now()
            with connection.waiting(credit):
                message = await receive()
            # Bytes earn time, so that a trickle runs out of it too.
            earned = len(message.get("body", b"")) / SLOWEST_BODY
            credit = min(STALL_TIMEOUT, credit - (now() - began) + earned)
            more_body = message.get("more_body", False)
            return message

        async def timed_send(message: Message) -> None:
            for piece in _pieces(message):
                with connection.waiting(connection.timeout):
                    await send(piece)

        with connection.serving(scope["state"]):
            await self._app(scope, timed_receive, timed_send)


def _pieces(message: Message) -> Iterator[Message]:
    """A long body in pieces, so that a slow reader can be told from one that has stopped."""
    body = message.get("body", b"")
    starts = range(0, len(body), PIECE)
    for start in starts[:-1]:
        yield {**message, "body": body[start : start + PIECE], "more_body": True}
    yield {**message, "body": body[starts[-1] :]} if starts else message


class Connections:
    """Accepts for uvicorn, which would take every connection and cannot see a TLS handshake."""

    def __init__(self, server: uvicorn.Server, limit: int) -> None:
        self._server, self._limit = server, limit
        self._open: set[Connection] = set()
        self._one_closed = asyncio.Event()
        self._tasks = Tasks()

    async def accept(self, listener: socket.socket) -> None:
        """Runs until it is cancelled."""
        listener.setblocking(False)
        while True:
            try:
                client, address = await asyncio.get_running_loop().sock_accept(listener)
            except OSError as error:
                log.warning("a connection cannot be accepted", reason=error.strerror)
                await asyncio.sleep(GRACE)
                continue
            try:
                await self._make_room()
            except BaseException:
                client.close()
                raise
            self._open.add(connection := Connection(client, address[0]))
            self._tasks.spawn(self._serve(connection))
            await asyncio.sleep(0)  # accepting does not yield while more clients wait

    async def close(self) -> None:
        for connection in self._open:
            connection.close()
        await self._tasks.finish(GRACE)

    async def _make_room(self) -> None:
        while len(self._open) >= self._limit:
            wait = GRACE
            if least := self._least_needed():
                if (young := least.since + GRACE - now()) > 0:
                    wait = young
                else:
                    log.warning("too many connections; closing one", address=least.address)
                    least.close()
            self._one_closed.clear()
            with suppress(TimeoutError):
                async with asyncio.timeout(wait):
                    await self._one_closed.wait()

    def _least_needed(self) -> Connection | None:
        """Those with no token first, then those of the address with most, then the oldest."""
        spare = [each for each in self._open if each.displaceable]
        spare = [each for each in spare if not each.signed_in] or spare
        held = Counter(each.address for each in spare)
        return min(spare, key=lambda each: (-held[each.address], each.since), default=None)

    async def _serve(self, connection: Connection) -> None:
        server = self._server
        protocol = _Protocol(server.config, server.server_state, {"connection": connection})
        tls: ssl.SSLContext | None = server.config.ssl
        try:
            await asyncio.get_running_loop().connect_accepted_socket(
                lambda: protocol,
                connection.socket,
                ssl=tls,
                ssl_handshake_timeout=HEADER_TIMEOUT if tls else None,
            )
            await connection.closed.wait()
        except OSError:
            pass  # a failed handshake is the client's to report
        finally:
            connection.lost()
            self._open.discard(connection)
            self._one_closed.set()
