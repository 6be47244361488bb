"""The tables of the configuration file that belong to the service itself."""

import ipaddress
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from edgetune.service.documents import Number
from edgetune.trends.selection import LARGEST

Positive = Annotated[Number, Field(gt=0)]
Flag = Annotated[bool, Field(strict=True)]


def checked_range(pair: list[float]) -> list[float]:
    """Raises ValueError unless values can be scaled by it, both ways, without overflow."""
    if len(pair) != 2 or pair[0] >= pair[1]:
        raise ValueError(f"expected [low, high] with low below high, not {pair}")
    if max(map(abs, pair)) > LARGEST or pair[1] - pair[0] < 1 / LARGEST:
        raise ValueError(
            f"expected ends within ±{LARGEST:g} and at least {1 / LARGEST:g} apart, not {pair}"
        )
    return pair


Range = Annotated[list[Number], AfterValidator(checked_range)]


def host_and_port(listen: str) -> tuple[str, int]:
    host, _, port = listen.rpartition(":")
    if not host or not port.isdecimal() or int(port) > 65535:
        raise ValueError(f'expected "HOST:PORT", such as "127.0.0.1:8750", not {listen!r}')
    return host.strip("[]"), int(port)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _listenable(listen: str) -> str:
    host_and_port(listen)
    return listen


def _web_address(url: str) -> str:
    with suppress(ValueError):
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return url
    raise ValueError("expected an http:// or https:// address")  # unquoted: it may hold a key


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class ServiceSettings(Table):
    listen: Annotated[str, AfterValidator(_listenable)] = "127.0.0.1:8750"
    data_dir: Path = Path("data")
    tls_cert: Path | None = None
    tls_key: Path | None = None
    allow_plain_http: Flag = False
    four_eyes: Flag = False
    proposal_lifetime: Annotated[Positive, Field(le=366 * 86_400)] = 86_400  # seconds
    sample_retention_days: Annotated[Positive, Field(le=36_500)] | None = None
    max_jobs: Annotated[int, Field(strict=True, ge=1)] | None = None
    max_sample_rate: Positive | None = (
        None  # samples per second, of all tests and probations together
    )
    webhook: Annotated[str, AfterValidator(_web_address)] | None = Field(None, repr=False)
    rule_dirs: tuple[Path, ...] = ()
    profile_dirs: tuple[Path, ...] = ()

    @model_validator(mode="after")
    def _private(self) -> Self:
        if (self.tls_cert is None) != (self.tls_key is None):
            raise ValueError("expected both tls_cert and tls_key, or neither")
        host, _ = host_and_port(self.listen)
        if not (is_loopback(host) or self.tls_cert or self.allow_plain_http):
            raise ValueError(
                f"listen = {self.listen!r} would send tokens over the network in clear; "
                "expected tls_cert and tls_key, or allow_plain_http = true"
            )
        return self

    def anchored(self, base: Path) -> Self:
        """With every path taken from the configuration file's folder."""
        return self.model_copy(
            update={
                "data_dir": base / self.data_dir,
                "tls_cert": self.tls_cert and base / self.tls_cert,
                "tls_key": self.tls_key and base / self.tls_key,
                "rule_dirs": tuple(base / path for path in self.rule_dirs),
                "profile_dirs": tuple(base / path for path in self.profile_dirs),
            }
        )


class LimitSettings(Table):
    pv: Range
    op: Range
    max_duration: Positive
    op_rate: Positive | None = None  # output units per second
    allow_without_watchdog: Flag = False


class LoopSettings(Table):
    plc: str
    sample_time: Annotated[Number, Field(ge=0.001, le=3600)]
    pv_range: Range
    op_range: Range = [0.0, 100.0]
    unit: str = ""
    op_unit: str = "%"
    op_raises_pv: Flag
    description: str = ""
    groups: tuple[str, ...] = ()  # loops that share a group are never tested together
    probation: Annotated[Number, Field(ge=0)] | None = None  # seconds
    controller: dict[str, object]
    tags: dict[str, object] = {}
    limits: LimitSettings

    @model_validator(mode="before")
    @classmethod
    def _no_false_percent(cls, keys: object) -> object:
        """An output that runs from 4 to 20, or in counts, must not be labelled %."""
        if isinstance(keys, dict) and keys.get("op_range", [0, 100]) not in ([0, 100], [-100, 100]):
            return {"op_unit": "", **keys}
        return keys
