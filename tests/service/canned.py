"""Stand-ins for the arithmetic, for tests that are about the engine alone."""

import asyncio

import numpy as np

from edgetune.control.record import Record
from edgetune.diagnosis.profile_match import mismatch
from edgetune.service.actions.profile_check import snapshot_of
from edgetune.service.analysis.pipeline import AnalysisResult, Plant
from edgetune.service.analysis.proposal import TargetBlock, analyse_for
from edgetune.service.analysis.worker import WorkerDied
from edgetune.service.documents import (
    CandidateDoc,
    FiguresDoc,
    ModelDoc,
    PidDoc,
    TuningOptions,
    new_job,
)
from edgetune.service.lifecycle import Event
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
        return self._findings(arguments[0]) if work is analyse_for else work(*arguments)

    def _findings(self, request):
        spec, (kc, ti, td) = self.spec, self.tuning
        setting = request.target.stored(request.sign * kc, ti, td)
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
        return AnalysisResult(plant=Plant(model, None, None, {}, spec.noise), chosen=chosen)


async def propose_untested(service, loop_id, who="ann"):
    """A job that is at its proposal at once. The service needs a CannedAnalyst."""
    supervisor, wishes = service.supervisor(loop_id), TuningOptions()
    await supervisor.reader.connection.connected()
    basis = snapshot_of(supervisor.loop, await supervisor.reader.read())
    job = await service.store.add(new_job(loop_id, supervisor.loop.site, None, wishes, who))
    block, record = TargetBlock.of(supervisor.loop, basis), Record(*[np.arange(2.0)] * 3)
    result = await service.registry.proposer.analyse(job, record, block, wishes)
    job = service.store.transition(job, Event.RECORDED, basis=basis)
    return service.registry.proposer.publish(job, result, block, wishes, who)
