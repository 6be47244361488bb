"""The model structures, and their exact response to a held input. Time counts in steps.

Every structure is (1 + zero·s) exp(−delay·s) over a denominator made of
    order 1:  s + rate
    order 2:  s² + damping·(s + rate), two lags or a resonance
    order 3:  that, times (s + third)
`rate` is positive for a plant that settles, zero for an integrator and negative for a runaway.

Sampled, a structure is the difference equation A(q) y = B(q) u, where q delays by one step.
The response is computed as B(q) w, from the state w = u / A(q).

Invariants:
- Poles are distinct, and at most one is unstable. That one is real.
- An unstable mode is run backward from the end, so that it stays bounded. What that leaves out is
  a multiple of `runaway`, which a fit must include among its curves.
- A state starts 2 × order steps before time zero, so that B(q) and then A(q) can both be applied.
"""

import cmath
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import Enum

import numpy as np

from edgetune.control.filters import all_pole
from edgetune.control.model import Floats

Values = Mapping[str, float]

SEPARATION = 2e-5  # partial fractions need distinct poles, so equal ones are parted by this share
DECAYED = 37.0  # time constants after which a mode is below the precision of a float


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


class Dynamics:
    """(1 + zero·s) / ∏(s − pole). `growth` is the rate of the unstable pole, or 0."""

    __slots__ = ("denominator", "growth", "poles", "zero")

    def __init__(self, poles: tuple[complex, ...], zero: float = 0.0) -> None:
        self.poles, self.zero = poles, zero
        self.growth = max([0.0] + [pole.real for pole in poles])
        self.denominator = _denominator(poles)  # A(q), in rising powers

    def respond(self, op: Floats, delay: float) -> Floats:
        """The response from rest to `op`, held over each step; `delay` is above −1."""
        whole = math.floor(delay)
        return self.output(self.state(op, whole), self.numerator(delay - whole))

    def state(self, op: Floats, whole_delay: int) -> Floats:
        """u / A(q), for u = `op` delayed by `whole_delay` steps and the hold's one step."""
        lead = 2 * len(self.poles)
        held = np.zeros(lead + len(op))
        delayed = held[lead + whole_delay + 1 :]
        delayed[:] = op[: len(delayed)]
        return self.divide(held)

    def output(self, state: Floats, numerator: list[float]) -> Floats:
        """B(q) applied to a state: the response from time zero on."""
        return np.correlate(state[len(self.poles) :], numerator[::-1])

    def divide(self, values: Floats) -> Floats:
        """values / A(q). Before their start, the values are zero or follow the unstable mode."""
        if not self.growth:
            return all_pole(self.denominator, values)
        rise = math.exp(self.growth)
        if stable := tuple(pole for pole in self.poles if pole.real <= 0):
            (_, term), values = _denominator(stable), values.copy()
            values[0] *= rise / (rise + term)  # the stable mode's steady state under that input
            values = all_pole((1.0, term), values)
        result = np.zeros(len(values))
        result[-2::-1] = all_pole((1.0, -1 / rise), values[:0:-1] * (-1 / rise))
        return result

    def numerator(self, fraction: float) -> list[float]:
        """B(q) in rising powers, with a delay of `fraction` of a step."""
        poles, late = self.poles, 1 - fraction  # the share of a step that the newer input has
        pulse = [0.0] * len(poles)  # the first samples of the response to one step's input
        total = 1.0  # B(1), which keeps the static gain
        for pole in poles:
            whole = _area(pole, 1.0)
            total *= abs(whole)
            if pole.imag < 0:  # its conjugate stands for both
                continue
            residue = (2 if pole.imag else 1) * (1 + self.zero * pole)
            for other in poles:
                if other != pole:
                    residue /= pole - other
            now = _area(pole, late)
            pulse[0] += (residue * now).real
            term, decay = residue * whole * (1 + pole * now), 1 + pole * whole
            for k in range(1, len(poles)):
                pulse[k] += term.real
                term *= decay
        den = self.denominator
        for k in range(len(poles) - 1, 0, -1):
            for j in range(k):
                pulse[k] += den[k - j] * pulse[j]
        return [*pulse, total - sum(pulse)]

    def runaway(self, count: int) -> Floats:
        """The unstable mode, ending at 1."""
        return np.asarray(np.exp(self.growth * np.arange(1.0 - count, 1.0)))

    def free_motions(self, count: int) -> Iterator[Floats]:
        """What each stable mode adds when the plant does not start at rest, slowest first."""
        for pole in sorted(self.poles, key=lambda pole: -pole.real):
            if not pole:
                yield np.arange(float(count))
            elif pole.real < 0:
                moving = min(count, math.ceil(DECAYED / -pole.real))
                motion = np.full(count, -1 / pole)
                motion[:moving] = np.expm1(pole * np.arange(float(moving))) / pole
                yield motion.imag if pole.imag < 0 else motion.real


def _denominator(poles: tuple[complex, ...]) -> list[float]:
    """∏(1 − exp(pole)·q), in rising powers of q."""
    terms: list[complex] = [1.0]
    for pole in poles:
        decay = cmath.exp(pole) if pole.imag else math.exp(pole.real)
        terms.append(0.0)
        for k in range(len(terms) - 1, 0, -1):
            terms[k] -= decay * terms[k - 1]
    return [term.real for term in terms]


def _pair(damping: float, rate: float) -> list[complex]:
    """The roots of s² + damping·(s + rate)."""
    discriminant = 1 - 4 * rate / damping
    if discriminant < -(SEPARATION**2):
        pole = damping / 2 * complex(-1, math.sqrt(-discriminant))
        return [pole, pole.conjugate()]
    fast = -damping / 2 * (1 + math.sqrt(max(discriminant, SEPARATION**2)))
    return [damping * rate / fast, fast]


def _area(pole: complex, time: float) -> complex:
    """The integral of exp(pole·t) from 0 to `time`, precise for a slow pole too."""
    if pole.imag:
        return 2 * cmath.exp(pole * time / 2) * cmath.sinh(pole * time / 2) / pole
    return math.expm1(pole.real * time) / pole.real if pole else time
