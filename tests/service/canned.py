"""Stand-ins for the arithmetic, for tests that are about the engine alone."""

import asyncio

import numpy as np

from edgetune.control.record import Record
from edgetune.plc.verification import mismatch
from edgetune.service.analysis import Findings, Plant, analyse
from edgetune.service.crosscheck import basis_of
from edgetune.service.documents import CandidateDoc, FiguresDoc, ModelDoc, PidDoc, Wishes
from edgetune.service.proposals import Destination
from edgetune.service.service import new_job
from edgetune.service.worker import WorkerDied
from edgetune.tuning.sufficiency import estimate

FIGURES = FiguresDoc(
    **dict.fromkeys(FiguresDoc.model_fields) | {"stable": True, "peak_interval": (None, None)}
)


class CannedAnalyst:
    """Whatever the record, it finds the plant of `spec` and proposes (kc, ti, td)."""

    waiting = 0

    def __init__(self, spec, tuning):
        self.spec, self.tuning, self.dead = spec, tuning, False
        self.delay = 0.0  # seconds, beyond the usual

    def start(self):
        pass

    def close(self):
        pass

    async def run(self, work, *arguments):
        await asyncio.sleep(0.1 + self.delay)
        if self.dead:
            raise WorkerDied("the analysis worker died")
        if work in (estimate, mismatch):
            return None
        return self._findings(*arguments) if work is analyse else work(*arguments)

    def _findings(self, brief):
        spec, (kc, ti, td) = self.spec, self.tuning
        setting = brief.target.stored(brief.sign * kc, ti, td)
        model = ModelDoc(kind="fopdt", num=spec.num, den=spec.den, delay=spec.delay, rms=spec.noise)
        chosen = CandidateDoc(
            id="canned",
            label="Canned",
            controller=PidDoc.of(setting.runs),
            own=(setting.kc, setting.ti, setting.td),
            figures=FIGURES,
            objection=None,
            note=None,
        )
        return Findings(plant=Plant(model, None, None, {}, spec.noise), chosen=chosen)


async def propose_untested(service, loop_id, who="ann"):
    """A job that is at its proposal at once. The service needs a CannedAnalyst."""
    desk, wishes = service.desk(loop_id), Wishes()
    await desk.plate.station.connected()
    basis = basis_of(desk.loop, await desk.plate.read())
    job = await service.ledger.promise(new_job(desk.loop, None, wishes, who), basis=basis)
    destination, record = Destination.of(desk.loop, basis), Record(*[np.arange(2.0)] * 3)
    findings = await service.proposer.study(job, record, destination, wishes)
    return service.proposer.publish(job, findings, destination, wishes, who)
