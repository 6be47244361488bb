"""Fit one hypothesis to a series by least squares of the output error.

The gain, the offset and the sizes of disturbances enter linearly and are solved for at each
step (variable projection, with Kaufman's Jacobian). The rest take Levenberg–Marquardt steps.
A fit has a handful of parameters and is run hundreds of times, which is why this does not go
through scipy's general solver and its set-up.

Invariants:
- A Fit's values are within bounds, and its weights are the best for those values.
- A step is taken only if it lowers the variance, so an error in the Jacobian can cost time and
  never makes a fit worse.
- Time counts in steps of the series, and signals are in its scaled units.
"""

import math
from itertools import islice

import numpy as np
from scipy.linalg.lapack import dgesv

from edgetune.control.model import Floats
from edgetune.control.valve import through_backlash, through_stiction
from edgetune.identify.dynamics import Dynamics, Values
from edgetune.identify.fit import Fit, Hypothesis, Input
from edgetune.identify.nuisances import Nuisance
from edgetune.identify.series import Series

FLOOR = 0.002**2  # of the PV's variance: a fit closer than this is not a better fit
FASTEST = 20.0  # the highest rate, per step
CATCH_UP_STEPS = 20  # a descent is given up if so many steps at its pace would not reach its goal
MOST_COLOUR = 0.9
DIFFERENCE = 3e-5  # the step of a finite difference, in search coordinates
RATES = ("rate", "damping", "third")
VALVE = ("backlash", "asymmetry", "rest")  # act on the input. Stiction has no slope, and is scanned


def regress(rows: Floats, targets: Floats) -> Floats:
    """Least-squares weights of `rows` for each target, however alike the rows are."""
    return solve_normal(rows, np.vecdot(targets[..., None, :], rows))


def solve_normal(rows: Floats, products: Floats) -> Floats:
    """The same weights, from each target's products with the rows."""
    gram = np.vecdot(rows[:, None], rows)  # for a few long rows, faster than a matrix product
    diagonal = gram.ravel("K")[:: len(gram) + 1]
    diagonal *= 1 + 1e-11
    diagonal += 1e-200
    return _solve_linear(gram, products.T).T


def _solve_linear(matrix: Floats, right: Floats) -> Floats:
    """LAPACK is called directly, since numpy's checks cost more than a small solution."""
    return np.asarray(dgesv(matrix, right)[2])


