"""`edgetune`, with a stopwatch on each callback of its event loop and on each poll's lateness.

python -m tests.benchmarks.scale.instrumented FILE ARGUMENT...

SIGUSR1 writes what has been timed since the last one to FILE. SIGUSR2 stops or starts the timing
of callbacks, which itself takes CPU time.
"""

import asyncio
import json
import signal
import sys
from collections import Counter
from pathlib import Path
from time import perf_counter, thread_time

from prometheus_client import Histogram

from edgetune.cli.main import main

BIN = 1e-4  # seconds
SLOW = 0.005  # seconds, from which a callback is named


def instrument(file):
    callbacks, running, passes, slow = (Counter() for _ in range(4))
    lateness = []
    run, observe = asyncio.Handle._run, Histogram.observe
    run_once, in_this_pass = asyncio.BaseEventLoop._run_once, 0.0

    def timed_callback(handle):
        nonlocal in_this_pass
        callback, began, cpu = handle._callback, perf_counter(), thread_time()
        run(handle)
        in_this_pass += (took := perf_counter() - began)
        callbacks[int(took / BIN)] += 1
        running[int((cpu := thread_time() - cpu) / BIN)] += 1
        if cpu > SLOW:
            slow[_name(callback)] += 1

    def timed_pass(loop):
        nonlocal in_this_pass
        run_once(loop)
        passes[int(in_this_pass / BIN)] += 1
        in_this_pass = 0.0

    def noting(histogram, seconds):
        if "lateness" in histogram._name:
            lateness.append(seconds)
        observe(histogram, seconds)

    def report(*_):
        timed = {
            "callbacks": callbacks,
            "running": running,
            "passes": passes,
            "slow": slow,
            "lateness": lateness,
        }
        file.with_suffix(".part").write_text(json.dumps(timed), encoding="utf-8")
        file.with_suffix(".part").replace(file)
        for each in timed.values():
            each.clear()

    def switch(*_):
        on = asyncio.Handle._run is run
        asyncio.Handle._run = timed_callback if on else run
        asyncio.BaseEventLoop._run_once = timed_pass if on else run_once

    switch()
    signal.signal(signal.SIGUSR2, switch)
    Histogram.observe = noting
    signal.signal(signal.SIGUSR1, report)


def _name(callback):
    task = getattr(callback, "__self__", None)
    coroutine = task.get_coro() if isinstance(task, asyncio.Task) else None
    return getattr(coroutine or callback, "__qualname__", repr(callback))


if __name__ == "__main__":
    instrument(Path(sys.argv.pop(1)))
    main()
