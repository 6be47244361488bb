"""The setpoint test: the loop stays in automatic, and its setpoint steps to and fro.

Deep half cycles show the slow behaviour. Shallow ones make a relay of the setpoint, which cycles
the loop near its ultimate period however sluggish its controller is (Schei, 1992).
"""

from edgetune.experiments.inputs import SetpointInput
from edgetune.experiments.listening import listen
from edgetune.experiments.probe import CLIMB, probe
from edgetune.experiments.programme import Round, run
from edgetune.experiments.protocol import Experiment, NotReady, Setup
from edgetune.experiments.state import ExperimentState

FIRST_STEP = 0.3  # of the PV's room: a loop round an unstable plant may overshoot twofold

ROUNDS = (
    Round((0.0, 0.0, 0.0, 0.5, 0.5, 0.0, 0.0)),
    Round((0.0, 0.0, 0.0, 0.0)),
    Round((0.5, 0.5, 0.0, 0.0, 0.0, 0.0)),
    Round((0.0,) * 8),
)


def setpoint(setup: Setup) -> Experiment:
    if not setup.automatic:
        raise NotReady(
            "A setpoint test needs the loop in automatic. Put it there, or choose another test."
        )
    start = yield from listen(setup)
    manipulated = SetpointInput(setup, start)
    state = ExperimentState(
        setup, start, manipulated, most_swing=max(manipulated.headroom[1], manipulated.headroom[-1])
    )
    _check(state, manipulated)
    first = FIRST_STEP * min(state.room[1], state.room[-1])
    climb = CLIMB * setup.limits.max_duration
    yield from probe(
        state, lambda elapsed: first + state.room[state.first_direction] * elapsed / climb
    )
    return (yield from run(state, ROUNDS))


def _check(state: ExperimentState, manipulated: SetpointInput) -> None:
    low, high = state.setup.limits.pv
    if not low < state.sample.sp < high:
        raise NotReady(
            f"The setpoint, at {state.sample.sp:.1f} % of span, is outside the PV's limits of "
            f"{low:.4g} to {high:.4g} %. Bring it inside them, or change the limits."
        )
    if (
        manipulated.output_headroom[state.first_direction] <= 0
        or manipulated.headroom[state.first_direction] <= 1.5 * state.hysteresis
    ):
        raise NotReady(
            "No setpoint move that stands out of the noise would keep the controller's output "
            "inside its limits. Widen them, lower the gain, or run a relay test."
        )
