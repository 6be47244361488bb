"""Running the service behind its HTTP server."""

import asyncio
import gc
import socket
import ssl
import sys
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from functools import partial

import structlog
import uvicorn

from edgetune.service.config.loader import Config
from edgetune.service.config.settings import host_and_port
from edgetune.service.errors import Invalid, ServiceError, Unavailable
from edgetune.service.process import descriptors_for, open_service
from edgetune.service.runtime.signals import caught_signals
from edgetune.service.runtime.systemd import notify
from edgetune.service.runtime.tasks import Tasks
from edgetune.service.service import Service
from edgetune.service.storage.users import TokenAuthenticator
from edgetune.web.app import create_app
from edgetune.web.connections import BACKLOG, Connections, Timed, connection_limit

log = structlog.get_logger()

SIGNAL = "SIGHUP"  # who asked for a reload, in the audit trail
SWITCH_INTERVAL = 0.0005  # seconds that the event loop may wait for a busy thread, at each call
SWEEPS = (2000, 5, 40)  # the collector's thresholds: young sweeps stay short, and full ones rare


@dataclass(frozen=True)
class Running:
    service: Service
    url: str


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # uvicorn would close its connections before any loop was handed back


@asynccontextmanager
async def running(config: Config) -> AsyncIterator[Running]:
    """Raises ServiceError if it cannot start."""
    async with AsyncExitStack() as stack:
        # First, so that no fault of the HTTP side keeps a loop stranded.
        service, authenticator = await stack.enter_async_context(open_service(config))
        url = await stack.enter_async_context(_listening(service, authenticator, config))
        stack.enter_context(_interpreter_tuned())
        stack.callback(service.stop)
        stack.callback(notify, "STOPPING=1", "STATUS=Handing loops back")
        notify("READY=1", f"STATUS={len(config.loops)} loops, at {url}")
        log.info("listening", url=url, loops=len(config.loops))
        yield Running(service, url)


async def serve_until_stopped(config: Config) -> None:
    """Raises ServiceError if it cannot start."""

    async def reload_on_signal(service: Service) -> None:
        while await signals.reload.wait():
            signals.reload.clear()
            with suppress(ServiceError):  # it is in the log and the audit trail
                await service.reload(SIGNAL)

    with caught_signals() as signals:
        async with running(config) as server:
            tasks = Tasks()
            tasks.keep_running(partial(reload_on_signal, server.service))
            try:
                await signals.stop.wait()
            finally:
                await tasks.cancel()


@contextmanager
def _interpreter_tuned() -> Iterator[None]:
    """Keep the garbage collector and other threads from delaying samples."""
    thresholds, interval = gc.get_threshold(), sys.getswitchinterval()
    sys.setswitchinterval(SWITCH_INTERVAL)
    gc.freeze()  # all that start-up made stays
    gc.set_threshold(*SWEEPS)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
        gc.unfreeze()
        sys.setswitchinterval(interval)


@asynccontextmanager
async def _listening(
    service: Service, authenticator: TokenAuthenticator, config: Config
) -> AsyncIterator[str]:
    settings = config.service
    options = uvicorn.Config(
        Timed(create_app(service, authenticator)),
        log_config=None,
        access_log=False,
        lifespan="off",
        ws="none",
        server_header=False,
        proxy_headers=False,
        timeout_graceful_shutdown=2,
        ssl_certfile=settings.tls_cert,
        ssl_keyfile=settings.tls_key,
    )
    try:
        options.load()
    except (ssl.SSLError, OSError) as error:
        raise Invalid(f"service.tls_cert and tls_key are not a usable PEM pair: {error}") from error
    host, port = host_and_port(settings.listen)
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=BACKLOG)
    except OSError as error:
        raise Unavailable(f"cannot listen on {settings.listen}: {error.strerror}") from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    server = _Server(options)
    connections, accepting = (
        Connections(server, connection_limit(descriptors_for(config))),
        Tasks(),
    )
    serving = asyncio.create_task(server.serve(sockets=[]))
    accepting.keep_running(partial(connections.accept, listener))
    try:
        scheme, name = "https" if settings.tls_cert else "http", settings.listen.rpartition(":")[0]
        yield f"{scheme}://{name}:{listener.getsockname()[1]}"
    finally:
        await accepting.cancel()
        listener.close()
        server.should_exit = True
        await serving
        await connections.close()
