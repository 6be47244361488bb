"""The setpoint test: the loop stays in automatic, and its setpoint steps to and fro.

Deep strokes show the slow behaviour. Shallow ones make a relay of the setpoint, which cycles the
loop near its ultimate period however sluggish its controller is (Schei, 1992).
"""

from edgetune.experiments.levers import SetpointLever
from edgetune.experiments.listening import listen
from edgetune.experiments.probe import CLIMB, probe
from edgetune.experiments.programme import Round, run
from edgetune.experiments.protocol import Experiment, NotReady, Setup
from edgetune.experiments.rig import Rig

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
    rest = yield from listen(setup)
    lever = SetpointLever(setup, rest)
    rig = Rig(setup, rest, lever, most_swing=max(lever.reach(1), lever.reach(-1)))
    _check(rig, lever)
    first = FIRST_STEP * min(rig.room(1), rig.room(-1))
    climb = CLIMB * setup.limits.max_duration
    yield from probe(rig, lambda elapsed: first + rig.room(rig.lead) * elapsed / climb)
    return (yield from run(rig, ROUNDS))


def _check(rig: Rig, lever: SetpointLever) -> None:
    low, high = rig.setup.limits.pv
    if not low < rig.rest.last.sp < high:
        raise NotReady(
            f"The setpoint, at {rig.rest.last.sp:.1f} % of span, is outside the PV's limits of "
            f"{low:.4g} to {high:.4g} %. Bring it inside them, or change the limits."
        )
    if lever.headroom(rig.lead) <= 0 or lever.reach(rig.lead) <= 1.5 * rig.hysteresis:
        raise NotReady(
            "No setpoint move that stands out of the noise would keep the controller's output "
            "inside its limits. Widen them, lower the gain, or run a relay test."
        )
