"""Background tasks that are started again."""

import asyncio
import itertools

import pytest
from structlog.testing import capture_logs

from edgetune.service.runtime.tasks import RESTART_DELAYS, Tasks, now
from tests.service.bench import virtual


@pytest.mark.parametrize("error", [RuntimeError, asyncio.CancelledError])
@virtual
async def test_a_failed_task_is_logged_and_restarted_with_back_off_until_it_returns(error):
    first, longest = RESTART_DELAYS
    starts = []

    async def work():
        starts.append(now())
        if len(starts) == 12:
            await asyncio.sleep(2 * longest)  # a long run resets the delay
        if len(starts) < 13:
            raise error

    with capture_logs() as log:
        await Tasks().keep_running(work)
    gaps = [later - earlier for earlier, later in itertools.pairwise(starts)]
    delays = [min(first * 2**n, longest) for n in range(11)]
    assert gaps == pytest.approx([*delays, 2 * longest + first])
    assert [line["log_level"] for line in log] == ["error"] * 12


@virtual
async def test_a_cancelled_task_ends_even_if_its_clean_up_fails():
    starts = []

    async def work():
        starts.append(now())
        try:
            await asyncio.sleep(100)
        finally:
            raise RuntimeError("surprise")

    tasks = Tasks()
    tasks.keep_running(work)
    await asyncio.sleep(1)
    async with asyncio.timeout(1000):
        await tasks.cancel()
    assert len(starts) == 1
