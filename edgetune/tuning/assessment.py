"""The figures by which tunings are compared, on the model and on its plausible neighbours."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edgetune.control.frequency import Loops, gains_of
from edgetune.control.margins import Margins, margins_of
from edgetune.control.model import Complexes, Floats
from edgetune.control.pid import Pid, Target
from edgetune.control.responses import horizons
from edgetune.identify.identification import Identification
from edgetune.tuning.transients import Transients


@dataclass(frozen=True)
class Figures:
    """For unit steps. Whatever does not exist, as in an unstable loop, is infinite."""

    margins: Margins
    peak_interval: tuple[float, float]  # of max(|S|, |T|), over the plausible models
    load_iae: float
    setpoint_iae: float
    overshoot: float  # %
    settling_time: float  # seconds, to within 2 %
    op_noise: float  # standard deviation of the output that the PV's noise causes


def assess(identification: Identification, pid: Pid, target: Target) -> Figures:
    """How `pid` would do in `target` on the identified plant."""
    return Evaluator(identification, target).figures([pid])[0]


class Evaluator:
    """An identified plant and a target, set up once to try many tunings on."""

    def __init__(self, identification: Identification, target: Target) -> None:
        self.model = identification.model
        self.target = target
        self.loops = Loops([self.model, *identification.plausible], target.scan_time)
        omega = self.loops.omega
        self.bandwidths = np.gradient(omega)
        self.bandwidths[[0, -1]] /= 2
        memory = identification.noise_time
        colour = math.exp(-target.scan_time / memory) if memory else 0.0
        shape = self.bandwidths / np.abs(1 - colour * np.exp(-1j * omega * target.scan_time)) ** 2
        self._noise_power = identification.noise**2 * shape / shape.sum()

    def op_noise(self, controllers: Complexes, loop: Complexes) -> Floats:
        return np.asarray(np.sqrt(np.abs(controllers / (1 + loop)) ** 2 @ self._noise_power))

    def transients(self, gains: Floats) -> Transients:
        """Long enough for the slowest of these controllers."""
        horizon = horizons(self.loops, gains, self.model.delay).max()
        return Transients(self.model, self.target, float(horizon))

    def figures(self, pids: Sequence[Pid]) -> list[Figures]:
        gains = gains_of(pids)
        margins = margins_of(self.loops, gains)
        stable = np.array([each.stable for each in margins], dtype=bool)
        peaks = np.full((len(gains), len(self.loops.plants)), np.inf)
        peaks[stable] = self.loops.peaks(gains[stable])
        acting = stable & (gains[:, 0] != 0)
        timed = np.full((len(gains), 5), np.inf)
        timed[acting] = self._timed(gains[acting])
        return [
            Figures(margin, (float(peak.min()), float(peak.max())), *map(float, row))
            for margin, peak, row in zip(margins, peaks, timed, strict=True)
        ]

    def _timed(self, gains: Floats) -> Floats:
        """Columns: load IAE, setpoint IAE, overshoot, settling time, output noise."""
        table = np.empty((len(gains), 5))
        controllers = self.loops.controllers(gains)
        table[:, 4] = self.op_noise(controllers, self.loops.loop(controllers))
        scans = horizons(self.loops, gains, self.model.delay) / self.target.scan_time
        octaves = np.ceil(np.log2(scans))
        for octave in np.unique(octaves):
            rows = octaves == octave
            transients = self.transients(gains[rows])
            tracking = transients.tracking(gains[rows])
            table[rows, 0] = transients.load_iae(gains[rows])
            table[rows, 1] = tracking.iae
            table[rows, 2] = np.maximum(tracking.overshoot, 0)
            table[rows, 3] = tracking.settling_time
        return table
