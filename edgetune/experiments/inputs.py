"""What an experiment moves: the output in manual, or the setpoint in automatic.

An offset is the input's distance from its baseline in % of span, signed so that more raises the
PV. A side is +1 (toward a higher PV) or −1. However many commands one sample gets, together they
move the input no further than its rate allows in one sample.
"""

import math
from collections.abc import Mapping
from typing import Protocol

from edgetune.control.pid import Pid
from edgetune.control.record import Sample
from edgetune.experiments.listening import Start
from edgetune.experiments.protocol import Setup

OP_MARGIN = 0.03  # of the output's room: a tag's rounding must not carry it past a limit
SP_SHARE = 0.9  # of the room between the setpoint and a PV limit
UNKNOWN_GAIN = 10.0  # assumed of a controller that gives no sign of its own
GOVERNED = 0.85  # of the output's headroom: the rest is for the PV's own motion
SPENT = 0.95  # of that share
KICK_SHARE = 0.45  # of the output's headroom


class ManipulatedInput(Protocol):
    rate: float  # the fastest that it may move, in % of span per second
    headroom: Mapping[int, float]  # the largest offset to each side
    successor: Pid | None  # the controller that takes it over at the hand-back, if that is known

    def read(self, sample: Sample) -> float:
        """Its offset, as the PLC reports it."""

    def spent_side(self, sample: Sample) -> int:
        """The side to which more pushing would wind the output up to a limit, or 0."""

    def toward(self, wanted: float, offset: float, sample: Sample) -> float:
        """The next offset on the way from `offset` to `wanted`."""

    def positions(self, offset: float) -> tuple[float | None, float | None]:
        """The output and the setpoint to ask for; None for the one that it leaves alone."""


class OutputInput:
    """The controller's output, in manual."""

    def __init__(self, setup: Setup, start: Start) -> None:
        self._sign, self._baseline = setup.sign, start.baseline.op
        low, high = setup.limits.op
        self.rate = setup.limits.op_rate or math.inf
        self.headroom: Mapping[int, float] = {
            setup.sign: max(0.0, (1 - OP_MARGIN) * (high - self._baseline)),
            -setup.sign: max(0.0, (1 - OP_MARGIN) * (self._baseline - low)),
        }
        self.successor = setup.present if setup.automatic else None
        self._stride = self.rate * setup.sample_time
        self._moved_at, self._travel_left = -math.inf, 0.0

    def read(self, sample: Sample) -> float:
        return self._sign * (sample.op - self._baseline)

    def spent_side(self, sample: Sample) -> int:
        return 0

    def toward(self, wanted: float, offset: float, sample: Sample) -> float:
        if wanted == offset and -self.headroom[-1] <= wanted <= self.headroom[1]:
            return offset
        travel = self._travel_left if sample.time == self._moved_at else self._stride
        wanted = min(max(wanted, -self.headroom[-1]), self.headroom[1])
        allowed = min(max(wanted, offset - travel), offset + travel)
        self._moved_at, self._travel_left = sample.time, max(0.0, travel - abs(allowed - offset))
        return allowed

    def positions(self, offset: float) -> tuple[float | None, float | None]:
        return self._baseline + self._sign * offset, None


class SetpointInput:
    """The setpoint, in automatic. It is held back to keep the output inside its limits too."""

    successor: Pid | None = None

    def __init__(self, setup: Setup, start: Start) -> None:
        self._setup, self._baseline = setup, start.sample.sp
        self._output = OutputInput(setup, start)
        # The gain of a controller whose tuning cannot be read shows in how it passes on noise.
        self._kick = _kick(setup.present or Pid(start.baseline.noise_gain or UNKNOWN_GAIN), setup)
        self.rate = self._output.rate / self._kick
        self.headroom: Mapping[int, float] = {side: self._headroom(side) for side in (1, -1)}
        # How far the controller's output may be driven, leaving room for its noise.
        self.output_headroom = {
            side: max(0.0, GOVERNED * headroom - 3 * start.baseline.op_noise)
            for side, headroom in self._output.headroom.items()
        }
        self._moved_at = -math.inf

    def _headroom(self, side: int) -> float:
        low, high = self._setup.limits.pv
        room = high - self._baseline if side > 0 else self._baseline - low
        output = self._output.headroom
        widest = max(output.values())
        # A controller swings its output both ways after a step, and needs room to do it, the
        # more so on an unstable plant. Only the end of the output's range cannot be passed.
        passable = [output[end] for end in (1, -1) if not self._saturates(end)]
        step = KICK_SHARE * min([widest, *passable]) / self._kick
        if self._saturates(side):
            step *= output[side] / widest
        return max(0.0, min(SP_SHARE * room, step))

    def _saturates(self, side: int) -> bool:
        low, high = self._setup.limits.op
        return high >= 100 if side * self._setup.sign > 0 else low <= 0

    def read(self, sample: Sample) -> float:
        return sample.sp - self._baseline

    def spent_side(self, sample: Sample) -> int:
        output = self._output.read(sample)
        side = 1 if output > 0 else -1
        return side if side * output >= SPENT * self.output_headroom[side] > 0 else 0

    def toward(self, wanted: float, offset: float, sample: Sample) -> float:
        sample_time, scan_time = self._setup.sample_time, self._setup.target.scan_time
        since = sample.time - self._moved_at
        if not since or since < scan_time + sample.lag - sample_time / 2:
            return offset  # the last move's kick cannot be seen yet
        output = self._output.read(sample)
        highest = offset + (self.output_headroom[1] - output) / self._kick
        lowest = offset - (self.output_headroom[-1] + output) / self._kick
        wanted = min(max(wanted, -self.headroom[-1]), self.headroom[1])
        if wanted == offset and lowest <= offset <= highest:
            return offset
        # Holding back may undo the test's own move, but never fights the controller beyond that.
        governed = min(max(wanted, min(lowest, max(offset, 0.0))), max(highest, min(offset, 0.0)))
        stride = self.rate * max(sample_time, scan_time)
        allowed = min(max(governed, offset - stride), offset + stride)
        if allowed != offset:
            self._moved_at = sample.time
        return allowed

    def positions(self, offset: float) -> tuple[float | None, float | None]:
        return None, self._baseline + offset


def _kick(pid: Pid, setup: Setup) -> float:
    """The output's response to a unit setpoint step, by the time that it can be taken back."""
    target = setup.target
    derivative = target.d_weight * abs(pid.td) / (pid.tf + target.scan_time)
    integral = 2 * (target.scan_time + setup.sample_time) / pid.ti
    return max(abs(pid.kc) * (target.p_weight + derivative + integral), 1e-9)
