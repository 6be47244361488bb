"""One job on one loop, run by the real service in virtual time."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from edgetune.experiments.protocol import Kind
from edgetune.plc.controllers.profile import load_profiles
from edgetune.plc.links.endpoints import Endpoint, device_of
from edgetune.service.analysis.worker import InlineWorker
from edgetune.service.config.loader import Config, build_loop
from edgetune.service.config.settings import ServiceSettings
from edgetune.service.documents import Job, TuningOptions
from edgetune.service.service import Service
from edgetune.service.storage.database import Database


def config_for(endpoint: Endpoint, tables: Mapping[str, Mapping[str, Any]]) -> Config:
    """A configuration of [loops.*] tables that all lie on one PLC. Raises ConfigError."""
    keys = (endpoint.tag, endpoint.protocol, load_profiles(), device_of(endpoint))
    loops = {name: build_loop(name, table, *keys) for name, table in tables.items()}
    return Config(
        ServiceSettings(), {loop.settings.plc: endpoint for loop in loops.values()}, loops
    )


async def run_job(config: Config, experiment: Kind | None, wishes: TuningOptions) -> Job:
    """Up to its proposal, or whatever other end it comes to."""
    [loop] = config.loops
    with tempfile.TemporaryDirectory(prefix="edgetune-") as folder:
        database = Database(Path(folder))
        database.writer.execute("PRAGMA synchronous = OFF")  # nothing here outlives the run
        service = Service(config, database, InlineWorker())
        try:
            await service.open()
            job = await service.start(loop, experiment, wishes, "simulation")
            return await service.outcome(job.id)
        finally:
            await service.close()
            database.close()
