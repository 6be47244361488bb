"""An OPC UA server as the configuration gives it."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from edgetune.plc.config_issues import ConfigError, ConfigIssue
from edgetune.plc.links.config_table import (
    ConfigTable,
    Text,
    Timeout,
    choice,
    host_and_port,
    one_of,
    split_url,
)
from edgetune.plc.links.driver import Driver
from edgetune.plc.links.link import Capabilities, Link
from edgetune.plc.links.opcua.settings import Login, Security, ServerSettings
from edgetune.plc.links.opcua.tag import OpcUaTag


class _PlcTable(ConfigTable):
    url: Text = None
    security: Annotated[Security | None, choice(Security)] = None
    timeout: Timeout = 2.0
    server_certificate: Text = None
    user: Text = None
    password_file: Text = None
    password_env: Text = None


@dataclass(frozen=True)
class OpcUaEndpoint(ServerSettings):
    @classmethod
    def parse(cls, table: Mapping[str, object], base: Path, data_dir: Path) -> "OpcUaEndpoint":
        """Parse a `[plcs.NAME]` table. Raises ConfigError with every fault."""
        keys, issues = _PlcTable.check({k: v for k, v in table.items() if k != "password"})
        url, host, pin = "", "", None
        try:
            url, host = _parse_url(keys.url or "")
        except ValueError as error:
            issues.insert(0, ConfigIssue("url", str(error)))
        try:
            pin = _parse_pin(keys.server_certificate, base)
        except ValueError as error:
            issues.append(ConfigIssue("server_certificate", str(error)))
        issues += _security_issues(keys, table)
        if issues or keys.security is None:
            raise ConfigError(issues)
        source = base / keys.password_file if keys.password_file else keys.password_env
        login = Login(keys.user, source) if keys.user and source else None
        return cls(url, host, keys.security, keys.timeout, data_dir / "pki", pin, login)

    @property
    def protocol(self) -> str:
        return DRIVER.protocol

    @property
    def capabilities(self) -> Capabilities:
        return DRIVER.capabilities

    @property
    def device(self) -> str:
        return self.url.rstrip("/")

    @property
    def shared_line(self) -> None:
        return None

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


def _parse_pin(text: str | None, base: Path) -> Path | str | None:
    """The path of a certificate, or its fingerprint in lower case. Raises ValueError."""
    if text is None:
        return None
    if not text.lower().startswith("sha256:"):
        return base / text
    digits = re.sub(r"[: ]", "", text.lower().removeprefix("sha256:"))
    if not re.fullmatch(r"[0-9a-f]{64}", digits):
        raise ValueError('expected a file, or "sha256:" and 64 hexadecimal digits')
    return f"sha256:{digits}"


def _security_issues(keys: _PlcTable, table: Mapping[str, object]) -> Iterator[ConfigIssue]:
    """Keys for security and login that are missing, or that contradict each other."""
    if "security" not in table:
        yield ConfigIssue("security", f"missing; expected {one_of(Security)}; it has no default")
    sources = [key for key in ("password_file", "password_env") if key in table]
    if "password" in table:
        problem = "expected password_file or password_env; no secret belongs here"
        yield ConfigIssue("password", problem)
    elif "user" in table and not sources:
        yield ConfigIssue("user", "expected password_file or password_env with it")
    if len(sources) == 2:
        yield ConfigIssue("password_env", "expected this or password_file, not both")
    if sources and "user" not in table:
        yield ConfigIssue("user", "missing; expected the name that goes with the password")
    if keys.server_certificate and keys.security is Security.NONE and "user" not in table:
        yield ConfigIssue("server_certificate", 'proves nothing while security is "none"')


DRIVER = Driver(
    protocol="opcua",
    title="OPC UA",
    schemes=("opc.tcp",),
    capabilities=Capabilities(batched_reads=True, batched_writes=True),
    parse_endpoint=OpcUaEndpoint.parse,
    tag_checker=lambda table: OpcUaTag.parse,
)
