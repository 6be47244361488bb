"""The way back: end on moves that leave the PV at rest, not just passing through it."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg import solve_triangular, toeplitz

from edgetune.control.model import Floats
from edgetune.control.pid import Pid
from edgetune.experiments.prediction.forecast import Forecast
from edgetune.experiments.protocol import Phase
from edgetune.experiments.rig import Moves, Rig

NEAR = 0.25  # of the PV's room: close enough to leave to the controller
PASSING = 0.65  # and how far it may go on the way there
TIME_SHARE = 0.95  # of the time limit
PEAK_WEIGHT = 20.0  # staying inside the limits comes before ending near rest
ATTEMPTS = 3
WORTH_MOVING = 0.04  # of the PV's room: a smaller gain does not pay for the valve's wear


@dataclass(frozen=True)
class _Plan:
    levels: tuple[float, ...]  # each held for `ticks`, and then the lever rests
    ticks: int
    passing: float  # the PV's peak on the way, and
    ending: float  # its distance from rest afterwards, as shares of its room

    @property
    def will_do(self) -> bool:
        return self.passing <= PASSING and self.ending <= NEAR

    @property
    def cost(self) -> float:
        return self.ending + PEAK_WEIGHT * max(0.0, self.passing - PASSING)


def go_home(rig: Rig) -> Moves[None]:
    """Bring the lever to rest. A lag needs no more; a level or its like needs a last pulse."""
    deadline = TIME_SHARE * rig.setup.limits.max_duration - 2 * rig.setup.sample_time
    rig.progress, play = 0.95, 0.0
    for _ in range(0 if rig.crowded else ATTEMPTS):
        forecast = rig.forecast()
        plan, play = _plan(rig, forecast), forecast.play
        if not plan.levels:
            break
        for level in plan.levels:
            until = min(rig.time + (plan.ticks - 0.25) * forecast.tick, deadline)
            while rig.time < until:
                yield from rig.hold(level, Phase.RETURNING)
    deadline = min(deadline, rig.time + 2 * max(rig.strokes))
    if play and abs(rig.level) > play:
        # A loose valve would stop short of rest, which a level takes for a load.
        scan = max(rig.setup.sample_time, rig.setup.target.scan_time)
        past = -math.copysign(play, rig.level)
        until = min(rig.time + abs(rig.level - past) / rig.lever.rate + scan, deadline)
        while rig.time <= until:
            yield from rig.hold(past, Phase.RETURNING)
    while rig.level and rig.time < deadline:
        yield from rig.hold(0.0, Phase.RETURNING)


def _plan(rig: Rig, forecast: Forecast) -> _Plan:
    """The shortest plan that will do; failing that, the best."""
    stroke = float(np.median(rig.strokes)) / forecast.tick
    settling = min(round(forecast.delay / forecast.tick + stroke), forecast.held.shape[1] // 3)
    lengths = {max(1, round(share * settling)) for share in (0.1, 0.2, 0.35, 0.5)}
    best = _judged(rig, forecast, (), 0, settling)
    for count, ticks in sorted(product((1, 2), lengths), key=math.prod):
        if best.will_do:
            break
        levels = _pulses(rig, forecast, count, ticks, settling)
        options = [levels]
        if count == 1 and best.passing > PASSING:
            options += [(side * _strongest(rig, side),) for side in (1, -1)]
        plans = (_judged(rig, forecast, option, ticks, settling) for option in options)
        plan = min(plans, key=lambda plan: plan.cost)
        if plan.will_do or plan.cost < 0.9 * best.cost - WORTH_MOVING:
            best = plan
    return best


def _strongest(rig: Rig, side: int) -> float:
    return min(rig.boldest, rig.lever.reach(side))


def _pulse(forecast: Forecast, number: int, ticks: int) -> Floats:
    return forecast.later(number * ticks) - forecast.later((number + 1) * ticks)


def _pulses(
    rig: Rig, forecast: Forecast, count: int, ticks: int, settling: int
) -> tuple[float, ...]:
    """The levels that bring the mean future nearest to rest, by least squares."""
    effects = np.array([_pulse(forecast, number, ticks).mean(axis=0) for number in range(count)])
    idle = forecast.moved(0.0).mean(axis=0)
    levels = np.linalg.lstsq(effects[:, settling:].T, -idle[settling:], rcond=1e-3)[0]
    return tuple(np.clip(levels, -_strongest(rig, -1), _strongest(rig, 1)).tolist())


def _judged(
    rig: Rig, forecast: Forecast, levels: tuple[float, ...], ticks: int, settling: int
) -> _Plan:
    paths = forecast.moved(0.0)
    for number, level in enumerate(levels):
        paths = paths + level * _pulse(forecast, number, ticks)
    if successor := rig.lever.successor:
        end = len(levels) * ticks
        paths[:, end:] = _controlled(successor, forecast, paths[:, end:])
    share = np.maximum(paths / rig.room(1), -paths / rig.room(-1))
    ending = np.median(np.max(share[:, settling:], axis=1))
    passing = np.max(share[:, : 2 * settling + 1])
    return _Plan(levels, ticks, float(passing), float(ending))


def _controlled(pid: Pid, forecast: Forecast, paths: Floats) -> Floats:
    """The paths once the controller has the loop again.

    It resumes without a bump, so its proportional term holds the PV to wherever it was at that
    moment, and only the integral lets go. That is why a level must be handed back at rest.
    """
    count, gain = paths.shape[1], abs(pid.kc)
    controlled = []
    for path, step in zip(paths, forecast.step[:, :count], strict=True):
        return_difference = gain * (np.diff(step, prepend=0.0) + step * forecast.tick / pid.ti)
        return_difference[0] += 1
        loop, drive = toeplitz(return_difference), path + gain * path[0] * step
        controlled.append(solve_triangular(loop, drive, lower=True, check_finite=False))
    return np.array(controlled)
