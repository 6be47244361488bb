"""Starting values: scans of parameters that have many minima, and models from simpler ones."""

from collections.abc import Iterator, Mapping
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import irfft, next_fast_len, rfft

from edgetune.control.frequency import blocks
from edgetune.control.model import Complexes, Floats
from edgetune.identify import dynamics as d
from edgetune.identify.dynamics import Structure, Values
from edgetune.identify.fit import Fit
from edgetune.identify.least_squares import Problem, regress, solve_normal
from edgetune.identify.nuisances import Nuisance
from edgetune.identify.series import Series

LONGEST_DELAY = 0.6  # that is scanned, as a share of the series
LOAD_TIMES = 120  # that are scanned
LOAD_STARTS = 12  # that are refined
STICTION_BANDS = np.geomspace(0.02, 0.45, 14)
STICTION_ZOOM = np.linspace(0.8, 1.2, 41).tolist()
BACKLASH_WIDTHS = (0.01, 0.05, 0.15)


@lru_cache(maxsize=1)  # a rough fit and the search after it often have the same series
def scan(series: Series, sign: int | None) -> dict[Structure, list[Values]]:
    """Try a range of lags at every whole delay, and keep the best of each structure."""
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
    delays = _DelayScan(series)
    for structure, options in shapes.items():
        plants = [structure.dynamics(values) for values in options]
        merits = np.vstack([delays.merits(plants[rows]) for rows in blocks(len(plants), count)])
        picks = {int(np.argmax(np.abs(merits)))}
        # The other sign is the rival explanation of an oscillation, half a period later.
        if structure is d.FIRST:
            picks |= {int(np.argmax(merits)), int(np.argmin(merits))}
        elif sign:
            picks.add(int(np.argmax(sign * merits)))
        places = (divmod(pick, merits.shape[1]) for pick in sorted(picks))
        starts[structure] = [{**options[row], "delay": delay + 0.3} for row, delay in places]
    return starts


class _DelayScan:
    """Correlates responses with a series at every delay, by FFT."""

    def __init__(self, series: Series) -> None:
        self._series, seen = series, series.seen
        self._delays = int(LONGEST_DELAY * len(series))
        self._size = next_fast_len(len(series) + self._delays, real=True)
        self._trend = np.linalg.qr(np.column_stack([np.ones(len(seen)), seen]))[0].T
        self._pv = series.pv - (self._trend @ series.pv) @ self._trend
        self._spectra = self._spectrum(np.array([*self._trend, self._pv, np.ones(len(seen))]))

    def merits(self, plants: list[d.Dynamics]) -> Floats:
        """The PV's variance that each plant explains at each delay, signed as the gain.

        What an offset, a drift and the plant's slowest mode explain does not count.
        """
        series, count = self._series, len(self._series)
        modes = np.array(
            [p.runaway(count) if p.growth else next(p.free_motions(count)) for p in plants]
        ).take(series.seen, axis=1)
        for _ in range(2):  # the second pass removes the rounding errors of the first
            modes -= (modes @ self._trend.T) @ self._trend
            modes /= np.sqrt(np.vecdot(modes, modes))[:, None] + 1e-200
        responses = np.array([plant.respond(series.op, 0.0) for plant in plants])
        kernels = rfft(responses, self._size).conj()
        offset, drift, pv, mode = (
            self._correlation(spectrum * kernels)
            for spectrum in (*self._spectra[:3], self._spectrum(modes))
        )
        power = self._correlation(self._spectra[3] * rfft(responses**2, self._size).conj())
        pv = pv - (modes @ self._pv)[:, None] * mode
        left = np.maximum(power - offset**2 - drift**2 - mode**2, 1e-9 * power[:, :1] + 1e-200)
        return np.asarray(pv * np.abs(pv) / left)

    def _spectrum(self, rows: Floats) -> Complexes:
        """Of rows that have a value for each PV sample, with zeros in the gaps."""
        filled = np.zeros((len(rows), self._size))
        filled[:, self._series.seen] = rows
        return np.asarray(rfft(filled))

    def _correlation(self, spectra: Complexes) -> Floats:
        return np.asarray(irfft(spectra, self._size)[:, : self._delays])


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
    variances = [problem.evaluate(start).variance for start in starts]
    best = starts[variances.index(min(variances))]
    if nuisance is Nuisance.STICTION and min(variances) < 0.9 * fit.variance:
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
    # Only the part of a load that the other parameters cannot imitate counts.
    others = np.vstack([fit.basis, problem.jacobian(fit)])
    error = fit.innovations - regress(others, fit.innovations) @ others
    windows, powers, products = sliding_window_view(step, count), [], []
    targets = np.vstack([others, error]).T
    for rows in blocks(len(times), count):
        loads = problem.at_samples(windows[count - times[rows]])
        loads = problem.whitened(loads, fit.values, fit.dynamics)
        powers.append(np.vecdot(loads, loads))
        products.append(loads @ targets)
    power, product = np.concatenate(powers), np.concatenate(products)
    left = power - np.vecdot(solve_normal(others, product[:, :-1]), product[:, :-1])
    explained = product[:, -1] ** 2 / (np.maximum(left, 1e-10 * power) + 1e-200)
    return float(times[np.argmax(explained)]) + 0.3
