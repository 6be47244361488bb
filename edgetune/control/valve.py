"""The position of a faulty valve for a series of outputs, both as changes from rest."""

import numpy as np
from numpy.typing import NDArray

from edgetune.control.model import Floats


def through_backlash(values: Floats, width: float) -> Floats:
    """The position of a valve with a total backlash of `width`, centred at the start."""
    demands, lengths = _runs(values)
    position, half = 0.0, width / 2
    positions = []
    for demand in demands:
        if demand - half > position:
            position = demand - half
        elif demand + half < position:
            position = demand + half
        positions.append(position)
    return np.array(positions).repeat(lengths)


def through_stiction(values: Floats, band: float) -> Floats:
    """The position of a valve that sticks until the demand is `band` away, then jumps to it."""
    demands, lengths = _runs(values)
    position = 0.0
    positions = []
    for demand in demands:
        if abs(demand - position) > band:
            position = demand
        positions.append(position)
    return np.array(positions).repeat(lengths)


def _runs(values: Floats) -> tuple[list[float], NDArray[np.intp]]:
    """Each run of equal values, and its length. A valve moves only at the start of a run."""
    changes = np.ones(len(values) + 1, dtype=bool)
    changes[1:-1] = values[1:] != values[:-1]
    edges = changes.nonzero()[0]
    return values[edges[:-1]].tolist(), edges[1:] - edges[:-1]
