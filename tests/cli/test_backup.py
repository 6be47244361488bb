"""`edgetune backup` and `edgetune restore`."""

import asyncio
import json
import os
import sqlite3
import sys
from contextlib import closing
from pathlib import Path
from zipfile import ZipFile

import pytest
from typer.testing import CliRunner

from edgetune.cli.main import app
from edgetune.service.documents import State
from edgetune.service.runtime.virtual_time import run_in_virtual_time
from edgetune.service.storage import audit, job_queries, journal, users
from edgetune.service.storage.database import FILE_NAME, connect, sole_use, transaction
from tests.fixtures.version_1 import DATABASE, facts, site_as_stored

JOBS = facts()["jobs"]
KEY = "pki/own/key.pem"


class Box:
    """A configuration file and its data folder."""

    def __init__(self, folder):
        folder.mkdir()
        self.config, self.data = folder / "edgetune.toml", folder / "data"
        self.config.write_text("[service]\n[loops.faulty]\n")

    def run(self, *arguments):
        return CliRunner().invoke(app, [*map(str, arguments), "--config", str(self.config)])

    def result(self, *arguments):
        done = self.run(*arguments, "--json")
        assert done.exit_code == 0, done.output
        return json.loads(done.stdout)

    def db(self):
        return closing(connect(self.data))

    def files(self):
        files = (path for path in self.data.rglob("*") if path.suffix in (".db", ".pem"))
        return {path: path.read_bytes() for path in files}


@pytest.fixture
def box(tmp_path):
    box = Box(tmp_path / "chaudière #1 100%")  # SQLite is given URIs
    box.site = site_as_stored(box.data)
    (box.data / KEY).parent.mkdir(parents=True)
    (box.data / KEY).write_text("key")
    return box


@pytest.fixture
def backup(box, tmp_path):
    """Made with two loops held, which the box has since let go of."""
    file = Path(box.result("backup", tmp_path)["file"])
    with box.db() as db:
        db.execute("DELETE FROM journal")
    return file


def table(db, name):
    return list(map(tuple, db.execute(f"SELECT * FROM {name}")))


def test_a_backup_moves_everything_to_a_new_box(box, backup, tmp_path):
    new = Box(tmp_path / "new")
    done = new.result("restore", backup)
    assert (done["jobs"], done["kept"], done["warnings"]) == (len(JOBS), None, [])
    assert (new.data / KEY).read_text() == "key"
    assert ZipFile(backup).read("edgetune.toml") == box.config.read_bytes()
    with box.db() as old, new.db() as restored:
        for name in ("users", "proposals", "studies", "samples"):
            assert table(restored, name) == table(old, name)
        assert job_queries.load_job(restored, JOBS["applied"]) == job_queries.load_job(
            old, JOBS["applied"]
        )
        assert table(restored, "audit")[:-1] == table(old, "audit")
        assert audit.page(restored, 1)[0].action == "database.restored"
        assert audit.verify(restored).fault is None
    if sys.platform != "win32":
        assert {path.stat().st_mode & 0o777 for path in (backup, new.data / KEY)} == {0o600}


def test_a_backup_is_made_beside_a_writer_and_holds_what_it_had_committed(box, tmp_path):
    with sole_use(box.data), box.db() as db:
        with transaction(db):
            users.add(db, "committed", users.Role.VIEWER, "test")
        with transaction(db):
            users.add(db, "under way", users.Role.VIEWER, "test")
            box.result("backup", tmp_path / "online.zip")
    new = Box(tmp_path / "new")
    new.result("restore", tmp_path / "online.zip")
    names = {user["name"] for user in new.result("user", "list")}
    assert names - facts()["tokens"].keys() == {"committed"}


def test_a_restored_database_makes_the_service_write_nothing_unasked(box, backup):
    settled = box.result("restore", backup)["settled"]
    assert {name: settled[job] for name, job in JOBS.items() if job in settled} == {
        "from_a_file": "expired",
        "proposed": "expired",
        "probation": "applied",
        "needs_attention": "needs_attention",
        "running": "needs_attention",
    }

    async def serve():
        async with box.site.running() as bench:
            await asyncio.sleep(60)
            assert bench.service.needing_attention().keys() == {"STUCK", "RUNNING"}
            assert not box.site.plc.writes
            assert (await bench.service.acknowledge(JOBS["running"], "bob")).state is State.ABORTED
            await bench.service.roll_back(JOBS["applied"], "bob")

    run_in_virtual_time(serve())
    assert box.site.parameters() == facts()["first_tuning"]


