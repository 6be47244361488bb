"""`edgetune demo`, as a process of its own."""

import json
import re
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

from edgetune.cli import demo
from edgetune_sim.servers.spec import read_rig
from tests.hil.harness import PATIENCE
from tests.service.bench import Site, virtual

COMMAND = [sys.executable, "-m", "edgetune", "demo"]
RIG = read_rig(Path(demo.__file__).with_suffix(".toml"))
LOOPS = {loop.name: loop for plc in RIG.plcs.values() for loop in plc.loops}


def test_auto_tunes_a_heater_over_opc_ua_and_a_cooler_over_modbus():
    done = subprocess.run(
        [*COMMAND, "--auto"], capture_output=True, encoding="utf-8", timeout=2 * PATIENCE
    )
    print(done.stdout)  # pytest shows it if anything below fails
    assert done.returncode == 0, done.stderr
    assert re.search(r"TIC-101 .*heating.* opc\.tcp://127\.0\.0\.1", done.stdout)
    assert re.search(r"TIC-201 .*cooling.* modbus\+tcp://127\.0\.0\.1", done.stdout)
    for loop in ("TIC-101", "TIC-201"):
        assert f"{loop}: running, testing" in done.stdout
        result = done.stdout.partition(f"{loop}: applied (job")[2]

        def old_and_new(label, result=result):
            return map(float, re.search(rf"{label}.*? +([\d.]+) +([\d.]+) *\n", result).groups())

        assert len(set(old_and_new(r"P \("))) == 2
        old, new = old_and_new("error after")
        assert new < old / 2
        assert max(old_and_new("peak sensitivity")) <= 1.61
        assert min(old_and_new("phase margin")) > 35
    assert "console" in done.stdout.splitlines()[-1]


def test_the_link_signs_in_to_four_loops_and_a_signal_ends_it():
    with subprocess.Popen([*COMMAND, "--json", "--port", "0"], stdout=subprocess.PIPE) as process:
        try:
            url, _, token = json.loads(process.stdout.readline())["link"].partition("/#token=")
            headers = {"Authorization": f"Bearer {token}"}
            with httpx.Client(base_url=url, headers=headers, timeout=60, trust_env=False) as http:
                assert http.get("/").headers["content-type"].startswith("text/html")
                assert [loop["id"] for loop in http.get("/api/v1/loops").json()] == list(LOOPS)
            process.terminate()
            assert process.wait(PATIENCE) == 0
        finally:
            process.kill()


@pytest.mark.parametrize("name", demo.DESCRIPTIONS)
@virtual
async def test_each_loop_is_tuned_within_a_minute_of_plant_time(tmp_path, name):
    site = Site(tmp_path, LOOPS[name].model_dump(), table={"sample_time": demo.SAMPLE_TIME})
    async with site.running() as bench:
        job = await bench.proposed(loop=name)
    assert job.duration < 50  # which leaves time for the analysis
    assert job.proposal.worthwhile
    assert any("stiction" in warning for warning in job.warnings) == bool(LOOPS[name].stiction)
