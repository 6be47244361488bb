"""Nothing is stored that cannot be read back.

JSON has no infinity or NaN: they are written as null, which a plain number field then rejects.
UTF-8 has no lone surrogates, which a JSON request or a file name can bring in.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, TypeVar

from pydantic import ValidationError

from edgetune.service.documents import Document, Job, State, TuningOptions
from edgetune.service.errors import Invalid
from edgetune.service.lifecycle import Event, advance

D = TypeVar("D", bound=Document)


class Unstorable(Invalid):
    pass


def read_back(document: D) -> D:
    """The document as the database would return it. Raises Unstorable."""
    return _round_trip(document)[1]


def as_text(document: Document) -> str:
    """JSON that is known to read back. Raises Unstorable."""
    return _round_trip(document)[0]


def _round_trip(document: D) -> tuple[str, D]:
    what = f"the {type(document).__name__.lower()} cannot be stored"
    try:
        text = document.model_dump_json()
        return text, type(document).model_validate_json(text)
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"]))
        why = "is not a finite number" if fault["input"] is None else "is not valid"
        raise Unstorable(f"{what}, because {place} {why}") from error
    except ValueError as error:
        raise Unstorable(f"{what}, because it holds text that is not valid Unicode") from error


def legible(value: Any, *, numbers: bool = False) -> Any:
    """With each lone surrogate escaped and, with `numbers`, each infinity or NaN as text."""
    match value:
        case str():
            escaped = value.encode(errors="backslashreplace").decode()
            return value if escaped == value else escaped  # an enumeration stays one
        case float() if numbers and not math.isfinite(value):
            return str(value)
        case Document():
            return value.replace(**legible(dict(value), numbers=numbers))
        case Mapping():
            return {legible(key): legible(each, numbers=numbers) for key, each in value.items()}
        case list() | tuple():
            items = [legible(each, numbers=numbers) for each in value]
            return items if isinstance(value, list) else tuple(items)
    return value


def mended(job: Job, before: Job) -> tuple[Job, list[str]]:
    """As much of `job` as can be stored, and the names of the fields that cannot.

    Those fields keep their values from `before`, or failing that their defaults.
    """
    sound = Job(
        id="",
        loop=None,
        state=job.state,
        experiment=None,
        wishes=TuningOptions(),
        started_by="",
        created_at=job.updated_at,
        updated_at=job.updated_at,
    )
    lost = []
    for name, value in job:
        try:
            sound = read_back(sound.replace(**{name: legible(value, numbers=name == "by_hand")}))
        except Unstorable:
            lost.append(name)
            with suppress(Unstorable):
                sound = read_back(sound.replace(**{name: getattr(before, name)}))
    if not lost:
        return sound, lost
    note = f"A number is out of range, so edgetune could not store: {', '.join(lost)}."
    if sound.state is State.PROPOSED:  # nobody may approve half a proposal, or an earlier one
        return advance(sound, Event.NO_TUNING, reason=note), lost
    return sound.replace(warnings=tuple(dict.fromkeys((*sound.warnings, note)))), lost
