"""Where the PV may go next, by every simple model that explains the test so far.

This is no identification: the models are coarse and are never reported. They only size the next
move. Time is counted in ticks, which lengthen as the test does, so the cost of a forecast and
its accuracy are the same at fifty samples a period as at fifty thousand.
"""

from array import array
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from edgetune.control.model import Floats
from edgetune.experiments.prediction.ensemble import (
    Ensemble,
    convolver,
    shifted,
    with_load,
    with_play,
)
from edgetune.experiments.prediction.shapes import LENGTH

MOST_TICKS = 120
SETTLING = 0.05
UNEXPLAINED = 3.0  # times the misfit that noise alone would leave
COARSENESS = 0.012  # and the bank's own, as a share of the PV's range
PLAYS = (0.25, 0.5, 0.75)  # half the valve's play, as shares of the probe
BETTER, MUCH_BETTER = 0.75, 0.5


@dataclass(frozen=True)
class Forecast:
    """Plausible futures of the PV's deviation, one model a row and the best first."""

    tick: float  # seconds a column
    level: float  # the lever's present position
    held: Floats  # if the lever stays there
    step: Floats  # what a unit move, made now, adds
    delay: float  # seconds, of the best model
    play: float = 0.0  # how far the valve seems to trail the lever
    troubled: bool = False  # the lever alone does not explain the PV

    @property
    def settles(self) -> bool:
        """Whether a move would have had nearly all its effect within the horizon."""
        best = self.step[0]
        return bool(np.ptp(best[2 * len(best) // 3 :]) < SETTLING * abs(best[-1]))

    def moved(self, level: float) -> Floats:
        """The futures if the lever goes to `level` now."""
        return self.held + (level - self.level) * self.step

    def at(self, level: float) -> "Forecast":
        """The same, once the lever has gone to `level`."""
        return replace(self, level=level, held=self.moved(level))

    def later(self, ticks: int | np.ndarray) -> Floats:
        """What a unit move adds if made after `ticks`: one number, or one for each model."""
        return shifted(self.step, ticks)

    def slowed(self, seconds: float) -> "Forecast":
        """The same with moves that take effect later, as under a rate limit."""
        step = self.later(round(seconds / self.tick)) if seconds else self.step
        return replace(self, step=step, delay=self.delay + seconds)


class Forecaster:
    """Takes the lever and the PV, both as deviations from rest, from just before the first move."""

    def __init__(self, sample_time: float, noise: float) -> None:
        self._sample_time = sample_time
        self._noise = noise
        self._times = array("d")
        self._lever_area = array("d")
        self._pv_area = array("d")
        self._level = self._probe = 0.0
        self._known: tuple[Floats, Floats] | None = None  # the last best step response, in time

    @property
    def tick(self) -> float:
        return max(self._sample_time, (self._times[-1] - self._times[0]) / MOST_TICKS)

    def add(self, time: float, level: float, pv: float) -> None:
        span = time - self._times[-1] if self._times else 0.0
        for area, value in ((self._lever_area, level), (self._pv_area, pv)):
            area.append(span * value + (area[-1] if area else 0.0))
        self._times.append(time)
        self._level = level
        # Sums need no more than a few points to a tick, so a long test's memory all but stops.
        if len(self._times) > MOST_TICKS and time - self._times[-3] < self.tick / 16:
            del self._times[-2], self._lever_area[-2], self._pv_area[-2]

    def forecast(self, longest_delay: float) -> Forecast:
        tick = self.tick
        lever, pv = self._binned(tick)
        count = len(pv)
        horizon = min(LENGTH - count, max(40, 3 * count // 2))
        recent = min(3, count)
        delays = max(1, min(count - 1, int(longest_delay / tick) + 1))
        models, troubled = self._explained(np.append(lever, self._level), pv, delays)
        responses = models.responses(count + horizon)
        self._known = (np.arange(count + horizon, dtype=np.float64) * tick, responses[0])
        paths = responses @ convolver(models.moves, count + horizon, count - recent)
        # Whatever the models miss is taken to stay as it is now.
        missed = np.mean(pv[-recent:] - paths[:, :recent], axis=1, keepdims=True)
        held = paths[:, recent:] + missed
        step, delay = responses[:, :horizon], models.lag * tick
        return Forecast(tick, self._level, held, step, delay, models.play, troubled)

    def _explained(self, lever: Floats, pv: Floats, delays: int) -> tuple[Ensemble, bool]:
        """By the lever alone; or, where that does badly, with play in the valve or a load."""
        variance = self._noise**2 * self._sample_time / self.tick
        fitted = partial(Ensemble.fitted, pv=pv, delays=delays, variance=variance)
        plain = fitted(np.diff(lever, prepend=0.0))
        self._probe = self._probe or float(np.abs(lever).max())
        tolerable = UNEXPLAINED * variance + (COARSENESS * np.ptp(pv)) ** 2
        if self._known is None or plain.misfit < tolerable * len(pv):
            return plain, False
        # The probe got through, so the play is less than that was.
        plays = (share * self._probe for share in PLAYS)
        loose = (replace(fitted(with_play(lever, play)), play=play) for play in plays)
        best = min(loose, key=lambda models: models.misfit)
        best = best if best.misfit < BETTER * plain.misfit else plain
        # A load bends the new fit out of shape, so it is looked for with the last one.
        step = np.interp(self.tick * np.arange(len(pv)), *self._known)
        moves, misfit = with_load(plain.moves, pv, step)
        if misfit > 2 * best.misfit:
            return best, True
        loaded = fitted(moves)
        return loaded if loaded.misfit < MUCH_BETTER * best.misfit else best, True

    def _binned(self, tick: float) -> tuple[Floats, Floats]:
        times = np.array(self._times)
        count = max(1, round((times[-1] - times[0]) / tick))
        edges = times[-1] - tick * np.arange(count, -1, -1)
        lever, pv = (
            np.diff(np.interp(edges, times, np.array(area))) / tick
            for area in (self._lever_area, self._pv_area)
        )
        return lever, pv
