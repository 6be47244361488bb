"""Probation keeps its promise, and an acknowledgement says only what is known."""

import asyncio

import pytest

from edgetune.service.documents import Pending, State
from edgetune.service.errors import Conflict, Unavailable
from tests.service.bench import LOOP, Site, canned, virtual
from tests.service.canned import propose_untested

WATCHED = {"probation": 60}
ROLLING_BACK = (State.PROBATION, State.APPLYING)


def misbehave(site):
    site.loop.inject(load=40)


async def current(bench, job):
    return await bench.service.store.job(job.id)


@pytest.mark.parametrize("restart", [False, True])
@virtual
async def test_a_loop_approved_in_manual_is_watched_when_it_first_closes(tmp_path, restart):
    site = Site(tmp_path, {"manual": True}, table=WATCHED)
    old = site.parameters()
    async with site.running(canned()) as bench:
        job = await bench.on_probation()
        await asyncio.sleep(600)
        job = await current(bench, job)
        assert (job.state, "paused" in job.reason, job.progress) == (State.PROBATION, True, 0)
        if not restart:
            await close_and_misbehave(site, bench, job)
    if restart:
        async with site.running(canned()) as bench:
            await close_and_misbehave(site, bench, job)
    assert site.parameters() == old


async def close_and_misbehave(site, bench, job):
    site.loop.operate(mode="auto")
    await asyncio.sleep(1)
    misbehave(site)
    assert (await bench.after(job, *ROLLING_BACK)).state is State.ROLLED_BACK


@virtual
async def test_a_paused_probation_lets_a_test_through_and_goes_on_after_it(tmp_path):
    site = Site(tmp_path, {"manual": True, "max_duration": 60}, table=WATCHED)
    async with site.running(canned()) as bench:
        job = await bench.on_probation()
        await asyncio.sleep(1)
        await bench.proposed()
        await asyncio.sleep(20)
        await close_and_misbehave(site, bench, job)


@virtual
async def test_a_newer_tuning_ends_a_paused_probation(tmp_path):
    site, worker = Site(tmp_path, {"manual": True}, table=WATCHED), canned()
    async with site.running(worker) as bench:
        first = await bench.on_probation()
        await asyncio.sleep(1)
        worker.tuning = (0.5, 2.0, 0.0)
        second = await bench.on_probation()
        first = await current(bench, first)
        assert (first.state, second.id in first.reason) == (State.APPLIED, True)


@pytest.mark.parametrize("later", [State.ANALYSING, State.NEEDS_ATTENTION])
@virtual
async def test_a_later_job_that_has_let_go_keeps_no_probation_waiting(tmp_path, later):
    site, worker = Site(tmp_path, {"manual": True, "max_duration": 60}, table=WATCHED), canned()
    async with site.running(worker) as bench:
        job = await bench.on_probation()
        await asyncio.sleep(1)
        worker.delay, test = 300, await bench.start()
        if later is State.NEEDS_ATTENTION:
            await site.until(lambda scan: scan.op > 51)
            site.faults.down = True
            await asyncio.sleep(5)
            site.loop.operate(mode="auto")
            site.faults.down = False
        await bench.until(test, later)
        await asyncio.sleep(20)
        async with asyncio.timeout(30):
            await close_and_misbehave(site, bench, job)
        assert (await current(bench, test)).state is later


@virtual
async def test_a_rollback_to_a_tuning_that_was_never_watched_resumes_its_probation(tmp_path):
    site, worker = Site(tmp_path, {"manual": True}, table=WATCHED), canned()
    old = site.parameters()
    async with site.running(worker) as bench:
        first = await bench.on_probation()
        await asyncio.sleep(1)
        worker.tuning = (0.5, 2.0, 0.0)
        await close_and_misbehave(site, bench, await bench.on_probation())
        assert (await bench.after(first, *ROLLING_BACK)).state is State.ROLLED_BACK
    assert site.parameters() == old


@virtual
async def test_a_restart_does_not_blame_the_tuning_for_a_pv_that_is_on_its_way_back(tmp_path):
    site = Site(tmp_path, {"manual": True, "den": [20, 1]}, table=WATCHED)
    async with site.running(canned((2.0, 20, 0), den=[20, 1])) as bench:
        job = await bench.on_probation()
        site.loop.operate(output=20)
        await site.until(lambda scan: scan.pv < 20)
        site.loop.operate(mode="auto")
        await asyncio.sleep(1)
    async with site.running(canned()) as bench:
        assert site.now.pv < 40
        assert (await bench.after(job, *ROLLING_BACK)).state is State.APPLIED


