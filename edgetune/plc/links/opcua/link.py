"""The link to one OPC UA server: values with their status in, typed and unstamped writes out."""

import asyncio
import math
from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from typing import cast

from asyncua import ua

from edgetune.plc.links.datatypes import DataType, scaled
from edgetune.plc.links.link import LinkDown, Outcome, Reading, Receipt, Tag
from edgetune.plc.links.opcua.encoded import attribute
from edgetune.plc.links.opcua.endpoint import OpcUaEndpoint
from edgetune.plc.links.opcua.handshake import status_name
from edgetune.plc.links.opcua.session import Session, TooBig, content
from edgetune.plc.links.opcua.tag import OpcUaTag
from edgetune.plc.links.sockets import NotSent

DATA_TYPES = {
    ua.VariantType.Boolean: DataType.BOOL,
    ua.VariantType.SByte: DataType.INT8,
    ua.VariantType.Byte: DataType.UINT8,
    ua.VariantType.Int16: DataType.INT16,
    ua.VariantType.UInt16: DataType.UINT16,
    ua.VariantType.Int32: DataType.INT32,
    ua.VariantType.UInt32: DataType.UINT32,
    ua.VariantType.Int64: DataType.INT64,
    ua.VariantType.UInt64: DataType.UINT64,
    ua.VariantType.Float: DataType.FLOAT32,
    ua.VariantType.Double: DataType.FLOAT64,
}
_VARIANTS = {kind: variant for variant, kind in DATA_TYPES.items()}
_BUILT_IN = {ua.NodeId(variant.value): kind for variant, kind in DATA_TYPES.items()}

_NOT_GOOD = 0xC0000000  # the severity bits of a status
_BAD = 0x80000000
_WRITE_ACCESS = 0b10
# A server that fronts a device says these when it cannot know what the device did.
_IN_DOUBT = (
    "BadTimeout",
    "BadRequestTimeout",
    "BadRequestInterrupted",
    "BadCommunicationError",
    "BadNoCommunication",
    "BadConnectionClosed",
    "BadDeviceFailure",
    "BadInternalError",
    "BadUnexpectedError",
    "Bad",
)
_PLANS_KEPT = 32


class OpcUaLink:
    def __init__(self, endpoint: OpcUaEndpoint) -> None:
        self._endpoint = endpoint
        self._connection: _Connection | None = None
        self._changing = asyncio.Lock()

    async def connect(self) -> None:
        async with self._changing:
            if not self._connection or self._connection.session.lost:
                self._connection = _Connection(await Session.open(self._endpoint))

    async def close(self) -> None:
        async with self._changing:
            if self._connection:
                await self._connection.session.close()

    async def read(self, tags: Sequence[Tag]) -> list[Reading]:
        return await self._live().read(cast(Sequence[OpcUaTag], tags))

    async def write(self, writes: Sequence[tuple[Tag, float]], deadline: float) -> list[Receipt]:
        try:
            connection = self._live()
            await connection.learn_types([cast(OpcUaTag, tag) for tag, _ in writes])
        except LinkDown as error:
            return [_unsent(error)] * len(writes)
        return await connection.write(cast(Sequence[tuple[OpcUaTag, float]], writes), deadline)

    async def writable(self, tag: Tag) -> bool | None:
        try:
            return await self._live().writable(cast(OpcUaTag, tag))
        except LinkDown:
            return None

    async def node_type(self, tag: Tag) -> DataType | None:
        """The node's own type; None if it is missing or not one number. Raises LinkDown."""
        connection, node = self._live(), cast(OpcUaTag, tag)
        await connection.learn_types([node])
        return connection.types.get(node)

    def _live(self) -> "_Connection":
        if not self._connection:
            raise LinkDown("not connected")
        if self._connection.session.lost:
            raise LinkDown(self._connection.session.lost)
        return self._connection


class _ReadPlan:
    """A list of tags with its namespaces resolved, so that each poll only asks and unpacks."""

    def __init__(
        self, item_of: Callable[[OpcUaTag], bytes | None], tags: Sequence[OpcUaTag]
    ) -> None:
        self.items: list[bytes] = []
        self.members: list[tuple[int, OpcUaTag]] = []
        self.blank = [Reading(math.nan)] * len(tags)
        self.polled = False
        for place, tag in enumerate(tags):
            if (item := item_of(tag)) is None:
                self.blank[place] = Reading(math.nan, _no_namespace(tag))
            else:
                self.items.append(item)
                self.members.append((place, tag))


