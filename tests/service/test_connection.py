"""A PLC's link over real sockets: when it counts as up, what it survives, and deadlines."""

import asyncio
from contextlib import asynccontextmanager

import pytest
from structlog.testing import capture_logs

from edgetune.plc.links.endpoints import parse_endpoint
from edgetune.plc.links.link import LinkDown, Outcome
from edgetune.service.acquisition import connection, idle_poll
from edgetune.service.acquisition.connection import PlcConnection
from edgetune.service.acquisition.stream import SampleStream
from edgetune.service.runtime.metrics import Metrics
from edgetune.service.runtime.tasks import now
from tests.plc.links.devices import Cable, ModbusDevice, opcua_plc, until

SCHEMES = {False: "modbus+tcp", True: "modbus+rtu+tcp"}
SHORT = 0.2  # seconds; a timeout that a test waits out


@pytest.fixture(autouse=True)
def _eager(monkeypatch):
    monkeypatch.setattr(connection, "RECONNECT_DELAYS", (0.01, 0.02))
    monkeypatch.setattr(idle_poll, "PERIOD", 0.02)


@pytest.fixture
async def device():
    async with ModbusDevice() as device:
        yield device


class Rig:
    def __init__(self, folder, url, **table):
        self.endpoint = parse_endpoint({"url": url, "timeout": 30} | table, folder, folder)
        self.link, self.metrics = self.endpoint.link(), Metrics()
        self.connection = PlcConnection("plc", self.link, self.metrics, self.endpoint.capabilities)

    @classmethod
    def modbus(cls, folder, device, **table):
        return cls(folder, f"{SCHEMES[device.rtu]}://127.0.0.1:{device.port}", **table)

    def register(self, address):
        return self.endpoint.tag({"address": address, "type": "uint16"})

    @property
    def up(self):
        return self.metrics.registry.get_sample_value("edgetune_link_up", {"plc": "plc"})

    @asynccontextmanager
    async def running(self):
        self.connection.open()
        try:
            async with asyncio.timeout(60):
                yield self.connection
        finally:
            await self.connection.close()


def fail(owner, name, error, times=1):
    """Make a method raise, and then work again."""
    real, errors = getattr(owner, name), [error] * times

    async def method(*arguments):
        if errors:
            raise errors.pop()
        return await real(*arguments)

    setattr(owner, name, method)


def silence(device):
    device.answer = lambda pdu: None


@pytest.mark.parametrize("loops", [True, False])
@pytest.mark.parametrize("rtu", [True, False])
async def test_a_device_that_accepts_and_never_responds_is_never_up(tmp_path, rtu, loops):
    async with ModbusDevice(rtu) as device:
        silence(device)
        rig = Rig.modbus(tmp_path, device, timeout=SHORT)
        if loops:
            rig.connection.probe_with(rig.register(7))
        with capture_logs() as log:
            async with rig.running() as plc:
                connected = asyncio.create_task(plc.connected())
                await plc.tried.wait()
                assert "no answer" in plc.fault
                await until(lambda: len(device.requests) >= 3 or rig.up)
                assert (rig.up, connected.done()) == (0, False)
                assert "link up" not in [line["event"] for line in log]

                del device.answer
                await connected
                assert (rig.up, plc.fault) == (1, None)
    # Only a configured address is ever read.
    assert set(device.requests) == {b"\x03\0\x07\0\x01" if loops else b"\x08\0\0\0\0"}


@pytest.mark.parametrize("rtu", [True, False])
async def test_a_unit_with_no_loops_is_up_while_it_echoes(tmp_path, rtu):
    async with ModbusDevice(rtu) as device:
        device.answer = lambda pdu: pdu
        async with Rig.modbus(tmp_path, device, timeout=SHORT).running() as plc:
            await plc.connected()
            visiting = asyncio.create_task(idle_poll.poll_idle_loops(plc, list, 1))
            silence(device)
            await until(lambda: plc.fault)
            visiting.cancel()


@pytest.mark.parametrize(("code", "up"), [(2, 1), (11, 0)])
async def test_a_refusal_is_a_response_unless_it_is_the_gateways(tmp_path, device, code, up):
    device.answer = lambda pdu: bytes([pdu[0] | 0x80, code])
    rig = Rig.modbus(tmp_path, device)
    rig.connection.probe_with(rig.register(7))
    async with rig.running() as plc:
        await plc.tried.wait()
        assert rig.up == up


