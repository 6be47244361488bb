"""Pydantic models of a driver's TOML tables, and the parsing of a PLC's URL."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Annotated, Any, Self
from urllib.parse import SplitResult, urlsplit

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, field_validator

from edgetune.plc.config_issues import UNKNOWN, ConfigIssue


class ConfigTable(BaseModel):
    """A table whose fields all have a default, and a description of the value expected.

    Pydantic skips a model's validators once a field is faulty. So that all faults are reported
    together, rules across keys are applied by the caller to what `check` returns.
    """

    model_config = ConfigDict(strict=True, extra="forbid", frozen=True)

    @field_validator("*")
    @classmethod
    def _not_none(cls, value: object) -> object:
        if value is None:
            raise ValueError("None stands only for an absent key")
        return value

    @classmethod
    def check(
        cls, table: Mapping[str, object], required: Iterable[str] = ()
    ) -> tuple[Self, list[ConfigIssue]]:
        """The table with defaults in place of its faulty keys, and the faults."""
        issues = [
            ConfigIssue(key, f"missing; expected {cls.model_fields[key].description}")
            for key in required
            if key not in table
        ]
        try:
            return cls.model_validate(dict(table)), issues
        except ValidationError as error:
            faulty = dict.fromkeys(str(detail["loc"][0]) for detail in error.errors())
        issues += [ConfigIssue(key, cls._problem(key, table.get(key))) for key in faulty]
        sound = (table.keys() & cls.model_fields) - faulty.keys()
        return cls.model_validate({key: table[key] for key in sound}), issues

    @classmethod
    def _problem(cls, key: str, value: object) -> str:
        if field := cls.model_fields.get(key):
            return f"expected {field.description}, not {value!r}"
        # The value of an unknown key is not repeated: it may be a password.
        if near := get_close_matches(key, cls.model_fields, n=1):
            return f"{UNKNOWN}; did you mean {near[0]}?"
        return f"{UNKNOWN}; expected one of {', '.join(sorted(cls.model_fields))}"


def one_of(options: Iterable[str]) -> str:
    """The options in quotes, as in `"a", "b" or "c"`."""
    *most, last = (f'"{option}"' for option in options)
    return f"{', '.join(most)} or {last}" if most else last


def choice(options: Iterable[str]) -> Any:
    """The field of a StrEnum, which the file gives as text."""
    return Field(strict=False, description=one_of(options))


def whole_number(low: int, high: int) -> Any:
    """The field of an integer from `low` to `high`, both included."""
    return Field(ge=low, le=high, description=f"a whole number from {low} to {high}")


def _usable_scale(scale: float) -> float:
    if not 1e-30 < abs(scale) < 1e30:
        raise ValueError("zero, or too large or small to divide by")
    return scale


Text = Annotated[str | None, Field(min_length=1, description="some text")]
Timeout = Annotated[float, Field(ge=0.01, le=60, description="a number of seconds from 0.01 to 60")]
Scale = Annotated[
    float, Field(description="a number other than zero"), AfterValidator(_usable_scale)
]


def split_url(text: str) -> SplitResult:
    """The parts of a URL. Raises ValueError, whose message never repeats a password."""
    if "@" in text:
        raise ValueError("expected no user or password in the URL")
    return urlsplit(text)


def host_and_port(url: SplitResult, default_port: int) -> tuple[str, int]:
    """The host, in ASCII, and the port. Raises ValueError."""
    try:
        port = default_port if url.port is None else url.port
    except ValueError:
        port = 0
    if not port:
        raise ValueError("expected a port from 1 to 65535")
    try:
        host = (url.hostname or "").encode("idna")
    except UnicodeError:
        host = b""
    if not host or b" " in host:
        raise ValueError(f"expected a host, as in {url.scheme}://HOST:{default_port}")
    return host.decode("ascii"), port
