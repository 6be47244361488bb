"""A Modbus device as the configuration gives it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal
from urllib.parse import SplitResult, parse_qsl, unquote

from edgetune.plc.keys import Keys, host_and_port, split_url
from edgetune.plc.links.link import Capabilities, Link
from edgetune.plc.links.modbus.line import Line, SerialLine, TcpLine
from edgetune.plc.links.modbus.tag import ModbusTag, Order

MAX_REGISTERS = 125  # in one read, by the standard

_SERIAL_OPTIONS = {
    "baud": (r"[1-9][0-9]{2,6}", "a rate such as 9600 or 19200"),
    "parity": (r"[NEOneo]", "N, E or O"),
    "stop": (r"[12]", "1 or 2"),
}


@dataclass(frozen=True)
class ModbusEndpoint:
    url: str
    line: Line
    unit: int
    timeout: float
    word_order: Order | None = None
    byte_order: Order = Order.HIGH_FIRST
    max_read: int = MAX_REGISTERS
    max_gap: int = 0

    @classmethod
    def parse(cls, table: Mapping[str, object]) -> "ModbusEndpoint":
        keys = Keys(table)
        url = keys.text("url") or ""
        line: Line = TcpLine("", 0, rtu=False)
        try:
            line = _parse_line(split_url(url))
        except ValueError as error:
            keys.fault("url", str(error))
        rtu = url.startswith("modbus+rtu")
        # On a serial line unit 0 is a broadcast, which every device obeys.
        unit = keys.integer("unit", 1, 247) if rtu else keys.integer("unit", 0, 255)
        endpoint = cls(
            url,
            line,
            1 if unit is None else unit,
            keys.seconds("timeout", 0.01, 60) or (1.0 if rtu else 2.0),
            keys.choice("word_order", Order),
            keys.choice("byte_order", Order) or Order.HIGH_FIRST,
            keys.integer("max_read", 2, MAX_REGISTERS) or MAX_REGISTERS,
            keys.integer("max_gap", 0, MAX_REGISTERS) or 0,
        )
        keys.finish()
        return endpoint

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(batched_reads=False, batched_writes=False)

    @property
    def protocol(self) -> Literal["modbus"]:
        return "modbus"

    def tag(self, spec: object) -> ModbusTag:
        return ModbusTag.parse(spec, self.word_order, self.byte_order)

    def link(self) -> Link:
        from edgetune.plc.links.modbus.link import ModbusLink  # loads pymodbus

        return ModbusLink(self)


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
