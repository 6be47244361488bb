"""One setpoint step under a new tuning, to see whether the loop responds as predicted."""

import numpy as np

from edgetune.control.responses import Response
from edgetune.experiments.protocol import (
    Command,
    Experiment,
    Limits,
    NotReady,
    Observation,
    Phase,
    Plan,
    Setup,
)

ROOM_USED = 0.5  # the rest is for noise, disturbances and the model's error
LEAST_STEP = 3  # standard deviations of the noise
BASELINE = 10  # samples before the step


def size_step(limits: Limits, sp: float, op: float, unit: Response, noise: float) -> float:
    """A step that, with the step back, is predicted to stay well inside the limits.

    `unit` is the predicted response to a step of one. Raises NotReady.
    """

    def most(direction: int) -> float:
        sizes = []
        for level, (low, high), response in ((sp, limits.pv, unit.pv), (op, limits.op, unit.op)):
            moves = direction * np.r_[response, response[-1] - response]
            sizes.append((high - level) / max(moves.max(), 1e-9))
            sizes.append((level - low) / max(-moves.min(), 1e-9))
        return ROOM_USED * float(min(sizes))

    direction = max((1, -1), key=most)
    if most(direction) <= LEAST_STEP * noise:
        raise NotReady(
            "the limits leave no room for a setpoint step that would show above the noise"
        )
    return direction * most(direction)


def confirmation_step(setup: Setup, step: float, settling_time: float) -> Experiment:
    """Step the setpoint by `step` % of span, and hold it for `settling_time` seconds."""
    for _ in range(BASELINE):
        seen = yield from _observe(Command(Phase.LISTENING))
    start = seen.sample
    length = min(settling_time, 0.9 * setup.limits.max_duration - start.time)
    while (elapsed := seen.sample.time - start.time) < length:
        command = Command(Phase.TESTING, setpoint=start.sp + step, progress=elapsed / length)
        seen = yield from _observe(command)
    return ()


def _observe(command: Command) -> Plan[Observation]:
    """Give a command, and return the next observation."""
    while not isinstance(event := (yield command), Observation):
        pass
    return event
