"""The one rule for capacity: a test is admitted if, with it, every load stays within its limit.

A test counts with what it will cost once it moves its loop, from the moment it is admitted. So
many that start together, and only listen at first, cannot overload the computer later.
"""

import math
import os
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from edgetune.service.actions.heartbeat import LONGEST_PERIOD
from edgetune.service.config.settings import ServiceSettings
from edgetune.service.jobs.supervisor import LoopSupervisor

# CPU time, in units of one typical forecast, which is timed on this computer. See docs/scale.md.
PER_SAMPLE = 0.35  # to poll, record and guard it
PER_SECOND = 2.3  # of a moving test: heartbeats, moves, the journal and forecasts
# Of one core. An event loop that shares its core with all else waits for it at every sample.
OWN_CORE_SHARE, SHARED_CORE_SHARE = 0.6, 0.15
LATE = 0.25  # of their period: polls that wait this long for the computer leave it no capacity
BUSY = 0.1  # of the limit
LINK_SHARE = 0.8
# Of a moving test, where none share one: its heartbeat, and one move with a read on each side.
REQUESTS_PER_SECOND = 1 / LONGEST_PERIOD + 3


@dataclass(frozen=True)
class Load:
    needed: float
    limit: float
    refusal: str


def overload(
    candidate: LoopSupervisor, supervisors: Collection[LoopSupervisor], settings: ServiceSettings
) -> str | None:
    """Why there is no capacity for a test of `candidate`."""
    others = [each for each in supervisors if each is not candidate and not each.idle]
    loads = _loads(candidate, others, settings)
    return next((load.refusal for load in loads if load.needed > load.limit), None)


def _loads(
    candidate: LoopSupervisor, others: list[LoopSupervisor], settings: ServiceSettings
) -> Iterator[Load]:
    tested = [each for each in others if each.is_tested]
    sampled = [candidate, *(each for each in others if each.task or each.reserved)]
    jobs = sum(bool(each.is_tested or each.analysis) for each in others)
    rate = round(sum(1 / each.reader.stream.period for each in sampled), 3)
    yield Load(
        jobs + 1,
        settings.max_jobs or math.inf,
        f"{jobs} tests are running, which is service.max_jobs",
    )
    most = settings.max_sample_rate or math.inf
    due = f"with this test {rate:g} samples a second would be due"
    yield Load(rate, most, f"{due}, and service.max_sample_rate is {most:g}")
    if (unit := candidate.resources.forecaster.typical_time) is None:
        yield Load(1, 0, "the forecast process cannot be started; the service's log says why")
    elif len(sampled) > 1:  # a test alone takes nothing from any other
        yield _processor(unit * _work(rate, len(tested) + 1), sampled)
        yield _link(candidate, tested)


def is_busy(supervisors: Collection[LoopSupervisor]) -> bool:
    """Whether jobs need so much of the processor that analyses should get only what is left."""
    sampled = [each for each in supervisors if each.task]
    unit = (sampled[0].resources.forecaster.typical_time or 0.0) if sampled else 0.0
    rate = sum(1 / each.reader.stream.period for each in sampled)
    return unit * _work(rate, sum(each.is_tested for each in sampled)) > BUSY * _processor_limit()


def _work(rate: float, tests: int) -> float:
    """Per second, in typical forecasts, for `rate` samples per second."""
    return PER_SAMPLE * rate + PER_SECOND * tests


def _processor_limit() -> float:
    cores = _cores()
    return OWN_CORE_SHARE if cores >= 2 else SHARED_CORE_SHARE * cores


def _processor(needed: float, sampled: list[LoopSupervisor]) -> Load:
    """In cores."""
    limit = _processor_limit()
    late = max(connection.own_lateness for connection in {each.connection for each in sampled})
    cause = "running tests are already being sampled late"
    if needed > limit:
        cause = f"it can carry no more than the {len(sampled) - 1} jobs that are running"
    return Load(needed, limit * (1 - late / LATE), f"the computer is overloaded: {cause}")


def _link(candidate: LoopSupervisor, tested: list[LoopSupervisor]) -> Load:
    """As a share of the time of the candidate's link."""
    connection = candidate.connection
    polled, needed = connection.polled_loops, connection.polling_share
    tests = sum(each.connection is connection for each in tested)
    if polled and not connection.capabilities.batched_reads:
        needed *= (polled + 1) / polled
    if (polled or tests) and not connection.capabilities.batched_writes:
        # Tests that start together have no polls to go by yet, and need one request at least.
        needed = max(needed, connection.request_time / candidate.reader.stream.period)
        needed += (tests + 1) * REQUESTS_PER_SECOND * connection.request_time
    refusal = f"the PLC {connection.name} answers too slowly for the tests that are running on it"
    return Load(needed, 0.0 if connection.is_behind else LINK_SHARE, refusal)


def _cores() -> float:
    """Those that this process may use, under any pinning or container limit."""
    if hasattr(os, "sched_getaffinity"):
        return min(len(os.sched_getaffinity(0)), _cpu_quota())
    return os.cpu_count() or 1


@cache
def _cpu_quota() -> float:
    """In cores, from the control group of a container."""
    with suppress(OSError, ValueError):  # there is none, or it reads "max"
        quota, period = map(float, Path("/sys/fs/cgroup/cpu.max").read_text("ascii").split())
        return quota / period
    return math.inf
