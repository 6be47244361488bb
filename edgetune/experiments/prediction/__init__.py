"""The slow arithmetic of an experiment: pure functions that run in another process.

They need numpy only. Their arguments and results are small, immutable and can be pickled.
"""

from edgetune.experiments.prediction.workload import typical_work

__all__ = ["typical_work"]
