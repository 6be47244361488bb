"""One stroke: push the PV to one side, as hard as the forecast shows to be safe."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import median

import numpy as np

from edgetune.control.model import Floats
from edgetune.experiments.prediction.forecast import Forecast
from edgetune.experiments.protocol import Phase
from edgetune.experiments.rig import Moves, Rig

AIM = 0.63  # of the PV's room: where the worst plausible peak should lie
BRAKE = 0.72  # and where it calls for easing off or braking
ASYMMETRY = 0.7  # of the leading side's size; unequal strokes show the static gain
GROWTH = 4.0  # over the largest move whose effect has been seen
LATER_GROWTH = 2.0  # after two strokes, when a wrong forecast could cost the whole band
TROUBLED_GROWTH = 1.25
SLIGHT = 2.0  # % of span: or after one this small, which play or a load may have distorted
URGENCY = 4.0
WORTH_RAISING = 1.4
LADDER = 0.8 ** np.arange(20)
EARLIEST = 0.1  # of the shortest stroke so far: anything sooner is a pair of spikes
OVERDUE = 1.5  # times the longest stroke so far
ABANDONED = 3.0
CRAMPED = 0.25  # a side with less than this share of the other's reach cannot pull its weight
REVIEW = 2  # ticks between forecasts, at least
GLANCES = 3  # forecasts in a stroke of the usual length, at least
SURPRISE = 0.04  # of the PV's room: a forecast that misses by this, beyond noise, is made anew
BLUR = 0.25  # of the PV's room: the most that a larger move may do before the next forecast
SETTLED = 0.1  # of the PV's distance from rest
AT_REST = 0.01  # and for a step that the classic methods can read


@dataclass(frozen=True)
class Stroke:
    side: int  # +1 raises the PV
    depth: float = 0.0  # how far the PV should get, as a share of the aim; at least past its noise
    lingers: bool = False  # then wait for it to settle, where that is safe


@dataclass(frozen=True)
class _Outlook:
    """What the PV should do for as long as it is safe to make no new forecast."""

    since: float
    tick: float
    path: list[float]

    def is_spent(self, rig: Rig) -> bool:
        ticks = round((rig.time - self.since) / self.tick)
        if not REVIEW <= ticks < len(self.path):
            return ticks >= REVIEW
        # The despiked PV is a sample late, and on a steep path that is no surprise.
        low, *_, high = sorted(self.path[ticks - REVIEW : ticks + 1])
        allowed = SURPRISE * min(rig.room(1), rig.room(-1)) + 2 * rig.rest.noise
        return not low - allowed <= rig.pv <= high + allowed


def make(rig: Rig, stroke: Stroke, enough: Callable[[], bool]) -> Moves[None]:
    """Hold the lever to one side until the PV is there, can get no further, or it is `enough`."""
    side, began, longest = stroke.side, rig.time, max(rig.strokes)
    mark = _mark(rig, stroke)
    size, arrived = 0.0, False
    outlook: _Outlook | None = None
    while not (rig.must_end or enough()):
        elapsed = rig.time - began
        arrived = arrived or (side * rig.pv >= mark and elapsed >= EARLIEST * min(rig.strokes))
        spent = side * rig.pv > rig.hysteresis and rig.lever.is_spent(side, rig.sample)
        lingering = stroke.lingers and size > 0  # a brake must never be left on
        if (arrived and not lingering) or spent or elapsed > ABANDONED * longest:
            break
        if outlook is None or (outlook.is_spent(rig) and not rig.stale):
            forecast = rig.forecast()
            flat_out = size * WORTH_RAISING > rig.lever.reach(side) and elapsed > rig.answered_by
            if (arrived or flat_out) and _has_settled(rig, forecast, stroke, elapsed):
                break
            if not arrived:
                turn = rig.room(side) if stroke.lingers and forecast.settles else mark
                size = _revised(rig, forecast, side, turn, size, elapsed)
            elif _is_overshooting(rig, forecast, side):
                break
            outlook = _outlook(rig, forecast, side, size)
        yield from rig.hold(side * size, Phase.TESTING)
    rig.strokes.append(rig.time - began)
    if arrived or rig.strokes[-1] > min(rig.strokes[:-1]):
        rig.boldest = max(rig.boldest, abs(rig.level))


def _outlook(rig: Rig, forecast: Forecast, side: int, size: float) -> _Outlook:
    """Forecasts cost more than all else in a sample, so they are as rare as is safe."""
    ahead = forecast.at(side * size)
    ticks = round(median(rig.strokes) / GLANCES / forecast.tick) if size > 0 else REVIEW
    while ticks > REVIEW and _is_overshooting(rig, ahead, side, ticks):
        ticks = 2 * ticks // 3
    return _Outlook(rig.time, forecast.tick, ahead.held[0, :ticks].tolist())


def _aim(rig: Rig, side: int) -> float:
    return AIM * rig.room(side)


def _mark(rig: Rig, stroke: Stroke) -> float:
    """The PV, measured toward the stroke's side, at which the stroke has done its work."""
    side = stroke.side
    if rig.lever.reach(side) < CRAMPED * rig.lever.reach(-side):
        return -0.3 * rig.extreme[-side]
    mark = max(rig.hysteresis, stroke.depth * _aim(rig, side))
    if rig.lever.reach(-side) < CRAMPED * rig.lever.reach(side):
        return max(mark, 0.3 * rig.extreme[side] + 2 * rig.hysteresis)
    return mark


