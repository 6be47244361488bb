"""The best tuning for a goal, searched for in the target's own form.

A coarse grid finds the stable region, and sequential quadratic programming refines its best
point. A point is the logarithm of (kc, ti) or (kc, ti, td), relative to the ultimate point.

Invariants:
- Keeping the bounds comes before cost: rows are compared by (excess, cost).
- The bounds that SLSQP sees do not tell a stable loop from an unstable one. So each run is held
  within a trust region, and its result is accepted only after Nyquist's test.
- The returned setting is judged after rounding, as the tags will hold it.
"""

import itertools
import math
from functools import lru_cache

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, minimize

from edgetune.control.frequency import blocks, clearance, gains_of
from edgetune.control.model import Floats
from edgetune.control.pid import Setting
from edgetune.tuning.criteria import Criteria, matching_cost, tracking_cost
from edgetune.tuning.goal import Aim, Terms
from edgetune.tuning.transients import Transients

GAINS = np.geomspace(0.004, 1.6, 15)
INTEGRAL_TIMES = np.geomspace(0.06, 60, 11)
DERIVATIVE_TIMES = np.array([0.03, 0.1, 0.25, 0.6])
SHORTLIST = 24
TRUST_RADIUS = 0.9  # of one refinement, small enough not to jump across the stability limit
LEAST_RADIUS = 0.05
STEP_SHARES = np.array([[0.98], [0.9], [0.5], [0.0]])
LOWEST, HIGHEST = np.log([1e-6, 0.01, 0.002]), np.log([30.0, 1e4, 5.0])
BOUND_TOLERANCE = 1e-3  # how far a bound may be passed
DIFFERENCE = 1e-5
BANDS = 40  # the peak is bounded in each of so many bands, which keeps the constraints smooth
# The factors tried on each value, in turn, until the tags can hold an admissible setting.
ROUNDING_FACTORS = (
    (1.0, 0.99, 1.01, 0.97, 1.03),
    (1.0, 0.93, 1.07, 0.85, 1.18, 0.7, 1.4, 0.5, 2.0),
)
BACK_OFF_FACTORS = tuple(0.6**power for power in range(-2, 12))


def optimise(criteria: Criteria) -> Setting | None:
    """The best setting that the tags can hold. It is the least bad one if none is admissible."""
    search = _Search(criteria, _has_derivative(criteria))
    options = [search.stored()]
    if search.derivative:
        options.append(_Search(criteria, derivative=False).stored())
    found = [option for option in options if option]
    return min(found, key=lambda option: option[0])[1] if found else None


def ideal_gains(criteria: Criteria) -> Floats | None:
    """The optimum as one row of gains, before any rounding; None if the bounds cannot be kept."""
    search = _Search(criteria, _has_derivative(criteria))
    point = search.best()
    if point is None:
        return None
    gains = search.gains(point[None])
    return gains if search.merit(gains)[0][0] == 0 else None


def _has_derivative(criteria: Criteria) -> bool:
    goal = criteria.goal
    wanted = goal.terms is Terms.PID and goal.aim is not Aim.LEVEL
    return wanted and criteria.evaluator.target.has_derivative


