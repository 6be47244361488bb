"""Putting what stopped a job into words."""

import structlog

from edgetune.experiments.protocol import NotReady, Trip
from edgetune.plc.controllers.interface import Unusable
from edgetune.plc.links.link import LinkDown
from edgetune.service.acquisition.loop_reader import WriteFailed
from edgetune.service.errors import ServiceError

log = structlog.get_logger()

STOPPING = "the service is stopping"


class Stopped(Exception):
    """A job's task was told to stop. The message says by whom or what."""


FORESEEN = (Trip, NotReady, Stopped, WriteFailed, Unusable, ServiceError)


def sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}{'' if text.endswith(('.', '?')) else '.'}"


def explain(error: Exception) -> str:
    """An error that nobody foresaw is logged too."""
    if isinstance(error, LinkDown):
        return sentence(f"the link to the PLC was lost: {error}")
    if isinstance(error, FORESEEN):
        return sentence(str(error))
    log.error("internal error", exc_info=error)
    return sentence(f"internal error: {error!r}")
