"""Many controllers around several plants at once, on one grid of frequencies.

Invariants:
- The grid rises from far below every corner to half the scan rate, and the loop's phase moves by
  less than π from one frequency to the next. Nyquist's test relies on both.
- Where the delay's phase is above FOLLOWED_PHASE, the loop is taken as −|L|, the worst case.
"""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from edgetune.control.model import Complexes, Floats, Model
from edgetune.control.pid import Pid
from edgetune.control.rational import roots_of
from edgetune.control.sampled import controller_response, integrator, responses_of, sampled

# Past this many radians of delay the grid no longer follows the phase, and takes the worst.
FOLLOWED_PHASE = 25.0
BLOCK = 20_000  # complex numbers in an array that still fits the processor's cache
_BELOW = np.geomspace(1e-7, 1, 22)[:-1]  # of the lowest frequency that is resolved


def gains_of(pids: Iterable[Pid]) -> Floats:
    """A row (kc, ti, td, tf) for each controller."""
    return np.array([(pid.kc, pid.ti, pid.td, pid.tf) for pid in pids], dtype=float).reshape(-1, 4)


def blocks(rows: int, width: int) -> Iterator[slice]:
    """Slices that cut a table into blocks of about BLOCK numbers. No rows give one empty block."""
    height = max(1, BLOCK // width)
    return (slice(first, first + height) for first in range(0, rows or 1, height))


def frequency_grid(model: Model, highest: float, per_decade: int) -> Floats:
    """Frequencies in rad/s, from almost zero up to `highest`, dense where the phase moves fast."""
    poles = roots_of(model.den).tolist()
    moving = [pole for pole in poles if pole]
    slowest = 1 / (model.delay + math.pi / highest + sum(1 / abs(pole) for pole in moving))
    # A sluggish controller on an integrator resonates far below the plant's own corners.
    lowest = slowest * (0.03 if len(moving) == len(poles) else 0.001)
    count = math.ceil(per_decade * math.log10(highest / lowest))
    parts = [
        lowest * _BELOW,
        lowest * (highest / lowest) ** (np.arange(count - 1) / (count - 1)),
        np.array([highest]),
    ]
    if model.delay > 0:
        turn = 8 / per_decade  # radians of delay between neighbours
        parts.append(np.arange(3.5, FOLLOWED_PHASE, turn) / model.delay)
    parts += [
        pole.imag + abs(pole.real) * np.linspace(-4, 4, per_decade // 2)
        for pole in moving
        if pole.imag > 5 * abs(pole.real) > 0
    ]
    omega = np.unique(np.concatenate(parts))
    return omega[(omega > 0) & (omega <= highest)]


class Loops:
    """Sampled plants, the first of which sets the grid, ready to be closed by any PID."""

    def __init__(self, models: Sequence[Model], scan_time: float, per_decade: int = 50) -> None:
        if not scan_time > 0:
            raise ValueError(f"the scan time must be positive, not {scan_time}")
        self.scan_time = scan_time
        self.omega = frequency_grid(models[0], math.pi / scan_time, per_decade)
        s = np.asarray(1j * self.omega, dtype=np.complex128)
        self._integrator = integrator(s, scan_time)
        plants = [sampled(model, scan_time) for model in models]
        self.plants = responses_of(plants, s)
        self._power = np.abs(self.plants) ** 2
        w = np.expm1(s * scan_time)
        self._poles = np.array([plant.characteristic(w) for plant in plants])
        self.followed = int(np.sum(self.omega * models[0].delay <= FOLLOWED_PHASE))

    def controllers(self, gains: Floats) -> Complexes:
        """The frequency response of each row of gains."""
        return controller_response(gains, self._integrator)

    def loop(self, controllers: Complexes, plant: int | slice = 0) -> Complexes:
        """The loop transfer L. The controllers broadcast against the chosen plants."""
        loop = controllers * self.plants[plant]
        loop[..., self.followed :] = -np.abs(loop[..., self.followed :])
        return np.asarray(loop)

    def stable(self, gains: Floats, loop: Complexes, plant: int | slice = 0) -> NDArray[np.bool_]:
        """Nyquist's test on (1 + L) times the open loop's poles, which must not wind at all."""
        winding = _winding((1 + loop) * self._poles[plant])
        integrating = np.isfinite(gains[..., 1]) & (gains[..., 0] != 0)
        winding -= integrating * (math.pi / 2)  # what the controller's own pole at z = 1 takes
        beyond = (loop[..., self.followed :].real <= -1).any(axis=-1)
        return np.asarray((np.abs(winding) < math.pi / 4) & ~beyond)

    def peaks(self, gains: Floats, plants: slice = slice(None)) -> Floats:
        """The larger peak of |S| and |T|, by controller and plant; infinite where unstable."""
        peaks = np.empty((len(gains), len(self.plants[plants])))
        for outer in blocks(len(gains), len(self.omega)):
            some, table = gains[outer, None], peaks[outer]
            controllers = self.controllers(gains[outer])[:, None]
            controller_power = np.abs(controllers) ** 2
            for rows in blocks(len(some), self.plants[plants].size):
                loop = self.loop(controllers[rows], plants)
                power = controller_power[rows] * self._power[plants]  # |L|²
                squared = (power + 2 * loop.real + 1) / np.maximum(power, 1)  # clearance²
                peak = np.maximum(squared.min(axis=-1), 1e-24) ** -0.5
                table[rows] = np.where(self.stable(some[rows], loop, plants), peak, np.inf)
        return peaks


def _winding(curves: Complexes) -> Floats:
    """The angle in radians through which each curve, along the last axis, turns about zero."""
    rows = curves.reshape(-1, curves.shape[-1])
    below = np.signbit(rows.imag)
    row, at = np.divmod(np.flatnonzero(below[:, 1:] != below[:, :-1]), rows.shape[1] - 1)
    before, after = rows[row, at], rows[row, at + 1]
    # The principal angle can jump only where a curve crosses the real axis.
    skipped = np.angle(after * before.conj()) - np.angle(after) + np.angle(before)
    jumps = np.bincount(row, skipped, len(rows))
    ends = np.angle(rows[:, :: rows.shape[1] - 1])
    return np.asarray(ends[:, 1] - ends[:, 0] + jumps).reshape(curves.shape[:-1])


def clearance(loop: Complexes) -> Floats:
    """1 / max(|S|, |T|) at each frequency."""
    return np.asarray(np.abs(1 + loop) / np.maximum(1, np.abs(loop)))
