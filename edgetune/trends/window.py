"""The stretch of a trend that the user asks for."""

import math

import numpy as np

from edgetune.control.record import Record
from edgetune.identify.series import part
from edgetune.trends.clocks import DAY, Clock
from edgetune.trends.dates import days, stamp_of
from edgetune.trends.numerals import number
from edgetune.trends.selection import Selection, TrendError


def windowed(record: Record, selection: Selection, clock: Clock, origin: float) -> Record:
    """`origin` is what the clock read when the record's time was zero."""
    first, last = float(record.time[0]), float(record.time[-1])
    start, end = (
        otherwise if given is None else _moment(str(given), option, clock, origin, first, last)
        for option, given, otherwise in (
            ("start", selection.start, first),
            ("end", selection.end, last),
        )
    )
    rows = slice(np.searchsorted(record.time, start), np.searchsorted(record.time, end, "right"))
    if rows.stop - rows.start < 2:
        raise TrendError(
            f"The window from {start:.10g} s to {end:.10g} s holds no samples: the trend runs from "
            f"{first:.10g} s to {last:.10g} s. Check --start and --end.",
            "end" if selection.start is None else "start",
        )
    return part(record, rows)


def _moment(
    text: str, option: str, clock: Clock, origin: float, first: float, last: float
) -> float:
    if math.isfinite(seconds := number(text.strip())):
        return seconds - origin if clock.dated and seconds > origin / 2 > last else seconds
    stamp = stamp_of(text.strip())
    if stamp is None or (stamp.date and not clock.dated):
        kinds = "seconds or a time stamp" if clock.dated else "seconds or h:mm:ss"
        raise TrendError(f'--{option} must be {kinds}, not "{text}".', option)
    offset = clock.offset if stamp.offset is None or clock.local else stamp.offset
    of_day = (stamp.seconds or 0.0) - offset - origin
    if stamp.date:
        readings = [of_day + day * DAY for day in days(stamp.date).values()]
    elif clock.dated or clock.period:
        readings = [first + (of_day - first) % DAY - back for back in (0, DAY)]
    else:
        readings = [of_day]
    return min(readings, key=lambda moment: max(first - moment, moment - last, 0.0))
