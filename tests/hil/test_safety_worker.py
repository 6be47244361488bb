"""The analysis worker is killed. It is a real process, so this is in real time."""

import asyncio
import multiprocessing
import os
import sys

import pytest

from edgetune.experiments.protocol import Command, Phase
from edgetune.service.analysis.worker import ProcessWorker
from edgetune_sim.servers.rig import Rig
from tests.hil.cases import VARIANTS, Case, permissive, rig_spec, serving, until


def brief_test(*_):
    yield Command(Phase.LISTENING)
    for _ in range(6):
        yield Command(Phase.TESTING, output=53)
    return ()


async def test_a_job_ends_cleanly_and_the_next_gets_a_new_worker(tmp_path, monkeypatch):
    monkeypatch.setattr("edgetune.service.jobs.testing.begin", brief_test)
    worker, others = ProcessWorker(), set(multiprocessing.active_children())

    def killed_at_work(case):
        """A worker takes seconds to start, so each is struck before it can finish."""
        for process in set(multiprocessing.active_children()) - others:
            process.kill()
        return case.job_id not in case.service.store.open

    async with (
        Rig(rig_spec({"TIC": {}})) as rig,
        serving(tmp_path, permissive(rig.config()), worker) as service,
    ):
        cases = [Case(rig, service, f"TIC-{variant}") for variant in VARIANTS]
        for case in cases:
            await case.start()
        for case in cases:
            await until(lambda case=case: killed_at_work(case))
            await case.aborted("analysis worker died")
            assert any(scan.op == pytest.approx(53) for scan in case.loop.history)
        assert await asyncio.wait_for(worker.run(os.getpid), 120) != os.getpid()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has an idle class")
async def test_the_worker_takes_only_spare_time_while_the_service_is_crowded_and_no_longer():
    crowded = iter([False, True, False])
    worker = ProcessWorker(lambda: next(crowded))
    try:
        policies = [await worker.run(os.sched_getscheduler, 0) for _ in range(3)]
    finally:
        worker.close()
    assert policies == [os.SCHED_OTHER, os.SCHED_IDLE, os.SCHED_OTHER]
