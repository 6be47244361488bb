"""Playing one script against the real service."""

import asyncio
import random
import tempfile
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from unittest import mock

import time_machine
from structlog.testing import capture_logs

from edgetune.experiments.catalogue import begin
from edgetune.experiments.protocol import Kind
from edgetune.service.acquisition.loop_writer import LoopWriter
from edgetune.service.documents import State, TuningOptions
from edgetune.service.runtime.tasks import now
from edgetune.service.runtime.virtual_time import run_in_virtual_time
from edgetune.service.storage.database import connect
from tests.campaign import verdict
from tests.campaign.faults import FAULTS
from tests.campaign.scripts import TESTS
from tests.campaign.stage import LOOP, Stage
from tests.plc.profiles.pairs import PAIRS
from tests.service.canned import propose_untested

PLANT = {"den": (4.0, 1.0), "delay": 1.0, "sample_time": 0.25, "noise": 0.05, "max_duration": 40}
OLD, NEW = (0.4, 7.0), (1.2, 4.0, 1.0)
PATIENCE = 2000  # seconds to come to rest; on lagging reads, walking a gain takes minutes


class PlantedBug(Exception):
    pass


class Run:
    def __init__(self, script, folder, wall_clock):
        self.script, self.wall_clock = script, wall_clock
        self.random = random.Random(script.seed)
        pair = PAIRS[script.profile]
        sign = self.random.choice(pair.signs)
        spec = pair.spec(
            sign,
            **PLANT,
            pv_range=(50, 250),
            seed=script.seed,
            initial={"kc": sign * OLD[0], "ti": OLD[1]},
            watchdog=3.0 if script.watchdog else None,
            manual=script.found_in == "manual",
            cascade=script.found_in == "cascade",
            sp_tracking=script.tracking,
        )
        self.stage = Stage(folder, pair, spec, NEW, 30 if script.scene == "probation" else 3)
        self.stage.plc.advance_to(0)
        self.found, self.old = self.stage.loop.snapshot(), self.stage.loop.tuning
        self.latches = verdict.latches(self.stage)
        self.job, self.bug, self.write_bug = None, False, False
        self.downloads = []  # their times
        self.states = []  # (time, job) at each change of a job's state
        self.stage.on_state = self._on_state
        self.struck = []  # (time, fault)
        self.operated = []  # (time, changes)
        self.outages = []  # the last scan before each new start, and how long there was no service
        self._due, self._steps, self._healed_at = None, 0, 0.0

    @property
    def healed_at(self):
        """When the last fault was over."""
        return max([self._healed_at, *(time for time, _ in self.struck)])

    @property
    def service(self):
        return self.stage.life.service

    def after(self, seconds, action):
        self._healed_at = max(self._healed_at, now() + seconds)
        asyncio.get_running_loop().call_later(seconds, action)

    def operate(self, **changes):
        self.stage.catch_up().operate(**changes)
        self.operated.append((now(), changes))
        self._healed_at = max(self._healed_at, now())

    def experiment(self, kind, setup):
        """The real one, until a bug strikes."""
        with closing(begin(kind, setup)) as real:
            command = next(real)
            while not self.bug:
                observation = yield command
                try:
                    command = real.send(observation)
                except StopIteration as end:
                    return end.value
        raise PlantedBug

    def _on_state(self, job):
        self.states.append((now(), job))
        self.stage.breaches += verdict.untruths(self, job)

    def sender(self):
        """The real `LoopWriter.send`, until a bug strikes."""
        real = LoopWriter.send

        async def send(writer, write, *arguments, **options):
            if self.write_bug and write.role != "heartbeat":
                self.write_bug = False
                raise PlantedBug
            await real(writer, write, *arguments, **options)

        return send

    def ask(self):
        """Make the request that the scene is about."""
        service, scene, job = self.service, self.script.scene, self.job
        if scene in TESTS:
            request = service.start(LOOP, Kind(scene), TuningOptions(), "ann")
        elif scene == "rollback":
            request = service.roll_back(job.id, "bob")
        elif scene == "verification":
            request = service.verify(job.id, "bob")
        else:
            request = service.approve(job.id, job.proposal.digest, "bob")
        self.stage.life.ask(request)

    async def play(self):
        self.stage.lag_reads(*self.script.reads)
        await self.stage.boot()
        await self._set_the_scene()
        block = self.stage.loop.block  # its preset is one of the troubles that the run is about
        block.spec = block.spec.model_copy(update={"manual_preset": self.script.preset})
        self.stage.on_step = self._on_step
        self._arm()
        self.ask()
        quiet = 0
        while quiet < 2 and now() < PATIENCE:
            await asyncio.sleep(0.25)
            if self.stage.life.downtime is not None:
                await self._restart()
            quiet = quiet + 1 if self._is_quiet() else 0
        if quiet < 2:
            self.stage.breaches.append("it never came to rest")
        self._due = None
        await asyncio.sleep(0.6)
        self.stage.catch_up()
        await self.service.store.write_now()
        await self.stage.life.bury()

    async def _set_the_scene(self):
        scene = self.script.scene
        await asyncio.sleep(self.random.random())  # polls fall anywhere between the PLC's scans
        if scene not in TESTS:
            self.job = await propose_untested(self.service, LOOP)
        if scene not in (*TESTS, "approval"):
            await self.service.approve(self.job.id, self.job.proposal.digest, "bob")
            while (job := await self.service.store.job(self.job.id)).state is State.APPLYING:  # noqa: ASYNC110
                await asyncio.sleep(0.25)
            assert job.state is State.PROBATION, job.reason
        if scene == "probation":
            self.stage.catch_up().inject(gain=5)  # the new tuning is now unstable, and not the old

    @property
    def _settling(self):
        """Seconds for a paused probation to see the last thing that was done to the loop."""
        return 1.0 + sum(self.script.reads) if self.service.supervisor(LOOP).task else 0.0

    def _is_quiet(self):
        supervisor = self.service.supervisor(LOOP)
        task = supervisor.analysis or supervisor.task
        busy = (task and not task.paused) or now() <= self._healed_at + self._settling
        return not busy and all(request.done() for request in self.stage.life.requests)

    async def _restart(self):
        life = self.stage.life
        if not life.dead:
            stopping = life.ask(life.service.close())
            while not (stopping.done() or life.dead):
                await asyncio.wait([stopping], timeout=0.25)
        await life.bury()
        await asyncio.sleep(life.downtime)
        self._healed_at = max(self._healed_at, now())
        self.outages.append((self.stage.catch_up().snapshot(), life.downtime))
        self.stage.boot()

    def _arm(self):
        blows = self.script.blows[len(self.struck) :]
        self._due, self._steps = blows[0] if blows else None, 0
        if self._due and self._due.unit == "seconds":
            asyncio.get_running_loop().call_later(self._due.after, self._strike)

    def _on_step(self):
        self._steps += 1
        if self._due and self._due.unit == "steps" and self._steps > self._due.after:
            self._strike()

    def _strike(self):
        if blow := self._due:
            self.struck.append((now(), blow.fault))
            FAULTS[blow.fault](self, blow.lasts)
            self._arm()


