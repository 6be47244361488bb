"""Writes that can never succeed, documents that cannot be stored, and jobs that cannot be read."""

import asyncio
import json
import math
from contextlib import asynccontextmanager, closing
from functools import partial

import pytest
from structlog.testing import capture_logs

from edgetune.service.analysis.pipeline import AnalysisResult
from edgetune.service.analysis.proposal import with_stored_study
from edgetune.service.documents import Curve, Job, State, Study, TuningOptions, new_job
from edgetune.service.errors import Invalid, StoreError
from edgetune.service.lifecycle import Event
from edgetune.service.runtime.metrics import StoreFault
from edgetune.service.storage import audit, job_queries, journal, samples
from edgetune.service.storage.database import FILE_NAME, Database, connect
from edgetune.service.storage.job_store import RETRY_DELAY, JobStore, audited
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
        store = JobStore(database)
        await store.load()
        yield store
        await store.close()


def errors(log):
    return [line for line in log if line["log_level"] == "error"]


def actions(db, count):
    return [entry.action for entry in reversed(audit.page(db, count))]


def damage(folder, job, document):
    with closing(connect(folder)) as db:
        db.execute("UPDATE jobs SET document = CAST(? AS TEXT) WHERE id = ?", (document, job))


HOPELESS = {
    "a bug": lambda db: 1 / 0,
    "a constraint": partial(samples.save, job="absent", first=0, raw=b""),
    "a missing table": lambda db: db.execute("DELETE FROM absent"),
    "a surrogate": partial(journal.delete, loop=SURROGATE),
    "half done": lambda db: (db.execute("DELETE FROM journal"), 1 / 0),
}


@pytest.mark.parametrize("kind", HOPELESS)
@virtual
async def test_a_hopeless_write_takes_nothing_with_it(folder, kind):
    async with opened(folder) as store:
        job = await store.job(JOBS["running"])
        with capture_logs() as log:
            close = partial(journal.delete, loop="RUNNING")
            store.transition(job, Event.STOPPED, HOPELESS[kind], close)
            await store.write_now(audited("ann", "later", job))
        assert len(errors(log)) == 1
        assert await store.database.writable()
        assert (await store.faults())[StoreFault.LOST_WRITE] == 1
        db = store.database.reader
        assert job_queries.load_job(db, job.id).state is State.ABORTED
        assert [loop for (loop,) in db.execute("SELECT loop FROM journal")] == ["STUCK"]
        assert actions(db, 2) == ["database.write_dropped", "later"]


@virtual
async def test_a_hopeless_promise_fails_whole_and_alone(folder):
    async with opened(folder) as store:
        job = await store.job(JOBS["proposed"])
        failed, other = await asyncio.gather(
            store.transition_durably(job, Event.APPROVE, HOPELESS["a constraint"]),
            store.write_now(audited("ann", "other", job)),
            return_exceptions=True,
        )
        assert (type(failed), other) == (StoreError, None)
        assert await store.job(job.id) == job_queries.load_job(store.database.reader, job.id) == job


@virtual
async def test_a_job_whose_own_write_is_dropped_stays_true_in_memory(folder):
    async with opened(folder) as store:
        db = store.database.writer
        db.execute("CREATE TRIGGER no BEFORE UPDATE ON jobs BEGIN SELECT RAISE(ABORT, 'no'); END")
        job = store.transition(await store.job(JOBS["probation"]), Event.PROBATION_OVER)
        await store.write_now()
        assert (await store.job(job.id)).state is State.APPLIED
        db.execute("DROP TRIGGER no")
        await store.transition_durably(job, Event.ROLL_BACK)
        assert (await store.job(job.id)).state is State.APPLYING


@virtual
async def test_it_is_not_writable_while_a_write_waits_for_room_though_a_small_one_fits(folder):
    async with opened(folder) as store:
        database = store.database
        database.writer.execute("PRAGMA max_page_count = 1")  # stops the file at its present size
        store.write_later(
            partial(samples.save, job=JOBS["running"], first=10**6, raw=bytes(48 * 10**5))
        )
        await asyncio.sleep(RETRY_DELAY / 2)
        assert not await database.writable()
        database.writer.execute("PRAGMA max_page_count = 1000000")
        assert len(await store.read(partial(samples.load, job=JOBS["running"]))) == 10**5
        assert await database.writable()
        assert not any((await store.faults()).values())


@virtual
async def test_a_corrupt_table_spares_the_others_and_is_not_called_writable(folder):
    with closing(connect(folder)) as db:
        [page] = db.execute("SELECT rootpage FROM sqlite_master WHERE name = 'audit'").fetchone()
    with (folder / FILE_NAME).open("r+b") as file:
        file.seek((page - 1) * 4096)
        file.write(b"\xff" * 4096)
    async with opened(folder) as store:
        job = await store.job(JOBS["running"])
        store.transition(job, Event.STOPPED, audited("ann", "job.aborted", job))
        assert (
            await store.read(partial(job_queries.load_job, job_id=job.id))
        ).state is State.ABORTED
        assert not await store.database.writable()


UNSTORABLE = {
    "infinity": lambda job: {"site": job.site.replace(op_limits=(-math.inf, math.inf))},
    "nan": lambda job: {"model": job.model.replace(delay=math.nan)},
    "proposal": lambda job: {"proposal": job.proposal.replace(digest="x", probation=math.inf)},
    "by hand": lambda job: {"by_hand": {"SP": math.nan, "Mode": "auto"}},
    "surrogate": lambda job: {"reason": SURROGATE},
    "nested surrogate": lambda job: {"basis": job.basis.replace(addresses={SURROGATE: SURROGATE})},
}


