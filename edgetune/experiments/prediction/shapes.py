"""A fixed bank of step responses, in ticks: whatever a plant does, it resembles one of them."""

from functools import cache

import numpy as np

from edgetune.control.model import Floats

LENGTH = 400  # ticks


@cache
def step_responses() -> Floats:
    """One response a row, without delay and of arbitrary gain."""
    ticks = np.arange(LENGTH, dtype=np.float64)
    rows = [_response(poles, lead, ticks) for poles, lead in _poles_and_leads()]
    bank = np.array([row / np.max(np.abs(row)) for row in rows])
    bank.flags.writeable = False
    return bank


def _poles_and_leads() -> list[tuple[tuple[complex, ...], float]]:
    shapes: list[tuple[tuple[complex, ...], float]] = []
    # The longest lags stand for integrators.
    lags = [0.3, *np.geomspace(1.0, 110.0, 11), 250.0, 1e4]
    for index, slow in enumerate(lags):
        shapes.append(((-1 / slow,), 0.0))
        shapes += [((-1 / slow, -1.02 / fast), 0.0) for fast in lags[1 : index + 1]]
    for lag in np.geomspace(2.0, 40.0, 8):
        shapes.append(((-1 / lag, -1.02 / lag, -1.04 / lag), 0.0))
        for second in (1.02, 4.0):
            poles = (-1 / lag, -second / lag, -2.5 * second / lag)
            shapes += [(poles, -inverse * lag) for inverse in (0.3, 0.7, 1.4)]
    for lag in np.geomspace(1.5, 60.0, 14):
        for damping in (0.15, 0.4, 0.7):
            pole = complex(-damping, np.sqrt(1 - damping**2)) / lag
            shapes.append(((pole, pole.conjugate()), 0.0))
        # A closed loop's integral action shows as a lead.
        pole = complex(-0.5, np.sqrt(0.75)) / lag
        shapes.append(((pole, pole.conjugate()), lag))
    return shapes


def _response(poles: tuple[complex, ...], lead: float, ticks: Floats) -> Floats:
    """Of (1 + lead·s)/Π(1 − s/p), by partial fractions; the poles must be distinct."""
    response = np.ones(len(ticks), dtype=np.complex128)
    for pole in poles:
        others = np.prod([1 - pole / other for other in poles if other != pole])
        response -= (1 + lead * pole) / others * np.exp(pole * ticks)
    return response.real
