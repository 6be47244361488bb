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


def pytest_collection_finish():
    """Exempt the imported modules from garbage collection, to make one for each test cheap."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def _collect_garbage():
    """Make a ResourceWarning fail the test that caused it, and not some later one."""
    yield
    gc.collect()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_teardown(item):
    leaked = item.config.stash[LEAKED_TASKS]
    try:
        yield
        if leaked:
            pytest.fail("\n".join(["Tasks were left running:", *leaked]), pytrace=False)
    finally:
        leaked.clear()
