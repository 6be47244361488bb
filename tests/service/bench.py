"""The whole service against a soft PLC, in virtual time."""

import asyncio
import functools
import inspect
import math
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace

from edgetune.plc.links.link import LinkDown, Outcome, Reading, Readings, Receipt
from edgetune.plc.links.simulated import SimulatedEndpoint, SimulatedLink
from edgetune.service.analysis.worker import InlineWorker
from edgetune.service.config.settings import ServiceSettings
from edgetune.service.documents import TESTING, State, TuningOptions
from edgetune.service.runtime.virtual_time import run_in_virtual_time
from edgetune.service.service import Service
from edgetune.service.simulation import config_for
from edgetune.service.storage import audit
from edgetune.service.storage.database import Database
from edgetune_sim.plc import SoftPlc
from edgetune_sim.site import loop_table
from edgetune_sim.spec import LoopSpec
from tests.service.canned import CannedAnalyst, propose_untested

LOOP = "TIC101"
PLANT = {"name": LOOP, "num": [1.2], "den": [1.5, 1], "delay": 0.8, "noise": 0.05}


def virtual(test):
    """Runs an async test in virtual time."""

    @functools.wraps(test)
    def run(*args, **kwargs):
        run_in_virtual_time(test(*args, **kwargs))

    del run.__wrapped__  # or pytest-asyncio would take it for a coroutine
    run.__signature__ = inspect.signature(test)
    return run


def canned(tuning=(0.8, 1.5, 0.0), **changes):
    return CannedAnalyst(LoopSpec(**PLANT | changes), tuning)


@asynccontextmanager
async def serving(config, database, worker=None, forecaster=None):
    """One run of the service, which closes `database` when it ends."""
    service = Service(config, database, worker or InlineWorker(), forecaster=forecaster)
    try:
        await service.open()
        yield Bench(service)
    finally:
        await service.close()
        database.close()


class Endpoint(SimulatedEndpoint):
    """Its link can be `down`, and its `bad` tags read with bad quality. See also `uncached`."""

    def __init__(self, plc, url="simulated:"):
        vars(self).update(plc=plc, url=url, faults=Faults())

    def link(self):
        return Link(self.plc, self.faults)


@dataclass
class Faults:
    down: bool = False
    bad: tuple[str, ...] = ()
    uncached: tuple[str, ...] = ()


class Link(SimulatedLink):
    def __init__(self, plc, faults):
        super().__init__(plc)
        self._faults = faults

    async def read(self, tags):
        if self._faults.down:
            raise LinkDown("the cable is out")
        readings = zip(tags, await super().read(tags), strict=True)
        bad = Reading(math.nan, "its quality is bad")
        own = {name: Reading(float(self._plc.read(name))) for name in self._faults.uncached}
        own |= dict.fromkeys(self._faults.bad, bad)
        return Readings.of(own.get(str(tag), each) for tag, each in readings)

    async def write(self, writes, deadline):
        if self._faults.down:
            return [Receipt(Outcome.REFUSED, "not sent: the cable is out")] * len(writes)
        return await super().write(writes, deadline)


class Site:
    """A PLC and a data folder, which outlive any one run of the service."""

    def __init__(self, folder, *loops, table=None, **service):
        specs = [LoopSpec(**PLANT | loop) for loop in loops or [{}]]
        self.folder, self.plc = folder, SoftPlc(specs)
        self.loop = self.plc.loops[specs[0].name]
        self.tables = {spec.name: loop_table(spec, "sim", permit=True) for spec in specs}
        for each in self.tables.values():
            for key, value in (table or {}).items():
                each[key] = each[key] | value if isinstance(value, dict) else value
        self.settings = ServiceSettings(**service)
        self.endpoint = Endpoint(self.plc)

    def running(self, worker=None, forecaster=None):
        config = config_for(self.endpoint, self.tables)
        config = replace(config, service=self.settings)
        return serving(config, Database(self.folder), worker, forecaster)

    async def until(self, condition):
        """Wait for a scan that meets the condition."""
        async with asyncio.timeout(3600):
            while not condition(self.loop.snapshot()):  # noqa: ASYNC110
                await asyncio.sleep(0.1)

    @property
    def faults(self):
        return self.endpoint.faults

    @property
    def now(self):
        """The PLC's latest scan, even if nobody has been reading it."""
        self.plc.advance_to(asyncio.get_running_loop().time())
        return self.loop.snapshot()

    def parameters(self):
        return {role: getattr(self.loop.snapshot(), role) for role in "pid"}

    def on_write(self, member, action, after=0.0):
        """Act once, `after` seconds from the next write to a member; before it, if None."""
        write = self.plc.write

        def once(tag, value):
            if tag == f"{LOOP}.{member}":
                self.plc.write = write
                action() if after is None else self.plc.schedule(self.plc.time + after, action)
            return write(tag, value)

        self.plc.write = once

    def parameter_writes(self):
        return [write for write in self.plc.writes if write.tag.endswith((".Kp", ".Ki", ".Kd"))]


@dataclass
class Bench:
    service: Service

    async def start(self, experiment=None, loop=LOOP, who="ann", **wishes):
        return await self.service.start(loop, experiment, TuningOptions(**wishes), who)

    async def after(self, job, *states):
        """The job once it is in none of `states`; by default, once its test is over."""
        async with asyncio.timeout(3600):
            while True:
                job = await self.service.store.job(job.id)
                if job.state not in (states or TESTING):
                    return job
                await asyncio.sleep(0.1)

    async def proposed(self, experiment=None, **options):
        job = await self.after(await self.start(experiment, **options))
        assert job.state is State.PROPOSED, job.reason
        return job

    async def on_probation(self, loop=LOOP):
        """An approved job, with no test before it. The service needs a canned analyst."""
        job = await self.approve(await propose_untested(self.service, loop))
        job = await self.after(job, State.APPLYING)
        assert job.state is State.PROBATION, job.reason
        return job

    async def until(self, job, state):
        return await self.after(job, *(set(State) - {state}))

    async def trail(self, job):
        entries = await self.service.store.read(lambda db: list(audit.entries(db)))
        return [entry for entry in entries if entry.job == job.id]

    async def approve(self, job, who="bob"):
        return await self.service.approve(job.id, job.proposal.digest, who)
