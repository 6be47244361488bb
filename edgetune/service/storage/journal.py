"""The journal: what it takes to undo a change, on the disk before the change is sent."""

import sqlite3

from pydantic import ConfigDict, Field, ValidationError

from edgetune.service.documents import Document


class Retune(Document):
    """A change between a job's two tunings, both of which the approval covers."""

    old: dict[str, float]
    new: dict[str, float]
    order: tuple[str, ...]  # from old to new; the way back passes the same mixes in reverse
    rollback: bool
    # Other tunings that are edgetune's doing: steps on the way, or what the PLC clamped them to.
    strays: tuple[dict[str, float], ...] = ()
    # Values that may be a person's, which edgetune is overwriting to see if they are a limit.
    edits: dict[str, float] = Field(default_factory=dict)


class UndoRecord(Document):
    """One for each loop that edgetune holds. Values are by role, in the PLC's own units."""

    model_config = ConfigDict(ser_json_inf_nan="constants")  # a bad PV is NaN

    loop: str
    job: str
    who: str
    addresses: dict[str, str]
    identity: dict[str, str] = Field(default_factory=dict)  # see Loop.identity; may be missing
    found: dict[str, float]
    # Manual outputs and setpoints, in % of span, that the PLC may hold on edgetune's account.
    # Any other value is somebody else's.
    outputs: tuple[float, ...] = ()
    setpoints: tuple[float, ...] = ()
    retune: Retune | None = None
    # How far from those the block may be, having gone to manual at the output it had by then.
    drift: float = 0.0
    tracking: bool = False  # the setpoint has followed the PV in manual
    lag: float = 0.0  # seconds, of reads


def save(db: sqlite3.Connection, entry: UndoRecord) -> None:
    db.execute("REPLACE INTO journal VALUES (?, ?)", (entry.loop, entry.model_dump_json()))


def delete(db: sqlite3.Connection, loop: str) -> None:
    db.execute("DELETE FROM journal WHERE loop = ?", (loop,))


def delete_own(db: sqlite3.Connection, loop: str, job: str) -> None:
    """Leaves an entry that is another job's."""
    entries, _ = salvage(db)
    if not any(entry.loop == loop and entry.job != job for entry in entries):
        delete(db, loop)


def salvage(db: sqlite3.Connection) -> tuple[list[UndoRecord], dict[str, str]]:
    """The entries that can be read, and the text of the others by loop."""
    entries, unreadable = [], {}
    for loop, text in db.execute("SELECT loop, CAST(document AS BLOB) FROM journal"):
        try:
            entries.append(UndoRecord.model_validate_json(text))
        except ValidationError:
            unreadable[loop] = text.decode(errors="replace")
    return entries, unreadable


def unfinished(db: sqlite3.Connection) -> list[UndoRecord]:
    return [
        UndoRecord.model_validate_json(row[0]) for row in db.execute("SELECT document FROM journal")
    ]
