"""A variable on an OPC UA server."""

import re
import uuid
from base64 import b64decode, b64encode
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated
from urllib.parse import unquote

from pydantic import AfterValidator, Field

from edgetune.plc.config_issues import ConfigError, ConfigIssue
from edgetune.plc.links.config_table import ConfigTable, Scale, choice
from edgetune.plc.links.datatypes import DataType

Identifier = str | int | uuid.UUID | bytes

_NODE_ID = re.compile(r"(?:ns=([0-9]{1,5});|nsu=([^;]+);)?([sigb])=(.+)", re.DOTALL)
_EXPECTED = 'a node id such as "nsu=urn:plant;s=TIC101.PV" or "ns=2;i=1001"'


@dataclass(frozen=True, slots=True)
class OpcUaTag:
    namespace: str | int  # a URI outlives a PLC download; an index may not
    identifier: Identifier
    type: DataType = DataType.FLOAT32  # for `stored`; a write takes the node's own type
    scale: float = 1.0

    @classmethod
    def parse(cls, spec: object) -> "OpcUaTag":
        """Parse a node id, or a table with one. Raises ConfigError."""
        if not isinstance(spec, Mapping):
            try:
                return cls(*_parse_node_id(spec))
            except ValueError:
                raise ConfigError(
                    [ConfigIssue("", f"expected {_EXPECTED}, not {spec!r}")]
                ) from None
        keys, issues = _TagTable.check(spec, required=("node",))
        if keys.type is DataType.BOOL and "scale" in spec:
            issues.append(ConfigIssue("scale", "expected only on a number, not on a bool"))
        if issues:
            raise ConfigError(issues)
        return cls(*_parse_node_id(keys.node), keys.type, keys.scale)

    def __str__(self) -> str:
        """The node and its scale. Journals compare this text, so it must never change."""
        return self.node_id if self.scale == 1 else f"{self.node_id} × {self.scale:.12g}"

    @property
    def node_id(self) -> str:
        if isinstance(self.namespace, str):
            prefix = f"nsu={self.namespace.replace('%', '%25').replace(';', '%3B')};"
        else:
            prefix = f"ns={self.namespace};" if self.namespace else ""
        match self.identifier:
            case str():
                return f"{prefix}s={self.identifier}"
            case int():
                return f"{prefix}i={self.identifier}"
            case bytes():
                return f"{prefix}b={b64encode(self.identifier).decode('ascii')}"
        return f"{prefix}g={self.identifier}"

    def stored(self, value: float) -> float | None:
        return self.type.stored(value, self.scale)

    def rounding_advice(self, actual: DataType) -> str | None:
        if self.type.is_float and not actual.is_float:
            return f'give it as {{ node = …, type = "{actual}" }}'
        return None

    def decoding_advice(self, value: float, low: float, high: float) -> str | None:
        return None  # the server sends each value with its type


def _parse_node_id(text: object) -> tuple[str | int, Identifier]:
    """The text form of OPC 10000-6, in which a URI's semicolons are percent-encoded."""
    if not isinstance(text, str) or not (found := _NODE_ID.fullmatch(text)):
        raise ValueError(text)
    index, uri, kind, name = found.groups()
    namespace = unquote(uri) if uri else _below(2**16, index or "0")
    match kind:
        case "i":
            return namespace, _below(2**32, name)
        case "g":
            return namespace, uuid.UUID(name)
        case "b":
            return namespace, b64decode(name, validate=True)
    return namespace, name


def _below(limit: int, digits: str) -> int:
    if not digits.isdecimal() or int(digits) >= limit:
        raise ValueError(digits)
    return int(digits)


def _valid_node_id(text: str) -> str:
    _parse_node_id(text)
    return text


class _TagTable(ConfigTable):
    node: Annotated[str, Field(description=_EXPECTED), AfterValidator(_valid_node_id)] = ""
    type: Annotated[DataType, choice(DataType)] = DataType.FLOAT32
    scale: Scale = 1.0
