"""The size of a half cycle's move: the largest that the forecast shows to be safe.

Invariants:

- A move outgrows the largest one whose effect has been seen only by a bounded factor.
- Every check assumes that nothing can be changed until the next decision has arrived.

A size is an offset of the input toward the half cycle's side, in % of span. A negative size brakes.
"""

import math
from dataclasses import dataclass
from statistics import median

import numpy as np

from edgetune.control.model import Floats
from edgetune.experiments.prediction.forecast import Forecast, predict
from edgetune.experiments.prediction.snapshot import LEAST_REVIEW, Decision, Snapshot

AIM = 0.63  # of the PV's room: where the worst plausible peak should lie
BRAKE = 0.72  # of the PV's room: a peak beyond this calls for a smaller move, or a brake
ASYMMETRY = 0.7  # of the first direction's size; unequal half cycles show the static gain
GROWTH = 4.0  # times the largest tested move
LATER_GROWTH = 2.0  # after two half cycles, when a wrong forecast could cost the whole band
DISTURBED_GROWTH = 1.25
SLIGHT = 2.0  # % of span: backlash or a load may have distorted the effect of a move this small
URGENCY = 4.0  # the weight of the previous half cycle's overshoot, against this one's
WORTH_RAISING = 1.4  # the least factor by which a move is raised
LADDER = 0.8 ** np.arange(20)  # the sizes to try, as shares of the largest
OVERDUE = 1.5  # times the longest half cycle so far
FORECASTS = 3  # in a half cycle of the usual length, at least
SURPRISE = 0.04  # of the PV's room: a forecast that misses by this, beyond noise, is renewed
BLUR = 0.25  # of the PV's room: the most that a larger move may do before the next forecast
SETTLED = 0.1  # the change still to come, as a share of the PV's distance from the baseline
FULLY_SETTLED = 0.01  # the same, for a step that the classic methods can read


@dataclass(frozen=True)
class Push:
    """A half cycle in progress."""

    side: int
    mark: float  # the PV, measured toward the side, at which it has done its work
    waits_to_settle: bool
    size: float  # 0 until the first decision
    elapsed: float  # seconds since its first move
    arrived: bool  # the PV has reached the mark
    interrupted: bool  # the input has gone to rest, because a result was late


@dataclass(frozen=True)
class Sizing(Decision):
    size: float | None  # None ends the half cycle
    tick: float = 0.0  # seconds
    renew_after: int = 0  # ticks from the snapshot
    # The PV's expected range at each tick, from LEAST_REVIEW until `renew_after`.
    lowest: tuple[float, ...] = ()
    highest: tuple[float, ...] = ()


def size_move(snapshot: Snapshot, push: Push) -> Sizing:
    """Forecast the PV, and decide how the half cycle goes on."""
    forecast, memory = predict(snapshot)
    if push.interrupted:
        forecast = forecast.at(push.side * push.size)
    size, tick = _next_size(snapshot, forecast, push), forecast.tick
    if size is None:
        return Sizing(memory, (snapshot.review + 1) * tick, None)
    ahead = forecast.at(push.side * size)
    renew_after, safe_for = _horizons(snapshot, ahead, push.side, size)
    path = ahead.held[0, :renew_after].tolist()
    # The despiked PV is a sample late, so it may match any of the last few ticks.
    recent = [path[at - LEAST_REVIEW : at + 1] for at in range(LEAST_REVIEW, len(path))]
    allowed = SURPRISE * snapshot.least_room + 2 * snapshot.noise
    lowest = tuple(min(values) - allowed for values in recent)
    highest = tuple(max(values) + allowed for values in recent)
    return Sizing(memory, (safe_for + 1) * tick, size, tick, len(path), lowest, highest)


def _next_size(snapshot: Snapshot, forecast: Forecast, push: Push) -> float | None:
    at_full_size = (
        push.size * WORTH_RAISING > snapshot.headroom[push.side]
        and push.elapsed > snapshot.response_time
    )
    if (push.arrived or at_full_size) and _has_settled(snapshot, forecast, push):
        return None
    if push.arrived:
        return None if _is_overshooting(snapshot, forecast, push.side) else push.size
    settles = push.waits_to_settle and forecast.settles
    return _revised(snapshot, forecast, push, snapshot.room[push.side] if settles else push.mark)


def _horizons(snapshot: Snapshot, ahead: Forecast, side: int, size: float) -> tuple[int, int]:
    """The ticks until the next forecast, and the ticks for which the move is safe without one."""
    review = snapshot.review
    ticks = round(median(snapshot.durations) / FORECASTS / ahead.tick) if size > 0 else review
    while ticks > review and _is_overshooting(snapshot, ahead, side, ticks):
        ticks = 2 * ticks // 3
    ticks = max(ticks, review)
    # Where it is safe, leave time for a result that is later than any so far.
    spare = size > 0 and not _is_overshooting(snapshot, ahead, side, 2 * ticks)
    return ticks, 2 * ticks if spare else ticks


