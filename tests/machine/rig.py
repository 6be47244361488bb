"""Two loops of one group on one soft PLC, and the real service, in virtual time that is stepped."""

import asyncio
import tempfile
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

from structlog.testing import capture_logs

from edgetune.experiments.protocol import Kind
from edgetune.plc.controllers.profile import load_profiles
from edgetune.plc.links.link import LinkDown, Outcome, Reading, Readings, Receipt
from edgetune.plc.links.simulated import SimulatedEndpoint
from edgetune.service.config.loader import Config, build_loop
from edgetune.service.config.settings import ServiceSettings
from edgetune.service.documents import TuningOptions
from edgetune.service.runtime.virtual_time import VirtualTimeLoop
from edgetune.service.service import Service
from edgetune.service.storage.database import connect
from edgetune_sim.plc import SoftPlc
from tests.campaign import stage
from tests.campaign.run import OLD, PLANT
from tests.machine.referee import Referee
from tests.plc.profiles.bench import parse_tag
from tests.plc.profiles.pairs import PAIRS
from tests.service.canned import CannedAnalyst

GUARDED, BARE = LOOPS = ("GUARDED", "BARE")  # with a watchdog, and without
PROBATION = 20  # seconds
PATIENCE = 600  # seconds to come to rest
PAIR = PAIRS["generic"]


class Rig:
    """It outlives each service. Time passes only in `wait`, `until` and what calls them."""

    def __init__(self):
        self._stack = stack = ExitStack()
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="edgetune-")))
        self.log = stack.enter_context(capture_logs())
        self.db = stack.enter_context(closing(connect(self.folder)))
        self._runner = stack.enter_context(asyncio.Runner(loop_factory=VirtualTimeLoop))
        self.clock = self._runner.get_loop()
        specs = [_spec(GUARDED, watchdog=3.0), _spec(BARE, watchdog=None)]
        self.plc = SoftPlc(specs, history=0)
        self.loops = {spec.name: _configured(spec) for spec in specs}
        self.worker = FreshAnalyst(specs[0], None)
        self.wire_fault, self.lag = None, 0.0
        self.disk_full, self.disk_delay = False, 0.0
        self.referee = Referee(self)
        self._awaited = None
        self._boot()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with self._stack:
            self._runner.run(self.life.bury())

    @property
    def service(self):
        return self.life.service

    @property
    def breaches(self):
        return self.referee.breaches

    def catch_up(self, name=GUARDED):
        self.plc.advance_to(self.clock.time())
        return self.plc.loops[name]

    def wait(self, seconds):
        self.clock.run_until_complete(asyncio.sleep(seconds))

    def until(self, condition, seconds=PATIENCE):
        """It is asked at each write, transaction and change of state, and each second."""
        deadline = self.clock.time() + seconds
        while not (met := condition()) and self.clock.time() < deadline:
            self._awaited = self.clock.create_future()
            self.clock.run_until_complete(asyncio.wait([self._awaited], timeout=1.0))
        return met

    def on_step(self):
        self.referee.steps += 1
        if self._awaited and not self._awaited.done():
            self._awaited.set_result(None)

    def on_state(self, job):
        self.referee.entered(job)
        self.on_step()

    def job(self, job_id):
        """As a user last saw it."""
        return self.service.store.open.get(job_id) or self.referee.jobs[job_id]

    def start(self, loop, kind="relay"):
        self._listen()
        return self._ask(
            "start", loop, self.service.start(loop, Kind(kind), TuningOptions(), "ann")
        )

    def ask(self, what, job_id):
        """Launch a request about a job, and return its task without waiting."""
        self._listen()
        service, job = self.service, self.job(job_id)
        digest = job.proposal.digest if job.proposal else ""
        request = {
            "abort": service.abort,
            "propose": partial(service.propose, changes={}, choice=None),
            "approve": partial(service.approve, digest=digest),
            "reject": partial(service.reject, reason=""),
            "rollback": service.roll_back,
            "verify": service.verify,
            "acknowledge": service.acknowledge,
            "keep trying": partial(service.acknowledge, keep_trying=True),
        }[what]
        return self._ask(what, job.loop, request(job_id, who="bob"), job_id)

    def _listen(self):
        """The server takes requests and signals only once the service is open."""
        self.until(lambda: self.service.ready)

    def _ask(self, what, loop, request, job_id=""):
        self.referee.tell(f"{what} {loop} {job_id}")
        return self.life.ask(request, what, loop)

    def fail_wire(self, fault):
        """None heals it."""
        self.referee.tell(f"wire: {fault}")
        self.wire_fault = fault

    def lag_reads(self, lag=0.0, jitter=0.0, refresh=0.0):
        self.referee.tell(f"reads: lag {lag}, jitter {jitter}, refresh {refresh}")
        self.catch_up()
        self.plc.lag_reads(lag, jitter=jitter, refresh=refresh)
        self.lag = lag + jitter + refresh

    def misbehave(self, loop, gain=5.0):
        """At this gain each proposed tuning is unstable, and the first tuning is not."""
        self.referee.tell(f"plant gain of {loop}: {gain}")
        self.catch_up(loop).inject(gain=gain)

    def upset(self, loop, seconds):
        """The PV reads past its limit, which ends a probation at a moment that can be aimed at."""
        self.referee.tell(f"{loop} reads high for {seconds} s")
        self.catch_up(loop).inject(pv=240.0)
        self.clock.call_later(seconds, lambda: self.catch_up(loop).inject(pv=None))

    def operate(self, loop, mode):
        """Only a resting loop: the campaign has the operator who interferes."""
        scan = self.catch_up(loop).time + PLANT["sample_time"]  # at which the block takes it up
        self.wait(scan - self.clock.time() - 1e-4)
        if not self.life.is_asked_about(loop) and self.referee.is_resting(loop):
            self.catch_up(loop).operate(mode=mode)
            self.plc.advance_to(scan)
            self.referee.operated(loop)

    def restart(self, downtime=0.0, crash=False):
        """It returns as the new service begins to open."""
        self.referee.tell("crash" if crash else "stop")
        if not crash:
            self._listen()
            stopping = self.life.ask(self.service.close(), "close")
            self.until(stopping.done)
        self.life.dead = True
        self.clock.run_until_complete(self.life.bury())
        self.wait(downtime)
        self._boot()

    def _boot(self):
        self.referee.booting()
        self.db.execute("PRAGMA wal_checkpoint(TRUNCATE)")  # a start is slow to check a long log
        self.life = Life(self)
        self.life.ask(self.service.open(), "open")

    def settle(self):
        """Heal every fault, let everything come to rest, and judge what is left."""
        self.fail_wire(None)
        self.lag_reads()
        self.worker.delay = self.disk_delay = 0.0
        for loop in LOOPS:
            self.misbehave(loop, 1.0)
        deadline = self.clock.time() + PATIENCE
        while True:
            self.wait(5.0)  # for a watchdog, and for a paused probation to look again
            if self._is_quiet():
                break
            if not self.until(self._is_quiet, deadline - self.clock.time()):
                self.referee.breach("it never came to rest")
                break
        self.clock.run_until_complete(self.service.store.write_now())
        self.referee.writes_settled()

    def _is_quiet(self):
        for name, supervisor in self.service.registry.supervisors.items():
            waits = (
                supervisor.task and supervisor.task.paused and self.catch_up(name).snapshot().manual
            )
            if supervisor.analysis or (supervisor.task and not waits):
                return False
        return all(request.done() for request in self.life.requests)


