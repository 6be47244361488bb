"""Runs half cycles until the record is sufficient for a tuning, and then returns to rest."""

from collections.abc import Sequence
from dataclasses import dataclass

from edgetune.experiments.half_cycle import CRAMPED, HalfCycle, run_half_cycle
from edgetune.experiments.protocol import Plan
from edgetune.experiments.return_to_rest import return_to_rest
from edgetune.experiments.state import ExperimentState

MIDWAY = 0.55  # of the shortest half cycle: by then a turn has shown in the PV
# When to ask for estimates, as multiples of the test's time at the first. Most tests need few.
ESTIMATE_TIMES = (1.0, 1.1, 1.22, 1.4, 1.65, 2.0, 2.5, 3.2, 4.0, 5.0)
BLIND_HALF_CYCLES = 8  # with no estimate to go by, this many are enough


@dataclass(frozen=True)
class Round:
    """Half cycles to alternate sides, after which an estimate is asked for."""

    depths: tuple[float, ...]  # of each half cycle
    waits_to_settle: bool = False
    watched: bool = False  # ask during it instead, from when its first turn has shown


def run(state: ExperimentState, rounds: Sequence[Round]) -> Plan[tuple[str, ...]]:
    """Follow a probe with as many rounds as are needed. Returns the warnings."""

    def ran_blind() -> bool:
        """Whether the test has gone on long enough, given that no estimate has come."""
        return state.estimate is None and len(state.durations) > BLIND_HALF_CYCLES

    side = state.first_direction
    for number, batch in enumerate(rounds):
        if batch.watched:
            spent = sum(state.durations)
            first = spent + MIDWAY * min(state.durations)
            state.ask_for_estimates(ratio * first - spent for ratio in ESTIMATE_TIMES)
        elif number:
            state.ask_for_estimates([0.0])
        for depth in batch.depths:
            side = -side
            state.progress += (0.95 - state.progress) / 3
            yield from run_half_cycle(state, HalfCycle(side, depth, batch.waits_to_settle))
            if state.sufficient or state.must_end or (batch.watched and ran_blind()):
                break
        if state.sufficient or state.must_end or ran_blind():
            break
    cut_short = state.out_of_time and not state.sufficient
    state.ask_for_estimates([])
    yield from return_to_rest(state)
    return _warnings(state, cut_short)


def _warnings(state: ExperimentState, cut_short: bool) -> tuple[str, ...]:
    warnings = []
    if cut_short:
        warnings.append("The time limit cut the test short. Raise max_duration for a surer model.")
    if state.crowded:
        warnings.append(
            "The test ended early, as the controller needed nearly all the output's room. "
            "Widen the output limits, or test when the load is steady."
        )
    headrooms = [state.input.headroom[side] for side in (1, -1)]
    if min(headrooms) < CRAMPED * max(headrooms):
        warnings.append(
            "The test was one-sided, for want of room on the other side: the model holds only "
            f"{'above' if headrooms[0] > headrooms[1] else 'below'} the PV's present value."
        )
    return tuple(warnings)
