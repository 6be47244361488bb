"""What nobody foresaw is said aloud, and loses neither a loop nor a finished test."""

import asyncio
from contextlib import closing

import pytest

from edgetune.experiments.protocol import Kind
from edgetune.service.actions.handback import HandBack
from edgetune.service.documents import State
from edgetune.service.errors import Conflict
from edgetune.service.storage import journal
from edgetune.service.storage.database import connect
from tests.service.bench import LOOP, Site, canned, virtual
from tests.service.canned import propose_untested

BARE = {"limits": {"allow_without_watchdog": True}}


def broken(*_, **__):
    raise ZeroDivisionError


@virtual
async def test_a_bug_in_a_hand_back_keeps_the_undo_record_and_is_tried_again(tmp_path, monkeypatch):
    site = Site(tmp_path, {"watchdog": None}, table=BARE)
    async with site.running(canned()) as bench:
        job = await bench.start(Kind.RELAY)
        await site.until(lambda scan: scan.manual and scan.op > 51)
        with monkeypatch.context() as patch:
            patch.setattr(HandBack, "_release", broken)
            job = await bench.service.abort(job.id, "cy")
            assert (job.state, "ZeroDivision" in job.reason) == (State.NEEDS_ATTENTION, True)
            assert await bench.service.store.read(journal.unfinished)
            with pytest.raises(Conflict, match="needs attention"):
                await bench.start(Kind.RELAY)
        assert (await bench.after(job, State.NEEDS_ATTENTION)).state is State.ABORTED
        assert site.now.mode == "auto"


@virtual
async def test_a_bug_after_an_approval_needs_attention(tmp_path, monkeypatch):
    monkeypatch.setattr("edgetune.service.jobs.applying.after_write_back", broken)
    async with Site(tmp_path).running(canned()) as bench:
        job = await bench.approve(await propose_untested(bench.service, LOOP))
    assert (job.state, "Internal error" in job.reason) == (State.NEEDS_ATTENTION, True)


@virtual
async def test_a_stop_during_the_analysis_does_not_waste_the_test(tmp_path):
    site = Site(tmp_path)
    async with site.running() as bench:
        job = await bench.until(await bench.start(), State.ANALYSING)
    written = len(site.plc.writes)
    async with site.running() as bench:
        job = await bench.after(job)
    assert (job.state, len(site.plc.writes)) == (State.PROPOSED, written)
    assert job.model.delay == pytest.approx(0.8, abs=0.03)


@virtual
async def test_an_automatic_abort_and_a_verification_are_in_the_audit_trail(tmp_path):
    site = Site(tmp_path)
    async with site.running(canned()) as bench:
        job = await bench.start()
        await site.until(lambda scan: scan.manual)
        site.loop.operate(permit=False)
        aborted = (await bench.trail(await bench.after(job)))[-1]
        assert (aborted.who, aborted.action) == ("edgetune", "job.aborted")
        assert "permit" in aborted.detail["reason"]
        site.loop.operate(permit=True)
        await asyncio.sleep(30)
        job = await bench.on_probation()
        await bench.service.verify(job.id, "bob")
        trail = await bench.trail(await bench.after(job, State.PROBATION))
    [ended] = (entry for entry in trail if entry.action == "verification.ended")
    assert ended.detail["agrees"] is True


@pytest.mark.parametrize("down", [False, True], ids=["link up", "link down at first"])
@virtual
async def test_a_heartbeat_that_the_journal_does_not_explain_is_flagged(tmp_path, down):
    site = Site(tmp_path, {"watchdog": 1000}, {"name": "TIC102"})
    site.loop.block.set("Heartbeat", 7)
    site.faults.down = down
    for _ in range(2):
        async with site.running(canned()) as bench:
            site.faults.down = False
            await asyncio.sleep(5 * down)
            [job] = bench.service.store.open.values()
            assert (job.loop, job.state) == (LOOP, State.NEEDS_ATTENTION)
            assert "heartbeat was 7" in job.reason
    assert not site.plc.writes


@pytest.mark.parametrize("table", ["jobs", "journal"])
@virtual
async def test_one_unreadable_record_stops_no_other_loops_recovery(tmp_path, table):
    site = Site(tmp_path, {"watchdog": None}, {"name": "TIC102", "watchdog": None}, table=BARE)
    other = site.plc.loops["TIC102"]
    async with site.running(canned()) as bench:
        jobs = [await bench.start(Kind.RELAY, loop=loop) for loop in site.tables]
        await site.until(lambda scan: scan.manual and other.snapshot().manual)
        site.faults.down = True
    site.faults.down = False
    with closing(connect(tmp_path)) as db:
        db.execute(f"UPDATE {table} SET document = '{{\"cut' WHERE loop = ?", (LOOP,))
    async with site.running(canned()) as bench:
        damaged, sound = [await bench.service.store.job(job.id) for job in jobs]
        assert (damaged.state, "cannot be read" in damaged.reason) == (State.NEEDS_ATTENTION, True)
        assert site.now.mode == ("auto" if table == "jobs" else "manual")
        assert (sound.state, other.snapshot().mode) == (State.ABORTED, "auto")
        await bench.service.acknowledge(damaged.id, "cy")
        assert await bench.service.store.read(journal.salvage) == ([], {})
