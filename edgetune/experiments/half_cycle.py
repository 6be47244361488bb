"""One half cycle: push the PV to one side, as hard as the forecast shows to be safe.

Invariants:

- The input is away from rest only while a decision that has not expired says so. A request takes
  the place of one sample's command, so the previous half cycle's move may last one sample more.
- Whatever needs no forecast, such as reaching the mark, is judged at every sample.
- The half cycle's clock starts with its first move, so no latency can use up its time.
"""

from dataclasses import dataclass
from functools import partial

from edgetune.experiments.prediction.sizing import AIM, Push, Sizing, size_move
from edgetune.experiments.prediction.snapshot import LEAST_REVIEW
from edgetune.experiments.protocol import Phase, Plan
from edgetune.experiments.state import ExperimentState

EARLIEST = 0.1  # of the shortest half cycle so far: anything sooner is a pair of spikes
ABANDONED = 3.0  # times the longest half cycle so far
CRAMPED = 0.25  # of the other side's headroom: with less, the test is one-sided


@dataclass(frozen=True)
class HalfCycle:
    side: int  # +1 raises the PV
    depth: float = 0.0  # how far the PV should get, as a share of the aim; at least past its noise
    waits_to_settle: bool = False  # after it has got there, where that is safe


class _Outlook:
    """Tells when the decision in force must be renewed, and when it has expired."""

    def __init__(self, state: ExperimentState, sizing: Sizing) -> None:
        self._sizing, self._since = sizing, state.asked_at
        self.expires_at = state.expires_at
        # Ask early enough for the next result to be here in time, even if it is slower than this.
        slower_by = state.latency - (state.time - state.asked_at)
        self._renew_after = sizing.renew_after - round(slower_by / sizing.tick)

    def is_due(self, state: ExperimentState) -> bool:
        """Whether to ask again. A PV that departs from the forecast brings the expiry forward."""
        sizing = self._sizing
        ticks = round((state.time - self._since) / sizing.tick)
        at = ticks - LEAST_REVIEW
        if at < 0:
            return False
        if at < len(sizing.lowest) and not sizing.lowest[at] <= state.pv <= sizing.highest[at]:
            grace = state.latency + LEAST_REVIEW * sizing.tick
            self.expires_at = min(self.expires_at, state.time + grace)
            return True
        return ticks >= self._renew_after


def run_half_cycle(state: ExperimentState, cycle: HalfCycle) -> Plan[None]:
    """Hold the input to one side until the PV is there or can get no further, or the test ends."""
    side, mark = cycle.side, _mark(state, cycle)
    shortest, longest = min(state.durations), max(state.durations)
    began = moved_at = state.time
    size, arrived, coasted, interrupted = 0.0, False, False, False
    outlook: _Outlook | None = None
    while not (state.must_end or state.sufficient):
        along = side * state.pv
        if outlook is None:
            moved_at = state.time
            coasted = moved_at > began and along >= mark
        elapsed = state.time - moved_at
        if outlook and along >= mark and elapsed >= EARLIEST * shortest:
            arrived = True
        settling = cycle.waits_to_settle and size > 0  # a brake must never be left on
        spent = along > state.hysteresis and state.input.spent_side(state.sample) == side
        if (arrived and not settling) or spent or elapsed > ABANDONED * longest:
            break
        if sizing := state.take_decision(Sizing):
            if sizing.size is None:
                break
            size, outlook = sizing.size, _Outlook(state, sizing)
        elif (outlook is None or outlook.is_due(state) or interrupted) and state.may_ask:
            push = Push(side, mark, cycle.waits_to_settle, size, elapsed, arrived, interrupted)
            yield from state.ask(partial(size_move, push=push), rests_meanwhile=outlook is None)
            continue
        interrupted = outlook is not None and state.time >= outlook.expires_at
        yield from state.hold(0.0 if interrupted else side * size, Phase.TESTING)
    # A PV that reached the mark before the move was made says nothing about that move.
    if (arrived and not coasted) or state.time - moved_at > shortest:
        state.largest_tested_move = max(state.largest_tested_move, abs(state.offset))
    state.end_half_cycle(state.time - began)


def _mark(state: ExperimentState, cycle: HalfCycle) -> float:
    """The PV, measured toward the half cycle's side, at which it has done its work."""
    side, headroom = cycle.side, state.input.headroom
    if headroom[side] < CRAMPED * headroom[-side]:
        return -0.3 * state.extreme[-side]
    mark = max(state.hysteresis, cycle.depth * AIM * state.room[side])
    if headroom[-side] < CRAMPED * headroom[side]:
        return max(mark, 0.3 * state.extreme[side] + 2 * state.hysteresis)
    return mark
