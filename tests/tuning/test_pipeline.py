import subprocess
import sys

import numpy as np

from edgetune.service.analysis.pipeline import thinned

ANALYSIS = """
import sys
import numpy as np
from edgetune.control.pid import Target
from edgetune.control.record import Record
from edgetune.service.analysis.pipeline import AnalysisRequest, analyse
from edgetune.tuning.goal import Goal

time = np.arange(-20.0, 200.0)
pv = 2 - 2 * np.exp(-np.maximum(time - 4, 0) / 10) + np.random.default_rng(0).normal(0, 0.01, 220)
result = analyse(AnalysisRequest(Record(time, 1.0 * (time >= 0), pv), 1, Goal(), Target(1.0)))
analysed = bool(result.chosen and result.study.classic)
print(analysed, {"scipy.signal", "scipy.stats"} & {*sys.modules})
"""


def test_chart_values_print_with_seven_digits_at_any_size():
    random = np.random.default_rng(0)
    values = np.r_[random.normal(size=3000) * 10 ** random.uniform(-30, 12, 3000), 0, 1, 1e6]
    assert thinned(values, len(values)) == tuple(float(f"{value:.7g}") for value in values)


def test_an_analysis_does_not_load_the_largest_parts_of_scipy():
    done = subprocess.run([sys.executable, "-c", ANALYSIS], capture_output=True, check=True)
    assert done.stdout.split() == [b"True", b"set()"]
