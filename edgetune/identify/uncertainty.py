"""The models that a record does not rule out, and the intervals that they span."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from edgetune.control.filters import all_pole
from edgetune.control.margins import sampled_ultimates, ultimate
from edgetune.control.model import Model
from edgetune.control.rational import roots_of
from edgetune.control.sampled import static_gain
from edgetune.identify.fit import Fit
from edgetune.identify.least_squares import Problem
from edgetune.identify.search import inflation

RIVAL_MARGIN = 6.0  # a hypothesis that scores within this of the best is plausible
SEED = 1
SHORTEST_PERIOD = 6  # samples: a record cannot show an oscillation that is faster


def bootstrap(rivals: Sequence[tuple[Fit, float]], count: int) -> list[Model]:
    """Refit the rivals, each in proportion to its likelihood, to their own curves in fresh noise.

    Unlike draws from a covariance, this bootstrap respects bounds and follows the curved valleys
    along which lags trade against delay. The noise is seeded, and each draw is also used negated.
    """
    scores = np.array([score for _, score in rivals])
    shares = np.cumsum(np.exp((scores.min() - scores) / 2))
    pairs = count // 2
    chosen = np.searchsorted(shares / shares[-1], (np.arange(pairs) + 0.5) / pairs)
    random = np.random.default_rng(SEED)
    models = []
    for fit in (rivals[index][0] for index in chosen):
        series = fit.series
        spare = max(1, len(series.pv) - len(fit.values) - len(fit.weights))
        deviation = math.sqrt(inflation(fit) * float(fit.innovations @ fit.innovations) / spare)
        white = deviation * random.standard_normal(len(series.pv))
        noise = all_pole([1.0, -fit.values.get("colour", 0.0)], white)
        rest = random.standard_normal() * series.rest_error
        for side in (1, -1):
            pv, op = fit.curve[series.seen] + side * noise, series.op + side * rest
            problem = Problem(replace(series, pv=pv, op=op), fit.hypothesis)
            refit = problem.refine(fit.values, steps=4, enough=0.2)
            if fit.rings or not refit.rings:  # else it has only found a match for the fresh noise
                models.append(refit.model)
    return models


def hidden_delay(fit: Fit, misfit: float, sample_time: float) -> list[Model]:
    """The model with the longest delay that its misfit could hide, if that is more than it has.

    A delay shifts the response by its slope, and a shift well below the misfit cannot be ruled
    out. This is what keeps a fit with almost no delay from getting a very high gain.
    """
    model, series = fit.model, fit.series
    change = np.diff(fit.weights[0] * fit.curves[0]) * series.pv_scale / series.step
    hidden = 0.5 * misfit / (math.sqrt(np.mean(change**2)) or math.inf)
    point = ultimate(model, sample_time)
    resolution = max(series.step, sample_time)
    if point is None or point.tu < SHORTEST_PERIOD * resolution:
        hidden = max(hidden, resolution)
    return [replace(model, delay=hidden)] if hidden > model.delay else []


def asymmetric_gains(fit: Fit) -> list[Model]:
    """The model with each of an unequal pair of gains."""
    asymmetry, model = fit.values.get("asymmetry"), fit.model
    factors = (1 + asymmetry, 1 - asymmetry) if asymmetry else ()
    return [replace(model, num=tuple(factor * term for term in model.num)) for factor in factors]


def time_constant(model: Model) -> float:
    """That of the slowest pole; infinite for an integrator."""
    slowest = float(np.abs(roots_of(model.den)).min())
    return 1 / slowest if slowest else math.inf


def intervals(models: Sequence[Model], sample_time: float) -> dict[str, tuple[float, float]]:
    points = [point for point in sampled_ultimates(models, sample_time) if point]
    figures = {
        "gain": [static_gain(model) for model in models],
        "time_constant": [time_constant(model) for model in models],
        "delay": [model.delay for model in models],
        "ku": [point.ku for point in points],
        "tu": [point.tu for point in points],
    }
    return {name: (min(values), max(values)) for name, values in figures.items() if values}
