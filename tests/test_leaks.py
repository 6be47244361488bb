"""The suite's own settings fail a test that warns, or that leaves a task or a resource behind."""

import os
from pathlib import Path
from xml.etree import ElementTree

ROOT = Path(__file__).parents[1]
TESTS = """
import asyncio
import gc
import socket
import warnings

from edgetune.service.runtime.virtual_time import VirtualTimeLoop, run_in_virtual_time
from tests.service.bench import virtual

async def leak():
    asyncio.create_task(asyncio.sleep(60), name="forgotten")

async def test_task():
    await leak()

@virtual
async def test_task_in_virtual_time():
    await leak()

def test_task_in_a_runner():
    with asyncio.Runner(loop_factory=VirtualTimeLoop) as runner:
        runner.run(leak())

def test_warning():
    warnings.warn("outdated", DeprecationWarning)

def test_socket():
    gc.collect()  # so that no other collection ages the circle first
    circle = [socket.socket()]
    circle.append(circle)

def test_coroutine():
    leak()

def test_unraisable():
    class Faulty:
        def __del__(self):
            raise OSError("in a finalizer")
    Faulty()

async def test_tidy():
    await asyncio.create_task(asyncio.sleep(0))

def test_tidy_in_virtual_time():
    run_in_virtual_time(asyncio.wait_for(asyncio.sleep(60), 61))
"""
EXPECTED = {
    "test_task": "name='forgotten'",
    "test_task_in_virtual_time": "name='forgotten'",
    "test_task_in_a_runner": "name='forgotten'",
    "test_warning": "DeprecationWarning: outdated",
    "test_socket": "ResourceWarning: unclosed <socket",
    "test_coroutine": "coroutine 'leak' was never awaited",
    "test_unraisable": "OSError: in a finalizer",
}


def test_each_leak_and_warning_fails_its_own_test_and_no_other(pytester, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    pytester.makeconftest((ROOT / "tests/conftest.py").read_text(encoding="utf-8"))
    pytester.makepyprojecttoml((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    pytester.runpytest_subprocess(pytester.makepyfile(TESTS), "--junitxml=report.xml")

    cases = list(ElementTree.parse(pytester.path / "report.xml").iter("testcase"))
    failures = {case.get("name"): "".join(case.itertext()) for case in cases if len(case)}
    assert {case.get("name") for case in cases} - failures.keys() == {
        "test_tidy",
        "test_tidy_in_virtual_time",
    }
    assert failures.keys() == EXPECTED.keys()
    for name, words in EXPECTED.items():
        assert words in failures[name]
