"""Disturbances and faults that a fit can model beside the plant, each for a penalty."""

from enum import Enum


class Nuisance(Enum):
    """A value is the nonlinear parameter, if any, and the penalty in −2 log likelihood."""

    COLOUR = ("colour", 6.0)  # first-order autoregressive noise
    DRIFT = (None, 7.0)  # a ramp on the PV
    SETTLING = (None, 8.0)  # the slowest mode was still moving at the start
    INITIAL_STATE = (None, 20.0)  # every mode was, and the output before the record is unknown
    LOAD = ("load_time", 15.0)  # a step at the plant's input
    BACKLASH = ("backlash", 7.0)
    STICTION = ("stiction", 16.0)
    ASYMMETRY = ("asymmetry", 12.0)  # one gain above the resting output and another below

    def __init__(self, parameter: str | None, penalty: float) -> None:
        self.parameter = parameter
        self.penalty = penalty
