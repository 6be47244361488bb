"""The service as a process: signalled, killed and started twice. This is in real time."""

import asyncio
import signal
import subprocess
import sys
from contextlib import closing

import psutil
import pytest

from edgetune.service.storage import job_queries
from edgetune.service.storage.database import connect
from edgetune_sim.client import Simulator
from tests.hil.cases import VARIANTS, permissive, rig_spec, serving
from tests.hil.harness import ServiceProcess, wait_for
from tests.service.canned import propose_untested

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

# So slow that each test is still on its first move when it is struck.
SLOW = {"den": [40, 1], "delay": 20.0, "sample_time": 0.2}
ROLES = ("signalled", "interrupted", "killed", "meddled", "retuned")


def named(role):
    return [f"{role}-{variant}" for variant in VARIANTS]


@pytest.fixture(scope="module")
def sim():
    with Simulator(rig_spec(dict.fromkeys(ROLES, SLOW))) as sim:
        yield sim


@pytest.fixture
def service(sim, tmp_path):
    service = ServiceProcess(tmp_path, permissive(sim.config()))
    yield service
    if service.process:
        service.kill()
    for variant in VARIANTS:
        sim.heal_link(variant)


def under_way(sim, service, names):
    jobs = {name: service.start_job(name, experiment="relay") for name in names}
    for name in names:
        wait_for(lambda name=name: (scan := sim.snapshot(name)).manual and abs(scan.op - 50) > 1)
    return jobs


def is_back(sim, name):
    return not sim.read(f"{name}.Manual") and not sim.snapshot(name).heartbeat


@pytest.mark.parametrize(
    ("role", "number"), [("signalled", signal.SIGTERM), ("interrupted", signal.SIGINT)]
)
def test_a_signal_hands_every_loop_back(sim, service, role, number):
    jobs = under_way(sim, service.start(), named(role))
    service.process.send_signal(number)
    assert service.process.wait(60) == 0
    with closing(connect(service.folder / "data")) as db:
        for name, job in jobs.items():
            assert not sim.read(f"{name}.Manual")
            assert not sim.status(name)["watchdog_trips"]
            stored = job_queries.load_job(db, job["id"])
            assert (stored.state, stored.reason) == ("aborted", "The service is stopping.")


def test_kill_9_during_a_test_and_between_two_parameters(sim, service):
    async def propose():
        async with serving(service.folder, permissive(sim.config())) as own:
            return {name: await propose_untested(own, name) for name in named("retuned")}

    proposals = asyncio.run(propose())
    old = {name: sim.snapshot(name)[-3:] for name in proposals}
    second = subprocess.run(service.start().command, capture_output=True, text=True, timeout=120)
    assert (second.returncode, "already using" in second.stderr) == (1, True)
    jobs = under_way(sim, service, named("killed") + named("meddled"))

    # The PLC takes Ki, and its wire then drops all else, so that the kill falls before the next.
    for (name, job), variant in zip(proposals.items(), VARIANTS, strict=True):
        sim.fail_link(variant, "silent", on_write=f"{name}.Ki", applied=True)
        service.post_and_leave(f"/jobs/{job.id}/approve", digest=job.proposal.digest)
    for name in proposals:
        wait_for(lambda name=name: sim.snapshot(name).i != old[name][1])
    workers = psutil.Process(service.process.pid).children()
    service.kill()
    assert all(sim.snapshot(name).p == old[name][0] for name in proposals)
    wait_for(lambda: not any(map(is_alive, workers)), "the worker to follow")

    for name in (*jobs, *proposals):
        if "watchdog" in name:
            wait_for(lambda name=name: is_back(sim, name), "the watchdog")
        assert sim.snapshot(name).manual == ("bare" in name)
    for name in named("meddled"):
        sim.operate(name, mode="manual", output=44)
    for variant in VARIANTS:
        sim.heal_link(variant)
    restarted = sim.time

    service.start()
    for name in named("killed"):
        assert is_back(sim, name)  # before the first request can be made
        assert service.job(jobs[name])["state"] == "aborted"
    for name in named("meddled"):
        assert service.job(jobs[name])["state"] == "needs_attention"
        assert (sim.snapshot(name).manual, sim.snapshot(name).op) == (True, 44)
        assert not sim.writes(f"{name}.Manual", since=restarted)
        assert service.request("POST", f"/loops/{name}/jobs").status_code == 409
    for name, job in proposals.items():
        assert service.job({"id": job.id})["state"] == "aborted"
        assert sim.snapshot(name)[-3:] == pytest.approx(old[name])
        assert not sim.read(f"{name}.Manual")


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
