"""The program of the forecast process: pickled work in, pickled results out, in order.

It keeps nothing between requests, and ends when its input does, so it never outlives the service.
"""

import pickle
import signal
import struct
import sys
import time
from typing import BinaryIO

LENGTH = struct.Struct("<I")  # of the pickle that follows
TIMED_RUNS = 6


def framed(message: object) -> bytes:
    data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return LENGTH.pack(len(data)) + data


def typical_cpu_time() -> float:
    """Seconds that one forecast of the usual size takes on this computer."""
    from edgetune.experiments.prediction import typical_work

    times = []
    for _ in range(TIMED_RUNS):
        began = time.perf_counter()  # the CPU clock of Windows ticks too slowly
        typical_work()
        times.append(time.perf_counter() - began)
    return min(times)  # the others were interrupted, or filled a cache


def serve(requests: BinaryIO, results: BinaryIO) -> None:
    """The first message out is the typical CPU time. Each later one is (error, result)."""
    results.write(framed(typical_cpu_time()))
    results.flush()
    while len(header := requests.read(LENGTH.size)) == LENGTH.size:
        data = requests.read(*LENGTH.unpack(header))
        try:
            response = framed((None, pickle.loads(data)()))
        except Exception as error:
            response = framed((repr(error), None))
        results.write(response)
        results.flush()


if __name__ == "__main__":
    # A signal to the whole process group is for the service, which still needs this process.
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    pipe, sys.stdout = sys.stdout.buffer, sys.stderr
    serve(sys.stdin.buffer, pipe)
