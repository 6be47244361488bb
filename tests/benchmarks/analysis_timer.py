"""Times analyses for tests.benchmarks.analysis, in whichever edgetune is first on the path.

Reads pickled (signals, terms) from stdin, and writes one JSON object a line.
"""

import json
import pickle
import sys
import time
from pathlib import Path

from edgetune.control.pid import Target
from edgetune.control.record import Record
from edgetune.tuning.goal import Goal
from edgetune.tuning.rules import catalogue

try:
    from edgetune.service.analysis import pipeline
    from edgetune.service.analysis.pipeline import AnalysisRequest
except ImportError:  # the layout of the first release
    from edgetune.service import analysis as pipeline
    from edgetune.service.analysis import Brief as AnalysisRequest


def timed(signals, terms):
    """Seconds of processor time until the candidates are ranked, and until the charts are made."""
    advise, ranked = pipeline.advise, []

    def advise_and_note(*arguments):
        advice = advise(*arguments)
        ranked.append(time.process_time())
        return advice

    request = AnalysisRequest(Record(*signals), None, Goal(terms), Target(1.0))
    pipeline.advise = advise_and_note
    began = time.process_time()
    result = pipeline.analyse(request)
    ended = time.process_time()
    pipeline.advise = advise
    if result.refusal:
        sys.exit(f"the analysis was refused: {result.refusal}")
    return {"ranked": ranked[0] - began, "whole": ended - began}


def resident_megabytes():
    """None where there is no /proc."""
    status = Path("/proc/self/status")
    lines = status.read_text(encoding="utf-8").splitlines() if status.exists() else []
    return next((int(line.split()[1]) // 1024 for line in lines if "VmRSS" in line), None)


def main():
    catalogue.load()  # as the service's worker does before its first job
    while sys.stdin.buffer.peek(1):
        times = timed(*pickle.load(sys.stdin.buffer))
        print(json.dumps(times | {"megabytes": resident_megabytes()}), flush=True)


if __name__ == "__main__":
    main()
