"""An OPC UA server as the configuration gives it."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Literal

from edgetune.plc.keys import Keys, host_and_port, one_of, split_url
from edgetune.plc.links.link import Capabilities, Link, LinkDown
from edgetune.plc.links.opcua.tag import OpcUaTag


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
class OpcUaEndpoint:
    url: str
    host: str
    security: Security
    timeout: float
    pki: Path  # edgetune's own certificate, and those it trusts
    pin: Path | str | None = None  # the server's certificate, or its SHA-256 fingerprint
    login: Login | None = None

    @classmethod
    def parse(cls, table: Mapping[str, object], base: Path, data_dir: Path) -> "OpcUaEndpoint":
        keys = Keys(table)
        url, host = keys.text("url") or "", ""
        try:
            url, host = _parse_url(url)
        except ValueError as error:
            keys.fault("url", str(error))
        keys.require("security", f"{one_of(Security)}; it has no default")
        security = keys.choice("security", Security)
        endpoint = cls(
            url,
            host,
            security or Security.NONE,
            keys.seconds("timeout", 0.01, 60) or 2.0,
            data_dir / "pki",
            _parse_pin(keys, base),
            _parse_login(keys, base),
        )
        if endpoint.pin and security is Security.NONE and "user" not in keys:
            keys.fault("server_certificate", 'proves nothing while security is "none"')
        keys.finish()
        return endpoint

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(batched_reads=True, batched_writes=True)

    @property
    def protocol(self) -> Literal["opcua"]:
        return "opcua"

    def tag(self, spec: object) -> OpcUaTag:
        return OpcUaTag.parse(spec)

    def link(self) -> Link:
        from edgetune.plc.links.opcua.link import OpcUaLink  # loads asyncua

        return OpcUaLink(self)


def _parse_url(text: str) -> tuple[str, str]:
    """The URL with its port spelt out, and its host."""
    url = split_url(text)
    host, port = host_and_port(url, 4840)
    if url.port is None:
        text = url._replace(netloc=f"{url.netloc.removesuffix(':')}:{port}").geturl()
    return text, host


def _parse_pin(keys: Keys, base: Path) -> Path | str | None:
    text = keys.text("server_certificate")
    if text is None:
        return None
    if not text.lower().startswith("sha256:"):
        return base / text
    digits = re.sub(r"[: ]", "", text.lower().removeprefix("sha256:"))
    if not re.fullmatch(r"[0-9a-f]{64}", digits):
        keys.fault("server_certificate", 'expected a file, or "sha256:" and 64 hexadecimal digits')
    return f"sha256:{digits}"


def _parse_login(keys: Keys, base: Path) -> Login | None:
    user, file, variable = keys.text("user"), keys.text("password_file"), keys.text("password_env")
    sources = [key for key in ("password_file", "password_env") if key in keys]
    if "password" in keys:
        keys.fault("password", "expected password_file or password_env; no secret belongs here")
    elif "user" in keys and not sources:
        keys.fault("user", "expected password_file or password_env with it")
    if len(sources) == 2:
        keys.fault("password_env", "expected this or password_file, not both")
    if sources:
        keys.require("user", "the name that goes with the password")
    source = base / file if file else variable
    return Login(user, source) if user and source else None
