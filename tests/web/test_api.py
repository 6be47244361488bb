"""The API and its command-line clients, against the service in its own process."""

import csv
import io
import json
import os
import signal
import socket
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from edgetune.cli.main import app
from edgetune.web.access import BODY_LIMIT, FAILURES, Throttle
from edgetune_sim.client import Simulator
from tests.hil.harness import PATIENCE, ServiceProcess, wait_for

PLANT = {"num": [1.2], "den": [0.6, 1], "delay": 0.4, "noise": 0.05, "sample_time": 0.05}
ACTIONS = ("abort", "approve", "reject", "rollback", "proposal", "verify", "acknowledge")


@pytest.fixture(scope="module")
def sim():
    loops = [{"name": name, "pv_range": [0, 200], **PLANT} for name in ("A", "B", "C")]
    loops.append(PLANT | {"name": "SLOW", "den": [200, 1], "delay": 60, "initial": {"kc": 0.2}})
    with Simulator({"plcs": {"plc": {"protocol": "modbus", "loops": loops}}}) as sim:
        yield sim


@pytest.fixture(scope="module")
def service(sim, tmp_path_factory):
    with ServiceProcess(tmp_path_factory.mktemp("service"), sim.config()) as service:
        wait_for(lambda: all(loop["pv"] for loop in service.get("/loops")))
        assert not sim.writes()
        yield service
        log = service.log.read_text(encoding="utf-8")
        assert not any(token in log for token in service.tokens.values())
        assert all("event" in json.loads(line) for line in log.splitlines())


@pytest.fixture(scope="module")
def proposed(service):
    return service.proposed(service.start_job("A"))


@pytest.fixture
def edgetune(service):
    def run(*arguments, code=0):
        environment = {"EDGETUNE_URL": service.url, "EDGETUNE_TOKEN": service.tokens["operator"]}
        result = CliRunner().invoke(app, arguments, env=environment)
        assert result.exit_code == code, result.output
        return result

    return run


def is_problem(response, status):
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    return response.json()["detail"]


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def test_every_route_but_health_needs_a_token(service):
    paths = service.http.get("/openapi.json").json()["paths"]
    guarded = [(method, path) for path in paths.keys() - {"/healthz"} for method in paths[path]]
    assert len(guarded) > 20
    for method, path in guarded:
        is_problem(service.http.request(method, path), 401)
    assert service.http.get("/healthz", params={"ready": True}).json()["ready"]


def test_roles(service):
    assert service.get("/loops/A", "viewer")["sp"] == 100
    for path in ("/loops/A/jobs", *(f"/jobs/any/{action}" for action in ACTIONS)):
        assert "operator" in is_problem(service.request("POST", path, "viewer"), 403)
    for method, path in (("GET", "/users"), ("POST", "/users"), ("DELETE", "/users/viewer")):
        assert "engineer" in is_problem(service.request(method, path, "operator"), 403)


def test_a_token_is_stored_only_as_a_hash_and_can_be_revoked(service):
    token = service.post("/users", "engineer", name="night shift", role="viewer")["token"]
    assert service.http.get("/api/v1/me", headers=bearer(token)).json()["name"] == "night shift"
    for path in (service.folder / "data").glob("edgetune.db*"):
        assert token.encode() not in path.read_bytes()
    again = {"name": "night shift", "role": "engineer"}
    is_problem(service.request("POST", "/users", "engineer", json=again), 409)
    assert service.request("DELETE", "/users/night shift", "engineer").json()["revoked_at"]
    assert service.http.get("/api/v1/me", headers=bearer(token)).status_code in (401, 429)


def test_json_sent_as_a_form_is_told_what_header_it_lacks(service):
    headers = bearer(service.tokens["operator"])
    headers["Content-Type"] = "application/x-www-form-urlencoded"
    reply = service.http.post("/api/v1/loops/A/jobs", headers=headers, content=b'{"ms": 1.5}')
    is_problem(reply, 422)
    assert "Content-Type: application/json" in reply.json()["detail"]