def _spec(name, watchdog):
    initial = {"kc": OLD[0], "ti": OLD[1]}
    return PAIR.spec(**PLANT, name=name, pv_range=(50, 250), initial=initial, watchdog=watchdog)


def _configured(spec):
    table = PAIR.loop_table(spec) | {"probation": PROBATION, "groups": ["unit"]}
    table["limits"]["max_duration"] = spec.max_duration
    return build_loop(spec.name, table, partial(parse_tag, None), PAIR.protocol, load_profiles())


class FreshAnalyst(CannedAnalyst):
    """No two proposals share a parameter, so that the block shows whose tuning it holds."""

    proposals = 0

    def _findings(self, request):
        self.proposals += 1
        self.tuning = tuple(value * (1 + self.proposals / 1000) for value in (1.2, 4.0, 0.5))
        return super()._findings(request)


class Life(stage.Life):
    def __init__(self, rig):
        self.stage, self.dead, self.requests = rig, False, []
        self.link, self.database = Link(self), stage.FaultyDatabase(self)
        config = Config(ServiceSettings(), {"plc": SimulatedEndpoint(rig.plc)}, rig.loops)
        self.service = Service(config, self.database, rig.worker, {"plc": self.link})
        self.service.store.listeners.append(lambda job: self.dead or rig.on_state(job))

    def ask(self, request, what, loop=None):
        task = self.stage.clock.create_task(request, name=loop or what)
        task.add_done_callback(partial(self.stage.referee.answered, what))
        self.requests = [each for each in self.requests if not each.done()] + [task]
        return task

    def is_asked_about(self, loop):
        return any(not task.done() and task.get_name() in (loop, "open") for task in self.requests)

    async def bury(self):
        self.requests = []  # the referee has judged each answer as it came
        await super().bury()


class Link(stage.FaultyLink):
    async def read(self, tags):
        await self._travel()
        plc = self._stage.plc
        self._stage.catch_up()
        plc.begin_read()
        readings = [Reading(float(plc.served(tag.identifier)[0]), None) for tag in tags]
        await self._travel()
        return Readings.of(readings)

    async def _write(self, tag, value, deadline):
        rig, (loop, member) = self._stage, tag.identifier.split(".")
        routine = member == "Heartbeat" and value and rig.plc.read(tag.identifier)
        step = self._life.check if routine else self._life.step
        step()
        if not self.up or rig.clock.time() > deadline:
            return Receipt(Outcome.REFUSED, "not sent")
        try:
            if rig.wire_fault != "mute":
                await self._travel()
            rig.catch_up()
            if not routine:
                rig.referee.writing(loop, member, value)
            outcome = rig.plc.write(tag.identifier, value)
            step()
            await self._travel()
        except LinkDown as error:
            return Receipt(Outcome.UNKNOWN, str(error))
        return Receipt(Outcome.REFUSED if outcome == "refused" else Outcome.CONFIRMED, outcome)
