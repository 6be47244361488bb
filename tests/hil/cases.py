"""Many loops under one service, over real sockets: each protocol, with and without a watchdog.

A scenario is a coroutine that takes a Case and asserts. Servers are slow to start, so
`outcomes` plays them all, and each test then reports on one of them.
"""

import asyncio
from contextlib import asynccontextmanager, closing

import pytest
from structlog.testing import capture_logs

from edgetune.experiments.protocol import Kind
from edgetune.service.config.loader import parse_config
from edgetune.service.documents import TESTING, State, TuningOptions
from edgetune.service.runtime.tasks import now
from edgetune.service.service import Service
from edgetune.service.storage.database import Database
from edgetune_sim.servers.rig import Rig
from edgetune_sim.spec import LoopSpec
from tests.hil.clock import run_with_sockets
from tests.service.canned import CannedAnalyst, propose_untested

VARIANTS = ("opcua-watchdog", "opcua-bare", "modbus-watchdog", "modbus-bare")
WATCHDOG = 3.0  # seconds
SAMPLE = 0.25  # seconds, of the PLC's scans and the service's polls
PLANT = {
    "den": [4, 1],
    "delay": 1.0,
    "noise": 0.05,
    "sample_time": SAMPLE,
    "initial": {"kc": 0.4, "ti": 7},
}
NEW = (1.2, 4.0, 0.3)
PATIENCE = 90  # seconds


def loop_spec(name, variant, **changes):
    watchdog = WATCHDOG if variant.endswith("watchdog") else None
    return {"name": f"{name}-{variant}", "watchdog": watchdog, **PLANT, **changes}


def rig_spec(loops):
    """`loops` gives the changes to the plant, by name. Each variant has a PLC of its own."""
    plcs = {
        variant: {
            "protocol": variant.partition("-")[0],
            "loops": [loop_spec(name, variant, **changes) for name, changes in loops.items()],
        }
        for variant in VARIANTS
    }
    return {"plcs": plcs}


def permissive(tables, **keys):
    for loop in tables["loops"].values():
        loop.update(keys)
        loop["limits"]["allow_without_watchdog"] = True
    return tables


def plant(**changes):
    """Gives a scenario a plant of its own."""

    def mark(scenario):
        scenario.plant = changes
        return scenario

    return mark


@asynccontextmanager
async def serving(folder, tables, worker=None):
    config = parse_config(tables, folder)
    with closing(Database(config.service.data_dir)) as database:
        database.writer.execute("PRAGMA synchronous = OFF")
        service = Service(config, database, worker or CannedAnalyst(LoopSpec(**PLANT), NEW))
        try:
            await service.open()
            await until(
                lambda: all(each.tried.is_set() for each in service.registry.connections.values())
            )
            yield service
        finally:
            await service.close()


async def until(condition):
    deadline = now() + PATIENCE
    while not (value := condition()):
        assert now() < deadline, "timed out"
        await asyncio.sleep(0.1 - (now() + 1e-6) % 0.1 + 1e-6)  # all together, which is cheaper
    return value


class Case:
    """One loop, as its PLC sees it."""

    def __init__(self, rig, service, name, meeting=None):
        self.rig, self.service, self.name, self._meeting = rig, service, name, meeting
        holder = rig.holder(f"{name}.PV")
        self.plc, self.wire = rig.plcs[holder], rig.servers[holder].wire
        self.found, self.job_id, self.expects_watchdog = self.now, None, False

    @property
    def loop(self):
        return self.rig.loop(self.name)

    @property
    def now(self):
        return self.loop.snapshot()

    @property
    def parameters(self):
        return pytest.approx(self.now[-3:], rel=1e-6)

    def writes(self, member="", since=0.0):
        mine = (write for write in self.plc.writes if write.tag.startswith(f"{self.name}.{member}"))
        return [write for write in mine if write.time >= since]

    async def job(self):
        return await self.service.store.job(self.job_id)

    async def start(self, kind=Kind.RELAY):
        self.job_id = (await self.service.start(self.name, kind, TuningOptions(), "ann")).id

    async def under_way(self, kind=Kind.RELAY):
        """Start a test, and wait until it has moved the loop."""

        def moved():
            scan, over = self.now, self.job_id not in self.service.store.open
            return over or scan.sp != self.found.sp or (scan.manual and abs(scan.op - 50) > 1)

        await self.start(kind)
        await until(moved)
        assert (job := await self.job()).state is State.RUNNING, job.reason

    async def all_together(self, action=lambda: None):
        """Wait for the scenario's other variants, and then act once for all of them."""
        async with asyncio.timeout(PATIENCE):
            if await self._meeting.wait() == 0:
                action()
            await self._meeting.wait()

    async def at_next_sample(self, action):
        """Act as the test takes in a sample, which is when no write is on its way."""
        tape, done = await self.service.samples(self.job_id), []

        def append(sample, *rest):
            del tape.append
            tape.append(sample, *rest)
            done.append(action())

        tape.append = append
        await until(lambda: done)

    async def after(self, *states):
        """The job once it is in none of `states`; by default, once its test is over."""
        jobs = self.service.store.open
        await until(
            lambda: getattr(jobs.get(self.job_id), "state", None) not in (states or TESTING)
        )
        await asyncio.sleep(2 * self.loop.spec.sample_time)  # for the PLC to scan what was written
        return await self.job()

    async def aborted(self, *namings):
        job = await self.after(*TESTING, State.NEEDS_ATTENTION)
        assert job.state is State.ABORTED, job.reason
        assert any(naming in job.reason for naming in namings), job.reason
        self.is_handed_back()

    def is_handed_back(self):
        scan = self.now
        assert (scan.mode, scan.sp, scan.heartbeat) == (self.found.mode, self.found.sp, 0)
        assert all(35 <= scan.op <= 65 for scan in self.loop.history if scan.manual)
        assert self.expects_watchdog or not self.watchdog_acted

    @property
    def watchdog_acted(self):
        return bool(self.loop.watchdog and self.loop.watchdog.trips)

    async def propose(self):
        job = await propose_untested(self.service, self.name)
        self.job_id, self.proposal = job.id, job.proposal
        self.new = tuple(job.proposal.writes.model_dump().values())
        self.old = self.found[-3:]

    async def approve(self):
        return await self.service.approve(self.job_id, self.proposal.digest, "bob")


def outcomes(folder, scenarios, *, in_turn=False, reads=None, **keys):
    """What each scenario raised on each variant, or None. `keys` go into each loop's table."""
    spec = rig_spec({each.__name__: getattr(each, "plant", {}) for each in scenarios})

    async def play():
        found = {}
        async with Rig(spec) as rig, serving(folder, permissive(rig.config(), **keys)) as service:
            for plc in rig.plcs.values() if reads else ():
                plc.lag_reads(**reads)
            for scenario in scenarios:
                meeting = asyncio.Barrier(len(VARIANTS))
                for name in (f"{scenario.__name__}-{variant}" for variant in VARIANTS):
                    found[name] = asyncio.create_task(scenario(Case(rig, service, name, meeting)))
                    await asyncio.sleep(0.03)  # so that polls fall anywhere between scans
                if in_turn:
                    await asyncio.wait(found.values())
                    for server in rig.servers.values():
                        await server.wire.heal()
            await asyncio.wait(found.values())
        return {name: task.exception() for name, task in found.items()}

    with capture_logs():
        return run_with_sockets(play())


def each_variant_of(scenarios):
    names = [f"{each.__name__}-{variant}" for each in scenarios for variant in VARIANTS]
    return pytest.mark.parametrize("name", names)