def _largest(snapshot: Snapshot, side: int, overdue: bool = False) -> float:
    """The largest size that the limits and the rules of growth allow."""
    headroom, tested = snapshot.headroom[side], snapshot.largest_tested_move
    if overdue:
        return min(headroom, GROWTH * max(tested, abs(snapshot.offset)))
    if side != snapshot.first_direction:
        headroom = min(headroom, ASYMMETRY * snapshot.headroom[-side])
    # Under a rate limit a larger move would take up the whole half cycle.
    ramp = max(tested, snapshot.rate * snapshot.response_time / 2)
    made = len(snapshot.durations) - 1
    growth = GROWTH if made < (1 if tested < SLIGHT else 2) else LATER_GROWTH
    return min(headroom, growth * tested, ramp)


def _trusted(snapshot: Snapshot, forecast: Forecast) -> float:
    """The largest size for which the forecast can be trusted.

    Half cycles get shorter as they grow, while ticks get longer, and the forecast must still
    resolve them. And a disturbance biases it toward a short delay, which makes any size look safe.
    """
    tested = snapshot.largest_tested_move
    blur = float(np.abs(forecast.step[:, : snapshot.review + 1]).max())
    resolved = BLUR * snapshot.least_room / blur if blur else math.inf
    growth = DISTURBED_GROWTH if forecast.disturbed else math.inf
    return max(tested, min(resolved, growth * tested))


def _revised(snapshot: Snapshot, forecast: Forecast, push: Push, mark: float) -> float:
    """The size to go on with: raised as the plant gets known, cut or reversed to avoid a peak."""
    side, size = push.side, push.size
    if size < 0 or (size > 0 and _is_overshooting(snapshot, forecast, side)):
        if _needs_braking(snapshot, forecast, side):
            return -min(max(abs(size), snapshot.largest_tested_move), _largest(snapshot, -side))
        return _safe_size(snapshot, forecast, side, mark, abs(size) * LADDER)
    # Just short of the mark any size looks safe, since it would last no time at all.
    soon = math.ceil((push.elapsed + snapshot.latency) / forecast.tick)
    if size and np.any(side * forecast.held[0, :soon] >= mark):
        return size
    overdue = push.elapsed > OVERDUE * max(snapshot.durations)
    largest = _largest(snapshot, side, overdue)
    sizes = (largest if overdue else min(largest, _trusted(snapshot, forecast))) * LADDER
    if size:
        sizes = np.append(sizes[sizes > WORTH_RAISING * size], size)
    return _safe_size(snapshot, forecast, side, mark, sizes)


def _safe_size(
    snapshot: Snapshot, forecast: Forecast, side: int, mark: float, sizes: Floats
) -> float:
    """The largest of falling `sizes` that keeps every future within the aim, or nearest to it."""
    if len(sizes) == 1:
        return float(sizes[0])
    excesses: list[float] = []
    for size in sizes:
        excesses.append(_excess(snapshot, forecast, side, mark, size))
        if excesses[-1] == 0:
            return float(size)
        if excesses[-1] > 2 * min(excesses):  # too weak to stop the previous overshoot
            break
    return float(sizes[np.argmax(np.array(excesses) <= 1.02 * min(excesses))])


def _excess(snapshot: Snapshot, forecast: Forecast, side: int, mark: float, size: float) -> float:
    """The summed squares by which the futures pass the aim, if the input turns at the mark."""
    paths = side * forecast.moved(side * size)
    past = paths >= mark
    turn = np.where(past.any(axis=1), past.argmax(axis=1), paths.shape[1])
    back = min(max(ASYMMETRY * size, snapshot.largest_tested_move), _largest(snapshot, -side))
    peaks = (paths - (size + back) * forecast.later(turn + 1)).max(axis=1)
    ahead = np.maximum(peaks / (AIM * snapshot.room[side]) - 1, 0)
    behind = np.maximum(-paths.min(axis=1) / (AIM * snapshot.room[-side]) - 1, 0)
    # What lies ahead can still be reduced later; the previous overshoot cannot.
    return float((ahead**2 + URGENCY * behind**2).sum())


def _needs_braking(snapshot: Snapshot, forecast: Forecast, side: int) -> bool:
    """Whether the PV is on its way already, and would coast past the aim with the input at rest."""
    coasting = side * forecast.moved(0.0)
    on_its_way = np.all(coasting[:, 0] <= coasting.min(axis=1) + snapshot.noise)
    return bool(on_its_way and median(coasting.max(axis=1).tolist()) > AIM * snapshot.room[side])


def _is_overshooting(
    snapshot: Snapshot, forecast: Forecast, side: int, ticks: int | None = None
) -> bool:
    """Whether to turn only after `ticks`, or at the next decision, may cost too much room."""
    size = abs(forecast.offset)
    swing = size + min(max(size, snapshot.largest_tested_move), _largest(snapshot, -side))
    held = side * forecast.held
    later = (held - swing * forecast.later((ticks or snapshot.review) + 1)).max()
    if later <= BRAKE * snapshot.room[side]:
        return False
    return bool(later > 1.01 * (held - swing * forecast.step).max())


def _has_settled(snapshot: Snapshot, forecast: Forecast, push: Push) -> bool:
    waited = push.elapsed >= 2 * forecast.delay + 4 * forecast.tick
    left = FULLY_SETTLED if push.waits_to_settle and forecast.settles else SETTLED
    return waited and bool(np.ptp(forecast.held[0]) < left * abs(snapshot.pv))
