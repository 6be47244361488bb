"""What passes between an experiment, its guard and the engine that runs them."""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from enum import StrEnum
from typing import TypeVar

from edgetune.control.model import Estimate
from edgetune.control.pid import Pid, Target
from edgetune.control.record import Sample


class Kind(StrEnum):
    RELAY = "relay"
    STEP = "step"
    SETPOINT = "setpoint"


class Phase(StrEnum):
    LISTENING = "listening"
    PROBING = "probing"
    TESTING = "testing"
    RETURNING = "returning"


@dataclass(frozen=True)
class Limits:
    """The site's limits, in % of span and seconds."""

    pv: tuple[float, float]
    op: tuple[float, float]
    max_duration: float
    op_rate: float | None = None  # % per second


@dataclass(frozen=True)
class Setup:
    """All that an experiment may know: what the configuration and the tags say."""

    sample_time: float
    limits: Limits
    sign: int  # +1 when more output raises the PV
    target: Target
    present: Pid | None  # the tuning in the block, if it can be read
    automatic: bool = True  # the mode in which the loop was found


@dataclass(frozen=True, slots=True)
class Observation:
    sample: Sample
    estimate: Estimate | None = None  # the newest to have arrived; it may be late, or never come
    stale: bool = False  # a newer sample is waiting, so the response to this one will not be obeyed


@dataclass(frozen=True, slots=True)
class Command:
    """What an experiment asks for until the next sample.

    With neither `output` nor `setpoint` the loop is left as it is. The first `output` takes it
    into manual, and acts from the PLC's next scan.
    """

    phase: Phase
    output: float | None = None
    setpoint: float | None = None
    wants_estimate: bool = False  # ignored while an earlier request is still being worked out
    progress: float = 0.0  # a guess from 0 to 1, for display


@dataclass(frozen=True, slots=True, eq=False)
class Request:
    """Slow arithmetic, for another process. The loop stays as it was last commanded.

    `work` is pickled at some later time, so it must not change. A new request cancels the last.
    """

    work: Callable[[], object]


@dataclass(frozen=True, slots=True)
class Result:
    """Of the newest request. Any number of samples may have come since that was made."""

    value: object


_Value = TypeVar("_Value")

# A part of an experiment, to be run with `yield from`.
Plan = Generator[Command | Request, Observation | Result, _Value]

# Primed with next(), whose command is not acted on; then sent every sample, and each result as it
# arrives. It responds to either with a command or a request, so one sample may get two commands.
# It returns its warnings, upon which the engine hands the loop back. It may raise Trip or NotReady.
Experiment = Generator[Command | Request, Observation | Result, tuple[str, ...]]


class Trip(Exception):
    """The test must stop now. The message tells an operator why."""


class NotReady(Exception):
    """The loop is in no state to be tested. The message says what to change."""
