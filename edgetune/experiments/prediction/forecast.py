"""Where the PV may go next, by every simple model that explains the test so far.

This is not identification: the models are coarse and are never reported. They only size the next
move. Values are deviations from the baseline, in % of span.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from edgetune.control.model import Floats
from edgetune.experiments.prediction.ensemble import (
    Ensemble,
    Fitter,
    Shifter,
    convolver,
    with_backlash,
    with_load,
)
from edgetune.experiments.prediction.shapes import LENGTH, step_responses
from edgetune.experiments.prediction.snapshot import Memory, Snapshot

SETTLING = 0.05  # of a step response: the most that it may change in the horizon's last third
UNEXPLAINED = 3.0  # times the misfit that noise alone would leave
COARSENESS = 0.012  # the bank's own misfit, as a share of the PV's range
BACKLASHES = (0.25, 0.5, 0.75)  # half the valve's backlash, as shares of the probe
BETTER, MUCH_BETTER = 0.75, 0.5  # ratios of misfit that justify backlash, and a load


@dataclass(frozen=True)
class Forecast:
    """Plausible futures of the PV: one row for each model, the best first."""

    tick: float  # seconds per column
    offset: float  # the input's present position
    held: Floats  # the PV if the input stays there
    step: Floats  # what a unit move, made now, adds
    delay: float  # seconds, of the best model
    backlash: float = 0.0  # how far the valve seems to trail the input
    disturbed: bool = False  # the input alone does not explain the PV

    @property
    def settles(self) -> bool:
        """Whether a move would have had nearly all its effect within the horizon."""
        best = self.step[0]
        return bool(np.ptp(best[2 * len(best) // 3 :]) < SETTLING * abs(best[-1]))

    def moved(self, offset: float) -> Floats:
        """The futures if the input goes to `offset` now."""
        return self.held + (offset - self.offset) * self.step

    def at(self, offset: float) -> "Forecast":
        """The same forecast, once the input has gone to `offset`."""
        return replace(self, offset=offset, held=self.moved(offset))

    @cached_property
    def later(self) -> Shifter:
        """`later(ticks)` is what a unit move adds if it is made after that many ticks."""
        return Shifter(self.step)

    def slowed(self, seconds: float) -> "Forecast":
        """The same forecast, with moves that take effect `seconds` later."""
        if not seconds:
            return self
        step = self.later(round(seconds / self.tick))
        return replace(self, step=step, delay=self.delay + seconds)


def predict(snapshot: Snapshot) -> tuple[Forecast, Memory]:
    """The forecast for moves made when the result arrives, and what the next one must know."""
    forecast, memory = _extrapolate(snapshot)
    # A ramp acts much like a step made halfway through it.
    ramp = max(snapshot.largest_tested_move, abs(snapshot.offset)) / snapshot.rate
    forecast, latency = forecast.slowed(ramp + snapshot.longest_stall), snapshot.latency
    if snapshot.rests_meanwhile and latency > snapshot.sample_time:
        forecast = forecast.slowed(snapshot.sample_time).at(0.0)
        latency -= snapshot.sample_time
    return forecast.slowed(latency), memory


def _extrapolate(snapshot: Snapshot) -> tuple[Forecast, Memory]:
    """The forecast for moves that take effect at once."""
    tick, offset = snapshot.history.tick, snapshot.history.offset
    offsets, pv = snapshot.history.means()
    offsets = np.append(offsets, offset)
    probe = (snapshot.memory and snapshot.memory.probe) or float(np.abs(offsets).max())
    models, disturbed = _explain(snapshot, offsets, pv, probe)
    count = len(pv)
    horizon = min(LENGTH - count, max(40, 3 * count // 2))
    recent, length = min(3, count), count + horizon
    responses = models.responses(length)
    paths = responses @ convolver(models.moves, length, count - recent)
    # Whatever the models miss is taken to stay as it is now.
    missed = np.mean(pv[-recent:] - paths[:, :recent], axis=1, keepdims=True)
    held, step = paths[:, recent:] + missed, responses[:, :horizon]
    return (
        Forecast(tick, offset, held, step, models.lag * tick, models.backlash, disturbed),
        Memory(probe, int(models.shapes[0]), models.lag, float(models.gains[0]), tick, length),
    )


def _explain(
    snapshot: Snapshot, offsets: Floats, pv: Floats, probe: float
) -> tuple[Ensemble, bool]:
    """Fit the PV by the input alone or, where that does badly, with backlash or a load too.

    Returns the models, and whether the input alone did badly.
    """
    tick, memory = snapshot.history.tick, snapshot.memory
    delays = max(1, min(len(pv) - 1, int(max(snapshot.durations) / tick) + 1))
    variance = snapshot.noise**2 * snapshot.sample_time / tick
    fitter = Fitter(pv, delays)
    ensemble = partial(Ensemble.of, variance=variance)
    plain = fitter.fit(np.diff(offsets, prepend=0.0))
    tolerable = UNEXPLAINED * variance + (COARSENESS * np.ptp(pv)) ** 2
    if memory is None or plain.misfit < tolerable * len(pv):
        return ensemble(plain), False
    # The probe moved the PV, so the backlash is smaller than the probe.
    backlashes = (share * probe for share in BACKLASHES)
    loose = (fitter.fit(with_backlash(offsets, backlash), backlash) for backlash in backlashes)
    best = min(loose, key=lambda fit: fit.misfit)
    best = best if best.misfit < BETTER * plain.misfit else plain
    # A load distorts the new fit, so it is looked for with the previous one.
    moves, misfit = with_load(plain.moves, pv, _remembered_step(memory, tick, len(pv)))
    if misfit > 2 * best.misfit:
        return ensemble(best), True
    loaded = fitter.fit(moves)
    return ensemble(loaded if loaded.misfit < MUCH_BETTER * best.misfit else best), True


def _remembered_step(memory: Memory, tick: float, count: int) -> Floats:
    """The previous best step response, at `count` ticks of the present length."""
    times = memory.tick * np.arange(memory.lag, memory.length)
    response = memory.gain * step_responses()[memory.shape, : len(times)]
    return np.asarray(np.interp(tick * np.arange(count), times, response, left=0.0))
