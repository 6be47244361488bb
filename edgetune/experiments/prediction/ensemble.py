"""Fit the bank of shapes to a test so far, at every delay, by a few matrix products."""

from dataclasses import dataclass
from functools import cache, partial
from itertools import accumulate

import numpy as np

from edgetune.control.model import Floats
from edgetune.experiments.prediction.shapes import step_responses

ROUGH = np.float32  # over twice as fast, and far finer than the bank
MEMBERS = 16
DOUBT = 12.0  # the rise in χ² within which a model is plausible
MISFIT = 0.5  # and a share of the best misfit, since no model in the bank is exact


@dataclass(frozen=True, eq=False)
class Ensemble:
    """A spread of the models that explain the PV, the best first. Time counts in ticks."""

    moves: Floats  # of the plant's input, at each tick
    shapes: np.ndarray
    lags: np.ndarray
    gains: Floats
    misfit: float  # the best one's sum of squares
    play: float = 0.0  # by which the plant's input trails the lever

    @classmethod
    def fitted(cls, moves: Floats, pv: Floats, delays: int, variance: float) -> "Ensemble":
        """Fit a gain to each shape at each delay. `variance` is the noise's."""
        count = len(pv)
        seen = pv.astype(ROUGH)
        undelayed = _rough_responses()[:, :count] @ convolver(moves.astype(ROUGH), count)
        advanced = _windows(np.append(seen, np.zeros(delays, ROUGH)), count, delays)
        overlap = np.maximum(undelayed @ advanced.copy(), 0.0)
        within = _windows(np.repeat(np.array([1, 0], ROUGH), count), count, delays)
        gains = overlap / (undelayed**2 @ within.copy() + 1e-20)
        misfit = (seen @ seen - gains * overlap).ravel()
        best = max(float(misfit.min()), 0.0)
        doubt = DOUBT * max(best / count, variance, 1e-12)
        members = np.flatnonzero(misfit <= best + max(doubt, MISFIT * best))
        ranked = members[np.argsort(misfit[members], kind="stable")]
        chosen = ranked[np.linspace(0, len(ranked) - 1, min(MEMBERS, len(ranked))).astype(int)]
        return cls(moves, chosen // delays, chosen % delays, gains.ravel()[chosen], best)

    @property
    def lag(self) -> int:
        return int(self.lags[0])

    def responses(self, length: int) -> Floats:
        """Each model's response to a unit step."""
        return self.gains[:, None] * shifted(step_responses()[self.shapes, :length], self.lags)


@cache
def _rough_responses() -> Floats:
    return step_responses().round(7).astype(ROUGH)  # rounded, as subnormal numbers are slow


def with_play(lever: Floats, half: float) -> Floats:
    """The moves of a valve that trails the lever by up to `half` either way."""
    positions = accumulate(lever.tolist(), partial(_dragged, half), initial=0.0)
    return np.diff(np.fromiter(positions, np.float64))


def _dragged(half: float, position: float, level: float) -> float:
    return min(max(position, level - half), level + half)


def with_load(moves: Floats, pv: Floats, step: Floats) -> tuple[Floats, float]:
    """The moves plus the one load step that best explains the rest, and the misfit then left."""
    count = len(pv)
    loads = convolver(step, count)  # a row for each tick at which it may have come
    own = moves[:count] @ loads
    power = own @ own + 1e-30
    alike = loads @ own / power
    gain = pv @ own / power
    rest = pv - gain * own
    overlap = loads @ rest
    weights = overlap / (np.einsum("ij,ij->i", loads, loads) - alike**2 * power + 1e-12 * power)
    gains = gain - weights * alike
    # Only a load that the lever could match: the last few samples would fit one of any size.
    credible = np.abs(weights) < gains * np.abs(np.cumsum(moves)).max()
    explained = np.where(credible, weights * overlap, 0.0)
    at = int(np.argmax(explained))
    loaded = moves.copy()
    if credible[at]:
        loaded[at] += weights[at] / gains[at]
    return loaded, float(rest @ rest - explained[at])


def convolver(moves: Floats, length: int, first: int = 0) -> Floats:
    """The matrix that takes a step response to the response to `moves`, from tick `first` on."""
    padded = np.zeros(length - 1 + max(length, len(moves)), moves.dtype)
    padded[length - 1 : length - 1 + len(moves)] = moves
    return _windows(padded[first:], length, length - first)[::-1].copy()


def shifted(rows: Floats, ticks: int | np.ndarray) -> Floats:
    """Responses that start at zero, each made later."""
    count, width = rows.shape
    padded = np.zeros((count, 2 * width))
    padded[:, width:] = rows
    starts = width * (2 * np.arange(count) + 1) - np.minimum(ticks, width)
    return np.asarray(_windows(padded.ravel(), padded.size - width + 1, width)[starts])


def _windows(values: Floats, count: int, width: int) -> Floats:
    """Overlapping runs of a contiguous array, one a row; numpy's own view is slow to set up."""
    return np.ndarray((count, width), values.dtype, values, strides=2 * values.strides)
