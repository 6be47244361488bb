"""What it costs to start, and to stand by."""

import subprocess
import sys
import time
from statistics import median

import psutil

from edgetune_sim.client import Simulator
from tests.benchmarks.scale.measuring import MB, Row, cpu_seconds, ms, plant, unstarted_service
from tests.hil.harness import wait_for

COUNTS = (250, 1000)


def listing_cpu(service, times):
    before = cpu_seconds(service.process.pid)
    for _ in range(times):
        service.request("GET", "/loops")
    return (cpu_seconds(service.process.pid) - before) / times


def standing_by(tables, count, seconds):
    loops = dict(sorted(tables["loops"].items())[:count])
    with unstarted_service(tables | {"loops": loops}) as service:
        began = time.monotonic()
        with service:
            wait_for(lambda: service.http.get("/healthz").json()["ready"])
            ready, pid = time.monotonic() - began, service.process.pid
            starting = cpu_seconds(pid)
            wait_for(lambda: all(loop["pv"] is not None for loop in service.get("/loops")))
            read = time.monotonic() - began
            before = cpu_seconds(pid)
            time.sleep(seconds)
            cpu = (cpu_seconds(pid) - before) / seconds
            listing = min(listing_cpu(service, 10_000 // count) for _ in range(7))
            memory = psutil.Process(pid).memory_info().rss
    return {"ready": ready, "read": read}, {
        "CPU to start": (starting, lambda value: f"{value:.2f} s"),
        "CPU at rest": (cpu, lambda value: f"{value:.1%}"),
        "memory": (memory, lambda value: f"{value / MB:.0f} MB"),
        "CPU for `GET /loops`, asked again and again": (listing, ms),
    }


def idle_loops(options):
    quick = options.quick
    few, many = COUNTS
    with Simulator(plant(many, sample_time=1.0)) as sim:
        tables = sim.config()
        _, small = standing_by(tables, few, 4 if quick else 10)
        times, large = standing_by(tables, many, 4 if quick else 10)
    measured = f"{times['ready']:.1f} s; every loop read after {times['read']:.1f} s"
    rows = [Row(f"{many:,} idle loops: ready", "≤ 5 s", measured, times["ready"] <= 5)]
    for name, (cost, shown) in large.items():
        base = small[name][0]
        measured = f"{cost / base:.1f} ×: {shown(base)} to {shown(cost)}"
        holds = cost <= base * many / few
        rows.append(Row(f"{few} to {many:,} loops: {name}", f"≤ {many // few} ×", measured, holds))
    return rows


def help_text(options):
    quick = options.quick

    def once():
        began = time.monotonic()
        subprocess.run(
            [sys.executable, "-m", "edgetune", "--help"], check=True, capture_output=True
        )
        return time.monotonic() - began

    seconds = median(once() for _ in range(3 if quick else 11))
    return [Row("`edgetune --help`, median", "≤ 0.3 s", f"{seconds:.2f} s", seconds <= 0.3)]
