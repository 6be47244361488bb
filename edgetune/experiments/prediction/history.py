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
        self._times = array("d", [start])
        self._offset_integral = array("d", [0.0])
        self._pv_integral = array("d", [0.0])

    def add(self, time: float, offset: float, pv: float) -> None:
        times, span = self._times, time - self._time
        self._time, self._offset = time, offset
        self._offset_sum += span * offset
        self._pv_sum += span * pv
        spacing = (time - self._start) / (MOST_TICKS * POINTS_PER_TICK)
        if len(times) >= MOST_TICKS and time - times[-2] < spacing:
            # Overwrite the last point, so that memory grows only as the logarithm of time.
            times[-1] = time
            self._offset_integral[-1] = self._offset_sum
            self._pv_integral[-1] = self._pv_sum
        else:
            times.append(time)
            self._offset_integral.append(self._offset_sum)
            self._pv_integral.append(self._pv_sum)

    def history(self) -> History:
        """The record in ticks, of which the last ends at the newest sample."""
        duration = self._time - self._start
        tick = max(self._sample_time, duration / MOST_TICKS)
        edges = self._time - tick * np.arange(max(1, round(duration / tick)), -1.0, -1.0)
        times = np.frombuffer(self._times)
        offsets = np.interp(edges, times, np.frombuffer(self._offset_integral))
        pv = np.interp(edges, times, np.frombuffer(self._pv_integral))
        return History(tick, self._offset, offsets.tobytes(), pv.tobytes())
