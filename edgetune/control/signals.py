"""Noise, spikes and rounding in a measured signal. Results are in the signal's own units."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from edgetune.control.model import Floats

Mask = NDArray[np.bool_]

MAD_TO_SIGMA = 1.4826  # for Gaussian noise
OUTLIER_SIGMAS = 4.5  # from the median of a signal at rest
SPIKE_SIGMAS = 5.0  # from the median of a sample's neighbours
MOST_SPIKES = 0.1  # of the samples: what happens more often is the signal


def median_of_three(a: float, b: float, c: float) -> float:
    if a > b:
        a, b = b, a
    return a if c < a else b if c > b else c


class Despiker:
    """The median of the last three values: drops an isolated spike, and is one sample late."""

    __slots__ = ("_newer", "_older")

    def __init__(self) -> None:
        self._older: float | None = None
        self._newer: float | None = None

    def __call__(self, value: float) -> float:
        older, newer = self._older, self._newer
        self._older, self._newer = newer, value
        if newer is None:
            return value
        return (newer + value) / 2 if older is None else median_of_three(older, newer, value)


def inliers(values: Floats) -> Floats:
    """The values of a signal at rest, with each spike replaced by their median."""
    middle = np.median(values)
    distance = np.abs(values - middle)
    # The upper quantile still sees a coarse sensor's flicker, where the median would be zero.
    spread = max(MAD_TO_SIGMA * np.median(distance), np.quantile(distance, 0.8) / 1.28)
    return np.where(distance <= OUTLIER_SIGMAS * spread, values, middle)


def scatter(values: Sequence[float] | Floats) -> float:
    """The standard deviation of a signal at rest, without its spikes."""
    return float(np.std(inliers(np.asarray(values, dtype=np.float64))))


def white_noise(values: Floats) -> float:
    """The standard deviation of white noise on a smooth signal, which may have a few steps."""
    bends = np.abs(np.diff(values, 2))  # their variance is six times the noise's
    return MAD_TO_SIGMA * float(np.median(bends)) / math.sqrt(6) if len(bends) else 0.0


def find_spikes(values: Floats, fitted: Floats | None = None) -> Mask:
    """The samples of a moving signal that are far from their neighbours, and from any fit."""
    error = values if fitted is None else values - fitted
    noise = max(white_noise(error), 0.3 * quantum(values), 0.002 * float(np.ptp(values)))
    spikes = _prominence(error) > SPIKE_SIGMAS * noise
    if fitted is not None:
        spikes &= _prominence(values) > 2 * noise
    return spikes if spikes.mean() < MOST_SPIKES else np.zeros_like(spikes)


def running_median(padded: Floats, width: int) -> Floats:
    """The median of each run of `width` values, an odd number. The caller pads the ends."""
    runs = np.lib.stride_tricks.sliding_window_view(padded, width)
    return np.sort(runs, axis=1)[:, width // 2]


def _prominence(values: Floats) -> Floats:
    return np.abs(values - running_median(np.pad(values, 2, mode="reflect"), 5))


def level_gaps(values: Floats) -> Floats:
    """The distances between the distinct values of a signal, from the lowest up."""
    return np.diff(np.unique(values))


def quantum(values: Floats) -> float:
    """The step of a signal that is plainly coarse: few levels, evenly spaced. Otherwise 0."""
    gaps = level_gaps(values)
    if not 0 < len(gaps) <= len(values) / 3 - 1:
        return 0.0
    step = float(np.median(gaps))
    return step if np.mean(np.abs(gaps - step) < 0.05 * step) > 0.5 else 0.0


def largest_quantum(values: Floats) -> float:
    """The largest step to which a signal may have been rounded; 0 if it is constant."""
    gaps = level_gaps(values)
    return float(gaps.min()) if len(gaps) else 0.0
