"""Plan the last moves of a test, so that the PV ends at rest and does not just pass through it."""

import math
from dataclasses import dataclass
from itertools import product
from statistics import median

import numpy as np

from edgetune.control.model import Floats
from edgetune.control.pid import Pid
from edgetune.experiments.prediction.forecast import Forecast, predict
from edgetune.experiments.prediction.snapshot import Decision, Snapshot

NEAR = 0.25  # of the PV's room: close enough to leave to the controller
PASSING = 0.65  # of the PV's room: how far it may go on the way there
PEAK_WEIGHT = 20.0  # staying inside the limits comes before ending near rest
WORTH_MOVING = 0.04  # of the PV's room: a smaller gain does not pay for the valve's wear


@dataclass(frozen=True)
class ReturnPlan(Decision):
    """Its lifetime is the time within which it must begin."""

    offsets: tuple[float, ...]  # of the input, in % of span; after the last it rests
    duration: float  # seconds for which each is held
    backlash: float  # % of span by which the valve seems to trail the input


def plan_return(snapshot: Snapshot, successor: Pid | None) -> ReturnPlan:
    """Forecast the PV, and choose up to two pulses. `successor` takes over after them."""
    forecast, memory = predict(snapshot)
    best = _Planner(snapshot, forecast, successor).best()
    # A pulse ends at the first sample after its time, so it is planned a little short.
    duration = (best.ticks - 0.25) * forecast.tick
    lifetime = (snapshot.review + 1) * forecast.tick
    return ReturnPlan(memory, lifetime, best.offsets, duration, forecast.backlash)


@dataclass(frozen=True)
class _Option:
    offsets: tuple[float, ...]  # each held for `ticks`
    ticks: int
    passing: float  # the PV's peak on the way, as a share of its room
    ending: float  # its distance from rest afterwards, likewise

    @property
    def is_acceptable(self) -> bool:
        return self.passing <= PASSING and self.ending <= NEAR

    @property
    def cost(self) -> float:
        return self.ending + PEAK_WEIGHT * max(0.0, self.passing - PASSING)


class _Planner:
    def __init__(self, snapshot: Snapshot, forecast: Forecast, successor: Pid | None) -> None:
        self._snapshot, self._forecast = snapshot, forecast
        self._at_rest = forecast.moved(0.0)
        self._loop = _ClosedLoop(successor, forecast) if successor else None
        ticks = forecast.delay / forecast.tick + median(snapshot.durations) / forecast.tick
        self._settling = min(round(ticks), forecast.held.shape[1] // 3)

    def best(self) -> _Option:
        """The shortest option that is acceptable; failing that, the one of least cost."""
        lengths = {max(1, round(share * self._settling)) for share in (0.1, 0.2, 0.35, 0.5)}
        best = self._evaluate((), 0)
        for count, ticks in sorted(product((1, 2), lengths), key=math.prod):
            if best.is_acceptable:
                break
            candidates = [self._fit_pulses(count, ticks)]
            if count == 1 and best.passing > PASSING:
                candidates += [(side * self._strongest(side),) for side in (1, -1)]
            options = (self._evaluate(offsets, ticks) for offsets in candidates)
            option = min(options, key=lambda option: option.cost)
            if option.is_acceptable or option.cost < 0.9 * best.cost - WORTH_MOVING:
                best = option
        return best

    def _strongest(self, side: int) -> float:
        return min(self._snapshot.largest_tested_move, self._snapshot.headroom[side])

    def _pulse(self, number: int, ticks: int) -> Floats:
        """What a unit pulse adds, if it is the `number`th from zero in a row of them."""
        return self._forecast.later(number * ticks) - self._forecast.later((number + 1) * ticks)

    def _fit_pulses(self, count: int, ticks: int) -> tuple[float, ...]:
        """The offsets that bring the mean future nearest to rest, by least squares."""
        effects = np.array([self._pulse(number, ticks).mean(axis=0) for number in range(count)])
        idle, settling = self._at_rest.mean(axis=0), self._settling
        offsets = np.linalg.lstsq(effects[:, settling:].T, -idle[settling:], rcond=1e-3)[0]
        return tuple(np.clip(offsets, -self._strongest(-1), self._strongest(1)).tolist())

    def _evaluate(self, offsets: tuple[float, ...], ticks: int) -> _Option:
        paths, room = self._at_rest.copy(), self._snapshot.room
        for number, offset in enumerate(offsets):
            paths += offset * self._pulse(number, ticks)
        if self._loop:
            end = len(offsets) * ticks
            paths[:, end:] = self._loop.control(paths[:, end:])
        share = np.maximum(paths / room[1], -paths / room[-1])
        ending = median(share[:, self._settling :].max(axis=1).tolist())
        return _Option(offsets, ticks, float(share[:, : 2 * self._settling + 1].max()), ending)


class _ClosedLoop:
    """Each model under the PI part of the controller that takes the loop back.

    The controller resumes without a bump, so its proportional term holds the PV wherever it was at
    that moment, and only the integral term removes the error. That is why an integrating plant
    must be handed back at rest.
    """

    def __init__(self, pid: Pid, forecast: Forecast) -> None:
        self._step = step = abs(pid.kc) * forecast.step
        return_difference = np.diff(step, prepend=0.0) + step * forecast.tick / pid.ti
        return_difference[:, 0] += 1
        self._sensitivities = [_reciprocal(series) for series in return_difference]

    def control(self, paths: Floats) -> Floats:
        """What becomes of open-loop paths if the controller resumes at their first tick."""
        count = paths.shape[1]
        drives = paths + paths[:, :1] * self._step[:, :count]
        pairs = zip(self._sensitivities, drives, strict=True)
        return np.array([np.convolve(each[:count], drive)[:count] for each, drive in pairs])


def _reciprocal(series: Floats) -> Floats:
    """The power series 1 / `series`, to as many terms. Each Newton step doubles those known."""
    inverse = np.zeros(len(series))
    inverse[0], known = 1 / series[0], 1
    while known < len(series):
        new = min(known, len(series) - known)
        residual = np.convolve(series[1 : known + new], inverse[:known], "valid")
        inverse[known : known + new] = -np.convolve(inverse[:new], residual)[:new]
        known += new
    return inverse
