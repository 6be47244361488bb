"""Does a block's output, recorded in automatic, follow the tuning that its tags are taken to mean?

A mismatch blocks write-back, so it must be proved twice over: some other PID explains the output
well, and the configured one cannot, whatever harmless feature the block may have (a PV or setpoint
filter, a lag, other setpoint weights, another derivative filter, scans that no poll saw).
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import lsq_linear

from edgetune.control.filters import low_pass
from edgetune.control.model import Floats
from edgetune.control.pid import Pid, Target
from edgetune.control.record import Record
from edgetune.control.signals import largest_quantum, white_noise
from edgetune.control.span import Span

MIN_SAMPLES = 16  # beyond one for each stretch
MAX_SAMPLES = 5000
MIN_SUPPORT = 8  # samples that the output's movement must be spread over
SMOOTHED = 60  # independent samples that are left of a long record when it is smoothed
EXPLAINED = 0.2  # the other PID leaves at most this share of the output's movement
UNEXPLAINED = 0.05  # the configured one leaves at least this share,
WORSE = 3.0  # and this many times what the other leaves
SLACK = 1.15  # gains within this factor count as the same
DEAD_ZONES = (0.05, 0.1, 0.2, 0.4)  # % of span
ERROR_BIAS = 0.25  # % of span: what rounding or a dead zone may hide of the error


def follows(record: Record, pid: Pid, target: Target) -> bool:
    """Whether the record shows the configured gain and integral time. A quiet one does not."""
    target = replace(target, scan_time=max(target.scan_time, _shortest_hold(record)))
    trace = _Trace.of(record, target.scan_time)
    if trace is None or not pid.kc or trace.support < MIN_SUPPORT:
        return False
    fit = min(_other_pids(trace, pid, target), key=lambda fit: fit.rms)
    shown = [(fit.gain, 1.0), *([(fit.reset, 1 / pid.ti)] if math.isfinite(pid.ti) else [])]
    return fit.rms < EXPLAINED * trace.movement and all(
        estimate.may_be(value) and estimate.error < value / 2 for estimate, value in shown
    )


def mismatch(record: Record, pid: Pid, target: Target, pv_span: Span, op_span: Span) -> str | None:
    """The likely cause of a clear mismatch; None if there is none, or too little to tell."""
    target = replace(target, scan_time=max(target.scan_time, _shortest_hold(record)))
    trace = _Trace.of(record, target.scan_time)
    if trace is None or not pid.kc:
        return None
    # Smoothing both sides alike lowers the noise that the polls see only in part.
    for width in sorted({1, max(1, int(np.sum(trace.stretch >= 0)) // SMOOTHED)}):
        if other := _better_pid(replace(trace, smoothing=width), pid, target):
            finding = _diagnosis(other, pid, pv_span.width, op_span.width)
            return f"the block's output does not follow the configured form and units: {finding}"
    return None


def _better_pid(trace: "_Trace", pid: Pid, target: Target) -> "_Fit | None":
    if trace.support < MIN_SUPPORT * math.sqrt(trace.smoothing):
        return None
    other = min(_other_pids(trace, pid, target), key=lambda fit: fit.rms)
    quantum = largest_quantum(trace.op)
    rounding = min(quantum / math.sqrt(12), trace.movement / 3)
    if not other.rms < math.hypot(EXPLAINED * trace.movement, rounding):
        return None
    # Whatever the polls missed, they missed for the other PID too.
    unseen = min(_sampling_error(trace, pid, target), 20 * other.rms)
    bar = max(WORSE * other.rms, UNEXPLAINED * trace.movement, unseen, quantum)
    return None if any(rms <= bar for rms in _as_configured(trace, pid, target)) else other


@dataclass(frozen=True, eq=False)
class _Trace:
    """A record cut into stretches, each with an unknown integral at its start."""

    time: Floats
    pv: Floats
    sp: Floats
    op: Floats
    stretch: np.ndarray[tuple[int, ...], np.dtype[np.intp]]  # of each sample; −1 if left out
    step: float
    smoothing: int = 1  # samples

    @classmethod
    def of(cls, record: Record, scan_time: float) -> "_Trace | None":
        if record.sp is None or len(record.time) <= MIN_SAMPLES:
            return None
        start = _busiest(record.op)
        time, pv, sp, op = (
            np.asarray(signal[start : start + MAX_SAMPLES], dtype=float)
            for signal in (record.time, record.pv, record.sp, record.op)
        )
        gaps = np.diff(time)
        step = float(np.median(gaps))
        # The block's limits are unknown, so any extreme may be one, and is if it recurs.
        low, high = op <= max(op.min(), 0), op >= min(op.max(), 100)
        limited = low & (low.sum() > 1) | high & (high.sum() > 1)
        # A poll cannot tell in which scan the block met a new setpoint.
        changes = np.r_[False, np.abs(np.diff(sp)) > np.ptp(sp) / 4]
        unsure = np.convolve(changes, np.ones(1 + math.ceil(2 * scan_time / step)))[: len(sp)] > 0
        # Between the scans of a slower block, the output is an old one.
        stale = np.r_[True, np.diff(op) == 0] & (scan_time > 1.5 * step)
        free = ~(low | high | unsure | stale)
        begins = np.r_[True, limited[:-1] | (gaps > 2.5 * step)]
        begins[:: max(50, len(time) // 3)] = True
        stretch = np.full(len(time), -1)
        stretch[free] = np.unique(np.cumsum(begins)[free], return_inverse=True)[1]
        if free.sum() - stretch.max() <= MIN_SAMPLES:
            return None
        return cls(time - time[0], pv, sp, op, stretch, step)

    def centred(self, signal: Floats) -> Floats:
        """The samples that count, each less the mean of its stretch."""
        stretch, kept = self.stretch[self.stretch >= 0], signal[self.stretch >= 0]
        kept = kept - (np.bincount(stretch, kept) / np.bincount(stretch))[stretch]
        return uniform_filter1d(kept, self.smoothing, mode="constant")

    @cached_property
    def movement(self) -> float:
        return _rms(self.centred(self.op))

    @property
    def support(self) -> float:
        """How many samples, in effect, carry the output's movement."""
        power = np.square(self.centred(self.op))
        return float(power.sum() ** 2 / np.square(power).sum()) if self.movement > 1e-9 else 0.0

    @cached_property
    def quantum(self) -> float:
        return largest_quantum(self.pv)

    @cached_property
    def integral_noise(self) -> float:
        """A bound, in % × s, on how the polled noise's integral differs from a faster block's."""
        longest = np.bincount(self.stretch[self.stretch >= 0]).max()
        return max(white_noise(self.pv), self.quantum / 2) * self.step * math.sqrt(longest)

    def certain_share(self, signal: Floats, uncertainty: float) -> float:
        """The part of a signal's movement that `uncertainty` cannot account for."""
        movement = _rms(self.centred(signal))
        return 1 - uncertainty / movement if movement > uncertainty else 0.0

    def delayed(self, signal: Floats, lag: float) -> Floats:
        return np.interp(self.time - lag, self.time, signal)

    def filtered(self, signal: Floats, lag: float) -> Floats:
        return np.asarray(signal[0] + low_pass(signal - signal[0], self.step / (lag + self.step)))

    def rate(self, signal: Floats, lag: float) -> Floats:
        return np.diff(self.filtered(signal, lag), prepend=signal[0]) / self.step

    def integral(self, signal: Floats) -> Floats:
        return np.cumsum(signal * np.diff(self.time, prepend=0.0))

    def initial_state(self, lag: float) -> Floats:
        """What is left of a filter's unknown state at the start."""
        return np.asarray((lag / (lag + self.step)) ** np.arange(len(self.time)), dtype=float)


