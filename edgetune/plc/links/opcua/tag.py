"""A variable on an OPC UA server."""

import re
import uuid
from base64 import b64decode, b64encode
from collections.abc import Mapping
from dataclasses import dataclass
from urllib.parse import unquote

from edgetune.plc.config_issues import ConfigError, ConfigIssue
from edgetune.plc.keys import Keys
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
        if not isinstance(spec, Mapping):
            try:
                return cls(*_parse_node_id(spec))
            except ValueError:
                raise ConfigError(
                    [ConfigIssue("", f"expected {_EXPECTED}, not {spec!r}")]
                ) from None
        keys = Keys(spec)
        keys.require("node", _EXPECTED)
        node: tuple[str | int, Identifier] = (0, 0)
        if text := keys.text("node"):
            try:
                node = _parse_node_id(text)
            except ValueError:
                keys.fault("node", f"expected {_EXPECTED}, not {text!r}")
        tag = cls(
            *node, keys.choice("type", DataType) or DataType.FLOAT32, keys.factor("scale") or 1.0
        )
        if tag.type is DataType.BOOL and "scale" in keys:
            keys.fault("scale", "expected only on a number, not on a bool")
        keys.finish()
        return tag

    def __str__(self) -> str:
        """All that gives a value its meaning. Journals compare it, so it is for ever."""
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

    @property
    def resolution(self) -> float:
        """The smallest step; 0 for a float."""
        return 0.0 if self.type.is_float else abs(self.scale)

    @property
    def write_only(self) -> bool:
        return False

    def stored(self, value: float) -> float | None:
        return self.type.stored(value, self.scale)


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
