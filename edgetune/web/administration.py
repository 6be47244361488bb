"""Routes for users, the configuration and the audit trail."""

from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import BaseModel, ConfigDict, Field

from edgetune.service.config.changes import Reload
from edgetune.service.storage.audit import AuditEntry
from edgetune.service.storage.users import Role, User
from edgetune.web.access import Engineer, TheService, Viewer
from edgetune.web.problems import documented

router = APIRouter(tags=["administration"])


class NewUser(BaseModel):
    model_config = ConfigDict(extra="forbid")

    name: str
    role: Role


class IssuedToken(NewUser):
    token: str = Field(description="Shown this once.")


@router.get("/me")
async def read_own_user(user: Viewer) -> User:
    return user


@router.get("/users", responses=documented(403))
async def list_users(service: TheService, _: Engineer) -> list[User]:
    return await service.users()


@router.post("/users", status_code=201, responses=documented(403, 409))
async def add_user(service: TheService, engineer: Engineer, body: NewUser) -> IssuedToken:
    token = await service.add_user(body.name, body.role, engineer.name)
    return IssuedToken(name=body.name, role=body.role, token=token)


@router.delete("/users/{name}", responses=documented(403, 404))
async def revoke_user(service: TheService, engineer: Engineer, name: str) -> User:
    """The token stops working at once. The user stays in the list and the audit trail."""
    return await service.revoke_user(name, engineer.name)


@router.post("/config/reload", responses=documented(403, 409, 503))
async def reload_configuration(service: TheService, engineer: Engineer) -> Reload:
    """Reads the configuration file again. A loop under a job keeps its own until the job rests.

    A faulty file changes nothing, and gives 422 with each fault on a line of its own.
    """
    return await service.reload(engineer.name)


@router.get("/audit")
async def read_audit_trail(
    service: TheService,
    limit: Annotated[int, Query(ge=1, le=500)] = 100,
    before: Annotated[int | None, Query(ge=0, lt=2**63, description="A `seq`.")] = None,
    loop: str | None = None,
    job: str | None = None,
) -> list[AuditEntry]:
    """Newest first."""
    return await service.audit_trail(limit, before, loop, job)
