"""Signs of a fault that take more than one sample to tell."""

import math
from array import array
from collections import deque
from statistics import median

from edgetune.control.record import Sample
from edgetune.control.signals import Despiker, scatter
from edgetune.experiments.protocol import Setup, Trip

SILENT_SHARE = 1 / 3  # of the time limit: no test could finish after so late a response
WRONG_WAY_SHARE = 0.6  # of the PV's room: too far to wait and see if it is an inverse response


class ResponseCheck:
    """Trips if the PV does not respond to the first move, goes the wrong way, or stops later."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._despike = Despiker()
        self._before: deque[Sample] = deque(maxlen=200)
        self._baseline: Sample | None = None
        self._noise = 0.0
        self._push = 0.0  # summed over time, so that a noisy output still shows its direction
        self._sums = array("d", [0.0])  # running sums of the PV's deviation
        self._next_review = 16
        self._responded = False
        self._lost: LostResponseCheck | None = None

    def watch(self, sample: Sample, testing: bool) -> None:
        pv = self._despike(sample.pv)
        if not testing:
            self._before.append(sample)
        elif self._before:
            baseline = self._baseline or self._measure_baseline()
            self._lost = self._lost or LostResponseCheck(self._setup, baseline, self._noise)
            self._lost.watch(sample.time, pv, sample.op)
            if not self._responded:
                self._follow(sample, pv, baseline)

    def _measure_baseline(self) -> Sample:
        values, last = [sample.pv for sample in self._before], self._before[-1]
        self._noise = scatter(values)
        self._baseline = Sample(last.time, median(values[-20:]), last.sp, last.op)
        return self._baseline

    def _follow(self, sample: Sample, pv: float, baseline: Sample) -> None:
        self._push += self._setup.sign * (sample.op - baseline.op)
        direction = math.copysign(1.0, self._push)
        low, high = self._setup.limits.pv
        self._sums.append(self._sums[-1] + pv - baseline.pv)
        along = direction * (pv - baseline.pv)
        if along > max(3 * self._noise, 0.02 * min(high - baseline.pv, baseline.pv - low)):
            self._responded = True
            return
        room = baseline.pv - low if direction > 0 else high - baseline.pv
        clear = max(5 * self._noise, 0.1 * room)
        late = sample.time - baseline.time > SILENT_SHARE * self._setup.limits.max_duration
        if -along > clear and (
            late or -along > WRONG_WAY_SHARE * room or self._has_settled(-direction)
        ):
            raise Trip(
                f"The PV answers with the wrong sign: it went {-along:.1f} % of span against the "
                "output's move. Check op_raises_pv, or look for a disturbance."
            )
        if late:
            raise Trip(
                f"The PV does not answer: no response in {sample.time - baseline.time:.0f} s to an "
                f"output move of {abs(sample.op - baseline.op):.1f} % of span. Check the valve and "
                "the sensor, or allow a larger move or more time."
            )

    def _has_settled(self, direction: float) -> bool:
        """Whether the PV was constant for two thirds of the time, unlike an inverse response."""
        sums, count = self._sums, len(self._sums) - 1
        if count < self._next_review:
            return False
        self._next_review = count + count // 8
        size = count // 6
        sixths = [direction * (sums[(k + 1) * size] - sums[k * size]) for k in range(2, 6)]
        return min(sixths) > 0.9 * max(sixths) and sixths[-1] > 0.97 * max(sixths)


class LostResponseCheck:
    """Tells a PV that has stopped responding, as when the valve sticks in the middle of a test.

    The PV's first clear move shows how large a push it needs, and how long it takes. The response
    is lost if the PV later stays constant while the output moves twice as far, which is enough to
    take up any backlash.
    """

    def __init__(self, setup: Setup, baseline: Sample, noise: float) -> None:
        low, high = setup.limits.pv
        room = min(high - baseline.pv, baseline.pv - low)
        self._baseline = baseline
        self._clear = max(6 * noise, 0.1 * room)
        self._flat = max(2 * noise, 0.02 * room)
        self._least_interval = max(10 * setup.sample_time, 0.01 * setup.limits.max_duration)
        self._push = 0.0
        self._interval: float | None = None  # seconds, once the PV has responded
        self._began, self._count, self._pv_sum, self._op_sum = 0.0, 0, 0.0, 0.0  # of this interval
        self._means: list[tuple[float, float]] = []  # (PV, output) of each interval that lay flat

    def watch(self, time: float, pv: float, op: float) -> None:
        if self._interval is None:
            self._push = max(self._push, abs(op - self._baseline.op))
            if abs(pv - self._baseline.pv) > self._clear and self._push:
                self._interval = max(time - self._baseline.time, self._least_interval)
            return
        if not self._count:
            self._began, self._pv_sum, self._op_sum = time, 0.0, 0.0
        self._count += 1
        self._pv_sum += pv
        self._op_sum += op
        if time - self._began >= self._interval:
            count, self._count = self._count, 0
            self._judge(self._pv_sum / count, self._op_sum / count)

    def _judge(self, pv: float, op: float) -> None:
        if any(abs(pv - earlier) > self._flat for earlier, _ in self._means):
            self._means.clear()
        self._means.append((pv, op))
        # The effect of the first interval's output may be over, and of the last two still to come.
        outputs = [output for _, output in self._means[1:-2]]
        if outputs and (swing := max(outputs) - min(outputs)) >= 2 * self._push:
            raise Trip(
                f"The PV does not answer any more: it lay still through an output move of "
                f"{swing:.1f} % of span. Check the valve and the sensor."
            )