def test_a_restore_revives_no_token_and_can_be_undone(box, backup):
    box.result("user", "revoke", "ann")
    head = box.result("audit", "verify")["head"]
    kept = Path(box.result("restore", backup)["kept"])
    with box.db() as db:
        assert users.TokenAuthenticator(db).identify(facts()["tokens"]["ann"]) is None
        assert audit.page(db, 1)[0].detail["replaced_trail"] == head

    box.result("restore", kept / FILE_NAME)
    with box.db() as db:
        assert head in {entry.hash for entry in audit.entries(db)}
    assert (box.data / KEY).read_text() == "key"


def test_a_damaged_database_is_not_backed_up_but_is_replaced(box, backup, tmp_path):
    whole = (box.data / FILE_NAME).read_bytes()
    (box.data / FILE_NAME).write_bytes(whole[:20_000] + bytes(len(whole) - 20_000))
    refused = box.run("backup", tmp_path / "damaged.zip")
    assert (refused.exit_code, "no backup was made" in refused.output) == (1, True)
    assert {path.name for path in tmp_path.iterdir()} == {backup.name, box.config.parent.name}

    assert "damaged" in box.result("restore", backup)["warnings"][0]
    assert box.result("audit", "verify")["intact"]


def zipped(file, members):
    with ZipFile(file, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def altered(file, statement):
    file.write_bytes(DATABASE.read_bytes())
    with closing(sqlite3.connect(file)) as db:
        db.executescript(statement)


def flipped(data):
    middle = len(data) // 2
    return data[:middle] + bytes([data[middle] ^ 0xFF]) + data[middle + 1 :]


UNUSABLE = {
    "missing": (lambda file, good: None, 2, "there is no file"),
    "empty": (lambda file, good: file.touch(), 2, "not edgetune's"),
    "text": (lambda file, good: file.write_text("notes " * 50), 2, "not a database"),
    "cut short": (lambda file, good: file.write_bytes(good[:9000]), 2, "not a usable backup"),
    "a bad byte": (lambda file, good: file.write_bytes(flipped(good)), 2, "not a usable backup"),
    "another zip": (lambda file, good: zipped(file, {"a.txt": "a"}), 2, "holds no edgetune.db"),
    "half a database": (
        lambda file, good: zipped(file, {FILE_NAME: DATABASE.read_bytes()[:50_000]}),
        2,
        "not a usable backup",
    ),
    "bad jobs": (
        lambda file, good: altered(file, "UPDATE jobs SET document = '{}'"),
        2,
        "jobs cannot be read",
    ),
    "newer": (lambda file, good: altered(file, "PRAGMA user_version = 999"), 1, "upgrade edgetune"),
}


@pytest.mark.parametrize("kind", UNUSABLE)
def test_an_unusable_backup_changes_nothing(box, backup, tmp_path, kind):
    make, code, cause = UNUSABLE[kind]
    make(tmp_path / "bad", backup.read_bytes())
    before = box.files()
    done = box.run("restore", tmp_path / "bad")
    assert (done.exit_code, cause in done.output) == (code, True), done.output
    assert box.files() == before


def test_a_backup_with_a_broken_trail_is_restored_with_a_warning(box, backup, tmp_path):
    altered(tmp_path / "edited.db", "DROP TRIGGER audit_no_update; UPDATE audit SET who = 'x'")
    assert "entry 1 was altered" in box.result("restore", tmp_path / "edited.db")["warnings"][0]


def test_nothing_is_restored_under_a_service_or_over_a_held_loop(box):
    with sole_use(box.data):
        assert "already using" in box.run("restore", DATABASE).output
    done = box.run("restore", DATABASE)
    assert (done.exit_code, "not finished handing back" in done.output) == (1, True)
    with box.db() as db:
        assert journal.unfinished(db)


def test_a_restore_that_fails_half_way_puts_everything_back(box, backup, monkeypatch):
    def rename(source, target):
        if source.name == "pki" and source.parent != box.data and not failures:
            failures.append(source)
            raise OSError("the disk has gone")
        os.rename(source, target)  # noqa: PTH104

    before, failures = box.files(), []
    monkeypatch.setattr(Path, "rename", rename)
    assert "nothing was restored" in box.run("restore", backup).output
    assert box.files() == before


def test_a_backup_overwrites_nothing_and_names_what_is_missing(box, backup, tmp_path):
    before = backup.read_bytes()
    assert "overwrites nothing" in box.run("backup", backup).output
    assert backup.read_bytes() == before
    assert "there is no folder" in box.run("backup", tmp_path / "absent" / "a.zip").output
    empty = Box(tmp_path / "empty")
    assert "there is no database" in empty.run("backup", tmp_path).output
    assert not empty.data.exists()


@pytest.mark.skipif(sys.platform == "win32" or os.geteuid() != 0, reason="only root changes owners")
@pytest.mark.parametrize("command", [("restore", DATABASE), ("user", "add", "a", "--role=viewer")])
def test_what_root_makes_belongs_to_the_owner_of_the_folder(tmp_path, command):
    box = Box(tmp_path / "box")
    box.data.mkdir()
    os.chown(box.data, 4321, 4321)
    box.result(*command)
    assert {path.stat().st_uid for path in box.data.iterdir()} == {4321}


def test_a_restore_names_the_newer_jobs_that_bear_on_a_loop(box, tmp_path):
    """The older database lacks two jobs, has one still proposed, and one not yet rolled back."""
    altered(
        older := tmp_path / "older.db",
        f"""DELETE FROM journal;
        CREATE TEMP TABLE gone AS SELECT id FROM jobs WHERE state IN ('applied', 'needs_attention');
        DELETE FROM proposals WHERE job IN gone;
        DELETE FROM jobs WHERE id IN gone;
        UPDATE jobs SET state = 'proposed', document = json_set(document, '$.state', 'proposed')
            WHERE id = '{JOBS["probation"]}';
        UPDATE jobs SET state = 'applied', document = json_set(document, '$.state', 'applied')
            WHERE id = '{JOBS["rolled_back"]}'""",
    )
    with box.db() as db:
        db.execute("DELETE FROM journal")
        names = ("rolled_back", "applied", "probation", "needs_attention")
        jobs = {name: job_queries.load_job(db, JOBS[name]) for name in names}
    done = box.result("restore", older)
    dropped = {each["job"]: each for each in done["dropped"]}
    assert dropped.keys() == {job.id for job in jobs.values()}
    said = {}
    for name, job in jobs.items():
        [said[name]] = [text for text in done["warnings"] if f"{job.id} on {job.loop}" in text]
    assert jobs["needs_attention"].reason in said["needs_attention"]
    for name in ("applied", "probation"):
        old = jobs[name].basis.tuning
        assert list(dropped[JOBS[name]]["old"].values()) == list(old.values())
        assert (
            f"Old values: {jobs[name].proposal.parameters['p'].name} = {old['p']:.7g}" in said[name]
        )
    with box.db() as db:
        assert audit.page(db, 1)[0].detail["dropped"] == done["dropped"]


def test_a_restore_of_the_latest_backup_drops_nothing(box, backup):
    done = box.result("restore", backup)
    assert (done["dropped"], done["warnings"]) == ([], [])


@pytest.mark.parametrize("name", ["applied", "running"])
def test_an_unreadable_job_is_named_and_stops_neither_backup_nor_restore(box, tmp_path, name):
    with box.db() as db:
        broken = "json_set(document, '$.site.op_limits[0]', NULL)"
        query = f"UPDATE jobs SET document = {broken} WHERE id = ? RETURNING document"
        [[text]] = db.execute(query, (JOBS[name],)).fetchall()
    made, new = box.result("backup", tmp_path), Box(tmp_path / "new")
    done = new.result("restore", made["file"])
    assert made["warnings"] == done["warnings"]
    assert done["warnings"] == [f"the record of job {JOBS[name]} on {name.upper()} cannot be read"]
    with new.db() as db:
        kept = [entry.detail.get("document") for entry in audit.entries(db)]
        assert text in kept + [row[0] for row in db.execute("SELECT document FROM jobs")]


def test_an_unreadable_undo_record_flags_its_loop(box, tmp_path):
    with box.db() as db:
        db.execute("UPDATE journal SET document = '{' WHERE loop = 'RUNNING'")
    done = Box(tmp_path / "new").result("restore", box.result("backup", tmp_path)["file"])
    assert done["settled"][JOBS["running"]] == "needs_attention"
    assert "undo record of RUNNING" in done["warnings"][0]


@pytest.mark.parametrize("kind", ["empty", "text", "bad jobs", "newer"])
def test_what_could_not_be_restored_is_not_backed_up(box, tmp_path, kind):
    (box.data / FILE_NAME).unlink()
    UNUSABLE[kind][0](box.data / FILE_NAME, b"")
    assert box.run("backup", tmp_path / "a.zip").exit_code == 1
    assert not (tmp_path / "a.zip").exists()
