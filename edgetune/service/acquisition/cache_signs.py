"""Signs of a cache in the tags that the PLC writes, where edgetune's own writes show at once."""

import math
from collections import deque
from statistics import median

from edgetune.control.record import Sample
from edgetune.experiments.guard import OUTPUT_TOLERANCE

LEAST_CHANGES = 3
EVEN_SHARE = 0.8  # of the times between changes
PROMPT_MOVES = 3  # that the output must have shown in time, before it is expected to


class RefreshRate:
    """A cache changes at even times, and a coarse or quiet PV does not."""

    def __init__(self, expected: float, sample_time: float) -> None:
        """`expected` is the seconds between new values if there is no cache."""
        self._expected, self._sample_time = expected, sample_time
        self._pv: float | None = None
        self._changed_at: float | None = None
        self._gaps: deque[float] = deque(maxlen=200)

    def note(self, time: float, pv: float) -> None:
        if self._pv is not None and pv != self._pv:
            if self._changed_at is not None:
                self._gaps.append(time - self._changed_at)
            self._changed_at = time
        self._pv = pv

    @property
    def period(self) -> float | None:
        """In seconds, if it is clearly longer than expected."""
        if len(self._gaps) < LEAST_CHANGES:
            return None
        usual = median(self._gaps)
        even = sum(abs(gap - usual) < 1.5 * self._sample_time for gap in self._gaps)
        slow = usual > self._expected + 1.5 * self._sample_time
        return usual if slow and even >= EVEN_SHARE * len(self._gaps) else None


class OutputEcho:
    """How long the output's own tag takes to show a move, beyond the block's usual time."""

    def __init__(self, usual: float, most: float) -> None:
        self.lag = 0.0  # seconds
        self._usual, self._most = usual, most
        self._waiting: deque[tuple[float, float]] = deque()  # (time, output)
        self._shown = self._pv = math.nan
        self._prompt = 0
        self._late = 0.0

    @property
    def is_waiting(self) -> bool:
        """Whether the output has yet to show a move."""
        return bool(self._waiting)

    def moved(self, time: float, output: float) -> None:
        self._waiting.append((time, output))

    def age(self, sample: Sample) -> float:
        """Seconds by which the output may be old, and not stuck. Call it with each sample."""
        repeated = sample.pv == self._pv
        changed, self._shown, self._pv = sample.op != self._shown, sample.op, sample.pv
        while self._waiting and abs(sample.op - self._waiting[0][1]) <= OUTPUT_TOLERANCE:
            self._waiting.popleft()
            if changed:
                self.lag, self._prompt = max(self.lag, self._late), self._prompt + (not self._late)
            self._late = 0.0
        if changed:  # it has moved on, to a later command or to a limit that the guard will name
            self._drop_passed(sample.op)
        if not self._waiting:
            return self.lag
        late = sample.time - self._waiting[0][0] - self._usual
        if late > self._most or (self._prompt >= PROMPT_MOVES and not (self.lag or repeated)):
            return self.lag
        self._late = max(late, 0.0)
        return max(self.lag, self._late)

    def _drop_passed(self, output: float) -> None:
        near = [abs(output - value) <= OUTPUT_TOLERANCE for _, value in self._waiting]
        if any(near):
            self.lag = max(self.lag, self._late)
            for _ in range(near.index(True) + 1):
                self._waiting.popleft()
            self._late = 0.0
