"""The service as a process runs it: its data folder, its two worker processes and its notices."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, closing
from functools import partial

from edgetune.service.analysis.forecaster import ProcessForecaster
from edgetune.service.analysis.worker import ProcessWorker
from edgetune.service.config.loader import Config
from edgetune.service.jobs import capacity
from edgetune.service.runtime.systemd import watchdog_fed
from edgetune.service.runtime.tasks import Tasks
from edgetune.service.service import Service
from edgetune.service.storage.database import Database, connect, sole_use
from edgetune.service.storage.retention import keep_pruning
from edgetune.service.storage.users import TokenAuthenticator


@asynccontextmanager
async def open_service(config: Config) -> AsyncIterator[tuple[Service, TokenAuthenticator]]:
    """From the lock on the data folder to the last hand-back. Raises ServiceError."""
    settings = config.service
    async with AsyncExitStack() as stack:
        await stack.enter_async_context(watchdog_fed())
        stack.enter_context(sole_use(settings.data_dir))
        database = stack.enter_context(closing(Database(settings.data_dir)))
        tokens = stack.enter_context(closing(TokenAuthenticator(connect(settings.data_dir))))
        worker = ProcessWorker(lambda: capacity.is_busy(service.registry.supervisors.values()))
        service: Service = Service(config, database, worker, forecaster=ProcessForecaster())
        if settings.webhook:
            from edgetune.service.runtime.webhook import Webhook  # loads httpx

            webhook = await stack.enter_async_context(Webhook(settings.webhook, service.metrics))
            service.on_change_of_state(webhook.tell)
        stack.push_async_callback(service.close)
        await service.open()
        if settings.sample_retention_days is not None:
            stack.push_async_callback((tasks := Tasks()).cancel)
            tasks.keep_running(partial(keep_pruning, database, settings.sample_retention_days))
        yield service, tokens


def descriptors_for(config: Config) -> int:
    """Those of the links, which may hold two while they reconnect, and of the webhook."""
    links = 2 * len(config.plcs)
    if config.service.webhook is None:
        return links
    from edgetune.service.runtime.webhook import BACKLOG

    return links + BACKLOG
