"""Checks before a test, the care taken over a write-back, and the order of what is stored."""

import asyncio
import itertools
import math
from contextlib import closing
from functools import partial

import pytest

from edgetune.control.margins import margins
from edgetune.control.model import Model
from edgetune.control.pid import Pid
from edgetune.experiments.protocol import Kind
from edgetune.service.documents import State
from edgetune.service.errors import Conflict
from edgetune.service.storage import audit, journal
from edgetune.service.storage.database import Database
from edgetune.service.storage.job_store import JobStore
from tests.campaign.run import account, play
from tests.campaign.scripts import Blow, Script
from tests.service.bench import LOOP, Site, canned, virtual
from tests.service.canned import propose_untested


@virtual
async def test_a_restless_pv_is_refused(tmp_path):
    site = Site(tmp_path, {"noise": 2.5})
    async with site.running(canned()) as bench:
        job = await bench.after(await bench.start())
    assert (job.state, "not calm" in job.reason) == (State.REFUSED, True), job.reason
    assert not site.plc.writes


@virtual
async def test_near_saturation_the_test_is_one_sided(tmp_path):
    site = Site(tmp_path, {"op0": 99.5, "max_duration": 60})
    async with site.running(canned()) as bench:
        job = await bench.proposed(Kind.RELAY)
    assert any("one-sided" in warning for warning in job.warnings)
    moves = [write.value for write in site.plc.writes if write.tag.endswith("ManualOP")][:-1]
    assert 84.5 <= min(moves) < 97
    assert max(moves) <= 100


@virtual
async def test_the_output_keeps_its_rate_limit(tmp_path):
    site = Site(tmp_path, {"max_duration": 60}, table={"limits": {"op_rate": 4}})
    async with site.running(canned()) as bench:
        await bench.proposed(Kind.RELAY)
    outputs = [scan.op for scan in site.loop.history if scan.manual]
    assert max(outputs) - min(outputs) > 3
    assert max(abs(b - a) for a, b in itertools.pairwise(outputs)) <= 0.4 + 1e-6


@virtual
async def test_a_withdrawn_permit_ends_the_test(tmp_path):
    site = Site(tmp_path)
    async with site.running(canned()) as bench:
        job = await bench.start()
        await site.until(lambda scan: scan.manual)
        site.loop.operate(permit=False)
        job = await bench.after(job)
    assert (job.state, "permit" in job.reason) == (State.ABORTED, True)
    assert not site.plc.read(f"{LOOP}.Manual")


@virtual
async def test_a_heartbeat_that_the_plc_refuses_ends_the_test_before_the_watchdog_must(tmp_path):
    site = Site(tmp_path)
    async with site.running(canned()) as bench:
        job = await bench.start()
        await site.until(lambda scan: scan.manual)
        site.plc.fault_writes(f"{LOOP}.Heartbeat", "refused", times=6)
        job = await bench.after(job)
    assert (job.state, "heartbeat" in job.reason) == (State.ABORTED, True), job.reason
    assert not site.loop.watchdog.trips
    assert not site.plc.read(f"{LOOP}.Manual")


@virtual
async def test_in_automatic_no_mix_of_old_and_new_is_unstable(tmp_path):
    """The new gain with the old integral time would be, so that must go first."""
    block = {"watchdog": None, "initial": {"kc": 0.05, "ti": 0.15}}
    site, plant = Site(tmp_path, block), Model((1.2,), (1.5, 1), 0.8)
    assert not margins(plant, Pid(0.8, 0.15), 0.1).stable
    async with site.running(canned()) as bench:
        job = await bench.approve(await propose_untested(bench.service, LOOP))
        assert job.state is State.PROBATION
        await bench.service.roll_back(job.id, "bob")
    assert [write.tag[-2:] for write in site.parameter_writes()] == ["Ki", "Kp", "Kp", "Ki"]
    assert not any(scan.manual for scan in site.loop.history)


@virtual
async def test_in_automatic_an_approval_that_would_bump_the_output_is_refused(tmp_path):
    site = Site(tmp_path, {"watchdog": None})
    async with site.running(canned()) as bench:
        job = await propose_untested(bench.service, LOOP)
        site.loop.inject(pv=53)
        await asyncio.sleep(0.3)
        with pytest.raises(Conflict, match="bump"):
            await bench.approve(job)
        assert not site.plc.writes
        site.loop.inject(pv=None)
        await asyncio.sleep(60)
        assert (await bench.approve(job)).state is State.PROBATION


@pytest.mark.parametrize("watchdog", [3.0, None])
@pytest.mark.parametrize(("member", "low", "high"), [("Kp", 0, 0.5), ("Ki", 3, 99)])
@virtual
async def test_a_value_that_the_block_limits_in_its_scan_is_not_applied(
    tmp_path, member, low, high, watchdog
):
    site = Site(tmp_path, {"watchdog": watchdog, "initial": {"kc": 0.3, "ti": 4}})
    old, block, take_changes = site.parameters(), site.loop.block, site.loop.block.take_changes

    def limit():
        block.tags[member] = min(max(block.tags[member], low), high)
        take_changes()

    block.take_changes = limit
    async with site.running(canned()) as bench:
        job = await bench.approve(await propose_untested(bench.service, LOOP))
    assert (job.state, site.parameters()) == (State.ABORTED, old), job.reason


@virtual
async def test_an_automatic_rollback_does_not_overwrite_an_edit(tmp_path):
    site = Site(tmp_path)
    async with site.running(canned()) as bench:
        job = await bench.approve(await propose_untested(bench.service, LOOP))
        site.loop.operate(p=0.33)
        site.loop.inject(load=40)
        job = await bench.after(job, State.PROBATION, State.APPLYING)
        assert (job.state, site.parameters()["p"]) == (State.NEEDS_ATTENTION, 0.33)
        with pytest.raises(Conflict, match="needs attention"):
            await bench.start()
        await bench.service.acknowledge(job.id, "cy")
        await bench.start()


@pytest.mark.parametrize("fault", ["crash", "link reset"])
@pytest.mark.parametrize("step", [1, 6, 12])
def test_an_automatic_rollback_is_seen_through(fault, step):
    run = play(Script("probation", (Blow(fault, step + 2),)))
    assert (len(run.struck), run.jobs[0].state) == (1, State.ROLLED_BACK), account(run)
    assert not run.breaches, account(run)


def test_a_repair_does_not_take_the_watchdog_for_an_operator():
    """The link returns just as the watchdog acts, at each step of an automatic rollback."""
    for step in range(14, 26):
        run = play(Script("probation", (Blow("link refused", step, lasts=2.9),), seed=4310))
        assert not run.breaches, account(run)


@virtual
async def test_the_disk_takes_things_in_the_order_asked(tmp_path):
    """Or a journal entry whose writer was cancelled would outlive the note that closes it."""
    entry = journal.UndoRecord(loop=LOOP, job="j", who="ann", addresses={}, found={"pv": math.nan})
    with closing(Database(tmp_path)) as database:
        store = JobStore(database)
        store.write_later(partial(audit.append, event=audit.Event("ann", "job.started")))
        keeping = asyncio.create_task(store.write_now(partial(journal.save, entry=entry)))
        await asyncio.sleep(0)
        keeping.cancel()
        store.write_later(partial(journal.delete, loop=LOOP))
        assert await store.read(journal.unfinished) == []
        await store.close()
