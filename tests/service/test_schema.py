"""Migrations, and the promise that a version-1 database opens whole in every release."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from edgetune.service.documents import Proposal, State
from edgetune.service.errors import StoreError
from edgetune.service.storage import audit, journal, schema, users
from edgetune.service.storage.backup import as_it_is
from edgetune.service.storage.database import FILE_NAME, connect
from edgetune.web.report import render_report
from tests.fixtures.version_1 import DATABASE, facts, site_as_stored
from tests.service.bench import virtual

JOBS = facts()["jobs"]
NEXT = ("ALTER TABLE users ADD COLUMN shift TEXT", "CREATE TABLE shifts (name TEXT)")


def stored(query, *values):
    """Rows of the fixture itself, by none of today's code."""
    with as_it_is(DATABASE) as db:
        return db.execute(query, values).fetchall()


def assert_kept(text, document):
    """Later releases may add fields, but every stored one keeps its value."""

    def cut_to(old, new):
        if isinstance(old, dict):
            return {key: cut_to(value, new[key]) for key, value in old.items()}
        if isinstance(old, list):
            return [cut_to(*pair) for pair in zip(old, new, strict=True)]
        return new

    old = json.loads(text)
    assert cut_to(old, json.loads(document.model_dump_json())) == old


def layout(db):
    return sorted(tuple(row) for row in db.execute("SELECT type, name, sql FROM sqlite_master"))


def test_a_migrated_database_has_the_tables_of_a_new_one(tmp_path):
    """It fails if a released migration is edited."""
    assert stored("PRAGMA user_version") == [(1,)]
    site_as_stored(tmp_path / "old")
    with closing(connect(tmp_path / "old")) as old, closing(connect(tmp_path / "new")) as new:
        assert schema.version_of(old) == len(schema.MIGRATIONS)
        assert layout(old) == layout(new)


def test_version_1_keeps_its_users_proposals_and_journal(tmp_path):
    site_as_stored(tmp_path)
    with closing(connect(tmp_path)) as db:
        authenticator = users.TokenAuthenticator(db)
        known = {name: authenticator.identify(token) for name, token in facts()["tokens"].items()}
        roles = {name: user and user.role for name, user in known.items()}
        assert roles == {"vi": "viewer", "ann": "operator", "bob": "engineer", "gone": None}

        proposals = dict(db.execute("SELECT digest, document FROM proposals").fetchall())
        assert len(proposals) > len({job for (job,) in stored("SELECT job FROM proposals")})
        for digest, text in stored("SELECT digest, document FROM proposals"):
            assert_kept(text, Proposal.model_validate_json(proposals[digest]))

        entries = {entry.loop: entry for entry in journal.unfinished(db)}
        assert entries.keys() >= {"STUCK", "RUNNING"}
        for loop, text in stored("SELECT loop, document FROM journal"):
            assert_kept(text, entries[loop])


@virtual
async def test_version_1_is_read_whole_through_the_service(tmp_path):
    resumed = {JOBS[name] for name in ("running", "needs_attention", "probation")}
    async with site_as_stored(tmp_path).running() as bench:
        service = bench.service
        listed = {job.id: job for job in await service.store.jobs(100, None, None, ())}
        assert listed.keys() == set(JOBS.values())
        for job_id, text in stored("SELECT id, document FROM jobs"):
            job = listed[job_id]
            if job_id not in resumed:
                assert_kept(text, job)

            runs = stored("SELECT rows FROM samples WHERE job = ? ORDER BY first", job_id)
            samples = np.frombuffer(b"".join(run for (run,) in runs), "<f8").reshape(-1, 6)
            assert len(samples) or not job.model
            lines = "".join((await service.samples(job_id)).as_csv(job)).splitlines()[1:]
            served = [float(cell) for line in lines for cell in line.split(",")[:4]]
            np.testing.assert_array_equal(served, samples[:, :4].ravel())

            study = await service.study(job_id) if job.model else None
            for (text,) in stored("SELECT document FROM studies WHERE job = ?", job_id):
                assert_kept(text, study)
            assert job_id in render_report(job, study)

        trail = await service.store.read(lambda db: list(audit.entries(db)))
        verdict = await service.store.read(audit.verify)
    seals = [seal for (seal,) in stored("SELECT hash FROM audit ORDER BY seq")]
    assert [entry.hash for entry in trail[: len(seals)]] == seals
    assert verdict.fault is None
    assert verdict.entries > len(seals) > 50  # today's entries chain on to the old ones


@virtual
async def test_what_version_1_left_open_is_carried_on(tmp_path):
    site = site_as_stored(tmp_path)
    assert site.plc.read("RUNNING.Manual")
    async with site.running() as bench:
        service = bench.service
        assert not site.plc.read("RUNNING.Manual")
        for name in ("running", "needs_attention"):
            assert (await service.store.job(JOBS[name])).state is State.ABORTED

        watched = await bench.after(await service.store.job(JOBS["probation"]), State.PROBATION)
        assert watched.state is State.APPLIED

        assert site.parameters() != facts()["first_tuning"]
        await service.roll_back(JOBS["applied"], "bob")
        assert site.parameters() == facts()["first_tuning"]

        waiting = await bench.approve(await service.store.job(JOBS["proposed"]))
        assert site.plc.read("WAITING.Kp") == waiting.proposal.writes.p

        again = await service.propose(JOBS["rejected"], {"ms": 1.3}, None, "ann")
        assert again.state is State.PROPOSED


def test_a_later_migration_runs_once(tmp_path, monkeypatch):
    site_as_stored(tmp_path)
    monkeypatch.setattr(schema, "MIGRATIONS", (*schema.MIGRATIONS, NEXT))
    for _ in range(2):
        with closing(connect(tmp_path)) as db:
            assert schema.version_of(db) == len(schema.MIGRATIONS)
            assert len(db.execute("SELECT shift FROM users").fetchall()) == 4


def test_a_migration_that_fails_leaves_the_database_as_it_was(tmp_path, monkeypatch):
    site_as_stored(tmp_path)
    monkeypatch.setattr(schema, "MIGRATIONS", (*schema.MIGRATIONS, (*NEXT, "DROP TABLE absent")))
    with pytest.raises(StoreError, match="absent"):
        connect(tmp_path)
    with as_it_is(tmp_path / FILE_NAME) as db, as_it_is(DATABASE) as original:
        assert (schema.version_of(db), layout(db)) == (1, layout(original))


def test_a_newer_database_is_refused_untouched(tmp_path):
    site_as_stored(tmp_path)
    file, newer = tmp_path / FILE_NAME, len(schema.MIGRATIONS) + 1
    with closing(sqlite3.connect(file)) as db:
        db.execute(f"PRAGMA user_version = {newer}")
    before = file.read_bytes()
    with pytest.raises(StoreError, match=f"schema version {newer}.*upgrade edgetune"):
        connect(tmp_path)
    assert file.read_bytes() == before


def test_a_file_that_is_no_database_is_refused_untouched(tmp_path):
    (tmp_path / FILE_NAME).write_text("notes " * 100)
    with pytest.raises(StoreError, match="not a database"):
        connect(tmp_path)
    assert (tmp_path / FILE_NAME).read_text() == "notes " * 100
