"""The route that names the controller profiles."""

import asyncio

from fastapi import APIRouter

from edgetune.plc.config_issues import ConfigError
from edgetune.plc.controllers.profile import load_profiles
from edgetune.service.documents import Document
from edgetune.service.errors import Unavailable
from edgetune.web.access import TheService
from edgetune.web.problems import documented

router = APIRouter(tags=["uploads"])


class ProfileGlance(Document):
    name: str
    title: str


@router.get("/profiles", responses=documented(503))
async def list_profiles(service: TheService) -> list[ProfileGlance]:
    """The blocks that a trend file's parameters can be given for."""
    try:
        profiles = await asyncio.to_thread(load_profiles, service.config.service.profile_dirs)
    except ConfigError as error:
        raise Unavailable(f"the site's profiles cannot be read: {error}") from error
    return [ProfileGlance(name=each.name, title=each.title) for each in profiles.values()]
