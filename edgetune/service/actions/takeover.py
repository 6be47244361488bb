"""Holding a loop: journal first, heartbeat throughout, and people win.

A person is blamed only for a value that edgetune never wrote, or for one that it has replaced if
the read is known to be newer than that. `handback` undoes what is done here.
"""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NoReturn, Self

from edgetune.experiments.guard import OUTPUT_TOLERANCE
from edgetune.experiments.protocol import Trip
from edgetune.plc.controllers.interface import Mode, Plan, Scan, Status, Values, Write
from edgetune.plc.links.link import Outcome
from edgetune.service.acquisition.connection import Poll
from edgetune.service.acquisition.loop_io import LoopIO, WriteFailed
from edgetune.service.actions.attribution import (
    NEAR,
    SAME,
    Author,
    Move,
    SetpointTracking,
    among,
    author_of,
)
from edgetune.service.actions.heartbeat import Heartbeat
from edgetune.service.documents import Job, finite
from edgetune.service.errors import StoreError
from edgetune.service.runtime.tasks import now
from edgetune.service.storage import audit, journal
from edgetune.service.storage.job_store import JobStore, Work
from edgetune.service.storage.journal import UndoRecord

DRIFT = 5.0  # % of span that a calm output in automatic may move between a read and the next scan
# Neither a hand-back nor a rollback needs these, so their being bad must not hold one up.
NOT_NEEDED = ("pv", "op", "permit", "heartbeat")


class Overridden(Trip):
    """A person has changed the loop, and their change stands."""


@dataclass
class Hold:
    """What is known of one hold on a loop, beyond its journal entry."""

    commanded: bool = False  # a take has got as far as the block
    taking: bool = False  # the watchdog may know nothing of the request for manual
    switching: bool = False  # manual has been asked for, and not yet seen
    steady_by: float = math.inf  # when the block had run in manual at edgetune's output
    seemed_steady: bool = False  # the same, by reads that could not be dated
    unshown: bool = False  # a write may be waiting for the block's next scan
    yielded: bool = False  # the mode and output are no longer edgetune's to restore
    to_person: bool = False  # and it is known that a person has them
    seen_leaving: bool = False  # all that was seen of anybody is a mode other than manual
    setpoint_yielded: bool = False  # a person was seen to change it
    left_at: float | None = None  # the setpoint when the block was first seen out of manual
    # What a person entered, which a write that was already on its way may have overwritten.
    their_output: float | None = None
    their_setpoint: float | None = None
    # Where a setpoint that tracks may have been when the block left manual.
    tracked: deque[float] = field(default_factory=lambda: deque(maxlen=100))


