"""Long runs in virtual time, in which nothing may pile up. Service and analysis share a process."""

import asyncio
import gc
import logging
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import psutil

from edgetune.service.documents import State
from edgetune.service.runtime.logs import configure_logging
from edgetune.service.runtime.virtual_time import run_in_virtual_time
from tests.benchmarks.scale.measuring import MB, Row, say
from tests.service.bench import Site

HOUR = 3600
# What allocators and bounded caches wander by. One object kept for each job or sample exceeds it.
SLACK_BYTES, SLACK_BLOCKS = 5 * MB, 400


class Footprint(NamedTuple):
    resident: int
    blocks: int  # of Python's allocator: about one for each object
    tasks: int
    handles: int


def footprint():
    sys._clear_type_cache()
    gc.collect()
    process = psutil.Process()
    handles = process.num_handles() if psutil.WINDOWS else process.num_fds()
    tasks = len(asyncio.all_tasks())
    return Footprint(process.memory_info().rss, sys.getallocatedblocks(), tasks, handles)


def growth_row(measure, before, after, record=0):
    grown = Footprint(*(late - early for early, late in zip(before, after, strict=True)))
    measured = (
        f"{grown.resident / MB:+.1f} MB resident"
        f"{f', with {record / MB:.1f} MB recorded' if record else ''}; "
        f"{grown.blocks:+} objects, {grown.tasks:+} tasks, {grown.handles:+} handles"
    )
    bounded = grown.resident <= record + SLACK_BYTES and grown.blocks <= SLACK_BLOCKS
    holds = bounded and grown.tasks <= 0 and grown.handles <= 0
    return Row(measure, "no growth beyond the record", measured, holds)


def forgetful(site):
    """The simulator shares the process, and its own memory of scans and writes is not at issue."""
    site.plc.writes = type(site.plc.writes)(maxlen=0)
    site.loop.history = type(site.loop.history)(maxlen=1)
    return site


async def one_job(bench, number):
    """One in 25 is analysed, written, watched and rolled back; the rest are aborted in manual."""
    if number % 25 == 0 or number < 5:  # the first fill the worker's cache
        job = await bench.proposed()
        await asyncio.sleep(30)
        await bench.after(await bench.approve(job), State.PROBATION)
        job = await bench.service.roll_back(job.id, "bob")
        assert job.state is State.ROLLED_BACK, job.reason
    else:
        job = await bench.start()
        while (await bench.service.store.job(job.id)).phase != "testing":
            assert bench.service.supervisor(job.loop).task, "the test ended early"
            await asyncio.sleep(0.5)
        await bench.service.abort(job.id, "ann")
    await asyncio.sleep(30)


async def _jobs_in_a_row(folder, quick):
    warm_up, count = (20, 25) if quick else (20, 500)
    async with forgetful(Site(folder, table={"probation": 10})).running() as bench:
        for number in range(warm_up + count):
            if number == warm_up:
                before = footprint()
            if number and number % 100 == 0:
                say(f"  {number} jobs")
            await one_job(bench, number)
        return growth_row(f"{count} jobs in a row", before, footprint())


async def _day_long_test(folder, quick):
    """A furnace so slow that its test, sampled each second, is still running after a day."""
    hours = 8 if quick else 24
    # Lags and no dead time to speak of, which the simulator would keep an object a second for.
    lags = np.poly([-1 / (8 * HOUR)] * 3)
    slow = {"den": list(lags / lags[-1]), "sample_time": 1.0, "max_duration": 400 * HOUR}
    async with Site(folder / "first").running() as bench:
        await bench.proposed()  # loads and caches all that the arithmetic needs
    async with forgetful(Site(folder, slow)).running() as bench:
        job = await bench.start()
        tape = await bench.service.samples(job.id)
        while (await bench.service.store.job(job.id)).phase in (None, "listening"):  # noqa: ASYNC110
            await asyncio.sleep(600)
        await asyncio.sleep(600.1)  # between two heartbeats
        before, recorded = footprint(), len(tape.raw())
        await asyncio.sleep(hours * HOUR)
        after, job = footprint(), await bench.service.store.job(job.id)
        assert job.state is State.RUNNING, f"the test ended early, {job.state}: {job.reason}"
        measure = f"{hours} hours of one relay test, sampled each second"
        return growth_row(measure, before, after, len(tape.raw()) - recorded)


def _run(part, quick):
    configure_logging(logging.WARNING)
    with TemporaryDirectory(prefix="edgetune-scale-") as folder:
        return run_in_virtual_time(part(Path(folder), quick))


def long_runs(options):
    """Side by side, each in a fresh process: neither is timed."""
    quick = options.quick
    with ProcessPoolExecutor(
        2, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        return list(pool.map(_run, (_jobs_in_a_row, _day_long_test), (quick, quick)))
