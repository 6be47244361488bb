"""Placing lagging reads at their true times, so that the lag does not enter the model's delay."""

import math
from bisect import insort
from collections import deque
from dataclasses import replace
from statistics import fmean
from typing import NamedTuple

from edgetune.control.record import Sample
from edgetune.experiments.protocol import Phase
from edgetune.plc.controllers.interface import Mode
from edgetune.service.acquisition.cache_signs import RefreshRate
from edgetune.service.acquisition.freshness import USUAL_HORIZON, ReadAge
from edgetune.service.acquisition.stream import Poll
from edgetune.service.documents import Timing

GAP = 1.5  # sample times between two samples, from which a move between them gets a row
CLOSEST = 0.3  # sample times between two rows
MOVED = 1e-3  # % of span


class Row(NamedTuple):
    sample: Sample
    mode: Mode
    phase: Phase


class Timeline:
    """On a link whose reads have never lagged, every poll is a row, at the time of the poll."""

    def __init__(self, sample_time: float, scan_time: float, by_setpoint: bool) -> None:
        self._sample_time, self._scan_time = sample_time, scan_time
        self._by_setpoint = by_setpoint
        self._lag = 0.0  # of the latest poll; it changes only as far as the evidence demands
        self._oldest, self._newest = 0.0, math.inf  # the widest that reads are known to differ
        self.is_lagging = False
        self._dated = False  # by a heartbeat
        self._waiting: list[Row] = []  # in the order of their times; an older read may yet come
        self._last: Sample | None = None  # of the rows that have been given out
        self._latest = -math.inf
        self._numbers: object = None
        self._changed_at = self._now = 0.0
        self._refresh = RefreshRate(max(sample_time, scan_time), sample_time)
        self._gaps = self._squared_gaps = 0.0
        self._moves: deque[tuple[float, float]] = deque()  # (time, output), not yet in a row
        self._leads: list[float] = []

    def moved(self, time: float, output: float) -> None:
        """edgetune has written this output."""
        self._moves.append((time, output))

    def place(self, poll: Poll, row: Row, age: ReadAge, beats_lag: bool) -> bool:
        """Take in a poll, whose row has the time of the poll. Returns whether it is the newest."""
        self._now = time = row.sample.time
        if age.least > self._oldest:
            self._oldest, self.is_lagging = age.least, age.least > self._sample_time / 4
        self._newest = min(self._newest, age.most)
        beating = beats_lag and poll.values.get("heartbeat", 0) > 0
        self._refresh.note(time, row.sample.pv)
        self._dated |= beating
        if beating and self._varies and age.least:
            self._lag = (age.least + age.most) / 2
        elif self._lag or age.least:
            self._lag = min(max(self._lag, age.least), age.most)
        repeated = self._is_repeat(poll, time)
        if not self.is_lagging:
            self._waiting.append(row)
            self._latest = time
            return True
        if repeated:
            return False
        time -= self._lag
        row = row._replace(sample=replace(row.sample, time=time))
        insort(self._waiting, row, key=lambda each: each.sample.time)
        newest, self._latest = time > self._latest, max(time, self._latest)
        return newest

    def place_prompt(self, poll: Poll, sample: Sample) -> None:
        """For a poll that does not lag and shows no move. The caller records it as it is."""
        self._now = self._latest = sample.time
        self._last = sample
        self._refresh.note(sample.time, sample.pv)
        self._is_repeat(poll, sample.time)

    def rows(self, *, final: bool = False) -> list[Row]:
        """Those that no later poll can come before, for the record."""
        lagging = self.is_lagging
        rows: list[Row] = []
        settled = self._now - self._oldest if lagging and not final else math.inf
        while self._waiting and self._waiting[0].sample.time <= settled:
            row, last = self._waiting.pop(0), self._last
            if last and lagging:
                if (gap := row.sample.time - last.time) < CLOSEST * self._sample_time:
                    continue
                self._gaps, self._squared_gaps = self._gaps + gap, self._squared_gaps + gap**2
            self._last = row.sample
            if last and self._moves and abs(row.sample.op - last.op) >= MOVED:
                rows += (row._replace(sample=at) for at in self._moves_between(last, row.sample))
            rows.append(row)
        return rows

    @property
    def _varies(self) -> bool:
        return self._oldest - self._newest > self._sample_time / 4

    def _is_repeat(self, poll: Poll, time: float) -> bool:
        """A PV that stands still for longer than any cache would is the guard's to judge."""
        if poll.numbers == self._numbers:
            return self._dated or time - self._changed_at < USUAL_HORIZON
        self._numbers, self._changed_at = poll.numbers, time
        return False

    def _moves_between(self, last: Sample, row: Sample) -> list[Sample]:
        """Across a gap, the time of a move is known from its write. Its PV is interpolated."""
        shown = [
            place
            for place, (time, output) in enumerate(self._moves)
            if abs(output - row.op) < abs(last.op - row.op) / 2
            and time < row.time + self._sample_time
        ]
        if not shown:
            return []
        place = min(shown, key=lambda place: abs(self._moves[place][1] - row.op))
        moves = [self._moves.popleft() for _ in range(place + 1)]
        step, rows = max(self._sample_time, self._scan_time), list[Sample]()
        if self.is_lagging and row.time - last.time > GAP * self._sample_time:
            closest = CLOSEST * self._sample_time
            for time, output in moves:
                at = max(time + step, (rows[-1] if rows else last).time + closest)
                if at < row.time - closest:
                    pv = last.pv + (row.pv - last.pv) * (at - last.time) / (row.time - last.time)
                    rows.append(Sample(at, pv, last.sp, output))
        first = rows[-1] if len(rows) == len(moves) else row
        self._leads.append(first.time - moves[-1][0] - self._scan_time)
        return rows

    @property
    def op_lead(self) -> float:
        """Seconds for which an output has acted when a row first shows it.

        The block's own output moves all the while, so it is half as early on average.
        """
        if self._by_setpoint:
            return max(0.0, self._gap - self._scan_time) / 2
        usual = max(0.0, self._sample_time - self._scan_time)
        if not (self.is_lagging and self._leads):
            return usual
        return min(max(fmean(self._leads), 0.0), usual)

    @property
    def _gap(self) -> float:
        """Between the two rows that an instant lies between, on average."""
        return self._squared_gaps / self._gaps if self._gaps else self._sample_time

    @property
    def timing(self) -> Timing | None:
        """None if the reads kept up with the polls."""
        refresh = self._refresh.period
        if not self.is_lagging:
            # Each poll is a row, and its PV is half a refresh old on average.
            return Timing(lag=0.0, refresh=refresh, blur=refresh / 2) if refresh else None
        # With no heartbeat, a read between two moves may be of any age that has been seen.
        spread = 0.0
        if not self._dated and self._varies:  # each is known to a sample or so
            spread = self._oldest - self._newest + self._sample_time
        return Timing(
            lag=self._oldest,
            refresh=refresh,
            blur=max(self._gap if self._gap > GAP * self._sample_time else 0.0, spread),
        )


def describe(timing: Timing) -> str:
    if timing.refresh:
        return f"The tags refresh only about every {timing.refresh:.2g} s."
    return f"Reads lag by up to {timing.lag:.2g} s."
