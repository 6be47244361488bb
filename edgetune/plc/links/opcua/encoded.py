"""Read requests made of parts that are encoded once.

asyncua encodes every node of a request anew, which was a fifth of the cost of polling.
"""

import struct
from dataclasses import dataclass
from typing import Self

from asyncua import ua
from asyncua.ua.ua_binary import Primitives, struct_to_binary

_READ = ua.ReadRequest().TypeId
_PARAMETERS = struct.Struct("<dii")  # the greatest age, the time stamps wanted, the count of nodes


class Verbatim(bytes):
    """Goes into a request as it is."""

    pack = bytes


Primitives.Verbatim = Verbatim  # where asyncua looks up a field's encoder, by its type's name


def attribute(node: ua.NodeId, which: int = ua.AttributeIds.Value) -> bytes:
    return bytes(struct_to_binary(ua.ReadValueId(NodeId=node, AttributeId=which)))


@dataclass
class ReadRequest:
    TypeId: ua.NodeId
    RequestHeader: ua.RequestHeader
    Parameters: Verbatim

    @classmethod
    def of(cls, attributes: list[bytes]) -> Self:
        head = _PARAMETERS.pack(0.0, ua.TimestampsToReturn.Neither, len(attributes))
        return cls(_READ, ua.RequestHeader(), Verbatim(head + b"".join(attributes)))
