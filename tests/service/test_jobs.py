"""A job's ordinary life, seen from the PLC's side."""

import asyncio
import itertools

import pytest

from edgetune.experiments.protocol import Kind
from edgetune.service.documents import State, Writes
from edgetune.service.errors import Conflict, Forbidden, Invalid, Unavailable
from edgetune.service.storage import audit
from tests.service.bench import LOOP, Site, virtual


@pytest.mark.parametrize(
    ("form", "gain", "integral", "derivative", "sign"),
    [
        ("ideal", "span", "s", "s", 1),
        ("series", "band-percent", "min", "min", -1),
        ("parallel", "per-unit", "per-min", "min", 1),
        ("parallel", "span", "per-s", "ms", -1),
        ("ideal", "band-units", "ms", "s", -1),
    ],
)
@virtual
async def test_the_block_runs_what_was_proposed(tmp_path, form, gain, integral, derivative, sign):
    block = {"form": form, "gain": gain, "integral": integral, "derivative": derivative}
    ranges = {"pv_range": (-50, 350), "op_range": (4, 20), "num": [1.2 * sign]}
    site = Site(tmp_path, block | ranges)
    old = site.parameters()
    async with site.running() as bench:
        job = await bench.proposed(controller="pid")
        assert not site.parameter_writes()
        assert job.model.num[-1] / job.model.den[-1] == pytest.approx(1.2 * sign, rel=0.1)

        assert (await bench.approve(job)).state is State.PROBATION
        assert site.loop.tuning == pytest.approx(job.proposal.controller.model_dump(), rel=1e-6)
        assert (await bench.after(job, State.PROBATION)).state is State.APPLIED

        assert (await bench.service.roll_back(job.id, "bob")).state is State.ROLLED_BACK
        assert site.parameters() == old


@pytest.mark.parametrize("kind", Kind)
@virtual
async def test_a_test_keeps_its_limits_and_leaves_the_loop_as_found(tmp_path, kind):
    site = Site(tmp_path)
    tags = [f"{LOOP}.{member}" for member in ("SP", "Manual", "ManualOP", "Heartbeat")]
    found = list(map(site.plc.read, tags))
    async with site.running() as bench:
        await bench.proposed(kind)
        assert list(map(site.plc.read, tags)) == found
    scans = list(site.loop.history)
    assert all(40 <= scan.pv <= 60 and 35 <= scan.op <= 65 for scan in scans)
    assert any(scan.manual for scan in scans) == (kind is not Kind.SETPOINT)
    for before, after in itertools.pairwise(scans):
        if before.manual != after.manual:  # no more than the controller's answer to the PV
            answer = after.p * abs(after.measured - before.measured)
            assert after.op == pytest.approx(before.op, abs=answer + 0.1)
        if after.manual or after.sp != 50:
            assert before.heartbeat


@virtual
async def test_a_loop_found_in_manual_is_left_in_manual(tmp_path):
    site = Site(tmp_path, {"manual": True, "op0": 44})
    async with site.running() as bench:
        await bench.approve(await bench.proposed())
    assert all(scan.manual for scan in site.loop.history)
    assert site.plc.read(f"{LOOP}.ManualOP") == 44


@virtual
async def test_a_block_that_scans_faster_than_it_is_polled_gets_its_true_delay(tmp_path):
    site = Site(tmp_path, {"sample_time": 0.01, "noise": 0.01}, table={"sample_time": 0.1})
    async with site.running() as bench:
        model = (await bench.proposed()).model
    assert model.delay == pytest.approx(0.8, abs=0.03)


@virtual
async def test_without_a_watchdog_the_loop_stays_in_automatic(tmp_path):
    site = Site(tmp_path, {"watchdog": None})
    async with site.running() as bench:
        refused = await bench.after(await bench.start(Kind.RELAY))
        assert (refused.state, list(site.plc.writes)) == (State.REFUSED, [])
        assert "allow_without_watchdog" in refused.reason

        job = await bench.proposed()
        assert job.experiment is Kind.SETPOINT
        await asyncio.sleep(60)
        assert (await bench.approve(job)).state is State.PROBATION
    assert not any(scan.manual for scan in site.loop.history)


@virtual
async def test_only_the_open_proposal_can_be_approved(tmp_path):
    site = Site(tmp_path)
    async with site.running() as bench:
        first = await bench.proposed()
        moves = len(site.plc.writes)
        gentle = await bench.service.propose(first.id, {"ms": 1.3}, None, "ann")
        assert len(site.plc.writes) == moves
        assert gentle.proposal.figures.ms < 1.31 < first.proposal.figures.ms
        with pytest.raises(Conflict, match="digest"):
            await bench.approve(first)

        await bench.service.reject(first.id, "not today", "bob")
        with pytest.raises(Conflict, match="rejected"):
            await bench.approve(gentle)
    assert not site.parameter_writes()


@virtual
async def test_a_rule_or_typed_values_face_the_same_checks(tmp_path):
    site = Site(tmp_path)
    async with site.running() as bench:
        job = await bench.proposed()
        candidates = (await bench.service.study(job.id)).candidates
        rule = next(each for each in candidates[1:] if not each.objection)
        chosen = await bench.service.propose(job.id, {}, rule.id, "ann")
        assert chosen.proposal.writes == rule.writes

        rash = next(each for each in candidates if each.objection)
        for choice in (rash.id, "no-such-rule", Writes(p=9, i=1)):
            with pytest.raises(Conflict):
                await bench.service.propose(job.id, {}, choice, "ann")
        with pytest.raises(Invalid):
            await bench.service.propose(job.id, {}, Writes(p=-1, i=1), "ann")

        await bench.approve(await bench.service.propose(job.id, {}, Writes(p=0.4, i=2), "ann"))
    assert site.parameters() == {"p": 0.4, "i": 2, "d": 0}


