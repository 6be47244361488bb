"""No request gives status 500, or leaves behind a job that cannot be read.

Schemathesis makes the requests from the OpenAPI document, with the ids of real jobs, loops and
uploads. For a longer run, set EDGETUNE_FUZZ_EXAMPLES (for each route) and EDGETUNE_FUZZ_SEED.
"""

import json
import os
from urllib.parse import quote

import numpy as np
import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st
from schemathesis import GenerationMode

from edgetune.plc.config_issues import ConfigError
from edgetune.service.config.loader import parse_config
from edgetune_sim.client import Simulator
from tests.hil.harness import ServiceProcess, wait_for
from tests.trends.files import OP, PV, TIME, table

EXAMPLES = int(os.environ.get("EDGETUNE_FUZZ_EXAMPLES", "6"))
SEED = int(os.environ.get("EDGETUNE_FUZZ_SEED", "1"))
PLANT = {"num": [1.5], "den": [30, 1], "delay": 8, "sample_time": 0.1, "pv0": 67}
NUMBERS = (0, -1, 5e-324, 1e-308, 1e-30, 1e-6, 1e7, 1e15, 1e30, 1e308, -1e308, 2**63, 10**400)
TEXTS = ("", "\ud800", "a\udfff", "\0", "²", "9" * 5000)


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    loops = [{"name": name, **PLANT} for name in ("A", "B")]
    with (
        Simulator({"plcs": {"plc": {"protocol": "modbus", "loops": loops}}}) as sim,
        ServiceProcess(tmp_path_factory.mktemp("service"), sim.config()) as service,
    ):
        wait_for(lambda: service.get("/loops/A")["pv"])
        yield service


def upload(service):
    return service.request("POST", "/uploads", content=table()).json()["id"]


@pytest.fixture(scope="module")
def ids(service):
    route = f"/uploads/{upload(service)}/jobs"
    jobs = [service.post(route, loop="A"), service.post(route)]
    assert [job["state"] for job in jobs] == ["proposed"] * 2
    return {
        "job_id": [job["id"] for job in jobs],
        "loop_id": ["A", "B"],
        "rule_id": [rule["id"] for rule in service.get("/rules")[::10]],
    }


def answered(service, method, path, **options):
    headers = {"Authorization": f"Bearer {service.tokens['engineer']}"}
    if "body" in options:  # as ASCII, in which JSON can spell a lone surrogate
        options["content"] = json.dumps(options.pop("body"))
        headers["Content-Type"] = "application/json"
    response = service.http.request(method, path, headers=headers, **options)
    assert response.status_code != 500, (method, path, options, service.log.read_text()[-2500:])
    return response


def assert_jobs_can_be_read(service):
    for job in service.get("/jobs", limit=500):
        for part in ("", "/study", "/samples", "/record.csv", "/report"):
            answered(service, "GET", f"/api/v1/jobs/{job['id']}{part}")
    service.get("/audit", limit=500)


def with_extremes(draw, value):
    """Generated values are seldom at the edges of what a float or a string can hold."""
    if isinstance(value, dict):
        return {key: with_extremes(draw, each) for key, each in value.items()}
    if isinstance(value, list):
        return [with_extremes(draw, each) for each in value]
    if type(value) in (int, float, str) and draw(st.integers(0, 3)) == 3:
        return draw(st.sampled_from(TEXTS if isinstance(value, str) else NUMBERS))
    return value


def fuzz(service, operation, ids):
    @seed(SEED)
    @settings(
        max_examples=EXAMPLES,
        derandomize=False,
        deadline=None,
        phases=[Phase.generate],  # the service keeps state, so a failure cannot be shrunk
        suppress_health_check=list(HealthCheck),
    )
    @given(st.one_of([operation.as_strategy(mode) for mode in GenerationMode]), st.data())
    def run(case, data):
        parameters = {}
        for name, made_up in (case.path_parameters or {}).items():
            real = data.draw(st.sampled_from([*ids.get(name, []) * 4, None]))
            parameters[name] = real or quote(str(made_up), safe="%", errors="surrogatepass")
        options = {"params": case.query}
        if isinstance(case.body, bytes):
            options["content"] = case.body
        elif isinstance(case.body, dict | list | str | int | float):
            options["body"] = body = with_extremes(data.draw, case.body)
            if isinstance(body, dict) and body.get("loop"):
                body["loop"] = "A"
        answered(service, case.method, case.path.format(**parameters), **options)

    run()


@pytest.mark.parametrize(
    ("route", "body", "named"),
    [
        ("/uploads/{upload}/jobs", {"op_range": [-1e308, 1e308]}, "op_range"),
        ("/uploads/{upload}/jobs", {"pv_range": [0, 1e-308]}, "pv_range"),
        ("/uploads/{upload}/jobs", {"scan_time": 1e-308}, "scan-time"),
        ("/uploads/{upload}/jobs", {"sample_time": 1e-308}, "sample-time"),
        ("/uploads/{upload}/preview", {"pv": "\ud800"}, "pv"),
        ("/jobs/{job}/reject", {"reason": "a\udfff"}, "reason"),
        ("/jobs/{job}/proposal", {"writes": {"\ud800": 1}}, "writes"),
        ("/users", {"\ud800": 1}, "\\ud800"),
        ("/convert", {"from": 1, "to": 2, "p": 2, "i": 1e-308, "d": 1}, "too small"),
        ("/rules/apply", {"model": {"num": [1], "den": [3, 1], "delay": 1e-308}}, "delay"),
    ],
)
def test_absurd_input_is_refused_by_name(service, ids, route, body, named):
    path = route.format(upload=upload(service), job=ids["job_id"][0])
    response = answered(service, "POST", f"/api/v1{path}", body=body)
    assert (response.status_code, named in response.json()["detail"]) == (422, True)


@pytest.mark.parametrize("scale", [1e-308, 1e300])
@pytest.mark.parametrize("column", range(3))
def test_a_file_of_absurd_numbers_is_questioned(service, column, scale):
    columns = np.array([TIME, OP, PV])
    columns[column] *= scale
    response = answered(service, "POST", "/api/v1/uploads", content=table("time,op,pv", *columns))
    assert response.json()["question"]


@pytest.mark.parametrize("ends", [[-1e308, 1e308], [0, 1e-308]])
def test_the_configuration_takes_no_absurd_range(tmp_path, ends):
    loop = {"pv_range": ends, "op_range": ends, "limits": {"pv": ends, "op": ends}}
    with pytest.raises(ConfigError) as caught:
        parse_config({"loops": {"A": loop}}, tmp_path)
    absurd = {fault.key for fault in caught.value.faults if "ends within" in fault.problem}
    assert absurd == {
        f"loops.A.{key}" for key in ("pv_range", "op_range", "limits.pv", "limits.op")
    }


def test_generated_requests(service, ids):
    schema = schemathesis.openapi.from_dict(service.http.get("/openapi.json").json())
    operations = [result.ok() for result in schema.get_all_operations()]
    assert len(operations) > 30
    # Those that end a job or an upload come last, so that the others find them open.
    for operation in sorted(operations, key=lambda each: each.path.endswith("/reject")):
        uploads = [upload(service)] if "{upload_id}" in operation.path else []
        fuzz(service, operation, ids | {"upload_id": uploads})
    assert_jobs_can_be_read(service)
