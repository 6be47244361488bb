"""Dropping old samples. Jobs, proposals, rollback values and the audit trail are kept for ever."""

import asyncio
from datetime import UTC, datetime, timedelta
from functools import partial

import structlog

from edgetune.service.errors import StoreError
from edgetune.service.storage import job_queries
from edgetune.service.storage.database import Database

log = structlog.get_logger()

EVERY = 3600.0  # seconds
BATCH = 4  # jobs to a transaction, since a running test's journal waits behind it
PAUSE = 0.1  # seconds between transactions
_FOR_EVER = 365_000.0  # days; much more would reach back before the calendar begins


async def prune(database: Database, days: float) -> int:
    """Returns the number of jobs that lost their samples. Raises StoreError."""
    before = datetime.now(UTC) - timedelta(days=min(days, _FOR_EVER))
    total = 0
    while count := await database.write(
        partial(job_queries.prune_samples, before=before, most=BATCH)
    ):
        total += count
        await asyncio.sleep(PAUSE)
    return total


async def keep_pruning(database: Database, days: float) -> None:
    while True:
        try:
            if count := await prune(database, days):
                log.info("old samples dropped", jobs=count, days=days)
        except StoreError as error:
            log.warning("old samples cannot be dropped", reason=str(error))
        await asyncio.sleep(EVERY)
