"""Routes for supervisors and Prometheus."""

from typing import Annotated

from fastapi import APIRouter, Query, Response
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import BaseModel, Field

from edgetune.service.runtime.metrics import StoreFault
from edgetune.web.access import TheService, signed_in

router = APIRouter(tags=["health"])


class Health(BaseModel):
    alive: bool = True
    ready: bool = Field(description="It takes jobs: started, not stopping, and able to store.")
    store_faults: list[StoreFault] | None = Field(
        None, description="Why stored data may be missing. Absent if there is no such fault."
    )


@router.get("/healthz", responses={503: {"model": Health}}, response_model_exclude_none=True)
async def read_health(
    service: TheService,
    response: Response,
    ready: Annotated[bool, Query(description="Answer 503 unless it is ready.")] = False,
) -> Health:
    health = Health(
        ready=await service.takes_jobs(), store_faults=await service.store_faults() or None
    )
    if ready and not health.ready:
        response.status_code = 503
    return health


@router.get("/metrics", dependencies=[signed_in], response_class=Response)
async def read_metrics(service: TheService) -> Response:
    return Response(await service.metrics_text(), media_type=CONTENT_TYPE_LATEST)
