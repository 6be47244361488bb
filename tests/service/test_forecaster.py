"""Forecasts in another process: late, lost or failing, as the PLC sees it, and the real process."""

import asyncio
import operator
import os
import signal
import sys
from functools import partial

import psutil
import pytest

from edgetune.experiments.protocol import Kind, Phase
from edgetune.service.analysis import forecaster
from edgetune.service.analysis.forecaster import (
    ForecastFailed,
    InlineForecaster,
    ProcessForecaster,
)
from edgetune.service.documents import State
from tests.service.bench import Site, virtual

SLOW = {"den": [6, 1], "delay": 3.0}


class Late(InlineForecaster):
    def __init__(self, seconds):
        self.seconds = seconds  # None for never

    def submit(self, work):
        loop = asyncio.get_running_loop()
        result, value = loop.create_future(), work()
        if self.seconds is not None:
            loop.call_later(self.seconds, lambda: result.done() or result.set_result(value))
        return result


@pytest.mark.parametrize("kind", Kind)
@pytest.mark.parametrize("seconds", [0.03, 0.35])
@virtual
async def test_late_forecasts_cost_neither_the_band_nor_the_model(tmp_path, kind, seconds):
    site = Site(tmp_path, SLOW)
    async with site.running(forecaster=Late(seconds)) as bench:
        job = await bench.proposed(kind)
    assert 40 < site.loop.pv_extremes.low < site.loop.pv_extremes.high < 60
    assert job.model.delay == pytest.approx(3.0, rel=0.05)


@virtual
async def test_with_no_forecast_the_output_returns_to_rest_and_then_the_test_ends(tmp_path):
    site, forecasts = Site(tmp_path, SLOW), Late(0.01)
    async with site.running(forecaster=forecasts) as bench:
        job = await bench.start(Kind.RELAY)
        await site.until(lambda scan: bench.service.store.open[job.id].phase is Phase.TESTING)
        await site.until(lambda scan: abs(scan.op - 50) > 2)
        forecasts.seconds = None
        job = await bench.after(job)
    assert (job.state, "No forecast came" in job.reason) == (State.ABORTED, True)
    held = [scan.op for scan in site.loop.history if scan.manual]
    assert held[-50:] == pytest.approx([50] * 50, abs=0.2)
    assert (site.now.mode, site.loop.pv_extremes.high < 60) == ("auto", True)


@pytest.fixture
async def process():
    await (process := ProcessForecaster()).open()
    yield process
    pid = await process.submit(os.getpid)
    await process.close()
    assert not psutil.pid_exists(pid)


async def test_results_come_from_another_process_and_an_error_harms_no_other_request(process):
    assert process.typical_time > 0
    works = (os.getpid, partial(operator.truediv, 1, 0), partial(print, "noise"), os.getpid)
    first, failing, cancelled, last = map(process.submit, works)
    cancelled.cancel()
    assert await first == await last != os.getpid()
    with pytest.raises(ForecastFailed, match="ZeroDivision"):
        await failing


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("blow", ["SIGKILL", "SIGSTOP"])
async def test_a_dead_or_hung_process_is_replaced_and_no_request_lost(process, monkeypatch, blow):
    old = await process.submit(os.getpid)
    monkeypatch.setattr(forecaster, "HUNG", 1.0)
    os.kill(old, getattr(signal, blow))
    assert await process.submit(os.getpid) != old
    assert not psutil.pid_exists(old)


async def test_a_request_that_kills_the_process_fails_alone(process):
    fatal, next_one = process.submit(partial(os._exit, 1)), process.submit(partial(abs, -1))
    with pytest.raises(ForecastFailed, match="keeps ending"):
        await fatal
    assert await next_one == 1
