"""The database's tables, as numbered migrations. A released migration is never edited."""

import sqlite3

from edgetune.service.errors import StoreError

_VERSION_1 = (
    """CREATE TABLE users (
        name TEXT PRIMARY KEY,
        role TEXT NOT NULL,
        token_hash TEXT NOT NULL UNIQUE,
        created_at TEXT NOT NULL,
        revoked_at TEXT
    )""",
    """CREATE TABLE jobs (
        seq INTEGER PRIMARY KEY,
        id TEXT NOT NULL UNIQUE,
        loop TEXT,
        state TEXT NOT NULL,
        updated_at TEXT NOT NULL,
        document TEXT NOT NULL
    )""",
    "CREATE INDEX jobs_by_loop ON jobs (loop, seq)",
    "CREATE INDEX jobs_by_state ON jobs (state, seq)",
    # Every proposal ever made; a job's document repeats its latest.
    """CREATE TABLE proposals (
        digest TEXT PRIMARY KEY,
        job TEXT NOT NULL REFERENCES jobs (id),
        document TEXT NOT NULL
    )""",
    """CREATE TABLE studies (
        job TEXT PRIMARY KEY REFERENCES jobs (id),
        document TEXT NOT NULL
    )""",
    # Runs of rows of little-endian float64: time, pv, sp, op, mode, phase.
    """CREATE TABLE samples (
        job TEXT NOT NULL REFERENCES jobs (id),
        first INTEGER NOT NULL,
        rows BLOB NOT NULL,
        PRIMARY KEY (job, first)
    )""",
    # What is needed to undo a change that is not yet known to be over.
    """CREATE TABLE journal (
        loop TEXT PRIMARY KEY,
        document TEXT NOT NULL
    )""",
    """CREATE TABLE audit (
        seq INTEGER PRIMARY KEY AUTOINCREMENT,
        at TEXT NOT NULL,
        who TEXT NOT NULL,
        action TEXT NOT NULL,
        loop TEXT,
        job TEXT,
        detail TEXT NOT NULL,
        hash TEXT NOT NULL
    )""",
    "CREATE INDEX audit_by_loop ON audit (loop, seq)",
    "CREATE INDEX audit_by_job ON audit (job, seq)",
    """CREATE TRIGGER audit_no_update BEFORE UPDATE ON audit
        BEGIN SELECT RAISE(ABORT, 'the audit trail is append-only'); END""",
    """CREATE TRIGGER audit_no_delete BEFORE DELETE ON audit
        BEGIN SELECT RAISE(ABORT, 'the audit trail is append-only'); END""",
)

MIGRATIONS: tuple[tuple[str, ...], ...] = (_VERSION_1,)


def version_of(db: sqlite3.Connection) -> int:
    """Raises StoreError for a database from a later release."""
    version: int = db.execute("PRAGMA user_version").fetchone()[0]
    if version > len(MIGRATIONS):
        raise StoreError(
            f"the database has schema version {version}, and this edgetune knows only up to "
            f"{len(MIGRATIONS)}; upgrade edgetune, or restore a backup made by this release"
        )
    return version


def migrate(db: sqlite3.Connection) -> None:
    """Bring the schema up to date, inside the caller's transaction."""
    for statements in MIGRATIONS[version_of(db) :]:
        for statement in statements:
            db.execute(statement)
    db.execute(f"PRAGMA user_version = {len(MIGRATIONS)}")
