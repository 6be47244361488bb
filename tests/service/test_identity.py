"""A proposal, and a record of what to restore, belong to one loop as it was tested."""

import asyncio
import copy
from functools import partial

import pytest

from edgetune.experiments.protocol import Kind
from edgetune.service.config.loader import parse_config
from edgetune.service.documents import State
from edgetune.service.errors import Conflict
from edgetune.service.storage import job_queries
from tests.service.bench import LOOP, Endpoint, Site, canned, virtual
from tests.service.canned import propose_untested

BARE = {"limits": {"allow_without_watchdog": True}}


def another_plc(site):
    """It has the same tags and the same values."""
    other = Site(site.folder, {"watchdog": site.loop.spec.watchdog})
    site.endpoint = Endpoint(other.plc, "simulated:other")
    return other


CHANGES = {
    "plc": another_plc,
    "pv_range": lambda site: site.tables[LOOP].update(pv_range=[0, 400]),
    "op_range": lambda site: site.tables[LOOP].update(op_range=[0, 80]),
    "op_raises_pv": lambda site: site.tables[LOOP].update(op_raises_pv=False),
    "controller.integral": lambda site: site.tables[LOOP]["controller"].update(integral="min"),
    "controller.filter_n": lambda site: site.tables[LOOP]["controller"].update(filter_n=5),
    "tags for heartbeat": lambda site: site.tables[LOOP]["tags"].pop("heartbeat"),
}


@pytest.mark.parametrize("key", CHANGES)
@virtual
async def test_a_proposal_is_not_written_to_a_loop_that_has_changed(tmp_path, key):
    site = Site(tmp_path)
    async with site.running(canned()) as bench:
        job = await propose_untested(bench.service, LOOP)
    CHANGES[key](site)
    async with site.running(canned()) as bench:
        with pytest.raises(Conflict, match=key):
            await bench.approve(job)
    assert not site.endpoint.plc.writes


@virtual
async def test_what_gives_no_value_its_meaning_may_change(tmp_path):
    site = Site(tmp_path)
    async with site.running(canned()) as bench:
        job = await propose_untested(bench.service, LOOP)
    site.tables[LOOP] |= {"description": "Reactor", "probation": 5, "sample_time": 0.2}
    async with site.running(canned()) as bench:
        assert (await bench.approve(job)).state is State.PROBATION


@pytest.mark.parametrize(
    ("change", "same"),
    [
        ({"timeout": 5}, True),
        ({"url": "modbus+tcp://127.0.0.1:502/"}, True),
        ({"unit": 2}, False),
        ({"url": "modbus+tcp://127.0.0.2"}, False),
    ],
    ids=str,
)
def test_a_modbus_plc_is_its_address_and_its_unit(tmp_path, change, same):
    table = Site(tmp_path).tables[LOOP]
    table["tags"] = {role: {"address": n, "type": "int16"} for n, role in enumerate(table["tags"])}
    plc = {"url": "modbus+tcp://127.0.0.1", "word_order": "high-first"}
    one, other = (
        parse_config({"plcs": {"sim": each}, "loops": {LOOP: table}}, tmp_path).loops[LOOP]
        for each in (plc, plc | change)
    )
    assert (other.changed_since(one.addresses, one.identity, one.site) is None) == same


@virtual
async def test_a_job_with_no_stored_identity_is_held_to_its_ranges_and_rolls_back(tmp_path):
    site = Site(tmp_path, table={"probation": 1})
    old = site.parameters()
    async with site.running(canned()) as bench:
        job = await bench.after(await bench.on_probation(), State.PROBATION)
        released = job.replace(
            basis=job.basis.replace(identity={}), written=False, probation_over=False
        )
        await bench.service.store.write_now(partial(job_queries.save_job, job=released))
    site.tables[LOOP]["pv_range"] = [0, 400]
    async with site.running(canned()) as bench:
        with pytest.raises(Conflict, match="pv_range"):
            await bench.service.roll_back(job.id, "bob")
    site.tables[LOOP]["pv_range"] = [0, 100]
    async with site.running(canned()) as bench:
        assert (await bench.service.roll_back(job.id, "bob")).state is State.ROLLED_BACK
    assert site.parameters() == old


