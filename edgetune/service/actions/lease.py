"""Leases: the right to write to a set of loops.

Invariants:

- A LoopWriter comes only from a lease, and sends nothing once that is released.
- A loop is under one lease at most. A lease on several loops is granted whole or not at all.

Which requests may have one, as in a group of loops, is decided in jobs/admission.py.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto

from edgetune.service.acquisition.connection import PlcConnection
from edgetune.service.acquisition.loop_reader import LoopReader
from edgetune.service.acquisition.loop_writer import LoopWriter
from edgetune.service.errors import Conflict


class Purpose(Enum):
    TEST = auto()  # to move the plant, or to hand it back
    RETUNE = auto()  # to change the block's parameters


@dataclass(frozen=True, eq=False)
class Lease:
    job_id: str
    purpose: Purpose
    writers: Mapping[str, LoopWriter]  # by loop


class Leases:
    def __init__(self) -> None:
        self._by_loop: dict[str, Lease] = {}

    def on(self, loop_id: str) -> Lease | None:
        return self._by_loop.get(loop_id)

    def grant(
        self, job_id: str, purpose: Purpose, loops: Mapping[LoopReader, PlcConnection]
    ) -> Lease:
        """Raises Conflict if any of the loops is under another lease."""
        for reader in loops:
            if held := self.on(reader.loop.id):
                raise Conflict(f"{reader.loop.id} is busy with job {held.job_id}")
        writers = {reader.loop.id: LoopWriter(reader, plc) for reader, plc in loops.items()}
        lease = Lease(job_id, purpose, writers)
        self._by_loop |= dict.fromkeys(writers, lease)
        return lease

    def release(self, lease: Lease) -> None:
        for loop_id, writer in lease.writers.items():
            writer.revoke()
            if self.on(loop_id) is lease:
                del self._by_loop[loop_id]