class _Search:
    def __init__(self, criteria: Criteria, derivative: bool) -> None:
        self.criteria, self.derivative = criteria, derivative
        self.evaluator, self.goal, self.loops = (
            criteria.evaluator,
            criteria.goal,
            criteria.evaluator.loops,
        )
        ultimate = criteria.ultimate
        self._scale = np.array([ultimate.ku, ultimate.tu, ultimate.tu])[: 2 + derivative]
        self._bands = np.linspace(0, len(self.loops.omega), BANDS, endpoint=False).astype(int)

    def own(self, points: Floats) -> list[list[float]]:
        """(kc, ti, td) in the target's own form."""
        values = np.zeros((len(points), 3))
        values[:, : len(self._scale)] = np.exp(points) * self._scale
        return list(values.tolist())

    def gains(self, points: Floats) -> Floats:
        return gains_of(self.evaluator.target.pid(*values) for values in self.own(points))

    def best(self) -> Floats | None:
        """The optimum, before rounding; None if no stable start was found."""
        point = self._seed()
        if point is None:
            return None
        radius = TRUST_RADIUS
        for _ in range(10):
            refined = self._refine(point, radius)
            # If the result is outside the bounds, a part of the step may still be better.
            trials = np.vstack([refined, point + STEP_SHARES * (refined - point)])
            moved = trials[self._winner(self.gains(trials))]
            distance = np.abs(refined - point).max()
            if (moved == refined).all() and distance < 0.95 * radius:
                return np.asarray(moved)
            if (
                moved == point
            ).all():  # it crossed the stability limit, or there is nothing to gain
                if distance < LEAST_RADIUS:
                    break
                radius = distance / 3
            point = moved
        return point

    def stored(self) -> tuple[tuple[float, float], Setting] | None:
        """The best setting near the optimum that the tags can hold, and its merit."""
        point = self.best()
        if point is None:
            return None
        kc, ti, td = self.own(point[None])[0]
        stages = [
            [(1.0, 1.0, 1.0)],
            *(itertools.product(each, repeat=3) for each in ROUNDING_FACTORS),
        ]
        stages.append(
            itertools.product(BACK_OFF_FACTORS, [1 / r for r in BACK_OFF_FACTORS], (1.0, 0.5))
        )
        found = []
        for stage, factors in enumerate(stages):
            held = (self.evaluator.target.stored(kc * p, ti * i, td * d) for p, i, d in factors)
            settings = list(dict.fromkeys(s for s in held if s and s.kc and 0 < s.ti < math.inf))
            if not settings:
                continue
            excess, cost = self.merit(gains_of(setting.runs for setting in settings))
            first = np.lexsort((cost, excess))[0]
            best = settings[first]
            found.append(((float(excess[first]), float(cost[first])), best))
            near = np.allclose((best.kc, best.ti, best.td), (kc, ti, td), rtol=0.04 * stage + 1e-3)
            if near and (excess[first] == 0 or self.evaluator.target.rounding is None):
                break
        return min(found, key=lambda option: option[0], default=None)

    def merit(self, gains: Floats) -> tuple[Floats, Floats]:
        """How far each row passes the bounds, and its cost; infinite for an unstable loop."""
        excess = self._excess(gains, self.loops.peaks(gains))
        cost = np.full(len(gains), np.inf)
        stable = np.isfinite(excess)
        if stable.any():
            transients = self.evaluator.transients(gains[stable & (excess <= excess.min() + 0.2)])
            cost[stable] = self._cost(gains[stable], transients)
        return excess, cost

    def _winner(self, gains: Floats) -> int:
        """The row that passes the bounds least, and among equals costs least."""
        excess, cost = self.merit(gains)
        return int(np.lexsort((cost, excess))[0])

    def _excess(self, gains: Floats, peaks: Floats) -> Floats:
        """The largest share by which each row passes a bound; 0 where it keeps them all."""
        noise = np.zeros(len(gains))
        stable = np.flatnonzero(np.isfinite(peaks[:, 0]))
        for rows in blocks(len(stable), len(self.loops.omega)):
            controllers = self.loops.controllers(gains[stable[rows]])
            noise[stable[rows]] = self.evaluator.op_noise(controllers, self.loops.loop(controllers))
        worst = np.minimum(peaks.max(axis=1), 1e3) / self.criteria.plausible_peak
        ratios = np.max([peaks[:, 0] / self.goal.ms, worst, noise / self.goal.max_op_noise], axis=0)
        return np.where(ratios > 1 + 2 * BOUND_TOLERANCE, ratios - 1, 0.0)

    def _seed(self) -> Floats | None:
        """The best point of a coarse grid; None if every one is unstable."""
        axes = [GAINS, INTEGRAL_TIMES, DERIVATIVE_TIMES][: len(self._scale)]
        points = np.log(np.array(list(itertools.product(*axes))))
        gains = self.gains(points)
        excess = self._excess(gains, self.loops.peaks(gains, slice(1)))
        if np.isinf(excess.min()):
            return None
        if self.criteria.matches_response:
            rough_cost = self.criteria.mismatch(self.loops.loop(self.loops.controllers(gains)))
        else:
            rough_cost = np.abs(gains[:, 1] / gains[:, 0])  # the integrated error after a load step
        order = np.lexsort((rough_cost, excess))
        # The best by that cost, and a few gentler ones in case the plausible models disagree.
        gentler = np.geomspace(SHORTLIST, max(SHORTLIST, np.sum(excess == 0)), 12).astype(int) - 1
        shortlist = order[np.union1d(np.arange(SHORTLIST), gentler)]
        admissible = shortlist[excess[shortlist] == 0]
        if (row := self._cheapest_robust(gains[admissible])) is not None:
            return np.asarray(points[admissible[row]])
        return np.asarray(points[shortlist[self._winner(gains[shortlist])]])

    def _cheapest_robust(self, gains: Floats) -> int | None:
        """The row of least cost that keeps the bounds on every plausible model, if one does."""
        if not len(gains):
            return None
        order = np.argsort(self._cost(gains, self.evaluator.transients(gains)))
        for rows in blocks(len(order), self.loops.plants.size):
            some = gains[order[rows]]
            if (robust := self._excess(some, self.loops.peaks(some)) == 0).any():
                return int(order[rows][np.argmax(robust)])
        return None

    def _cost(self, gains: Floats, transients: Transients) -> Floats:
        if self.criteria.matches_response:
            loop = self.loops.loop(self.loops.controllers(gains))
            return np.log(matching_cost(self.criteria.mismatch(loop)))
        if self.goal.aim is Aim.LOAD:
            return np.log(transients.load_iae(gains))
        steps = transients.figures(gains)
        # A penalty, not a bound: with the full setpoint on its P term an integrator must overshoot.
        beyond = np.logaddexp(0, 20 * (steps.overshoot - self.goal.overshoot)) / 20
        return np.asarray(np.log(tracking_cost(steps.setpoint_iae, steps.load_iae)) + 0.3 * beyond)

    def _slack(self, gains: Floats) -> Floats:
        """For each row of gains, one number for each bound, negative where it is passed."""
        controllers = self.loops.controllers(gains)
        loop = self.loops.loop(controllers)
        nominal = np.minimum.reduceat(clearance(loop), self._bands, axis=1)
        plausible = clearance(self.loops.loop(controllers[:, None], slice(None))).min(axis=-1)
        noise = self.evaluator.op_noise(controllers, loop) / self.goal.max_op_noise
        return np.column_stack(
            [nominal * self.goal.ms - 1, plausible * self.criteria.plausible_peak - 1, 1 - noise]
        )

    def _refine(self, start: Floats, radius: float) -> Floats:
        """SLSQP within `radius` of the start. The caller must check the result's stability."""
        transients = self.evaluator.transients(self.gains(start[None]))
        size = len(start)
        offsets = np.vstack([np.zeros(size), DIFFERENCE * np.eye(size)])

        @lru_cache(maxsize=2)
        def table(point: tuple[float, ...]) -> tuple[Floats, Floats]:
            """The cost and each bound's slack, with their slopes."""
            gains = self.gains(np.array(point) + offsets)
            values = np.column_stack([self._cost(gains, transients), self._slack(gains)])
            return values[0], np.ascontiguousarray((values[1:] - values[0]).T) / DIFFERENCE

        def cost(point: Floats) -> float:
            return float(table(tuple(point))[0][0])

        def slope(point: Floats) -> Floats:
            return np.array(table(tuple(point))[1][0])

        def slack(point: Floats) -> Floats:
            return table(tuple(point))[0][1:]

        def slack_jacobian(point: Floats) -> Floats:
            return table(tuple(point))[1][1:]

        low = np.maximum(start - radius, LOWEST[:size])
        high = np.minimum(start + radius, HIGHEST[:size])
        result = minimize(
            cost,
            start,
            jac=slope,
            bounds=Bounds(low, high),
            constraints=NonlinearConstraint(slack, 0, np.inf, jac=slack_jacobian),
            method="SLSQP",
            options={"maxiter": 25, "ftol": 1e-5},
        )
        return np.asarray(result.x if np.isfinite(result.x).all() else start)