@pytest.mark.parametrize("member", ["Heartbeat", "OP", "Permit"])
@virtual
async def test_a_bad_tag_that_it_does_not_need_does_not_blind_it(tmp_path, member):
    site = Site(tmp_path, table=WATCHED)
    old = site.parameters()
    async with site.running(canned()) as bench:
        job = await bench.on_probation()
        site.faults.bad = (f"{LOOP}.{member}",)
        misbehave(site)
        job = await bench.after(job, *ROLLING_BACK)
    assert (job.state, site.parameters()) == (State.ROLLED_BACK, old), job.reason


@pytest.mark.parametrize(
    ("fault", "named"),
    [("PV", "tag pv"), ("Manual", "tag manual"), ("link", "cable"), ("cache", "refreshing")],
)
@virtual
async def test_a_blind_probation_is_flagged_and_goes_on_when_it_sees(tmp_path, fault, named):
    site = Site(tmp_path, table=WATCHED)
    async with site.running(canned()) as bench:
        job = await bench.on_probation()
        await asyncio.sleep(5)
        site.faults.bad, site.faults.down = (f"{LOOP}.{fault}",), fault == "link"
        site.plc.lag_reads(1e6 * (fault == "cache"))
        await asyncio.sleep(35)
        job = await current(bench, job)
        assert (job.state, job.pending) == (State.NEEDS_ATTENTION, Pending.PROBATION)
        assert named in job.reason
        site.faults.bad, site.faults.down = (), False
        site.plc.lag_reads()
        await bench.until(job, State.PROBATION)
        misbehave(site)
        assert (await bench.after(job, *ROLLING_BACK)).state is State.ROLLED_BACK


@virtual
async def test_a_verification_that_waits_for_the_worker_holds_up_no_rollback(tmp_path):
    site, worker = Site(tmp_path, table=WATCHED), canned()
    old = site.parameters()
    async with site.running(worker) as bench:
        job = await bench.on_probation()
        worker.delay = 20
        asked = [asyncio.create_task(bench.service.verify(job.id, "bob")) for _ in range(6)]
        await asyncio.sleep(0.5)
        misbehave(site)
        await site.until(lambda scan: scan.pv > 60)
        await asyncio.sleep(2)
        assert site.parameters() == old
        answers = await asyncio.gather(*asked, return_exceptions=True)
        assert [type(answer) for answer in answers] == [Conflict] * 4 + [Unavailable] * 2
        assert (await current(bench, job)).state is State.ROLLED_BACK


@virtual
async def test_a_tuning_that_misbehaves_in_its_verification_is_rolled_back(tmp_path):
    site = Site(tmp_path, table=WATCHED)
    async with site.running(canned()) as bench:
        job = await bench.on_probation()
        await bench.service.verify(job.id, "bob")
        await site.until(lambda scan: scan.sp != 50)
        misbehave(site)
        assert (await bench.after(job, *ROLLING_BACK)).state is State.ROLLED_BACK
        assert site.now.sp == 50


@virtual
async def test_verifying_an_applied_job_does_not_arm_the_rollback_again(tmp_path):
    site = Site(tmp_path, table={"probation": 20})
    async with site.running(canned()) as bench:
        job = await bench.after(await bench.on_probation(), State.PROBATION)
        await bench.service.verify(job.id, "bob")
        await site.until(lambda scan: scan.sp != 50)
        misbehave(site)
        job = await bench.after(job, *ROLLING_BACK)
        await asyncio.sleep(30)
        [ended] = (e for e in await bench.trail(job) if e.action == "verification.ended")
    assert (job.state, site.parameters()) == (State.APPLIED, job.proposal.writes.model_dump())
    assert "limit" in ended.detail["reason"]


async def rollback_waiting_for_the_link(site, bench):
    job = await bench.on_probation()
    bench.service.store.listeners.append(lambda _: setattr(site.faults, "down", True))
    misbehave(site)
    job = await bench.until(job, State.NEEDS_ATTENTION)
    bench.service.store.listeners.pop()
    assert job.pending is Pending.ROLLBACK
    return job


