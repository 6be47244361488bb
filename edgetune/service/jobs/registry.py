"""The supervisors and PLC connections that are running, kept in step with the configuration.

Invariants:

- A loop is changed or removed only while its supervisor is idle.
- A connection is opened, replaced or closed only while every loop on its device or serial line is
  idle. Some devices drop an older connection, and a silent unit holds up its whole line.
- An old connection is closed before the one that replaces it is opened.
- What cannot be changed now is changed as soon as its loops are idle, with no further request.
"""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import structlog

from edgetune.plc.links.endpoints import Endpoint, shared_line_delay
from edgetune.plc.links.link import Link
from edgetune.service.acquisition.connection import PlcConnection
from edgetune.service.acquisition.idle_poll import poll_idle_loops
from edgetune.service.acquisition.loop_reader import LoopReader
from edgetune.service.actions.failures import STOPPING
from edgetune.service.actions.lease import Purpose
from edgetune.service.analysis.forecaster import Forecaster
from edgetune.service.analysis.worker import AnalysisWorker
from edgetune.service.config.changes import (
    RELOADABLE,
    ConfigChange,
    Reload,
    Section,
    differences,
    reloaded,
)
from edgetune.service.config.loader import Config
from edgetune.service.config.loop import Loop
from edgetune.service.jobs.admission import Neighbours
from edgetune.service.jobs.applying import OWED, TuningChange
from edgetune.service.jobs.proposing import Proposer
from edgetune.service.jobs.recovery import Recovery
from edgetune.service.jobs.supervisor import LoopSupervisor, Resources
from edgetune.service.jobs.task import JobTask
from edgetune.service.lifecycle import Stage, stage_of
from edgetune.service.runtime.metrics import Metrics
from edgetune.service.runtime.tasks import Tasks
from edgetune.service.storage import audit
from edgetune.service.storage.job_store import JobStore

log = structlog.get_logger()

IDLE_BATCH = 20  # loops in one read, on a link that can batch any tags


@dataclass
class _Plc:
    endpoint: Endpoint
    connection: PlcConnection
    tasks: Tasks = field(default_factory=Tasks)


