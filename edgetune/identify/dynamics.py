"""The model structures, and their exact response to a held input. Time counts in steps.

Every structure is (1 + zero·s) exp(−delay·s) over a denominator made of
    order 1:  s + rate
    order 2:  s² + damping·(s + rate), two lags or a resonance
    order 3:  that, times (s + third)
`rate` is positive for a plant that settles, zero for an integrator and negative for a runaway.
"""

import cmath
import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum

import numpy as np
import scipy  # loads scipy.signal on first use, which spares the service a second at its start

from edgetune.control.model import Floats

Values = Mapping[str, float]

SEPARATION = 2e-5  # partial fractions need distinct poles, so equal ones are parted by this share


class Stability(Enum):
    SETTLING = 1
    INTEGRATING = 0
    UNSTABLE = -1


@dataclass(frozen=True)
class Structure:
    kind: str
    order: int
    stability: Stability
    has_zero: bool
    penalty: float  # in −2 log likelihood: about 4 a parameter, and more for what is rare

    @property
    def parameters(self) -> tuple[str, ...]:
        names = ("delay", "rate", "damping", "third")[: self.order + 1]
        if self.stability is Stability.INTEGRATING:
            names = tuple(name for name in names if name != "rate")
        return (*names, "zero") if self.has_zero else names

    def regrouped(self, values: Values) -> Values:
        """The same model, with the closest two of three lags as its pair.

        Only the pair can turn into a resonance, so a search would stall where the third lag
        meets one of the others.
        """
        if self.order < 3 or values["damping"] < 4 * values["rate"]:
            return values
        slow, middle, fast = sorted(-pole.real for pole in self.dynamics(values).poles)
        third, other = (slow, fast) if middle / slow > fast / middle else (fast, slow)
        damping = middle + other
        return {**values, "third": third, "damping": damping, "rate": middle * other / damping}

    def dynamics(self, values: Values) -> "Dynamics":
        rate = self.stability.value * values.get("rate", 0.0)
        poles: list[complex] = [-rate] if self.order == 1 else _pair(values["damping"], rate)
        if self.order == 3:
            third = -values["third"]
            while any(abs(third - pole) < SEPARATION * -third for pole in poles):
                third *= 1 + SEPARATION
            poles.append(third)
        return Dynamics(tuple(poles), values["zero"] if self.has_zero else 0.0)


FIRST = Structure("first-order", 1, Stability.SETTLING, False, 3)
SECOND = Structure("second-order", 2, Stability.SETTLING, False, 6)
THIRD = Structure("third-order", 3, Stability.SETTLING, False, 10)
SECOND_ZERO = Structure("second-order-zero", 2, Stability.SETTLING, True, 13)
THIRD_ZERO = Structure("third-order-zero", 3, Stability.SETTLING, True, 17)
INTEGRATOR = Structure("integrating", 1, Stability.INTEGRATING, False, 1)
INTEGRATOR_LAG = Structure("integrating-lag", 2, Stability.INTEGRATING, False, 4)
INTEGRATOR_ZERO = Structure("integrating-lag-zero", 2, Stability.INTEGRATING, True, 12)
UNSTABLE = Structure("unstable", 1, Stability.UNSTABLE, False, 13)
UNSTABLE_LAG = Structure("unstable-lag", 2, Stability.UNSTABLE, False, 16)


@dataclass(frozen=True)
class Dynamics:
    """(1 + zero·s) / ∏(s − pole)."""

    poles: tuple[complex, ...]
    zero: float = 0.0

    @property
    def growth(self) -> float:
        """The rate of the unstable pole, or 0."""
        return max(0.0, *(pole.real for pole in self.poles))

    def respond(self, op: Floats, delay: float) -> Floats:
        """The response from rest to `op`, held over each step; `delay` is above −1.

        An unstable mode is run backward from the end, so that it stays bounded. What that
        leaves out is a multiple of `runaway`.
        """
        whole = math.floor(delay)
        late = 1 - (delay - whole)  # the share of each step that the newer input has
        held = _shifted(op, whole)
        total = np.zeros(len(op))
        for pole, residue in self._modes():
            decay, now = _exp(pole), _area(pole, late)
            now, before = residue * now, residue * (_area(pole, 1.0) - now)
            if pole.real > 0:
                drive = now * held + before * _shifted(held, 1)
                total += scipy.signal.lfilter([-1.0], [decay, -1.0], drive[::-1])[::-1].real
            else:
                total += scipy.signal.lfilter([0.0, now, before], [1.0, -decay], held).real
        return total

    def runaway(self, count: int) -> Floats:
        """The unstable mode, ending at 1."""
        return np.asarray(np.exp(self.growth * np.arange(1 - count, 1)))

    def free_motions(self, count: int) -> list[Floats]:
        """What each stable mode adds when the plant does not start at rest, slowest first."""
        time = np.arange(count, dtype=float)
        motions: list[Floats] = []
        for pole in sorted(self.poles, key=lambda pole: -pole.real):
            if pole.real <= 0:
                motion = np.expm1(pole * time) / pole if pole else time
                motions.append(motion.imag if pole.imag < 0 else motion.real)
        return motions

    def _modes(self) -> list[tuple[complex, complex]]:
        """Poles and residues. One of a conjugate pair stands for both."""
        modes = []
        for pole in self.poles:
            if pole.imag >= 0:
                spread = math.prod(pole - other for other in self.poles if other != pole)
                residue = (1 + self.zero * pole) / spread
                modes.append((pole, 2 * residue) if pole.imag else (pole.real, residue.real))
        return modes


def _pair(damping: float, rate: float) -> list[complex]:
    """The roots of s² + damping·(s + rate)."""
    discriminant = 1 - 4 * rate / damping
    if discriminant < -(SEPARATION**2):
        pole = damping / 2 * complex(-1, math.sqrt(-discriminant))
        return [pole, pole.conjugate()]
    fast = -damping / 2 * (1 + math.sqrt(max(discriminant, SEPARATION**2)))
    return [damping * rate / fast, fast]


def _exp(pole: complex) -> complex:
    return cmath.exp(pole) if pole.imag else math.exp(pole.real)


def _area(pole: complex, time: float) -> complex:
    """The integral of exp(pole·t) from 0 to `time`."""
    if pole.imag:
        return (cmath.exp(pole * time) - 1) / pole
    return math.expm1(pole.real * time) / pole.real if pole else time


def _shifted(values: Floats, steps: int) -> Floats:
    if steps < 0:
        return np.concatenate([values[-steps:], np.full(-steps, values[-1])])
    shifted = np.zeros(len(values))
    shifted[steps:] = values[: max(0, len(values) - steps)]
    return shifted
