"""What the upload worker does with a file, and the little that it sends back."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
from pydantic import Field

from edgetune.control.model import Floats
from edgetune.control.record import Record
from edgetune.experiments.protocol import Phase
from edgetune.identify.series import part
from edgetune.plc.config_issues import ConfigError
from edgetune.plc.controllers.interface import Mode
from edgetune.service.analysis.trend_file import (
    Attachment,
    Block,
    Case,
    case_at,
    case_for,
    ranged_signals,
    reading_of,
)
from edgetune.service.documents import Curve, Document, Reading
from edgetune.service.errors import Invalid
from edgetune.service.storage import samples
from edgetune.trends.reader import Trend, read_trend
from edgetune.trends.selection import Column, Selection, TrendError

PREVIEW_POINTS = 2000
MOST_SAMPLES = 100_000  # of a job from a file, which the service stores and serves


class ColumnDoc(Document):
    """A column or, in a file with one row per tag and time, a tag."""

    number: int
    name: str
    unit: str
    kind: str = Field(description="number, time, text or empty.")
    example: str


class Question(Document):
    """Why the file cannot be read or analysed as it stands."""

    message: str
    option: str | None = Field(description="The key of the selection that would settle it.")
    choices: tuple[str, ...]


class Upload(Document):
    """`reading` and `preview` are set if the file can be read, and `question` if it cannot be
    analysed as it stands. All three are set if it does not suit its loop or block."""

    id: str
    name: str
    size: int
    columns: tuple[ColumnDoc, ...]
    question: Question | None = None
    reading: Reading | None = None
    preview: Curve | None = Field(None, description="In seconds and the file's own units.")


def look(
    upload_id: str, selection: Selection, where: Attachment | Block, path: Path, name: str
) -> Upload:
    """What `prepare` makes of the same arguments. Raises Invalid for a block's faulty keys."""
    upload = Upload(id=upload_id, name=name, size=path.stat().st_size, columns=())
    try:
        trend = _read(path, selection, where)
    except TrendError as error:
        return upload.replace(columns=_shown(error.columns), question=_question(error))
    upload = upload.replace(columns=_shown(trend.columns), preview=_outline(trend.record))
    try:
        source = _case(where, trend, name).source
    except TrendError as error:
        return upload.replace(reading=reading_of(trend), question=_question(error))
    except ConfigError as error:
        raise Invalid(str(error)) from None
    return upload.replace(reading=Reading.model_validate(source.model_dump()))


def prepare(selection: Selection, where: Attachment | Block, path: Path, name: str) -> Case:
    """Raises Invalid."""
    try:
        return _case(where, _read(path, selection, where), name)
    except (TrendError, ConfigError) as error:
        raise Invalid(str(error)) from None


def _read(path: Path, selection: Selection, where: Attachment | Block) -> Trend:
    return _shortened(read_trend(path, selection, ranged=ranged_signals(where)))


def _case(where: Attachment | Block, trend: Trend, name: str) -> Case:
    return case_for(where, trend, name) if isinstance(where, Block) else case_at(where, trend, name)


def _question(error: TrendError) -> Question:
    return Question(message=str(error), option=error.option, choices=error.choices)


def _shown(columns: tuple[Column, ...]) -> tuple[ColumnDoc, ...]:
    return tuple(ColumnDoc.model_validate(each, from_attributes=True) for each in columns)


def _outline(record: Record) -> Curve:
    """Each stretch's extremes, so that a short test shows in a long trend."""
    if len(record.time) > PREVIEW_POINTS:
        stretches = np.array_split(np.arange(len(record.time)), PREVIEW_POINTS // 4 - 1)
        extremes = [
            rows[pick(signal[rows])]
            for rows in stretches
            for signal in (record.pv, record.op)
            for pick in (np.argmin, np.argmax)
        ]
        kept = np.unique([0, *extremes, len(record.time) - 1])
        record = Record(record.time[kept], record.op[kept], record.pv[kept])
    return Curve(time=record.time.tolist(), pv=record.pv.tolist(), op=record.op.tolist())


def _shortened(trend: Trend) -> Trend:
    stride = math.ceil(len(trend.record.time) / MOST_SAMPLES)
    if stride == 1:
        return trend
    trend.remarks.warn(
        f"One sample in {stride} is analysed, since a job holds at most {MOST_SAMPLES:,}. "
        "Choose a shorter window to use them all."
    )
    whole, firsts = trend.record, np.arange(0, len(trend.record.time), stride)
    # The output's mean over each stride, since every move of it has acted on the PV.
    steps = np.diff(whole.time, append=2 * whole.time[-1] - whole.time[-2])
    moved: Floats = np.add.reduceat((whole.op - whole.op[0]) * steps, firsts)
    op = whole.op[0] + moved / np.add.reduceat(steps, firsts)
    return replace(trend, record=replace(part(whole, slice(0, None, stride)), op=op))


def as_stored_samples(record: Record) -> bytes:
    """A record as the store keeps a job's samples."""
    rows = np.empty((len(record.time), samples.PHASE + 1), "<f8")
    rows[:, samples.TIME], rows[:, samples.PV], rows[:, samples.OP] = (
        record.time,
        record.pv,
        record.op,
    )
    rows[:, samples.SP] = np.nan if record.sp is None else record.sp
    rows[:, samples.MODE] = samples.MODES.index(Mode.OTHER)
    rows[:, samples.PHASE] = samples.PHASES.index(Phase.TESTING)
    return rows.tobytes()