@virtual
async def test_a_second_test_says_that_a_change_is_not_worth_making(tmp_path):
    async with Site(tmp_path).running() as bench:
        first = await bench.proposed()
        assert first.proposal.worthwhile
        await bench.after(await bench.approve(first), State.PROBATION)
        second = await bench.proposed()
    assert not second.proposal.worthwhile
    assert any("not worth" in warning for warning in second.warnings)


@virtual
async def test_proposals_expire_and_are_superseded(tmp_path):
    async with Site(tmp_path, proposal_lifetime=300).running() as bench:
        first = await bench.proposed()
        await asyncio.sleep(60)
        second = await bench.proposed()
        assert second.id in (await bench.service.store.job(first.id)).reason
        await asyncio.sleep(301)
        with pytest.raises(Conflict, match="expired"):
            await bench.approve(second)


@virtual
async def test_four_eyes(tmp_path):
    async with Site(tmp_path, four_eyes=True).running() as bench:
        job = await bench.proposed(who="ann")
        with pytest.raises(Forbidden):
            await bench.approve(job, "ann")
        assert (await bench.approve(job, "bob")).approved_by == "bob"


@virtual
async def test_loops_of_one_group_are_not_tested_together(tmp_path):
    site = Site(tmp_path, {}, {"name": "TIC102"}, table={"groups": ["column"]})
    async with site.running() as bench:
        first = await bench.start()
        with pytest.raises(Conflict, match="column"):
            await bench.start(loop="TIC102")
        await bench.after(first)
        await bench.proposed(loop="TIC102")


@virtual
async def test_past_its_capacity_the_service_takes_no_job(tmp_path):
    async with Site(tmp_path, {}, {"name": "TIC102"}, max_jobs=1).running() as bench:
        await bench.start()
        with pytest.raises(Unavailable, match="max_jobs"):
            await bench.start(loop="TIC102")


@pytest.mark.parametrize(
    ("trouble", "named"),
    [
        (lambda loop: loop.operate(permit=False), "permit"),
        (lambda loop: loop.inject(quality="bad"), "quality"),
        (lambda loop: loop.inject(pv=59.9), "PV"),
        (lambda loop: loop.operate(mode="manual", output=80), "output"),
        (lambda loop: loop.block.set("Heartbeat", 7), "heartbeat"),
    ],
)
@virtual
async def test_an_unfit_loop_is_refused_with_nothing_written(tmp_path, trouble, named):
    site = Site(tmp_path)
    async with site.running() as bench:
        trouble(site.loop)
        await asyncio.sleep(0.2)
        job = await bench.after(await bench.start())
    assert job.state is State.REFUSED
    assert named in job.reason
    assert not site.plc.writes


@virtual
async def test_a_profile_that_the_plant_contradicts_blocks_the_write(tmp_path):
    site = Site(tmp_path, {"integral": "s"}, table={"controller": {"integral": "min"}})
    async with site.running() as bench:
        job = await bench.proposed(Kind.SETPOINT)
        assert "minutes" in job.proposal.blocked
        with pytest.raises(Conflict, match="will not write"):
            await bench.approve(job)
    assert not site.parameter_writes()


@virtual
async def test_a_loop_without_parameter_tags_gets_a_proposal_for_entry_by_hand(tmp_path):
    site = Site(tmp_path)
    for role in "pid":
        del site.tables[LOOP]["tags"][role]
    async with site.running() as bench:
        job = await bench.proposed()
        assert job.proposal.writes.p > 0
        with pytest.raises(Conflict, match="no parameter tags"):
            await bench.approve(job)


@pytest.mark.parametrize(("gain", "agrees"), [(1.0, True), (0.35, False)])
@virtual
async def test_verification_tells_whether_the_plant_answers_as_predicted(tmp_path, gain, agrees):
    site = Site(tmp_path)
    async with site.running() as bench:
        job = await bench.proposed()
        await asyncio.sleep(60)
        await bench.approve(job)
        site.loop.inject(gain=gain)
        await bench.service.verify(job.id, "bob")
        job = await bench.after(job, State.PROBATION)
    assert (job.state, job.verification.agrees) == (State.APPLIED, agrees)
    assert site.plc.read(f"{LOOP}.SP") == 50


@virtual
async def test_a_job_outlives_the_service(tmp_path):
    site = Site(tmp_path)
    old = site.parameters()
    async with site.running() as bench:
        job = await bench.proposed()
    async with site.running() as bench:
        assert await bench.service.store.job(job.id) == job
        job = await bench.service.propose(job.id, {"controller": "pid"}, None, "ann")
        await bench.approve(job)
    async with site.running() as bench:
        assert (await bench.after(job, State.PROBATION)).state is State.APPLIED
        await bench.service.roll_back(job.id, "cy")
        trail = await bench.service.store.read(lambda db: list(audit.entries(db)))
    assert site.parameters() == old
    gains = [
        (e.who, e.detail["old"], e.detail["new"]) for e in trail if e.detail.get("role") == "p"
    ]
    new = job.proposal.writes.p
    assert gains == [("bob", old["p"], new), ("cy", new, old["p"])]
    modes = [
        (e.who, e.detail["old"], e.detail["new"]) for e in trail if e.detail.get("role") == "manual"
    ]
    assert modes == [(who, *change) for who in ("ann", "bob", "cy") for change in ((0, 1), (1, 0))]