@pytest.mark.parametrize(
    ("path", "body", "status", "named"),
    [
        ("/loops/nowhere/jobs", b"{}", 404, "nowhere"),
        ("/jobs/none/abort", b"", 404, "none"),
        ("/loops/A/jobs", b'{"experiment": "chirp"}', 422, "experiment"),
        ("/loops/A/jobs", b'{"ms": 0.9}', 422, "ms"),
        ("/loops/A/jobs", b'{"ms": NaN}', 422, "ms"),
        ("/loops/A/jobs", b'{"amplitude": 5}', 422, "amplitude"),
        ("/loops/A/jobs", b"{", 422, "JSON"),
        ("/loops/A/jobs", b" " * (BODY_LIMIT + 1), 413, "limit"),
        ("/loops/A/jobs", [b" " * BODY_LIMIT, b"{}"], 413, "limit"),
    ],
    ids=range(9),
)
def test_a_bad_request_names_its_cause(service, path, body, status, named):
    headers = bearer(service.tokens["operator"]) | {"Content-Type": "application/json"}
    content = iter(body) if isinstance(body, list) else body
    response = service.http.post(f"/api/v1{path}", headers=headers, content=content)
    assert named in is_problem(response, status)


def test_wrong_tokens_are_throttled_and_an_abort_is_not(sim, service):
    job = service.start_job("B")
    is_problem(service.request("POST", "/loops/B/jobs"), 409)
    wait_for(lambda: sim.snapshot("B").manual)
    tries = [service.http.get("/api/v1/me", headers=bearer("wrong")) for _ in range(FAILURES + 1)]
    is_problem(tries[-1], 429)
    job = service.post(f"/jobs/{job['id']}/abort")
    assert (job["state"], job["reason"]) == ("aborted", "Aborted by operator.")
    assert not sim.read("B.Manual")


def test_a_throttle_is_for_one_address_and_lapses():
    throttle = Throttle()
    assert [bool(throttle.fail("a", 0)) for _ in range(FAILURES + 1)] == [False] * FAILURES + [True]
    assert not throttle.fail("b", 1)
    assert not throttle.fail("a", 61)


def test_a_job_has_the_shape_of_the_contract(proposed):
    assert proposed["model"].keys() == {"kind", "num", "den", "delay", "rms"}
    assert proposed["ultimate"] == pytest.approx({"ku": 2.54, "tu": 1.31}, rel=0.15)
    assert proposed["proposal"]["controller"].keys() == {"kc", "ti", "td", "tf"}
    assert proposed["proposal"]["writes"].keys() == {"p", "i", "d"}


def test_the_record_is_the_samples(service, proposed):
    path = f"/jobs/{proposed['id']}"
    rows = list(csv.DictReader(io.StringIO(service.request("GET", f"{path}/record.csv").text)))
    assert [float(row["pv"]) for row in rows[10:]] == service.get(f"{path}/samples", first=10)["pv"]
    assert {row["mode"] for row in rows} == {"auto", "manual"}
    assert float(rows[0]["sp_eu"]) == 100


def test_only_the_exact_digest_is_approved(sim, service, proposed):
    response = service.request("POST", f"/jobs/{proposed['id']}/approve", json={"digest": "0" * 64})
    is_problem(response, 409)
    assert not sim.writes("A.K")


def test_jobs_come_in_pages(service, proposed):
    for _ in range(2):
        service.post(f"/jobs/{service.start_job('B')['id']}/abort")
    everything, seen, path = service.get("/jobs"), [], "/jobs?limit=2"
    while path:
        page = service.request("GET", path.removeprefix("/api/v1"))
        seen += page.json()
        path = page.links.get("next", {}).get("url")
    assert len(everything) > 2
    assert seen == everything
    assert service.get("/jobs", loop="A", state="proposed") == [proposed]


