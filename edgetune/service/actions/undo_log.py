"""What it takes to undo edgetune's changes to one loop, kept in step with the journal."""

import asyncio
from functools import partial
from typing import Any

from edgetune.plc.controllers.interface import Status, Values, Write
from edgetune.plc.links.link import Outcome
from edgetune.service.acquisition.loop_reader import LoopReader
from edgetune.service.acquisition.stream import Poll
from edgetune.service.config.loop import Loop
from edgetune.service.documents import Job, finite
from edgetune.service.errors import StoreError
from edgetune.service.storage import audit, journal
from edgetune.service.storage.job_store import JobStore, Work
from edgetune.service.storage.journal import UndoRecord


def undo_record(loop: Loop, job: Job, who: str, found: Poll) -> UndoRecord:
    """For a loop of which nothing has been changed yet."""
    return UndoRecord(
        loop=loop.id,
        job=job.id,
        who=who,
        addresses=loop.addresses,
        identity=loop.identity,
        found=dict(found.values),
    )


class UndoLog:
    def __init__(self, reader: LoopReader, store: JobStore, entry: UndoRecord) -> None:
        self.reader, self.store, self.entry = reader, store, entry
        self.controller = reader.controller
        self.optional = False  # while undoing, which a full disk must not prevent
        self._found: tuple[Values, Status] | None = None  # kept, since every sample needs it

    @property
    def found(self) -> Status:
        """The state to which the loop is to be handed back."""
        if self._found is None or self._found[0] is not self.entry.found:
            self._found = self.entry.found, self.controller.status(self.entry.found)
        return self._found[1]

    @property
    def holding(self) -> bool:
        """Whether edgetune may have changed the mode, output or setpoint."""
        return bool(self.entry.outputs or self.entry.setpoints)

    def audited(self, action: str, **detail: Any) -> Work:
        entry = self.entry
        return partial(
            audit.append, event=audit.Event(entry.who, action, entry.loop, entry.job, detail)
        )

    def audit_write(self, write: Write, before: float | None, outcome: Outcome) -> None:
        tag = str(self.controller.tags[write.role])
        change = {"old": finite(before), "new": write.value, "outcome": outcome}
        self.store.write_later(self.audited("write", role=write.role, tag=tag, **change))

    async def save(self, *also: Work, **changes: Any) -> None:
        """Put a change of the journal entry on the disk. Raises StoreError."""
        entry = self.entry.replace(**changes, lag=self.reader.freshness.lag)
        try:
            async with asyncio.timeout(self.reader.max_sample_gap if self.holding else None):
                await self.store.write_now(partial(journal.save, entry=entry), *also)
        except TimeoutError:
            if not self.optional:
                raise StoreError("the database is not answering") from None
        except StoreError:
            if not self.optional:
                raise
            self.store.write_later(partial(journal.save, entry=entry), *also)
        self.entry = entry

    def amend(self, **changes: Any) -> None:
        """For a change of the entry that no write has to wait for."""
        self.entry = self.entry.replace(**changes)
        if self.holding:
            self.store.write_later(partial(journal.save, entry=self.entry))

    def expected(self, poll: Poll) -> dict[str, float]:
        """The values to plan on. One that cannot be read now is taken to be as it was found."""
        return {**self.entry.found, **self.reader.expected(poll)}

    def by_hand(self) -> dict[str, float | str]:
        """What a person would set to put the loop back as it was found."""
        found, loop = self.found, self.reader.loop
        settings: dict[str, float | str] = {"mode": str(found.mode)}
        if self.entry.outputs:
            settings["output"] = float(f"{loop.op_span.units(found.op):.6g}")
        if self.entry.setpoints or self.entry.tracking:
            settings["setpoint"] = float(f"{loop.pv_span.units(found.sp):.6g}")
        return settings
