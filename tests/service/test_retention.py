"""Retention, on the stored database, whose jobs are all in the past."""

import asyncio

import pytest

from edgetune.service.errors import NotFound
from edgetune.service.storage import audit, retention
from tests.fixtures.version_1 import facts, site_as_stored
from tests.service.bench import virtual

JOBS = facts()["jobs"]
AT_ONCE = -365_000  # days: every job is older than this, whatever the clock says
ENDED = ("aborted", "rejected", "expired", "rolled_back", "applied")


def rows(db, *tables):
    return [list(map(tuple, db.execute(f"SELECT * FROM {table}"))) for table in tables]


def all_but_samples(db):
    return rows(db, "jobs", "proposals", "users", "journal", "audit")


@virtual
async def test_old_samples_go_and_nothing_else_does(tmp_path):
    site = site_as_stored(tmp_path)
    async with site.running() as bench:
        service, store = bench.service, bench.service.store
        await bench.after(await store.job(JOBS["probation"]), "probation")
        before = await store.read(all_but_samples)
        assert await retention.prune(store.database, AT_ONCE) > retention.BATCH
        assert await store.read(all_but_samples) == before
        assert (await store.read(audit.verify)).fault is None

        for name in ENDED[1:]:
            for read in (service.samples, service.study):
                with pytest.raises(NotFound, match="retention"):
                    await read(JOBS[name])
        assert not len(await service.samples(JOBS["aborted"]))
        assert len(await service.samples(JOBS["proposed"]))  # it is still open

        await service.roll_back(JOBS["applied"], "bob")
        assert site.parameters() == facts()["first_tuning"]


@pytest.mark.parametrize("days", [36_500, 1e300])
@virtual
async def test_younger_samples_stay(tmp_path, days):
    async with site_as_stored(tmp_path).running() as bench:
        assert await retention.prune(bench.service.store.database, days) == 0
        for name in ENDED:
            assert len(await bench.service.samples(JOBS[name]))


@virtual
async def test_pruning_outlives_a_database_that_refuses_writes(tmp_path, monkeypatch):
    monkeypatch.setattr(retention, "EVERY", 5.0)
    async with site_as_stored(tmp_path).running() as bench:
        database = bench.service.store.database
        database.writer.execute("PRAGMA query_only = ON")
        pruning = asyncio.create_task(retention.keep_pruning(database, AT_ONCE))
        await asyncio.sleep(2)
        assert len(await bench.service.samples(JOBS["aborted"]))
        database.writer.execute("PRAGMA query_only = OFF")
        await asyncio.sleep(5)
        assert not len(await bench.service.samples(JOBS["aborted"]))
        pruning.cancel()
