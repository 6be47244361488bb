"""Describe the routes, schemas, roles and metrics of a running `edgetune serve`."""

import json
import re
import subprocess
import sys
from contextlib import contextmanager

import httpx
import tomli_w
from prometheus_client.parser import text_string_to_metric_families

from tests.released.commands import run_json
from tests.released.schemas import describe_openapi

ROLES = ("viewer", "operator", "engineer")  # each may do all that those before it may
PAGES = ("/", "/docs", "/openapi.json")  # not in the OpenAPI document
PATIENCE = 120  # seconds, on a very busy machine


def describe_service(folder, tables):
    """`tables` are the `plcs` and `loops` to serve."""
    config = folder / "service.toml"
    document = {"service": {"listen": "127.0.0.1:0"}, **tables}
    config.write_text(tomli_w.dumps(document), encoding="utf-8")
    headers = {"anyone": {}}
    for role in ROLES:
        user = run_json("user", "add", role, "--role", role, "--config", str(config))
        headers[role] = {"Authorization": f"Bearer {user['token']}"}
    with _serving(config) as http:
        api = http.get("/openapi.json").json()
        yield from describe_openapi(api)
        yield from describe_metrics(http.get("/metrics", headers=headers["viewer"]).text)
        for page in PAGES:
            yield ("routes", f"GET {page}"), {"status": http.get(page).status_code}
        for route, operations in api["paths"].items():
            for method in map(str.upper, operations):
                role = _lowest_role(http, method, route, headers)
                yield ("routes", f"{method} {route}"), {"role": role}


def describe_metrics(text):
    for family in text_string_to_metric_families(text):
        if family.name.startswith("edgetune_") and not family.name.endswith("_created"):
            yield ("metrics", family.name), {"type": family.type}
            for label in {label for sample in family.samples for label in sample.labels} - {"le"}:
                values = sorted({sample.labels[label] for sample in family.samples})
                yield ("metrics", family.name, label), {"includes": values}


def _lowest_role(http, method, route, headers):
    """The request has no body and names nothing that exists, so it changes nothing."""
    url = re.sub(r"\{\w+\}", "nothing", route)
    for role, header in headers.items():
        if http.request(method, url, headers=header).status_code not in (401, 403):
            return role
    return "nobody"


@contextmanager
def _serving(config):
    command = [sys.executable, "-m", "edgetune", "serve", "--config", str(config)]
    # In the file's folder, so that Python does not prefer an edgetune in the current one.
    with subprocess.Popen(
        command, cwd=config.parent, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            url = _address(process.stderr)
            with httpx.Client(base_url=url, timeout=PATIENCE, trust_env=False) as http:
                yield http
        finally:
            process.terminate()
            process.communicate(timeout=PATIENCE)


def _address(log):
    lines = []
    for line in log:
        if '"listening"' in line:
            return json.loads(line)["url"]
        lines.append(line)
    raise RuntimeError(f"the service did not start:\n{''.join(lines)}")
