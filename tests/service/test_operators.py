"""What the block does is not an operator's doing, and what an operator does stands."""

import asyncio
from functools import partial

import pytest

from edgetune.experiments.protocol import Kind
from edgetune.service.documents import State
from edgetune_sim.blocks import omron
from edgetune_sim.blocks.block import Mode
from tests.service.bench import LOOP, Site, canned, virtual
from tests.service.canned import CannedAnalyst, propose_untested
from tests.service.test_vendors import Plant

BARE = {"limits": {"allow_without_watchdog": True}}
lags = pytest.mark.parametrize("lag", [0.0, 1.0])


@lags
@pytest.mark.parametrize("noise", [0.0, 0.3])
@virtual
async def test_a_setpoint_that_tracks_is_restored(tmp_path, lag, noise):
    site = Site(tmp_path, {"sp_tracking": True, "noise": noise, "max_duration": 90})
    site.plc.lag_reads(lag)
    async with site.running(canned()) as bench:
        job = await bench.proposed(Kind.RELAY)
        assert max(abs(scan.sp - 50) for scan in site.loop.history) > 2
        assert (site.now.mode, site.now.sp) == ("auto", 50)
        job = await bench.after(await bench.approve(job), State.APPLYING)
        assert (job.state, site.now.mode, site.now.sp) == (State.PROBATION, "auto", 50)


@virtual
async def test_the_watchdog_restores_a_setpoint_that_tracks(tmp_path):
    site = Site(tmp_path, {"sp_tracking": True})
    async with site.running(canned()) as bench:
        job = await bench.start()
        await site.until(lambda scan: abs(scan.sp - 50) > 2)
        site.faults.down = True
        await asyncio.sleep(5)
        assert (site.now.mode, site.now.sp) == ("auto", 50)
        site.faults.down = False
        assert (await bench.after(job, State.NEEDS_ATTENTION)).state is State.ABORTED


@virtual
async def test_a_setpoint_entered_at_the_pv_is_not_taken_for_tracking(tmp_path):
    site = Site(tmp_path)
    async with site.running(canned()) as bench:
        job = await bench.start()
        await site.until(lambda scan: scan.pv > 53)
        site.loop.operate(setpoint=(entered := site.now.measured))
        job = await bench.after(job)
    assert (job.state, "setpoint" in job.reason) == (State.ABORTED, True)
    assert (site.loop.snapshot().mode, site.loop.snapshot().sp) == ("auto", entered)


@lags
@virtual
async def test_an_output_that_jumps_at_the_switch_is_the_blocks_doing(tmp_path, lag):
    site = Site(tmp_path, {"manual_preset": 45, "max_duration": 90})
    site.plc.lag_reads(lag)
    async with site.running(canned()) as bench:
        job = await bench.proposed(Kind.RELAY)
        assert any("jumped" in warning for warning in job.warnings)
        assert site.now.mode == "auto"


@virtual
async def test_an_output_that_the_block_limits_later_is_flagged_and_not_blamed(tmp_path):
    site = Site(tmp_path)
    block, take_changes = site.loop.block, site.loop.block.take_changes

    def limit():
        block.tags["ManualOP"] = min(block.tags["ManualOP"], 50.4)
        take_changes()

    block.take_changes = limit
    async with site.running(canned()) as bench:
        job = await bench.after(await bench.start())
        assert job.state is State.NEEDS_ATTENTION or site.now.mode == "auto", job.reason
    assert "limited" in job.reason or "does not follow" in job.reason


@lags
@virtual
async def test_an_output_that_the_plc_clamps_ends_with_the_loop_as_found(tmp_path, lag):
    site = Site(tmp_path)
    site.plc.lag_reads(lag)
    site.plc.fault_writes(f"{LOOP}.ManualOP", "clamped", high=50.4)
    async with site.running(canned()) as bench:
        job = await bench.after(await bench.start())
        assert (job.state, site.now.mode) == (State.ABORTED, "auto"), job.reason
    assert "does not follow" in job.reason


