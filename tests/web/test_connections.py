"""Clients that connect and then stall, against a server of this test's own on loopback."""

import asyncio
import socket
import ssl
import sys
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, closing, suppress
from urllib.parse import urlsplit

import httpx
import psutil
import pytest

from edgetune.service.storage import users
from edgetune.service.storage.database import connect, transaction
from edgetune.web import connections
from edgetune.web.server import running
from edgetune_sim.client import Simulator
from tests.hil.harness import PATIENCE, ServiceProcess, wait_for
from tests.web.test_server import TLS, config, make_certificate

SLOW = {"name": "SLOW", "den": [200, 1], "delay": 60, "initial": {"kc": 0.2}, "num": [1.2]}
NEVER = 10 * PATIENCE


@asynccontextmanager
async def serving(folder, **service):
    """Yields the server, a valid Authorization header, and a way to open a connection to it."""
    with closing(connect(folder / "data")) as db, transaction(db):
        token = users.add(db, "ann", users.Role.OPERATOR, "test")
    async with running(config(folder, **service)) as server, AsyncExitStack() as stack:

        async def opened(text="", **options):
            port = urlsplit(server.url).port
            reader, writer = await asyncio.open_connection("127.0.0.1", port, **options)
            stack.callback(lambda: writer.transport.abort())  # a forgotten writer closes itself
            writer.write(text.encode())
            return reader, writer

        async with asyncio.timeout(PATIENCE):
            yield server, f"Host: test\r\nAuthorization: Bearer {token}\r\n", opened


async def closed(reader):
    with suppress(ConnectionError):
        await reader.read()


async def until(condition):
    while not condition():  # noqa: ASYNC110
        await asyncio.sleep(0.02)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(connections, "HEADER_TIMEOUT", 1.0)
    monkeypatch.setattr(connections, "STALL_TIMEOUT", 1.0)


@pytest.fixture
def narrow(monkeypatch):
    """Room for three connections, which only displacement can close."""
    monkeypatch.setattr(connections, "HEADER_TIMEOUT", NEVER)
    monkeypatch.setattr(connections, "STALL_TIMEOUT", NEVER)
    monkeypatch.setattr("edgetune.web.server.connection_limit", lambda _: 3)


@pytest.mark.usefixtures("impatient")
async def test_a_client_that_stalls_is_cut_off(tmp_path):
    async with serving(tmp_path) as (_, signed, opened):
        body = "Content-Type: application/json\r\nContent-Length: 900\r\n\r\n{"
        stalled = [
            await opened(text)
            for text in (
                "",
                "GET /healthz HTTP/1.1\r\nHo",
                "GET /healthz HTTP/1.1\r\nHost: test\r\n\r\nGET /heal",
                f"POST /api/v1/convert HTTP/1.1\r\n{signed}{body}",
                f"POST /api/v1/uploads HTTP/1.1\r\n{signed}{body}",
            )
        ]
        for reader, _ in stalled:
            await closed(reader)
        await until(lambda: not list((tmp_path / "data" / "uploads").glob("*")))


@pytest.mark.usefixtures("impatient")
@pytest.mark.parametrize(
    "start",
    [
        "GET /healthz HTTP/1.1\r\nHost: ",
        "POST /api/v1/uploads HTTP/1.1\r\nHost: test\r\nContent-Length: 99999\r\n\r\n",
        "POST /api/v1/uploads HTTP/1.1\r\n{signed}Content-Length: 99999\r\n\r\n",
    ],
)
async def test_a_client_that_trickles_is_cut_off(tmp_path, start):
    async with serving(tmp_path) as (_, signed, opened):
        reader, writer = await opened(start.format(signed=signed))
        end = asyncio.create_task(closed(reader))
        while not end.done():
            writer.write(b"1")
            await asyncio.wait([end], timeout=0.1)


@pytest.mark.usefixtures("impatient")
async def test_a_client_that_does_not_read_is_cut_off(tmp_path):
    async with serving(tmp_path) as (_, _, opened):
        request = "GET /console/vendor/uplot/uPlot.esm.js HTTP/1.1\r\nHost: test\r\n\r\n"
        _, writer = await opened(request * 500)
        port = writer.get_extra_info("sockname")[1]

        def held():
            peers = [each.raddr for each in psutil.Process().net_connections("tcp")]
            return ("127.0.0.1", port) in peers

        await until(held)
        await until(lambda: not held())


