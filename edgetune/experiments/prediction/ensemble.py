"""Fit the bank of shapes to a test so far, at every delay, by a few matrix products."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from edgetune.control.model import Floats
from edgetune.control.valve import through_backlash
from edgetune.experiments.prediction.shapes import step_responses

ROUGH = np.float32  # over twice as fast, and far finer than the bank
MEMBERS = 16
DOUBT = 12.0  # the rise in χ² within which a model is plausible
MISFIT = 0.5  # and a share of the best misfit, since no model in the bank is exact


@dataclass(frozen=True, eq=False)
class Fit:
    """The best gain for every shape (rows) at every delay in ticks (columns)."""

    moves: Floats  # of the plant's input, at each tick
    backlash: float  # by which the plant's input trails the manipulated one
    count: int  # of ticks fitted
    gains: Floats
    misfits: Floats  # sums of squares
    misfit: float  # the least of them


class Fitter:
    """Fits one record of the PV to any moves, at delays from 0 to `delays` − 1 ticks."""

    def __init__(self, pv: Floats, delays: int) -> None:
        self._count = count = len(pv)
        seen = pv.astype(ROUGH)
        self._energy = seen @ seen
        self._advanced = _windows(np.append(seen, np.zeros(delays, ROUGH)), count, delays).copy()
        self._within = _windows(np.repeat(np.array([1, 0], ROUGH), count), count, delays).copy()

    def fit(self, moves: Floats, backlash: float = 0.0) -> Fit:
        count = self._count
        undelayed = _rough_responses()[:, :count] @ convolver(moves.astype(ROUGH), count)
        overlap = np.maximum(undelayed @ self._advanced, 0.0)
        gains = overlap / (undelayed**2 @ self._within + 1e-20)
        misfits = self._energy - gains * overlap
        return Fit(moves, backlash, count, gains, misfits, max(float(misfits.min()), 0.0))


@dataclass(frozen=True, eq=False)
class Ensemble:
    """A spread of the models that explain the PV, the best first. Time counts in ticks."""

    moves: Floats  # of the plant's input, at each tick
    backlash: float
    shapes: np.ndarray  # rows of the bank
    lags: np.ndarray
    gains: Floats

    @classmethod
    def of(cls, fit: Fit, variance: float) -> "Ensemble":
        """Choose evenly among the plausible models of a fit. `variance` is the noise's."""
        misfits, best = fit.misfits.ravel(), fit.misfit
        doubt = DOUBT * max(best / fit.count, variance, 1e-12)
        members = np.flatnonzero(misfits <= best + max(doubt, MISFIT * best))
        ranked = members[np.argsort(misfits[members], kind="stable")]
        chosen = ranked[np.linspace(0, len(ranked) - 1, min(MEMBERS, len(ranked))).astype(int)]
        shapes, lags = np.divmod(chosen, fit.misfits.shape[1])
        return cls(fit.moves, fit.backlash, shapes, lags, fit.gains.ravel()[chosen])

    @property
    def lag(self) -> int:
        return int(self.lags[0])

    def responses(self, length: int) -> Floats:
        """Each model's response to a unit step."""
        return self.gains[:, None] * Shifter(step_responses()[self.shapes, :length])(self.lags)


@cache
def _rough_responses() -> Floats:
    return step_responses().round(7).astype(ROUGH)  # rounded, as subnormal numbers are slow


def with_backlash(offsets: Floats, half: float) -> Floats:
    """The moves of a valve that trails its command by up to `half` either way."""
    return np.diff(through_backlash(offsets, 2 * half), prepend=0.0)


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
    # Only a load that the input could match: the last few samples would fit one of any size.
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


class Shifter:
    """Delays responses that start at zero, one in each row."""

    def __init__(self, rows: Floats) -> None:
        count, self._width = rows.shape
        self._padded = np.zeros((count, 2 * self._width))
        self._padded[:, self._width :] = rows
        self._padded.flags.writeable = False

    def __call__(self, ticks: int | np.ndarray) -> Floats:
        """The rows delayed by `ticks`: one number, or one for each row."""
        padded, width = self._padded, self._width
        if isinstance(ticks, int):
            start = width - min(ticks, width)
            return padded[:, start : start + width]
        starts = np.arange(width, padded.size, 2 * width) - np.minimum(ticks, width)
        return np.asarray(_windows(padded.ravel(), padded.size - width + 1, width)[starts])


def _windows(values: Floats, count: int, width: int) -> Floats:
    """Overlapping runs of a contiguous array, one per row; numpy's own view is slow to set up."""
    return np.ndarray((count, width), values.dtype, values, strides=2 * values.strides)
