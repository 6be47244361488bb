"""Step responses of a sampled loop, scan by scan."""

import math
from dataclasses import dataclass, replace

import numpy as np

from edgetune.control.frequency import Loops, gains_of
from edgetune.control.model import Floats, Model
from edgetune.control.pid import Pid, Target
from edgetune.control.sampled import SampledPlant, sampled

MOST_STEPS = 20_000  # a longer run takes several scans at a time
MOST_POINTS = 2_000
RUNAWAY = 1e6  # a diverging loop is held here
SETTLED = 0.01  # of the largest excursion


@dataclass(frozen=True, eq=False)
class Response:
    """Changes from rest, after a unit step at time zero."""

    time: Floats
    pv: Floats
    op: Floats


def load_response(
    model: Model, pid: Pid, target: Target, duration: float | None = None
) -> Response:
    """After a unit step at the plant's input. With no `duration`, until it has settled."""
    return _respond(model, pid, target, duration, setpoint=0.0, load=1.0)


def setpoint_response(
    model: Model, pid: Pid, target: Target, duration: float | None = None
) -> Response:
    """After a unit step of the setpoint, as the target weights it."""
    return _respond(model, pid, target, duration, setpoint=1.0, load=0.0)


def horizons(loops: Loops, gains: Floats, delay: float) -> Floats:
    """For each row of gains, a time within which a well-damped loop has all but settled."""
    weak = np.abs(loops.loop(loops.controllers(gains))) < 1
    weak[:, -1] = True
    ti = gains[:, 1]
    response_time = 1 / loops.omega[np.argmax(weak, axis=1)]
    # Without integral action the loop gain may never reach one, and the plant sets the pace.
    plant = np.abs(loops.plants[0])
    corner = loops.omega[np.argmax(np.r_[plant[:-1] < 0.7 * plant[0], True])]
    response_time = np.where(weak[:, 0], 1 / corner, response_time)
    tail = np.where(np.isfinite(ti), np.minimum(8 * ti, 300 * response_time), 0.0)
    return np.asarray(np.maximum(25 * response_time, tail) + 8 * (delay + loops.scan_time))


def _respond(
    model: Model, pid: Pid, target: Target, duration: float | None, setpoint: float, load: float
) -> Response:
    if duration is not None and not 0 < duration < math.inf:
        raise ValueError(f"the duration must be positive and finite, not {duration}")
    loops = Loops([model], target.scan_time)
    span = duration or float(horizons(loops, gains_of([pid]), model.delay)[0])
    step = target.scan_time * math.ceil(span / target.scan_time / MOST_STEPS)
    # A longer step holds the output longer, which the delay gives back.
    shortened = replace(model, delay=max(0.0, model.delay - (step - target.scan_time) / 2))
    plant = sampled(shortened, step)
    pv, op = _run(plant, pid, target, round(span / step) + 1, setpoint, load)
    end = len(pv) if duration else _settled_by(pv)
    kept = np.unique(np.linspace(0, end - 1, min(end, MOST_POINTS)).round().astype(int))
    return Response(kept * step, pv[kept], op[kept])


def _run(
    plant: SampledPlant, pid: Pid, target: Target, count: int, setpoint: float, load: float
) -> tuple[Floats, Floats]:
    """The PV and the output at each of `count` steps from rest."""
    scan = _one_scan(plant, pid, target, setpoint, load)
    state = np.zeros(len(scan))
    state[-1] = 1.0
    pv: list[float] = []
    op: list[float] = []
    for k in range(count):
        if 0 < plant.lag <= k:
            state[0] = op[k - plant.lag] + load
        state = scan.dot(state)
        op.append(state.item(1))
        pv.append(measured := state.item(2))
        if abs(measured) > RUNAWAY:
            pv[k:] = [math.copysign(RUNAWAY, measured)] * (count - k)
            op[k:] = op[k:] * (count - k)
            break
    return np.array(pv), np.array(op)


def _one_scan(
    plant: SampledPlant, pid: Pid, target: Target, setpoint: float, load: float
) -> Floats:
    """The matrix that advances the closed loop by one step.

    Its vector is the plant's delayed input, which the caller sets; the output; the PV; the states
    of controller and plant; and a constant 1. Each signal below is a row of weights on that vector.
    """
    signals = np.eye(len(plant.c) + 8)
    delayed, _, _, integral, derivative, seen_before, before = signals[:7]
    state, one = signals[7:-1], signals[-1]
    pv = plant.c @ state + plant.d * before
    seen = target.d_weight * setpoint * one - pv
    integral = integral + plant.step * (setpoint * one - pv) / pid.ti
    derivative = (pid.tf * derivative + pid.td * (seen - seen_before)) / (pid.tf + plant.step)
    op = pid.kc * (target.p_weight * setpoint * one - pv + integral + derivative)
    now = delayed if plant.lag else op + load * one
    state = plant.a @ state + np.outer(plant.b_now, now) + np.outer(plant.b_before, before)
    return np.vstack([0 * one, op, pv, integral, derivative, seen, now, state, one])


def _settled_by(pv: Floats) -> int:
    away = np.abs(pv - pv[-1])
    moving = np.flatnonzero(away > SETTLED * away.max())
    return min(len(pv), int(1.3 * moving[-1]) + 10) if len(moving) else len(pv)
