"""A job may narrow its loop's limits, and never widen them."""

import itertools

import pytest

from edgetune.experiments.protocol import Kind
from edgetune.service.documents import JobLimits, State, TuningOptions
from edgetune.service.errors import Invalid
from tests.service.bench import LOOP, Site, virtual

SCALED = {"pv_range": (100, 300), "op_range": (4, 20)}  # the limits are 180 to 220, 9.6 to 14.4


async def start(bench, kind=Kind.RELAY, **limits):
    return await bench.service.start(LOOP, kind, TuningOptions(), "ann", JobLimits(**limits))


@pytest.mark.parametrize("kind", Kind)
@virtual
async def test_the_plant_keeps_to_them_and_the_next_job_has_the_loops_own(tmp_path, kind):
    site = Site(tmp_path, SCALED)
    async with site.running() as bench:
        job = await bench.after(await start(bench, kind, pv=(194, 206), op=(11.2, 12.8)))
        assert job.state is State.PROPOSED, job.reason
        assert (job.site.pv_limits, job.site.op_limits) == ((194, 206), (11.2, 12.8))
        assert all(194 < scan.pv < 206 and 11.2 <= scan.op <= 12.8 for scan in site.loop.history)
        [started] = [entry for entry in await bench.trail(job) if entry.action == "job.started"]
        assert started.detail["limits"] == {"pv": [194, 206], "op": [11.2, 12.8]}
        assert (await bench.proposed(kind)).site.pv_limits == (180, 220)
        assert not all(194 < scan.pv < 206 for scan in site.loop.history)


@virtual
async def test_rate_and_duration(tmp_path):
    site = Site(tmp_path, SCALED)
    async with site.running() as bench:
        job = await bench.after(await start(bench, op_rate=0.16, max_duration=25))
    held = [scan.op for scan in site.loop.history if scan.manual][:-3]  # less the hand-back
    assert 0.015 < max(abs(b - a) for a, b in itertools.pairwise(held)) <= 0.016 + 1e-6
    assert job.duration < 25 + 3


@virtual
async def test_a_verification_keeps_to_them_too(tmp_path):
    site = Site(tmp_path, table={"probation": 0})
    async with site.running() as bench:
        job = await bench.approve(await bench.after(await start(bench, pv=(47, 53))))
        await bench.until(job, State.APPLIED)
        job = await bench.after(await bench.service.verify(job.id, "bob"), State.PROBATION)
    assert 0 < abs(job.verification.step) <= 1.5


@pytest.mark.parametrize(
    "limits",
    [
        {"pv": (179, 220)},
        {"pv": (210, 190)},
        {"op": (10, 14.5)},
        {"max_duration": 1e9},
        {"op_rate": 2.5},
        {"pv": (0, 1), "op": (0, 1)},
    ],
)
@virtual
async def test_wider_ones_are_refused_by_name_and_leave_no_job(tmp_path, limits):
    async with Site(tmp_path, SCALED, table={"limits": {"op_rate": 2}}).running() as bench:
        with pytest.raises(Invalid, match="only narrow") as refusal:
            await start(bench, **limits)
        assert all(f"limits.{key}:" in str(refusal.value) for key in limits)
        assert await bench.service.jobs(10, None, None, ()) == []


@virtual
async def test_limits_that_the_loop_is_outside_of_move_nothing(tmp_path):
    site = Site(tmp_path)
    async with site.running() as bench:
        job = await bench.after(await start(bench, op=(55, 60)))
    assert (job.state, len(site.plc.writes)) == (State.REFUSED, 0)
    assert "outside its limits of 55 to 60" in job.reason
