"""Loops as the API shows them."""

from collections.abc import Iterable
from enum import StrEnum
from weakref import WeakKeyDictionary

from pydantic import Field

from edgetune.experiments.protocol import Kind, Phase
from edgetune.plc.controllers.interface import Mode
from edgetune.service.acquisition.loop_reader import LoopReader
from edgetune.service.actions import preconditions
from edgetune.service.analysis.proposal import writes_of
from edgetune.service.documents import (
    Document,
    Job,
    LoopInfo,
    ParameterDoc,
    PidDoc,
    State,
    Writes,
    finite,
)
from edgetune.service.runtime.tasks import now

_listings: WeakKeyDictionary[LoopReader, tuple[object, str]] = WeakKeyDictionary()


class LinkState(StrEnum):
    UP = "up"
    DOWN = "down"


class JobGlance(Document):
    id: str
    state: State
    reason: str | None
    progress: float
    phase: Phase | None = None


class LoopView(LoopInfo):
    """A loop, in its engineering units. Values are null until they have been read, or if bad."""

    id: str
    plc: str
    link: LinkState
    fault: str | None = Field(description="What is wrong with the link, or with a tag.")
    age: float | None = Field(description="Seconds since the values were read.")
    pv: float | None
    sp: float | None
    op: float | None
    mode: Mode | None
    tuning: Writes | None
    controller: PidDoc | None
    parameters: dict[str, ParameterDoc]
    watchdog: bool
    advisory: str | None = Field(description="Why parameters must be entered by hand.")
    default_experiment: Kind
    job: JobGlance | None = Field(description="The open job that matters most.")


class Readiness(Document):
    """What can be told before a test. How calm the PV is shows only once it has listened."""

    experiment: Kind
    ready: bool
    objections: list[str]


def foremost_jobs(jobs: Iterable[Job]) -> dict[str | None, Job]:
    """Of each loop, the open job that matters most."""

    def weight(job: Job) -> tuple[bool, bool]:
        return job.state is State.NEEDS_ATTENTION, job.state is not State.PROPOSED

    return {job.loop: job for job in sorted(jobs, key=weight)}


def view(reader: LoopReader, job: Job | None) -> LoopView:
    loop, controller = reader.loop, reader.controller
    poll, full = reader.latest, reader.latest_full
    tuning = controller.tuning(full.values) if full else {}
    if None in map(finite, tuning.values()):
        tuning = {}
    pid = controller.pid(tuning, full.values) if full and tuning else None
    status = poll and reader.status(poll)
    return LoopView(
        **dict(loop.site),
        id=loop.id,
        plc=loop.settings.plc,
        link=LinkState.DOWN if reader.connection.fault else LinkState.UP,
        fault=reader.connection.fault or (poll and reader.faults(poll)),
        age=poll and now() - poll.time,
        pv=poll and finite(poll.values["pv"]),
        sp=poll and finite(poll.values["sp"]),
        op=poll and finite(poll.values["op"]),
        mode=status and status.mode,
        tuning=writes_of(tuning) if tuning else None,
        controller=pid and PidDoc.of(pid),
        parameters={
            role: ParameterDoc(name=each.name, unit=each.unit)
            for role, each in controller.parameters.items()
        },
        watchdog=loop.has_watchdog,
        advisory=controller.advisory,
        default_experiment=preconditions.default_experiment(loop),
        job=job and JobGlance.model_validate(job, from_attributes=True),
    )


def view_as_json(reader: LoopReader, job: Job | None) -> str:
    """Of many idle loops, most have only aged since they were last listed."""
    sources = (reader.latest, reader.latest_full, reader.connection.fault, job)
    if reader not in _listings or _listings[reader][0] != sources:
        _listings[reader] = sources, view(reader, job).model_dump_json(exclude={"age"})
    age = "null" if reader.latest is None else now() - reader.latest.time
    return f'{_listings[reader][1].removesuffix("}")},"age":{age}}}'
