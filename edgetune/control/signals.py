"""Robust measures of a noisy signal."""

from collections import deque
from collections.abc import Sequence
from statistics import median

import numpy as np

from edgetune.control.model import Floats

MAD_TO_SIGMA = 1.4826  # for Gaussian noise
OUTLIER = 4.5  # deviations


class Despiker:
    """The median of the last three values: drops an isolated spike, and is one sample late."""

    def __init__(self) -> None:
        self._last: deque[float] = deque(maxlen=3)

    def __call__(self, value: float) -> float:
        self._last.append(value)
        return median(self._last)


def inliers(values: Floats) -> Floats:
    """The values with each spike replaced by their median."""
    middle = np.median(values)
    distance = np.abs(values - middle)
    # The upper quartile still sees a coarse sensor's flicker, where the median would be zero.
    spread = max(MAD_TO_SIGMA * np.median(distance), np.quantile(distance, 0.8) / 1.28)
    return np.where(distance <= OUTLIER * spread, values, middle)


def scatter(values: Sequence[float] | Floats) -> float:
    """The standard deviation, spikes apart."""
    return float(np.std(inliers(np.asarray(values, dtype=np.float64))))
