"""The link, the disk and the clock fail, seen from the PLC. The scenarios take turns."""

import asyncio
from datetime import UTC, datetime, timedelta
from functools import partial

import numpy as np
import pytest
import time_machine

from edgetune.experiments.protocol import Kind
from edgetune.service.documents import TESTING, State
from edgetune.service.errors import StoreError
from edgetune.service.storage import job_queries
from edgetune.service.storage.samples import TIME
from tests.hil.cases import SAMPLE, WATCHDOG, each_variant_of, outcomes, until


async def unconfirmed(case, *states):
    """Keep the link down until the job says so, and any watchdog has had its turn."""
    job = await case.after(*states)
    assert job.state is State.NEEDS_ATTENTION
    assert job.by_hand["mode"] == "auto"
    if case.loop.watchdog:
        case.expects_watchdog = True
        await until(lambda: case.watchdog_acted and not case.now.heartbeat)
        case.is_handed_back()
    return job


async def reset_during_a_setpoint_test(case):
    await case.under_way(Kind.SETPOINT)
    case.wire.fail("reset")
    await case.aborted("link to the PLC was lost")


async def silent_with_a_move_lost(case):
    await case.start()
    await until(lambda: case.now.manual)
    case.wire.fail("silent", on_write=f"{case.name}.ManualOP")
    job = await unconfirmed(case, *TESTING)
    assert case.now.manual == (not case.loop.watchdog)
    healed = case.now.time
    await case.wire.heal()
    await case.aborted("link to the PLC was lost")
    # The lost move is not sent again: only what was found is.
    written = [write.value for write in case.writes("ManualOP", since=healed)]
    assert written == pytest.approx([0] if case.loop.watchdog else [job.by_hand["output"], 0], 1e-4)


async def request_for_manual_delivered_late(case):
    """The network, not edgetune, holds it back until the watchdog has let go."""
    case.wire.fail("hold", on_write=f"{case.name}.Manual")
    await case.start()
    await unconfirmed(case, *TESTING)
    await case.wire.heal()
    assert case.plc.read(f"{case.name}.Manual")
    await case.aborted("link to the PLC was lost")


async def parameter_write_unanswered(case):
    await case.propose()
    case.wire.fail("mute", on_write=f"{case.name}.Ki", applied=True)
    await case.approve()
    job = await unconfirmed(case, State.APPLYING)
    assert list(job.by_hand.values())[:3] == pytest.approx(case.old)
    assert case.parameters not in (case.old, case.new)
    await case.wire.heal()
    await case.aborted("old values are confirmed")
    assert case.parameters == case.old


async def reset_and_refused_for_a_while(case):
    await case.under_way()
    case.wire.fail("refuse")
    await unconfirmed(case, *TESTING)
    await case.wire.heal()
    await case.aborted("link to the PLC was lost")


async def changed_while_the_link_was_down(case):
    await case.under_way()
    case.wire.fail("refuse")
    await unconfirmed(case, *TESTING)
    case.loop.operate(mode="manual", output=44)
    await case.wire.heal()
    task = case.service.supervisor(case.name).task
    await until(task.running.done)
    job = await case.job()
    assert (job.state, "left alone" in job.reason) == (State.NEEDS_ATTENTION, True), job.reason
    assert (case.now.manual, case.now.op) == (True, 44)


def fill_the_disk(case):
    db = case.service.store.database.writer
    db.execute("CREATE TABLE IF NOT EXISTS ballast (data)")
    db.execute("PRAGMA max_page_count = 1")  # which stops the file at its present size
    for table in ("audit", "journal"):  # and a page with room to spare must not let one through
        db.execute(
            f"CREATE TEMP TRIGGER {table}_is_heavy BEFORE INSERT ON {table} "
            "BEGIN INSERT INTO ballast VALUES (zeroblob(1000000)); END"
        )


def free_the_disk(case):
    db = case.service.store.database.writer
    db.executescript("DROP TRIGGER audit_is_heavy; DROP TRIGGER journal_is_heavy")
    db.execute("PRAGMA max_page_count = 1000000")


async def disk_full(case):
    await case.propose()
    proposed = case.job_id
    await case.under_way()
    await case.all_together(partial(fill_the_disk, case))
    try:
        await case.aborted("disk is full")
        written, tested = case.writes(), case.job_id
        with pytest.raises(StoreError, match="disk is full"):
            await case.start()
        with pytest.raises(StoreError, match="disk is full"):
            await case.service.approve(proposed, case.proposal.digest, "bob")
        assert case.writes() == written
    finally:
        await case.all_together(partial(free_the_disk, case))
    stored = await case.service.store.read(partial(job_queries.load_job, job_id=tested))
    assert stored.state is State.ABORTED


async def wall_clock_jumps(case):
    await case.propose()
    proposed = case.job_id
    await case.under_way()
    tape = await case.service.samples(case.job_id)
    for days in (-400, 800):
        await case.all_together(partial(WALL_CLOCK[0].shift, timedelta(days)))
        await asyncio.sleep(1.5)
    await case.service.abort(case.job_id, "cy")
    await case.aborted("Aborted by cy")
    assert np.diff(tape.rows()[:, TIME]) == pytest.approx(SAMPLE, abs=0.05)
    assert (await case.service.store.job(proposed)).state is State.PROPOSED


async def event_loop_stalls(case):
    await case.under_way()
    stall = asyncio.get_running_loop().stall
    await case.all_together(partial(stall, 0.8))
    await asyncio.sleep(1.0)
    assert (await case.job()).state is State.RUNNING  # that was only a hiccup
    await case.all_together(partial(stall, WATCHDOG + 1))
    woke = case.now.time
    case.expects_watchdog = True
    await case.aborted("stalled", "no answer")  # a request that was under way has timed out
    assert case.watchdog_acted == bool(case.loop.watchdog)
    moves = [write.value for write in case.writes("ManualOP", since=woke)]
    assert all(value == 0 or value == pytest.approx(50, abs=0.2) for value in moves)


WALL_CLOCK = []
SCENARIOS = [
    reset_and_refused_for_a_while,
    changed_while_the_link_was_down,
    disk_full,
    wall_clock_jumps,
    event_loop_stalls,
    reset_during_a_setpoint_test,
    silent_with_a_move_lost,
    request_for_manual_delivered_late,
    parameter_write_unanswered,
]


@pytest.fixture(scope="module")
def played(tmp_path_factory):
    with time_machine.travel(datetime.now(UTC)) as clock:
        WALL_CLOCK[:] = [clock]
        return outcomes(tmp_path_factory.mktemp("outages"), SCENARIOS, in_turn=True)


@each_variant_of(SCENARIOS)
def test_in_an_outage(played, name):
    if played[name]:
        raise played[name]