@dataclass(frozen=True)
class _Estimate:
    value: float
    error: float

    def may_be(self, value: float, slack: float = SLACK) -> bool:
        low, high = sorted((value / slack, value * slack))
        return low - self.error <= self.value <= high + self.error


@dataclass(frozen=True)
class _Fit:
    """A PID that fits the output. Its gains are in units of the configured `kc`."""

    rms: float
    gain: _Estimate
    reset: _Estimate  # 1/s
    lead: _Estimate  # s


def _other_pids(trace: _Trace, pid: Pid, target: Target) -> Iterator[_Fit]:
    output = trace.centred(trace.op)
    filters = {pid.tf, pid.tf * 60, pid.tf / 60} if pid.td else {0.0}
    mixes = itertools.chain(
        itertools.product([0.0], _lags(trace, target), sorted(filters)),
        itertools.product(_filter_lags(trace)[2:10], [0.0, target.scan_time], [pid.tf]),
    )
    for pv_filter, lag, tf in mixes:
        pv = trace.delayed(trace.filtered(trace.pv, pv_filter), lag)
        sp = trace.delayed(trace.sp, lag)
        terms = [-pv, trace.integral(sp - pv), -trace.rate(pv, tf), sp, trace.rate(sp, tf)]
        columns = np.column_stack(
            [trace.centred(pid.kc * t) for t in (*terms, trace.initial_state(max(tf, pv_filter)))]
        )
        if not pid.td:
            columns[:, [2, 4]] = 0
        inverse = np.linalg.pinv(columns, rcond=1e-9)
        values = inverse @ output
        rms = _rms(output - columns @ values)
        errors = 4 * rms * math.sqrt(trace.smoothing) * np.linalg.norm(inverse, axis=1)
        yield _Fit(rms, *(_Estimate(float(values[k]), float(errors[k])) for k in range(3)))


