"""Routes that show loops."""

from typing import Annotated

from fastapi import APIRouter, Query, Response

from edgetune.experiments.protocol import Kind
from edgetune.service.views import LoopView, Readiness
from edgetune.web.access import TheService
from edgetune.web.problems import documented

router = APIRouter(tags=["loops"])


@router.get("/loops", response_model=list[LoopView])
async def list_loops(service: TheService) -> Response:
    """As they were last polled. `age` says how long ago that was."""
    return Response(await service.loops_as_json(), media_type="application/json")


@router.get("/loops/{loop_id}", responses=documented(404))
async def read_loop(
    service: TheService,
    loop_id: str,
    refresh: Annotated[bool, Query(description="False spares the link a read.")] = True,
) -> LoopView:
    """Read from the PLC for this request, if it can be reached."""
    return await service.loop(loop_id, refresh)


@router.get("/loops/{loop_id}/readiness", responses=documented(404))
async def check_readiness(
    service: TheService, loop_id: str, experiment: Kind | None = None
) -> Readiness:
    """Whether a test could start now. Nothing is written."""
    return await service.readiness(loop_id, experiment)
