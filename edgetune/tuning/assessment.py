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
from edgetune.tuning.transients import Transients, window_scans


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
        self._transients: dict[int, Transients] = {}  # by their length in scans

    def op_noise(self, controllers: Complexes, loop: Complexes) -> Floats:
        """The standard deviation of each controller's output, from the PV's noise."""
        gain = np.abs(controllers) / np.abs(1 + loop)
        return np.asarray(np.sqrt(gain**2 @ self._noise_power))

    def transients(self, gains: Floats) -> Transients:
        """Long enough for the slowest of these controllers."""
        horizon = horizons(self.loops, gains, self.model.delay).max()
        return self._transients_of(window_scans(horizon, self.target.scan_time))

    def _transients_of(self, scans: int) -> Transients:
        if scans not in self._transients:
            self._transients[scans] = Transients(self.model, self.target, scans)
        return self._transients[scans]

    def figures(self, pids: Sequence[Pid]) -> list[Figures]:
        gains = gains_of(pids)
        margins = margins_of(self.loops, gains)
        stable = np.array([each.stable for each in margins], dtype=bool)
        peaks = np.full((len(gains), len(self.loops.plants)), np.inf)
        peaks[stable] = self.loops.peaks(gains[stable])
        acting = stable & (gains[:, 0] != 0)
        timed = np.full((len(gains), 5), np.inf)
        timed[acting] = self._time_figures(gains[acting])
        return [
            Figures(margin, (min(peak), max(peak)), *row)
            for margin, peak, row in zip(margins, peaks.tolist(), timed.tolist(), strict=True)
        ]

    def _time_figures(self, gains: Floats) -> Floats:
        """Columns: load IAE, setpoint IAE, overshoot, settling time, output noise."""
        table = np.empty((len(gains), 5))
        controllers = self.loops.controllers(gains)
        table[:, 4] = self.op_noise(controllers, self.loops.loop(controllers))
        times = horizons(self.loops, gains, self.model.delay).tolist()
        lengths = np.array([window_scans(time, self.target.scan_time) for time in times])
        for scans in set(lengths.tolist()):
            rows = lengths == scans
            table[rows, :4] = np.transpose(self._transients_of(scans).figures(gains[rows]))
        table[:, 2] = np.maximum(table[:, 2], 0)
        return table
