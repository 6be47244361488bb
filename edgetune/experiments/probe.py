"""The soft start: a small move that grows until the PV answers."""

import math
from collections.abc import Callable

from edgetune.experiments.protocol import Phase, Trip
from edgetune.experiments.rig import Moves, Rig

IMAGINED_ERROR = 0.7  # of the PV's room
LARGEST_START = 0.25  # of the output's reach
BLIND_START = 0.01
CLIMB = 0.25  # of the time limit: the latest that the move may reach its full size
STAIR = 1.15  # the move grows by stairs, not by a write at every sample
CONFIRMATIONS = 3  # samples; all that follows is sized from this answer, so it must be real
WRONG_WAY = 0.15  # of the PV's room
RESET_DELAYS = 8.0  # an integrator's integral time over its delay, in SIMC (Skogestad, 2003)

Schedule = Callable[[float], float]  # the size of the move, by seconds since it began


def output_schedule(rig: Rig) -> Schedule:
    """How fast the output may grow while nothing is known of the plant.

    No growth is safe on every plant, since a dead time hides what has already been done. But a
    loop that runs calmly in automatic bears whatever its controller does about an error, so the
    output follows what that controller would do about one somewhat smaller than the PV's room.
    Failing such a witness, or beyond it, the move doubles as slowly as the time limit allows.
    """
    reach, present = rig.lever.reach(rig.lead), rig.setup.present
    start, integral_time = BLIND_START * reach, math.inf
    if rig.setup.automatic and present and present.kc:
        error = IMAGINED_ERROR * min(rig.room(1), rig.room(-1))
        start, integral_time = min(abs(present.kc) * error, LARGEST_START * reach), present.ti
    climb = CLIMB * rig.setup.limits.max_duration

    def size(elapsed: float) -> float:
        # The block sees the PV at once and the test does not, so that controller is detuned.
        detuning = 1 + RESET_DELAYS * rig.sample.lag / integral_time
        first, reset = start / detuning, integral_time * detuning
        return first * max(1 + elapsed / reset, math.pow(reach / first, elapsed / climb))

    return size


def probe(rig: Rig, schedule: Schedule) -> Moves[None]:
    """Push toward the roomier side until the PV has clearly gone that way."""
    side, began = rig.lead, rig.time
    size = min(schedule(0.0), rig.lever.reach(side))
    wrong_way = max(rig.hysteresis, WRONG_WAY * rig.room(-side))
    answered_for, obeyed, changed_at = 0, False, rig.time
    while answered_for < CONFIRMATIONS:
        if rig.out_of_time:
            raise Trip("The PV does not answer the test's moves. Check the valve and the sensor.")
        wanted = schedule(rig.time - began)
        # An inverse response and a wrong sign both call for waiting, not for more.
        if wanted > STAIR * size and -side * rig.pv < wrong_way:
            size = min(wanted, rig.lever.reach(side))
        before = rig.sample
        yield from rig.hold(side * size, Phase.PROBING)
        obeyed = obeyed or not rig.stale
        if rig.sample.lag and not obeyed:  # taking the loop is slow, and has shown the lag
            began, size, rig.level = rig.time, min(schedule(0.0), size), 0.0
        changed_at = changed_at if rig.sample.pv == before.pv else rig.time
        repeated = 0 < rig.time - changed_at < rig.sample.lag  # the same read, and no new proof
        if side * rig.pv <= rig.hysteresis or rig.time - began < rig.sample.lag:
            answered_for = 0
        elif not repeated:
            answered_for += 1
    rig.answered_by = rig.time - began
    rig.strokes.append(rig.answered_by)
    rig.boldest = abs(rig.level)