class Takeover:
    """Nothing is journalled or written until the first `take` or `aim`."""

    def __init__(self, io: LoopIO, store: JobStore, entry: UndoRecord) -> None:
        self.io, self.controller, self.entry = io, io.controller, entry
        self.journal_optional = False  # for an undoing, which a full disk must not prevent
        self.heartbeat = Heartbeat(io)
        self.hold = Hold(commanded=bool(entry.outputs))
        self.warnings: list[str] = []
        self.store = store
        self._found: tuple[Values, Status] | None = None  # kept, since every sample needs it
        self._mode = self.found.mode  # what the block should show
        self._mode_since = -math.inf
        self._drifted = (0.0, -math.inf)  # the entry's drift, for reads from before this time
        # After a restart, one setpoint that happens to lie at the PV is no sign of tracking.
        self._recovered = bool(entry.outputs) and not entry.tracking
        self._tracking = SetpointTracking()
        self._moves: list[Move] = []  # of the output or the setpoint, that a read may still show
        # Earlier values of theirs, each with the time by which it was seen to have gone.
        self._replaced: deque[tuple[float, float]] = deque(maxlen=100)
        self._last_move: Plan | None = None
        self._last_value: tuple[str, float] | None = None  # spares most samples their planning

    @classmethod
    def begin(cls, io: LoopIO, store: JobStore, job: Job, who: str, found: Poll) -> Self:
        loop = io.loop
        entry = UndoRecord(
            loop=loop.id,
            job=job.id,
            who=who,
            addresses=loop.addresses,
            identity=loop.identity,
            found=dict(found.values),
        )
        return cls(io, store, entry)

    def start_afresh(self, poll: Poll) -> None:
        """After a hand-back, take the loop as it is now for the state to return to."""
        self.entry = self.entry.replace(found={**self.entry.found, **self.io.expected(poll)})
        self._mode, self.hold = self.found.mode, Hold()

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

    def audit_write(self, write: Write, before: float | None, outcome: Outcome) -> None:
        tag = str(self.controller.tags[write.role])
        change = {"old": finite(before), "new": write.value, "outcome": outcome}
        self.store.write_later(self.event("write", role=write.role, tag=tag, **change))

    async def record(self, *also: Work, **changes: Any) -> None:
        """Put a change of the journal entry on the disk. Raises StoreError."""
        entry = self.entry.replace(**changes, lag=self.io.freshness.lag)
        try:
            async with asyncio.timeout(self.io.max_sample_gap if self.holding else None):
                await self.store.write_now(partial(journal.save, entry=entry), *also)
        except TimeoutError:
            if not self.journal_optional:
                raise StoreError("the database is not answering") from None
        except StoreError:
            if not self.journal_optional:
                raise
            self.store.write_later(partial(journal.save, entry=entry), *also)
        self.entry = entry

    def _amend(self, **changes: Any) -> None:
        """For a change of the entry that no write has to wait for."""
        self.entry = self.entry.replace(**changes)
        if self.holding:
            self.store.write_later(partial(journal.save, entry=self.entry))

    def watch(self, poll: Poll, *, scheduled: bool = False) -> bool:
        """Whether the loop may be moved on this poll.

        Raises Trip if the loop is not as it was found, or as it was commanded. Polls that are
        `scheduled` come in their order, but may have waited while later reads were made.
        """
        self.heartbeat.check()
        status = self.io.status(poll)
        self.io.check_lag(poll)
        if fault := self.io.faults(poll, ignore=NOT_NEEDED):
            raise Trip(fault)
        if poll.asked <= self._mode_since:
            return True
        if status.mode is not self._mode:
            if self._mode_may_be_old(poll):
                return False
            self._yield_mode(status.mode)
        if self._mode is Mode.MANUAL and (output := self.foreign_output(poll)) is not None:
            self._judge_output(output, poll)
        if self.setpoint_is_foreign(poll):
            self._judge_setpoint(status.sp, poll)
        self._follow_moves(poll, scheduled)
        return True

    def _mode_may_be_old(self, poll: Poll) -> bool:
        age, roles = self.io.age(poll), self.controller.mode_roles
        return age.as_of < self.io.mode_written or not age.behind.isdisjoint(roles)

    def foreign_output(self, poll: Poll) -> float | None:
        """The manual output, if the block is in manual at one that edgetune cannot account for."""
        status, found = self.io.status(poll), self.found.manual_op
        if status.mode is not Mode.MANUAL or found is None or status.manual_op is None:
            return None
        drift, until = self._drifted
        if not (self.io.freshness.lag and self.io.age(poll).as_of < until):
            drift = self.entry.drift
        if among(status.manual_op, self.entry.outputs or (found,), SAME + drift):
            return None
        if math.isnan(status.manual_op) or self._is_behind(poll, "manual_op"):
            return None
        return status.manual_op

    def output_strays(self, poll: Poll) -> bool:
        """Whether the output of a test under way is at none of the values that it was given."""
        ours = (*self.entry.outputs, *(value for value, _ in self._replaced), self.found.op)
        status, moved = self.io.status(poll), bool(self.entry.outputs and self._moves)
        in_manual = status.mode is Mode.MANUAL and math.isfinite(status.op)
        return moved and in_manual and not among(status.op, ours, OUTPUT_TOLERANCE)

    def setpoint_is_foreign(self, poll: Poll) -> bool:
        """Whether it is neither edgetune's, a master's nor the PV's. Notes one that tracks."""
        status, found = self.io.status(poll), self.found
        follows = self._tracking.follows(status) and (self.surely_tracks or not self._recovered)
        if self.entry.tracking and self._tracking.disproved:
            self._amend(tracking=False)
        if found.mode is Mode.CASCADE or among(status.sp, self.entry.setpoints or (found.sp,)):
            return False
        if follows and not self.entry.setpoints:
            if not self.hold.tracked or self.hold.tracked[-1] != status.sp:
                self.hold.tracked.append(status.sp)
            if not self.entry.tracking:
                self._amend(tracking=True)
                if not self.hold.setpoint_yielded:  # what seemed a person's was the PV
                    self.hold.their_setpoint = None
            return False
        return not (math.isnan(status.sp) or self._is_behind(poll, "sp"))

    @property
    def surely_tracks(self) -> bool:
        return self._tracking.proved

    @property
    def may_track(self) -> bool:
        return self.hold.commanded and not self._tracking.disproved

    def _is_behind(self, poll: Poll, signal: str) -> bool:
        """Whether the signal may be from before one of edgetune's writes."""
        age, shown = self.io.age(poll), getattr(self.io.status(poll), signal)
        lately = (value for value, until in self._replaced if age.as_of < until)
        if self.io.freshness.lag and among(shown, lately):
            return True
        if not (behind := age.behind):
            return False
        # The signal rests on a tag if it changes with that tag.
        other = {role: poll.values[role] + 1 for role in behind}
        return bool(getattr(self.controller.status({**poll.values, **other}), signal) != shown)

    def _author(self, value: float, poll: Poll) -> Author:
        timed = self.io.loop.has_watchdog or not self.io.freshness.lag
        not_after, rounds = poll.answered - self.io.age(poll).least, bool(self.entry.outputs)
        return author_of(value, self._moves, not_after, timed=timed, rounds=rounds)

    def _judge_output(self, output: float, poll: Poll) -> None:
        if self._is_rescaled(poll):
            self._amend(outputs=(*self.entry.outputs, output))
            raise Trip("somebody changed the block's gain, which also moves its manual output")
        author = self._author(output, poll)
        if author is not Author.LIMIT:
            self.yield_output(output, author)
        self._amend(outputs=(*self.entry.outputs, output))  # the guard tells if it is too far off

    def _is_rescaled(self, poll: Poll) -> bool:
        """Whether the manual output is edgetune's, but for a new gain that multiplies it."""
        if poll.values.get("p") in (None, self.entry.found.get("p")):
            return False
        inputs = {role: poll.values[role] for role in self._output_roles() if role in poll.values}
        as_found = self.controller.status({**self.entry.found, **inputs}).manual_op
        return self.hold.commanded and among(as_found, self.entry.outputs)

    def _judge_setpoint(self, setpoint: float, poll: Poll) -> None:
        if self.entry.setpoints and self._author(setpoint, poll) is Author.LIMIT:
            self._amend(setpoints=(*self.entry.setpoints, setpoint))
            return
        self.hold.their_setpoint, self.hold.setpoint_yielded = setpoint, True
        raise Overridden("an operator changed the setpoint")

    def _follow_moves(self, poll: Poll, scheduled: bool) -> None:
        """Once a move has been seen, a return to an older value is somebody's change."""
        status, age = self.io.status(poll), self.io.age(poll)
        in_manual = bool(self.entry.outputs)
        shown = status.manual_op if in_manual else status.sp
        sample_time = self.io.loop.settings.sample_time
        for place, move in reversed(list(enumerate(self._moves))):
            if move.sent > poll.answered or not among(shown, (move.value,)):
                continue
            move.read_back = True
            if in_manual:
                move.proven |= abs(status.op - move.value) <= SAME + self.rounding
            else:
                move.proven |= poll.asked - move.sent >= sample_time / 2
            if scheduled and poll.asked > move.sent and age.as_of >= move.sent:
                del self._moves[:place]
                account = "outputs" if in_manual else "setpoints"
                kept = tuple(each.value for each in self._moves)
                if len(ours := getattr(self.entry, account)) > len(kept):
                    self._replaced.extend((old, poll.asked) for old in ours if old not in kept)
                    self.entry = self.entry.replace(**{account: kept})
                return

    @cached_property
    def rounding(self) -> float:
        """Of the manual output, in % of span."""
        return self.controller.op_resolution() / 2

    async def _look(self) -> Poll:
        """A read just before a write, which leaves an operator's change little time to hide."""
        poll = await self.io.read()
        if fault := self.io.faults(poll, ignore=("pv", "permit")):
            raise Trip(fault)
        self.watch(poll)
        return poll

    async def take(self) -> None:
        """Go to manual at the present output."""
        plan = await self._prepare_take()
        hold, changes_mode = self.hold, self._mode is not Mode.MANUAL
        hold.commanded = hold.taking = True
        output_roles = self._output_roles()

        def witness(write: Write, before: float | None, outcome: Outcome) -> None:
            self.audit_write(write, before, outcome)
            asks = changes_mode and not write.latch and write.role not in output_roles
            if asks and not hold.switching and outcome is not Outcome.REFUSED:
                hold.switching, self.io.mode_written = True, now()

        def heed(poll: Poll) -> None:
            early = changes_mode and not hold.switching and self._shows_manual(poll)
            if early and not self._mode_may_be_old(poll):
                self._yield_mode(Mode.MANUAL)

        with self.io.observing(self._note_their_output):
            await self.io.run(plan, witness, deadline=self.heartbeat.deadline, heed=heed)
            poll = await self._until_manual(changes_mode)
        if fault := self.io.faults(poll, ignore=NOT_NEEDED):
            raise Trip(fault)
        if not self._shows_manual(poll):
            raise WriteFailed("the block did not go into manual")
        self._mode, self._mode_since = Mode.MANUAL, poll.asked
        if changes_mode:  # a read from between the request and now may still show the old mode
            self.io.mode_written = now()
        hold.taking = poll.values.get("heartbeat") == 0  # it arrived after the watchdog let go
        self.setpoint_is_foreign(poll)  # which notes a setpoint that has begun to track
        self._drifted = (self.entry.drift, self.io.freshness.barrier)
        await self._settle_take(poll, changes_mode)

    async def _until_manual(self, changes_mode: bool) -> Poll:
        """How long that takes, beyond the block's own scans, is the lag of the reads."""
        io, due, late = self.io, now() + 2 * self.controller.scan_time, 0.0

        def shown(poll: Poll) -> bool:
            nonlocal late
            if not (manual := self._shows_manual(poll)) and not poll.faults:
                late = max(late, poll.asked - due)
            return manual

        poll = await io.until(shown, sure=bool(io.freshness.lag))
        if changes_mode and self._shows_manual(poll):
            io.freshness.saw_effect(late)
        return poll

    def _shows_manual(self, poll: Poll) -> bool:
        return self.io.status(poll).mode is Mode.MANUAL

    def _output_roles(self) -> set[str]:
        plan = self.controller.drive(self.found.op, self.entry.found)
        return {step.role for step in plan if isinstance(step, Write)}

    def _note_their_output(self, poll: Poll) -> None:
        """One from before the request for manual is a person's, and so is one from after the
        block has run in manual at edgetune's."""
        hold, age, asked = self.hold, self.io.age(poll), self.io.mode_written
        not_after = poll.answered - age.least
        if (output := self.foreign_output(poll)) is not None:
            if not hold.switching or not_after < asked or age.as_of >= hold.steady_by:
                hold.their_output = output
        elif hold.switching and self._shows_manual(poll) and not self._is_behind(poll, "manual_op"):
            if not among(self.io.status(poll).manual_op, self.entry.outputs[-1:], NEAR):
                return
            has_run = asked + 1.1 * self.controller.scan_time
            likely = (age.as_of + not_after) / 2
            if not self.io.freshness.beats_lag:
                likely = poll.asked - self.io.freshness.lag
            hold.seemed_steady |= likely >= has_run
            if age.as_of >= has_run:
                hold.steady_by = min(hold.steady_by, not_after)

    async def _settle_take(self, poll: Poll, changed_mode: bool) -> None:
        """An output that jumps at the very switch to manual is the block's doing: move it back."""
        hold, held, shown = self.hold, self.entry.outputs[-1], self.io.status(poll).manual_op
        if hold.their_output is not None:
            self.yield_output(hold.their_output)
        if shown is None or among(shown, (held,), NEAR):
            hold.switching = False
            if self.entry.drift or not among(shown, self.entry.outputs):
                ours = () if shown is None else (shown,)
                self._amend(drift=0.0, outputs=(*ours, *self.entry.outputs))
            return
        if not changed_mode or hold.seemed_steady:
            self.yield_output(shown, Author.UNCLEAR if changed_mode else Author.PERSON)
        await self.record(outputs=(shown, *self.entry.outputs), drift=0.0)
        hold.switching = False
        units = self.io.loop.op_span.units
        self.warnings.append(
            f"The output jumped from {units(held):.4g} to {units(shown):.4g} as the block went to "
            "manual, and edgetune moved it back. Unless an operator acted at that very moment, "
            "look for a preset manual output in the PLC."
        )
        plan = self.controller.drive(held, poll.values)
        await self.io.run(plan, self.audit_write, deadline=self.heartbeat.deadline)

    async def _prepare_take(self) -> Plan:
        """Journal it and start the heartbeat, then look again: both take time."""
        poll = await self._look()
        status = self.io.status(poll)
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
        await self.io.scan()  # for the watchdog to note the loop, and a request to show
        poll = await self._look()
        if status.mode is not Mode.MANUAL and self.has_request(poll):
            self.hold.yielded = self.hold.to_person = True
            raise Overridden("an operator asked for another mode")
        if abs((output := self.io.status(poll).op) - status.op) <= NEAR:
            return self._plan_take(status.op, poll)[0]
        plan, later = self._plan_take(output, poll)
        drift = self.entry.drift and DRIFT + 3 * abs(output - status.op)
        await self.record(found=dict(poll.values), outputs=(*outputs, *later), drift=drift)
        return plan

    def _plan_take(self, output: float, poll: Poll) -> tuple[Plan, tuple[float, ...]]:
        """The plan, and the output both as asked and as the tag will hold it."""
        plan = self.controller.take(output, poll.values)
        held = self.io.after(plan, poll.values).manual_op
        return plan, (output,) if held is None else (output, held)

    def release_plan(self, poll: Poll) -> Plan:
        # A setting that cannot be read now is taken to be as it was found.
        found = self.entry.found
        values = {**found, **self.io.expected(poll)}
        return self.controller.release(found, values, maybe_manual=self.hold.switching)

    def has_request(self, poll: Poll) -> bool:
        """Whether a block in the mode it was found in has been asked for another."""
        return any(isinstance(step, Scan) for step in self.release_plan(poll))

    def check_output(self, held: float, within: float, poll: Poll) -> None:
        """Raises Trip if the block is in manual further than `within` from `held`."""
        shown = self.io.status(poll).manual_op
        if not self._shows_manual(poll) or shown is None or self._is_behind(poll, "manual_op"):
            return
        if abs(shown - held) > within:
            self.yield_output(shown)

    def _yield_mode(self, mode: Mode) -> NoReturn:
        self.hold.yielded = True
        self.hold.seen_leaving = self._mode is Mode.MANUAL and self.hold.commanded
        if mode is Mode.OTHER:
            raise Trip("the block went into a mode that is neither automatic, cascade nor manual")
        self.hold.to_person = True
        raise Overridden(f"an operator, or the PLC, changed the mode to {mode}")

    def yield_output(self, output: float, author: Author = Author.PERSON) -> NoReturn:
        """Unless a person is known to be there, the job will need attention."""
        hold, tags = self.hold, self.controller.tags
        hold.yielded, hold.switching = True, False
        if hold.commanded and any(tags[role] == tags["op"] for role in self._output_roles()):
            # One tag is both command and output, so it may be the PLC's hand on it.
            raise Trip("an operator changed the output, or it does not follow the command")
        hold.their_output = output
        if author is not Author.PERSON:
            raise Trip(
                "an operator changed the manual output, or the block has limited or preset it"
            )
        hold.to_person = True
        raise Overridden("an operator changed the manual output")

    async def set_output(self, output: float) -> bool:
        """Whether it was written, as it is unless it is there already or reads are in doubt."""
        return await self._move("outputs", "manual_op", output, self.controller.drive)

    async def prepare_setpoint(self) -> None:
        await self.record(self.event("setpoint.taken"), setpoints=(self.found.sp,))
        await self.heartbeat.start()
        if self.io.loop.has_watchdog:
            await self.io.scan()  # for it to note the loop as it is

    async def set_setpoint(self, setpoint: float) -> bool:
        """As `drive`, once `prepare_aim` has been called."""
        return await self._move("setpoints", "sp", setpoint, self.controller.aim)

    async def _move(
        self, account: str, signal: str, value: float, planner: Callable[[float, Values], Plan]
    ) -> bool:
        """Write a new value of a Status's `signal`, and keep it in the entry's `account`."""
        if (signal, value) == self._last_value:
            return False
        found = self.entry.found
        plan = planner(value, found)
        if plan == self._last_move:
            return False
        wanted = getattr(self.io.after(plan, found), signal)
        # Some blocks take it through one tag, and show it in another a scan later.
        relayed = any(isinstance(step, Scan) for step in plan)
        ours = getattr(self.entry, account)
        before = self._moves[-1].value if self._moves else ours[-1]
        move = Move(value if relayed or wanted is None else wanted, before)
        self._moves.append(move)
        if wanted is not None:
            await self.record(**{account: (*ours, move.value)})
        if not self.watch(poll := await self.io.read_live()):
            self._moves.remove(move)
            return False
        self.hold.unshown, move.sent = relayed, now()
        plan_now = planner(value, {**found, **poll.values})
        await self.io.run(plan_now, check=False, deadline=self.heartbeat.deadline)
        self._last_move, self._last_value, self.hold.unshown = plan, (signal, value), False
        self.watch(await self.io.read_live())  # what the PLC made of it, before anybody else
        return True

    def unjudged(self, value: float, poll: Poll) -> bool:
        """Whether `value` is what the PLC made of a move that was stopped before it was seen."""
        return self._author(value, poll) is Author.LIMIT

    def released(self) -> None:
        self.entry = self.entry.replace(outputs=(), setpoints=(), drift=0.0, tracking=False)
        self.hold, self._moves = Hold(), []
        self._mode = self.found.mode

    def by_hand(self) -> dict[str, float | str]:
        """What a person would set to put the loop back as it was found."""
        found, loop = self.found, self.io.loop
        settings: dict[str, float | str] = {"mode": str(found.mode)}
        if self.entry.outputs:
            settings["output"] = float(f"{loop.op_span.units(found.op):.6g}")
        if self.entry.setpoints or self.entry.tracking:
            settings["setpoint"] = float(f"{loop.pv_span.units(found.sp):.6g}")
        return settings
