"""One run of `edgetune serve`, as systemd, Prometheus and a webhook's receiver see it."""

import json
import os
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from tempfile import TemporaryDirectory

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from edgetune.service.config.loader import parse_config
from edgetune.service.errors import StoreError
from edgetune.service.runtime.systemd import notify, watchdog_timeout
from edgetune.web.server import running
from edgetune_sim.client import Simulator
from tests.hil.harness import PATIENCE, ServiceProcess, wait_for

posix = pytest.mark.skipif(sys.platform == "win32", reason="systemd's socket is a Unix one")
PLANT = {"name": "A", "num": [1.2], "den": [1.5, 1], "delay": 0.8, "noise": 0.05}


@contextmanager
def receiver():
    """Yields a URL, and the notices that have come to it."""
    notices = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            notices.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(204)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/SECRET", notices
        finally:
            server.shutdown()


@pytest.fixture
def systemd(monkeypatch):
    """A way to wait for the message that starts so."""
    with TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as ear:
        ear.bind(f"{folder}/notify")  # pytest's own folders are too long for a socket's name
        ear.settimeout(PATIENCE)
        monkeypatch.setenv("NOTIFY_SOCKET", ear.getsockname())
        monkeypatch.delenv("WATCHDOG_PID", raising=False)

        def until(start):
            while not ear.recv(1000).decode().startswith(start):
                pass

        yield until


def scrape(service):
    headers = {"Authorization": f"Bearer {service.tokens['viewer']}"}
    families = text_string_to_metric_families(service.http.get("/metrics", headers=headers).text)
    samples = (sample for family in families for sample in family.samples)
    return {" ".join([each.name, *each.labels.values()]): each.value for each in samples}


def test_a_stranded_loop_shows_in_the_metrics_and_reaches_the_webhook(tmp_path):
    with (
        receiver() as (url, notices),
        Simulator({"plcs": {"plc": {"protocol": "modbus", "loops": [PLANT]}}}) as sim,
        ServiceProcess(tmp_path, sim.config(), webhook=url) as service,
    ):
        job = service.start_job("A")
        wait_for(lambda: sim.read("A.Manual"), "manual")
        series = scrape(service)
        assert series["edgetune_link_up plc"] == series["edgetune_jobs_active"] == 1
        assert series["edgetune_link_round_trip_seconds_count plc"] > 10
        assert series["edgetune_sample_lateness_seconds_count plc"] > 10
        assert series["edgetune_loops_needing_attention"] == 0

        sim.stop()
        [notice] = wait_for(lambda: notices, "a notice")
        assert (notice["event"], notice["job"]) == ("needs_attention", job["id"])
        series = scrape(service)
        assert series["edgetune_link_up plc"] == series["edgetune_jobs_total applied"] == 0
        assert series["edgetune_loops_needing_attention"] == 1
        assert series["edgetune_jobs_total needs_attention"] == 1
        # A restart would not bring the PLC back, so nothing must ask for one.
        assert service.http.get("/healthz?ready=true").json() == {"alive": True, "ready": True}
    assert "SECRET" not in service.log.read_text(encoding="utf-8")


@posix
def test_systemd_hears_of_readiness_life_and_stopping(tmp_path, systemd, monkeypatch):
    monkeypatch.setenv("WATCHDOG_USEC", "20000000")
    with ServiceProcess(tmp_path, {}) as service:
        systemd("WATCHDOG=1")
        systemd("READY=1")
        assert service.http.get("/healthz").json()["ready"]
        systemd("WATCHDOG=1")
        assert service.stop() == 0
        systemd("STOPPING=1")


def test_a_supervisor_that_has_gone_or_watches_another_process_is_ignored(tmp_path, monkeypatch):
    monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "absent"))
    notify("READY=1")
    monkeypatch.setenv("WATCHDOG_USEC", "20000000")
    for pid, timeout in ((os.getpid(), 20), (os.getppid(), None)):
        monkeypatch.setenv("WATCHDOG_PID", str(pid))
        assert watchdog_timeout() == timeout


async def test_it_is_alive_but_not_ready_while_it_cannot_store_or_is_stopping(tmp_path):
    config = parse_config({"service": {"listen": "127.0.0.1:0"}}, tmp_path)
    async with (
        running(config) as server,
        httpx.AsyncClient(base_url=server.url, trust_env=False, timeout=PATIENCE) as http,
    ):

        async def health():
            alive, ready = [await http.get(f"/healthz{query}") for query in ("", "?ready=true")]
            assert alive.status_code == 200
            return alive.json()["ready"], ready.status_code

        assert await health() == (True, 200)
        database = server.service.store.database
        database.writer.execute("PRAGMA query_only = ON")
        with pytest.raises(StoreError):
            await database.write(lambda db: db.execute("DELETE FROM journal"))
        assert await health() == (False, 503)
        assert server.service.metrics.registry.get_sample_value("edgetune_store_writable") == 0
        database.writer.execute("PRAGMA query_only = OFF")
        assert await health() == (True, 200)
        server.service.stop()
        assert await health() == (False, 503)


def test_help_loads_nothing_heavy_and_output_survives_a_narrow_code_page():
    def run(*arguments):
        command = [sys.executable, "-X", "importtime", "-m", "edgetune", *arguments]
        environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
        return subprocess.run(command, capture_output=True, encoding="cp1252", env=environment)

    loaded = {line.split()[-1] for line in run("--help").stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "pydantic", "asyncio", "rich", "httpx"}
    assert run("profiles", "omron-e5cc").returncode == 0  # its notes have an α
