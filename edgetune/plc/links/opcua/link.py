"""The link to one OPC UA server: reads with each value's status, writes in each node's type."""

import asyncio
import math
from collections.abc import Sequence
from operator import itemgetter
from typing import cast

from asyncua import ua

from edgetune.plc.links.datatypes import DataType, scaled
from edgetune.plc.links.link import LinkDown, Outcome, Readings, Receipt, Tag, not_sent
from edgetune.plc.links.opcua.adapter import NodeList, node_id
from edgetune.plc.links.opcua.encoding import Node, NodeWrite
from edgetune.plc.links.opcua.results import (
    allows_writing,
    content,
    node_type,
    reading_of,
    receipt_of,
)
from edgetune.plc.links.opcua.session import Session, TooBig
from edgetune.plc.links.opcua.settings import ServerSettings
from edgetune.plc.links.opcua.tag import OpcUaTag
from edgetune.plc.links.plan_cache import PlanCache
from edgetune.plc.links.sockets import NotSent


class OpcUaLink:
    """See `Link` for what each method promises."""

    def __init__(self, settings: ServerSettings) -> None:
        self._settings = settings
        self._connection: _Connection | None = None
        self._changing = asyncio.Lock()

    async def connect(self) -> None:
        async with self._changing:
            if not self._connection or self._connection.session.lost:
                self._connection = _Connection(await Session.open(self._settings))

    async def close(self) -> None:
        async with self._changing:
            if self._connection:
                await self._connection.session.close()

    async def read(self, tags: Sequence[Tag]) -> Readings:
        return await self._live().read(cast("Sequence[OpcUaTag]", tags))

    async def write(self, writes: Sequence[tuple[Tag, float]], deadline: float) -> list[Receipt]:
        try:
            return await self._live().write(
                cast("Sequence[tuple[OpcUaTag, float]]", writes), deadline
            )
        except LinkDown as error:
            return [not_sent(error)] * len(writes)

    async def writable(self, tag: Tag) -> bool | None:
        try:
            return await self._live().writable(cast(OpcUaTag, tag))
        except LinkDown:
            return None

    async def data_type(self, tag: Tag) -> DataType | None:
        return await self._live().data_type(cast(OpcUaTag, tag))

    def _live(self) -> "_Connection":
        if not self._connection:
            raise LinkDown("not connected")
        if self._connection.session.lost:
            raise LinkDown(self._connection.session.lost)
        return self._connection


class _ReadPlan:
    """A list of tags with its namespaces resolved, so that each poll only asks and unpacks."""

    def __init__(self, session: Session, tags: Sequence[OpcUaTag]) -> None:
        nodes = [session.node(tag) for tag in tags]
        self.nodes = [node for node in nodes if node]
        self.unresolved = {i: _no_namespace(tags[i]) for i, node in enumerate(nodes) if not node}
        resolved = (
            [t for t, node in zip(tags, nodes, strict=True) if node] if self.unresolved else tags
        )
        self.scales = [(i, tag.scale) for i, tag in enumerate(resolved) if tag.scale != 1]
        self.polled = False
        self._batches: dict[tuple[int, int], NodeList] = {}

    def batch(self, start: int, size: int) -> NodeList:
        """The request for up to `size` nodes, from the index `start`."""
        if (batch := self._batches.get((start, size))) is None:
            batch = self._batches[start, size] = NodeList(self.nodes[start : start + size])
        return batch


