"""Holding a loop and handing it back: journal first, heartbeat throughout, and people win."""

import asyncio
import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn, Self

from edgetune.experiments.protocol import Trip
from edgetune.plc.link import Outcome
from edgetune.plc.protocol import Mode, Plan, Scan, Status, Values, Write
from edgetune.service import audit, journal
from edgetune.service.documents import Job, finite
from edgetune.service.errors import StoreError
from edgetune.service.faceplate import Faceplate, WriteFailed
from edgetune.service.heartbeat import Heartbeat
from edgetune.service.journal import Entry
from edgetune.service.ledger import Ledger, Work
from edgetune.service.station import Poll
from edgetune.service.tasks import now

SAME = 1e-3  # % of span: above a 32-bit float's rounding, below anything a person would enter
NEAR = 0.5  # % of span within which a restored manual output counts as restored
DRIFT = 5.0  # % of span that a calm output in automatic may move between a read and the next scan
WATCHDOG_SCANS = 2  # that it takes over a restore: first the output, then the mode
# A hand-back needs none of these, so their being bad must not hold it up.
NOT_NEEDED = ("pv", "op", "permit")


class Overridden(Trip):
    """A person has changed the loop, and their change stands."""


def _among(value: float | None, ours: Iterable[float], within: float = SAME) -> bool:
    return value is None or any(abs(value - own) <= within for own in ours)


