"""The soft start: a small move that grows until the PV responds."""

import math
from collections.abc import Callable

from edgetune.experiments.protocol import Phase, Plan, Trip
from edgetune.experiments.state import ExperimentState

IMAGINED_ERROR = 0.7  # of the PV's room
LARGEST_START = 0.25  # of the output's headroom
BLIND_START = 0.01  # of the output's headroom, when there is no tuning to go by
CLIMB = 0.25  # of the time limit: the latest that the move may reach its full size
STAIR = 1.15  # the move grows by stairs, not by a write at every sample
SLOW_TAKEOVER = 2.0  # seconds
CONFIRMATIONS = 3  # samples; all that follows is sized from this response, so it must be real
WRONG_WAY = 0.15  # of the PV's room
RESET_DELAYS = 8.0  # an integrator's integral time over its delay, in SIMC (Skogestad, 2003)

Schedule = Callable[[float], float]  # from seconds since the move began to its size in % of span


def output_schedule(state: ExperimentState) -> Schedule:
    """How fast the output may grow while nothing is known of the plant.

    No growth is safe on every plant, since a dead time hides what has already been done. But a
    loop that runs calmly in automatic tolerates whatever its controller does about an error, so the
    output follows what that controller would do about one somewhat smaller than the PV's room.
    Without such a controller, or beyond that, the move doubles as slowly as the time limit allows.
    """
    headroom, present = state.input.headroom[state.first_direction], state.setup.present
    start, integral_time = BLIND_START * headroom, math.inf
    if state.setup.automatic and present and present.kc:
        error = IMAGINED_ERROR * min(state.room[1], state.room[-1])
        start, integral_time = min(abs(present.kc) * error, LARGEST_START * headroom), present.ti
    climb = CLIMB * state.setup.limits.max_duration

    def size(elapsed: float) -> float:
        # The block sees the PV at once and the test does not, so that controller is detuned.
        detuning = 1 + RESET_DELAYS * state.sample.lag / integral_time
        first, reset = start / detuning, integral_time * detuning
        return first * max(1 + elapsed / reset, math.pow(headroom / first, elapsed / climb))

    return size


def probe(state: ExperimentState, schedule: Schedule) -> Plan[None]:
    """Push toward the roomier side until the PV has clearly gone that way."""
    side, began = state.first_direction, state.time
    size = min(schedule(0.0), state.input.headroom[side])
    wrong_way = max(state.hysteresis, WRONG_WAY * state.room[-side])
    confirmations, obeyed, changed_at = 0, False, state.time
    while confirmations < CONFIRMATIONS:
        if state.out_of_time:
            raise Trip("The PV does not answer the test's moves. Check the valve and the sensor.")
        wanted = schedule(state.time - began)
        # An inverse response and a wrong sign both call for waiting, not for more.
        if wanted > STAIR * size and -side * state.pv < wrong_way:
            size = min(wanted, state.input.headroom[side])
        before = state.sample
        yield from state.hold(side * size, Phase.PROBING)
        obeyed = obeyed or not state.stale
        # Taking the loop is slow if reads lag, or the link is busy. No move has been made yet.
        if not obeyed and (state.sample.lag or state.time - began > SLOW_TAKEOVER):
            began, size, state.offset = state.time, min(schedule(0.0), size), 0.0
        changed_at = changed_at if state.sample.pv == before.pv else state.time
        repeated = 0 < state.time - changed_at < state.sample.lag  # the same read, and no new proof
        if side * state.pv <= state.hysteresis or state.time - began < state.sample.lag:
            confirmations = 0
        elif not repeated:
            confirmations += 1
    state.response_time = state.time - began
    state.durations = (state.response_time,)
    state.largest_tested_move = abs(state.offset)
