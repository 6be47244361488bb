"""The relay test: the output turns each time the PV crosses its noise band.

The loop then cycles near its ultimate period, where a tuning needs the model to be right
(Åström and Hägglund, 1984).
"""

from edgetune.experiments.levers import OutputLever
from edgetune.experiments.listening import listen
from edgetune.experiments.probe import output_schedule, probe
from edgetune.experiments.programme import Round, run
from edgetune.experiments.protocol import Experiment, Setup
from edgetune.experiments.rig import Rig

# Fast cycles leave the slow behaviour open, on which the integral action depends. So every fourth
# stroke goes deeper, beginning with the first.
ROUNDS = (
    Round((0.35, 0.0)),
    Round((0.0, 0.0, 0.5, 0.0, 0.0, 0.0, 0.5, 0.0, 0.0, 0.0), watched=True),
)


def relay(setup: Setup) -> Experiment:
    rest = yield from listen(setup)
    rig = Rig(setup, rest, OutputLever(setup, rest))
    yield from probe(rig, output_schedule(rig))
    return (yield from run(rig, ROUNDS))