@pytest.mark.usefixtures("impatient")
async def test_a_tls_handshake_that_never_ends_is_cut_off(tmp_path):
    make_certificate(tmp_path)
    async with serving(tmp_path, **TLS) as (_, _, opened):
        reader, _ = await opened("\x16\x03\x01")
        await closed(reader)


@pytest.mark.usefixtures("narrow")
async def test_unfinished_tls_handshakes_make_room(tmp_path):
    make_certificate(tmp_path)
    trust = ssl.create_default_context(cafile=tmp_path / "cert.pem")
    async with serving(tmp_path, **TLS) as (server, _, opened):
        for _ in range(6):
            await opened()
        async with httpx.AsyncClient(verify=trust, trust_env=False, timeout=None) as client:
            assert (await client.get(f"{server.url}/healthz")).is_success


@pytest.mark.usefixtures("narrow")
async def test_clients_with_no_token_give_way_and_work_in_progress_never_does(
    tmp_path, monkeypatch
):
    async with serving(tmp_path) as (server, signed, opened):
        began, release = asyncio.Event(), asyncio.Event()

        async def slow_listing(*_):
            began.set()
            await release.wait()
            return []

        monkeypatch.setattr(server.service.store, "jobs", slow_listing)
        working, _ = await opened(f"GET /api/v1/jobs HTTP/1.1\r\n{signed}\r\n")
        await began.wait()
        expecting = "Content-Length: 2\r\nExpect: 100-continue\r\n\r\n"
        sending, writer = await opened(f"POST /api/v1/convert HTTP/1.1\r\n{signed}{expecting}")
        await sending.readuntil(b"\r\n\r\n")
        strangers = [await opened() for _ in range(5)]
        for reader, _ in strangers[:-1]:
            await closed(reader)
        release.set()
        writer.write(b"{}")
        assert b" 200 " in await working.readline()
        assert b" 422 " in await sending.readline()


@pytest.mark.usefixtures("narrow")
async def test_stalled_requests_with_a_token_make_room_too(tmp_path):
    async with serving(tmp_path) as (_, signed, opened):
        for _ in range(5):
            await opened(f"POST /api/v1/convert HTTP/1.1\r\n{signed}Content-Length: 9\r\n\r\n")
        reader, _ = await opened(f"GET /api/v1/me HTTP/1.1\r\n{signed}\r\n")
        assert b" 200 " in await reader.readline()


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on descriptors")
def test_idle_connections_keep_out_neither_an_abort_nor_the_link(tmp_path):
    allowed = 256  # descriptors
    with (
        Simulator({"plcs": {"plc": {"protocol": "modbus", "loops": [SLOW]}}}) as sim,
        ExitStack() as stack,
    ):
        service = ServiceProcess(tmp_path, sim.config())
        service.command = ["sh", "-c", f'ulimit -n {allowed}; exec "$@"', "sh", *service.command]
        stack.enter_context(service)
        job = service.start_job("SLOW")
        wait_for(lambda: sim.snapshot("SLOW").manual)
        process, address = psutil.Process(service.process.pid), urlsplit(service.url)
        for _ in range(2 * allowed):
            stack.enter_context(socket.create_connection((address.hostname, address.port)))
            assert process.num_fds() < allowed - connections.RESERVED
        token = {"Authorization": f"Bearer {service.tokens['operator']}"}
        abort = f"{service.url}/api/v1/jobs/{job['id']}/abort"
        response = httpx.post(abort, headers=token, trust_env=False, timeout=PATIENCE)
        assert response.json()["state"] == "aborted"
        assert not sim.snapshot("SLOW").manual
        sim.fail_link("plc", "refuse")
        wait_for(lambda: service.get("/loops/SLOW")["link"] == "down")
        sim.heal_link("plc")
        wait_for(lambda: service.get("/loops/SLOW")["link"] == "up")
        assert process.num_fds() < allowed - connections.RESERVED
    assert len(service.log.read_text(encoding="utf-8").splitlines()) < 50
