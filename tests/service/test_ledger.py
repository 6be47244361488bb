"""Writes that can never succeed, documents that cannot be stored, and jobs that cannot be read."""

import asyncio
import json
import math
from contextlib import asynccontextmanager, closing
from functools import partial

import pytest
from structlog.testing import capture_logs

from edgetune.service import audit, journal, store, tape
from edgetune.service.database import FILE_NAME, Database, connect
from edgetune.service.documents import Curve, Job, State, Study, Wishes
from edgetune.service.errors import Invalid, StoreError
from edgetune.service.ledger import RETRY_DELAY, Ledger, event
from edgetune.service.metrics import StoreFault
from edgetune.service.service import new_job
from tests.fixtures.version_1 import facts, site_as_stored
from tests.service.bench import virtual

JOBS = facts()["jobs"]
SURROGATE = "a\ud800b"


@pytest.fixture
def folder(tmp_path):
    site_as_stored(tmp_path)
    return tmp_path


@asynccontextmanager
async def opened(folder):
    with closing(Database(folder)) as database:
        ledger = Ledger(database)
        await ledger.load()
        yield ledger
        await ledger.close()


def errors(log):
    return [line for line in log if line["log_level"] == "error"]


def actions(db, count):
    return [entry.action for entry in reversed(audit.page(db, count))]


def damage(folder, job, document):
    with closing(connect(folder)) as db:
        db.execute("UPDATE jobs SET document = CAST(? AS TEXT) WHERE id = ?", (document, job))


HOPELESS = {
    "a bug": lambda db: 1 / 0,
    "a constraint": partial(tape.save, job="absent", first=0, raw=b""),
    "a missing table": lambda db: db.execute("DELETE FROM absent"),
    "a surrogate": partial(journal.close, loop=SURROGATE),
    "half done": lambda db: (db.execute("DELETE FROM journal"), 1 / 0),
}


@pytest.mark.parametrize("kind", HOPELESS)
@virtual
async def test_a_hopeless_write_takes_nothing_with_it(folder, kind):
    async with opened(folder) as ledger:
        job = await ledger.job(JOBS["running"])
        with capture_logs() as log:
            close = partial(journal.close, loop="RUNNING")
            ledger.update(job, HOPELESS[kind], close, state=State.ABORTED)
            await ledger.commit(event("ann", "later", job))
        assert len(errors(log)) == 1
        assert await ledger.database.writable()
        assert (await ledger.faults())[StoreFault.LOST_WRITE] == 1
        db = ledger.database.reader
        assert store.load_job(db, job.id).state is State.ABORTED
        assert [loop for (loop,) in db.execute("SELECT loop FROM journal")] == ["STUCK"]
        assert actions(db, 2) == ["database.write_dropped", "later"]


@virtual
async def test_a_hopeless_promise_fails_whole_and_alone(folder):
    async with opened(folder) as ledger:
        job = await ledger.job(JOBS["proposed"])
        failed, other = await asyncio.gather(
            ledger.promise(job, HOPELESS["a constraint"], state=State.APPLYING),
            ledger.commit(event("ann", "other", job)),
            return_exceptions=True,
        )
        assert (type(failed), other) == (StoreError, None)
        assert await ledger.job(job.id) == store.load_job(ledger.database.reader, job.id) == job


@virtual
async def test_a_job_whose_own_write_is_dropped_stays_true_in_memory(folder):
    async with opened(folder) as ledger:
        db = ledger.database.writer
        db.execute("CREATE TRIGGER no BEFORE UPDATE ON jobs BEGIN SELECT RAISE(ABORT, 'no'); END")
        job = ledger.update(await ledger.job(JOBS["probation"]), state=State.APPLIED)
        await ledger.commit()
        assert (await ledger.job(job.id)).state is State.APPLIED
        db.execute("DROP TRIGGER no")
        await ledger.promise(job, state=State.ROLLED_BACK)
        assert (await ledger.job(job.id)).state is State.ROLLED_BACK


@virtual
async def test_it_is_not_writable_while_a_write_waits_for_room_though_a_small_one_fits(folder):
    async with opened(folder) as ledger:
        database = ledger.database
        database.writer.execute("PRAGMA max_page_count = 1")  # stops the file at its present size
        ledger.note(partial(tape.save, job=JOBS["running"], first=10**6, raw=bytes(48 * 10**5)))
        await asyncio.sleep(RETRY_DELAY / 2)
        assert not await database.writable()
        database.writer.execute("PRAGMA max_page_count = 1000000")
        assert len(await ledger.read(partial(tape.load, job=JOBS["running"]))) == 10**5
        assert await database.writable()
        assert not any((await ledger.faults()).values())


@virtual
async def test_a_corrupt_table_spares_the_others_and_is_not_called_writable(folder):
    with closing(connect(folder)) as db:
        [page] = db.execute("SELECT rootpage FROM sqlite_master WHERE name = 'audit'").fetchone()
    with (folder / FILE_NAME).open("r+b") as file:
        file.seek((page - 1) * 4096)
        file.write(b"\xff" * 4096)
    async with opened(folder) as ledger:
        job = await ledger.job(JOBS["running"])
        ledger.update(job, event("ann", "job.aborted", job), state=State.ABORTED)
        assert (await ledger.read(partial(store.load_job, job_id=job.id))).state is State.ABORTED
        assert not await ledger.database.writable()


