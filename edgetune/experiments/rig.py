"""The state of a running test, shared by the moves that make it up."""

import math
from bisect import bisect
from collections.abc import Generator, Iterable
from typing import TypeVar

from edgetune.control.model import Estimate
from edgetune.control.signals import Despiker
from edgetune.experiments.levers import Lever
from edgetune.experiments.listening import Rest
from edgetune.experiments.prediction.forecast import Forecast, Forecaster
from edgetune.experiments.protocol import Command, Observation, Phase, Setup

_Result = TypeVar("_Result")
Moves = Generator[Command, Observation, _Result]

NOISE_HYSTERESIS = 4.0  # deviations
LEAST_HYSTERESIS = 0.05  # of the PV's room, for a sensor too quiet or coarse to show its noise
AMPLE_ROOM = 12.0  # % of span: more would tell less, as plants are not linear
AMPLE_NOISE_ROOM = 30.0  # deviations
LOPSIDED = 2.5  # the most that one side's room may be of the other's
TIME_SHARE = 0.8  # of the time limit


class Rig:
    """A lever, and what the PV has done since it was first moved, as deviations from rest."""

    def __init__(
        self, setup: Setup, rest: Rest, lever: Lever, most_swing: float = math.inf
    ) -> None:
        """`most_swing` is how far the lever can move the PV, where that is known."""
        self.setup, self.rest, self.lever = setup, rest, lever
        self.sample = rest.last
        self.stale = False  # the next command comes too late to be obeyed
        self.pv = 0.0
        self.level = lever.read(rest.last)  # as last commanded
        self.estimate: Estimate | None = None
        self.progress = 0.1
        self.answered_by = math.inf  # seconds from the first move to the PV's answer
        self.strokes: list[float] = []  # the length of each, in seconds
        self.boldest = 0.0  # the largest level whose effect has been seen
        self.extreme = {1: 0.0, -1: 0.0}  # the PV's furthest on each side
        least = LEAST_HYSTERESIS * min(self.room(1), self.room(-1), 5 * most_swing)
        self.hysteresis = max(NOISE_HYSTERESIS * rest.noise, least)
        self.crowded = False  # something else has driven the output near a limit
        self._free_at = self.time
        self._obeyed_at = math.inf
        self._held_up = 0.0  # the longest wait for a chance to move, which may come again
        self.lead = max((1, -1), key=lambda side: self.room(side) * lever.reach(side))
        self._asks: list[float] = []  # the times from which an estimate is wanted
        self._despike = Despiker()
        for sample in rest.samples[-2:]:
            self._despike(sample.pv)
        self._forecaster = Forecaster(setup.sample_time, rest.noise)
        self._forecaster.add(self.time, 0.0, 0.0)

    @property
    def time(self) -> float:
        return self.sample.time

    @property
    def out_of_time(self) -> bool:
        """Whether what is left of the time limit is needed for the way back."""
        limit = self.setup.limits.max_duration
        way_back = 1.5 * self.strokes[-1] if len(self.strokes) > 1 else 0.0
        return self.time >= min(TIME_SHARE * limit, limit - way_back)

    @property
    def must_end(self) -> bool:
        return self.out_of_time or self.crowded

    def room(self, side: int) -> float:
        """From the PV's rest to its limit; but a far limit is no reason to upset the plant."""
        low, high = self.setup.limits.pv
        above, below = high - self.rest.pv, self.rest.pv - low
        ample = max(AMPLE_ROOM, AMPLE_NOISE_ROOM * self.rest.noise)
        return min(above if side > 0 else below, LOPSIDED * min(above, below), ample)

    def forecast(self) -> Forecast:
        forecast = self._forecaster.forecast(longest_delay=max(self.strokes))
        # A ramp acts much like a step made halfway through it.
        ramp = max(self.boldest, abs(self.level)) / self.lever.rate
        return forecast.slowed(ramp + self._held_up)

    def ask_for_estimates(self, after: Iterable[float]) -> None:
        """One after each of these rising numbers of seconds, in place of any still to come."""
        self._asks = [self.time + seconds for seconds in after]

    def hold(self, level: float, phase: Phase) -> Moves[None]:
        """Spend one sample at `level`, or on the way to it."""
        self.level = self.lever.toward(level, self.level, self.sample)
        output, setpoint = self.lever.positions(self.level)
        due = bisect(self._asks, self.time)
        del self._asks[:due]
        seen = yield Command(phase, output, setpoint, due > 0, self.progress)
        self.sample, self.stale = seen.sample, seen.stale
        self.estimate = seen.estimate or self.estimate
        self.pv = self._despike(seen.sample.pv) - self.rest.pv
        for side in self.extreme:
            self.extreme[side] = max(self.extreme[side], side * self.pv)
        self._forecaster.add(self.time, self.lever.read(seen.sample), self.pv)
        self._note_crowding()
        if not self.stale:
            wait = self.time - self._obeyed_at - self.setup.sample_time
            if wait > self.setup.sample_time:
                self._held_up = max(self._held_up, wait)
            self._obeyed_at = self.time

    def _note_crowding(self) -> None:
        unpushed = (side for side in (1, -1) if side * self.level <= 0)
        if not any(self.lever.is_spent(side, self.sample) for side in unpushed):
            self._free_at = self.time
        self.crowded = self.crowded or self.time - self._free_at > self.answered_by / 2
