"""Leases, and the loop's one stream of samples."""

import asyncio

import pytest

from edgetune.plc.controllers.interface import Write
from edgetune.service.acquisition.loop_writer import LeaseEnded
from edgetune.service.actions.lease import Purpose
from edgetune.service.documents import State
from edgetune.service.errors import Conflict
from tests.service.bench import LOOP, Link, Site, canned, virtual
from tests.service.canned import propose_untested


def loops(bench, names):
    return {each.reader: each.connection for each in map(bench.service.supervisor, names)}


@virtual
async def test_a_lease_on_two_loops_is_whole_or_nothing_and_writes_only_while_it_lasts(tmp_path):
    site = Site(tmp_path, *({"name": name} for name in "ABC"))
    async with site.running() as bench:
        leases = bench.service.supervisor("A").resources.leases
        both = leases.grant("one", Purpose.TEST, loops(bench, "AB"))
        with pytest.raises(Conflict, match="B is busy with job one"):
            leases.grant("two", Purpose.RETUNE, loops(bench, "CB"))
        assert [leases.on(name) for name in "ABC"] == [both, both, None]
        await both.writers["B"].send(Write("sp", 51.0))
        leases.release(both)
        with pytest.raises(LeaseEnded):
            await both.writers["A"].send(Write("sp", 51.0))
        assert [write.tag for write in site.plc.writes] == ["B.SP"]
        assert leases.grant("two", Purpose.RETUNE, loops(bench, "CB")) is leases.on("B")


@virtual
async def test_a_job_holds_a_lease_only_while_it_may_write(tmp_path):
    site, held = Site(tmp_path, table={"probation": 5}), {}
    async with site.running(canned()) as bench:
        leases = bench.service.supervisor(LOOP).resources.leases

        async def follow(job, last):
            while held.get("last") is not last:
                await asyncio.sleep(0.01)
                held["last"], lease = (await bench.service.job(job.id)).state, leases.on(LOOP)
                held.setdefault(held["last"], set()).add(lease and lease.purpose)

        await follow(await bench.start(), State.PROPOSED)
        job = await propose_untested(bench.service, LOOP)
        await asyncio.gather(bench.approve(job), follow(job, State.APPLIED))
    assert (held[State.RUNNING], held[State.APPLYING]) == ({Purpose.TEST}, {Purpose.RETUNE})
    for state in (State.ANALYSING, State.PROPOSED, State.PROBATION, State.APPLIED):
        assert held[state] == {None}


@virtual
async def test_clients_of_one_loop_share_its_polls(tmp_path, monkeypatch):
    async def counted(link, tags, read=Link.read):
        sizes.append(len(tags))
        return await read(link, tags)

    async with Site(tmp_path).running() as bench:
        reader, sizes = bench.service.supervisor(LOOP).reader, []
        monkeypatch.setattr(Link, "read", counted)
        with reader.subscribe() as one, reader.subscribe() as other:
            for _ in range(5):
                assert await one.next() is await other.next() is reader.latest
        assert sizes.count(len(reader.live_tags)) == 5
        await asyncio.sleep(5)
        assert sizes.count(len(reader.live_tags)) == 5
