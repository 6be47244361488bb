"""The geometry of a line chart, which the template draws as SVG."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

Range = tuple[float, float]

LEFT, TOP, RIGHT, BOTTOM = 52, 8, 14, 34  # margins, in SVG units
_TICK_SPACING = 55


@dataclass(frozen=True)
class Trace:
    label: str
    style: str  # a class in report.css
    x: ArrayLike
    y: ArrayLike


@dataclass(frozen=True)
class Axis:
    label: str
    values: Range
    places: Range

    def place(self, values: ArrayLike) -> list[float]:
        """Kept near the chart, since a renderer may balk at a runaway response."""
        (low, high), (first, last) = self.values, self.places
        share = np.clip((np.asarray(values) - low) / (high - low), -100, 100)
        return list((first + share * (last - first)).round(1).tolist())

    @property
    def ticks(self) -> list[tuple[float, str]]:
        (low, high), (first, last) = self.values, self.places
        least = (high - low) / max(abs(last - first) / _TICK_SPACING, 5)
        decade = 10.0 ** math.floor(math.log10(least))
        step = next(decade * each for each in (1, 2, 5, 10) if decade * each >= least)
        values = [step * n for n in range(math.ceil(low / step), math.floor(high / step) + 1)]
        return list(zip(self.place(values), (f"{value:.8g}" for value in values), strict=True))


@dataclass(frozen=True)
class Plot:
    title: str
    width: int
    height: int
    x: Axis
    y: Axis
    traces: Sequence[Trace]

    def points(self, trace: Trace) -> str:
        pairs = zip(self.x.place(trace.x), self.y.place(trace.y), strict=True)
        return " ".join(f"{x:g},{y:g}" for x, y in pairs)


def extent(*series: ArrayLike, margin: float = 0.06) -> Range:
    values = np.concatenate([np.ravel(each) for each in series])
    low, high = float(values.min()), float(values.max())
    room = margin * (high - low) if high > low else max(1.0, 1e-6 * abs(low))
    return low - room, high + room


def plot(
    title: str,
    size: tuple[int, int],
    labels: tuple[str, str],
    traces: Sequence[Trace],
    x: Range | None = None,
    y: Range | None = None,
) -> Plot:
    width, height = size
    x = x or extent(*(trace.x for trace in traces), margin=0)
    y = y or extent(*(trace.y for trace in traces))
    across = Axis(labels[0], x, (LEFT, width - RIGHT))
    return Plot(title, width, height, across, Axis(labels[1], y, (height - BOTTOM, TOP)), traces)