def _largest(rig: Rig, side: int, overdue: bool = False) -> float:
    reach = rig.lever.reach(side)
    if overdue:
        return min(reach, GROWTH * max(rig.boldest, abs(rig.level)))
    if side != rig.lead:
        reach = min(reach, ASYMMETRY * rig.lever.reach(rig.lead))
    # Under a rate limit a larger move would take up the whole stroke.
    ramp = max(rig.boldest, rig.lever.rate * rig.answered_by / 2)
    made = len(rig.strokes) - 1
    growth = GROWTH if made < (1 if rig.boldest < SLIGHT else 2) else LATER_GROWTH
    return min(reach, growth * rig.boldest, ramp)


def _trusted(rig: Rig, forecast: Forecast) -> float:
    """The largest size that the forecast can vouch for.

    Strokes quicken as they grow while its ticks lengthen, and it must keep up with them. And a
    disturbance bends it toward too short a delay, which makes any size look safe.
    """
    blur = float(np.abs(forecast.step[:, : REVIEW + 1]).max())
    sharp = BLUR * min(rig.room(1), rig.room(-1)) / blur if blur else math.inf
    growth = TROUBLED_GROWTH if forecast.troubled else math.inf
    return max(rig.boldest, min(sharp, growth * rig.boldest))


def _revised(
    rig: Rig, forecast: Forecast, side: int, mark: float, size: float, elapsed: float
) -> float:
    """The size to go on with: raised as the plant gets known, eased or reversed to avoid a peak."""
    overshooting = size < 0 or _is_overshooting(rig, forecast, side)
    if size and overshooting and _needs_braking(rig, forecast, side):
        return -min(max(abs(size), rig.boldest), _largest(rig, -side))
    # Just short of the mark any size looks safe, since it would last no time at all.
    soon = side * forecast.held[0, : math.ceil(elapsed / forecast.tick)]
    nearly_there = bool(np.any(soon >= mark))
    if size > 0 and nearly_there and not overshooting:
        return size
    if size and overshooting:
        return _safe_size(rig, forecast, side, mark, abs(size) * LADDER)
    overdue = elapsed > OVERDUE * max(rig.strokes)
    largest = _largest(rig, side, overdue)
    sizes = (largest if overdue else min(largest, _trusted(rig, forecast))) * LADDER
    if size:
        sizes = np.append(sizes[sizes > WORTH_RAISING * size], size)
    return _safe_size(rig, forecast, side, mark, sizes)


def _safe_size(rig: Rig, forecast: Forecast, side: int, mark: float, sizes: Floats) -> float:
    """The largest of falling `sizes` that keeps every future within the aim, or nearest to it."""
    excesses: list[float] = []
    for size in sizes:
        excesses.append(_excess(rig, forecast, side, mark, size))
        if excesses[-1] == 0:
            return float(size)
        if excesses[-1] > 2 * min(excesses):  # too weak to stop the last stroke's overshoot
            break
    return float(sizes[np.argmax(np.array(excesses) <= 1.02 * min(excesses))])


def _excess(rig: Rig, forecast: Forecast, side: int, mark: float, size: float) -> float:
    """The summed squares by which the futures pass the aim, if the stroke turns at its mark."""
    paths = side * forecast.moved(side * size)
    ticks = np.arange(paths.shape[1])
    past = paths >= mark
    turn = np.where(past.any(axis=1), past.argmax(axis=1), len(ticks))
    back = min(max(ASYMMETRY * size, rig.boldest), _largest(rig, -side))
    ahead = np.max(paths - (size + back) * forecast.later(turn + 1), axis=1) / _aim(rig, side)
    behind = -np.min(paths, axis=1) / _aim(rig, -side)
    # What lies ahead can still be eased later; the last stroke's overshoot cannot.
    return float(np.sum(np.maximum(ahead - 1, 0) ** 2 + URGENCY * np.maximum(behind - 1, 0) ** 2))


def _needs_braking(rig: Rig, forecast: Forecast, side: int) -> bool:
    """Whether the PV is on its way already, and would coast past the aim with the lever at rest."""
    coasting = side * forecast.moved(0.0)
    on_its_way = np.all(coasting[:, :1] <= coasting.min(axis=1, keepdims=True) + rig.rest.noise)
    return bool(on_its_way and np.median(coasting.max(axis=1)) > _aim(rig, side))


def _is_overshooting(rig: Rig, forecast: Forecast, side: int, ticks: int = REVIEW) -> bool:
    """Whether to wait for the next forecast before turning might cost too much room."""
    swing = abs(forecast.level) + min(max(abs(forecast.level), rig.boldest), _largest(rig, -side))
    later = np.max(side * forecast.held - swing * forecast.later(ticks + 1))
    at_once = np.max(side * forecast.held - swing * forecast.step)
    return bool(later > max(BRAKE * rig.room(side), 1.01 * at_once))


def _has_settled(rig: Rig, forecast: Forecast, stroke: Stroke, elapsed: float) -> bool:
    waited = elapsed >= 2 * forecast.delay + 4 * forecast.tick
    left = AT_REST if stroke.lingers and forecast.settles else SETTLED
    return waited and bool(np.ptp(forecast.held[0]) < left * abs(rig.pv))
