"""Routes that show loops."""

import asyncio
from enum import StrEnum
from typing import Annotated
from weakref import WeakKeyDictionary

from fastapi import APIRouter, Query, Response
from pydantic import Field

from edgetune.experiments.protocol import Kind, Phase
from edgetune.plc.controllers.interface import Mode
from edgetune.plc.links.link import LinkDown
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
from edgetune.service.jobs.supervisor import LoopSupervisor
from edgetune.service.runtime.tasks import now
from edgetune.web.access import TheService
from edgetune.web.problems import documented

router = APIRouter(tags=["loops"])
_HANDFUL = 10  # loops listed between turns for sampling, which a long list would hold up
_listings: WeakKeyDictionary[LoopSupervisor, tuple[object, str]] = WeakKeyDictionary()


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


def _foremost_jobs(jobs: list[Job]) -> dict[str | None, Job]:
    def weight(job: Job) -> tuple[bool, bool]:
        return job.state is State.NEEDS_ATTENTION, job.state is not State.PROPOSED

    return {job.loop: job for job in sorted(jobs, key=weight)}


def _view(supervisor: LoopSupervisor, job: Job | None) -> LoopView:
    io, loop, controller = supervisor.io, supervisor.loop, supervisor.loop.controller
    poll, full = io.latest, io.latest_full
    tuning = controller.tuning(full.values) if full else {}
    if None in map(finite, tuning.values()):
        tuning = {}
    pid = controller.pid(tuning, full.values) if full and tuning else None
    status = poll and io.status(poll)
    return LoopView(
        **dict(loop.site),
        id=loop.id,
        plc=loop.settings.plc,
        link=LinkState.DOWN if io.connection.fault else LinkState.UP,
        fault=io.connection.fault or (poll and io.faults(poll)),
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


def _listed(supervisor: LoopSupervisor, job: Job | None) -> str:
    """A view as JSON. Of many idle loops, most have only aged since they were last listed."""
    io = supervisor.io
    sources = (io.latest, io.latest_full, io.connection.fault, job)
    if supervisor not in _listings or _listings[supervisor][0] != sources:
        _listings[supervisor] = sources, _view(supervisor, job).model_dump_json(exclude={"age"})
    age = "null" if io.latest is None else now() - io.latest.time
    return f'{_listings[supervisor][1].removesuffix("}")},"age":{age}}}'


@router.get("/loops", response_model=list[LoopView])
async def list_loops(service: TheService) -> Response:
    """As they were last polled. `age` says how long ago that was."""
    jobs = _foremost_jobs(list(service.store.open.values()))
    views = []
    for name, supervisor in service.supervisors.items():
        views.append(_listed(supervisor, jobs.get(name)))
        if len(views) % _HANDFUL == 0:
            await asyncio.sleep(0)
    return Response(f"[{','.join(views)}]", media_type="application/json")


@router.get("/loops/{loop_id}", responses=documented(404))
async def read_loop(
    service: TheService,
    loop_id: str,
    refresh: Annotated[bool, Query(description="False spares the link a read.")] = True,
) -> LoopView:
    """Read from the PLC for this request, if it can be reached."""
    supervisor = service.supervisor(loop_id)
    if refresh:
        await _refresh(supervisor)
    return _view(supervisor, _foremost_jobs(list(service.store.open.values())).get(loop_id))


@router.get("/loops/{loop_id}/readiness", responses=documented(404))
async def check_readiness(
    service: TheService, loop_id: str, experiment: Kind | None = None
) -> Readiness:
    """Whether a test could start now. Nothing is written."""
    supervisor = service.supervisor(loop_id)
    kind = experiment or preconditions.default_experiment(supervisor.loop)
    taken = service.busy(supervisor) or service.copies.get(loop_id) or service.neighbour(supervisor)
    if objection := taken or await _refresh(supervisor):
        objections = [objection]
    else:
        assert supervisor.io.latest_full is not None
        objections = preconditions.objections(supervisor.io, supervisor.io.latest_full, kind)
    return Readiness(experiment=kind, ready=not objections, objections=objections)


async def _refresh(supervisor: LoopSupervisor) -> str | None:
    try:
        await supervisor.io.read_now()
    except LinkDown as error:
        return f"the PLC cannot be reached: {error}"
    return None