class LoopRegistry:
    def __init__(
        self,
        config: Config,
        store: JobStore,
        worker: AnalysisWorker,
        forecaster: Forecaster,
        metrics: Metrics,
        links: Mapping[str, Link] | None = None,
    ) -> None:
        """`links` stand in for those that the PLCs' endpoints would make."""
        self.settings = config.service
        self.proposer = Proposer(lambda: self.settings, store, worker)
        self.neighbours = Neighbours()
        self._store, self._metrics, self._links = store, metrics, links or {}
        self._wanted = config
        self._waiting: list[ConfigChange] = []  # of loops and PLCs
        self._resources = Resources(store, worker, forecaster, self._on_idle, self._is_disturbed)
        self._background, self._closing = Tasks(), Tasks()
        self._closings: list[asyncio.Task[None]] = []
        self._plcs = {name: self._new_plc(name, plc) for name, plc in config.plcs.items()}
        self.supervisors = {
            name: LoopSupervisor(loop, self._plcs[loop.settings.plc].connection, self._resources)
            for name, loop in config.loops.items()
        }
        self._recovery = Recovery(store, self.supervisors, self.proposer)
        self._update_relations()

    @property
    def config(self) -> Config:
        """The one in force, which may differ from the file while a change waits."""
        plcs = {name: plc.endpoint for name, plc in self._plcs.items()}
        loops = {name: supervisor.loop for name, supervisor in self.supervisors.items()}
        return Config(self.settings, plcs, loops, self._wanted.path)

    @property
    def connections(self) -> dict[str, PlcConnection]:
        return {name: plc.connection for name, plc in self._plcs.items()}

    @property
    def tasks(self) -> list[JobTask]:
        return [task for supervisor in self.supervisors.values() for task in supervisor.tasks]

    async def open(self) -> list["asyncio.Task[None]"]:
        """Connect, and start the recovery. Returns the first reads of each PLC's heartbeats."""
        for plc in self._plcs.values():
            plc.connection.open()
        await self._recovery.begin()
        first_reads = []
        for plc in self._plcs.values():
            check = partial(self._recovery.check_heartbeats, plc.connection, self._on(plc))
            first_reads.append(plc.tasks.keep_running(check))
            self._poll_idle_loops(plc)
        for loop_id in {job.loop or "" for job in self._store.open.values()}:
            if supervisor := self.supervisors.get(loop_id):
                self._on_idle(supervisor)
        return first_reads

    def stop(self) -> None:
        """Start handing every loop back, and start nothing more."""
        self._resources.stopping = True
        for task in self.tasks:
            task.stop(STOPPING)

    async def close(self) -> None:
        await self._resources.tasks.finish(1.0)  # a last chance for a link that is coming back
        await self._background.cancel()
        await self._closing.finish(5.0)
        for plc in self._plcs.values():
            await _close(plc)

    def reload(self, wanted: Config) -> Reload:
        """Put in force all of `wanted` that can be now, and the rest when its jobs have ended."""
        found = differences(self.config, wanted)
        keys = [change for change in found if change.section is Section.SERVICE]
        self.settings, self._wanted = reloaded(self.settings, wanted.service), wanted
        self._waiting = [change for change in found if change.section is not Section.SERVICE]
        applied = self._apply_waiting()
        self._update_relations()
        return Reload(
            changed=(*(key for key in keys if key.name in RELOADABLE), *applied),
            waiting=tuple(each.replace(jobs=self._waits_for(each)) for each in self._waiting),
            needs_restart=tuple(key for key in keys if key.name not in RELOADABLE),
        )

    def waiting_change(self, supervisor: LoopSupervisor) -> str | None:
        """Why the loop must not be moved or retuned: its configuration is known to be outdated."""
        own = ((Section.LOOPS, supervisor.loop.id), (Section.PLCS, supervisor.loop.settings.plc))
        for change in self._waiting:
            if (change.section, change.name) in own:
                jobs = ", ".join(self._waits_for(change))
                until = f"job {jobs} to end" if jobs else "a request to end; try again"
                return f"a change to {change.section}.{change.name} waits for {until}"
        return None

    def _on_idle(self, supervisor: LoopSupervisor) -> None:
        """Give a free loop to the job that is owed it; failing that, to a change that waits."""
        if self._resources.stopping or supervisor.task or supervisor.reserved:
            return
        if self.supervisors.get(supervisor.loop.id) is not supervisor:
            return
        for job in reversed(self._store.on_loop(supervisor.loop.id)):
            if stage_of(job) in OWED and job.basis and not supervisor.loop.changed_for(job):
                TuningChange(supervisor).resume(job)
                return
        if self._waiting and (applied := self._apply_waiting()):
            self._update_relations()
            detail = {"changed": [each.model_dump(exclude_defaults=True) for each in applied]}
            log.info("waiting changes are now in force", **detail)
            event = audit.Event(audit.SERVICE, "config.applied", detail=detail)
            self._store.write_later(partial(audit.append, event=event))

    def _is_disturbed(self, supervisor: LoopSupervisor) -> bool:
        return self.neighbours.objection(supervisor, Purpose.RETUNE) is not None

    def _in_the_way(self, change: ConfigChange) -> list[LoopSupervisor]:
        """The loops that must become idle first. A loop also waits for the PLC it is to be on."""
        if change.section is Section.PLCS:
            return self._busy_around(change.name)
        own, loop = self.supervisors.get(change.name), self._wanted.loops.get(change.name)
        blocking = [own] if own and not own.idle else []
        return blocking + (self._busy_around(loop.settings.plc) if loop else [])

    def _busy_around(self, name: str) -> list[LoopSupervisor]:
        """The loops that a waiting change to this PLC could disturb; none if there is none."""
        changing = {each.name for each in self._waiting if each.section is Section.PLCS}
        busy: list[LoopSupervisor] = []
        ahead = [name] if name in changing else []
        while ahead:
            changing.discard(name := ahead.pop())
            own, new = self._plcs.get(name), self._wanted.plcs.get(name)
            touched = [each for each in self._plcs.values() if each is own or _meets(each, new)]
            busy += [each for plc in touched for each in self._on(plc) if not each.idle]
            # Its loops must have somewhere to go when its connection closes.
            moving = (self._wanted.loops.get(each.loop.id) for each in self._on(own)) if own else ()
            ahead += {loop.settings.plc for loop in moving if loop} & changing
            # An earlier name of the same PLC must be closed first.
            ahead += {plc.connection.name for plc in touched} & changing
        return busy

    def _waits_for(self, change: ConfigChange) -> tuple[str, ...]:
        tasks = (task for supervisor in self._in_the_way(change) for task in supervisor.tasks)
        return tuple(dict.fromkeys(task.job_id for task in tasks))

    def _apply_waiting(self) -> list[ConfigChange]:
        """Returns the changes that nothing was in the way of."""
        blocked = [bool(self._in_the_way(change)) for change in self._waiting]
        changes = list(zip(self._waiting, blocked, strict=True))
        self._waiting = [change for change, waits in changes if waits]
        due = [change for change, waits in changes if not waits]
        loops = dict.fromkeys(each.name for each in due if each.section is Section.LOOPS)
        plcs = [change.name for change in due if change.section is Section.PLCS]
        old = [self._plcs.pop(name) for name in plcs if name in self._plcs]
        self._closings = [task for task in self._closings if not task.done()]
        for plc in old:  # a loop's tags are made by its PLC's table, so they are made again
            loops |= dict.fromkeys(supervisor.loop.id for supervisor in self._on(plc))
            self._closings.append(self._closing.spawn(_close(plc)))
        for name in plcs:
            self._open_plc(name)
        for name in loops:
            self._replace_loop(name, self._wanted.loops.get(name))
        for name in loops.keys() & self.supervisors.keys():
            self._take_up_jobs(self.supervisors[name])
        return due

    def _open_plc(self, name: str) -> None:
        if name not in self._wanted.plcs:
            self._metrics.forget_link(name)
            return
        plc = self._plcs[name] = self._new_plc(name, self._wanted.plcs[name])
        plc.connection.open(after=tuple(self._closings))
        self._poll_idle_loops(plc)

    def _replace_loop(self, name: str, loop: Loop | None) -> None:
        if loop is None:
            del self.supervisors[name]
            return
        connection = self._plcs[loop.settings.plc].connection
        if name in self.supervisors:
            self.supervisors[name].reconfigure(loop, connection)
        else:
            self.supervisors[name] = LoopSupervisor(loop, connection, self._resources)

    def _take_up_jobs(self, supervisor: LoopSupervisor) -> None:
        """As at start-up: the loop's old configuration may be back, with work owed under it."""
        stages = set(map(stage_of, self._store.on_loop(supervisor.loop.id)))
        if Stage.RESTORING in stages or not stages.isdisjoint(OWED):
            self._background.spawn(self._recovery.take_up_loop(supervisor))

    def _new_plc(self, name: str, endpoint: Endpoint) -> _Plc:
        link = self._links.get(name) or endpoint.link()
        return _Plc(endpoint, PlcConnection(name, link, self._metrics, endpoint.capabilities))

    def _on(self, plc: _Plc) -> list[LoopSupervisor]:
        return [each for each in self.supervisors.values() if each.connection is plc.connection]

    def _poll_idle_loops(self, plc: _Plc) -> None:
        def readers() -> list[LoopReader]:
            return [supervisor.reader for supervisor in self._on(plc)]

        batch = IDLE_BATCH if plc.endpoint.capabilities.batched_reads else 1
        plc.tasks.keep_running(partial(poll_idle_loops, plc.connection, readers, batch))

    def _update_relations(self) -> None:
        """All that depends on which loops and PLCs there are."""
        in_order = [name for name in self._wanted.loops if name in self.supervisors]
        for name in in_order:  # of the file
            self.supervisors[name] = self.supervisors.pop(name)
        endpoints = {name: plc.endpoint for name, plc in self._plcs.items()}
        for name, plc in self._plcs.items():
            plc.connection.shared_line_delay = shared_line_delay(name, endpoints)
            plc.connection.forget_probe()
        for supervisor in self.supervisors.values():
            supervisor.connection.probe_with(supervisor.loop.controller.tags["pv"])
        known = set(self.neighbours.copies.values())
        self.neighbours.update(self.supervisors, self._wanted.loops)
        for problem in sorted(set(self.neighbours.copies.values()) - known):
            log.error("two loops share a tag, and take no job", problem=problem)


def _meets(plc: _Plc, endpoint: Endpoint | None) -> bool:
    """Whether a link to `endpoint` would go to the same device, or over the same serial line."""
    if endpoint is None:
        return False
    line = endpoint.shared_line
    return endpoint.device == plc.endpoint.device or (
        line is not None and line == plc.endpoint.shared_line
    )


async def _close(plc: _Plc) -> None:
    await plc.tasks.cancel()
    await plc.connection.close()
