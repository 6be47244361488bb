"""Step-response figures for many controllers at once, by numerical Laplace inversion.

The closed loop is evaluated along Re s > 0 and inverted by FFT. The results mean something only
for a loop that is known to be stable. Only the first half of the transform's window is used.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft

from edgetune.control.frequency import blocks
from edgetune.control.model import Complexes, Floats, Model
from edgetune.control.pid import Target
from edgetune.control.sampled import controller_response, integrator, sampled, static_gain

MOST_POINTS = 4096
DAMPING = 6.0  # what wraps around the transform's window is down by exp(−DAMPING)
LEAD_IN = 8  # points left before time zero for the spread of a smoothed impulse
SETTLING_BAND = 0.02


class StepFigures(NamedTuple):
    """After unit steps of the load and the setpoint, one value for each controller."""

    load_iae: Floats
    setpoint_iae: Floats
    overshoot: Floats  # %; negative where the PV stays short of the setpoint
    settling_time: Floats  # seconds


def window_scans(horizon: float, scan_time: float) -> int:
    """The length of the transform that covers `horizon` seconds: a power of two."""
    return int(2 ** max(7, math.ceil(math.log2(2 * horizon / scan_time))))


class Transients:
    """One plant's closed-loop steps, from a transform that is `scans` long."""

    def __init__(self, model: Model, target: Target, scans: int) -> None:
        self._target = target
        self._gain = static_gain(model)
        self._points = points = min(scans, MOST_POINTS)
        self._step = target.scan_time * scans / points
        bins = np.arange(points // 2 + 1)
        s = np.asarray((DAMPING + 1j * math.tau * bins) / (points * self._step), complex)
        self._integrator = integrator(s, target.scan_time)
        self._plant = sampled(model, target.scan_time).response(s)
        self._windowed = self._plant * np.exp(-s * LEAD_IN * self._step)
        if scans > points:
            self._windowed *= np.cos(math.pi * bins / points) ** 2
        self._undamp = np.exp(DAMPING * np.arange(points // 2 + LEAD_IN) / points)

    def load_iae(self, gains: Floats) -> Floats:
        """Integrated absolute error after a unit step at the plant's input."""
        parts = [gains[rows] for rows in blocks(len(gains), len(self._plant))]
        return np.concatenate([self._load_iae(part, self._load_transfer(part)) for part in parts])

    def figures(self, gains: Floats) -> StepFigures:
        parts = [self._figures(gains[rows]) for rows in blocks(len(gains), len(self._plant))]
        return StepFigures(*np.concatenate(parts, axis=1))

    def _load_transfer(self, gains: Floats) -> Complexes:
        feedback = controller_response(gains, self._integrator)
        return np.asarray(self._windowed / (1 + self._plant * feedback))

    def _load_iae(self, gains: Floats, transfer: Complexes) -> Floats:
        return self._iae(self._steps(transfer), gains[:, 1] / gains[:, 0])

    def _figures(self, gains: Floats) -> list[Floats]:
        target, load = self._target, self._load_transfer(gains)
        forward = controller_response(gains, self._integrator, target.p_weight, target.d_weight)
        error = 1 - self._steps(load * forward)
        # The integral term must end up supplying what the proportional term does not.
        share = 1 / (gains[:, 0] * self._gain) + 1 - target.p_weight
        total = np.multiply(gains[:, 1], share, out=np.zeros(len(gains)), where=share != 0)
        outside = np.abs(error) > SETTLING_BAND
        last = error.shape[1] - np.argmax(outside[:, ::-1], axis=1)
        return [
            self._load_iae(gains, load),
            self._iae(error, total),
            -100 * error.min(axis=1),
            np.where(outside[:, -1], np.inf, last * self._step),
        ]

    def _steps(self, transfer: Complexes) -> Floats:
        impulses = irfft(transfer, self._points)[:, : len(self._undamp)]
        return np.asarray(np.cumsum(impulses * self._undamp, axis=1)[:, LEAD_IN:])

    def _iae(self, error: Floats, total: Floats) -> Floats:
        """The signed integral is known exactly, and what is missing of it lies past the horizon."""
        tail = np.abs(total - error.sum(axis=1) * self._step)
        return np.asarray(np.abs(error).sum(axis=1) * self._step + tail)
