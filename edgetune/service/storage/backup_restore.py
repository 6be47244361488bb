"""Putting a backup in place of the database.

A backup tells how the plant was, not how it is. So nothing in it may make the service write to a
PLC unasked: its journal is dropped, and each job that was under way is brought to rest.
"""

import sqlite3
import zlib
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from zipfile import BadZipFile, ZipFile, is_zipfile

from edgetune.service.documents import OPEN, Job, State
from edgetune.service.errors import Conflict, Invalid, StoreError
from edgetune.service.lifecycle import Event, advance
from edgetune.service.storage import audit, job_queries, journal, salvage
from edgetune.service.storage.backup import (
    PKI,
    Contents,
    Unusable,
    as_it_is,
    damage,
    examine,
    named,
    pki_files,
    snapshot,
)
from edgetune.service.storage.database import (
    FILE_NAME,
    connect,
    give_to_owner,
    sole_use,
    transaction,
)

_DATABASE_FILES = (FILE_NAME, f"{FILE_NAME}-wal", f"{FILE_NAME}-shm")
_USER_COLUMNS = "name, role, token_hash, created_at, revoked_at"
_RESTORED = "The database was restored from a backup"
_UNCONFIRMED = (State.APPLYING, State.NEEDS_ATTENTION)
_TUNED = (State.PROBATION, State.APPLIED)


@dataclass(frozen=True)
class Dropped:
    """A job that bears on a loop as it is now, and that the backup lacks or shows otherwise."""

    job: str
    loop: str | None
    state: State
    reason: str | None
    old: dict[str, float]  # what a rollback would write, by the names on the block
    new: dict[str, float]
    by_hand: dict[str, float | str]

    @classmethod
    def of(cls, job: Job) -> "Dropped":
        old, new = {}, {}
        if job.approved_at and job.proposal and job.basis:
            names = {role: shown.name for role, shown in job.proposal.parameters.items()}
            old, new = (
                {names.get(role, role): value for role, value in tuning.items()}
                for tuning in (job.basis.tuning, job.proposal.tuning)
            )
        return cls(job.id, job.loop, job.state, job.reason, old, new, job.by_hand)

    def __str__(self) -> str:
        parts = [f"{named(self.job, self.loop)} is {self.state}, and the backup does not show it."]
        if self.state is State.ROLLED_BACK:
            parts.append("The backup shows its tuning as applied.")
        elif self.state in _UNCONFIRMED:
            parts.append(f"Check the loop in the PLC. {self.reason or ''}".strip())
        else:
            parts.append("Its tuning stays in the PLC, and edgetune can no longer roll it back.")
        values: dict[str, Mapping[str, float | str]] = {
            "Set by hand": self.by_hand,
            "Old values": self.old,
            "New values": self.new,
        }
        parts += [f"{label}: {_listed(each)}." for label, each in values.items() if each]
        return " ".join(parts)


def _listed(values: Mapping[str, float | str]) -> str:
    return ", ".join(
        f"{name} = {value if isinstance(value, str) else format(value, '.7g')}"
        for name, value in values.items()
    )


@dataclass(frozen=True)
class Restored:
    jobs: int
    audit_entries: int
    settled: dict[str, State]  # jobs that were open in the backup, and what they are now
    kept: Path | None  # the folder with what was replaced
    warnings: list[str]
    dropped: list[Dropped]


@dataclass
class _Present:
    """What can be read of the database that is to be replaced."""

    users: list[tuple[object, ...]] = field(default_factory=list)
    audit_head: str | None = None
    held: list[str] = field(default_factory=list)  # loops in its journal
    jobs: list[Job] = field(default_factory=list)  # those that bear on a loop as it is now
    sound: bool = False


def restore(data_dir: Path, file: Path, who: str) -> Restored:
    """Raises ServiceError, having changed nothing."""
    if not file.is_file():
        raise Invalid(f"there is no file {file}")
    try:
        with sole_use(data_dir), TemporaryDirectory(prefix=".restore-", dir=data_dir) as scratch:
            return _restore(data_dir, Path(scratch), file, who)
    except OSError as error:
        raise StoreError(f"nothing was restored: {error}") from error


def _restore(data_dir: Path, staged: Path, file: Path, who: str) -> Restored:
    contents = _unpack(file, staged)
    present = _look_at(data_dir / FILE_NAME)
    if present.held and present.sound:
        raise Conflict(
            f"edgetune has not finished handing back {', '.join(present.held)}; run the service "
            "until it has, or acknowledge the job, and then restore"
        )
    with closing(connect(staged)) as db, transaction(db):
        settled = _settle(db, contents.held)
        dropped = list(_dropped(db, present.jobs))
        # Or a token that has been revoked since the backup would work again.
        db.executemany(f"REPLACE INTO users ({_USER_COLUMNS}) VALUES (?,?,?,?,?)", present.users)
        detail = {
            "file": file.name,
            "settled": settled,
            "replaced_trail": present.audit_head,
            "dropped": list(map(asdict, dropped)),
        }
        audit.append(db, audit.Event(who, "database.restored", detail=detail))
    warnings = [*_warnings(present, contents, data_dir, staged), *map(str, dropped)]
    give_to_owner(data_dir, *staged.rglob("*"))
    kept = _swap(data_dir, staged)
    return Restored(contents.jobs, contents.audit_entries, settled, kept, warnings, dropped)


