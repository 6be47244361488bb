"""A PLC, a wire and a disk that can fail, and a service that can die, in virtual time."""

import asyncio
import math
from contextlib import suppress
from functools import partial

from edgetune.plc.controllers.profile import load_profiles
from edgetune.plc.links.link import LinkDown, Outcome, Reading, Readings, Receipt
from edgetune.plc.links.simulated import SimulatedEndpoint
from edgetune.service.config.loader import Config, build_loop
from edgetune.service.config.settings import ServiceSettings
from edgetune.service.errors import ServiceError
from edgetune.service.runtime.tasks import now
from edgetune.service.service import Service
from edgetune.service.storage import job_queries, journal
from edgetune.service.storage.database import Database
from tests.plc.profiles.bench import Wiring, parse_tag
from tests.service.canned import CannedAnalyst

LOOP = "TIC101"
LATENCY = 0.004  # seconds each way
TIMEOUT = 2.0


class Stage:
    """It outlives each service. `on_step` is called on both sides of each transaction and write."""

    def __init__(self, folder, pair, spec, tuning, probation):
        self.folder, self.wiring = folder, Wiring(spec)
        self.plc, self.loop = self.wiring.plc, self.wiring.loop
        table = pair.loop_table(spec) | {"probation": probation}
        table["limits"]["max_duration"] = spec.max_duration
        tag = partial(parse_tag, pair.word_order)
        if not pair.word_order:
            table["tags"]["permit"] = f"nsu=urn:plant;s={LOOP}.Permit"
        self.configured = build_loop(LOOP, table, tag, pair.protocol, load_profiles())
        self.worker = CannedAnalyst(spec, tuning)
        self.on_step = lambda: None
        self.wire_fault, self.held = None, []
        self.disk_full, self.disk_delay, self.disk_has_failed = False, 0.0, False
        self.bad_tag = None
        self.lags = []  # (from when, the oldest that reads may be)
        self.on_state = lambda job: None
        self.life = None
        self.reads = []  # their times at the PLC
        self.writes = []  # (time, whether the network had held it back), heartbeats apart
        self.breaches = []

    def catch_up(self):
        self.plc.advance_to(now())
        return self.loop

    def lag_reads(self, lag=0.0, jitter=0.0, refresh=0.0):
        self.catch_up()
        self.plc.lag_reads(lag, jitter=jitter, refresh=refresh, seed=len(self.reads))
        self.lags.append((now(), lag + jitter + refresh))

    def lag_between(self, start, end):
        """The oldest that any read of that time may have been."""
        before = [lag for time, lag in self.lags if time <= start][-1:]
        return max([0.0, *before, *(lag for time, lag in self.lags if start < time <= end)])

    def boot(self):
        self.life = Life(self)
        return self.life.ask(self.life.service.open())

    def heal_wire(self):
        self.wire_fault = None
        while self.held:
            self.wiring.plc.advance_to(now())
            self.writes.append((now(), True))
            self.wiring.write(*self.held.pop(0))

    def inspect(self, tag):
        """Hold a write, as it leaves, against what is on the disk."""
        db, tags = self.life.database.reader, self.configured.controller.tags
        if not (journal.unfinished(db) or self.disk_has_failed):
            self.breaches.append(f"{tag} was written with nothing in the journal")
        parameters = [tags.get(role) for role in "pid"]
        if tag in parameters and not any(job.approved_at for job in job_queries.jobs(db)):
            self.breaches.append(f"{tag} was written with no approval on the disk")


class Life:
    """One run of the service. Once it is `dead`, nothing that it does has any effect."""

    def __init__(self, stage):
        self.stage, self.dead, self.requests = stage, False, []
        self.downtime = None  # set when it is to end
        self.link, self.database = FaultyLink(self), FaultyDatabase(self)
        config = Config(
            ServiceSettings(), {"plc": SimulatedEndpoint(stage.plc)}, {LOOP: stage.configured}
        )
        self.service = Service(config, self.database, stage.worker, {"plc": self.link})
        self.service.store.listeners.append(lambda job: self.dead or stage.on_state(job))

    def ask(self, request):
        async def politely():
            with suppress(ServiceError):
                await request

        self.requests.append(task := asyncio.create_task(politely()))
        task.add_done_callback(lambda _: request.close())
        return task

    def step(self):
        self.check()
        self.stage.on_step()
        self.check()

    def check(self):
        if self.dead:
            raise asyncio.CancelledError

    async def bury(self):
        self.dead = True
        while tasks := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in tasks:
                task.cancel()
            await asyncio.sleep(0)
        self.database.close()
        for request in self.requests:
            if not request.cancelled() and request.exception():
                self.stage.breaches.append(f"a request failed with {request.exception()!r}")


class FaultyDatabase(Database):
    def __init__(self, life):
        super().__init__(life.stage.folder)
        self.writer.execute("PRAGMA synchronous = OFF")  # only the process dies, not the machine
        self._life = life

    async def write(self, work):
        stage = self._life.stage
        self._life.step()
        await asyncio.sleep(LATENCY + stage.disk_delay)
        self._life.check()
        self.writer.execute(f"PRAGMA query_only = {int(stage.disk_full)}")
        result = await super().write(work)
        self._life.step()
        return result


class FaultyLink:
    """Keeps the contract of a link over a wire with the faults of the simulator's servers."""

    def __init__(self, life):
        self._life, self._stage, self.up = life, life.stage, False

    async def connect(self):
        await self._travel(connecting=True)
        self.up = True

    async def close(self):
        self.up = False

    async def _travel(self, connecting=False):
        """One way along the wire."""
        await asyncio.sleep(LATENCY)
        self._life.check()
        fault = self._stage.wire_fault
        if fault or not (self.up or connecting):
            await asyncio.sleep(TIMEOUT if fault in ("silent", "mute", "hold") else 0)
            self.up = False
            raise LinkDown(f"the wire is {fault or 'reset'}")

    async def read(self, tags):
        await self._travel()
        stage, pv = self._stage, self._stage.configured.controller.tags["pv"]
        loop = stage.catch_up()
        stage.plc.begin_read()
        stage.reads.append(now())
        measured, quality = stage.plc.served(f"{LOOP}.{loop.block.PV}")
        bad = {stage.bad_tag, None if quality == "good" and math.isfinite(measured) else pv}
        readings = []
        for tag in tags:
            value = math.nan if tag in bad else stage.wiring.read(tag)
            readings.append(Reading(value, None if math.isfinite(value) else "its quality is bad"))
        await self._travel()
        return Readings.of(readings)

    async def write(self, writes, deadline):
        return [await self._write(tag, value, deadline) for tag, value in writes]

    async def _write(self, tag, value, deadline):
        stage = self._stage
        beat = tag == stage.configured.controller.tags.get("heartbeat")
        routine = beat and value and stage.loop.block.tags["Heartbeat"]
        step = self._life.check if routine else self._life.step
        step()
        if not self.up or now() > deadline:
            return Receipt(Outcome.REFUSED, "not sent")
        if not beat:
            stage.inspect(tag)
        try:
            if stage.wire_fault == "hold":
                stage.held.append((tag, value))
            if stage.wire_fault != "mute":
                await self._travel()
            stage.catch_up()
            outcome = stage.wiring.write(tag, value)
            if not beat:
                stage.writes.append((now(), False))
            step()
            await self._travel()
        except LinkDown as error:
            return Receipt(Outcome.UNKNOWN, str(error))
        return Receipt(Outcome.REFUSED if outcome == "refused" else Outcome.CONFIRMED, outcome)
