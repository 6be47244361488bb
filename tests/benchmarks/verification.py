"""How often the check of a profile against the plant speaks, rightly and wrongly.

python -m tests.benchmarks.verification [RECORDS]
"""

import sys
from collections import Counter
from dataclasses import replace

from edgetune.control.span import Span
from edgetune.diagnosis.profile_match import mismatch
from tests.plc.profiles.trends import innocent

FIRST_SEED = 100_000  # clear of the seeds that the tests use
SPANS = Span(0, 400), Span(0, 100)
ERRORS = {
    "integral time 60 times too short": lambda pid: replace(pid, ti=pid.ti / 60),
    "integral time 60 times too long": lambda pid: replace(pid, ti=pid.ti * 60),
    "gain 4 times too small": lambda pid: replace(pid, kc=pid.kc / 4),
    "gain 4 times too large": lambda pid: replace(pid, kc=pid.kc * 4),
    "wrong sign": lambda pid: replace(pid, kc=-pid.kc),
}


def main(records):
    alarms, found, tests = [], Counter(), 0
    for seed in range(FIRST_SEED, FIRST_SEED + records):
        record, pid, target, traits = innocent(seed)
        if mismatch(record, pid, target, *SPANS):
            alarms.append(seed)
        if traits.sp_step and traits.samples == 300 and tests < 60:
            tests += 1
            found.update(e for e in ERRORS if mismatch(record, ERRORS[e](pid), target, *SPANS))
    print(f"false alarms: {len(alarms)} of {records} {alarms}")
    for error in ERRORS:
        print(f"{error}: found in {found[error]} of {tests} setpoint tests")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 3000)