def _as_configured(trace: _Trace, pid: Pid, target: Target) -> Iterator[float]:
    """What the configured PID leaves unexplained, for each mix of features, simplest first."""
    lags = _lags(trace, target)
    pv_filters = _filter_lags(trace)
    sp_filters = pv_filters[::2] if np.ptp(trace.sp) else [0.0]
    d_filters = dict.fromkeys([pid.tf, 0.0, abs(pid.td) / 8, abs(pid.td) / 2] if pid.td else [0.0])
    mixes = itertools.chain(
        itertools.product([0.0], pv_filters, d_filters, lags, [0.0]),
        itertools.product([0.0], pv_filters[:6:2], [pid.tf], lags[:3], DEAD_ZONES),
        itertools.product(sp_filters[1:], pv_filters[::2], [pid.tf], lags[:1], [0.0]),
    )
    output = trace.centred(trace.op)
    for sp_filter, pv_filter, tf, lag, dead_zone in mixes:
        pv = trace.delayed(trace.filtered(trace.pv, pv_filter), lag)
        sp = trace.delayed(trace.filtered(trace.sp, sp_filter), lag)
        terms = _terms(trace, pid, target, pv, sp, tf, dead_zone)
        terms += [(trace.initial_state(lag), -math.inf, math.inf) for lag in {pv_filter, tf}]
        columns = np.column_stack([trace.centred(pid.kc * signal) for signal, _, _ in terms])
        bounds = [low for _, low, _ in terms], [high for _, _, high in terms]
        yield _rms(lsq_linear(columns, output, bounds, method="bvls").fun)


def _terms(
    trace: _Trace, pid: Pid, target: Target, pv: Floats, sp: Floats, tf: float, dead_zone: float
) -> list[tuple[Floats, float, float]]:
    """The signals that make up output/kc, each with the least and most that it may count."""
    # Forward, backward and trapezoidal sums differ by up to one step's worth of gain.
    sums = max(trace.step, target.scan_time) / pid.ti
    least = trace.certain_share(pv, trace.quantum / 2) / SLACK
    error = sp - pv - np.clip(sp - pv, -dead_zone, dead_zone)
    terms = [(error, least - sums, SLACK + sums), (-sp, -2 * sums, SLACK + 2 * sums)]
    if math.isfinite(pid.ti):
        integral, bias = trace.integral(error), max(ERROR_BIAS, trace.quantum)
        terms += [
            (integral / pid.ti, trace.certain_share(integral, trace.integral_noise) / SLACK, SLACK)
        ]
        terms += [(trace.time / pid.ti, -bias, bias)]
    if pid.td:
        rate = trace.rate(pv, tf)
        least = trace.certain_share(rate, trace.quantum / (tf + trace.step)) / 4
        terms += [(-pid.td * rate, least, 1.5), (pid.td * trace.rate(sp, tf), 0.0, 1.5)]
        # A block that scans faster than the poll passes the newest noise at its full lead.
        noise = pv - uniform_filter1d(pv, 9, mode="nearest")
        terms += [(-pid.td / (tf or target.scan_time) * noise, 0.0, SLACK)]
    return terms


def _sampling_error(trace: _Trace, pid: Pid, target: Target) -> float:
    """How much of the output's movement polls of noisy, rounded tags may fail to account for."""
    lead = abs(pid.td) / (pid.tf or target.scan_time)
    drift = min(abs(pid.kc) * trace.integral_noise / pid.ti, 0.1 * trace.movement)
    chatter = min(abs(pid.kc) * lead * white_noise(trace.pv), white_noise(trace.op))
    steps = min(abs(pid.kc) * (1 + lead) * trace.quantum / 2, 0.5 * trace.movement)
    return math.hypot(drift, 0.6 * chatter / trace.smoothing, steps)


