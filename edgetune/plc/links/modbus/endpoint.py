"""A Modbus device as the configuration gives it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated
from urllib.parse import SplitResult, parse_qsl, unquote

from edgetune.plc.config_issues import ConfigError, ConfigIssue
from edgetune.plc.links.config_table import (
    ConfigTable,
    Text,
    Timeout,
    choice,
    host_and_port,
    split_url,
    whole_number,
)
from edgetune.plc.links.driver import Driver, TagParser
from edgetune.plc.links.link import Capabilities, Link
from edgetune.plc.links.modbus.line import Line, SerialLine, TcpLine, UnitSettings
from edgetune.plc.links.modbus.tag import ModbusTag, Order

MAX_REGISTERS = 125  # in one read, by the standard

_SERIAL_OPTIONS = {
    "baud": (r"[1-9][0-9]{2,6}", "a rate such as 9600 or 19200"),
    "parity": (r"[NEOneo]", "N, E or O"),
    "stop": (r"[12]", "1 or 2"),
}


class _TcpTable(ConfigTable):
    url: Text = None
    unit: Annotated[int, whole_number(0, 255)] = 1
    timeout: Timeout = 2.0
    word_order: Annotated[Order | None, choice(Order)] = None
    byte_order: Annotated[Order, choice(Order)] = Order.HIGH_FIRST
    max_read: Annotated[int, whole_number(2, MAX_REGISTERS)] = MAX_REGISTERS
    max_gap: Annotated[int, whole_number(0, MAX_REGISTERS)] = 0


class _RtuTable(_TcpTable):
    unit: Annotated[int, whole_number(1, 247)] = 1  # 0 is a broadcast, which every device obeys
    timeout: Timeout = 1.0


@dataclass(frozen=True)
class ModbusEndpoint(UnitSettings):
    url: str
    word_order: Order | None
    byte_order: Order

    @property
    def protocol(self) -> str:
        return DRIVER.protocol

    @property
    def capabilities(self) -> Capabilities:
        return DRIVER.capabilities

    @property
    def device(self) -> str:
        line = self.line
        place = f"{line.host.lower()}:{line.port}" if isinstance(line, TcpLine) else line.device
        return f"Modbus unit {self.unit} at {place}"

    @property
    def shared_line(self) -> Line | None:
        return self.line if self.line.rtu else None

    def tag(self, spec: object) -> ModbusTag:
        return ModbusTag.parse(spec, self.word_order, self.byte_order)

    def link(self) -> Link:
        from edgetune.plc.links.modbus.link import ModbusLink  # loads pymodbus

        return ModbusLink(self)


def _parse_endpoint(table: Mapping[str, object], base: Path, data_dir: Path) -> ModbusEndpoint:
    rtu = str(table.get("url")).startswith("modbus+rtu")
    keys, issues = (_RtuTable if rtu else _TcpTable).check(table)
    url = keys.url or ""
    try:
        line = _parse_line(split_url(url))
    except ValueError as error:
        raise ConfigError([ConfigIssue("url", str(error)), *issues]) from None
    if issues:
        raise ConfigError(issues)
    return ModbusEndpoint(url=url, line=line, **keys.model_dump(exclude={"url"}))


def _tag_checker(table: Mapping[str, object]) -> TagParser:
    """A 32-bit tag is faulted for its word order only if a Modbus table gives none."""
    lacks_order = str(table.get("url")).startswith("modbus+") and "word_order" not in table
    return partial(ModbusTag.parse, word_order=None if lacks_order else Order.HIGH_FIRST)


def _parse_line(url: SplitResult) -> Line:
    if url.scheme == "modbus+rtu":
        return _parse_serial(url)
    host, port = host_and_port(url, 502)
    if url.path.strip("/") or url.query or url.fragment:
        raise ValueError("expected nothing after the port; the unit has its own key")
    return TcpLine(host, port, rtu=url.scheme == "modbus+rtu+tcp")


def _parse_serial(url: SplitResult) -> SerialLine:
    device = unquote(url.netloc + url.path)
    if windows := re.fullmatch(r"/?(COM[0-9]+)", device, re.IGNORECASE):
        device = windows[1].upper()
    elif url.netloc or len(device) < 2:
        raise ValueError("expected a port, as in modbus+rtu:///dev/ttyUSB0 or modbus+rtu://COM3")
    options = dict(parse_qsl(url.query, keep_blank_values=True))
    problems = []
    for name, value in options.items():
        if name not in _SERIAL_OPTIONS:
            problems.append(f"expected the options baud, parity and stop, not {name!r}")
        elif not re.fullmatch(_SERIAL_OPTIONS[name][0], value):
            problems.append(f"expected {name} to be {_SERIAL_OPTIONS[name][1]}, not {value!r}")
    if problems:
        raise ValueError("; ".join(problems))
    return SerialLine(
        device,
        int(options.get("baud", 19200)),
        options.get("parity", "E").upper(),
        int(options.get("stop", 1)),
    )


DRIVER = Driver(
    protocol="modbus",
    title="Modbus",
    schemes=("modbus+tcp", "modbus+rtu", "modbus+rtu+tcp"),
    capabilities=Capabilities(
        batched_reads=False, batched_writes=False, named_tags=False, register_maps=True
    ),
    parse_endpoint=_parse_endpoint,
    tag_checker=_tag_checker,
)
