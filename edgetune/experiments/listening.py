"""Listening: measure the loop's baseline and noise, and check that it is fit to test."""

import math
from array import array
from dataclasses import dataclass
from functools import partial
from typing import cast

from edgetune.control.record import Sample
from edgetune.experiments.prediction.baseline import Baseline, measure_baseline
from edgetune.experiments.protocol import Command, NotReady, Phase, Plan, Request, Result, Setup

LEAST_SAMPLES = 17
LEAST_SCANS = 10
MOST_VALUES = 400  # of each signal in one request; they give the noise to within 4 %
COLOURED_SAMPLES = 5  # times the usual number, at most
NEGLIGIBLE_NOISE = 0.003  # of the PV's room
PATIENCE = 0.25  # of the time limit, spent waiting for the PV to become calm
LEAST_PV_ROOM = 0.1  # of the band
NOISE_ROOM = 8.0  # standard deviations between the PV and its nearer limit
LEAST_OP_ROOM = 0.5  # % of span
CALM = 0.08  # of the PV's room: the trend allowed over the time listened


@dataclass(frozen=True)
class Start:
    """What is known when listening ends."""

    baseline: Baseline
    sample: Sample  # the newest
    last_pvs: tuple[float, ...]  # of the two newest samples
    latency: float  # seconds for which the baseline's result was awaited


class _Listener:
    """Collects samples while the loop is left alone."""

    def __init__(self, needed: int) -> None:
        self._needed = needed
        self._command = Command(Phase.LISTENING)
        self.times, self.pvs, self._ops = array("d"), array("d"), array("d")
        self.sample: Sample

    def collect(self, count: int) -> Plan[None]:
        """Wait until there are `count` samples."""
        while len(self.times) < count:
            if not isinstance(event := (yield self._command), Result):
                self._add(event.sample)

    def measure(self, count: int) -> Plan[Baseline]:
        """Request the baseline of the last `count` samples, and collect more until it arrives."""
        run = count if count <= MOST_VALUES else 2
        pvs, ops = _thinned(self.pvs, count), _thinned(self._ops, count)
        event = yield Request(partial(measure_baseline, pvs, ops, run))
        while not isinstance(event, Result):
            self._add(event.sample)
            event = yield self._command
        return cast(Baseline, event.value)

    def _add(self, sample: Sample) -> None:
        self.sample = sample
        self.times.append(sample.time)
        self.pvs.append(sample.pv)
        self._ops.append(sample.op)
        if len(self.times) <= self._needed:
            self._command = Command(Phase.LISTENING, progress=0.1 * len(self.times) / self._needed)


def _thinned(values: "array[float]", count: int) -> bytes:
    """The last `count` values or, if those are too many, evenly spread pairs of neighbours."""
    if count <= MOST_VALUES:
        return values[-count:].tobytes()
    stride = math.ceil(2 * count / MOST_VALUES)
    first = len(values) - count + (count - 2) % stride
    pairs = values[first::stride] * 2
    pairs[0::2], pairs[1::2] = values[first::stride], values[first + 1 :: stride]
    return pairs.tobytes()


def listen(setup: Setup) -> Plan[Start]:
    """Leave the loop alone until its baseline is known. Raises NotReady if it cannot be tested."""
    window = review_at = needed = _samples_needed(setup)
    listener = _Listener(needed)
    yield from listener.collect(1)
    _check_start(setup, listener.sample)
    while True:
        yield from listener.collect(review_at)
        count, asked_at = len(listener.times), listener.sample.time
        baseline = yield from listener.measure(window)
        sample, waited = listener.sample, len(listener.times) - count
        review_at = count + count // 4
        if waited > window:  # older than the time that it covers
            window = review_at = len(listener.times)
        elif count < COLOURED_SAMPLES * needed and _needs_longer(setup, baseline, asked_at):
            window = review_at
        elif abs(baseline.trend) <= CALM * _pv_room(setup, baseline.pv):
            _check_pv(setup, baseline)
            _check_output(setup, baseline, sample.op)
            return Start(baseline, sample, tuple(listener.pvs[-2:]), sample.time - asked_at)
        elif asked_at > PATIENCE * setup.limits.max_duration:
            raise NotReady(
                f"The PV is not calm: it moved {abs(baseline.trend):.1f} % of span in "
                f"{asked_at - listener.times[count - window]:.0f} s with no test running. "
                "Wait for the loop to settle."
            )
        else:
            window = max(needed, review_at // 2)


def _samples_needed(setup: Setup) -> int:
    """Enough to see the noise, and longer where the present tuning suggests a slow loop."""
    seconds = LEAST_SCANS * setup.target.scan_time
    if setup.present and math.isfinite(setup.present.ti):
        seconds = max(seconds, min(0.1 * setup.present.ti, 0.02 * setup.limits.max_duration))
    return max(LEAST_SAMPLES, math.ceil(seconds / setup.sample_time))


def _needs_longer(setup: Setup, baseline: Baseline, time: float) -> bool:
    """Whether the noise matters, its size is not yet known, and there is time to learn it."""
    late = time > PATIENCE / 2 * setup.limits.max_duration
    matters = baseline.noise >= NEGLIGIBLE_NOISE * _pv_room(setup, baseline.pv)
    return baseline.coloured and matters and not late


def _pv_room(setup: Setup, pv: float) -> float:
    low, high = setup.limits.pv
    return min(pv - low, high - pv)


def _check_start(setup: Setup, sample: Sample) -> None:
    low, high = setup.limits.pv
    if not low <= sample.pv <= high:
        raise NotReady(
            f"The PV, at {sample.pv:.1f} % of span, is outside its limits of {low:.4g} to "
            f"{high:.4g} %. Bring it inside them, or change the limits."
        )
    listening = _samples_needed(setup) * setup.sample_time
    if 3 * listening > setup.limits.max_duration:
        raise NotReady(
            f"The time limit of {setup.limits.max_duration:g} s is too short: listening alone "
            f"takes {listening:g} s. Raise max_duration, or sample faster."
        )


def _check_pv(setup: Setup, baseline: Baseline) -> None:
    low, high = setup.limits.pv
    room = _pv_room(setup, baseline.pv)
    if room < LEAST_PV_ROOM * (high - low):
        raise NotReady(
            f"The PV, at {baseline.pv:.1f} % of span, is too near its limits of {low:.4g} to "
            f"{high:.4g} %. Move the setpoint toward their middle, or widen them."
        )
    if room < NOISE_ROOM * baseline.noise:
        raise NotReady(
            f"The PV is not calm enough: it varies by {baseline.noise:.2g} % of span with only "
            f"{room:.2g} % to its nearer limit. Calm the loop, filter the PV or widen the limits."
        )


def _check_output(setup: Setup, baseline: Baseline, op: float) -> None:
    low, high = setup.limits.op
    if not low <= op <= high:
        raise NotReady(
            f"The output, at {op:.1f} % of span, is outside its limits of {low:.4g} to "
            f"{high:.4g} %. Change the limits to suit this operating point."
        )
    if max(high - baseline.op, baseline.op - low) < LEAST_OP_ROOM:
        raise NotReady(
            f"The output has no room to move between its limits of {low:.4g} and {high:.4g} % "
            "of span. Widen them."
        )
