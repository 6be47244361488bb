"""The states of a job, and the one table of changes between them.

Invariants:

- A job's `state` and `pending` change only through `advance`. The job store refuses any other way.
- A stage is read from fields that every release has stored, so it survives a restart.
- Any job can be flagged, from any stage: saying that a loop needs attention never fails.

docs/architecture.md shows the table, and a test holds the two together.
"""

from collections.abc import Mapping
from enum import Enum, StrEnum, auto
from typing import Any

from edgetune.service.documents import Job, Pending, State


class Stage(StrEnum):
    """A job's public state, split where edgetune has different work to do."""

    CHECKING = auto()
    RUNNING = auto()
    ANALYSING = auto()
    PROPOSED = auto()
    APPLYING = auto()
    PROBATION = auto()
    VERIFYING = auto()
    APPLIED = auto()
    REFUSED = auto()
    ABORTED = auto()
    REJECTED = auto()
    EXPIRED = auto()
    ROLLED_BACK = auto()
    # These four are shown as needs_attention. In the first three edgetune keeps trying.
    RESTORING = auto()
    ROLLBACK_OWED = auto()
    UNWATCHED = auto()
    ABANDONED = auto()


class Event(Enum):
    # Requests
    RECOMPUTE = auto()
    APPROVE = auto()
    REJECT = auto()
    VERIFY = auto()
    ROLL_BACK = auto()
    ACKNOWLEDGE = auto()
    # The test and its analysis
    READY = auto()
    NOT_READY = auto()
    STOPPED = auto()
    RECORDED = auto()
    TUNING_FOUND = auto()
    NO_TUNING = auto()
    EXPIRE = auto()
    # Write-back, probation and rollback
    NOTHING_WRITTEN = auto()
    WRITE_UNDONE = auto()
    PROBATION_BEGINS = auto()
    PROBATION_OVER = auto()
    TRIP = auto()
    ROLLBACK_CONFIRMED = auto()
    # Flags
    RESTORE_UNCONFIRMED = auto()
    ROLLBACK_UNCONFIRMED = auto()
    SIGHT_LOST = auto()
    GIVE_UP = auto()
    # After a restart
    RECOVERED = auto()
    BACKUP_RESTORED = auto()


class IllegalTransition(Exception):
    """A fault in edgetune itself: requests are checked with `allows` first."""


_PENDING = {
    Stage.RESTORING: Pending.RESTORE,
    Stage.ROLLBACK_OWED: Pending.ROLLBACK,
    Stage.UNWATCHED: Pending.PROBATION,
    Stage.ABANDONED: None,
}
_BY_PENDING = {pending: stage for stage, pending in _PENDING.items()}

FLAGGED = tuple(_PENDING)
_ANY = tuple(Stage)
_TESTING = (Stage.CHECKING, Stage.RUNNING, Stage.ANALYSING)
_WATCHING = (Stage.PROBATION, Stage.VERIFYING)
# A write-back that was flagged on its way, or before a restart, still comes to its end.
_WRITING = (Stage.APPLYING, Stage.RESTORING, Stage.ROLLBACK_OWED, Stage.ABANDONED)
_TUNED = (Stage.APPLYING, *_WATCHING, *FLAGGED)


def _to(target: Stage, *sources: Stage) -> dict[Stage, Stage]:
    return dict.fromkeys(sources, target)


TRANSITIONS: Mapping[Event, Mapping[Stage, Stage]] = {
    Event.READY: _to(Stage.RUNNING, Stage.CHECKING),
    Event.NOT_READY: _to(Stage.REFUSED, Stage.CHECKING, Stage.RUNNING, Stage.RESTORING),
    Event.STOPPED: _to(Stage.ABORTED, *_TESTING, Stage.RESTORING),
    Event.RECORDED: _to(Stage.ANALYSING, Stage.CHECKING, Stage.RUNNING, Stage.RESTORING),
    Event.TUNING_FOUND: _to(Stage.PROPOSED, Stage.ANALYSING),
    Event.NO_TUNING: _to(Stage.REFUSED, Stage.ANALYSING, Stage.PROPOSED),
    Event.RECOMPUTE: _to(
        Stage.PROPOSED, Stage.PROPOSED, Stage.REFUSED, Stage.EXPIRED, Stage.REJECTED
    ),
    Event.REJECT: _to(Stage.REJECTED, Stage.PROPOSED),
    Event.EXPIRE: _to(Stage.EXPIRED, Stage.PROPOSED),
    Event.APPROVE: _to(Stage.APPLYING, Stage.PROPOSED),
    Event.NOTHING_WRITTEN: _to(Stage.REFUSED, Stage.PROPOSED, *_WRITING),
    Event.WRITE_UNDONE: _to(Stage.ABORTED, *_WRITING),
    Event.PROBATION_BEGINS: _to(Stage.PROBATION, *_TUNED, Stage.APPLIED),
    Event.PROBATION_OVER: _to(Stage.APPLIED, *_TUNED),
    Event.VERIFY: _to(Stage.VERIFYING, Stage.PROBATION, Stage.APPLIED),
    Event.TRIP: _to(Stage.APPLYING, *_TUNED),
    Event.ROLL_BACK: _to(
        Stage.APPLYING, *_WATCHING, Stage.APPLIED, Stage.UNWATCHED, Stage.ABANDONED, Stage.ABORTED
    ),
    Event.ROLLBACK_CONFIRMED: _to(Stage.ROLLED_BACK, Stage.APPLYING, *FLAGGED),
    Event.RESTORE_UNCONFIRMED: _to(Stage.RESTORING, *_ANY),
    Event.ROLLBACK_UNCONFIRMED: _to(Stage.ROLLBACK_OWED, *_ANY),
    Event.SIGHT_LOST: _to(Stage.UNWATCHED, *_ANY),
    Event.GIVE_UP: _to(Stage.ABANDONED, *_ANY),
    Event.ACKNOWLEDGE: _to(Stage.ABORTED, *FLAGGED),
    Event.RECOVERED: _to(Stage.ABORTED, *_ANY),
    Event.BACKUP_RESTORED: {
        **_to(Stage.ABORTED, *_TESTING),
        **_to(Stage.EXPIRED, Stage.PROPOSED),
        **_to(Stage.APPLIED, *_WATCHING),
        **_to(Stage.ABANDONED, Stage.APPLYING, *FLAGGED),
    },
}


def stage_of(job: Job) -> Stage:
    if job.state is State.NEEDS_ATTENTION:
        return _BY_PENDING[job.pending]
    if job.state is State.PROBATION and job.phase:
        return Stage.VERIFYING
    return Stage(job.state)


def public_state(stage: Stage) -> State:
    if stage in FLAGGED:
        return State.NEEDS_ATTENTION
    return State.PROBATION if stage is Stage.VERIFYING else State(stage)


def allows(job: Job, event: Event) -> bool:
    return stage_of(job) in TRANSITIONS[event]


def advance(job: Job, event: Event, **changes: Any) -> Job:
    """The job after `event`, with `changes` to its other fields. Raises IllegalTransition.

    Unless `changes` say otherwise, it loses its phase, and its `by_hand` if it is not flagged.
    """
    if not allows(job, event):
        raise IllegalTransition(f"{event.name} cannot happen to a job that is {stage_of(job)}")
    target = TRANSITIONS[event][stage_of(job)]
    cleared = {"phase": None, "by_hand": job.by_hand if target in FLAGGED else {}}
    return job.replace(
        **cleared | changes, state=public_state(target), pending=_PENDING.get(target)
    )
