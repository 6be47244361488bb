"""Handing a loop back, from whatever point its hold had reached.

- The undoing is written at once, on any read that shows the loop as edgetune left it.
- To do nothing, or to leave the loop to somebody else, takes a read newer than every write.
- So does the word "restored".
"""

import asyncio
import math
from contextlib import suppress
from dataclasses import dataclass

from edgetune.plc.controllers.interface import Mode, Scan
from edgetune.service.acquisition.connection import Poll
from edgetune.service.acquisition.loop_io import BadTag, StaleReads, WriteFailed
from edgetune.service.actions.attribution import NEAR, SAME, among, is_near
from edgetune.service.actions.takeover import NOT_NEEDED, Takeover
from edgetune.service.runtime.tasks import now

WATCHDOG_SCANS = 2  # that it takes over a restore: first the output, then the mode


@dataclass(frozen=True)
class Left:
    """The loop is not as it was found, because of a change that was not edgetune's."""

    because: str
    mode: Mode
    to_person: bool = False  # a person was seen to take it, and has it as they set it


async def hand_back(takeover: Takeover, unwatched: bool = False) -> Left | None:
    """Restore the loop, and confirm it. Raises LinkDown or WriteFailed, and may then be repeated.

    `unwatched` is for a loop that edgetune has not been watching, where any change is cause to
    leave it.
    """
    handing = HandBack(takeover)
    if not takeover.holding:
        if takeover.entry.retune:
            await handing.unlatch()
        return None
    try:
        left = await handing.run(unwatched)
    finally:
        # After a failure the heartbeat stands still, and the PLC's watchdog has its turn.
        await takeover.heartbeat.stop()
    await takeover.heartbeat.clear()
    action = "loop.left" if left else "loop.restored"
    takeover.store.write_later(takeover.event(action, reason=left and left.because))
    takeover.released()
    return left


