"""A new configuration, put in force while jobs run. tests/hil/test_reload.py has the file."""

import asyncio
import copy
from dataclasses import dataclass, replace

import pytest

from edgetune.experiments.protocol import Kind
from edgetune.plc.links.simulated import SimulatedEndpoint
from edgetune.service.config.loader import Config
from edgetune.service.config.settings import ServiceSettings
from edgetune.service.documents import State
from edgetune.service.errors import Conflict, Forbidden, NotFound
from edgetune.service.simulation import config_for
from edgetune.service.storage import journal
from edgetune.service.storage.database import Database
from tests.service.bench import Endpoint, Site, canned, serving, virtual
from tests.service.canned import propose_untested


def site_of(folder, names="ABC", **options):
    return Site(folder, *({"name": name} for name in names), **options)


def reload(bench, site, **service):
    config = config_for(site.endpoint, copy.deepcopy(site.tables))
    return bench.service.registry.reload(replace(config, service=ServiceSettings(**service)))


def listed(changes):
    return [(each.section, each.name, each.change) for each in changes]


async def moving(bench, site, loop="A"):
    job = await bench.start(Kind.RELAY, loop=loop)
    async with asyncio.timeout(60):
        while not site.plc.read(f"{loop}.Manual"):  # noqa: ASYNC110
            await asyncio.sleep(0.1)
    return job


def pv_limits(bench, loop):
    return bench.service.supervisor(loop).loop.settings.limits.pv


@virtual
async def test_idle_loops_are_added_changed_and_removed_beside_a_running_test(tmp_path):
    site = site_of(tmp_path, "ABCD")
    added = site.tables.pop("D")
    async with site.running() as bench:
        job, supervisor = await moving(bench, site), bench.service.supervisor("B")
        site.tables["D"] = added
        site.tables["B"]["limits"]["pv"] = [45, 55]
        del site.tables["C"]
        result = reload(bench, site)
        assert listed(result.changed) == [
            ("loops", "B", "changed"),
            ("loops", "C", "removed"),
            ("loops", "D", "added"),
        ]
        assert (result.changed[0].keys, result.waiting) == (("limits.pv",), ())
        assert (bench.service.supervisor("B"), pv_limits(bench, "B")) == (supervisor, [45, 55])
        with pytest.raises(NotFound):
            await bench.start(loop="C")
        await asyncio.sleep(2)
        assert (await bench.service.loop("D", refresh=False)).pv == pytest.approx(50, abs=1)
        await bench.proposed(loop="D")
        assert (await bench.after(job)).state is State.PROPOSED


@virtual
async def test_the_same_file_changes_nothing(tmp_path):
    site = site_of(tmp_path)
    async with site.running() as bench:
        await moving(bench, site)
        reader = bench.service.supervisor("B").reader
        assert not any(dict(reload(bench, site)).values())
        assert bench.service.supervisor("B").reader is reader


@pytest.mark.parametrize("removed", [False, True])
@virtual
async def test_a_loop_under_test_keeps_its_configuration_until_the_job_rests(tmp_path, removed):
    site = site_of(tmp_path)
    async with site.running() as bench:
        job = await moving(bench, site)
        site.tables["A"]["limits"]["pv"] = [49.9, 50.1]  # which would end the test at once
        if removed:
            del site.tables["A"]
        result = reload(bench, site)
        assert (result.changed, [each.jobs for each in result.waiting]) == ((), [(job.id,)])
        assert pv_limits(bench, "A") == [40, 60]
        assert (await bench.after(job)).state is State.PROPOSED
        await asyncio.sleep(0.1)
        assert ("A" in bench.service.registry.supervisors) is not removed
        assert removed or pv_limits(bench, "A") == [49.9, 50.1]
        assert not site.plc.read("A.Manual")
        [entry] = [e for e in await bench.service.audit_trail() if e.action == "config.applied"]
        assert entry.detail["changed"][0]["name"] == "A"


@virtual
async def test_a_second_reload_calls_a_waiting_change_off(tmp_path):
    site = site_of(tmp_path)
    async with site.running() as bench:
        job, table = await moving(bench, site), site.tables.pop("A")
        assert reload(bench, site).waiting
        site.tables["A"] = table
        assert not any(dict(reload(bench, site)).values())
        await bench.after(job)
        await asyncio.sleep(1)
        assert (await bench.service.readiness("A", None)).ready


