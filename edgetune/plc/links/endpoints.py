"""From a `[plcs.NAME]` table to a link and its tags. Nothing here touches a PLC or a file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Literal, Protocol

from edgetune.plc.config_issues import ConfigError, ConfigIssue
from edgetune.plc.links.link import Capabilities, Link, Tag
from edgetune.plc.links.modbus.endpoint import ModbusEndpoint
from edgetune.plc.links.modbus.line import TcpLine
from edgetune.plc.links.modbus.tag import ModbusTag, Order
from edgetune.plc.links.opcua.endpoint import OpcUaEndpoint
from edgetune.plc.links.opcua.tag import OpcUaTag

ProtocolName = Literal["opcua", "modbus"]

_SCHEMES: dict[str, ProtocolName] = {
    "opc.tcp": "opcua",
    "modbus+tcp": "modbus",
    "modbus+rtu": "modbus",
    "modbus+rtu+tcp": "modbus",
}


class Endpoint(Protocol):
    """One configured PLC."""

    @property
    def url(self) -> str:
        """Never holds a secret."""

    @property
    def protocol(self) -> str: ...

    @property
    def capabilities(self) -> Capabilities: ...

    @property
    def timeout(self) -> float:
        """Seconds to wait for each answer."""

    def tag(self, spec: object) -> Tag:
        """One value of a `[loops.X.tags]` table. Raises ConfigError, with keys relative to it."""

    def link(self) -> Link:
        """A new link, not yet connected."""


def protocol_of(table: Mapping[str, object]) -> ProtocolName | None:
    """The protocol that a table's URL names, whatever else is wrong with the table."""
    scheme, found, _ = str(table.get("url")).partition("://")
    return _SCHEMES.get(scheme) if found else None


def parse_endpoint(table: Mapping[str, object], base: Path, data_dir: Path) -> Endpoint:
    """`base` is the configuration file's folder. Raises ConfigError with every fault."""
    match protocol_of(table):
        case "opcua":
            return OpcUaEndpoint.parse(table, base, data_dir)
        case "modbus":
            return ModbusEndpoint.parse(table)
    expected = "expected a URL that starts with " + " or ".join(f"{s}://" for s in _SCHEMES)
    fault = ConfigIssue("url", expected if "url" in table else f"missing; {expected}")
    raise ConfigError([fault, *_faults_besides_url(table, base, data_dir)])


def device_of(endpoint: Endpoint) -> str:
    """What tells one PLC from another, whatever its name. Jobs store it, so it is for ever."""
    if not isinstance(endpoint, ModbusEndpoint):
        return endpoint.url.rstrip("/")
    line = endpoint.line
    place = f"{line.host.lower()}:{line.port}" if isinstance(line, TcpLine) else line.device
    return f"Modbus unit {endpoint.unit} at {place}"


def shared_line_delay(name: str, plcs: Mapping[str, Endpoint]) -> float:
    """Seconds for which a silent unit on the same RTU line can keep the PLC `name` waiting."""
    units = {key: plc for key, plc in plcs.items() if isinstance(plc, ModbusEndpoint)}
    own = units.pop(name, None)
    if own is None or not own.line.rtu:
        return 0.0
    return 2 * max((unit.timeout for unit in units.values() if unit.line == own.line), default=0.0)


def parse_tag(protocol: str, spec: object) -> Tag:
    """Check a tag whose PLC's table is faulty. Its word order is a guess: never read it."""
    if protocol == "opcua":
        return OpcUaTag.parse(spec)
    return ModbusTag.parse(spec, word_order=Order.HIGH_FIRST)


def _faults_besides_url(
    table: Mapping[str, object], base: Path, data_dir: Path
) -> list[ConfigIssue]:
    """Judge the other keys by the protocol that they seem to be meant for."""
    scheme = "opc.tcp" if "security" in table else "modbus+tcp"
    try:
        parse_endpoint({**table, "url": f"{scheme}://localhost"}, base, data_dir)
    except ConfigError as error:
        return list(error.faults)
    return []
