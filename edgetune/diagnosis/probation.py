"""Watches a loop under its new tuning, for the signs that call for a rollback."""

import math
from collections import deque
from itertools import pairwise

from edgetune.control.record import Sample
from edgetune.control.signals import Despiker
from edgetune.diagnosis.sensor import LimitCheck

NOISE_SWING = 8.0  # deviations: a turn smaller than this may be noise
LEAST_SWING = 0.02  # of the band
LARGE_SWING = 0.25  # of the band, peak to peak
SLOWEST_SWING = 10.0  # ultimate periods; too much integral action cycles well below the ultimate
GROWTH = 1.1  # from one cycle to the next
SUSTAINED = 0.9


class BadTuningCheck:
    """`noise` is the PV's deviation in % of span, and `period` the ultimate one in seconds."""

    def __init__(self, pv_limits: tuple[float, float], noise: float, period: float) -> None:
        self._band = pv_limits[1] - pv_limits[0]
        self._least = max(NOISE_SWING * noise, LEAST_SWING * self._band)
        self._period = period
        self._limits = LimitCheck(pv_limits)
        self._despike = Despiker()
        self._setpoints: deque[float] = deque(maxlen=1)
        self._turns: deque[tuple[float, float]] = deque(maxlen=8)  # (time, PV)
        self._extreme: tuple[float, float] | None = None
        self._direction = 1.0

    def watch(self, sample: Sample) -> str | None:
        """How the tuning misbehaves, if it does. A sample that is not a number says nothing."""
        if not math.isfinite(sample.pv):
            return None
        if self._limits.confirms(sample.pv):
            return f"The PV passed {self._limits.describe(sample.pv)}."
        self._reset_on_setpoint_change(sample.sp)
        if self._has_turned(sample.time, self._despike(sample.pv)):
            return self._judge_swings()
        return None

    def _reset_on_setpoint_change(self, setpoint: float) -> None:
        """Swings that follow a moving setpoint are the loop doing its job."""
        if not self._setpoints or abs(setpoint - self._setpoints[0]) > self._least / 4:
            self._setpoints.append(setpoint)
            self._turns.clear()

    def _has_turned(self, time: float, pv: float) -> bool:
        if self._extreme is None or self._direction * (pv - self._extreme[1]) > 0:
            self._extreme = (time, pv)
        if self._direction * (self._extreme[1] - pv) < self._least:
            return False
        self._turns.append(self._extreme)
        self._extreme, self._direction = (time, pv), -self._direction
        return True

    def _judge_swings(self) -> str | None:
        swings = [abs(after[1] - before[1]) for before, after in pairwise(self._turns)]
        if self._is_periodic(5) and _keeps_ratio(swings[-5:], GROWTH):
            return f"The PV oscillates with a growing swing, now {swings[-1]:.1f} % of span."
        large = min(swings, default=0.0) > LARGE_SWING * self._band
        if large and self._is_periodic(7) and _keeps_ratio(swings, SUSTAINED):
            return f"The PV keeps oscillating, with a swing of {swings[-1]:.1f} % of span."
        return None

    def _is_periodic(self, swings: int) -> bool:
        """Whether the last swings are evenly spaced, unlike separate disturbances."""
        times = [time for time, _ in self._turns][-swings - 1 :]
        if len(times) <= swings:
            return False
        halves = [after - before for before, after in pairwise(times)]
        return max(halves) < min(2.5 * min(halves), SLOWEST_SWING * self._period)


def _keeps_ratio(swings: list[float], ratio: float) -> bool:
    """Whether each swing is at least `ratio` times the one a cycle before."""
    return all(late >= ratio * early for early, late in zip(swings, swings[2:], strict=False))