@virtual
async def test_nothing_new_starts_under_limits_that_are_known_to_be_outdated(tmp_path):
    site = site_of(tmp_path, table={"probation": 100})
    async with site.running(canned()) as bench:
        job = await bench.on_probation("A")
        site.tables["A"]["limits"]["op"] = [45, 55]
        reload(bench, site)
        with pytest.raises(Conflict, match=f"loops.A waits for job {job.id}"):
            await bench.service.verify(job.id, "bob")
        site.plc.loops["A"].operate(mode="manual")
        await asyncio.sleep(2)
        with pytest.raises(Conflict, match="waits for job"):
            await bench.start(Kind.RELAY, loop="A")
        assert (await bench.service.roll_back(job.id, "bob")).state is State.ROLLED_BACK
        assert (await bench.start(Kind.RELAY, loop="A")).site.op_limits == (45, 55)


@virtual
async def test_a_proposal_is_not_written_to_a_loop_that_has_other_ranges_now(tmp_path):
    site = site_of(tmp_path)
    async with site.running(canned()) as bench:
        job = await propose_untested(bench.service, "A")
        site.tables["A"]["pv_range"] = [0, 200]
        assert listed(reload(bench, site).changed) == [("loops", "A", "changed")]
        with pytest.raises(Conflict, match="pv_range was"):
            await bench.approve(job)
    assert site.parameter_writes() == []


@virtual
async def test_a_new_group_holds_at_once_for_a_loop_whose_change_waits(tmp_path):
    site = site_of(tmp_path)
    async with site.running() as bench:
        await moving(bench, site)
        site.tables["A"]["groups"] = site.tables["B"]["groups"] = ["unit"]
        reload(bench, site)
        with pytest.raises(Conflict, match="A, also in group 'unit', is being tested"):
            await bench.start(loop="B")


@virtual
async def test_a_loop_that_is_renamed_under_test_is_not_tested_twice(tmp_path):
    site = site_of(tmp_path)
    async with site.running() as bench:
        job = await moving(bench, site)
        site.tables["NEW"] = site.tables.pop("A")
        reload(bench, site)
        with pytest.raises(Conflict, match="both write the tag"):
            await bench.start(loop="NEW")
        await bench.after(job)
        await asyncio.sleep(10)
        await bench.proposed(loop="NEW")


class Counted(Endpoint):
    """No two are equal. `open` has the links that are connected."""

    def __init__(self, plc, open_links):
        super().__init__(plc)
        vars(self).update(open=open_links, most_open=[0])

    __eq__, __hash__ = object.__eq__, object.__hash__

    def link(self):
        link = super().link()

        async def connect():
            self.open.add(link)
            self.most_open[0] = max(self.most_open[0], len(self.open))

        async def close():
            await asyncio.sleep(0.5)
            self.open.discard(link)

        link.connect, link.close = connect, close
        return link


@virtual
async def test_a_plc_is_replaced_once_all_its_loops_rest_and_never_has_two_links(tmp_path):
    site, links = site_of(tmp_path, "ABD"), set()
    added, site.endpoint = site.tables.pop("D"), Counted(site.plc, links)
    async with site.running() as bench:
        job, first = await moving(bench, site), set(links)
        site.endpoint, site.tables["D"] = Counted(site.plc, links), added
        result = reload(bench, site)
        assert listed(result.waiting) == [("plcs", "sim", "changed"), ("loops", "D", "added")]
        assert {each.jobs for each in result.waiting} == {(job.id,)}
        with pytest.raises(Conflict, match=r"plcs\.sim waits"):
            await bench.start(loop="B")
        assert ((await bench.after(job)).state, links) == (State.PROPOSED, first)
        await asyncio.sleep(2)
        assert (len(links), links & first, site.endpoint.most_open) == (1, set(), [1])
        for loop in "BD":
            await bench.proposed(loop=loop)
    assert links == set()


@virtual
async def test_a_removed_plc_is_closed_and_leaves_the_metrics(tmp_path):
    site, links = site_of(tmp_path), set()
    site.endpoint = Counted(site.plc, links)
    async with site.running() as bench:
        site.tables.clear()
        assert ("plcs", "sim", "removed") in listed(reload(bench, site).changed)
        await asyncio.sleep(2)
        assert (links, await bench.service.loops_as_json()) == (set(), "[]")
        assert b'plc="sim"' not in await bench.service.metrics_text()


@virtual
async def test_a_loop_that_was_beyond_reach_is_restored_when_it_is_configured_again(tmp_path):
    site = Site(tmp_path, {"name": "A", "watchdog": None}, {"name": "B"})
    site.tables["A"]["limits"]["allow_without_watchdog"] = True
    async with site.running() as bench:
        job = await moving(bench, site)
        site.faults.down = True
    site.faults.down, table = False, site.tables.pop("A")
    async with site.running() as bench:
        assert "no longer in the configuration" in (await bench.service.job(job.id)).reason
        site.tables["A"] = table | {"pv_range": [0, 200]}
        reload(bench, site)
        await asyncio.sleep(30)
        assert site.plc.read("A.Manual")
        site.tables["A"] = table
        reload(bench, site)
        assert (await bench.after(job, State.NEEDS_ATTENTION)).state is State.ABORTED
        assert not site.plc.read("A.Manual")
        assert await bench.service.store.read(journal.unfinished) == []


