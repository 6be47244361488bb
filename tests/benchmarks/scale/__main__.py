"""The service under load, beside bare clients. Prints a Markdown table; see docs/scale.md.

python -m tests.benchmarks.scale                 every part
python -m tests.benchmarks.scale load --tests 100   one of them, at another size
"""

import argparse
import os
import platform
import sys
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import psutil

from tests.benchmarks.scale import endurance, idle, load
from tests.benchmarks.scale.measuring import say

PARTS = {
    "load": load.full_load,
    "one-core": load.on_one_core,
    "capacity": load.past_capacity,
    "idle": idle.idle_loops,
    "endurance": endurance.long_runs,
    "help": idle.help_text,
}
VERDICTS = {True: "yes", False: "**no**", None: ""}


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks.scale", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--quick", action="store_true", help="short runs, to try a change")
    parser.add_argument("--tests", type=int, default=200, help="at once, in load and one-core")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)!r}")
    busy = psutil.cpu_percent(1.0)
    began, missed = time.monotonic(), False
    print("| Measure | Target | Measured | Holds |\n|---|---|---|---|")
    for name in arguments.parts or PARTS:
        say(f"{time.monotonic() - began:.0f} s: {name}...")
        for row in PARTS[name](arguments):
            print(f"| {' | '.join(row[:3])} | {VERDICTS[row.holds]} |", flush=True)
            missed |= row.holds is False
    print(
        f"\n{psutil.cpu_count()} cores, {platform.system()} on {platform.machine()}, Python "
        f"{platform.python_version()}; {busy:.0f} % busy beforehand; "
        f"{time.monotonic() - began:.0f} s in all{'; quick runs' if arguments.quick else ''}."
    )
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
