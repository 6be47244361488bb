"""The record of a test so far, reduced to a size that does not depend on the test's length.

Time is counted in ticks, which lengthen as the test does. So a forecast has the same cost and
accuracy at fifty samples per period as at fifty thousand.
"""

from array import array
from dataclasses import dataclass

import numpy as np

from edgetune.control.model import Floats

MOST_TICKS = 120
POINTS_PER_TICK = 16  # that the recorder keeps, once a tick is longer than so many samples


@dataclass(frozen=True)
class History:
    """The input's offset and the PV, as deviations from the baseline in % of span."""

    tick: float  # seconds
    offset: float  # the newest
    # Integrals over time at the edges of the ticks, as float64. Bytes pickle faster than arrays.
    offset_integral: bytes
    pv_integral: bytes

    def means(self) -> tuple[Floats, Floats]:
        """The mean offset and the mean PV in each tick."""
        offsets, pv = np.frombuffer(self.offset_integral), np.frombuffer(self.pv_integral)
        return (offsets[1:] - offsets[:-1]) / self.tick, (pv[1:] - pv[:-1]) / self.tick


class Recorder:
    """Collects samples, in constant time each, from `start`: just before the first move."""

    def __init__(self, sample_time: float, start: float) -> None:
        self._sample_time = sample_time
        self._start = self._time = start
        self._offset = self._offset_sum = self._pv_sum = 0.0
        self._points = array("d", [start, 0.0, 0.0])  # the time and both integrals, point by point

    def add(self, time: float, offset: float, pv: float) -> None:
        points, span = self._points, time - self._time
        self._time, self._offset = time, offset
        self._offset_sum += span * offset
        self._pv_sum += span * pv
        spacing = (time - self._start) / (MOST_TICKS * POINTS_PER_TICK)
        if len(points) >= 3 * MOST_TICKS and time - points[-6] < spacing:
            del points[-3:]  # so that memory grows only as the logarithm of time
        points.extend((time, self._offset_sum, self._pv_sum))

    def history(self) -> History:
        """The record in ticks, of which the last ends at the newest sample."""
        duration = self._time - self._start
        tick = max(self._sample_time, duration / MOST_TICKS)
        edges = self._time - tick * np.arange(max(1, round(duration / tick)), -1.0, -1.0)
        times, *integrals = np.frombuffer(self._points).reshape(-1, 3).T
        offsets, pv = (np.interp(edges, times, each) for each in integrals)
        return History(tick, self._offset, offsets.tobytes(), pv.tobytes())
