"""A goal in numbers: the bounds that a tuning must keep, and the cost that ranks it."""

import math

import numpy as np

from edgetune.control.margins import ultimate
from edgetune.control.model import Complexes, Floats, Ultimate
from edgetune.control.sampled import direction, static_gain
from edgetune.tuning.assessment import Evaluator, Figures
from edgetune.tuning.goal import Aim, Goal

PLAUSIBLE_ALLOWANCE = 1.1  # on no plausible model may the peak pass the bound by more than this
TOLERANCE = 1.005  # so that a tuning on a bound is not rejected for its last digit
OVERSHOOT_TOLERANCE = 0.2  # %
# Tracking alone would do away with integral action on an integrator, so loads count a little.
LOAD_SHARE = 0.15
LEVEL_SWING = 2.0  # averaging control lets a load of 1 % move the level by this many %


class Criteria:
    def __init__(self, evaluator: Evaluator, goal: Goal) -> None:
        self.evaluator, self.goal = evaluator, goal
        self.ultimate = ultimate(evaluator.model, evaluator.target.scan_time) or self._fastest()
        self.plausible_peak = PLAUSIBLE_ALLOWANCE * goal.ms
        self.closed_loop_time = goal.closed_loop_time or self._natural_time()
        self._wanted = self._wanted_response()

    @property
    def matches_response(self) -> bool:
        """Whether the aim is a given response rather than the least error."""
        return self.goal.aim in (Aim.LAMBDA, Aim.LEVEL)

    def mismatch(self, loop: Complexes) -> Floats:
        """RMS distance of each loop's step response from the wanted one, over its time constant."""
        error = np.abs(loop / (1 + loop) - self._wanted) / self.evaluator.loops.omega
        return np.asarray(
            np.sqrt(error**2 @ self.evaluator.bandwidths / math.pi / self.closed_loop_time)
        )

    def costs(self, gains: Floats, figures: list[Figures]) -> Floats:
        """Lower is better, and a ratio of costs is a ratio of merit."""
        load = np.array([each.load_iae for each in figures])
        if self.goal.aim is Aim.LOAD:
            return load
        if self.goal.aim is Aim.SETPOINT:
            return tracking_cost(np.array([each.setpoint_iae for each in figures]), load)
        loops = self.evaluator.loops
        cost = matching_cost(self.mismatch(loops.loop(loops.controllers(gains))))
        return np.where(np.isfinite(load), cost, np.inf)

    def overshoots(self, figures: Figures) -> bool:
        allowed = self.goal.overshoot + OVERSHOOT_TOLERANCE
        return self.goal.aim is Aim.SETPOINT and figures.overshoot > allowed

    def objection(self, figures: Figures) -> str | None:
        """Why a tuning with these figures may not be proposed, if it may not."""
        goal, peak, worst = self.goal, figures.margins.peak, figures.peak_interval[1]
        if not figures.margins.stable:
            return "the loop would be unstable"
        if peak > TOLERANCE * goal.ms:
            return f"its peak sensitivity is {peak:.2f}, above the bound of {goal.ms:g}"
        if math.isinf(worst):
            return "the loop would be unstable on a model that the record does not rule out"
        if worst > TOLERANCE * self.plausible_peak:
            return (
                f"its peak sensitivity reaches {worst:.2f} on a model that the record does not "
                f"rule out, where {self.plausible_peak:.2f} is allowed"
            )
        if figures.op_noise > TOLERANCE * goal.max_op_noise:
            return (
                f"its output noise is {figures.op_noise:.3g}, "
                f"above the limit of {goal.max_op_noise:g}"
            )
        return None

    def _fastest(self) -> Ultimate:
        """A scale for the search where the plant has no ultimate point."""
        model = self.evaluator.model
        period = 8 * (model.delay + self.evaluator.target.scan_time)
        size = abs(model.response(np.array([math.tau / period]))[0])
        return Ultimate(direction(model) / float(size), period)

    def _natural_time(self) -> float:
        if self.goal.aim is not Aim.LEVEL:
            return self.ultimate.tu  # two to four apparent delays
        omega = math.tau / self.ultimate.tu / 8
        slope = omega * float(abs(self.evaluator.model.response(np.array([omega]))[0]))
        # Critically damped, a level that ramps at `slope` peaks at slope·λ/e.
        return min(max(math.e * LEVEL_SWING / slope, 2 * self.ultimate.tu), 1000 * self.ultimate.tu)

    def _wanted_response(self) -> Complexes:
        """Lambda tuning's closed loop: one pole, or two where the plant does not settle itself."""
        model, lag = self.evaluator.model, self.closed_loop_time
        s = 1j * self.evaluator.loops.omega
        delay = model.delay + self.evaluator.target.scan_time / 2
        delay += sum(1 / zero.real for zero in np.roots(model.num) if zero.real > 0)
        settles = 0 < direction(model) * static_gain(model) < math.inf
        if settles and self.goal.aim is Aim.LEVEL:
            settles = model.den[-2:][0] / model.den[-1] < 4 * lag
        if settles:
            return np.asarray(np.exp(-delay * s) / (1 + lag * s))
        return np.asarray(np.exp(-delay * s) * (1 + (2 * lag + delay) * s) / (1 + lag * s) ** 2)


def tracking_cost(setpoint_iae: Floats, load_iae: Floats) -> Floats:
    return np.asarray(setpoint_iae ** (1 - LOAD_SHARE) * load_iae**LOAD_SHARE)


def matching_cost(mismatch: Floats) -> Floats:
    """Mismatches of a few percent are all as good as none."""
    return np.hypot(mismatch, 0.05)