@pytest.mark.parametrize("error", [RuntimeError("surprise"), asyncio.CancelledError("surprise")])
async def test_reconnection_outlives_surprises_in_connect_and_close(tmp_path, device, error):
    rig = Rig.modbus(tmp_path, device)
    fail(rig.link, "connect", error, times=3)
    fail(rig.link, "close", error, times=5)
    with capture_logs() as log:
        async with rig.running() as plc:
            await plc.tried.wait()
            assert "surprise" in plc.fault
            await plc.connected()
            device.hang_up()
            with pytest.raises(LinkDown):
                await plc.read_batched({"pv": rig.register(1)})
            await plc.connected()
            assert (await plc.read_batched({"pv": rig.register(1)})).values == {"pv": 0}
    assert [line["event"] for line in log].count("connecting failed unexpectedly") == 1


async def test_pollers_readers_and_writers_outlive_a_surprise(tmp_path, device):
    rig = Rig.modbus(tmp_path, device)
    tags = {"pv": rig.register(1)}
    async with rig.running() as plc:
        await plc.connected()
        fail(rig.link, "read", asyncio.CancelledError())
        with plc.subscribe(SampleStream(tags, 0.01)) as feed:
            assert (await feed.next()).values == {"pv": 0}

        fail(plc, "_read", RuntimeError("surprise"))
        with pytest.raises(LinkDown):
            await plc.read_batched(tags)
        assert (await plc.read_batched(tags)).values == {"pv": 0}

        fail(rig.link, "write", asyncio.CancelledError())
        receipts = await asyncio.gather(
            plc.write(rig.register(1), 1, now() + 60),
            plc.write(rig.register(2), 2, now() + 60, routine=True),
        )
        assert [each.outcome for each in receipts] == [Outcome.UNKNOWN, Outcome.CONFIRMED]


async def test_each_modbus_write_of_a_batch_keeps_its_own_deadline(tmp_path, device):
    rig = Rig.modbus(tmp_path, device)
    async with rig.running() as plc:
        await plc.connected()
        device.requests.clear()
        release, soon, late = device.hold_next_answer(), now() + SHORT, now() + 60
        deadlines = {1: late, 2: late, 3: soon, 4: late, 999: late}
        writing = asyncio.gather(
            *(plc.write(rig.register(n), 5, deadline) for n, deadline in deadlines.items())
        )
        await until(lambda: device.requests and now() > soon)
        release.set()
        outcomes = [receipt.outcome for receipt in await writing]
    assert outcomes == ["confirmed", "confirmed", "refused", "confirmed", "refused"]
    assert [int.from_bytes(pdu[1:3]) for pdu in device.requests] == [1, 2, 4, 999]


async def test_a_write_that_the_plc_refused_is_not_sent_again(tmp_path, device):
    rig = Rig.modbus(tmp_path, device)
    async with rig.running() as plc:
        await plc.connected()
        device.requests.clear()
        release, soon = device.hold_next_answer(), now() + SHORT
        writing = asyncio.gather(
            plc.write(rig.register(999), 5, now() + 60), plc.write(rig.register(1), 5, soon)
        )
        await until(lambda: device.requests and now() > soon)
        release.set()
        assert [receipt.outcome for receipt in await writing] == ["refused", "refused"]
    assert len(device.requests) == 1


async def test_each_opcua_write_of_a_batch_keeps_its_own_deadline(tmp_path):
    async with opcua_plc() as server, Cable(server.port) as cable:
        for name in "ab":
            await server.add(name, 0.0)
        rig = Rig(tmp_path, f"opc.tcp://127.0.0.1:{cable.port}", security="none")
        a, b = (rig.endpoint.tag(f"nsu={server.URI};s={name}") for name in "ab")
        async with rig.running() as plc:
            await plc.connected()
            cable.answers.clear()  # which holds up the look at the nodes' types
            soon = now() + SHORT
            writing = asyncio.gather(plc.write(a, 1, soon), plc.write(b, 2, now() + 60))
            await until(lambda: now() > soon)
            cable.answers.set()
            assert [receipt.outcome for receipt in await writing] == ["refused", "confirmed"]
        assert [name for batch in server.writes for name, _ in batch] == ["b"]


async def test_an_outage_logs_each_reason_once(tmp_path, device):
    rig = Rig.modbus(tmp_path, device)
    for reason in "abab":
        fail(rig.link, "connect", LinkDown(reason))
    with capture_logs() as log:
        async with rig.running() as plc:
            await plc.connected()
    assert [line["reason"] for line in log] == ["b", "a", None]
