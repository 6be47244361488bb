"""A pytest plugin: a test fails if it leaves an asyncio task running, or a resource open.

`asyncio.Runner` cancels leftover tasks without a word when it closes. pytest-asyncio,
`asyncio.run` and the virtual-time loop all use it, so one check there covers them all.
"""

import asyncio
import gc
from contextlib import suppress

import pytest

LEAKED_TASKS = pytest.StashKey[list[str]]()


def pytest_configure(config):
    leaked = config.stash[LEAKED_TASKS] = []
    close = asyncio.Runner.close

    def record_and_close(runner):
        # Recorded and not raised: the code under test might catch the exception.
        with suppress(RuntimeError):  # the runner is closed already
            leaked.extend(sorted(map(repr, asyncio.all_tasks(runner.get_loop()))))
        close(runner)

    patch = pytest.MonkeyPatch()
    patch.setattr(asyncio.Runner, "close", record_and_close)
    config.add_cleanup(patch.undo)


@pytest.fixture(autouse=True)
def _collect_garbage():
    """Make a ResourceWarning fail the test that caused it, and not some later one.

    Only young objects are collected, since a full collection can cost more than the test. An older
    one fails a later test, or the run as it ends; `python -X tracemalloc=20` shows its origin.
    """
    yield
    gc.collect(1)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_teardown(item):
    leaked = item.config.stash[LEAKED_TASKS]
    try:
        yield
        if leaked:
            pytest.fail("\n".join(["Tasks were left running:", *leaked]), pytrace=False)
    finally:
        leaked.clear()
