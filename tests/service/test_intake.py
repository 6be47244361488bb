"""The short way for quiet polls must give what the full way gives."""

import asyncio

import pytest

from edgetune.experiments.protocol import Kind
from edgetune.service.jobs import intake
from edgetune.service.jobs.intake import SampleIntake
from edgetune.service.runtime.virtual_time import run_in_virtual_time
from tests.service.bench import LOOP, Site, canned

SLOW = {"den": [8, 1], "delay": 4.0}
BARE = {"limits": {"allow_without_watchdog": True}}
BLOWS = {
    "none": lambda site: None,
    "output": lambda site: site.loop.operate(output=47.3),
    "setpoint": lambda site: site.loop.operate(setpoint=52),
    "mode": lambda site: site.loop.operate(mode="auto"),
    "permit": lambda site: site.plc.write(f"{LOOP}.Permit", 0),
    "bad tag": lambda site: setattr(site.faults, "bad", (f"{LOOP}.PV",)),
    "pv high": lambda site: site.loop.inject(pv=70.0),
    "lag": lambda site: site.plc.lag_reads(0.7),
    "long lag": lambda site: site.plc.lag_reads(6.0),
    "stall": lambda site: asyncio.get_running_loop().stall(1.5),
}


async def outcome(folder, blow, watchdog, quiet_polls):
    """The blow falls just after a quiet poll, or at the time at which one was seen."""
    site = Site(folder, SLOW | {"watchdog": watchdog}, table=BARE)
    async with site.running(canned(**SLOW)) as bench:
        job = await bench.start(Kind.RELAY)
        await asyncio.sleep(20.03)
        before = len(quiet_polls)
        await asyncio.sleep(0.1)
        was_quiet = len(quiet_polls) > before
        BLOWS[blow](site)
        job = await bench.after(job)
        samples = (await bench.service.samples(job.id)).raw()
    writes = [(write.time, write.tag, write.value) for write in site.plc.writes]
    return was_quiet, (job.state, job.reason, job.basis.timing, writes, samples)


@pytest.mark.parametrize("watchdog", [3.0, None])
@pytest.mark.parametrize("blow", BLOWS)
def test_the_plc_and_the_record_see_no_difference(tmp_path, monkeypatch, blow, watchdog):
    def counted(*arguments, take=SampleIntake._take_quiet):
        quiet_polls.append(True)
        return take(*arguments)

    quiet_polls = []
    monkeypatch.setattr(SampleIntake, "_take_quiet", counted)
    was_quiet, short = run_in_virtual_time(outcome(tmp_path / "a", blow, watchdog, quiet_polls))
    monkeypatch.setattr(intake, "QUIET_TIME", 0)
    still_quiet, full = run_in_virtual_time(outcome(tmp_path / "b", blow, watchdog, quiet_polls))
    assert (was_quiet, still_quiet) == (True, False)
    assert short == full
