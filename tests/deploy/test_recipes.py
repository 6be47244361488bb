"""The files in deploy/, held against the code that they describe."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path, PurePosixPath
from xml.etree import ElementTree

import pytest
import tomli_w
import yaml
from prometheus_client import generate_latest
from typer.testing import CliRunner

from edgetune.cli.main import app
from edgetune.cli.output import Exit
from edgetune.service.config.loader import parse_config
from edgetune.service.config.settings import (
    LimitSettings,
    LoopSettings,
    ServiceSettings,
    host_and_port,
)
from edgetune.service.runtime.metrics import Metrics
from edgetune.service.service import STOP_GRACE
from edgetune_sim.client import Simulator

DEPLOY = Path(__file__).parents[2] / "deploy"
STOP_TIME = 2 * STOP_GRACE  # with room for closing links, the webhook and the database

needs_systemd = pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")


def text(name):
    return (DEPLOY / name).read_text(encoding="utf-8")


UNIT = text("systemd/edgetune.service")
SETTINGS = dict(re.findall(r"(?m)^(\w+)=(.*)$", UNIT))


def analyse(folder, unit, *arguments):
    """The command has to exist, so the unit names this interpreter in its place."""
    file = folder / "edgetune.service"
    file.write_text(unit.replace(SETTINGS["ExecStart"].split()[0], sys.executable))
    done = subprocess.run(["systemd-analyze", *arguments, file], capture_output=True, text=True)
    return done.returncode, [line for line in done.stderr.splitlines() if file.name in line]


@needs_systemd
def test_systemd_finds_no_fault_in_the_unit(tmp_path):
    assert analyse(tmp_path, UNIT, "verify") == (0, [])
    assert analyse(tmp_path, UNIT.replace("WatchdogSec", "WatchdogSecs"), "verify")[1]


@needs_systemd
def test_systemd_rates_the_unit_as_confined(tmp_path):
    rating = ("security", "--offline=true", "--threshold=25")
    assert analyse(tmp_path, UNIT, *rating)[0] == 0
    assert analyse(tmp_path, UNIT.replace("CapabilityBoundingSet=", ""), *rating)[0] != 0


def test_the_unit_fits_the_service(tmp_path):
    starter = parse_config(tomllib.loads(text("systemd/edgetune.toml")), tmp_path)
    assert starter.service.data_dir.as_posix().endswith(f"/var/lib/{SETTINGS['StateDirectory']}")
    assert f"u {SETTINGS['User']} " in text("systemd/edgetune.sysusers")
    assert float(SETTINGS["TimeoutStopSec"]) >= STOP_TIME
    _, *arguments, _ = shlex.split(SETTINGS["ExecStart"])
    faulty = CliRunner().invoke(app, [*arguments, str(tmp_path / "absent.toml")])
    assert "absent.toml" in faulty.output
    assert faulty.exit_code == int(SETTINGS["RestartPreventExitStatus"]) == Exit.BAD_INPUT


def test_the_windows_service_waits_for_loops_to_be_handed_back():
    recipe = ElementTree.fromstring(text("windows/edgetune-service.xml"))
    assert recipe.findtext("arguments").startswith("-m edgetune serve --config ")
    assert recipe.findtext("stopparentprocessfirst") == "true"
    assert float(recipe.findtext("stoptimeout").removesuffix(" sec")) >= STOP_TIME


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A folder with the files that the example names."""
    for name in ("boiler.password", "console.pem", "console-key.pem", "boiler.der"):
        (tmp_path / name).write_text("secret")
    for name in ("rules", "profiles"):
        (tmp_path / name).mkdir()
    monkeypatch.setenv("PACKAGING_PASSWORD", "secret")
    return tmp_path


def test_the_example_loads_and_its_defaults_are_the_defaults(site):
    config = parse_config(tomllib.loads(text("example.toml")), site)
    assert config.loops.keys() == {"TIC-101", "TIC-201", "FIC-301"}
    assert config.service == ServiceSettings().anchored(site)


def test_the_example_with_its_options_shows_every_key(site):
    document = tomllib.loads(re.sub(r"(?m)^#(?=\w)", "", text("example.toml")))
    parse_config(document, site)
    loop = document["loops"]["TIC-101"]
    assert document["service"].keys() == ServiceSettings.model_fields.keys()
    assert loop.keys() == LoopSettings.model_fields.keys()
    assert loop["limits"].keys() == LimitSettings.model_fields.keys()


def test_the_container_is_not_root_and_is_published_on_loopback_alone():
    dockerfile = text("container/Dockerfile")
    assert int(re.findall(r"(?m)^USER (\d+)", dockerfile)[-1]) > 0
    services = yaml.safe_load(text("container/compose.yaml"))["services"]
    settings = tomllib.loads(text("container/edgetune.toml"))["service"]
    _, port = host_and_port(settings["listen"])
    published = [each for service in services.values() for each in service.get("ports", ())]
    assert published == [f"127.0.0.1:{port}:{port}"]
    assert float(services["edgetune"]["stop_grace_period"].removesuffix("s")) >= STOP_TIME

    mounts = [each.split(":") for service in services.values() for each in service["volumes"]]
    assert ["data", settings["data_dir"]] in mounts
    commands = dockerfile + str(services["simulator"]["entrypoint"])
    for source, target, _ in (mount for mount in mounts if mount[0] != "data"):
        assert (DEPLOY / "container" / PurePosixPath(source)).is_file()
        assert target in commands


def test_the_container_configuration_fits_its_simulated_plant(tmp_path):
    rig = tomllib.loads(text("container/plant.toml"))
    document = tomllib.loads(text("container/edgetune.toml")) | {"service": {}}
    for name, plc in rig["plcs"].items():
        assert document["plcs"][name]["url"].endswith(f"//127.0.0.1:{plc.pop('port')}")
    with Simulator(rig) as sim:
        for name, plc in document["plcs"].items():
            plc |= {"url": sim.urls[name], "timeout": 30}
        for ours, true in zip(
            document["loops"].values(), sim.config()["loops"].values(), strict=True
        ):
            assert ours["controller"].items() <= true["controller"].items()
        (config := tmp_path / "edgetune.toml").write_text(tomli_w.dumps(document), "utf-8")
        command = [sys.executable, "-m", "edgetune", "check", "--listen=1", f"--config={config}"]
        done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_alerts_name_only_series_and_labels_that_are_served():
    metrics = Metrics()
    metrics.of_link("boiler")
    served = generate_latest(metrics.registry).decode()
    [group] = yaml.safe_load(text("prometheus/alerts.yml"))["groups"]
    watched = set()
    for rule in group["rules"]:
        for name, selector in re.findall(r"\b(edgetune_\w+)(?:\{(.*?)\})?", rule["expr"]):
            series = "\n".join(re.findall(rf"(?m)^{name}\b.*", served))
            assert series, name
            assert selector.replace("!=", "=") in series
            for label in set(re.findall(r"\$labels\.(\w+)", str(rule))) - {"instance"}:
                assert f'{label}="' in series
            watched.add(name)
    assert {"edgetune_link_up", "edgetune_loops_needing_attention"} < watched


def test_prometheus_scrapes_several_boxes_under_names_that_the_alerts_match():
    scraping = yaml.safe_load(text("prometheus/prometheus.yml"))
    [pattern] = set(re.findall(r'job=~"(.*?)"', text(f"prometheus/{scraping['rule_files'][0]}")))
    jobs = [job["job_name"] for job in scraping["scrape_configs"]]
    assert len(jobs) > 1
    assert all(re.fullmatch(pattern, job) for job in jobs)
