"""How one configuration differs from another. It names no value, which may be a secret."""

from collections.abc import Callable, Iterator, Mapping
from enum import StrEnum
from typing import TypeVar

from pydantic import BaseModel, Field

from edgetune.service.config.loader import Config
from edgetune.service.config.loop import Loop
from edgetune.service.config.settings import ServiceSettings
from edgetune.service.documents import Document

T = TypeVar("T")

# The other keys of [service] are read once, at start-up.
RELOADABLE = (
    "four_eyes",
    "proposal_lifetime",
    "max_jobs",
    "max_sample_rate",
    "rule_dirs",
    "profile_dirs",
)


class Section(StrEnum):
    SERVICE = "service"
    PLCS = "plcs"
    LOOPS = "loops"


class ChangeKind(StrEnum):
    ADDED = "added"
    CHANGED = "changed"
    REMOVED = "removed"


class ConfigChange(Document):
    """One loop, one PLC or one key of `[service]`."""

    section: Section
    name: str
    change: ChangeKind
    keys: tuple[str, ...] = Field((), description="Of a changed loop, those that differ.")
    jobs: tuple[str, ...] = Field((), description="Those that the change waits for.")


class Reload(Document):
    """What became of each difference between the file and the running service."""

    changed: tuple[ConfigChange, ...] = Field(description="In force now.")
    waiting: tuple[ConfigChange, ...] = Field(description="In force as soon as their jobs rest.")
    needs_restart: tuple[ConfigChange, ...] = Field(description="In force after the next start.")


def differences(old: Config, new: Config) -> list[ConfigChange]:
    service = (
        ConfigChange(section=Section.SERVICE, name=key, change=ChangeKind.CHANGED)
        for key in _differing(old.service, new.service)
    )
    return [
        *service,
        *_tables(Section.PLCS, old.plcs, new.plcs, lambda a, b: () if a != b else None),
        *_tables(Section.LOOPS, old.loops, new.loops, lambda a, b: loop_changes(a, b) or None),
    ]


def loop_changes(old: Loop, new: Loop) -> tuple[str, ...]:
    """The keys that differ. An edit to the loop's profile file counts as `controller.profile`."""
    if old is new:
        return ()
    keys = list(_differing(old.settings, new.settings)) if old.settings != new.settings else []
    if old.profile != new.profile and "controller.profile" not in keys:
        keys.append("controller.profile")
    return tuple(keys)


def reloaded(running: ServiceSettings, wanted: ServiceSettings) -> ServiceSettings:
    """The running settings, with those that may change without a restart taken from `wanted`."""
    return running.model_copy(update={key: getattr(wanted, key) for key in RELOADABLE})


def _tables(
    section: Section,
    old: Mapping[str, T],
    new: Mapping[str, T],
    compare: Callable[[T, T], tuple[str, ...] | None],
) -> Iterator[ConfigChange]:
    """`compare` gives the keys that differ, or None for two tables that are the same."""
    for name in {**old, **new}:
        if name not in old or name not in new:
            change = ChangeKind.REMOVED if name in old else ChangeKind.ADDED
            yield ConfigChange(section=section, name=name, change=change)
        elif (keys := compare(old[name], new[name])) is not None:
            yield ConfigChange(section=section, name=name, change=ChangeKind.CHANGED, keys=keys)


def _differing(
    old: BaseModel | Mapping[str, object], new: BaseModel | Mapping[str, object]
) -> Iterator[str]:
    before, after = dict(old), dict(new)
    for key in {**before, **after}:
        one, other = before.get(key), after.get(key)
        if isinstance(one, BaseModel | dict) and isinstance(other, BaseModel | dict):
            yield from (f"{key}.{inner}" for inner in _differing(one, other))
        elif one != other:
            yield key
