"""A linear process model with an exact time delay."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]


@dataclass(frozen=True)
class Model:
    """num(s)/den(s) · exp(−delay·s), with coefficients in descending powers of s, in seconds."""

    num: tuple[float, ...]
    den: tuple[float, ...]
    delay: float = 0.0
    kind: str = "general"

    def response(self, omega: Floats) -> Complexes:
        """The frequency response at `omega`, in rad/s."""
        s = 1j * omega
        rational = np.polyval(self.num, s) / np.polyval(self.den, s)
        return np.asarray(rational * np.exp(-self.delay * s), dtype=np.complex128)


@dataclass(frozen=True)
class Ultimate:
    """The proportional gain at the edge of stability, signed as the process, and its period."""

    ku: float
    tu: float


@dataclass(frozen=True)
class Estimate:
    """What the record so far says about the plant, handed to an experiment while it runs."""

    as_of: float  # time of the last sample used
    model: Model
    ultimate: Ultimate | None
    sufficient: bool  # more data would not change the tuning enough to matter
