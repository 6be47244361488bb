"""What Prometheus is told."""

from dataclasses import dataclass
from enum import StrEnum

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    generate_latest,
)

from edgetune.service.documents import TESTING, State

_SECONDS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0)


class Delivery(StrEnum):
    SENT = "sent"
    FAILED = "failed"
    DROPPED = "dropped"


class StoreFault(StrEnum):
    DAMAGED = "damaged"  # when the database was opened
    LOST_WRITE = "lost_write"  # one that could never succeed


@dataclass(frozen=True)
class LinkMetrics:
    up: Gauge
    round_trip: Histogram
    lateness: Histogram


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self._up = Gauge("edgetune_link_up", "1 while the PLC responds", ["plc"], registry=registry)
        self._round_trip = Histogram(
            "edgetune_link_round_trip_seconds",
            "Time for one batch of reads",
            ["plc"],
            buckets=_SECONDS,
            registry=registry,
        )
        self._lateness = Histogram(
            "edgetune_sample_lateness_seconds",
            "How long after its schedule a poll began",
            ["plc"],
            buckets=_SECONDS,
            registry=registry,
        )
        self.outcomes = Counter(
            "edgetune_jobs", "Jobs that came to rest, by state", ["outcome"], registry=registry
        )
        self.active = Gauge("edgetune_jobs_active", "Loops that a job is using", registry=registry)
        self.attention = Gauge(
            "edgetune_loops_needing_attention",
            "Loops whose state in the PLC is unconfirmed",
            registry=registry,
        )
        self.writable = Gauge(
            "edgetune_store_writable", "0 while the database refuses writes", registry=registry
        )
        self.store_faults = Gauge(
            "edgetune_store_faults",
            "Damage found in the database, and writes dropped since the start",
            ["kind"],
            registry=registry,
        )
        self.notices = Counter(
            "edgetune_webhook_notices",
            "Notices, by what became of them",
            ["outcome"],
            registry=registry,
        )
        # A series that first appears at 1 shows Prometheus no increase.
        for state in set(State) - TESTING - {State.APPLYING, State.PROBATION}:
            self.outcomes.labels(state)
        for fault in StoreFault:
            self.store_faults.labels(fault)
        for outcome in Delivery:
            self.notices.labels(outcome)

    def text(self) -> bytes:
        return generate_latest(self.registry)

    def of_link(self, plc: str) -> LinkMetrics:
        return LinkMetrics(
            self._up.labels(plc), self._round_trip.labels(plc), self._lateness.labels(plc)
        )

    def forget_link(self, plc: str) -> None:
        """A PLC that has left the configuration must not go on looking up, or down."""
        for metric in (self._up, self._round_trip, self._lateness):
            metric.remove(plc)
