"""Reading one configuration table key by key, so that no fault hides another."""

import math
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import TypeVar
from urllib.parse import SplitResult, urlsplit

from edgetune.plc.config_issues import ConfigError, ConfigIssue

Word = TypeVar("Word", bound=str)


class Keys:
    """Each getter answers None for a key that is absent or faulty; `finish` raises the faults."""

    def __init__(self, table: Mapping[str, object]) -> None:
        self._table = table
        self._known: set[str] = set()
        self._faults: list[ConfigIssue] = []

    def __contains__(self, key: str) -> bool:
        return key in self._table

    def fault(self, key: str, problem: str) -> None:
        self._known.add(key)
        self._faults.append(ConfigIssue(key, problem))

    def require(self, key: str, expected: str) -> None:
        if key not in self:
            self.fault(key, f"missing; expected {expected}")

    def text(self, key: str) -> str | None:
        value = self._get(key)
        if isinstance(value, str) and value:
            return value
        self._reject(key, "some text")
        return None

    def flag(self, key: str) -> bool | None:
        value = self._get(key)
        if isinstance(value, bool):
            return value
        self._reject(key, "true or false")
        return None

    def choice(self, key: str, options: Iterable[Word]) -> Word | None:
        value, options = self._get(key), tuple(options)
        for option in options:
            if value == option:
                return option
        self._reject(key, one_of(options))
        return None

    def integer(self, key: str, low: int, high: int) -> int | None:
        value = self._get(key)
        if type(value) is int and low <= value <= high:
            return value
        self._reject(key, f"a whole number from {low} to {high}")
        return None

    def seconds(self, key: str, low: float, high: float) -> float | None:
        value = self._number(key)
        if low <= value <= high:
            return value
        self._reject(key, f"a number of seconds from {low:g} to {high:g}")
        return None

    def factor(self, key: str) -> float | None:
        value = self._number(key)
        if 1e-30 < abs(value) < 1e30:
            return value
        self._reject(key, "a number other than zero")
        return None

    def finish(self) -> None:
        for key in self._table:
            if key not in self._known:
                near = get_close_matches(key, self._known, n=1)
                hint = f"did you mean {near[0]}?" if near else f"expected {self._listing()}"
                self._faults.append(ConfigIssue(key, f"unknown key; {hint}"))
        if self._faults:
            raise ConfigError(self._faults)

    def _listing(self) -> str:
        return "one of " + ", ".join(sorted(self._known))

    def _get(self, key: str) -> object:
        self._known.add(key)
        return self._table.get(key)

    def _number(self, key: str) -> float:
        value = self._get(key)
        if isinstance(value, bool) or not isinstance(value, int | float) or abs(value) > 1e300:
            return math.nan
        return float(value)

    def _reject(self, key: str, expected: str) -> None:
        if key in self:
            self.fault(key, f"expected {expected}, not {self._table[key]!r}")


def one_of(options: Iterable[str]) -> str:
    *most, last = (f'"{option}"' for option in options)
    return f"{', '.join(most)} or {last}" if most else last


def split_url(text: str) -> SplitResult:
    """Raises ValueError, whose message never repeats a password."""
    if "@" in text:
        raise ValueError("expected no user or password in the URL")
    return urlsplit(text)


def host_and_port(url: SplitResult, default_port: int) -> tuple[str, int]:
    """Raises ValueError."""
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
