"""Running the service behind its HTTP server, from the lock on its folder to the last hand-back."""

import asyncio
import gc
import signal
import socket
import ssl
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, closing, contextmanager
from dataclasses import dataclass
from functools import partial

import structlog
import uvicorn

from edgetune.service.analysis.worker import ProcessWorker
from edgetune.service.config.loader import Config
from edgetune.service.config.settings import host_and_port
from edgetune.service.errors import Invalid, Unavailable
from edgetune.service.runtime.systemd import notify, watchdog_fed
from edgetune.service.runtime.tasks import Tasks
from edgetune.service.service import Service
from edgetune.service.storage.database import Database, connect, sole_use
from edgetune.service.storage.retention import keep_pruning
from edgetune.service.storage.users import TokenAuthenticator
from edgetune.web.app import create_app
from edgetune.web.connections import BACKLOG, Connections, Timed, connection_limit

log = structlog.get_logger()

STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")  # those that this system has
SWEEPS = (2000, 5, 40)  # the collector's thresholds: young sweeps stay short, and full ones rare


@dataclass(frozen=True)
class Running:
    service: Service
    url: str


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # uvicorn would close its connections before any loop was handed back


@contextmanager
def stop_signals() -> Iterator[asyncio.Event]:
    """An event that any signal to stop sets, in place of ending the process."""
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    numbers = [getattr(signal, name) for name in STOP_SIGNALS if hasattr(signal, name)]
    before = {
        number: signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop.set))
        for number in numbers
        if number == signal.SIGINT or signal.getsignal(number) != signal.SIG_IGN  # as under nohup
    }
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@asynccontextmanager
async def running(config: Config) -> AsyncIterator[Running]:
    """Raises ServiceError if it cannot start."""
    settings = config.service
    async with AsyncExitStack() as stack:
        await stack.enter_async_context(watchdog_fed())
        stack.enter_context(sole_use(settings.data_dir))
        database = stack.enter_context(closing(Database(settings.data_dir)))
        authenticator = stack.enter_context(closing(TokenAuthenticator(connect(settings.data_dir))))
        service: Service = Service(config, database, ProcessWorker(lambda: service.crowded))
        await stack.enter_async_context(_announcing(service, settings.webhook))
        stack.push_async_callback(service.close)
        await service.open()  # first, so that no fault of the HTTP side keeps a loop stranded
        url = await stack.enter_async_context(_listening(service, authenticator, config))
        await stack.enter_async_context(_pruning(database, settings.sample_retention_days))
        stack.enter_context(_heap_frozen())
        stack.callback(service.stop)
        stack.callback(notify, "STOPPING=1", "STATUS=Handing loops back")
        notify("READY=1", f"STATUS={len(config.loops)} loops, at {url}")
        log.info("listening", url=url, loops=len(config.loops))
        yield Running(service, url)


@asynccontextmanager
async def _announcing(service: Service, url: str | None) -> AsyncIterator[None]:
    if url is None:
        yield
        return
    from edgetune.service.runtime.webhook import Webhook  # loads httpx

    async with Webhook(url, service.metrics) as webhook:
        service.store.listeners.append(webhook.tell)
        yield


@asynccontextmanager
async def _pruning(database: Database, days: float | None) -> AsyncIterator[None]:
    tasks = Tasks()
    if days is not None:
        tasks.keep_running(partial(keep_pruning, database, days))
    try:
        yield
    finally:
        await tasks.cancel()


@contextmanager
def _heap_frozen() -> Iterator[None]:
    """Spare the collector all that start-up made, and run it seldom: a sweep holds up samples."""
    thresholds = gc.get_threshold()
    gc.freeze()
    gc.set_threshold(*SWEEPS)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
        gc.unfreeze()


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
        Connections(server, connection_limit(_descriptors_for(config))),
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


def _descriptors_for(config: Config) -> int:
    """Those of the links, which may hold two while they reconnect, and of the webhook."""
    links = 2 * len(config.plcs)
    if config.service.webhook is None:
        return links
    from edgetune.service.runtime.webhook import BACKLOG as NOTICES

    return links + NOTICES