class HandBack:
    """One attempt."""

    def __init__(self, takeover: Takeover) -> None:
        self._takeover, self._io, self._hold = takeover, takeover.io, takeover.hold
        self._controller, self._found = takeover.controller, takeover.found
        self._crossed: float | None = None  # a manual output that somebody entered meanwhile

    async def run(self, unwatched: bool) -> Left | None:
        io, hold = self._io, self._hold
        await io.drain()
        if hold.unshown:
            await io.scan()
        with io.observing(self._observe):
            poll, because = await self._survey(unwatched)
            if not because and hold.commanded:
                because = await self._release(poll)
            if not (because and unwatched):
                await self._restore_setpoint()
            if not (because or hold.setpoint_yielded) and self._setpoint_is_unexplained():
                because = "its setpoint was changed meanwhile"
            if because:
                await self._give_output_back()
            await self.unlatch()
        if not because:
            return None
        mode = io.status(self._readable(await io.read())).mode
        return Left(because, mode, hold.to_person and mode is not Mode.OTHER)

    def _setpoint_is_unexplained(self) -> bool:
        """A person may have done it unseen, but so may the block, because of edgetune's hold."""
        takeover, poll = self._takeover, self._io.latest_full
        if takeover.entry.setpoints or takeover.entry.tracking:
            return self._hold.their_setpoint is not None
        by_block = takeover.may_track and self._found.mode is Mode.AUTO
        return by_block and poll is not None and self._setpoint_is_theirs(poll)

    def _observe(self, poll: Poll) -> None:
        """An old read may show what a person entered just before one of edgetune's writes."""
        takeover, status = self._takeover, self._io.status(poll)
        if takeover.entry.tracking and self._hold.left_at is None:
            self._hold.tracked.append(status.pv)
            left = status.mode is Mode.AUTO and not among(status.sp, (self._found.sp,))
            io = self._io
            whole = not io.freshness.lag or io.freshness.is_certain(io.age(poll))
            if left and whole and self._may_have_tracked(status.sp):
                self._hold.left_at = status.sp
        foreign_setpoint = self._setpoint_is_theirs(poll)
        if not takeover.heartbeat.running:  # then it may be the watchdog's doing
            return
        if foreign_setpoint:
            self._hold.their_setpoint = status.sp
        if self._output_is_theirs(poll):
            self._crossed = self._hold.their_output = status.manual_op

    async def _survey(self, unwatched: bool) -> tuple[Poll, str | None]:
        """The loop as it is, and what somebody else has changed of it."""
        io, hold = self._io, self._hold
        poll = self._readable(await io.read_now())
        if io.freshness.lag and self._takeover.output_strays(poll) and not hold.yielded:
            await asyncio.sleep(io.freshness.horizon)  # the manual output may yet show why
            poll = self._readable(await io.read_now())
        expected = Mode.MANUAL if hold.commanded else self._found.mode
        if suspect := self._changed_by_others(poll, unwatched):
            poll = await io.read_certain() if hold.yielded else await self._look_again(unwatched)
            if hold.seen_leaving and self._in_manual(poll) and not self._output_is_theirs(poll):
                hold.yielded = hold.to_person = False  # it is as edgetune left it, after all
        elif hold.switching:
            with suppress(StaleReads):  # then the request is undone unseen
                poll = await io.read()
        elif io.status(poll).mode is not expected:
            poll = await io.read_certain()
        if not hold.yielded and not suspect and self._changed_by_others(poll, unwatched):
            poll = await self._look_again(unwatched)
        return poll, self._changed_by_others(self._readable(poll), unwatched)

    async def _look_again(self, unwatched: bool) -> Poll:
        """A change may be an old read, or the watchdog halfway through its work.

        With the heartbeat stopped, that work may begin only now, so there is a second look.
        """
        io, takeover = self._io, self._takeover
        for _ in range(2 if io.loop.has_watchdog and not takeover.heartbeat.running else 1):
            for _ in range(WATCHDOG_SCANS):
                await io.scan()
            io.freshness.raise_barrier(now())
            poll = self._readable(await io.read_certain())
            if not self._changed_by_others(poll, unwatched):
                break
        return poll

    def _readable(self, poll: Poll) -> Poll:
        needed = set(self._controller.live) - set(NOT_NEEDED)
        if fault := self._io.faults(poll, ignore=poll.faults.keys() - needed):
            raise BadTag(fault)
        return poll

    def _changed_by_others(self, poll: Poll, unwatched: bool) -> str | None:
        status, found, hold = self._io.status(poll), self._found, self._hold
        if hold.yielded:
            return "someone else has taken it over"
        # Once the watchdog has let go, nothing in the block is edgetune's any more.
        let_go = poll.values.get("heartbeat") == 0 and not hold.taking
        taken = (Mode.MANUAL,) if hold.commanded and not let_go else ()
        if status.mode not in (found.mode, *taken):
            return f"someone else set it to {status.mode}"
        if self._output_is_theirs(poll) or (self._crossed is not None and self._in_manual(poll)):
            return "someone else changed its manual output"
        if unwatched and self._setpoint_is_theirs(poll):
            return "someone else changed its setpoint"
        return None

    def _in_manual(self, poll: Poll) -> bool:
        return self._io.status(poll).mode is Mode.MANUAL

    def _output_is_theirs(self, poll: Poll) -> bool:
        takeover, found = self._takeover, self._found
        output = takeover.foreign_output(poll)
        # At the switch it may be the block's preset, but not once the loop has been out of sight.
        at_switch = self._hold.switching and takeover.heartbeat.running
        if output is None or at_switch or not takeover.entry.outputs:
            return False
        # A hand-back that was cut short leaves the output as found, to the tag's precision.
        was = found.manual_op if found.mode is Mode.MANUAL else found.op
        if was is None or among(output, (was,), SAME + takeover.rounding):
            return False
        return not takeover.unjudged(output, poll)

    def _setpoint_is_theirs(self, poll: Poll) -> bool:
        takeover, setpoint = self._takeover, self._io.status(poll).sp
        if not takeover.setpoint_is_foreign(poll) or among(setpoint, (self._found.sp,)):
            return False
        if takeover.entry.setpoints:
            return not takeover.unjudged(setpoint, poll)
        # One that tracked stays where the PV was when the block left manual.
        if not takeover.entry.tracking:
            return True
        if self._hold.left_at is not None and not self._in_manual(poll):
            return not among(setpoint, (self._hold.left_at,))
        return not self._may_have_tracked(setpoint)

    def _may_have_tracked(self, setpoint: float) -> bool:
        pvs = [pv for pv in self._hold.tracked if math.isfinite(pv)]
        passed = self._takeover.surely_tracks and bool(pvs) and min(pvs) <= setpoint <= max(pvs)
        return passed or is_near(setpoint, pvs)

    async def _release(self, poll: Poll) -> str | None:
        """Returns what somebody else has changed, if they did so meanwhile."""
        takeover, io, refusals = self._takeover, self._io, []
        for step in takeover.release_plan(poll):
            if isinstance(step, Scan):
                await io.scan()
                if self._changed_by_others(self._readable(await io.read_now()), False):
                    _, because = await self._survey(unwatched=False)
                    if because:
                        return because
                continue
            try:
                io.mode_written = now()
                await io.send(step, takeover.audit_write)
            except WriteFailed as error:  # the mode matters more than any other step
                refusals.append(str(error))
        if not self._is_restored(poll := await io.until(self._is_restored)):
            if self._changed_by_others(self._readable(poll), unwatched=False):
                _, because = await self._survey(unwatched=False)
                if because:
                    return because
            raise WriteFailed("; ".join(refusals) or f"the block is not back in {self._found.mode}")
        self._hold.switching = False
        if self._crossed is not None:
            output = io.loop.op_span.units(self._crossed)
            return f"someone else set its manual output to {output:.4g} during the hand-back"
        return None if self._found.mode is Mode.MANUAL else await self._tidy(poll)

    async def _tidy(self, poll: Poll) -> str | None:
        """Put back the idle manual output, on which an interlock may count."""
        takeover, io = self._takeover, self._io
        if takeover.has_request(poll):
            await io.scan()  # by now it can only be an operator's
            if not self._is_restored(poll := self._readable(await io.read())):
                return f"someone else set it to {io.status(poll).mode}"
        if not (plan := takeover.release_plan(poll)):
            return None
        last_output = io.status(poll).op
        with suppress(WriteFailed):  # it does not act on the plant
            await io.run(plan, takeover.audit_write, check=False)
        await io.scan()
        if not self._in_manual(poll := await io.read()):
            return None
        if among(io.status(poll).manual_op, (self._found.manual_op or 0.0,)):
            theirs = self._hold.their_output
            await self._drive(last_output if theirs is None else theirs, poll)
        return "someone else set it to manual during the hand-back"

    def _is_restored(self, poll: Poll) -> bool:
        status, found = self._io.status(poll), self._found
        if found.mode is Mode.MANUAL and found.manual_op is not None:
            return status.mode is Mode.MANUAL and among(status.manual_op, (found.manual_op,), NEAR)
        return status.mode is found.mode

    async def _give_output_back(self) -> None:
        """Enter a person's output again, if a write that was already on its way overwrote it."""
        if (theirs := self._hold.their_output) is None:
            return
        poll = await self._io.read_certain()
        shown, found = self._io.status(poll).manual_op, self._found
        ours = (*self._takeover.entry.outputs, found.op)
        overwritten = among(shown, ours, SAME + self._takeover.rounding)
        if self._in_manual(poll) and overwritten and not among(shown, (theirs,)):
            await self._drive(theirs, poll)

    async def _drive(self, output: float, poll: Poll) -> None:
        await self._io.run(self._controller.drive(output, poll.values), self._takeover.audit_write)

    async def _restore_setpoint(self) -> None:
        """To the one found or, if a person has entered one that was overwritten, to theirs."""
        entry, io, hold = self._takeover.entry, self._io, self._hold
        if not (entry.setpoints or entry.tracking):
            return
        poll = self._readable(io.latest_full or await io.read_now())
        if entry.tracking and self._in_manual(poll):
            return
        if self._setpoint_is_theirs(poll):
            hold.their_setpoint = io.status(poll).sp
        if hold.their_setpoint is None:
            await self._aim(self._found.sp, poll)
        if hold.their_setpoint is not None:  # it may have shown only now
            poll = await io.read_certain()
            if not self._setpoint_is_theirs(poll):
                await self._aim(hold.their_setpoint, poll)

    async def _aim(self, setpoint: float, poll: Poll) -> None:
        io = self._io
        age, shown = io.age(poll), io.status(poll).sp
        if among(shown, (setpoint,)) and io.freshness.is_certain(age) and not age.unshown:
            return
        values = {**self._takeover.entry.found, **io.expected(poll)}
        plan = self._controller.aim(setpoint, values)
        await io.run(plan, self._takeover.audit_write, check=False)

        def settled(poll: Poll) -> bool:
            shown = io.status(poll).sp
            return among(shown, (setpoint,), 10 * SAME) or self._setpoint_is_theirs(poll)

        if not settled(poll := await io.until(settled)):
            shown, wanted = poll.values["sp"], io.loop.pv_span.units(setpoint)
            raise WriteFailed(f"the setpoint reads back as {shown:g}, not {wanted:g}")

    async def unlatch(self) -> None:
        """Whoever has the loop now, no setting stays that was made only for edgetune's writes."""
        io, found = self._io, self._takeover.entry.found
        if not self._controller.has_latches:
            return

        def is_done(poll: Poll) -> bool:
            return not self._controller.unlatch(found, {**found, **io.expected(poll)})

        poll = await io.read_certain()
        if not is_done(poll):
            plan = self._controller.unlatch(found, {**found, **io.expected(poll)})
            await io.run(plan, self._takeover.audit_write)
            if not is_done(await io.until(is_done)):
                raise WriteFailed("a setting that edgetune changed in order to write is not back")