@virtual
async def test_a_mode_that_no_person_sets_needs_attention(tmp_path):
    plant = Plant("rockwell-pide-independent")
    async with plant.served(tmp_path) as bench:
        job = await bench.start(Kind.RELAY)
        while plant.block.mode is not Mode.MANUAL:  # noqa: ASYNC110
            await asyncio.sleep(0.5)
        await asyncio.sleep(3)
        plant.block.set("ProgOverrideReq", True)
        job = await bench.after(job)
    assert (job.state, "operator" in job.reason) == (State.NEEDS_ATTENTION, False), job.reason


@pytest.mark.parametrize("watchdog", [3.0, None])
@pytest.mark.parametrize(
    ("kind", "member", "change", "left"),
    [
        (Kind.RELAY, "ManualOP", {"output": 36}, ("manual", "op", 36)),
        (Kind.SETPOINT, "SP", {"setpoint": 41}, ("auto", "sp", 41)),
    ],
)
@virtual
async def test_a_change_that_a_move_overwrote_is_put_back(
    tmp_path, kind, member, change, left, watchdog
):
    """The next move is written long before a read shows the change."""
    site = Site(tmp_path, {"watchdog": watchdog}, table={"limits": BARE["limits"] | {"op_rate": 1}})
    site.plc.lag_reads(1.55)
    async with site.running(canned()) as bench:
        job = await bench.start(kind)
        await site.until(lambda scan: scan.pv > 51)
        site.on_write(member, partial(site.loop.operate, **change), after=0.02)
        job = await bench.after(job)
        mode, signal, value = left
        assert (site.now.mode, getattr(site.now, signal)) == (mode, value), job.reason
    assert (job.state, "operator" in job.reason) == (State.ABORTED, True)


@pytest.mark.parametrize(
    ("lag", "after"), [(0.0, 0.01), (0.0, 0.09), (1.0, 0.05), (1.0, None)], ids=str
)
@pytest.mark.parametrize("table", [None, BARE], ids=["watchdog", "bare"])
@virtual
async def test_a_parameter_edit_beside_our_own_write_stands(tmp_path, table, lag, after):
    site = Site(tmp_path, {"watchdog": None if table else 3.0}, table=table)
    site.plc.lag_reads(lag)
    edit = partial(site.loop.operate, p=0.55)  # between the old gain and the new, as a limit is
    async with site.running(canned()) as bench:
        job = await propose_untested(bench.service, LOOP)
        if after is None:  # reads will show it only after it has been overwritten
            site.on_write("Ki", edit, after=0.5)
        else:
            site.on_write("Kp", edit, after=after)
        job = await bench.after(await bench.approve(job), State.APPLYING)
        assert (job.state, site.now.p, site.now.mode) == (State.NEEDS_ATTENTION, 0.55, "auto")


def latches(plant):
    tags = plant.block.tags
    if plant.pair.block == "omron-e5cc":
        return tags["Status"] & (omron.RAM_MODE | omron.WRITING)
    return tags["SaveWrites" if plant.pair.block == "watlow-pm" else "WriteEnable"]


@pytest.mark.parametrize("name", ["watlow-pm", "omron-e5cc", "delta-dtb"])
@pytest.mark.parametrize("outcome", ["operator's output", "operator's mode", "refused parameter"])
@virtual
async def test_latches_are_put_back_however_a_job_ends(tmp_path, name, outcome):
    plant = Plant(name)
    found = latches(plant)
    async with plant.served(tmp_path, CannedAnalyst(plant.spec, (1.2, 20, 0))) as bench:
        if outcome == "refused parameter":
            plant.plc.fault_writes(f"{LOOP}.{plant.block.PARAMETERS[0]}", "refused")
            job = await bench.approve(await propose_untested(bench.service, LOOP))
        else:
            job = await bench.start(Kind.RELAY)
            while plant.block.mode is not Mode.MANUAL:  # noqa: ASYNC110
                await asyncio.sleep(0.5)
            await asyncio.sleep(10)
            assert latches(plant) != found
            plant.loop.operate(**{"output": 30} if "output" in outcome else {"mode": "auto"})
        job = await bench.after(job, State.CHECKING, State.RUNNING, State.APPLYING)
    assert job.state in (State.ABORTED, State.NEEDS_ATTENTION)
    assert (job.pending, latches(plant)) == (None, found), job.reason
