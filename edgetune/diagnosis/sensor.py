"""Faults of one signal that take more than one sample to tell."""

import math
from collections import deque
from itertools import pairwise

FROZEN_SAMPLES = 10


class LimitCheck:
    """Tells a signal that has left its bounds from one isolated spike."""

    def __init__(self, bounds: tuple[float, float]) -> None:
        self._low, self._high = bounds
        self._was_outside = False

    def confirms(self, value: float) -> bool:
        outside = not self._low <= value <= self._high
        confirmed = outside and self._was_outside
        self._was_outside = outside
        return confirmed

    def describe(self, value: float) -> str:
        side, limit = ("upper", self._high) if value > self._high else ("lower", self._low)
        return f"its {side} limit of {limit:.4g} % of span"


class FrozenSensorCheck:
    """Tells a PV that had noise and stopped from one that is coarse, quiet or slowly updated."""

    def __init__(self) -> None:
        self._last: float | None = None
        self._changes: deque[float] = deque(maxlen=12)
        self._finest = math.inf
        self._still = 0
        self._longest_still = 0
        self._had_noise = False

    def confirms(self, pv: float) -> bool:
        if pv == self._last:
            self._still += 1
            return self._had_noise and self._still >= FROZEN_SAMPLES + 5 * self._longest_still
        if self._last is not None:
            self._note(pv - self._last)
        self._last = pv
        return False

    def _note(self, change: float) -> None:
        self._longest_still = max(self._longest_still, self._still)
        self._still = 0
        if self._had_noise:
            return
        self._finest = min(self._finest, abs(change))
        self._changes.append(change)
        # Flicker between two neighbouring readings is not noise: it ends when the PV moves on.
        reversals = sum(
            before * after < 0 and abs(after) > 1.5 * self._finest
            for before, after in pairwise(self._changes)
        )
        self._had_noise = reversals >= 4
