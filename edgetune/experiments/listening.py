"""Listening: measure the loop's noise and resting point, and check that it is fit to test."""

import math
from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from edgetune.control.record import Sample
from edgetune.control.signals import inliers
from edgetune.experiments.protocol import Command, NotReady, Observation, Phase, Setup

LEAST_SAMPLES = 17
LEAST_SCANS = 10
LEAST_INDEPENDENT = 10  # the worth of correlated samples, in independent ones
COLOURED_SAMPLES = 5  # times the usual number, at most
NEGLIGIBLE_NOISE = 0.003  # of the PV's room
PATIENCE = 0.25  # of the time limit, spent waiting for a restless PV
LEAST_PV_ROOM = 0.1  # of the band
NOISE_ROOM = 8.0  # deviations between the PV and its nearer limit
LEAST_OP_ROOM = 0.5  # % of span
CALM = 0.08  # of the PV's room: the trend allowed over the time listened


@dataclass(frozen=True)
class Rest:
    """The loop as it was found, in % of span."""

    pv: float
    op: float
    noise: float  # standard deviation
    trend: float  # the PV's change over the samples, beyond what noise explains
    samples: tuple[Sample, ...]

    @property
    def last(self) -> Sample:
        return self.samples[-1]


def listen(setup: Setup) -> Generator[Command, Observation, Rest]:
    """Leave the loop alone until its rest is known. Raises NotReady if it cannot be tested."""
    needed = _samples_needed(setup)
    samples: list[Sample] = []
    window = review_at = needed
    while True:
        progress = 0.1 * min(1.0, len(samples) / needed)
        sample = (yield Command(Phase.LISTENING, progress=progress)).sample
        samples.append(sample)
        if len(samples) == 1:
            _check_start(setup, sample)
        if len(samples) < review_at:
            continue
        rest = _measure(samples[-window:])
        review_at += len(samples) // 4
        if len(samples) < COLOURED_SAMPLES * needed and _is_coloured(setup, rest):
            window = review_at
        elif abs(rest.trend) <= CALM * _pv_room(setup, rest.pv):
            _check_pv(setup, rest)
            _check_output(setup, rest)
            return rest
        elif sample.time > PATIENCE * setup.limits.max_duration:
            raise NotReady(
                f"The PV is not calm: it moved {abs(rest.trend):.1f} % of span in "
                f"{sample.time - rest.samples[0].time:.0f} s with no test running. "
                "Wait for the loop to settle."
            )
        else:
            window = max(needed, review_at // 2)


def _samples_needed(setup: Setup) -> int:
    """Enough to see the noise, and longer where the present tuning speaks of a slow loop."""
    seconds = LEAST_SCANS * setup.target.scan_time
    if setup.present and math.isfinite(setup.present.ti):
        seconds = max(seconds, min(0.1 * setup.present.ti, 0.02 * setup.limits.max_duration))
    return max(LEAST_SAMPLES, math.ceil(seconds / setup.sample_time))


def _measure(samples: list[Sample]) -> Rest:
    pv = inliers(np.array([sample.pv for sample in samples]))
    position = np.linspace(-0.5, 0.5, len(pv))
    rise, level = np.polyfit(position, pv, 1)
    noise = float(np.std(pv - level - rise * position, ddof=2))
    trend = math.copysign(max(0.0, abs(rise) - 3 * noise), rise)
    op = inliers(np.array([sample.op for sample in samples]))
    return Rest(
        pv=float(level + trend / 2),
        op=float(np.mean(op)),
        noise=max(noise, float(np.std(pv - trend * position))),
        trend=trend,
        samples=tuple(samples),
    )


def _is_coloured(setup: Setup, rest: Rest) -> bool:
    """Whether the noise matters, and wanders so slowly that its size is not yet known."""
    late = rest.last.time > PATIENCE / 2 * setup.limits.max_duration
    if late or rest.noise < NEGLIGIBLE_NOISE * _pv_room(setup, rest.pv):
        return False
    pv = inliers(np.array([sample.pv for sample in rest.samples]))
    position = np.arange(len(pv))
    noise = pv - np.polyval(np.polyfit(position, pv, 1), position)
    correlation = noise[1:] @ noise[:-1] / (noise @ noise + 1e-30)
    return bool(len(pv) * (1 - correlation) < LEAST_INDEPENDENT * (1 + correlation))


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


def _check_pv(setup: Setup, rest: Rest) -> None:
    low, high = setup.limits.pv
    room = _pv_room(setup, rest.pv)
    if room < LEAST_PV_ROOM * (high - low):
        raise NotReady(
            f"The PV, at {rest.pv:.1f} % of span, is too near its limits of {low:.4g} to "
            f"{high:.4g} %. Move the setpoint toward their middle, or widen them."
        )
    if room < NOISE_ROOM * rest.noise:
        raise NotReady(
            f"The PV is not calm enough: it varies by {rest.noise:.2g} % of span with only "
            f"{room:.2g} % to its nearer limit. Calm the loop, filter the PV or widen the limits."
        )


def _check_output(setup: Setup, rest: Rest) -> None:
    low, high = setup.limits.op
    if not low <= rest.last.op <= high:
        raise NotReady(
            f"The output, at {rest.last.op:.1f} % of span, is outside its limits of {low:.4g} to "
            f"{high:.4g} %. Change the limits to suit this operating point."
        )
    if max(high - rest.op, rest.op - low) < LEAST_OP_ROOM:
        raise NotReady(
            f"The output has no room to move between its limits of {low:.4g} and {high:.4g} % "
            "of span. Widen them."
        )