class Custody:
    """Nothing is journalled or written until the first `take` or `aim`."""

    def __init__(self, plate: Faceplate, ledger: Ledger, entry: Entry) -> None:
        self.plate, self.controller, self.entry = plate, plate.controller, entry
        self.journal_optional = False  # for an undoing, which a full disk must not prevent
        self.heartbeat = Heartbeat(plate)
        self._ledger = ledger
        self._found: tuple[Values, Status] | None = None  # kept, since every sample needs it
        self._mode = self.found.mode  # what the block should show
        self._mode_since = self._moved_at = -math.inf
        self._commanded = bool(entry.outputs)  # a take has got as far as the block
        self._taking = False  # the watchdog may know nothing of a request for manual
        self._unshown = False  # a write may be waiting for the block's next scan
        self._yielded = False
        self._last_move: Plan | None = None
        self._last_value: tuple[str, float] | None = None  # spares most samples their planning

    @classmethod
    def begin(cls, plate: Faceplate, ledger: Ledger, job: Job, who: str, found: Poll) -> Self:
        loop = plate.loop
        entry = Entry(
            loop=loop.id, job=job.id, who=who, addresses=loop.addresses, found=dict(found.values)
        )
        return cls(plate, ledger, entry)

    def start_afresh(self, poll: Poll) -> None:
        """After a hand-back, take the loop as it is now for the state to return to."""
        self.entry = self.entry.but(found=dict(poll.values))
        self._mode, self._yielded = self.found.mode, False

    @property
    def found(self) -> Status:
        if self._found is None or self._found[0] is not self.entry.found:
            self._found = self.entry.found, self.controller.status(self.entry.found)
        return self._found[1]

    @property
    def holding(self) -> bool:
        return bool(self.entry.outputs or self.entry.setpoints)

    def event(self, action: str, **detail: Any) -> Work:
        entry = self.entry
        return partial(
            audit.append, event=audit.Event(entry.who, action, entry.loop, entry.job, detail)
        )

    def witness(self, write: Write, before: float | None, outcome: Outcome) -> None:
        tag = str(self.controller.tags[write.role])
        change = {"old": finite(before), "new": write.value, "outcome": outcome}
        self._ledger.note(self.event("write", role=write.role, tag=tag, **change))

    async def record(self, *also: Work, **changes: Any) -> None:
        """Put a change of the journal entry on the disk. Raises StoreError."""
        entry = self.entry.but(**changes)
        try:
            async with asyncio.timeout(self.plate.blind_time if self.holding else None):
                await self._ledger.commit(partial(journal.keep, entry=entry), *also)
        except TimeoutError:
            if not self.journal_optional:
                raise StoreError("the database is not answering") from None
        except StoreError:
            if not self.journal_optional:
                raise
            self._ledger.note(partial(journal.keep, entry=entry), *also)
        self.entry = entry

    def watch(self, poll: Poll) -> None:
        """Raises Overridden if the loop is not as it was found, or as it was commanded."""
        self.heartbeat.check()
        status, entry = self.plate.status(poll), self.entry
        if poll.asked <= self._mode_since:
            return
        if status.mode is not self._mode:
            self._yielded = True
            raise Overridden(f"an operator, or the PLC, changed the mode to {status.mode}")
        if self._mode is Mode.MANUAL and not self._output_is_ours(status):
            self._yield_output()
        if self._setpoint_is_theirs(status):
            raise Overridden("an operator changed the setpoint")
        if poll.asked < self._moved_at:  # it may show an older value that equals the newest
            return
        # Once the newest value has been seen, a return to an older one is somebody's change.
        if len(entry.outputs) > 1 and _among(status.manual_op, entry.outputs[-1:]):
            self.entry = entry.but(outputs=entry.outputs[-1:])
        if len(entry.setpoints) > 1 and _among(status.sp, entry.setpoints[-1:]):
            self.entry = entry.but(setpoints=entry.setpoints[-1:])

    def _output_is_ours(self, status: Status) -> bool:
        found = self.found.manual_op
        return found is None or _among(status.manual_op, self.entry.outputs or (found,))

    def _setpoint_is_theirs(self, status: Status) -> bool:
        found = self.found
        moves_by_itself = found.mode is Mode.CASCADE
        return not moves_by_itself and not _among(status.sp, self.entry.setpoints or (found.sp,))

    async def _look(self) -> Poll:
        """A read just before a write, which leaves an operator's change no time to be missed."""
        poll = await self.plate.read()
        if fault := self.plate.faults(poll, but=("pv", "permit")):
            raise Trip(fault)
        self.watch(poll)
        return poll

    async def take(self) -> None:
        """Go to manual at the present output."""
        plan = await self._prepare_take()
        self._commanded = self._taking = True
        await self.plate.run(plan, self.witness, deadline=self.heartbeat.deadline)
        poll = await self.plate.until(lambda poll: self.plate.status(poll).mode is Mode.MANUAL)
        if self.plate.status(poll).mode is not Mode.MANUAL:
            raise WriteFailed("the block did not go into manual")
        self._mode, self._mode_since = Mode.MANUAL, poll.asked
        self._taking = poll.values.get("heartbeat") == 0  # it arrived after the watchdog let go
        if self.entry.drift:
            self.entry = self.entry.but(drift=0.0)
            self._ledger.note(partial(journal.keep, entry=self.entry))
        self.heed_output(self.entry.outputs[-1], NEAR, poll)

    async def _prepare_take(self) -> Plan:
        """Journal it and start the heartbeat, then look again: both take time."""
        poll = await self._look()
        status = self.plate.status(poll)
        plan, outputs = self._plan_take(status.op, poll)
        if status.mode is Mode.MANUAL and status.manual_op is not None:
            outputs = (status.manual_op, *outputs)
        await self.record(
            self.event("loop.taken", old=status.mode, new=Mode.MANUAL),
            found=dict(poll.values),
            outputs=outputs,
            drift=DRIFT * (status.mode is not Mode.MANUAL and isinstance(plan[-1], Write)),
        )
        await self.heartbeat.start()
        await self.plate.scan()  # for the watchdog to note the loop, and a request to show
        poll = await self._look()
        if status.mode is not Mode.MANUAL and self._has_request(poll):
            self._yielded = True
            raise Overridden("an operator asked for another mode")
        if abs((output := self.plate.status(poll).op) - status.op) <= NEAR:
            return self._plan_take(status.op, poll)[0]
        plan, later = self._plan_take(output, poll)
        drift = self.entry.drift and DRIFT + 3 * abs(output - status.op)
        await self.record(found=dict(poll.values), outputs=(*outputs, *later), drift=drift)
        return plan

    def _plan_take(self, output: float, poll: Poll) -> tuple[Plan, tuple[float, ...]]:
        """The plan, and the output both as asked and as the tag will hold it."""
        plan = self.controller.take(output, poll.values)
        held = self.plate.after(plan, poll.values).manual_op
        return plan, (output,) if held is None else (output, held)

    def _has_request(self, poll: Poll) -> bool:
        """Whether a block in the mode it was found in has been asked for another."""
        return any(isinstance(step, Scan) for step in self._release_plan(poll))

    def heed_output(self, held: float, within: float, poll: Poll) -> None:
        """Raises Overridden if the block is in manual further than `within` from `held`."""
        status = self.plate.status(poll)
        if status.mode is Mode.MANUAL and not _among(status.manual_op, (held,), within):
            self._yield_output()

    def _yield_output(self) -> NoReturn:
        self._yielded = True
        drive = self.controller.drive(self.found.op, self.entry.found) if self._commanded else ()
        tags = self.controller.tags
        if any(isinstance(step, Write) and tags[step.role] == tags["op"] for step in drive):
            # One tag is both command and output, so nobody may be there: the job gets flagged.
            raise Trip("an operator changed the output, or it does not follow the command")
        raise Overridden("an operator changed the manual output")

    async def drive(self, output: float) -> None:
        await self._move("outputs", "manual_op", output, self.controller.drive)

    async def aim(self, setpoint: float) -> None:
        if not self.entry.setpoints:
            await self.record(self.event("setpoint.taken"), setpoints=(self.found.sp,))
            await self.heartbeat.start()
            if self.plate.loop.has_watchdog:
                await self.plate.scan()  # for it to note the loop as it is
        await self._move("setpoints", "sp", setpoint, self.controller.aim)

    async def _move(
        self, account: str, signal: str, value: float, planner: Callable[[float, Values], Plan]
    ) -> None:
        """Write a new value of a Status's `signal`, and keep it in the entry's `account`."""
        if (signal, value) == self._last_value:
            return
        found = self.entry.found
        plan = planner(value, found)
        if plan == self._last_move:
            return
        wanted = getattr(self.plate.after(plan, found), signal)
        # Some blocks take it through one tag, and show it in another a scan later.
        relayed = any(isinstance(step, Scan) for step in plan)
        self._moved_at = math.inf
        if wanted is not None:
            ours = (*getattr(self.entry, account), value if relayed else wanted)
            await self.record(**{account: ours})
        self.watch(poll := await self.plate.read_live())
        self._unshown = relayed
        plan_now = planner(value, {**found, **poll.values})
        await self.plate.run(plan_now, check=False, deadline=self.heartbeat.deadline)
        self._moved_at = now()
        self._last_move, self._last_value, self._unshown = plan, (signal, value), False
        # The PLC may have clamped or rounded it, which must not pass for an operator's change.
        shown = getattr(self.plate.status(await self.plate.read_live()), signal)
        if not _among(shown, ours := getattr(self.entry, account)) and math.isfinite(shown):
            self.entry = self.entry.but(**{account: (*ours, shown)})
            await self.record()

    async def hand_back(self, unwatched: bool = False) -> str | None:
        """Restore the loop from whatever point was reached, and confirm it.

        Returns what somebody else has changed, if the loop is left alone on that account.
        `unwatched` is for a loop that edgetune has not been watching, where any change is cause
        to leave it. Raises LinkDown or WriteFailed, and may then be called again.
        """
        if not self.holding:
            return None
        try:
            await self.plate.station.drain()
            if self._unshown:
                await self.plate.scan()
            poll, left = await self._survey(unwatched)
            if not left and self._commanded:
                left = await self._release(poll)
            if not (left and unwatched):
                await self._restore_setpoint(poll)
        finally:
            # After a failure the heartbeat stands still, and the PLC's watchdog has its turn.
            await self.heartbeat.stop()
        await self.heartbeat.clear()
        self._ledger.note(self.event("loop.left" if left else "loop.restored", reason=left))
        self.entry = self.entry.but(outputs=(), setpoints=(), drift=0.0)
        self._commanded = self._taking = False
        return left

    async def _survey(self, unwatched: bool) -> tuple[Poll, str | None]:
        """The loop as it is, and what somebody else has changed of it."""
        poll = await self._readable()
        if not self._yielded and self._changed_by_others(poll, unwatched):
            # It may be the watchdog halfway through its work, or a read of several requests that
            # began before that work and ended after it.
            for _ in range(WATCHDOG_SCANS):
                await self.plate.scan()
            poll = await self._readable()
        return poll, self._changed_by_others(poll, unwatched)

    async def _readable(self) -> Poll:
        poll = await self.plate.read()
        needed = set(self.controller.live) - set(NOT_NEEDED)
        if fault := self.plate.faults(poll, but=poll.faults.keys() - needed):
            raise WriteFailed(fault)
        return poll

    def _changed_by_others(self, poll: Poll, unwatched: bool) -> str | None:
        status, found, entry = self.plate.status(poll), self.found, self.entry
        if self._yielded:
            return f"it is in {status.mode}"
        # Once the watchdog has let go, nothing in the block is edgetune's any more.
        let_go = poll.values.get("heartbeat") == 0 and not self._taking
        taken = (Mode.MANUAL,) if self._commanded and not let_go else ()
        if status.mode not in (found.mode, *taken):
            return f"it was changed to {status.mode}"
        within = SAME + entry.drift
        if status.mode is Mode.MANUAL and not _among(status.manual_op, entry.outputs, within):
            # A hand-back that was cut short leaves the output as found, to the tag's precision.
            was = found.manual_op if found.mode is Mode.MANUAL else found.op
            rounding = self.controller.op_resolution() / 2
            if was is not None and not _among(status.manual_op, (was,), SAME + rounding):
                return "its manual output was changed"
        if unwatched and self._setpoint_is_theirs(status) and not _among(status.sp, (found.sp,)):
            return "its setpoint was changed"
        return None

    async def _release(self, poll: Poll) -> str | None:
        """Returns what somebody else has changed, if they did so meanwhile."""
        refusals = []
        for step in self._release_plan(poll):
            if isinstance(step, Scan):
                await self.plate.scan()
                _, left = await self._survey(unwatched=False)
                if left:
                    return left
                continue
            try:
                await self.plate.send(step, self.witness)
            except WriteFailed as error:  # the mode matters more than any other step
                refusals.append(str(error))
        if not self._is_restored(poll := await self.plate.until(self._is_restored)):
            raise WriteFailed("; ".join(refusals) or f"the block is not back in {self.found.mode}")
        return None if self.found.mode is Mode.MANUAL else await self._tidy(poll)

    async def _tidy(self, poll: Poll) -> str | None:
        """Put back the idle manual output, on which an interlock may count."""
        if self._has_request(poll):
            await self.plate.scan()  # by now it can only be an operator's
            if not self._is_restored(poll := await self.plate.read()):
                return f"it was changed to {self.plate.status(poll).mode}"
        if not (plan := self._release_plan(poll)):
            return None
        with suppress(WriteFailed):  # it does not act on the plant
            await self.plate.run(plan, self.witness, check=False)
        await self.plate.scan()
        if self.plate.status(await self.plate.read_live()).mode is Mode.MANUAL:
            return "it was changed to manual as its manual output was put back: check the output"
        return None

    def _release_plan(self, poll: Poll) -> Plan:
        # A setting that cannot be read now is taken to be as it was found.
        good = {role: value for role, value in poll.values.items() if role not in poll.faults}
        return self.controller.release(self.entry.found, {**self.entry.found, **good})

    def _is_restored(self, poll: Poll) -> bool:
        status, found = self.plate.status(poll), self.found
        if found.mode is Mode.MANUAL and found.manual_op is not None:
            return status.mode is Mode.MANUAL and _among(status.manual_op, (found.manual_op,), NEAR)
        return status.mode is found.mode

    async def _restore_setpoint(self, poll: Poll) -> None:
        found, setpoint = self.found.sp, self.plate.status(poll).sp
        if _among(setpoint, self.entry.setpoints) and not _among(setpoint, (found,)):
            await self.plate.run(self.controller.aim(found, poll.values), self.witness)

    def by_hand(self) -> dict[str, float | str]:
        """What a person would set to put the loop back as it was found."""
        found, loop = self.found, self.plate.loop
        settings: dict[str, float | str] = {"mode": str(found.mode)}
        if self.entry.outputs:
            settings["output"] = float(f"{loop.op_span.units(found.op):.6g}")
        if self.entry.setpoints:
            settings["setpoint"] = float(f"{loop.pv_span.units(found.sp):.6g}")
        return settings
