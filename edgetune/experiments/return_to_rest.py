"""The end of a test: bring the input to rest, and leave the PV there too."""

import math
from functools import partial

from edgetune.experiments.prediction.return_plan import ReturnPlan, plan_return
from edgetune.experiments.protocol import Phase, Plan
from edgetune.experiments.state import ExperimentState

TIME_SHARE = 0.95  # of the time limit
ATTEMPTS = 3


def return_to_rest(state: ExperimentState) -> Plan[None]:
    """A lag needs only the input at rest. An integrating plant needs a last pulse before that."""
    setup = state.setup
    deadline = TIME_SHARE * setup.limits.max_duration - 2 * setup.sample_time
    state.progress, backlash, came_from = 0.95, 0.0, state.offset
    for _ in range(0 if state.crowded else ATTEMPTS):
        plan = yield from _wait_for_plan(state, deadline)
        if plan is None:
            break
        backlash = plan.backlash
        if not plan.offsets:
            break
        for offset in plan.offsets:
            until = min(state.time + plan.duration, deadline)
            while state.time < until:
                yield from state.hold(offset, Phase.RETURNING)
        came_from = state.offset
    deadline = min(deadline, state.time + 2 * max(state.durations))
    if backlash and abs(came_from) > backlash:
        # A valve with backlash would stop short of rest, which acts as a load on an integrator.
        scan = max(setup.sample_time, setup.target.scan_time)
        past = -math.copysign(backlash, came_from)
        until = min(state.time + abs(state.offset - past) / state.input.rate + scan, deadline)
        while state.time <= until:
            yield from state.hold(past, Phase.RETURNING)
    while state.offset and state.time < deadline:
        yield from state.hold(0.0, Phase.RETURNING)


def _wait_for_plan(state: ExperimentState, deadline: float) -> Plan[ReturnPlan | None]:
    """Rest until a plan arrives that is not too old. Returns None at the deadline."""
    decide = partial(plan_return, successor=state.input.successor)
    while state.time < deadline:
        if state.may_ask:
            yield from state.ask(decide, rests_meanwhile=True)
        else:
            yield from state.hold(0.0, Phase.RETURNING)
        if plan := state.take_decision(ReturnPlan):
            return plan
    return None
