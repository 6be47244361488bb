"""What the rule catalogue adds to a job, in processor time: python -m tests.benchmarks.rules"""

import time
from dataclasses import replace
from unittest.mock import patch

from edgetune.control.model import Model
from edgetune.control.pid import Target
from edgetune.identify.identification import Identification
from edgetune.tuning import advice
from edgetune.tuning.goal import Goal, Terms
from edgetune.tuning.rules import catalogue

PLANTS = {
    "one lag": Model((2.0,), (10.0, 1.0), 3.0),
    "two lags": Model((2.0,), (100.0, 25.0, 1.0), 1.0),
    "three lags, inverse response": Model((-4.0, 2.0), (125.0, 75.0, 15.0, 1.0)),
    "integrator": Model((0.1,), (3.0, 1.0, 0.0), 1.0),
}


def timed(function, *arguments):
    start = time.process_time()
    result = function(*arguments)
    return result, time.process_time() - start


def main():
    rules, seconds = timed(catalogue.load)
    print(f"first load of {len(rules.rules)} rules: {seconds:.2f} s")
    for name, model in PLANTS.items():
        plausible = tuple(replace(model, delay=model.delay + 0.002 * k) for k in range(20))
        identification = Identification(model, rms=0.1, noise=0.1, plausible=plausible)
        for terms in Terms:
            job = (identification, Goal(terms), Target(scan_time=0.1), None)
            with patch.object(advice, "rule_candidates", return_value=[]):
                _, alone = timed(advice.advise, *job)
            ranked, together = timed(advice.advise, *job)
            print(
                f"{name}, {terms}: {len(ranked.candidates) - 1} rules add {together - alone:.2f} s"
            )


if __name__ == "__main__":
    main()
