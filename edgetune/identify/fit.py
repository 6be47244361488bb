"""Fit one hypothesis to a series by least squares of the output error.

The gain, the offset and the sizes of disturbances enter linearly and are solved for at each
step (variable projection, with Kaufman's Jacobian). The rest take Levenberg–Marquardt steps.
A fit has a handful of parameters and is run hundreds of times, which is why this does not go
through scipy's general solver and its set-up.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from edgetune.control.model import Floats, Model
from edgetune.control.valve import through_backlash, through_stiction
from edgetune.identify.dynamics import Dynamics, Structure, Values
from edgetune.identify.nuisances import Nuisance
from edgetune.identify.series import Series

FLOOR = 0.002**2  # of the PV's variance: a fit closer than this is not a better fit
FASTEST = 20.0  # the highest rate, per step
MOST_COLOUR = 0.9
ALIKE = 0.99  # squared correlation
DIFFERENCE = 1e-5
# Of the many frequencies at which a model could ring, one will always match some of the noise.
RINGING, RINGING_PENALTY = 0.3, 12.0  # a damping ratio, and −2 log likelihood
RATES = ("rate", "damping", "third")


@dataclass(frozen=True)
class Hypothesis:
    structure: Structure
    nuisances: frozenset[Nuisance] = frozenset()

    @property
    def penalty(self) -> float:
        return self.structure.penalty + sum(nuisance.penalty for nuisance in self.nuisances)

    @property
    def parameters(self) -> tuple[str, ...]:
        extra = (nuisance.parameter for nuisance in Nuisance if nuisance in self.nuisances)
        return self.structure.parameters + tuple(name for name in extra if name)

    def toggled(self, nuisance: Nuisance) -> "Hypothesis":
        return Hypothesis(self.structure, self.nuisances ^ {nuisance})


@dataclass(frozen=True, eq=False)
class Fit:
    series: Series
    hypothesis: Hypothesis
    values: Values
    # The curves whose weighted sum is the PV: the response, an offset, then any load, any drift.
    curves: Floats
    weights: Floats
    innovations: Floats  # the error, whitened

    @cached_property
    def variance(self) -> float:
        # "rest" is the resting output's error in standard errors, and so its own residual.
        prior = (self.values.get("rest", 0.0) * self.series.noise) ** 2
        mean = (float(self.innovations @ self.innovations) + prior) / len(self.innovations)
        return mean + FLOOR + self.series.rounding

    @property
    def deviance(self) -> float:
        """−2 log likelihood, up to a constant."""
        return len(self.innovations) * math.log(self.variance)

    @cached_property
    def rings(self) -> bool:
        return any(0 < -pole.real < RINGING * abs(pole) for pole in self.dynamics.poles)

    @property
    def penalty(self) -> float:
        """How unlikely such a model is before the record is seen, in the deviance's units."""
        return self.hypothesis.penalty + RINGING_PENALTY * self.rings

    @property
    def sign(self) -> int:
        return 1 if self.weights[0] > 0 else -1

    @property
    def is_confounded(self) -> bool:
        """Whether its load merely mimics the output's move, so that any gain would fit."""
        if Nuisance.LOAD not in self.hypothesis.nuisances:
            return False
        response, load = (curve - curve.mean() for curve in self.curves[[0, 2]])
        return bool((response @ load) ** 2 > ALIKE * (response @ response) * (load @ load))

    @property
    def dynamics(self) -> Dynamics:
        return self.hypothesis.structure.dynamics(self.values)

    @property
    def curve(self) -> Floats:
        return self.weights @ self.curves

    @property
    def error(self) -> Floats:
        return self.series.pv - self.curve[self.series.seen]

    @cached_property
    def model(self) -> Model:
        """In seconds and the record's units, with 1 or −1 as the denominator's lowest term."""
        series, dynamics = self.series, self.dynamics
        den = np.poly(np.array(dynamics.poles)).real
        den *= series.step ** np.arange(len(den))[::-1]
        lowest = abs(den[-1] or den[-2])
        gain = float(self.weights[0] * series.pv_scale / series.op_scale / lowest)
        return Model(
            num=(gain * dynamics.zero * series.step, gain) if dynamics.zero else (gain,),
            den=tuple(float(term) + 0.0 for term in den / lowest),
            delay=self.values["delay"] * series.step,
            kind=self.hypothesis.structure.kind,
        )


def whiten(rows: Floats, colour: float) -> Floats:
    if not colour:
        return rows
    white = rows.copy()
    white[..., 1:] -= colour * rows[..., :-1]
    white[..., 0] *= math.sqrt(1 - colour**2)
    return white


