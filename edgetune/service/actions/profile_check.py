"""Holding a loop's profile against what its block does in automatic.

A mismatch stays with the loop until its configuration changes, or a later test shows a match.
"""

import math
import sqlite3
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import astuple
from functools import partial
from typing import Any

import numpy as np
from pydantic import ValidationError

from edgetune.control.record import Record
from edgetune.diagnosis.profile_match import follows, mismatch
from edgetune.experiments.protocol import Kind
from edgetune.plc.controllers.interface import Mode
from edgetune.plc.links.link import LinkDown
from edgetune.service.acquisition.freshness import same
from edgetune.service.acquisition.loop_reader import LoopReader
from edgetune.service.acquisition.stream import Poll
from edgetune.service.config.loop import Loop
from edgetune.service.documents import BlockSnapshot, Job
from edgetune.service.storage.job_store import JobStore

WATCHED_SCANS = 40  # listening gives under half as many, which is too few for a verdict
EARLIER = (
    ". An earlier test showed this. Correct the configuration or, if the PLC has been corrected, "
    "run a setpoint test"
)


def snapshot_of(loop: Loop, poll: Poll) -> BlockSnapshot:
    tuning = loop.controller.tuning(poll.values)
    return BlockSnapshot(
        addresses=loop.addresses, identity=loop.identity, values=dict(poll.values), tuning=tuning
    )


async def check_profile(
    reader: LoopReader,
    compute: Callable[..., Awaitable[Any]],
    job: Job,
    listened: Record,
    standing: str | None,
) -> BlockSnapshot:
    """The job's basis, with what is now known of its profile.

    `compute` runs a function in another process. `standing` is the loop's mismatch so far.
    """
    basis, loop, controller = job.basis, reader.loop, reader.controller
    assert basis is not None
    present = controller.pid(basis.tuning, basis.values)
    if present is None or controller.status(basis.values).mode is Mode.MANUAL:
        return basis.replace(mismatch=standing)
    target, records = controller.target(basis.values), [listened]
    if job.experiment is not Kind.SETPOINT:
        records.insert(0, await watch_block(reader, target.scan_time))
    for record in records:
        if cause := await compute(mismatch, record, present, target, loop.pv_span, loop.op_span):
            return basis.replace(mismatch=cause)
    for record in records if standing else ():
        if await compute(follows, record, present, target):
            return basis.replace(mismatch=None, matches=True)
    return basis.replace(mismatch=standing)


async def standing_mismatch(store: JobStore, loop: Loop) -> str | None:
    """How the loop, as it is now configured, was last shown to contradict its profile."""
    return await store.read(partial(_last_verdict, loop=loop))


def _last_verdict(db: sqlite3.Connection, loop: Loop) -> str | None:
    query = """SELECT document FROM jobs WHERE loop = ? AND CASE WHEN json_valid(document) THEN
                   json_extract(document, '$.basis.mismatch') IS NOT NULL
                   OR json_extract(document, '$.basis.matches') END
               ORDER BY seq DESC"""
    for (document,) in db.execute(query, (loop.id,)).fetchall():
        with suppress(ValidationError):
            job = Job.model_validate_json(document)
            if job.basis and not loop.changed_for(job) and _has_same_law(loop, job):
                cause = job.basis.mismatch
                return cause and cause.removesuffix(EARLIER) + EARLIER
    return None


def _has_same_law(loop: Loop, job: Job) -> bool:
    """A job of the first release stored no law, but it did store what it took the tuning for."""
    assert job.basis is not None
    then = job.proposal and job.proposal.present and job.proposal.present.controller
    if job.basis.identity or not then:
        return True
    now = loop.controller.pid(job.basis.tuning, job.basis.values)
    return now is not None and all(map(same, astuple(now), astuple(then.pid())))


def record_of(reader: LoopReader, polls: Sequence[Poll]) -> Record:
    """The polls up to the first one that is faulty, or not in automatic."""
    rows = []
    for poll in polls:
        if not _in_automatic(reader, poll):
            break
        status = reader.status(poll)
        rows.append((poll.time - polls[0].time, status.op, status.pv, status.sp))
    return Record(*np.array(rows).reshape(-1, 4).T)


async def watch_block(reader: LoopReader, scan_time: float) -> Record:
    """A block that has just been handed its loop back, and so has an error to work on."""
    wanted = math.ceil(WATCHED_SCANS * max(1.0, scan_time / reader.loop.settings.sample_time))
    polls: list[Poll] = []
    with suppress(LinkDown), reader.subscribe() as samples:
        while len(polls) < wanted and _in_automatic(reader, poll := await samples.next()):
            polls.append(poll)
    return record_of(reader, polls)


def _in_automatic(reader: LoopReader, poll: Poll) -> bool:
    return not poll.faults and reader.status(poll).mode in (Mode.AUTO, Mode.CASCADE)
