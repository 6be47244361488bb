"""Engineering units, and % of span."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Span:
    """An engineering range, and the way between it and % of span."""

    low: float
    high: float

    @property
    def width(self) -> float:
        return self.high - self.low

    def percent(self, value: float) -> float:
        return 100 * (value - self.low) / self.width

    def units(self, percent: float) -> float:
        return self.low + percent * self.width / 100
