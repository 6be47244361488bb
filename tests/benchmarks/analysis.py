"""Time the analysis of 2,000-sample records, from fit to ranked candidates.

python -m tests.benchmarks.analysis [--against CHECKOUT]

With --against, another checkout of edgetune analyses each record in turn with this one, and the
exit status is 1 if any ratio of processor times is above --ratio.
"""

import argparse
import json
import os
import pickle
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from statistics import median

from tests.identify import plants

HERE = Path(__file__).resolve()
SAMPLES = 2000
PLANTS = ("FIRST_ORDER", "TWO_LAGS", "RESONANT", "INVERSE", "SIX_LAGS", "INTEGRATOR_LAG")
NUISANCES = {
    "clean": {},
    "coloured": {"noise": 0.2, "colour": 0.8},
    "load": {"valve": lambda k, op: op + 1.5 * (k >= 900)},
}
TERMS = ("pi", "pid")
SPANS = {"ranked": "to ranked candidates", "whole": "with the charts"}
STATISTICS = {"median": median, "total": sum}


def start_timer(checkout):
    # One BLAS thread, as the command has: further threads only spin, and would count as work.
    environment = os.environ | {"PYTHONPATH": str(checkout), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-P", str(HERE.with_name("analysis_timer.py"))]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)


def measure(timer, record, terms):
    pickle.dump(((record.time, record.op, record.pv), terms), timer.stdin)
    timer.stdin.flush()
    return json.loads(timer.stdout.readline() or sys.exit("an analysis failed"))


def slowed(model, factor):
    """The same plant with every time multiplied by `factor`."""
    num, den = (
        tuple(term * factor**power for power, term in reversed(list(enumerate(terms[::-1]))))
        for terms in (model.num, model.den)
    )
    return replace(model, num=num, den=den, delay=model.delay * factor)


def run(timers, seed, slower):
    """For each of TERMS, a row for each record, with one measurement for each timer."""
    for timer in timers:  # the first analysis loads modules
        measure(timer, plants.relay_record(plants.FIRST_ORDER), "pid")
    rows = {terms: [] for terms in TERMS}
    for name in PLANTS:
        for nuisance, options in NUISANCES.items():
            model = slowed(getattr(plants, name), slower)
            record = plants.relay_record(model, SAMPLES, seed=seed, **options)
            for terms in TERMS:
                rows[terms].append(row := [measure(timer, record, terms) for timer in timers])
                times = " against ".join(f"{each['ranked']:.3f} s" for each in row)
                print(f"{name:<15} {nuisance:<9} {terms:<4} {times}", flush=True)
    return rows


def summarise(rows):
    """Print the statistics, and return their ratios to the other checkout's, if there is one."""
    ratios = []
    for terms in TERMS:
        for span, label in SPANS.items():
            columns = [[each[span] for each in side] for side in zip(*rows[terms], strict=True)]
            figures = []
            for name, statistic in STATISTICS.items():
                ours, *others = map(statistic, columns)
                figures.append(f"{name} {ours:.3f} s")
                for theirs in others:
                    ratios.append(ours / theirs)
                    figures[-1] += f" = {ratios[-1]:.2f} × {theirs:.3f} s"
            print(f"{terms:<4}{label}: {', '.join(figures)}, longest {max(columns[0]):.2f} s")
    print("resident:", " against ".join(f"{each['megabytes']} MB" for each in rows["pid"][-1]))
    return ratios


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="the root of another checkout")
    parser.add_argument("--ratio", type=float, default=0.5, help="the most that passes")
    parser.add_argument("--seed", type=int, default=0, help="of the records' noise")
    parser.add_argument("--slower", type=float, default=1.0, help="stretches the plants' times")
    options = parser.parse_args()
    if options.against and not (options.against / "edgetune" / "__init__.py").exists():
        parser.error(f"{options.against} is no checkout of edgetune")
    checkouts = filter(None, (HERE.parents[2], options.against))
    if hasattr(os, "sched_setaffinity"):  # on one core, both meet the same neighbours
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with ExitStack() as stack:
        timers = [stack.enter_context(start_timer(each)) for each in checkouts]
        rows = run(timers, options.seed, options.slower)
    if (worst := max(summarise(rows), default=0.0)) > options.ratio:
        sys.exit(f"missed: a ratio of {worst:.2f} is above {options.ratio:g}")


if __name__ == "__main__":
    main()
