"""The route that names the controller profiles."""

from fastapi import APIRouter

from edgetune.service.documents import Document
from edgetune.web.access import TheService
from edgetune.web.problems import documented

router = APIRouter(tags=["uploads"])


class ProfileGlance(Document):
    name: str
    title: str


@router.get("/profiles", responses=documented(503))
async def list_profiles(service: TheService) -> list[ProfileGlance]:
    """The blocks that a trend file's parameters can be given for."""
    profiles = await service.profiles()
    return [ProfileGlance(name=each.name, title=each.title) for each in profiles.values()]