async def stranded(site):
    """A job whose service stopped with the link down, and so left the loop in manual."""
    async with site.running(canned()) as bench:
        job = await bench.start(Kind.RELAY)
        await site.until(lambda scan: scan.manual and scan.op > 51)
        site.faults.down = True
    site.faults.down = False
    return job


@virtual
async def test_another_plc_is_not_confirmed_as_found(tmp_path):
    site = Site(tmp_path, {"watchdog": None}, table=BARE)
    job, first = await stranded(site), site.endpoint
    other = another_plc(site)
    async with site.running(canned()) as bench:
        job = await bench.service.store.job(job.id)
        assert (job.state, "plc was" in job.reason) == (State.NEEDS_ATTENTION, True)
    assert not other.plc.writes
    site.endpoint = first
    async with site.running(canned()) as bench:
        assert (await bench.service.store.job(job.id)).state is State.ABORTED
        assert site.now.mode == "auto"


@virtual
async def test_a_renamed_loop_takes_no_job_while_its_old_name_needs_attention(tmp_path):
    site = Site(tmp_path, {"watchdog": None}, table=BARE)
    job = await stranded(site)
    site.tables["TIC-101"] = site.tables.pop(LOOP)
    async with site.running(canned()) as bench:
        with pytest.raises(Conflict, match=f"under the name {LOOP}"):
            await bench.start(Kind.RELAY, loop="TIC-101")
        await bench.service.acknowledge(job.id, "cy")
        await bench.start(Kind.RELAY, loop="TIC-101")


@virtual
async def test_a_probation_that_the_configuration_cuts_off_needs_attention(tmp_path):
    site = Site(tmp_path, table={"probation": 60})
    async with site.running(canned()) as bench:
        job = await bench.on_probation()
    CHANGES["pv_range"](site)
    async with site.running(canned()) as bench:
        assert (await bench.service.store.job(job.id)).state is State.NEEDS_ATTENTION


@virtual
async def test_two_loops_with_the_same_tags_take_no_job(tmp_path):
    site = Site(tmp_path, {}, {"name": "TIC102"})
    site.tables["COPY"] = copy.deepcopy(site.tables[LOOP])
    async with site.running(canned()) as bench:
        for loop in (LOOP, "COPY"):
            with pytest.raises(Conflict, match="both write"):
                await bench.start(loop=loop)
        await bench.start(loop="TIC102")


MINUTES = {"controller": {"integral": "min"}}


@virtual
async def test_a_mismatch_stays_with_the_loop_until_its_configuration_changes(tmp_path):
    site = Site(tmp_path, table=MINUTES)
    async with site.running() as bench:
        job = await bench.after(await bench.start(Kind.SETPOINT, max_op_noise=1e-9))
        assert job.state is State.REFUSED
        job = await bench.service.propose(job.id, {"max_op_noise": 1.0}, None, "ann")
        assert "minutes" in job.proposal.blocked
    site.loop.operate(mode="manual")
    async with site.running() as bench:
        await asyncio.sleep(30)
        job = await bench.proposed(Kind.RELAY)
        with pytest.raises(Conflict, match=r"minutes.*An earlier test"):
            await bench.approve(job)
    assert not site.parameter_writes()
    site.tables[LOOP]["controller"]["integral"] = "s"
    async with site.running() as bench:
        await asyncio.sleep(30)
        assert (await bench.approve(await bench.proposed(Kind.RELAY))).state is State.PROBATION


@virtual
async def test_a_mismatch_is_lifted_by_a_test_that_shows_a_match(tmp_path):
    site = Site(tmp_path, table=MINUTES)
    async with site.running() as bench:
        assert (await bench.proposed(Kind.SETPOINT)).proposal.blocked
    corrected = Site(tmp_path, {"integral": "min"}, table=MINUTES)  # the PLC's program is changed
    async with corrected.running() as bench:
        job = await bench.proposed(Kind.SETPOINT)
        assert (job.basis.matches, job.proposal.blocked) == (True, None)
        await asyncio.sleep(30)
        assert (await bench.approve(job)).state is State.PROBATION