UNSTORABLE = {
    "infinity": lambda job: {"site": job.site.but(op_limits=(-math.inf, math.inf))},
    "nan": lambda job: {"model": job.model.but(delay=math.nan)},
    "proposal": lambda job: {"proposal": job.proposal.but(digest="x", probation=math.inf)},
    "by hand": lambda job: {"by_hand": {"SP": math.nan, "Mode": "auto"}},
    "surrogate": lambda job: {"reason": SURROGATE},
    "nested surrogate": lambda job: {"basis": job.basis.but(addresses={SURROGATE: SURROGATE})},
}


@pytest.mark.parametrize("kind", UNSTORABLE)
@virtual
async def test_an_unstorable_promise_changes_nothing(folder, kind):
    async with opened(folder) as ledger:
        job, db = await ledger.job(JOBS["proposed"]), ledger.database.reader
        before = await ledger.jobs(100, None, None, ()), actions(db, 1)
        for each in (job, new_job(None, None, Wishes(), "ann")):
            with pytest.raises(Invalid, match="cannot be stored"):
                await ledger.promise(each, event("ann", "x", job), **UNSTORABLE[kind](job))
        assert (await ledger.jobs(100, None, None, ()), actions(db, 1)) == before
        assert await ledger.database.writable()


@pytest.mark.parametrize("kind", UNSTORABLE)
@virtual
async def test_an_unstorable_update_keeps_the_state_and_all_else_that_it_can(folder, kind):
    async with opened(folder) as ledger:
        old = await ledger.job(JOBS["applied"])
        job = ledger.update(old, state=State.NEEDS_ATTENTION, **UNSTORABLE[kind](old))
        assert job == await ledger.read(partial(store.load_job, job_id=job.id))
        assert job == await ledger.job(job.id) == Job.model_validate_json(job.model_dump_json())
    assert (job.state, job.basis.tuning) == (State.NEEDS_ATTENTION, old.basis.tuning)
    assert (job.site, job.model, job.proposal) == (old.site, old.model, old.proposal)
    assert (job.warnings != old.warnings) == (kind in ("infinity", "nan", "proposal"))
    assert job.by_hand == ({"SP": "nan", "Mode": "auto"} if kind == "by hand" else {})


@virtual
async def test_an_unstorable_proposal_is_refused_and_no_infinity_stays_in_memory(folder):
    async with opened(folder) as ledger:
        job = await ledger.job(JOBS["proposed"])
        ledger.show(job, progress=math.nan)
        assert await ledger.job(job.id) == job
        job = ledger.update(job, noise=math.inf, **UNSTORABLE["proposal"](job))
        assert (job.state, job.noise, "proposal" in job.reason) == (State.REFUSED, None, True)


@virtual
async def test_studies_and_audit_entries_read_back(folder):
    async with opened(folder) as ledger:
        job = await ledger.job(JOBS["proposed"])
        study = Study(measured=Curve(time=(0,), pv=(0,), op=(0,)), fitted=(math.inf,))
        await ledger.commit(
            partial(store.save_study, job_id=job.id, study=study),
            event(SURROGATE, "x", job, old={SURROGATE: [math.nan, -math.inf, 1.0]}),
        )
        db = ledger.database.reader
        assert db.execute("SELECT * FROM studies WHERE job = ?", (job.id,)).fetchone() is None
        [entry] = audit.page(db, 1)
        assert (entry.who, entry.detail) == (
            r"a\ud800b",
            {"old": {r"a\ud800b": ["nan", "-inf", 1]}},
        )
        assert audit.verify(db).fault is None

        ledger.database.writer.execute("UPDATE studies SET document = '{}'")
        assert store.load_study(db, JOBS["applied"]) is None


@pytest.mark.parametrize("document", [b'{"id": "x", "basis": {"tuning": {"p": 1.5', b"\xff\xfe"])
@pytest.mark.parametrize(
    ("name", "state"), [("probation", State.NEEDS_ATTENTION), ("applied", State.APPLIED)]
)
@virtual
async def test_an_unreadable_job_has_a_stand_in_and_keeps_its_text(folder, name, state, document):
    with closing(connect(folder)) as db:
        loop = store.load_job(db, JOBS[name]).loop
    damage(folder, JOBS[name], document)
    with capture_logs() as log:
        async with opened(folder) as ledger:
            job = await ledger.job(JOBS[name])
            assert (job.loop, job.state, "cannot be read" in job.reason) == (loop, state, True)
            assert (job.id in ledger.open) == (state is State.NEEDS_ATTENTION)
            assert len(await ledger.jobs(100, None, None, ())) == len(JOBS)
            for each in State:
                listed = await ledger.jobs(100, None, None, (each,))
                assert (job in listed) == (each is state)

            ledger.update(ledger.update(job, state=State.ABORTED), reason="Acknowledged.")
            trail = await ledger.read(partial(audit.page, limit=1000, job=job.id))
    [kept] = [entry.detail["document"] for entry in trail if entry.action == "job.unreadable"]
    assert kept == document.decode(errors="backslashreplace")
    assert [line["job"] for line in errors(log)] == [job.id]


@virtual
async def test_an_unreadable_job_stops_no_other_loop_from_being_restored(tmp_path):
    site = site_as_stored(tmp_path)
    with closing(connect(tmp_path)) as db:
        document = json.loads(store.load_job(db, JOBS["proposed"]).model_dump_json())
    document["site"]["op_limits"] = [None, None]
    damage(tmp_path, JOBS["proposed"], json.dumps(document))
    async with site.running() as bench:
        assert not site.plc.read("RUNNING.Manual")
        assert bench.service.needing_attention()["WAITING"].id == JOBS["proposed"]
        assert (await bench.service.acknowledge(JOBS["proposed"], "bob")).state is State.ABORTED