def test_the_command_line_tunes_approves_and_rolls_back(sim, service, edgetune):
    old = sim.read("C.Kp")
    shown = edgetune("tune", "C", "--controller", "pid", "--ms", "gentle")
    assert "running, testing" in shown.stderr
    assert "phase margin" in shown.stdout
    _, *approval = shown.stdout.splitlines()[-1].split()
    job = approval[1]
    assert job in edgetune("jobs", "--loop", "C").stdout
    assert "--digest" in edgetune("approve", job, code=2).stderr
    assert sim.read("C.Kp") == old

    approved = json.loads(edgetune(*approval, "--json").stdout)
    assert sim.read("C.Kp") == pytest.approx(approved["proposal"]["writes"]["p"])
    assert "no test to abort" in edgetune("abort", job, code=1).stderr
    assert "rolled_back" in edgetune("rollback", job).stdout
    assert sim.read("C.Kp") == pytest.approx(old)
    assert "nowhere" in edgetune("tune", "nowhere", code=2).stderr

    config = ("--config", str(service.config))
    assert "intact" in edgetune("audit", "verify", *config).stdout
    trail = list(csv.DictReader(io.StringIO(edgetune("audit", "export", *config).stdout)))
    mine = [row["action"] for row in trail if row["job"] == job and row["who"] == "operator"]
    assert {"job.started", "proposal.approved", "rollback.asked", "write"} <= set(mine)

    token = edgetune("user", "add", "cy", "--role", "viewer", *config).stdout.splitlines()[-1]
    assert service.http.get("/api/v1/me", headers=bearer(token)).json()["role"] == "viewer"
    edgetune("user", "revoke", "cy", *config)
    assert "revoked" in edgetune("user", "list", *config).stdout
    assert not service.http.get("/api/v1/me", headers=bearer(token)).is_success


def test_ctrl_c_aborts_the_test_that_tune_follows(sim, service):
    command = [sys.executable, "-m", "edgetune", "tune", "SLOW", "--json", "--url", service.url]
    environment = os.environ | {"EDGETUNE_TOKEN": service.tokens["operator"]}
    # A shell's background job ignores SIGINT, and so would its children.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as tune:
        signal.signal(signal.SIGINT, inherited)
        try:
            wait_for(lambda: sim.snapshot("SLOW").manual)
            tune.send_signal(signal.SIGINT)
            output, _ = tune.communicate(timeout=PATIENCE)
        finally:
            tune.kill()
    assert (tune.returncode, json.loads(output)["state"]) == (1, "aborted")
    assert not sim.read("SLOW.Manual")


def test_the_command_line_aborts_and_rejects(sim, service, edgetune):
    job = service.start_job("SLOW")
    wait_for(lambda: sim.snapshot("SLOW").manual)
    assert "Aborted by operator" in edgetune("abort", job["id"]).stdout
    assert not sim.read("SLOW.Manual")

    job = service.proposed(service.start_job("B"))
    rejected = edgetune("reject", job["id"], "--reason", "[bold]not\x1b[1m\nnow")
    for shown in (rejected, edgetune("jobs", "--state", "rejected")):
        assert "[bold]not [1m now" in shown.stdout


def test_the_command_line_says_why_it_cannot_ask(edgetune):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{silent.getsockname()[1]}"
        assert f"no answer from {url}" in edgetune("jobs", "--url", url, code=1).stderr
    assert "expected an address" in edgetune("jobs", "--url", "plant", code=2).stderr
    assert "state" in edgetune("jobs", "--state", "happy", code=2).stderr
    assert "token" in edgetune("jobs", "--token", "wrong", code=1).stderr


@pytest.mark.parametrize("path", ["/", "/docs", "/console/main.js", "/api/v1/loops"])
def test_every_answer_forbids_foreign_and_inline_content(service, path):
    policy = service.http.get(path).headers["content-security-policy"]
    sources = dict(directive.split(" ", 1) for directive in policy.split("; "))
    assert sources["default-src"] == sources["frame-ancestors"] == "'none'"
    assert sources["script-src"] == sources["style-src"] == sources["connect-src"] == "'self'"


def test_the_list_of_loops_ages_and_follows_the_plc(sim, service):
    def listed():
        return next(loop for loop in service.get("/loops") if loop["id"] == "SLOW")

    assert listed().keys() == service.get("/loops/SLOW").keys()
    assert len({listed()["age"] for _ in range(3)}) == 3
    before = listed()["sp"]
    for setpoint in (before + 1, before):
        sim.set("SLOW.SP", setpoint)
        wait_for(lambda setpoint=setpoint: listed()["sp"] == setpoint)
