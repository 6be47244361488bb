"""Measure the resting point and the noise of a loop that is left alone."""

import math
from dataclasses import dataclass

import numpy as np

from edgetune.control.model import Floats
from edgetune.control.signals import inliers, scatter

LEAST_INDEPENDENT = 10  # samples' worth, for the size of correlated noise to be known


@dataclass(frozen=True)
class Baseline:
    """The loop as it was found, in % of span."""

    pv: float
    op: float
    noise: float  # the PV's standard deviation
    op_noise: float  # the output's
    trend: float  # the PV's change over the samples, beyond what noise explains
    coloured: bool  # the noise wanders so slowly that its size is not yet known
    noise_gain: float | None  # the output's noise over the PV's, from one sample to the next


def measure_baseline(pvs: bytes, ops: bytes, run: int) -> Baseline:
    """From float64 values in order of time, which come in runs of `run` consecutive samples."""
    raw_pv, raw_op = np.frombuffer(pvs), np.frombuffer(ops)
    pv, op = inliers(raw_pv), inliers(raw_op)
    position = np.linspace(-0.5, 0.5, len(pv))
    rise, mean = np.polyfit(position, pv, 1)
    residual = pv - mean - rise * position
    noise = float(np.std(residual, ddof=2))
    trend = math.copysign(max(0.0, abs(rise) - 3 * noise), rise)
    pv_steps, op_steps = (
        scatter(np.diff(each.reshape(-1, run)).ravel()) for each in (raw_pv, raw_op)
    )
    return Baseline(
        pv=float(mean + trend / 2),
        op=float(np.mean(op)),
        noise=max(noise, float(np.std(pv - trend * position))),
        op_noise=float(np.std(op)),
        trend=trend,
        coloured=_is_coloured(residual),
        noise_gain=op_steps / pv_steps if op_steps and pv_steps else None,
    )


def _is_coloured(noise: Floats) -> bool:
    correlation = noise[1:] @ noise[:-1] / (noise @ noise + 1e-30)
    return bool(len(noise) * (1 - correlation) < LEAST_INDEPENDENT * (1 + correlation))
