"""Users, their roles and their tokens, of which only a hash is kept."""

import hashlib
import hmac
import secrets
import sqlite3
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from enum import StrEnum

from edgetune.service.errors import Conflict, Invalid, NotFound
from edgetune.service.storage import audit

MAX_NAME = 64


class Role(StrEnum):
    """Each may do all that those before it may."""

    VIEWER = "viewer"
    OPERATOR = "operator"
    ENGINEER = "engineer"

    def covers(self, other: "Role") -> bool:
        order = list(Role)
        return order.index(self) >= order.index(other)


@dataclass(frozen=True)
class User:
    name: str
    role: Role
    created_at: str
    revoked_at: str | None = None


def _hash(token: str) -> str:
    # A token is 256 random bits, so a slow password hash would add nothing.
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def _user(row: sqlite3.Row) -> User:
    return User(row["name"], Role(row["role"]), row["created_at"], row["revoked_at"])


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def add(db: sqlite3.Connection, name: str, role: Role, by: str) -> str:
    """Returns the token, which cannot be had again. A revoked name may be given a new one."""
    if not (0 < len(name) <= MAX_NAME and name.isprintable() and name == name.strip()):
        raise Invalid(f"a name is 1 to {MAX_NAME} printable characters, with no space at an end")
    if "/" in name or name == audit.SERVICE:
        raise Invalid(f"a name may not contain '/' or be {audit.SERVICE!r}")
    if db.execute("SELECT 1 FROM users WHERE name = ? AND revoked_at IS NULL", (name,)).fetchone():
        raise Conflict(f"there is already a user {name!r}; revoke it to issue a new token")
    token = f"et_{secrets.token_urlsafe(32)}"
    db.execute("REPLACE INTO users VALUES (?, ?, ?, ?, NULL)", (name, role, _hash(token), _now()))
    audit.append(db, audit.Event(by, "user.added", detail={"name": name, "role": role}))
    return token


def revoke(db: sqlite3.Connection, name: str, by: str) -> User:
    update = "UPDATE users SET revoked_at = ? WHERE name = ? AND revoked_at IS NULL RETURNING *"
    rows = db.execute(update, (_now(), name)).fetchall()
    if not rows:
        raise NotFound(f"there is no active user {name!r}")
    audit.append(db, audit.Event(by, "user.revoked", detail={"name": name}))
    return _user(rows[0])


def listing(db: sqlite3.Connection) -> list[User]:
    return [_user(row) for row in db.execute("SELECT * FROM users ORDER BY name")]


class TokenAuthenticator:
    """Tells whose a token is, without waiting behind other work: an abort may depend on it."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self._db.execute("PRAGMA busy_timeout = 0")
        self._active: dict[str, User] = {}

    def identify(self, token: str) -> User | None:
        # With the database failing, those last known may still stop a test.
        with suppress(sqlite3.Error):
            rows = self._db.execute("SELECT * FROM users WHERE revoked_at IS NULL")
            self._active = {row["token_hash"]: _user(row) for row in rows}
        given = _hash(token)
        matches = [
            user for known, user in self._active.items() if hmac.compare_digest(known, given)
        ]
        return matches[0] if matches else None

    def close(self) -> None:
        self._db.close()