@pytest.mark.parametrize("kind", UNSTORABLE)
@virtual
async def test_an_unstorable_promise_changes_nothing(folder, kind):
    async with opened(folder) as store:
        job, db = await store.job(JOBS["proposed"]), store.database.reader
        before = await store.jobs(100, None, None, ()), actions(db, 1)
        for each in (job, new_job(None, None, None, TuningOptions(), "ann")):
            with pytest.raises(Invalid, match="cannot be stored"):
                await store.transition_durably(
                    each,
                    Event.NO_TUNING if each is job else Event.READY,
                    audited("ann", "x", job),
                    **UNSTORABLE[kind](job),
                )
        assert (await store.jobs(100, None, None, ()), actions(db, 1)) == before
        assert await store.database.writable()


@pytest.mark.parametrize("kind", UNSTORABLE)
@virtual
async def test_an_unstorable_update_keeps_the_state_and_all_else_that_it_can(folder, kind):
    async with opened(folder) as store:
        old = await store.job(JOBS["applied"])
        job = store.transition(old, Event.GIVE_UP, **UNSTORABLE[kind](old))
        assert job == await store.read(partial(job_queries.load_job, job_id=job.id))
        assert job == await store.job(job.id) == Job.model_validate_json(job.model_dump_json())
    assert (job.state, job.basis.tuning) == (State.NEEDS_ATTENTION, old.basis.tuning)
    assert (job.site, job.model, job.proposal) == (old.site, old.model, old.proposal)
    assert (job.warnings != old.warnings) == (kind in ("infinity", "nan", "proposal"))
    assert job.by_hand == ({"SP": "nan", "Mode": "auto"} if kind == "by hand" else {})


@virtual
async def test_an_unstorable_proposal_is_refused_and_no_infinity_stays_in_memory(folder):
    async with opened(folder) as store:
        job = await store.job(JOBS["proposed"])
        store.set_progress(job, progress=math.nan)
        assert await store.job(job.id) == job
        job = store.update(job, noise=math.inf, **UNSTORABLE["proposal"](job))
        assert (job.state, job.noise, "proposal" in job.reason) == (State.REFUSED, None, True)


@virtual
async def test_studies_and_audit_entries_read_back(folder):
    async with opened(folder) as store:
        job = await store.job(JOBS["proposed"])
        study = Study(measured=Curve(time=(0,), pv=(0,), op=(0,)), fitted=(math.inf,))
        text = with_stored_study(AnalysisResult(study=study), block=None).study_json
        await store.write_now(
            partial(job_queries.save_study, job_id=job.id, text=text),
            audited(SURROGATE, "x", job, old={SURROGATE: [math.nan, -math.inf, 1.0]}),
        )
        db = store.database.reader
        assert db.execute("SELECT * FROM studies WHERE job = ?", (job.id,)).fetchone() is None
        [entry] = audit.page(db, 1)
        assert (entry.who, entry.detail) == (
            r"a\ud800b",
            {"old": {r"a\ud800b": ["nan", "-inf", 1]}},
        )
        assert audit.verify(db).fault is None

        store.database.writer.execute("UPDATE studies SET document = '{}'")
        assert job_queries.load_study(db, JOBS["applied"]) is None


@pytest.mark.parametrize("document", [b'{"id": "x", "basis": {"tuning": {"p": 1.5', b"\xff\xfe"])
@pytest.mark.parametrize(
    ("name", "state"), [("probation", State.NEEDS_ATTENTION), ("applied", State.APPLIED)]
)
@virtual
async def test_an_unreadable_job_has_a_stand_in_and_keeps_its_text(folder, name, state, document):
    with closing(connect(folder)) as db:
        loop = job_queries.load_job(db, JOBS[name]).loop
    damage(folder, JOBS[name], document)
    with capture_logs() as log:
        async with opened(folder) as store:
            job = await store.job(JOBS[name])
            assert (job.loop, job.state, "cannot be read" in job.reason) == (loop, state, True)
            assert (job.id in store.open) == (state is State.NEEDS_ATTENTION)
            assert len(await store.jobs(100, None, None, ())) == len(JOBS)
            for each in State:
                listed = await store.jobs(100, None, None, (each,))
                assert (job in listed) == (each is state)

            store.update(store.transition(job, Event.RECOVERED), reason="Acknowledged.")
            trail = await store.read(partial(audit.page, limit=1000, job=job.id))
    [kept] = [entry.detail["document"] for entry in trail if entry.action == "job.unreadable"]
    assert kept == document.decode(errors="backslashreplace")
    assert [line["job"] for line in errors(log)] == [job.id]


@virtual
async def test_an_unreadable_job_stops_no_other_loop_from_being_restored(tmp_path):
    site = site_as_stored(tmp_path)
    with closing(connect(tmp_path)) as db:
        document = json.loads(job_queries.load_job(db, JOBS["proposed"]).model_dump_json())
    document["site"]["op_limits"] = [None, None]
    damage(tmp_path, JOBS["proposed"], json.dumps(document))
    async with site.running() as bench:
        assert not site.plc.read("RUNNING.Manual")
        assert bench.service.needing_attention()["WAITING"].id == JOBS["proposed"]
        assert (await bench.service.acknowledge(JOBS["proposed"], "bob")).state is State.ABORTED
