"""Where fits begin: exhaustive scans for what has many minima, and one model made from another."""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import irfft, next_fast_len, rfft

from edgetune.control.model import Floats
from edgetune.identify import dynamics as d
from edgetune.identify.dynamics import Structure, Values
from edgetune.identify.fit import Fit, Problem, regress
from edgetune.identify.nuisances import Nuisance
from edgetune.identify.series import Series

LOAD_TIMES = 120  # that are scanned
LOAD_STARTS = 12  # that are refined
STICTION_BANDS = np.geomspace(0.02, 0.45, 14)
STICTION_ZOOM = np.linspace(0.8, 1.2, 41).tolist()
BACKLASH_WIDTHS = (0.01, 0.05, 0.15)


def scan(series: Series, sign: int | None) -> dict[Structure, list[Values]]:
    """Try a ladder of lags at every whole delay, and keep the best of each structure."""
    count = len(series)
    rates = np.geomspace(0.5 / count, 1.5, 9).tolist()
    shapes: dict[Structure, list[Values]] = {
        d.FIRST: [{"rate": rate} for rate in rates],
        d.SECOND: [
            {"rate": rate, "damping": ratio * rate}
            for rate in rates[1:-1]
            for ratio in (4.1, 0.5, 30.0)  # equal lags, a resonance, a long lag with a short one
        ],
        d.UNSTABLE: [{"rate": rate} for rate in np.geomspace(2 / count, 0.2, 6).tolist()],
    }
    starts: dict[Structure, list[Values]] = {}
    for structure, options in shapes.items():
        merits = np.array([_merit_by_delay(series, structure.dynamics(v)) for v in options])
        picks = {int(np.argmax(np.abs(merits)))}
        # The other sign is the rival explanation of an oscillation, half a period later.
        if structure is d.FIRST:
            picks |= {int(np.argmax(merits)), int(np.argmin(merits))}
        elif sign:
            picks.add(int(np.argmax(sign * merits)))
        places = (divmod(pick, merits.shape[1]) for pick in sorted(picks))
        starts[structure] = [{**options[row], "delay": delay + 0.3} for row, delay in places]
    return starts


def _merit_by_delay(series: Series, dynamics: d.Dynamics) -> Floats:
    """The PV's variance explained at each delay beyond a trend, signed as the gain."""
    count, seen = len(series), series.seen
    own = dynamics.runaway(count) if dynamics.growth else dynamics.free_motions(count)[0]
    trend = np.linalg.qr(np.column_stack([np.ones(len(seen)), seen, own[seen]]))[0].T
    rows = np.zeros((5, count))
    rows[:3, seen] = trend
    rows[3, seen] = series.pv - (trend @ series.pv) @ trend
    rows[4, seen] = 1.0
    response = dynamics.respond(series.op, 0.0)
    size = next_fast_len(2 * count, real=True)
    kernels = rfft(np.array([response, response**2]), size).conj()
    sums = irfft(rfft(rows, size) * kernels[[0, 0, 0, 0, 1]], size)[:, : int(0.6 * count)]
    left = np.maximum(sums[4] - (sums[:3] ** 2).sum(axis=0), 1e-9 * sums[4, 0] + 1e-200)
    return np.asarray(sums[3] * np.abs(sums[3]) / left)


def derived(structure: Structure, fits: Mapping[Structure, Fit]) -> Iterator[Values]:
    """Starts for `structure` from the fits of simpler ones."""
    first, second = fits[d.FIRST].values, fits.get(d.SECOND, fits[d.FIRST]).values
    match structure:
        case d.INTEGRATOR:
            yield first
        case d.SECOND:
            yield _lag_for_delay(first, "damping")
        case d.INTEGRATOR_LAG:
            yield second
        case d.THIRD:
            yield _lag_for_delay(second, "third")
            yield _resonance_behind_lag(second)
        case d.SECOND_ZERO:
            yield _zero_for_delay(second)
            yield {**second, "zero": 0.5 / second["rate"], "rate": second["rate"] / 1.5}
        case d.THIRD_ZERO:
            yield _zero_for_delay(fits[d.THIRD].values)
            yield _lag_for_delay(fits[d.SECOND_ZERO].values, "third")
        case d.INTEGRATOR_ZERO:
            yield _zero_for_delay(fits[d.INTEGRATOR_LAG].values)
        case d.UNSTABLE_LAG:
            yield _lag_for_delay(fits[d.UNSTABLE].values, "damping")
            yield {**second, "rate": 1 / len(fits[d.FIRST].series)}