@virtual
async def test_a_probation_goes_on_when_its_loop_is_configured_again(tmp_path):
    site = site_of(tmp_path, table={"probation": 20})
    async with site.running(canned()) as bench:
        job = await bench.on_probation("A")
    table = site.tables.pop("A")
    async with site.running(canned()) as bench:
        assert (await bench.service.job(job.id)).state is State.NEEDS_ATTENTION
        site.tables["A"] = table
        reload(bench, site)
        assert (await bench.until(job, State.APPLIED)).probation_over


@virtual
async def test_settings_are_in_force_at_once_or_said_to_need_a_restart(tmp_path):
    site = site_of(tmp_path)
    async with site.running(canned()) as bench:
        job = await propose_untested(bench.service, "A", who="ann")
        result = reload(bench, site, four_eyes=True, listen="127.0.0.1:1")
        assert listed(result.changed) == [("service", "four_eyes", "changed")]
        assert listed(result.needs_restart) == [("service", "listen", "changed")]
        with pytest.raises(Forbidden):
            await bench.approve(job, "ann")
        again = reload(bench, site, four_eyes=True, listen="127.0.0.1:1")
        assert (again.changed, again.needs_restart) == ((), result.needs_restart)


@virtual
async def test_a_change_waits_for_a_request_that_is_being_decided(tmp_path):
    site = site_of(tmp_path)
    async with site.running(canned()) as bench:
        job = await propose_untested(bench.service, "A")
        approval = asyncio.create_task(bench.approve(job))
        await asyncio.sleep(0)
        assert bench.service.supervisor("A").is_deciding
        del site.tables["A"]
        assert listed(reload(bench, site).waiting) == [("loops", "A", "removed")]
        with pytest.raises(Conflict, match="waits for"):
            await approval
        assert "A" not in bench.service.registry.supervisors
    assert site.parameter_writes() == []


@dataclass(frozen=True)
class Device(SimulatedEndpoint):
    """One of several PLCs, all of which the same soft PLC stands in for."""

    device: str = ""
    shared_line: str | None = None
    timeout: float = 1.0


def on_plcs(site, plcs, **placed):
    """`placed` names each loop's PLC."""
    loops = {}
    for name, plc in placed.items():
        loops |= config_for(plcs[plc], {name: site.tables[name] | {"plc": plc}}).loops
    return Config(ServiceSettings(), plcs, loops)


@virtual
async def test_a_plc_is_not_closed_under_a_loop_that_waits_to_move_to_another(tmp_path):
    site = site_of(tmp_path, "AB")
    x, y = Device(site.plc, "x"), Device(site.plc, "y")
    first = on_plcs(site, {"x": x, "y": y}, A="y", B="x")
    async with serving(first, Database(tmp_path)) as bench:
        await moving(bench, site)
        registry = bench.service.registry
        result = registry.reload(on_plcs(site, {"y": replace(y, timeout=2)}, A="y", B="y"))
        assert (result.changed, len(result.waiting)) == ((), 3)
        assert not any(dict(registry.reload(first)).values())
        await bench.proposed(loop="B")


@pytest.mark.parametrize("new", [{"device": "x"}, {"device": "y", "shared_line": "serial"}])
@virtual
async def test_a_new_link_to_a_device_or_line_that_is_in_use_waits(tmp_path, new):
    site = site_of(tmp_path, "AB")
    x, z = Device(site.plc, "x", "serial"), Device(site.plc, "z")
    async with serving(on_plcs(site, {"x": x}, A="x"), Database(tmp_path)) as bench:
        job, registry = await moving(bench, site), bench.service.registry
        plcs = {"x": x, "new": Device(site.plc, **new), "z": z}
        result = registry.reload(on_plcs(site, plcs, A="x", B="new"))
        assert [each.name for each in result.changed] == ["z"]
        assert [(each.name, each.jobs) for each in result.waiting] == [
            ("new", (job.id,)),
            ("B", (job.id,)),
        ]
        await bench.after(job)
        await asyncio.sleep(1)
        await bench.proposed(loop="B")


@virtual
async def test_a_group_does_not_let_a_renamed_loop_have_two_writers(tmp_path):
    site = site_of(tmp_path, "A", table={"probation": 100, "groups": ["unit"]})
    async with site.running(canned()) as bench:
        await bench.on_probation("A")
        site.loop.operate(mode="manual")
        await asyncio.sleep(2)
        site.tables["NEW"] = site.tables.pop("A")
        reload(bench, site)
        with pytest.raises(Conflict, match="both write the tag"):
            await bench.start(Kind.RELAY, loop="NEW")
