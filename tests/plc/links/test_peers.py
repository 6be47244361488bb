"""The links against node-opcua and libmodbus."""

import asyncio
import math
from contextlib import ExitStack

import pytest

from edgetune.plc.controllers.profile import load_profiles
from edgetune.plc.links.endpoints import parse_endpoint
from edgetune.plc.links.link import LinkDown, Outcome
from edgetune.plc.links.opcua.browse import browse
from edgetune.plc.suggest import suggest
from edgetune.service.config.loader import load_config
from tests.hil.peers import STARTERS, WATCHDOG, _need


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    """Each peer is started once: node-opcua takes seconds to load."""
    running = {}
    with ExitStack() as stack:

        def start(name):
            if name not in running:
                running[name] = stack.enter_context(STARTERS[name](tmp_path_factory.mktemp("peer")))
            return running[name]

        yield start


@pytest.fixture
async def connect(tmp_path):
    links = []

    async def connect(peer, **changes):
        tables = peer.tables(tmp_path)
        endpoint = parse_endpoint(tables["plcs"]["peer"] | changes, tmp_path, tmp_path)
        tags = {role: endpoint.tag(spec) for role, spec in peer.loop_table["tags"].items()}
        links.append(link := endpoint.link())
        await link.connect()
        return link, tags

    yield connect
    for link in links:
        await link.close()


@pytest.mark.parametrize("name", STARTERS)
async def test_what_is_written_reaches_the_block_and_reads_back(name, start, connect):
    peer = start(name)
    link, tags = await connect(peer)
    tuning = {"p": 0.7, "i": 5.1, "d": 0.001}

    receipts = await link.write([(tags[role], x) for role, x in tuning.items()], math.inf)
    readings = dict(zip(tags, await link.read(list(tags.values())), strict=True))

    assert {receipt.outcome for receipt in receipts} == {Outcome.CONFIRMED}
    stored = {role: tags[role].stored(x) for role, x in tuning.items()}
    assert peer.now().parameters == stored
    assert {role: readings[role].value for role in tuning} == stored
    assert not [reading.fault for reading in readings.values() if reading.fault]
    assert readings["pv"].value == pytest.approx(peer.now().pv, abs=1)
    assert await link.writable(tags["pv"]) is False


@pytest.mark.parametrize("name", ["node-opcua", "libmodbus-tcp"])
async def test_the_plant_answers_and_the_watchdog_takes_the_loop_back(name, start, connect):
    peer = start(name)
    link, tags = await connect(peer)
    before = peer.now()
    for role, value in {"manual_op": 55, "heartbeat": 1, "manual": 1}.items():
        await link.write([(tags[role], value)], math.inf)

    restored = peer.wait_for(lambda scan: scan.trips and scan.heartbeat == 0)

    held = [scan for scan in peer.history(before.time) if scan.manual]
    assert not restored.manual
    assert {scan.op for scan in held[:-1]} == {55}
    assert held[-1].op == pytest.approx(before.op, abs=1)
    beat = next(scan for scan in peer.history(before.time) if scan.heartbeat)
    assert restored.time - beat.time == pytest.approx(WATCHDOG, abs=0.1)
    assert (restored.pv - before.pv) * peer.plant.num[0] > 1


@pytest.mark.parametrize("name", ["libmodbus-tcp", "libmodbus-rtu"])
async def test_libmodbus_takes_masked_writes_and_faults_only_the_unmapped_tag(
    name, start, connect, tmp_path
):
    peer = start(name)
    link, tags = await connect(peer)
    tag = parse_endpoint(peer.plc_table, tmp_path, tmp_path).tag
    bits = [(tag({"address": 7, "bit": bit, "function": 22}), 1) for bit in (0, 9)]
    word, beyond = tag({"address": 7, "type": "uint16"}), tag({"address": 14, "type": "int16"})

    await link.write(bits, math.inf)
    flags, d, missing = await link.read([word, tags["d"], beyond])

    assert (flags.value, d.fault) == (0x201, None)
    assert "illegal data address" in missing.fault


async def test_an_absent_unit_leaves_the_serial_line_to_the_others(start, connect):
    peer = start("libmodbus-rtu")
    present, tags = await connect(peer)
    absent, _ = await connect(peer, unit=8, timeout=0.5)

    silence, (setpoint,) = await asyncio.gather(
        absent.read([tags["sp"]]), present.read([tags["sp"]]), return_exceptions=True
    )

    assert "no answer from unit 8" in str(silence)
    assert setpoint.value == 40


async def test_node_opcua_refusals_say_what_to_do(start, connect, tmp_path):
    peer = start("node-opcua")
    stranger = parse_endpoint(peer.plc_table, tmp_path, tmp_path / "stranger")
    (tmp_path / "wrong").write_text("not-the-password", encoding="utf-8")

    with pytest.raises(LinkDown, match=r"add .*client\.der to its trusted clients"):
        await stranger.link().connect()
    with pytest.raises(LinkDown, match="refused user 'engineer'"):
        await connect(peer, password_file="wrong")
    with pytest.raises(LinkDown, match="it offers sign-and-encrypt"):
        await connect(peer, security="sign")


async def test_browsing_node_opcua_page_by_page_finds_its_loop(start, tmp_path, monkeypatch):
    monkeypatch.setattr("edgetune.plc.links.opcua.browse._PAGE", 2)
    peer = start("node-opcua")
    config = load_config(peer.write_config(tmp_path))

    listing = await browse(config.plcs["peer"], None, 100)

    (loop,) = suggest(listing.variables, load_profiles())
    assert {role: tag.node for role, tag in loop.tags.items()} == peer.loop_table["tags"]


def test_a_missing_peer_is_skipped_unless_peers_are_required(monkeypatch):
    monkeypatch.delenv("EDGETUNE_REQUIRE_PEERS", raising=False)
    with pytest.raises(pytest.skip.Exception, match="simulators/peers/install"):
        _need("libmodbus", False)
    monkeypatch.setenv("EDGETUNE_REQUIRE_PEERS", "1")
    with pytest.raises(pytest.fail.Exception):
        _need("libmodbus", False)
