"""What an experiment sends to the other process, and what every decision sends back.

PV values and offsets of the input are deviations from the baseline, in % of span. Times are in
seconds. A side is +1 (toward a higher PV) or −1.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from edgetune.experiments.prediction.history import History

LEAST_REVIEW = 2  # ticks between forecasts


@dataclass(frozen=True)
class Memory:
    """What one forecast leaves for the next."""

    probe: float  # the size of the first move
    # The best model's step response:
    shape: int  # its row in the bank
    lag: int  # ticks
    gain: float
    tick: float
    length: int  # ticks


@dataclass(frozen=True)
class Snapshot:
    """The state of a test at one sample."""

    history: History
    memory: Memory | None
    sample_time: float
    noise: float  # the PV's standard deviation
    room: Mapping[int, float]  # how far the PV may go, by side
    headroom: Mapping[int, float]  # how far the input may go, by side
    rate: float  # the input's limit, in % of span per second
    first_direction: int
    response_time: float  # from the first move until the PV responded
    durations: tuple[float, ...]  # of the probe and of each half cycle so far
    largest_tested_move: float
    pv: float
    offset: float  # as last commanded
    longest_stall: float  # for which no command was obeyed
    latency: float  # that the result is expected to have, at most
    rests_meanwhile: bool  # the input goes to rest at the next sample, unless the result is first

    @property
    def review(self) -> int:
        """The fewest ticks after which the next decision can take the place of this one."""
        return max(LEAST_REVIEW, math.ceil((self.latency + self.sample_time) / self.history.tick))

    @property
    def least_room(self) -> float:
        return min(self.room.values())


@dataclass(frozen=True)
class Decision:
    """The part that is common to the results of all forecasts."""

    memory: Memory
    # Seconds for which it may be followed. They count from its arrival, or from the end of the
    # snapshot's latency if that is earlier.
    lifetime: float