class _Connection:
    """A session, and what has been learnt in it. A download may change all of that."""

    def __init__(self, session: Session) -> None:
        self.session = session
        self.types: dict[OpcUaTag, DataType] = {}
        self._untyped: dict[OpcUaTag, str] = {}  # why the last look found no type
        # Each test that starts or ends makes a new plan, of mostly the same tags.
        self._plan = lru_cache(_PLANS_KEPT)(partial(_ReadPlan, cache(partial(_item, session))))

    async def read(self, tags: Sequence[OpcUaTag]) -> list[Reading]:
        plan = self._plan(tuple(tags))
        results = await self.session.read(plan.items, bare=plan.polled)
        readings = plan.blank.copy()
        for (place, tag), result in zip(plan.members, results, strict=True):
            if isinstance(result, float):
                readings[place] = Reading(result if tag.scale == 1 else scaled(result, tag.scale))
                continue
            readings[place] = reading_of(result, tag.scale)
            if not plan.polled and not readings[place].fault and (kind := type_of(result)):
                self.types[tag] = kind  # spares the first write a round trip
        plan.polled = True
        return readings

    async def learn_types(self, tags: Sequence[OpcUaTag]) -> None:
        nodes = {tag: self.session.node(tag) for tag in tags if tag not in self.types}
        self._untyped |= {tag: _no_namespace(tag) for tag, node in nodes.items() if node is None}
        found = {tag: node for tag, node in nodes.items() if node is not None}
        asked = (ua.AttributeIds.Value, ua.AttributeIds.DataType)
        results = await self.session.read(
            [attribute(node, which) for node in found.values() for which in asked]
        )
        for tag, value, declared in zip(found, results[::2], results[1::2], strict=True):
            # The value shows the type behind a subtype or an enumeration, but may be unreadable.
            empty = value.Value.Value is None
            if kind := _BUILT_IN.get(content(declared)) if empty else type_of(value):
                self.types[tag] = kind
            else:
                self._untyped[tag] = reading_of(value).fault or "not a number"

    async def write(
        self, writes: Sequence[tuple[OpcUaTag, float]], deadline: float
    ) -> list[Receipt]:
        prepared = [self._prepare(tag, value) for tag, value in writes]
        items = [item for item in prepared if not isinstance(item, Receipt)]
        sent: list[Receipt] = []
        while batch := items[len(sent) : len(sent) + self.session.max_write]:
            try:
                sent += await self._store(batch, deadline)
            except TooBig as error:  # refused whole, so nothing is sent twice to a node
                self.session.max_write = max(1, len(batch) // 2)
                if len(batch) == 1:
                    sent.append(Receipt(Outcome.REFUSED, str(error)))
        answers = iter(sent)
        receipts = [item if isinstance(item, Receipt) else next(answers) for item in prepared]
        for (tag, _), receipt in zip(writes, receipts, strict=True):
            if receipt.detail == "BadTypeMismatch":
                self.types.pop(tag, None)
        return receipts

    def _prepare(self, tag: OpcUaTag, value: float) -> ua.WriteValue | Receipt:
        if not (kind := self.types.get(tag)):
            return _unsent(self._untyped.get(tag, "the node has changed its type"))
        raw = kind.raw(value, tag.scale)
        if raw is None:
            return _unsent(f"{value:g} does not fit the node's type, {kind}")
        # The value alone: many PLCs refuse a write that carries a timestamp or a status.
        bare = ua.DataValue(ua.Variant(raw, _VARIANTS[kind]), StatusCode=None)
        return ua.WriteValue(
            NodeId=self.session.node(tag), AttributeId=ua.AttributeIds.Value, Value=bare
        )

    async def _store(self, batch: list[ua.WriteValue], deadline: float) -> list[Receipt]:
        request = ua.WriteRequest()
        request.Parameters.NodesToWrite = batch
        try:
            response = await self.session.call(request, ua.WriteResponse, deadline)
            return [_receipt(s.value) for s in self.session.counted(response.Results, len(batch))]
        except NotSent as error:
            return [_unsent(error)] * len(batch)
        except LinkDown as error:
            return [Receipt(Outcome.UNKNOWN, str(error))] * len(batch)

    async def writable(self, tag: OpcUaTag) -> bool | None:
        if (node := self.session.node(tag)) is None:
            return None
        asked = (ua.AttributeIds.AccessLevel, ua.AttributeIds.UserAccessLevel)
        results = await self.session.read([attribute(node, which) for which in asked])
        return allows_writing(*map(content, results))


def _item(session: Session, tag: OpcUaTag) -> bytes | None:
    return None if (node := session.node(tag)) is None else attribute(node)


def allows_writing(*access_levels: object) -> bool | None:
    known = [level for level in access_levels if isinstance(level, int)]
    return all(level & _WRITE_ACCESS for level in known) if known else None


def type_of(result: ua.DataValue) -> DataType | None:
    variant = result.Value
    return None if isinstance(variant.Value, list) else DATA_TYPES.get(variant.VariantType)


def reading_of(result: ua.DataValue, scale: float = 1.0) -> Reading:
    status, value = result.StatusCode, result.Value.Value
    if status is not None and status.value & _NOT_GOOD:
        name = status_name(status.value)
        kind = "no such node" if name.startswith("BadNodeId") else "bad quality"
        return Reading(math.nan, f"{kind} ({name})")
    if not isinstance(value, float | int):
        held = "an array" if isinstance(value, list) else result.Value.VariantType.name
        return Reading(math.nan, f"wrong type: {held}, not a number")
    if not math.isfinite(value):
        return Reading(math.nan, f"not a finite number ({value})")
    return Reading(float(value) if scale == 1 else scaled(value, scale))


def _receipt(status: int) -> Receipt:
    name = status_name(status)
    if name == "Good":
        return Receipt(Outcome.CONFIRMED)
    # GoodClamped and its kin: something was stored, or may yet be, but not plainly what was sent.
    refused = status & _BAD and name not in _IN_DOUBT
    return Receipt(Outcome.REFUSED if refused else Outcome.UNKNOWN, name)


def _unsent(why: object) -> Receipt:
    return Receipt(Outcome.REFUSED, f"not sent: {why}")


def _no_namespace(tag: OpcUaTag) -> str:
    return f"no such namespace on the server ({tag.namespace})"