@virtual
async def test_a_restart_remembers_a_rollback_that_waits_for_the_link(tmp_path):
    site = Site(tmp_path, table=WATCHED)
    old = site.parameters()
    async with site.running(canned()) as bench:
        job = await rollback_waiting_for_the_link(site, bench)
    site.loop.inject(load=0)
    async with site.running(canned()) as bench:
        await bench.until(job, State.NEEDS_ATTENTION)
        with pytest.raises(Unavailable, match="cable"):
            await bench.service.roll_back(job.id, "bob")
        site.faults.down = False
        job = await bench.after(job, State.NEEDS_ATTENTION, State.APPLYING)
    assert (job.state, site.parameters()) == (State.ROLLED_BACK, old)
    assert "upper limit" in job.reason


@pytest.mark.parametrize("lag", [0, 2])
@virtual
async def test_a_download_that_brings_the_old_values_back_is_seen(tmp_path, lag):
    site = Site(tmp_path, table=WATCHED)
    old = site.parameters()
    site.plc.lag_reads(lag)
    async with site.running(canned()) as bench:
        job = await bench.on_probation()
        site.loop.block.retune(**old)
        job = await bench.after(job, State.PROBATION)
        assert (job.state, "download" in job.reason) == (State.NEEDS_ATTENTION, True)
        assert (await bench.service.acknowledge(job.id, "cy")).state is State.ROLLED_BACK


@virtual
async def test_a_group_keeps_tests_away_from_write_back_and_probation(tmp_path):
    site = Site(tmp_path, {}, {"name": "TIC102"}, table=WATCHED | {"groups": ["column"]})
    async with site.running(canned()) as bench:
        job = await propose_untested(bench.service, LOOP)
        test = await bench.start(loop="TIC102")
        with pytest.raises(Conflict, match="being tested"):
            await bench.approve(job)
        await bench.service.abort(test.id, "cy")
        both = (bench.approve(job), bench.start(loop="TIC102"))
        answers = await asyncio.gather(*both, return_exceptions=True)
        assert sum(isinstance(answer, Conflict) for answer in answers) == 1
        if not isinstance(answers[1], Conflict):
            await bench.service.abort(answers[1].id, "cy")
            await bench.approve(job)
        with pytest.raises(Conflict, match="probation"):
            await bench.start(loop="TIC102")
        await bench.until(job, State.APPLIED)
        await bench.start(loop="TIC102")


@virtual
async def test_acknowledging_with_the_link_down_claims_nothing_and_says_what_it_ends(tmp_path):
    site = Site(tmp_path, table=WATCHED)
    old = site.parameters()
    async with site.running(canned()) as bench:
        job = await rollback_waiting_for_the_link(site, bench)
        job = await bench.service.acknowledge(job.id, "cy")
        assert (job.state, job.pending) == (State.ABORTED, None)
        assert "stopped trying to roll" in job.reason
        assert "not known which tuning" in job.reason
        site.faults.down = False
        await asyncio.sleep(10)
        assert site.parameters() != old
        assert (await bench.service.roll_back(job.id, "bob")).state is State.ROLLED_BACK
    assert site.parameters() == old


@virtual
async def test_an_approval_that_wrote_nothing_is_not_acknowledged_as_applied(tmp_path):
    site = Site(tmp_path)
    async with site.running(canned()) as bench:
        job = await propose_untested(bench.service, LOOP)
        site.on_write("Heartbeat", lambda: setattr(site.faults, "down", True), after=None)
        job = await bench.approve(job)
        assert job.state is State.NEEDS_ATTENTION
        assert (await bench.service.acknowledge(job.id, "cy")).state is State.ABORTED
    assert not site.parameter_writes()


@virtual
async def test_an_acknowledgement_may_leave_edgetune_trying(tmp_path):
    site = Site(tmp_path, table=WATCHED)
    async with site.running(canned()) as bench:
        job = await rollback_waiting_for_the_link(site, bench)
        job = await bench.service.acknowledge(job.id, "cy", keep_trying=True)
        assert (job.state, "keeps trying" in job.reason) == (State.NEEDS_ATTENTION, True)
        site.faults.down = False
        job = await bench.after(job, State.NEEDS_ATTENTION, State.APPLYING)
    assert job.state is State.ROLLED_BACK
