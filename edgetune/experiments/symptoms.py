"""Signs of a fault that take more than one sample to tell."""

import math
from array import array
from collections import deque
from statistics import fmean, median

from edgetune.control.record import Sample
from edgetune.control.signals import Despiker, scatter
from edgetune.experiments.protocol import Setup, Trip

SILENT_SHARE = 1 / 3  # of the time limit: no test could finish after so late an answer
WRONG_WAY_SHARE = 0.6  # of the PV's room: too far to wait and see if it is an inverse response


class ResponseCheck:
    """Follows the PV from the first move until it has clearly gone the way it was pushed, and
    from then on for deafness."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._despike = Despiker()
        self._before: deque[Sample] = deque(maxlen=200)
        self._rest: Sample | None = None
        self._noise = 0.0
        self._push = 0.0  # summed over time, so that a noisy output still shows its direction
        self._moves = array("d")
        self._next_review = 16
        self._answered = False
        self._deafness: LostResponseCheck | None = None

    def watch(self, sample: Sample, testing: bool) -> None:
        pv = self._despike(sample.pv)
        if not testing:
            self._before.append(sample)
        elif self._before:
            rest = self._rest or self._settle_rest()
            self._deafness = self._deafness or LostResponseCheck(self._setup, rest, self._noise)
            self._deafness.watch(sample.time, pv, sample.op)
            if not self._answered:
                self._follow(sample, pv, rest)

    def _settle_rest(self) -> Sample:
        values, last = [sample.pv for sample in self._before], self._before[-1]
        self._noise = scatter(values)
        self._rest = Sample(last.time, median(values[-20:]), last.sp, last.op)
        return self._rest

    def _follow(self, sample: Sample, pv: float, rest: Sample) -> None:
        self._push += self._setup.sign * (sample.op - rest.op)
        direction = math.copysign(1.0, self._push)
        low, high = self._setup.limits.pv
        self._moves.append(pv - rest.pv)
        along = direction * self._moves[-1]
        if along > max(3 * self._noise, 0.02 * min(high - rest.pv, rest.pv - low)):
            self._answered = True
            return
        room = rest.pv - low if direction > 0 else high - rest.pv
        clear = max(5 * self._noise, 0.1 * room)
        late = sample.time - rest.time > SILENT_SHARE * self._setup.limits.max_duration
        if -along > clear and (
            late or -along > WRONG_WAY_SHARE * room or self._has_settled(-direction)
        ):
            raise Trip(
                f"The PV answers with the wrong sign: it went {-along:.1f} % of span against the "
                "output's move. Check op_raises_pv, or look for a disturbance."
            )
        if late:
            raise Trip(
                f"The PV does not answer: no response in {sample.time - rest.time:.0f} s to an "
                f"output move of {abs(sample.op - rest.op):.1f} % of span. Check the valve and "
                "the sensor, or allow a larger move or more time."
            )

    def _has_settled(self, direction: float) -> bool:
        """An inverse response turns back; this has stood still for two thirds of its time."""
        count = len(self._moves)
        if count < self._next_review:
            return False
        self._next_review = count + count // 8
        size = count // 6
        sixths = [direction * fmean(self._moves[k * size : (k + 1) * size]) for k in range(2, 6)]
        return min(sixths) > 0.9 * max(sixths) and sixths[-1] > 0.97 * max(sixths)


class LostResponseCheck:
    """Tells a PV that has stopped answering, as when the valve sticks in the middle of a test.

    The PV's first clear move shows how large a push it needs, and how long it takes. It is deaf
    if it later lies flat through twice that push, which is enough to take up any backlash.
    """

    def __init__(self, setup: Setup, rest: Sample, noise: float) -> None:
        low, high = setup.limits.pv
        room = min(high - rest.pv, rest.pv - low)
        self._rest = rest
        self._clear = max(6 * noise, 0.1 * room)
        self._flat = max(2 * noise, 0.02 * room)
        self._least_spell = max(10 * setup.sample_time, 0.01 * setup.limits.max_duration)
        self._push = 0.0
        self._spell: float | None = None  # seconds, once the PV has answered
        self._began, self._count, self._pv_sum, self._op_sum = 0.0, 0, 0.0, 0.0  # of this spell
        self._means: list[tuple[float, float]] = []  # (PV, output) of each spell that lay flat

    def watch(self, time: float, pv: float, op: float) -> None:
        if self._spell is None:
            self._push = max(self._push, abs(op - self._rest.op))
            if abs(pv - self._rest.pv) > self._clear and self._push:
                self._spell = max(time - self._rest.time, self._least_spell)
            return
        if not self._count:
            self._began, self._pv_sum, self._op_sum = time, 0.0, 0.0
        self._count += 1
        self._pv_sum += pv
        self._op_sum += op
        if time - self._began >= self._spell:
            count, self._count = self._count, 0
            self._judge(self._pv_sum / count, self._op_sum / count)

    def _judge(self, pv: float, op: float) -> None:
        if any(abs(pv - earlier) > self._flat for earlier, _ in self._means):
            self._means.clear()
        self._means.append((pv, op))
        # What the first spell's output did may be over already, and the last two's still to come.
        outputs = [output for _, output in self._means[1:-2]]
        if outputs and (swing := max(outputs) - min(outputs)) >= 2 * self._push:
            raise Trip(
                f"The PV does not answer any more: it lay still through an output move of "
                f"{swing:.1f} % of span. Check the valve and the sensor."
            )
