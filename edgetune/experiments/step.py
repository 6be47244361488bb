"""The step test: a small bump to learn the scale, then a doublet sized from it.

Each step is held until the PV settles. On a level, which never does, it is held until the PV
has used its share of the band.
"""

from edgetune.experiments.inputs import OutputInput
from edgetune.experiments.listening import listen
from edgetune.experiments.probe import output_schedule, probe
from edgetune.experiments.programme import Round, run
from edgetune.experiments.protocol import Experiment, Setup
from edgetune.experiments.state import ExperimentState

ROUNDS = (
    Round((0.4, 0.4, 0.4), waits_to_settle=True),
    Round((0.4, 0.4), waits_to_settle=True),
    Round((0.4, 0.4), waits_to_settle=True),
)


def step(setup: Setup) -> Experiment:
    start = yield from listen(setup)
    state = ExperimentState(setup, start, OutputInput(setup, start))
    yield from probe(state, output_schedule(state))
    return (yield from run(state, ROUNDS))