class Problem:
    """A hypothesis about a series, with the coordinates and bounds in which it is searched."""

    def __init__(self, series: Series, hypothesis: Hypothesis) -> None:
        self.series, self.hypothesis = series, hypothesis
        self.names = hypothesis.parameters + (("rest",) if series.rest_error else ())
        count = len(series)
        limits = {
            "delay": (0.0, 0.8 * count),
            "rate": (0.01 / count, FASTEST if hypothesis.structure.stability.value > 0 else 0.5),
            "damping": (0.3 / count, FASTEST),
            "third": (0.01 / count, FASTEST),
            "zero": (-count / 3, count / 3),
            "colour": (0.0, MOST_COLOUR),
            "load_time": (1.0, count - 3.0),
            "backlash": (0.0, 0.4),
            "stiction": (0.0, 0.5),
            "asymmetry": (-0.7, 0.7),
            "rest": (-5.0, 5.0),
        }
        self._count = count
        self._low, self._high = (
            self._point({name: limits[name][side] for name in self.names}) for side in (0, 1)
        )
        self._has_load = Nuisance.LOAD in hypothesis.nuisances
        self._has_drift = Nuisance.DRIFT in hypothesis.nuisances
        self._has_initial_state = Nuisance.INITIAL_STATE in hypothesis.nuisances
        self._moving_modes = (
            hypothesis.structure.order
            if self._has_initial_state
            else int(Nuisance.SETTLING in hypothesis.nuisances)
        )
        self._ones = np.ones(count)
        self.effort = 0.0  # evaluations and derivatives so far, weighted by their length
        self._valve = ((0.0, 0.0, 0.0), series.op)

    def evaluate(self, values: Values) -> Fit:
        """The fit at these values, brought within bounds."""
        values = {"rest": 0.0, **self.hypothesis.structure.regrouped(values)}
        return self._solve(self._values(self._point(values)))

    def refine(self, start: Values, steps: int = 25, enough: float = 0.05) -> Fit:
        """Descend until a step gains less than `enough` in deviance."""
        return self.descend(self.evaluate(start), steps, enough)[0]

    def descend(
        self, fit: Fit, steps: int, enough: float, goal: float = math.inf
    ) -> tuple[Fit, bool]:
        """The fit after at most so many steps, and whether it has converged.

        It has when a step gains less than `enough` in deviance, or so little that CATCH_UP_STEPS
        such steps would not bring the deviance down to `goal`.
        """
        lm_damping = 1e-3
        for _ in range(steps):
            least_gain = max(enough, (fit.deviance - goal) / CATCH_UP_STEPS)
            better, lm_damping = self._step(fit, lm_damping, least_gain)
            gain, fit = fit.deviance - better.deviance, better
            if gain < least_gain:
                return fit, True
        return fit, False

    def regrouped(self, fit: Fit) -> Fit:
        """The same fit, in the coordinates from which a descent should start."""
        values = self.hypothesis.structure.regrouped(fit.values)
        if math.isclose(values.get("third", 0.0), fit.values.get("third", 0.0)):
            return fit
        return self.evaluate(values)

    def jacobian(self, fit: Fit) -> Floats:
        """How the innovations change with each coordinate, the linear weights following."""
        values, structure = fit.values, self.hypothesis.structure
        nudged = {
            name: {**values, name: self._value(name, coordinate + DIFFERENCE)}
            for name, coordinate in zip(self.names, self._point(values), strict=True)
        }
        plants = [
            structure.dynamics(nudged[name]) if name in RATES or name == "zero" else fit.dynamics
            for name in self.names
        ]
        self.effort += len(nudged.keys() - {"colour", "stiction"}) * (1 + self._count / 1000)
        rows, plant_input = self._response_changes(fit, plants), self._plant_input(values)
        for row, name, plant in zip(rows, self.names, plants, strict=True):
            if name in VALVE:
                change = self._plant_input(nudged[name]) - plant_input
                row -= fit.weights[0] * plant.respond(change, values["delay"] - self.series.lead)
            elif name in RATES and self._moving_modes:
                motions = self._free_motions(plant)
                first = len(fit.curves) - len(motions) - bool(plant.growth)
                for index, motion in enumerate(motions, first):
                    row -= fit.weights[index] * (motion - fit.curves[index])
        rows = self.whitened(self.at_samples(rows), values, fit.dynamics)
        if fit.dynamics.growth:
            rows += np.outer([p.growth - fit.dynamics.growth for p in plants], fit.innovations)
        if "colour" in nudged:
            changed = self.whitened(fit.error, nudged["colour"], fit.dynamics)
            rows[self.names.index("colour")] = changed - fit.innovations
        rows -= regress(fit.basis, rows) @ fit.basis
        rows *= 1 / DIFFERENCE
        return rows

    def _response_changes(self, fit: Fit, plants: list[Dynamics]) -> Floats:
        """The error's change for each coordinate's nudge, through the difference equation.

        From A y = B u follows dy = dB (u / A) − dA (y / A). The fit has kept u / A, so one more
        recursion serves every coordinate.
        """
        dynamics, count, order = fit.dynamics, self._count, len(fit.dynamics.poles)
        weights = fit.weights.tolist()
        den = dynamics.denominator
        changes = [[p.denominator[k] - den[k] for k in range(1, order + 1)] for p in plants]
        total = np.zeros(count + order)  # y, from `order` steps before time zero
        if dynamics.growth:
            total += weights[-1] * dynamics.runaway(count + order)
        lagged = []
        for index, parameter, fraction, state, usual in fit.inputs:
            weight = weights[index]
            total += np.correlate(state, [weight * term for term in usual[::-1]])
            lagged += [state[2 * order - lag :][:count] for lag in range(order + 1)]
            for change, name, plant in zip(changes, self.names, plants, strict=True):
                moved = usual
                if name == parameter or plant is not dynamics:
                    moved = plant.numerator(fraction + DIFFERENCE * (name == parameter))
                change += [weight * (old - new) for new, old in zip(moved, usual, strict=True)]
        divided = dynamics.divide(total)
        lagged[:0] = [divided[order - lag :][:count] for lag in range(1, order + 1)]
        return np.asarray(np.dot(changes, lagged))

    def at_samples(self, rows: Floats) -> Floats:
        """Curves over all steps, at those steps only for which there is a PV."""
        seen = self.series.seen
        return rows if len(seen) == self._count else rows.take(seen, axis=-1, mode="clip")

    def whitened(self, rows: Floats, values: Values, dynamics: Dynamics) -> Floats:
        """Through the filter that makes this model's noise white. May return `rows` itself."""
        if colour := values.get("colour"):
            flat = rows.ravel()  # one pass over all rows; each one's first sample is set after it
            white = np.empty(rows.shape)
            np.subtract(flat[1:], colour * flat[:-1], out=white.ravel()[1:])
            white[..., 0] = rows[..., 0] * math.sqrt(1 - colour**2)
            rows = white
        # A stable predictor of an unstable plant passes the noise through an all-pass filter
        # with the pole's magnitude as its gain (Forssell and Ljung's output-error form).
        return rows * math.exp(dynamics.growth) if dynamics.growth else rows

    def _step(self, fit: Fit, lm_damping: float, enough: float) -> tuple[Fit, float]:
        """One Levenberg–Marquardt step, and the damping for the next."""
        point, jacobian = self._point(fit.values), self.jacobian(fit)
        curvature = np.vecdot(jacobian[:, None], jacobian)
        downhill = -(jacobian @ fit.innovations)
        if self.names[-1] == "rest":
            downhill[-1] -= self.series.noise**2 * point[-1]
            curvature[-1, -1] += self.series.noise**2
        for k, slope in enumerate(downhill.tolist()):
            if point[k] >= self._high[k] - 1e-9 if slope > 0 else point[k] <= self._low[k] + 1e-9:
                curvature[k] = curvature[:, k] = downhill[k] = 0.0  # held at its bound
        diagonal = curvature.ravel("K")[:: len(point) + 1]
        undamped, scale = diagonal.copy(), diagonal + fit.variance
        for _ in range(8):
            diagonal[:] = undamped + lm_damping * scale
            step = _solve_linear(curvature, downhill)
            if not step @ downhill >= 0.2 * enough * fit.variance:
                break
            trial = self._solve(self._values((step + point).tolist()))
            if trial.variance < fit.variance:
                return trial, max(lm_damping / 8, 1e-8)
            lm_damping *= 6
        return fit, lm_damping

    def _solve(self, values: Values) -> Fit:
        """The fit with the best linear weights for these values."""
        series = self.series
        self.effort += 1 + self._count / 1000
        dynamics = self.hypothesis.structure.dynamics(values)
        curves, inputs = self._curves(values, dynamics)
        basis = self.whitened(self.at_samples(curves), values, dynamics)
        target = self.whitened(series.pv, values, dynamics)
        weights = regress(basis, target)
        innovations = target - weights.dot(basis)
        # "rest" is the resting output's error in standard errors, and so its own residual.
        prior = (values.get("rest", 0.0) * series.noise) ** 2
        mean = (float(innovations.dot(innovations)) + prior) / len(innovations)
        variance = mean + FLOOR + series.rounding
        return Fit(
            series,
            self.hypothesis,
            values,
            dynamics,
            curves,
            weights,
            inputs,
            basis,
            innovations,
            variance,
            len(innovations) * math.log(variance),
        )

    def _curves(self, values: Values, dynamics: Dynamics) -> tuple[Floats, list[Input]]:
        curves: list[Floats] = []
        inputs: list[Input] = []

        def drive(signal: Floats, parameter: str, lead: float) -> None:
            whole, fraction = divmod(values[parameter] - lead, 1.0)
            state = dynamics.state(signal, int(whole))
            numerator = dynamics.numerator(fraction)
            inputs.append(Input(len(curves), parameter, fraction, state, numerator))
            curves.append(dynamics.output(state, numerator))

        drive(self._plant_input(values), "delay", self.series.lead)
        curves.append(self._ones)
        if self._has_load:
            drive(self._ones, "load_time", 0.0)
        if self._has_drift:
            curves.append(np.arange(self._count) / (self._count - 1))
        if self._has_initial_state:
            drive(self._ones, "delay", self.series.lead)
        if self._moving_modes:
            curves += self._free_motions(dynamics)
        if dynamics.growth:
            curves.append(dynamics.runaway(self._count))
        return np.array(curves), inputs

    def _free_motions(self, dynamics: Dynamics) -> list[Floats]:
        return list(islice(dynamics.free_motions(self._count), self._moving_modes))

    def _plant_input(self, values: Values) -> Floats:
        """The plant's input: the valve's position, less the error in the resting output."""
        position, rest = self._position(values), values.get("rest")
        return position - rest * self.series.rest_error if rest else position

    def _position(self, values: Values) -> Floats:
        """The valve's position. The last one is kept, as it seldom changes."""
        faults = (
            values.get("backlash", 0.0),
            values.get("stiction", 0.0),
            values.get("asymmetry", 0.0),
        )
        if faults != self._valve[0]:
            backlash, stiction, asymmetry = faults
            position = through_stiction(self.series.op, stiction) if stiction else self.series.op
            position = through_backlash(position, backlash) if backlash else position
            self._valve = (faults, position + asymmetry * np.abs(position))
        return self._valve[1]

    # A rate is searched on a scale that is logarithmic where the record resolves it, and linear
    # toward zero, so that a lag can slide into an integrator.
    def _point(self, values: Values) -> list[float]:
        return [
            math.asinh(values[n] * self._count) if n in RATES else values[n] for n in self.names
        ]

    def _value(self, name: str, coordinate: float) -> float:
        return math.sinh(coordinate) / self._count if name in RATES else coordinate

    def _values(self, point: list[float]) -> Values:
        """The values at a point, brought within bounds."""
        return {
            name: self._value(name, low if x < low else high if x > high else x)
            for name, x, low, high in zip(self.names, point, self._low, self._high, strict=True)
        }
