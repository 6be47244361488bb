"""A forecast of typical size, by which a service can measure the speed of its computer."""

import math
from dataclasses import replace
from functools import cache

from edgetune.experiments.prediction.forecast import predict
from edgetune.experiments.prediction.history import Recorder
from edgetune.experiments.prediction.sizing import Push, Sizing, size_move
from edgetune.experiments.prediction.snapshot import Snapshot

SAMPLE_TIME, LAG, DELAY = 0.1, 16.0, 7.0  # seconds
HALF_CYCLE = 14.0  # seconds
MOVES = (3.0, -6.0, 8.0, -6.0)  # % of span
NOISE = 0.05  # % of span


def typical_work() -> Sizing:
    """Size the fourth half cycle of a relay test on a lag with dead time.

    The first call in a process also builds the record and the bank of shapes: do not time it.
    """
    push = Push(1, 4 * NOISE, False, size=0.0, elapsed=0.0, arrived=False, interrupted=False)
    return size_move(_snapshot(), push)


@cache
def _snapshot() -> Snapshot:
    offsets = [move for move in MOVES for _ in range(round(HALF_CYCLE / SAMPLE_TIME))]
    delayed = [0.0] * round(DELAY / SAMPLE_TIME) + offsets
    recorder, pv = Recorder(SAMPLE_TIME, 0.0), 0.0
    for count, (offset, acting) in enumerate(zip(offsets, delayed, strict=False), start=1):
        pv += (acting - pv) * SAMPLE_TIME / LAG
        recorder.add(count * SAMPLE_TIME, offset, pv + NOISE * math.sin(count**2))
    snapshot = Snapshot(
        history=recorder.history(),
        memory=None,
        sample_time=SAMPLE_TIME,
        noise=NOISE,
        room={1: 10.0, -1: 10.0},
        headroom={1: 15.0, -1: 15.0},
        rate=math.inf,
        first_direction=1,
        response_time=HALF_CYCLE,
        durations=(HALF_CYCLE,) * len(MOVES),
        largest_tested_move=max(MOVES),
        pv=pv,
        offset=MOVES[-1],
        longest_stall=0.0,
        latency=0.0,
        rests_meanwhile=True,
    )
    return replace(snapshot, memory=predict(snapshot)[1])
