"""Whether a record says enough: what its uncertainty would cost the tuning."""

from dataclasses import replace

import numpy as np

from edgetune.control.frequency import Loops, clearance
from edgetune.control.model import Estimate, Floats
from edgetune.control.pid import Target
from edgetune.control.record import Record
from edgetune.identify.identification import Identification, Unidentifiable, identify
from edgetune.tuning.assessment import Bench
from edgetune.tuning.criteria import Criteria
from edgetune.tuning.goal import Aim, Goal
from edgetune.tuning.optimiser import ideal_gains

PINNED_PEAK = 1.05  # the highest plausible peak, relative to its bound
REMOTE_PEAK = 1.12  # and the highest were the test disturbed in a way that it cannot yet show
PINNED_REGRET = 1.06
PINNED_PERIODS = 1.25  # the least that must have been seen since the first move
# A test this long has been near the mark at many looks, and one of them would be lucky.
LATE_PERIODS, LATE_REGRET = 3.5, 1.035
DISTURBED_PERIODS = 2.5  # over less, one kind of disturbance passes for another


def estimate(record: Record, sign: int | None, goal: Goal, target: Target) -> Estimate | None:
    """A quick fit in mid-test; None while the record says too little."""
    try:
        identification = identify(record, sign, quick=True)
    except Unidentifiable:
        return None
    return Estimate(
        as_of=float(record.time[-1]),
        model=identification.model,
        ultimate=identification.ultimate,
        pinned=_pinned(record, identification, goal, target),
    )


def regret(identification: Identification, criteria: Criteria, gains: Floats) -> float:
    """The load error under `gains` over the least possible, were the model known to be right."""
    certain = Bench(replace(identification, plausible=()), criteria.bench.target)
    best = ideal_gains(Criteria(certain, criteria.goal))
    if best is None:
        return 1.0
    ours, least = (certain.transients(row).load_iae(row)[0] for row in (gains, best))
    return float(ours / least)


def _pinned(record: Record, identification: Identification, goal: Goal, target: Target) -> bool:
    """Whether the tuning would be both robust and near the best on every plausible model."""
    criteria = Criteria(Bench(identification, target), replace(goal, aim=Aim.LOAD))
    moved = np.abs(record.op - record.op[0]) > 0.1 * np.ptp(record.op)
    periods = (record.time[-1] - record.time[np.argmax(moved)]) / criteria.edge.tu
    if periods < (DISTURBED_PERIODS if identification.disturbed else PINNED_PERIODS):
        return False
    gains, loops = ideal_gains(criteria), criteria.bench.loops
    if gains is None or loops.peaks(gains).max() > PINNED_PEAK * goal.ms:
        return False
    remote = Loops((identification.model, *identification.remote), target.scan_time)
    if remote.peaks(gains).max() > REMOTE_PEAK * goal.ms:
        return False
    models = (identification.model, *identification.plausible)
    bearable = PINNED_REGRET if periods < LATE_PERIODS else LATE_REGRET
    return all(
        regret(replace(identification, model=models[index]), criteria, gains) <= bearable
        for index in _mildest(loops, gains)
    )


def _mildest(loops: Loops, gains: Floats) -> list[int]:
    """The plants that leave `gains` most to spare: over all, and above the crossover.

    A PID's peak has a slow hump and a fast one, and room under either allows a tighter tuning.
    """
    loop = loops.loop(loops.controllers(gains), slice(None))
    room = clearance(loop)
    fast = np.abs(loop[0]) < 0.6
    bands = (room, room[:, fast]) if fast.any() else (room,)
    return list(dict.fromkeys(int(np.argmax(band.min(axis=1))) for band in bands))
