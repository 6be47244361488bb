"""The one way out of a test, whatever ended it: hand the loop back, and say why."""

from collections.abc import Coroutine
from dataclasses import dataclass
from functools import partial
from typing import Any

from edgetune.experiments.protocol import Trip, Unfit
from edgetune.service import journal
from edgetune.service.custody import Custody, Overridden
from edgetune.service.desk import Activity, Desk
from edgetune.service.documents import Job, Timing
from edgetune.service.failures import explain
from edgetune.service.handback import Left, hand_back
from edgetune.service.timeline import Timeline, describe


@dataclass(frozen=True)
class Ending:
    warnings: tuple[str, ...] = ()
    error: Exception | None = None
    reason: str | None = None  # None when the test ran its course
    flagged: bool = False  # the job has been left needing attention


async def run_and_restore(
    desk: Desk,
    activity: Activity,
    job: Job,
    custody: Custody,
    test: Coroutine[Any, Any, tuple[str, ...]],
    timeline: Timeline,
) -> Ending:
    warnings: tuple[str, ...] = ()
    failure, reason = None, None
    try:
        try:
            warnings = await activity.unless_stopped(test)
        except Exception as error:
            failure, reason = error, explain(error)
        left = await restore(desk, job, custody, reason)
    finally:
        await custody.heartbeat.stop()
    if isinstance(failure, Trip | Unfit) and not isinstance(failure, Overridden):
        reason = f"{reason} {_lag_of(custody, timeline)}".strip()
    if left and left.to_person and left.mode is not custody.found.mode:
        modes = f"in {left.mode}, as they set it; it was found in {custody.found.mode}"
        reason = f"{reason} edgetune left the loop {modes}."
    return Ending(warnings, failure, reason, flagged=bool(left and not left.to_person))


def _lag_of(custody: Custody, timeline: Timeline) -> str:
    """Late reads can pass for nearly any other fault. They may have shown only in the hand-back."""
    lag = custody.plate.freshness.lag
    if timing := timeline.timing:
        return describe(timing)
    if lag > custody.plate.loop.settings.sample_time:
        return describe(Timing(lag=lag, refresh=None, blur=0.0))
    return ""


async def restore(
    desk: Desk, job: Job, custody: Custody, cause: str | None, *, unwatched: bool = False
) -> Left | None:
    """Hand back, however long it takes.

    If the loop is left, and no person was seen to take it, the job then needs attention.
    """
    by_hand = custody.by_hand()
    left = await desk.insist(job, partial(hand_back, custody, unwatched), cause, by_hand)
    close = partial(journal.close, loop=desk.loop.id)
    if not left or left.to_person:
        desk.ledger.note(close)
        return left
    reason = f"{cause or ''} {left_alone(left)}".strip()
    desk.flag(job, reason, close, by_hand=by_hand, pending=None)
    return left


def left_alone(left: Left) -> str:
    return (
        f"The loop was left alone, because {left.because}. It is in {left.mode}: check its mode, "
        "output and setpoint."
    )
