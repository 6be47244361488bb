"""What an experiment moves: the output in manual, or the setpoint in automatic.

A level is the lever's distance from rest in % of span, signed so that more raises the PV.
"""

import math
from typing import Protocol

import numpy as np

from edgetune.control.pid import Pid
from edgetune.control.record import Sample
from edgetune.control.signals import scatter
from edgetune.experiments.listening import Rest
from edgetune.experiments.protocol import Setup

OP_MARGIN = 0.03  # of the room: a tag's rounding must not carry the output past a limit
SP_REACH = 0.9  # of the room between the setpoint and a PV limit
UNKNOWN_GAIN = 10.0  # assumed of a controller that gives no sign of its own
GOVERNED = 0.85  # of the output's room: the rest is for the PV's own motion
SPENT = 0.95  # of that
KICK_SHARE = 0.45  # of the output's room


class Lever(Protocol):
    @property
    def rate(self) -> float:
        """The fastest that it may move, in % of span a second."""

    @property
    def successor(self) -> Pid | None:
        """The controller that takes over the lever on hand-back, if one does and is known."""

    def reach(self, side: int) -> float:
        """How far it may go to raise (+1) or lower (−1) the PV."""

    def read(self, sample: Sample) -> float:
        """Its level, as the PLC reports it."""

    def is_spent(self, side: int, sample: Sample) -> bool:
        """Whether to go on pushing would wind the output up to a limit."""

    def toward(self, wanted: float, level: float, sample: Sample) -> float:
        """The next level on the way from `level` to `wanted`."""

    def positions(self, level: float) -> tuple[float | None, float | None]:
        """The output and the setpoint to ask for; None for the one that it leaves alone."""


class OutputLever:
    def __init__(self, setup: Setup, rest: Rest) -> None:
        self._setup = setup
        self._rest = rest.op

    @property
    def rate(self) -> float:
        return self._setup.limits.op_rate or math.inf

    @property
    def successor(self) -> Pid | None:
        return self._setup.present if self._setup.automatic else None

    def reach(self, side: int) -> float:
        low, high = self._setup.limits.op
        room = high - self._rest if side * self._setup.sign > 0 else self._rest - low
        return max(0.0, (1 - OP_MARGIN) * room)

    def read(self, sample: Sample) -> float:
        return self._setup.sign * (sample.op - self._rest)

    def is_spent(self, side: int, sample: Sample) -> bool:
        return False

    def toward(self, wanted: float, level: float, sample: Sample) -> float:
        stride = self.rate * self._setup.sample_time
        wanted = min(max(wanted, -self.reach(-1)), self.reach(1))
        return min(max(wanted, level - stride), level + stride)

    def positions(self, level: float) -> tuple[float | None, float | None]:
        return self._rest + self._setup.sign * level, None


class SetpointLever:
    """Keeps the controller's output inside its limits too, by holding the setpoint back."""

    successor = None

    def __init__(self, setup: Setup, rest: Rest) -> None:
        self._setup = setup
        self._rest = rest.last.sp
        self._output = OutputLever(setup, rest)
        self._kick = _kick(setup.present or _overheard(rest), setup)
        self._op_noise = scatter([sample.op for sample in rest.samples])
        self._moved_at = -math.inf

    @property
    def rate(self) -> float:
        return self._output.rate / self._kick

    def reach(self, side: int) -> float:
        low, high = self._setup.limits.pv
        room = high - self._rest if side > 0 else self._rest - low
        widest = max(self._output.reach(1), self._output.reach(-1))
        # A controller swings its output both ways after a step, and needs room to do it, the
        # more so on an unstable plant. Only the end of the output's range cannot be passed.
        passable = [self._output.reach(end) for end in (1, -1) if not self._saturates(end)]
        step = KICK_SHARE * min([widest, *passable]) / self._kick
        if self._saturates(side):
            step *= self._output.reach(side) / widest
        return max(0.0, min(SP_REACH * room, step))

    def _saturates(self, side: int) -> bool:
        low, high = self._setup.limits.op
        return high >= 100 if side * self._setup.sign > 0 else low <= 0

    def read(self, sample: Sample) -> float:
        return sample.sp - self._rest

    def is_spent(self, side: int, sample: Sample) -> bool:
        return side * self._output.read(sample) >= SPENT * self.headroom(side) > 0

    def headroom(self, side: int) -> float:
        """How far the controller's output may be driven, leaving room for its noise."""
        return max(0.0, GOVERNED * self._output.reach(side) - 3 * self._op_noise)

    def toward(self, wanted: float, level: float, sample: Sample) -> float:
        sample_time, scan_time = self._setup.sample_time, self._setup.target.scan_time
        if sample.time - self._moved_at < scan_time + sample.lag - sample_time / 2:
            return level  # the last move's kick is not yet to be seen
        wanted = min(max(wanted, -self.reach(-1)), self.reach(1))
        output, stride = self._output.read(sample), self.rate * max(sample_time, scan_time)
        highest = level + (self.headroom(1) - output) / self._kick
        lowest = level - (self.headroom(-1) + output) / self._kick
        # Holding back may undo the test's own move, but never fights the controller beyond that.
        governed = min(max(wanted, min(lowest, max(level, 0.0))), max(highest, min(level, 0.0)))
        allowed = min(max(governed, level - stride), level + stride)
        if allowed != level:
            self._moved_at = sample.time
        return allowed

    def positions(self, level: float) -> tuple[float | None, float | None]:
        return None, self._rest + level


def _overheard(rest: Rest) -> Pid:
    """The gain of a controller whose tuning cannot be read, from how it passes on noise."""
    pv, op = (scatter(moves) for moves in np.diff([(s.pv, s.op) for s in rest.samples], axis=0).T)
    return Pid(op / pv if op and pv else UNKNOWN_GAIN)


def _kick(pid: Pid, setup: Setup) -> float:
    """The output's answer to a unit setpoint step, by the time that it can be taken back."""
    target = setup.target
    derivative = target.d_weight * abs(pid.td) / (pid.tf + target.scan_time)
    integral = 2 * (target.scan_time + setup.sample_time) / pid.ti
    return max(abs(pid.kc) * (target.p_weight + derivative + integral), 1e-9)
