"""The relay test: the output turns each time the PV crosses its noise band.

The loop then cycles near its ultimate period, where a tuning needs the model to be right
(Åström and Hägglund, 1984).
"""

from edgetune.experiments.inputs import OutputInput
from edgetune.experiments.listening import listen
from edgetune.experiments.probe import output_schedule, probe
from edgetune.experiments.programme import Round, run
from edgetune.experiments.protocol import Experiment, Setup
from edgetune.experiments.state import ExperimentState

# Fast cycles leave the slow behaviour open, on which the integral action depends. So every fourth
# half cycle goes deeper, beginning with the first.
ROUNDS = (
    Round((0.35, 0.0)),
    Round((0.0, 0.0, 0.5, 0.0, 0.0, 0.0, 0.5, 0.0, 0.0, 0.0), watched=True),
)


def relay(setup: Setup) -> Experiment:
    start = yield from listen(setup)
    state = ExperimentState(setup, start, OutputInput(setup, start))
    yield from probe(state, output_schedule(state))
    return (yield from run(state, ROUNDS))
