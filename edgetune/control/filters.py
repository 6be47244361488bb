"""Recursive filters of sampled signals, from rest.

A recursion is a banded triangular system, which BLAS solves faster than scipy.signal.lfilter does
and without that module's memory.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.blas import dtbsv

from edgetune.control.model import Floats


def all_pole(den: Sequence[float], values: Floats) -> Floats:
    """The y for which y[k] + den[1] y[k−1] + den[2] y[k−2] + … = values[k]. den[0] must be 1."""
    # Every column of the band is the same, and bytes repeat faster than arrays do.
    band = np.frombuffer(np.array(den[::-1], float).tobytes() * len(values))
    band = band.reshape(-1, len(den)).T
    return np.asarray(dtbsv(len(den) - 1, band, values, trans=1, diag=1))


def low_pass(values: Floats, share: float) -> Floats:
    """A first-order lag that moves by `share` of the way to each new value."""
    return all_pole((1.0, share - 1), share * values)