def regress(rows: Floats, targets: Floats) -> Floats:
    """Least-squares weights of `rows` for each target, however alike the rows are."""
    gram = rows @ rows.T
    gram.flat[:: len(gram) + 1] = gram.diagonal() * (1 + 1e-11) + 1e-200
    return np.asarray(np.linalg.solve(gram, rows @ targets.T).T, dtype=float)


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
        self._low, self._high = (
            self._point({name: limits[name][side] for name in self.names}) for side in (0, 1)
        )
        self._ones = np.ones(count)
        self._ramp = np.linspace(0, 1, count)
        self._seen = slice(None) if len(series.seen) == count else series.seen
        self.effort = 0.0  # responses computed so far, weighted by their length
        self._valve = ((0.0, 0.0, 0.0), series.op)

    def evaluate(self, values: Values) -> Fit:
        """The fit at these values, brought within bounds."""
        point = self._point({"rest": 0.0, **self.hypothesis.structure.regrouped(values)})
        return self._solve(self._values(np.clip(point, self._low, self._high)))

    def refine(self, start: Values, steps: int = 25, enough: float = 0.05) -> Fit:
        """Descend until a step gains less than `enough` in deviance."""
        fit = self.evaluate(start)
        lm_damping = 1e-3
        for _ in range(steps):
            better, lm_damping = self._descend(fit, lm_damping, enough)
            gain, fit = fit.deviance - better.deviance, better
            if gain < enough:
                break
        return fit

    def jacobian(self, fit: Fit) -> Floats:
        """How the innovations change with each coordinate, the linear weights following."""
        rows = np.zeros((len(self.names), len(fit.innovations)))
        point = self._point(fit.values)
        for row, name in enumerate(self.names):
            if name != "stiction":  # which has no slope, and is scanned instead
                nudged = {**fit.values, name: self._value(name, point[row] + DIFFERENCE)}
                curves = fit.curves if name == "colour" else self._curves(nudged)
                error = self.series.pv - (fit.weights @ curves)[self._seen]
                rows[row] = (self.whitened(error, nudged) - fit.innovations) / DIFFERENCE
        basis = self.whitened(fit.curves[:, self._seen], fit.values)
        return rows - regress(basis, rows) @ basis

    def whitened(self, rows: Floats, values: Values) -> Floats:
        white = whiten(rows, values.get("colour", 0.0))
        if self.hypothesis.structure.stability.value >= 0:
            return white
        # A stable predictor of an unstable plant passes the noise through an all-pass filter
        # with the pole's magnitude as its gain (Forssell and Ljung's output-error form).
        return white * math.exp(self.hypothesis.structure.dynamics(values).growth)

    def _descend(self, fit: Fit, lm_damping: float, enough: float) -> tuple[Fit, float]:
        point, slopes = self._point(fit.values), self.jacobian(fit)
        prior = np.array([name == "rest" for name in self.names]) * self.series.noise**2
        downhill = -(slopes @ fit.innovations) - prior * point
        pressed = np.where(downhill > 0, point >= self._high - 1e-9, point <= self._low + 1e-9)
        slopes[pressed], downhill[pressed] = 0.0, 0.0
        curvature = slopes @ slopes.T + np.diag(prior)
        scale = np.diag(curvature.diagonal() + fit.variance)
        for _ in range(8):
            step = np.linalg.solve(curvature + lm_damping * scale, downhill)
            if step @ downhill < 0.2 * enough * fit.variance:
                break
            trial = self._solve(self._values(np.clip(point + step, self._low, self._high)))
            if trial.variance < fit.variance:
                return trial, max(lm_damping / 8, 1e-8)
            lm_damping *= 6
        return fit, lm_damping

    def _solve(self, values: Values) -> Fit:
        curves = self._curves(values)
        basis = self.whitened(curves[:, self._seen], values)
        target = self.whitened(self.series.pv, values)
        weights = regress(basis, target)
        return Fit(self.series, self.hypothesis, values, curves, weights, target - weights @ basis)

    def _curves(self, values: Values) -> Floats:
        nuisances, count = self.hypothesis.nuisances, len(self._ones)
        self.effort += 1 + count / 1000
        dynamics = self.hypothesis.structure.dynamics(values)
        delay = values["delay"] - self.series.lead
        position = self._position(values) - values.get("rest", 0.0) * self.series.rest_error
        curves = [dynamics.respond(position, delay), self._ones]
        if nuisances:
            if Nuisance.LOAD in nuisances:
                curves.append(dynamics.respond(self._ones, values["load_time"]))
            if Nuisance.DRIFT in nuisances:
                curves.append(self._ramp)
            if Nuisance.INITIAL_STATE in nuisances:
                curves += [*dynamics.free_motions(count), dynamics.respond(self._ones, delay)]
            elif Nuisance.SETTLING in nuisances:
                curves += dynamics.free_motions(count)[:1]
        if dynamics.growth:
            curves.append(dynamics.runaway(count))
        return np.array(curves)

    def _position(self, values: Values) -> Floats:
        """What reaches the plant of the output. The last is kept, as it seldom changes."""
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
    def _point(self, values: Values) -> Floats:
        count = len(self.series)
        return np.array(
            [math.asinh(values[n] * count) if n in RATES else values[n] for n in self.names]
        )

    def _value(self, name: str, coordinate: float) -> float:
        return math.sinh(coordinate) / len(self._ones) if name in RATES else float(coordinate)

    def _values(self, point: Floats) -> Values:
        return {n: self._value(n, x) for n, x in zip(self.names, point.tolist(), strict=True)}
