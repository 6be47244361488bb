"""Debian's Chromium, driven by Playwright. Every test fails on an error in the page's console."""

import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from edgetune_sim.client import Simulator
from tests.browser.panel import PLANT, Panel
from tests.hil.harness import PATIENCE, ServiceProcess

expect.set_options(timeout=1000 * PATIENCE)

# Its test lasts long enough to be looked at and aborted, however busy the machine.
SLOW = {"name": "SLOW", "den": [200, 1], "delay": 60, "initial": {"kc": 0.2, "ti": 20}}


@pytest.fixture(scope="session", autouse=True)
def chromium():
    path = shutil.which("chromium")
    if path is None:
        give_up = pytest.fail if os.environ.get("EDGETUNE_REQUIRE_PEERS") else pytest.skip
        give_up("Chromium is not installed; `apt-get install chromium` gets it")
    return path


# Not for the session: while Playwright is open, its thread can run no other event loop.
@pytest.fixture(scope="module")
def browser(chromium):
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture(scope="module")
def sim():
    loops = [PLANT | {"name": "TIC"}, PLANT | SLOW | {"max_duration": 3600}]
    with Simulator({"plcs": {"plc": {"protocol": "modbus", "loops": loops}}}) as sim:
        yield sim


@pytest.fixture(scope="module")
def service(sim, tmp_path_factory):
    tables = sim.config()
    tables["loops"]["TIC"]["probation"] = 600
    with ServiceProcess(tmp_path_factory.mktemp("service"), tables) as service:
        yield service


@pytest.fixture
def panel(browser, service):
    """A fresh tab on a small panel, with nobody signed in."""
    with browser.new_context(viewport={"width": 1024, "height": 768}) as context:
        context.set_default_timeout(1000 * PATIENCE)
        panel = Panel(context.new_page(), service)
        yield panel
    assert panel.errors == []
    assert [url for url in panel.fetched if not url.startswith(f"{service.url}/")] == []
