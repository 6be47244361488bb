"""The guard: judges every sample and command, knowing nothing of the experiment.

Invariants:

- No command that it permits lies outside the limits.
- All the commands of one sample together move the output by at most `op_rate` × `sample_time`.
- One isolated spike in a signal never trips it.
- It runs on the event loop, so an ordinary sample takes constant time, and no numpy.
"""

import math
from collections import deque
from itertools import pairwise

from edgetune.control.record import Sample
from edgetune.diagnosis.sensor import FrozenSensorCheck, LimitCheck
from edgetune.experiments.protocol import Command, Setup, Trip
from edgetune.experiments.symptoms import ResponseCheck

SENSOR_RANGE = (-5.0, 105.0)  # % of span; a live transmitter reads a little past its ends
TREND = 4  # moves of the PV in one direction
LOOK_AHEAD = 3  # samples: the time that a hand-back takes
LEAST_LATENCY = 0.5  # seconds that a server's copy of the output may lag
OUTPUT_TOLERANCE = 0.55  # % of span: a tag that holds whole percents rounds by half of one


class Guard:
    """Give `watch` every sample, and `permit` every command before it is written."""

    def __init__(self, setup: Setup) -> None:
        self._limits = limits = setup.limits
        self._latency = max(2 * (setup.target.scan_time + setup.sample_time), LEAST_LATENCY)
        # A late poll earns no larger step: the valve would take it all at once.
        self._stride = math.inf if limits.op_rate is None else limits.op_rate * setup.sample_time
        self._newest: Sample | None = None
        self._pvs: deque[float] = deque(maxlen=TREND + 1)
        self._streak = 0  # rises (+) or falls (−) of the PV in a row
        self._out_of_range = LimitCheck(SENSOR_RANGE)
        self._pv_outside = LimitCheck(limits.pv)
        self._op_outside = LimitCheck(limits.op)
        self._frozen = FrozenSensorCheck()
        self._response = ResponseCheck(setup)
        self._outputs: deque[float] = deque()  # each new one that the PLC may still show
        self._sent_at: deque[float] = deque()  # the time of each
        self._unsent = False  # the last command permitted had a new output
        self._moved_at, self._travel_left = -math.inf, 0.0
        self._strays = 0
        self._moved_setpoint = False

    def watch(self, sample: Sample) -> None:
        """Raise Trip if the test must stop."""
        pv = sample.pv
        if not math.isfinite(pv):
            raise Trip("The PV is not a number (NaN or infinite).")
        if not math.isfinite(sample.op):
            raise Trip("The output reads as not a number (NaN or infinite).")
        self._newest = sample
        if self._out_of_range.confirms(pv):
            raise Trip(f"The PV is out of range, at {pv:.1f} % of span: check the sensor.")
        if self._frozen.confirms(pv):
            raise Trip(f"The PV is frozen at {pv:.1f} % of span: it had noise, and has none now.")
        if self._pv_outside.confirms(pv):
            raise Trip(f"The PV passed {self._pv_outside.describe(pv)}.")
        self._check_approach(pv)
        if self._outputs:
            self._check_following(sample)
        elif self._moved_setpoint:
            self._check_op_limits(sample.op)
        self._response.watch(sample, self._moved_setpoint or bool(self._outputs))
        if sample.time >= self._limits.max_duration:
            raise Trip(f"The test reached its time limit of {self._limits.max_duration:g} s.")

    def permit(self, command: Command, time: float | None = None) -> Command:
        """The command as it may be written: inside the limits, and no faster than the rate.

        `time` is that of the sample in which it is given, by default the newest that was watched.
        """
        output, setpoint = command.output, command.setpoint
        if output is not None and not math.isfinite(output):
            raise Trip("The experiment's output is not a number (NaN or infinite).")
        if setpoint is not None:
            if not math.isfinite(setpoint):
                raise Trip("The experiment's setpoint is not a number (NaN or infinite).")
            self._moved_setpoint = True
            setpoint = _within(setpoint, self._limits.pv)
        self._unsent = False
        if output is not None:
            output = self._permit_output(output, time)
        if output == command.output and setpoint == command.setpoint:
            return command
        return Command(command.phase, output, setpoint, command.wants_estimate, command.progress)

    def sent(self, time: float) -> None:
        """The last command permitted reached the PLC only now: a slow link is no stuck output."""
        if self._unsent:
            self._sent_at[-1] = time

    def _permit_output(self, wanted: float, time: float | None) -> float:
        if self._newest is None:
            raise Trip("The experiment asked for an output before the loop had been read.")
        if not self._outputs:
            self._outputs.append(self._newest.op)
            self._sent_at.append(-math.inf)
        elif wanted == self._outputs[-1]:
            return wanted
        last, time = self._outputs[-1], self._newest.time if time is None else time
        travel = self._travel_left if time == self._moved_at else self._stride
        output = _within(_within(wanted, (last - travel, last + travel)), self._limits.op)
        self._moved_at, self._travel_left = time, max(0.0, travel - abs(output - last))
        if output != last:
            self._outputs.append(output)
            self._sent_at.append(self._newest.time)
            self._unsent = True
        return output

    def _check_approach(self, pv: float) -> None:
        """Extrapolate the least of the last moves, so that no spike or single jump is a trend."""
        pvs, streak = self._pvs, self._streak
        if not pvs or pv == pvs[-1]:
            streak = 0
        elif pv > pvs[-1]:
            streak = streak + 1 if streak > 0 else 1
        else:
            streak = streak - 1 if streak < 0 else -1
        self._streak = streak
        pvs.append(pv)
        if -TREND < streak < TREND:
            return
        low, high = self._limits.pv
        # The extrapolation ends between these two, so most trends need no more arithmetic.
        if low <= pv + LOOK_AHEAD * (pv - pvs[-2]) <= high and low <= pvs[-2] <= high:
            return
        moves = [after - before for before, after in pairwise(pvs)]
        pace = min(moves, key=abs)
        # A response that is levelling off goes less far than a straight line.
        easing = min(1.0, sum(moves[2:]) / sum(moves[:2]))
        # The middle one of the last three values, each carried forward to now at that pace.
        ahead = pvs[-2] + pace + LOOK_AHEAD * pace * easing
        if low <= pv <= high and not low <= ahead <= high:
            raise Trip(f"The PV was about to pass {self._pv_outside.describe(ahead)}.")

    def _check_following(self, sample: Sample) -> None:
        """The output must lie among the commands that may still be on their way."""
        outputs, sent_at = self._outputs, self._sent_at
        while len(outputs) > 1 and sent_at[1] < sample.time - (self._latency + sample.lag):
            outputs.popleft()
            sent_at.popleft()
        op, tolerance = sample.op, OUTPUT_TOLERANCE
        if (
            outputs[-1] - tolerance <= op <= outputs[-1] + tolerance
            or min(outputs) - tolerance <= op <= max(outputs) + tolerance
        ):
            self._strays = 0
            return
        self._strays += 1
        if self._strays >= 2:
            raise Trip(
                f"The output does not follow the command: it is at {op:.1f} % of span, "
                f"not {outputs[-1]:.1f} %. Look for a clamp, an interlock or a wrong tag."
            )

    def _check_op_limits(self, op: float) -> None:
        if self._op_outside.confirms(op):
            raise Trip(f"The controller's output passed {self._op_outside.describe(op)}.")


def _within(value: float, bounds: tuple[float, float]) -> float:
    low, high = bounds
    return low if value < low else high if value > high else value