class _Connection:
    """A session, and the nodes and types found in it. A download to the PLC may change them."""

    def __init__(self, session: Session) -> None:
        self.session = session
        self._types: dict[Node, DataType | None] = {}
        self._plans: PlanCache[OpcUaTag, _ReadPlan] = PlanCache(lambda t: _ReadPlan(session, t))

    async def read(self, tags: Sequence[OpcUaTag]) -> Readings:
        plan = self._plans.get(tags)
        if not plan.nodes:
            await self.session.probe()
        values: list[float] = []
        faults: dict[int, str] = {}
        while (start := len(values)) < len(plan.nodes):
            batch = plan.batch(start, self.session.max_read)
            try:
                results = await self.session.poll(batch)
            except TooBig as error:
                self.session.halve_max_read(len(batch.nodes), error)
                continue
            values += results.values
            for index, fault in results.faults.items():
                faults[start + index] = fault
            if not plan.polled:  # saves the first write a round trip
                typed = zip(batch.nodes, results.types, strict=True)
                self._types.update(filter(itemgetter(1), typed))
        plan.polled = True
        for index, scale in plan.scales:
            values[index] = scaled(values[index], scale)
        for index, fault in plan.unresolved.items():
            values.insert(index, math.nan)
            faults = {at + (at >= index): each for at, each in faults.items()} | {index: fault}
        return Readings(values, faults)

    async def data_type(self, tag: OpcUaTag) -> DataType | None:
        if (node := self.session.node(tag)) is None:
            return None
        if node not in self._types:
            await self._find_types([node])
        return self._types.get(node)

    async def _find_types(self, nodes: Sequence[Node]) -> dict[Node, str]:
        """Ask the server for the nodes' types. Returns why, for each node that has none."""
        asked = (ua.AttributeIds.Value, ua.AttributeIds.DataType)
        results = await self.session.read([(node_id(n), which) for n in nodes for which in asked])
        untyped = {}
        for node, value, declared in zip(nodes, results[::2], results[1::2], strict=True):
            if kind := node_type(value, declared):
                self._types[node] = kind
            else:
                untyped[node] = reading_of(value).fault or "not a number"
        return untyped

    async def write(
        self, writes: Sequence[tuple[OpcUaTag, float]], deadline: float
    ) -> list[Receipt]:
        """Raises LinkDown only if nothing was sent."""
        nodes = [self.session.node(tag) for tag, _ in writes]
        unknown = [node for node in nodes if node and node not in self._types]
        untyped = await self._find_types(unknown) if unknown else {}
        items: list[NodeWrite] = []
        unsent: dict[int, str] = {}
        for index, ((tag, value), node) in enumerate(zip(writes, nodes, strict=True)):
            if node is None:
                unsent[index] = _no_namespace(tag)
            elif (kind := self._types.get(node)) is None:
                unsent[index] = untyped.get(node, "the node has changed its type")
            elif (raw := kind.raw(value, tag.scale)) is None:
                unsent[index] = f"{value:g} does not fit the node's type, {kind}"
            else:
                items.append((node, kind, raw))
        receipts: list[Receipt] = []
        while batch := items[len(receipts) : len(receipts) + self.session.max_write]:
            receipts += await self._write_batch(batch, deadline)
        for index, reason in unsent.items():
            receipts.insert(index, not_sent(reason))
        return receipts

    async def _write_batch(self, batch: list[NodeWrite], deadline: float) -> list[Receipt]:
        """One receipt for each write; or none, if the batch must be sent again in halves."""
        try:
            statuses = await self.session.write(batch, deadline)
        except TooBig as error:
            self.session.max_write = max(1, len(batch) // 2)
            return [Receipt(Outcome.REFUSED, str(error))] if len(batch) == 1 else []
        except NotSent as error:
            return [not_sent(error)] * len(batch)
        except LinkDown as error:
            return [Receipt(Outcome.UNKNOWN, str(error))] * len(batch)
        receipts = list(map(receipt_of, statuses))
        for (node, _, _), receipt in zip(batch, receipts, strict=True):
            if receipt.detail == "BadTypeMismatch":
                self._types.pop(node, None)
        return receipts

    async def writable(self, tag: OpcUaTag) -> bool | None:
        if (node := self.session.node(tag)) is None:
            return None
        asked = (ua.AttributeIds.AccessLevel, ua.AttributeIds.UserAccessLevel)
        results = await self.session.read([(node_id(node), which) for which in asked])
        return allows_writing(*map(content, results))


def _no_namespace(tag: OpcUaTag) -> str:
    return f"no such namespace on the server ({tag.namespace})"
