"""How long a link usually takes over something."""

from collections import deque

KEPT = 64  # measurements


class UsualTime:
    """The lower quartile of the last measurements, which a busy spell of this computer leaves."""

    def __init__(self) -> None:
        self._recent: deque[float] = deque(maxlen=KEPT)
        self._seconds, self._until_update = 0.0, 0

    @property
    def seconds(self) -> float:
        """0 until there is a measurement."""
        return self._seconds

    def note(self, seconds: float) -> None:
        self._recent.append(seconds)
        self._until_update -= 1
        if self._until_update <= 0:
            self._seconds = sorted(self._recent)[len(self._recent) // 4]
            self._until_update = len(self._recent) // 8
