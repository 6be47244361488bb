"""The configuration file, read again by a running process. This is in real time."""

import copy
import os
import signal
import subprocess
import sys
import tomllib

import psutil
import pytest
import tomli_w

from edgetune.plc.controllers.profile import BUILT_IN
from edgetune_sim.client import Simulator
from tests.hil.cases import VARIANTS, permissive, rig_spec
from tests.hil.harness import PATIENCE, ServiceProcess, wait_for

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

SLOW = {"den": [40, 1], "delay": 20.0, "sample_time": 0.2}
BUSY, IDLE = (f"{role}-{VARIANTS[0]}" for role in ("busy", "idle"))


@pytest.fixture(scope="module")
def sim():
    with Simulator(rig_spec({"busy": SLOW, "idle": SLOW})) as sim:
        yield sim


@pytest.fixture
def service(sim, tmp_path):
    """Only the first PLC is configured."""
    tables = permissive(sim.config())
    loops = {name: tables["loops"][name] for name in (BUSY, IDLE)}
    plc = loops[BUSY]["plc"]
    service = ServiceProcess(tmp_path, {"plcs": {plc: tables["plcs"][plc]}, "loops": loops})
    service.document = tomllib.loads(service.config.read_text(encoding="utf-8"))
    yield service
    if service.process:
        service.stop()


def save(service, document):
    service.config.write_text(tomli_w.dumps(document), encoding="utf-8")


def reload(service, role="engineer"):
    return service.request("POST", "/config/reload", role)


def loops(service):
    return {loop["id"]: loop for loop in service.get("/loops")}


def audited(service, action):
    return [entry for entry in service.get("/audit") if entry["action"] == action]


def test_plcs_and_loops_come_and_go_while_a_test_holds_its_loop(sim, service):
    job = service.start(start_new_session=True).start_job(
        BUSY, experiment="relay", limits={"op": [45, 55]}
    )
    wait_for(lambda: sim.snapshot(BUSY).manual)
    whole = service.document | permissive(sim.config())
    whole["loops"][BUSY]["description"] = "later"
    del whole["loops"][IDLE]
    save(service, whole)
    assert reload(service, "operator").status_code == 403
    result = reload(service).json()
    assert [(each["name"], each["jobs"]) for each in result["waiting"]] == [(BUSY, [job["id"]])]
    assert {each["section"] for each in result["changed"]} == {"plcs", "loops"}
    assert loops(service).keys() == whole["loops"].keys()
    wait_for(lambda: all(loop["pv"] is not None for loop in loops(service).values()))

    save(service, service.document)
    children = psutil.Process(service.process.pid).children()
    os.killpg(service.process.pid, signal.SIGHUP)
    wait_for(lambda: loops(service).keys() == {BUSY, IDLE})
    assert [child for child in children if child.status() == psutil.STATUS_ZOMBIE] == []
    assert [entry["who"] for entry in audited(service, "config.reloaded")] == ["SIGHUP", "engineer"]
    assert (service.job(job)["state"], sim.snapshot(BUSY).manual) == ("running", True)
    assert not sim.status(BUSY)["watchdog_trips"]


def test_a_faulty_file_changes_nothing_and_an_edited_profile_is_a_change(service):
    profile = service.folder / "profiles" / "ours.toml"
    profile.parent.mkdir()
    profile.write_bytes((BUILT_IN / "generic.toml").read_bytes())
    service.document["service"]["profile_dirs"] = ["profiles"]
    service.document["loops"][IDLE]["controller"]["profile"] = "ours"
    save(service, service.document)
    service.start()

    faulty = copy.deepcopy(service.document)
    del faulty["loops"][BUSY]
    faulty["loops"][IDLE] |= {"sample_time": "hush", "colour": 1}
    save(service, faulty)
    response = reload(service)
    assert response.status_code == 422
    assert all(f"{IDLE}.{key}" in response.json()["detail"] for key in ("sample_time", "colour"))
    service.config.unlink()
    service.process.send_signal(signal.SIGHUP)
    refusals = wait_for(lambda: audited(service, "config.refused")[1:])
    assert "hush" not in str(refusals)
    save(service, service.document | {"service": service.document["service"] | {"data_dir": "x"}})
    assert "service.data_dir" in reload(service).json()["detail"]
    for keys in ({"rule_dirs": ["x" * 300]}, {"webhook": ["https://hush"]}):
        save(service, service.document | {"service": service.document["service"] | keys})
        response = reload(service)
        assert (response.status_code, "hush" in response.text) == (422, False)
    save(service, {})
    assert "is empty" in reload(service).json()["detail"]
    assert loops(service).keys() == {BUSY, IDLE}

    save(service, service.document)
    assert not any(reload(service).json().values())
    edited = tomllib.loads(profile.read_text(encoding="utf-8")) | {"title": "Ours"}
    profile.write_text(tomli_w.dumps(edited), encoding="utf-8")
    [change] = reload(service).json()["changed"]
    assert (change["name"], change["keys"]) == (IDLE, ["controller.profile"])


@pytest.mark.parametrize("redirected", [False, True])
def test_closing_its_terminal_stops_the_service_and_hands_the_loop_back(sim, service, redirected):
    window, terminal = os.openpty()
    # A new session takes the first terminal that it opens as its own.
    take_terminal = "import os, sys; open(sys.argv[1]); os.execv(sys.argv[2], sys.argv[2:])"
    service.command = [sys.executable, "-c", take_terminal, os.ttyname(terminal), *service.command]
    service.start(stdin=subprocess.DEVNULL if redirected else terminal, start_new_session=True)
    os.close(terminal)
    service.start_job(IDLE, experiment="relay")
    wait_for(lambda: sim.snapshot(IDLE).manual)
    os.close(window)
    assert service.process.wait(PATIENCE) == 0
    assert not sim.read(f"{IDLE}.Manual")
    assert not sim.status(IDLE)["watchdog_trips"]
