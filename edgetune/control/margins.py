"""Stability margins of a sampled loop, and a plant's ultimate point. The delay is exact."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edgetune.control.frequency import Loops, frequency_grid, gains_of
from edgetune.control.model import Complexes, Floats, Model, Ultimate
from edgetune.control.pid import Pid
from edgetune.control.sampled import direction, responses_of, sampled

PER_DECADE = 400


@dataclass(frozen=True)
class Margins:
    """Infinite where there is no crossover. An unstable loop has infinite peaks."""

    stable: bool
    ms: float  # peak of |S|
    mt: float  # peak of |T|
    gain_margin: float  # the factor by which the gain may rise
    phase_margin: float  # degrees
    delay_margin: float  # seconds

    @property
    def peak(self) -> float:
        return max(self.ms, self.mt)


def margins(model: Model, pid: Pid, scan_time: float) -> Margins:
    """The margins of a backward-difference PID that holds its output for `scan_time`."""
    return margins_of(Loops([model], scan_time, PER_DECADE), gains_of([pid]))[0]


def margins_of(loops: Loops, gains: Floats) -> list[Margins]:
    """The margins of each row of gains around the first plant."""
    loop = loops.loop(loops.controllers(gains))
    stable, size = loops.stable(gains, loop), np.abs(loop)
    distance = np.abs(1 + loop[stable])
    peaks = np.full((len(gains), 2), np.inf)
    peaks[stable, 0] = 1 / distance.min(axis=1)
    peaks[stable, 1] = (size[stable] / distance).max(axis=1)
    phase, delay = _phase_and_delay_margins(loops.omega, loop, size)
    phase, delay = np.where(stable, np.abs(phase), phase), np.where(stable, delay, 0.0)
    table = np.column_stack([peaks, _gain_margins(loop, size, stable), phase, delay])
    return [Margins(each, *row) for each, row in zip(stable.tolist(), table.tolist(), strict=True)]


def nyquist(model: Model, pid: Pid, scan_time: float) -> Complexes:
    """The loop transfer by rising frequency, from where it comes within 100 of the origin."""
    loops = Loops([model], scan_time, per_decade=80)
    loop = loops.loop(loops.controllers(gains_of([pid])))[0, : loops.followed]
    return np.asarray(loop[np.argmax(np.abs(loop) < 100) :])


def ultimate(model: Model, scan_time: float = 0.0) -> Ultimate | None:
    """Where proportional control, continuous or scanned, starts to oscillate; None if nowhere."""
    if scan_time:
        return sampled_ultimates([model], scan_time)[0]
    corners = np.abs(np.r_[np.roots(model.den), np.roots(model.num)])
    highest = 8 / model.delay if model.delay else 1e3 * corners.max(initial=1e-9)
    omega = frequency_grid(model, highest, PER_DECADE)
    return _ultimate(model, omega, model.response(omega))


def sampled_ultimates(models: Sequence[Model], scan_time: float) -> list[Ultimate | None]:
    """The ultimate points of similar models, on the first one's grid of frequencies."""
    omega = frequency_grid(models[0], math.pi / scan_time, PER_DECADE // 2)
    responses = responses_of(
        [sampled(model, scan_time) for model in models], np.asarray(1j * omega, complex)
    )
    responses[:, -1] = responses[:, -1].real
    return [_ultimate(model, omega, row) for model, row in zip(models, responses, strict=True)]


def _ultimate(model: Model, omega: Floats, response: Complexes) -> Ultimate | None:
    sign = direction(model)
    response = sign * response
    clockwise = (response.imag[:-1] < 0) & (response.imag[1:] >= 0) & (response.real[1:] < 0)
    at = np.flatnonzero(clockwise)
    if not len(at):
        return None
    share = response.imag[at] / (response.imag[at] - response.imag[at + 1])
    size = _between(np.abs(response), at, share)
    first = np.argmax(size >= 0.999 * size.max())  # a pure delay crosses equally far each time
    return Ultimate(sign / float(size[first]), math.tau / float(_between(omega, at, share)[first]))


def _phase_and_delay_margins(omega: Floats, loop: Complexes, size: Floats) -> tuple[Floats, Floats]:
    """For each loop, the least over its gain crossovers: in degrees with its sign, and seconds."""
    above = size > 1
    row, at = np.nonzero(above[:, :-1] != above[:, 1:])
    share = np.log(size[row, at]) / np.log(size[row, at] / size[row, at + 1])
    phase = np.angle(-loop[row, at] * (loop[row, at + 1] / loop[row, at]) ** share)
    delay = phase % math.tau / _between(omega, at, share)
    return (
        _least(np.degrees(phase), np.abs(phase), row, len(loop)),
        _least(delay, delay, row, len(loop)),
    )


def _gain_margins(loop: Complexes, size: Floats, stable: NDArray[np.bool_]) -> Floats:
    """For each loop, the factor nearest to 1 that puts it on −1; above 1 if the loop is stable."""
    left, imag = loop.real < 0, loop.imag
    row, at = np.nonzero((imag[:, :-1] * imag[:, 1:] < 0) & left[:, :-1] & left[:, 1:])
    share = imag[row, at] / (imag[row, at] - imag[row, at + 1])
    crossing = size[row, at] + share * (size[row, at + 1] - size[row, at])
    on_axis = left & (imag == 0)
    on_axis[:, -1] = left[:, -1]  # a sampled loop is real at half the scan rate
    row = np.concatenate([row, np.nonzero(on_axis)[0]])
    factors = 1 / np.concatenate([crossing, size[on_axis]])
    kept = (factors > 1) | ~stable[row]
    return _least(factors[kept], np.abs(np.log(factors[kept])), row[kept], len(loop))


def _least(values: Floats, keys: Floats, row: NDArray[np.intp], rows: int) -> Floats:
    """For each row, its value with the least key; infinite for a row that has none."""
    order = np.argsort(keys, kind="stable")
    present, first = np.unique(row[order], return_index=True)
    result = np.full(rows, np.inf)
    result[present] = values[order[first]]
    return result


def _between(values: Floats, at: NDArray[np.intp], share: Floats) -> Floats:
    return values[at] + share * (values[at + 1] - values[at])