def _unpack(file: Path, staged: Path) -> Contents:
    """A backup, or a bare database such as one that an earlier restore replaced."""
    try:
        if is_zipfile(file):
            with ZipFile(file) as archive:
                keys = [name for name in archive.namelist() if name.startswith(f"{PKI}/")]
                archive.extractall(staged, [FILE_NAME, *keys])
            for path in pki_files(staged).values():
                path.chmod(0o600)
        elif file.stat().st_size and (finding := salvage.find(file)):
            raise Unusable(finding)
        else:
            snapshot(file, staged / FILE_NAME)
        return examine(staged / FILE_NAME)
    except KeyError:
        fault = f"it holds no {FILE_NAME}"
    except (Unusable, BadZipFile, zlib.error, EOFError, RuntimeError, sqlite3.Error) as error:
        fault = str(error)
    raise Invalid(f"{file} is not a usable backup: {fault}")


def _look_at(file: Path) -> _Present:
    finding = salvage.find(file)
    present = _Present(sound=not (finding or file.exists()))
    if not file.exists() or file.stat().st_size <= 1:  # SQLite would delete the log beside it
        return present
    with suppress(sqlite3.Error), as_it_is(file) as db:
        present.held = [loop for (loop,) in db.execute("SELECT loop FROM journal")]
        present.users = db.execute(f"SELECT {_USER_COLUMNS} FROM users").fetchall()
        for (seal,) in db.execute("SELECT hash FROM audit ORDER BY seq DESC LIMIT 1"):
            present.audit_head = seal
        for job in job_queries.every_job(
            db
        ):  # one by one, to keep those that come before any damage
            if job.state in (*_UNCONFIRMED, *_TUNED, State.ROLLED_BACK):
                present.jobs.append(job)
        present.sound = not (finding or damage(db))
    return present


def _dropped(db: sqlite3.Connection, jobs: list[Job]) -> Iterator[Dropped]:
    """Those of the present `jobs` that the settled backup in `db` does not show as they are."""
    for job in jobs:
        saved = job_queries.load_job(db, job.id)
        state = saved.state if saved else None
        if job.state is State.ROLLED_BACK:
            differs = state is State.APPLIED
        elif job.state in _TUNED:
            differs = state is not State.APPLIED
        else:
            differs = not saved or state not in _UNCONFIRMED or saved.approved_at != job.approved_at
        if differs:
            yield Dropped.of(job)


def _settle(db: sqlite3.Connection, held: Mapping[str, str | None]) -> dict[str, State]:
    for loop in held:
        journal.delete(db, loop)
    settled = {}
    for job in job_queries.jobs(db, states=OPEN):
        # An entry that cannot be read may be that of any open job on its loop.
        holds = any(loop == job.loop and by in (job.id, None) for loop, by in held.items())
        event = Event.GIVE_UP if holds else Event.BACKUP_RESTORED
        job = advance(job, event, updated_at=datetime.now(UTC))
        job_queries.save_job(db, job.replace(reason=_why_settled(job)))
        settled[job.id] = job.state
    return settled


def _why_settled(job: Job) -> str:
    return {
        State.NEEDS_ATTENTION: (
            f"{job.reason or ''} {_RESTORED} made before this job had let go of the loop. "
            "edgetune will not act on so old a record: check the loop's mode, output, setpoint "
            "and tuning, then acknowledge."
        ).strip(),
        State.ABORTED: f"{_RESTORED} made in the middle of the job.",
        State.APPLIED: f"{_RESTORED} made during probation, whose outcome is unknown.",
        State.EXPIRED: f"{_RESTORED}, and the proposal may have been decided on since.",
    }[job.state]


def _warnings(present: _Present, contents: Contents, data_dir: Path, staged: Path) -> list[str]:
    warnings = []
    if not present.sound:
        warnings.append(
            "the replaced database is damaged; check for users revoked, and for loops tested or "
            "retuned, since the backup"
        )
    if present.held:
        warnings.append(f"edgetune was holding {', '.join(present.held)}; check them in the PLC")
    warnings += contents.warnings
    old, new = (
        {name: path.read_bytes() for name, path in pki_files(folder).items()}
        for folder in (data_dir, staged)
    )
    if old and new and old != new:
        warnings.append(f"the certificates differ from those replaced; review {data_dir / PKI}")
    return warnings


def _swap(data_dir: Path, staged: Path) -> Path | None:
    """Move the staged files in, and those they replace aside: all of them, or none."""
    names = [*_DATABASE_FILES, *([PKI] if (staged / PKI).exists() else [])]
    moves = [(staged / name, data_dir / name) for name in names if (staged / name).exists()]
    kept = None
    if replaced := [name for name in names if (data_dir / name).exists()]:
        kept = Path(mkdtemp(prefix=f"replaced-{salvage.stamp()}-", dir=data_dir))
        give_to_owner(data_dir, kept)
        moves = [(data_dir / name, kept / name) for name in replaced] + moves
    for done, (source, target) in enumerate(moves):
        try:
            source.rename(target)
        except BaseException:
            for origin, moved in reversed(moves[:done]):
                moved.rename(origin)
            raise
    return kept
