"""Taking turns on one wire: one request at a time, each answered or timed out before the next."""

import asyncio
import math
import os
from collections import Counter
from dataclasses import dataclass
from weakref import WeakValueDictionary

from edgetune.plc.links.link import LinkDown
from edgetune.plc.links.modbus.line import Line, SerialLine
from edgetune.plc.links.modbus.wire import Wire
from edgetune.plc.links.sockets import NotSent

# In timeouts. Each try costs the line two, so a dead unit ends up with under a tenth of its time.
_LONGEST_REST = 20
# The quiet time, and enough for the others to be polled: one lost frame must not delay a restore.
_FIRST_REST = 1.4


@dataclass(eq=False)
class Seat:
    """One link's place on a bus, from its connection to its first failure."""

    unit: int
    timeout: float
    lost: str | None = None


@dataclass(slots=True)
class _Flight:
    seat: Seat
    reply: asyncio.Future[bytes]
    timer: asyncio.TimerHandle


class Bus:
    """A request holds the turn until it is answered or times out, even if its caller has gone."""

    def __init__(self, line: Line) -> None:
        self.line = line
        self._loop = asyncio.get_running_loop()
        self._wire: Wire | None = None
        self._seats: set[Seat] = set()
        self._turn = asyncio.Lock()
        self._flight: _Flight | None = None
        self._quiet_until = -math.inf
        self._silences: Counter[int] = Counter()  # timeouts in a row, by unit
        self._rest_until: dict[int, float] = {}

    async def join(self, unit: int, timeout: float) -> Seat:
        rest = self._rest_until.get(unit, -math.inf) - self._loop.time()
        if rest > 0 and self._seats:
            raise LinkDown(
                f"unit {unit} on {self.line} does not answer; it is left alone for "
                f"{math.ceil(rest)} s so that the other units can use the line"
            )
        async with self._turn:
            if not self._wire:
                await self._open(timeout)
            seat = Seat(unit, timeout)
            self._seats.add(seat)
            return seat

    def leave(self, seat: Seat, reason: str) -> None:
        seat.lost = seat.lost or reason
        self._seats.discard(seat)
        if self._seats:
            return
        if self._flight:
            self._abandon(self._flight, reason)
        self._close()

    def distrust(self, seat: Seat, reason: str) -> None:
        """An answer did not fit its request, so the true one may still be on its way."""
        self._keep_quiet(seat.timeout)
        self.leave(seat, reason)

    async def exchange(
        self, seat: Seat, pdu: bytes, reply_size: int, deadline: float = math.inf
    ) -> bytes:
        """The answer's PDU. Raises NotSent, or LinkDown once the request has left."""
        if seat.lost:
            raise NotSent(seat.lost)
        await self._turn.acquire()
        try:
            wire = await self._clear_wire(seat)
            if self._loop.time() > deadline:
                raise NotSent("its deadline had passed")
        except BaseException:
            self._turn.release()
            raise
        on_the_wire = (len(pdu) + reply_size + 6) * self.line.character_time
        reply: asyncio.Future[bytes] = self._loop.create_future()
        timer = self._loop.call_later(seat.timeout + on_the_wire, self._time_out)
        self._flight = _Flight(seat, reply, timer)
        wire.send(seat.unit, pdu)
        return await reply

    async def _clear_wire(self, seat: Seat) -> Wire:
        """Wait until a request may be sent."""
        patience = max(self._loop.time(), self._quiet_until) + seat.timeout
        while not seat.lost:
            if not self._wire:
                await self._reopen(seat)
                continue
            now = self._loop.time()
            clear = max(self._quiet_until, self._wire.last_heard + self.line.gap)
            if now >= clear:
                return self._wire
            if now > patience:
                self.leave(seat, f"{self.line} never falls silent; is there another master on it?")
            else:
                await asyncio.sleep(clear - now)
        raise NotSent(seat.lost)

    async def _open(self, timeout: float) -> None:
        wire = Wire(self.line, self._answer, self._lose)
        await wire.open(timeout)
        self._wire = wire

    async def _reopen(self, seat: Seat) -> None:
        """A gateway's socket is reset when one unit times out, which must not cost the others."""
        try:
            await self._open(seat.timeout)
        except NotSent as error:
            self._lose(str(error))
        if not self._seats:
            self._close()

    def _close(self) -> None:
        wire, self._wire = self._wire, None
        if wire:
            wire.abort()

    def _keep_quiet(self, seconds: float) -> None:
        """RTU frames carry no request number, so a late answer would pass for the next one's."""
        if self.line.rtu:
            self._quiet_until = max(self._quiet_until, self._loop.time() + seconds)

    def _answer(self, pdu: bytes) -> None:
        if flight := self._flight:
            self._silences.pop(flight.seat.unit, None)
            if not flight.reply.done():
                flight.reply.set_result(pdu)
            self._land(flight)  # second, so that the answer is judged before the next request

    def _time_out(self) -> None:
        if not (flight := self._flight):
            return
        seat = flight.seat
        self._silences[seat.unit] += 1
        silences = self._silences[seat.unit]
        rest = _FIRST_REST if silences == 1 else min(2**silences, _LONGEST_REST)
        self._rest_until[seat.unit] = self._loop.time() + rest * seat.timeout
        answer = "valid answer" if self._wire and self._wire.garbled else "answer"
        reason = f"no {answer} from unit {seat.unit} on {self.line} within {seat.timeout:g} s"
        self._abandon(flight, reason)
        self.leave(seat, reason)

    def _lose(self, reason: str) -> None:
        if self._flight:
            self._abandon(self._flight, reason)
        for seat in tuple(self._seats):
            self.leave(seat, reason)
        self._close()

    def _abandon(self, flight: _Flight, reason: str) -> None:
        if self._wire and isinstance(self.line, SerialLine):
            self._wire.give_up()
        else:
            self._close()  # the only way to take a request back out of a socket
        self._keep_quiet(flight.seat.timeout)
        self._land(flight)
        if not flight.reply.done():
            flight.reply.set_exception(LinkDown(reason))

    def _land(self, flight: _Flight) -> None:
        flight.timer.cancel()
        self._flight = None
        self._turn.release()


_shared: WeakValueDictionary[tuple[object, object], Bus] = WeakValueDictionary()


def bus_for(line: Line) -> Bus:
    """Units on one RTU line share a bus, which lives as long as a link refers to it."""
    if not line.rtu:
        return Bus(line)
    # A port has several names, such as those under /dev/serial/by-id.
    place = os.path.realpath(line.device) if isinstance(line, SerialLine) else line
    bus = _shared.setdefault((asyncio.get_running_loop(), place), Bus(line))
    first = bus.line
    if isinstance(line, SerialLine) and isinstance(first, SerialLine):  # noqa: SIM102
        if line.settings != first.settings:
            raise LinkDown(f"{line} is set to {first.settings} by another PLC, not {line.settings}")
    return bus