def _filter_lags(trace: _Trace) -> list[float]:
    """The lags that a filter in the block might have."""
    return [0.0, *np.geomspace(trace.step / 4, max(trace.time[-1] / 8, 30 * trace.step), 14)]


def _lags(trace: _Trace, target: Target) -> list[float]:
    """From the PV to the output. One poll may also straddle a scan, and show the output first."""
    scan, step = target.scan_time, trace.step
    lags = [0.0, scan / 2, scan, 2 * scan, step / 2, step, 2 * step, -step]
    return list(dict.fromkeys(round(lag, 6) for lag in lags))


def _diagnosis(fit: _Fit, pid: Pid, pv_width: float, op_width: float) -> str:
    gain, reset = fit.gain, fit.reset
    if gain.value < -gain.error and reset.value < reset.error:
        return "it moves the other way, so the sign is wrong (see op_raises_pv)"
    ti = gain.value / reset.value if reset.value > 0 else math.inf
    stretch = ti / pid.ti if math.isfinite(pid.ti) else 0.0
    if (
        not 1 / 20 < stretch < 20
        and not reset.may_be(1 / pid.ti)
        and not reset.may_be(gain.value / pid.ti, 20)
    ):
        return _integral_cause(ti, pid)
    if not gain.may_be(1):
        cause = _gain_cause(gain, abs(pid.kc), pv_width, op_width)
        return f"its gain is about {gain.value:.3g} times that expected, likely {cause}"
    if not reset.may_be(1 / pid.ti):
        return _integral_cause(ti, pid)
    if pid.td and not fit.lead.may_be(pid.td, 4):
        return (
            f"its derivative time is far from the expected {pid.td:.3g} s,"
            " likely minutes for seconds or the reverse (see controller.derivative)"
        )
    return "no single unit explains it; check the form, the units and the ranges"


def _gain_cause(gain: _Estimate, kc: float, pv_width: float, op_width: float) -> str:
    spans = pv_width / op_width
    if gain.may_be(spans, 1.1) or gain.may_be(1 / spans, 1.1):
        return "the wrong span: per unit taken for per span, or the reverse (see controller.gain)"
    # One number, read as a gain and as a band, gives two gains whose product the units fix.
    if any(
        gain.may_be(product / kc**2) for product in (100, pv_width, 100 * spans, pv_width * spans)
    ):
        return "a band taken for a gain, or the reverse (see controller.gain)"
    return "the wrong span (see pv_range, op_range and controller.gain)"


def _integral_cause(ti: float, pid: Pid) -> str:
    seen = f"about {ti:.3g} s" if math.isfinite(ti) else "too long to measure"
    stretch = _Estimate(ti / pid.ti if math.isfinite(pid.ti) else 0.0, 0.0)
    causes = {
        "minutes for seconds, or the reverse": (60, 1 / 60),
        "milliseconds for seconds, or the reverse": (1000, 1 / 1000),
        "a rate taken for a time, or the reverse": [n / pid.ti**2 for n in (1, 60, 3600)],
        "parallel gains taken for the ideal form, or the reverse": (abs(pid.kc), 1 / abs(pid.kc)),
    }
    likely = [cause for cause, by in causes.items() if any(map(stretch.may_be, by))]
    cause = likely[0] if likely else "a wrong time unit, such as minutes for seconds"
    return (
        f"its integral time is {seen} where {pid.ti:.3g} s is expected, likely {cause}"
        " (see controller.integral and controller.form)"
    )


def _shortest_hold(record: Record) -> float:
    """A block that is slower than the poll shows each output for one of its scans at least."""
    holds = np.diff(record.time[np.flatnonzero(np.diff(record.op))])
    return float(holds.min()) if len(holds) else 0.0


def _busiest(op: Floats) -> int:
    """Where the part of a long record begins that has the output's largest move in it."""
    largest = int(np.argmax(np.abs(np.diff(op))))
    return max(0, min(largest - MAX_SAMPLES // 10, len(op) - MAX_SAMPLES))


def _rms(signal: Floats) -> float:
    return math.sqrt(float(np.mean(np.square(signal))))