def under_load(seeds: Mapping[Structure, list[Values]], count: int) -> Iterator[Values]:
    """Second-order starts with a load step early and late in the series."""
    for seed in seeds[d.FIRST]:
        for share in (0.35, 0.7):
            yield {**_lag_for_delay(seed, "damping"), "load_time": share * count}


def at_every_time(fit: Fit) -> Iterator[Values]:
    """The same fit with its load at times all through the series."""
    for share in (np.arange(LOAD_STARTS) + 0.5) / LOAD_STARTS:
        yield {**fit.values, "load_time": float(share) * len(fit.series)}


def _lag_for_delay(values: Values, name: str) -> Values:
    lag = 0.4 * values["delay"] + 0.3
    return {**values, name: 1 / lag, "delay": 0.6 * values["delay"]}


def _zero_for_delay(values: Values) -> Values:
    return {**values, "zero": -0.5 * values["delay"] - 0.3, "delay": 0.3 * values["delay"]}


def _resonance_behind_lag(values: Values) -> Values:
    """The slow lag stays, and a pair with damping ratio 0.6 takes over the rest."""
    rest = min(1 / values["damping"], 0.5 / values["rate"]) + 0.6 * values["delay"] + 0.3
    pair = {"rate": 1 / rest, "damping": 1.44 / rest}
    return {**values, **pair, "third": values["rate"], "delay": 0.4 * values["delay"]}


def with_nuisance(fit: Fit, nuisance: Nuisance) -> Values:
    """A start for the same fit with `nuisance` taken into account."""
    match nuisance:
        case Nuisance.COLOUR:
            error = fit.error
            options = [float(error[1:] @ error[:-1] / (error @ error + 1e-200))]
        case Nuisance.LOAD:
            options = [_likeliest_load_time(fit)]
        case Nuisance.BACKLASH:
            options = list(BACKLASH_WIDTHS)
        case Nuisance.STICTION:
            options = STICTION_BANDS.tolist()
        case _:
            options = [0.0]
    starts = [{**fit.values, nuisance.parameter or "": option} for option in options]
    if len(starts) == 1:
        return starts[0]
    problem = Problem(fit.series, fit.hypothesis.toggled(nuisance))
    best = min(starts, key=lambda start: problem.evaluate(start).variance)
    if nuisance is Nuisance.STICTION and problem.evaluate(best).variance < 0.9 * fit.variance:
        # Each band has its own set of jumps, and only the right set fits well.
        closer = problem.refine(best, steps=3).values
        starts = [{**closer, "stiction": share * best["stiction"]} for share in STICTION_ZOOM]
        best = min(starts, key=lambda start: problem.evaluate(start).variance)
    return best


def _likeliest_load_time(fit: Fit) -> float:
    """When a load step would explain most of what the other parameters cannot."""
    series, problem = fit.series, Problem(fit.series, fit.hypothesis)
    count = len(series)
    step = fit.dynamics.respond(np.r_[np.zeros(count), np.ones(count)], 0.0)
    times = np.unique(np.linspace(1, count - 4, LOAD_TIMES).astype(int))
    loads = sliding_window_view(step, count)[count - times][:, series.seen]
    loads = problem.whitened(loads, fit.values)
    others = np.vstack(
        [problem.whitened(fit.curves[:, series.seen], fit.values), problem.jacobian(fit)]
    )
    loads = loads - regress(others, loads) @ others
    explained = (loads @ fit.innovations) ** 2 / ((loads**2).sum(axis=1) + 1e-200)
    return float(times[np.argmax(explained)]) + 0.3
