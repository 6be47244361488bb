"""Time the analysis of 2,000-sample records, from fit to ranked candidates.

python -m tests.benchmarks.analysis
"""

import os
import time
from statistics import median

# As the command does: further threads only spin, and would be counted as work.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from edgetune.control.pid import Target
from edgetune.identify.identification import identify
from edgetune.tuning.advice import advise
from edgetune.tuning.goal import Goal, Terms
from edgetune.tuning.rules import catalogue
from tests.identify import plants

SAMPLES = 2000
PLANTS = ("FIRST_ORDER", "TWO_LAGS", "RESONANT", "INVERSE", "SIX_LAGS", "INTEGRATOR_LAG")
TROUBLES = {
    "clean": {},
    "coloured": {"noise": 0.2, "colour": 0.8},
    "load": {"valve": lambda k, op: op + 1.5 * (k >= 900)},
}


def main():
    catalogue.load()  # as the service's worker does before its first job
    times = []
    for name in PLANTS:
        for trouble, options in TROUBLES.items():
            record = plants.relay_record(getattr(plants, name), SAMPLES, **options)
            began = time.process_time()
            found = identify(record)
            fitted = time.process_time() - began
            advise(found, Goal(Terms.PID), Target(1.0), None)
            times.append(time.process_time() - began)
            print(f"{name:<15} {trouble:<9} {times[-1]:.2f} s, of which the fit {fitted:.2f} s")
    print(f"median {median(times):.2f} s, longest {max(times):.2f} s of processor time")


if __name__ == "__main__":
    main()
