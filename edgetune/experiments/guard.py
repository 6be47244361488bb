"""The guard: judges every sample and command, knowing nothing of the experiment."""

import math
from collections import deque
from dataclasses import replace
from itertools import pairwise
from statistics import fmean, median

from edgetune.control.record import Sample
from edgetune.diagnosis.sensor import FrozenSensorCheck, LimitCheck
from edgetune.experiments.protocol import Command, Setup, Trip
from edgetune.experiments.symptoms import ResponseCheck

SENSOR_RANGE = (-5.0, 105.0)  # % of span; a live transmitter reads a little past its ends
LOOK_AHEAD = 3  # samples: the time that a hand-back takes
LEAST_LATENCY = 0.5  # seconds that a server's copy of the output may lag
OUTPUT_TOLERANCE = 0.55  # % of span: a tag that holds whole percents rounds by half of one


class Guard:
    """Give `watch` every sample, and `permit` every command before it is written."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._limits = limits = setup.limits
        self._recent: deque[Sample] = deque(maxlen=5)
        self._out_of_range = LimitCheck(SENSOR_RANGE)
        self._pv_outside = LimitCheck(limits.pv)
        self._op_outside = LimitCheck(limits.op)
        self._freeze = FrozenSensorCheck()
        self._answer = ResponseCheck(setup)
        self._outputs: deque[tuple[float, float]] = deque()  # (when sent, value)
        self._strays = 0
        self._moved_setpoint = False

    def watch(self, sample: Sample) -> None:
        """Raise Trip if the test must stop."""
        if not math.isfinite(sample.pv):
            raise Trip("The PV is not a number (NaN or infinite).")
        if not math.isfinite(sample.op):
            raise Trip("The output reads as not a number (NaN or infinite).")
        self._recent.append(sample)
        self._check_sensor(sample.pv)
        self._check_pv_limits(sample.pv)
        self._check_approach()
        if self._outputs:
            self._check_following(sample)
        elif self._moved_setpoint:
            self._check_op_limits(sample.op)
        self._answer.watch(sample, testing=bool(self._outputs) or self._moved_setpoint)
        if sample.time >= self._limits.max_duration:
            raise Trip(f"The test reached its time limit of {self._limits.max_duration:g} s.")

    def permit(self, command: Command) -> Command:
        """The command as it may be written: inside the limits, and no faster than the rate."""
        for name, value in (("output", command.output), ("setpoint", command.setpoint)):
            if value is not None and not math.isfinite(value):
                raise Trip(f"The experiment's {name} is not a number (NaN or infinite).")
        if command.setpoint is not None:
            self._moved_setpoint = True
            command = replace(command, setpoint=_within(command.setpoint, self._limits.pv))
        if command.output is not None:
            command = replace(command, output=self._permit_output(command.output))
        return command

    def sent(self, time: float) -> None:
        """The last command permitted reached the PLC only now: a slow link is no stuck output."""
        if self._outputs:
            self._outputs[-1] = (time, self._outputs[-1][1])

    def _permit_output(self, wanted: float) -> float:
        if not self._recent:
            raise Trip("The experiment asked for an output before the loop had been read.")
        now = self._recent[-1]
        if not self._outputs:
            self._outputs.append((-math.inf, now.op))
        if self._limits.op_rate is not None:
            # A late poll earns no larger step: the valve would take it all at once.
            reach = self._limits.op_rate * self._setup.sample_time
            last = self._outputs[-1][1]
            wanted = _within(wanted, (last - reach, last + reach))
        output = _within(wanted, self._limits.op)
        self._outputs.append((now.time, output))
        return output

    def _check_sensor(self, pv: float) -> None:
        if self._out_of_range.confirms(pv):
            raise Trip(f"The PV is out of range, at {pv:.1f} % of span: check the sensor.")
        if self._freeze.confirms(pv):
            raise Trip(f"The PV is frozen at {pv:.1f} % of span: it had noise, and has none now.")

    def _check_pv_limits(self, pv: float) -> None:
        if self._pv_outside.confirms(pv):
            raise Trip(f"The PV passed {self._pv_outside.describe(pv)}.")

    def _check_approach(self) -> None:
        """Carry on the least of the last moves, so that no spike or single jump is a trend."""
        values = [sample.pv for sample in self._recent]
        moves = [after - before for before, after in pairwise(values)]
        if len(moves) < 4 or min(moves) * max(moves) <= 0:
            return
        pace = min(moves, key=abs)
        # A response that is levelling off goes less far than a straight line.
        easing = min(1.0, fmean(moves[2:]) / fmean(moves[:2]))
        level = median([values[-1], values[-2] + pace, values[-3] + 2 * pace])
        ahead = level + LOOK_AHEAD * pace * easing
        low, high = self._limits.pv
        if low <= values[-1] <= high and not low <= ahead <= high:
            raise Trip(f"The PV was about to pass {self._pv_outside.describe(ahead)}.")

    def _check_following(self, sample: Sample) -> None:
        """The output must lie among the commands that may still be on their way."""
        latency = max(2 * (self._setup.target.scan_time + self._setup.sample_time), LEAST_LATENCY)
        latency += sample.lag
        while len(self._outputs) > 1 and self._outputs[1][0] < sample.time - latency:
            self._outputs.popleft()
        asked = [value for _, value in self._outputs]
        follows = min(asked) - OUTPUT_TOLERANCE <= sample.op <= max(asked) + OUTPUT_TOLERANCE
        self._strays = 0 if follows else self._strays + 1
        if self._strays >= 2:
            raise Trip(
                f"The output does not follow the command: it is at {sample.op:.1f} % of span, "
                f"not {asked[-1]:.1f} %. Look for a clamp, an interlock or a wrong tag."
            )

    def _check_op_limits(self, op: float) -> None:
        if self._op_outside.confirms(op):
            raise Trip(f"The controller's output passed {self._op_outside.describe(op)}.")


def _within(value: float, bounds: tuple[float, float]) -> float:
    return min(max(value, bounds[0]), bounds[1])
