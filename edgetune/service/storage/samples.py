"""A job's samples: gathered as they come, stored in runs, and written out as CSV."""

import sqlite3
import struct
from collections.abc import Iterator

import numpy as np

from edgetune.control.model import Floats
from edgetune.control.record import Record, Sample
from edgetune.control.span import Span
from edgetune.experiments.protocol import Phase
from edgetune.plc.controllers.interface import Mode
from edgetune.service.documents import Job

# Stored by position, so these only ever grow at the end.
MODES = (Mode.OTHER, Mode.AUTO, Mode.MANUAL, Mode.CASCADE)
PHASES = (Phase.LISTENING, Phase.PROBING, Phase.TESTING, Phase.RETURNING)
TIME, PV, SP, OP, MODE, PHASE = range(6)
_ROW, _PACKED = np.dtype(("<f8", 6)), struct.Struct("<6d")
_CSV_RUN = 500  # rows formatted at a time


class SampleBuffer:
    def __init__(self, data: bytes = b"") -> None:
        self._data = bytearray(data)

    def __len__(self) -> int:
        return len(self._data) // _ROW.itemsize

    def append(self, sample: Sample, mode: Mode, phase: Phase) -> None:
        row = (sample.time, sample.pv, sample.sp, sample.op, MODES.index(mode), PHASES.index(phase))
        self._data += _PACKED.pack(*row)

    def raw(self, first: int = 0, count: int | None = None) -> bytes:
        end = len(self) if count is None else first + count
        return bytes(self._data[first * _ROW.itemsize : end * _ROW.itemsize])

    def rows(self, first: int = 0, count: int | None = None) -> Floats:
        return np.frombuffer(self.raw(first, count), _ROW)

    def record(self, op_lead: float = 0.0) -> Record:
        return _record(self.rows(), op_lead)

    def in_automatic(self) -> Record:
        """The samples up to the first one in manual."""
        rows = self.rows()
        manual = np.flatnonzero(rows[:, MODE] == MODES.index(Mode.MANUAL))
        return _record(rows[: manual[0]] if len(manual) else rows, 0.0)

    def as_csv(self, job: Job) -> Iterator[str]:
        """The first four columns are exactly what was analysed; the last three are for people."""
        pv, op = (Span(0, 100),) * 2
        if job.site:
            pv, op = Span(*job.site.pv_range), Span(*job.site.op_range)
        lead = job.basis.op_lead if job.basis else 0.0
        yield "time,pv,sp,op,mode,phase,op_lead,pv_eu,sp_eu,op_eu\r\n"
        rows = self.rows()
        for first in range(0, len(rows), _CSV_RUN):
            yield "".join(
                f"{t!r},{y!r},{r!r},{u!r},{MODES[int(mode)]},{PHASES[int(phase)]},{lead!r},"
                f"{pv.units(y):.7g},{pv.units(r):.7g},{op.units(u):.7g}\r\n"
                for t, y, r, u, mode, phase in rows[first : first + _CSV_RUN].tolist()
            )


def _record(rows: Floats, op_lead: float) -> Record:
    time, pv, sp, op = (rows[:, column].copy() for column in (TIME, PV, SP, OP))
    return Record(time, op, pv, None if np.isnan(sp).all() else sp, op_lead)  # a file may have none


def save(db: sqlite3.Connection, job: str, first: int, raw: bytes) -> None:
    db.execute("REPLACE INTO samples VALUES (?, ?, ?)", (job, first, raw))


def load(db: sqlite3.Connection, job: str) -> SampleBuffer:
    runs = db.execute("SELECT rows FROM samples WHERE job = ? ORDER BY first", (job,))
    return SampleBuffer(b"".join(run[0] for run in runs))
