"""What every part of the benchmark needs: a plant of any size, and instruments."""

import bisect
import itertools
import json
import math
import signal
import sys
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import psutil

from tests.benchmarks.scale import instrumented
from tests.hil.harness import ServiceProcess, wait_for

MB = 1e6
PROTOCOLS = ("opcua", "modbus")


class Row(NamedTuple):
    measure: str
    target: str
    measured: str
    holds: bool | None = None


def say(text):
    print(text, file=sys.stderr, flush=True)


def plant(count, **loop):
    """A rig of `count` loops, half on each protocol. No two are alike, so they fall out of step."""

    def spec(number):
        lag = 12 + 8 * number / count  # so that a test takes about a minute
        process = {"num": [1.2], "den": [lag, 1], "delay": 0.45 * lag, "noise": 0.05}
        return {"name": f"L{number:04}", "seed": number, **process, **loop}

    return {
        "plcs": {
            protocol: {
                "protocol": protocol,
                "history": 0,
                "loops": [spec(number) for number in range(first, count, 2)],
            }
            for first, protocol in enumerate(PROTOCOLS)
        }
    }


@contextmanager
def unstarted_service(tables, **settings):
    # Like the bare client, it may read across the spare coil that lies between two loops.
    tables["plcs"]["modbus"]["max_gap"] = 1
    with TemporaryDirectory(prefix="edgetune-scale-") as folder:
        yield ServiceProcess(Path(folder), tables, **settings)


def percentile(values, share=0.99):
    """By nearest rank: a value that was measured."""
    return sorted(values)[math.ceil(share * len(values)) - 1] if values else math.inf


def ms(seconds):
    return f"{1000 * seconds:.{0 if seconds >= 0.01 else 1}f} ms"


def cpu_seconds(pid):
    return sum(psutil.Process(pid).cpu_times()[:2])


def resident(pid):
    """Bytes, of a process and all its children. Pages that they share count for each."""
    process = psutil.Process(pid)
    return sum(each.memory_info().rss for each in [process, *process.children(recursive=True)])


class Stopwatch:
    """What tests.benchmarks.scale.instrumented has timed inside a service."""

    def __init__(self, service):
        """Call it before the service starts."""
        self._service, self._file = service, service.folder / "timed.json"
        service.command[2:3] = [instrumented.__name__, str(self._file)]

    @contextmanager
    def paused(self):
        self._service.process.send_signal(signal.SIGUSR2)
        yield
        self._service.process.send_signal(signal.SIGUSR2)

    def lap(self):
        """All since the last lap."""
        self._file.unlink(missing_ok=True)
        self._service.process.send_signal(signal.SIGUSR1)
        wait_for(self._file.exists, "the service's timings")
        return json.loads(self._file.read_text(encoding="utf-8"))


def binned_percentile(counts, share):
    """In seconds: the upper edge of the bin that holds it."""
    bins = sorted((int(number), count) for number, count in counts.items())
    totals = list(itertools.accumulate(count for _, count in bins))
    number, _ = bins[bisect.bisect_left(totals, share * totals[-1])]
    return (number + 1) * instrumented.BIN