def play(script):
    """The run once it is over, with its `jobs` and its `breaches`."""
    with (
        tempfile.TemporaryDirectory(prefix="edgetune-") as folder,
        time_machine.travel(datetime.now(UTC)) as wall_clock,
        capture_logs() as log,
    ):
        run = Run(script, Path(folder), wall_clock)
        with (
            mock.patch("edgetune.service.jobs.testing.begin", run.experiment),
            mock.patch.object(LoopWriter, "send", run.sender()),
        ):
            run_in_virtual_time(run.play())
        with closing(connect(Path(folder))) as db:
            run.jobs, run.breaches = verdict.judge(run, db)
    errors = [line for line in log if line.get("exc_info")]
    run.breaches += [f"logged {e}" for e in errors if not isinstance(e["exc_info"], PlantedBug)]
    return run


def play_until_struck(script):
    """The first blow is brought forward until it falls within the job."""
    while not ((run := play(script)).struck or run.breaches):
        script = script.sooner(0)
    return run


def account(run):
    lines = [str(run.script), *(f"  {time:7.3f} s  {fault}" for time, fault in run.struck)]
    lines += [f"  {time:7.3f} s  {job.state}" for time, job in run.states]
    lines += [f"  job: {job.state}: {job.reason}" for job in run.jobs]
    return "\n".join(lines + [f"  BROKEN: {breach}" for breach in run.breaches])
