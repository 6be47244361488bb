"""What a link needs to know to open a session with an OPC UA server."""

import os
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path

from edgetune.plc.links.link import LinkDown


class Security(StrEnum):
    NONE = "none"
    SIGN = "sign"
    SIGN_AND_ENCRYPT = "sign-and-encrypt"


@dataclass(frozen=True)
class Login:
    """A user, and where the password is kept. It is fetched at each connection and never held."""

    user: str
    source: Path | str  # a file, or the name of an environment variable

    def password(self) -> str:
        # The source goes unnamed: a password typed in its place would reach the log.
        if isinstance(self.source, str):
            if password := os.environ.get(self.source):
                return password
            raise LinkDown("the environment variable that password_env names is not set")
        try:
            password = self.source.read_text(encoding="utf-8-sig").rstrip("\r\n")
        except OSError as error:
            raise LinkDown(f"cannot read password_file: {error.strerror}") from None
        except ValueError:
            raise LinkDown("cannot read password_file: it is not UTF-8 text") from None
        if not password:
            raise LinkDown("password_file is empty")
        return password


@dataclass(frozen=True)
class ServerSettings:
    url: str
    host: str
    security: Security
    timeout: float  # s
    pki: Path  # edgetune's own certificate, and those it trusts
    pin: Path | str | None = None  # the server's certificate, or its SHA-256 fingerprint
    login: Login | None = None
