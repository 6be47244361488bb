"""The service as a process of its own, driven over HTTP as a site would drive it."""

import json
import subprocess
import sys
import time
from contextlib import closing, suppress

import httpx
import tomli_w

from edgetune.service.storage import users
from edgetune.service.storage.database import connect, transaction

PATIENCE = 120  # seconds, on a very busy machine
TESTING = ("checking", "running", "analysing")


def wait_for(condition, what="the condition", patience=PATIENCE):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + patience
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.03)
    return value


class ServiceProcess:
    """`edgetune serve` in `folder`, with a user named after each role. It can be started again."""

    def __init__(self, folder, tables, **service):
        self.folder, self.config, self.log = folder, folder / "edgetune.toml", folder / "log.jsonl"
        document = {"service": {"listen": "127.0.0.1:0", **service}, **tables}
        self.config.write_text(tomli_w.dumps(document), encoding="utf-8")
        with closing(connect(folder / "data")) as db, transaction(db):
            self.tokens = {str(role): users.add(db, role, role, "test") for role in users.Role}
        self.command = [sys.executable, "-m", "edgetune", "serve", "--config", str(self.config)]
        self.process = self.http = self.url = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()

    def start(self, stdin=subprocess.DEVNULL, **options):
        with self.log.open("wb") as log:
            self.process = subprocess.Popen(
                self.command, stdin=stdin, stdout=log, stderr=log, **options
            )
        try:
            self.url = wait_for(self._address, "the service to listen")
        except BaseException:
            self.kill()
            raise
        self.http = httpx.Client(base_url=self.url, timeout=PATIENCE, trust_env=False)
        return self

    def _address(self):
        text = self.log.read_text(encoding="utf-8")
        assert self.process.poll() is None, text
        lines = [line for line in text.splitlines(keepends=True) if line.endswith("}\n")]
        return next((json.loads(line)["url"] for line in lines if '"listening"' in line), None)

    def stop(self):
        """By SIGTERM. Returns the exit code."""
        self.process.terminate()
        try:
            return self.process.wait(PATIENCE)
        finally:
            self.kill()

    def kill(self):
        self.process.kill()
        self.process.wait()
        if self.http:
            self.http.close()

    def request(self, method, path, role="operator", **options):
        headers = {"Authorization": f"Bearer {self.tokens[role]}"}
        return self.http.request(method, f"/api/v1{path}", headers=headers, **options)

    def get(self, path, role="operator", **params):
        response = self.request("GET", path, role, params=params)
        assert response.is_success, response.text
        return response.json()

    def post(self, path, role="operator", /, **body):
        response = self.request("POST", path, role, json=body or None)
        assert response.is_success, response.text
        return response.json()

    def post_and_leave(self, path, **body):
        """Make a request, and do not wait for its answer."""
        with suppress(httpx.ReadTimeout):
            self.request("POST", path, json=body, timeout=httpx.Timeout(PATIENCE, read=0.3))

    def start_job(self, loop, **request):
        wait_for(lambda: self.get(f"/loops/{loop}")["link"] == "up", f"the link of {loop}")
        return self.post(f"/loops/{loop}/jobs", **request)

    def job(self, job):
        return self.get(f"/jobs/{job['id']}")

    def after(self, job, *states):
        """The job once it is in none of `states`; by default, once its test is over."""

        def moved_on():
            now = self.job(job)
            return None if now["state"] in (states or TESTING) else now

        return wait_for(moved_on, f"job {job['id']} to move on")

    def proposed(self, job):
        job = self.after(job)
        assert job["state"] == "proposed", job["reason"]
        return job

    def approve(self, job, role="operator"):
        return self.post(f"/jobs/{job['id']}/approve", role, digest=job["proposal"]["digest"])
