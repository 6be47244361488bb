"""Starting on a database that is empty, or whose write-ahead log is damaged."""

import shutil
from contextlib import asynccontextmanager, closing

import httpx
import pytest
from structlog.testing import capture_logs

from edgetune.service.config.loader import parse_config
from edgetune.service.storage import audit, journal, salvage, users
from edgetune.service.storage.database import FILE_NAME, Database, connect, transaction
from edgetune.web.server import running
from tests.cli.test_backup import Box
from tests.fixtures.version_1 import site_as_stored
from tests.service.bench import virtual

WAL = f"{FILE_NAME}-wal"
HEADER, FRAME = 32, 24 + 4096  # bytes


def note(db, text="x"):
    with transaction(db):
        audit.append(db, audit.Event("ann", "note", detail={"text": text}))


def crash(live, folder):
    """The files as a killed process leaves them."""
    folder.mkdir(exist_ok=True)
    for name in (FILE_NAME, WAL):
        shutil.copyfile(live / name, folder / name)


@pytest.fixture
def box(tmp_path):
    """Killed while it held RUNNING, whose journal entry is only in the log, after other frames."""
    box, live = Box(tmp_path / "box"), tmp_path / "live"
    box.site = site_as_stored(box.data)
    site_as_stored(live)
    with closing(connect(live)) as db:
        [entry] = db.execute("SELECT * FROM journal WHERE loop = 'RUNNING'").fetchall()
        journal.delete(db, "RUNNING")
        db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        note(db)
        db.execute("INSERT INTO journal VALUES (?, ?)", tuple(entry))
        for _ in range(3):
            note(db)
        crash(live, box.data)
    return box


def flip(file, place):
    data = bytearray(file.read_bytes())
    data[place] ^= 0xFF
    file.write_bytes(data)


def blank(file, start, end):
    data = bytearray(file.read_bytes())
    data[start:end] = bytes(end - start)
    file.write_bytes(data)


def cut(file, count):
    file.write_bytes(file.read_bytes()[:-count])


BAD_LOGS = {
    "magic": lambda data: flip(data / WAL, 0),
    "page size": lambda data: flip(data / WAL, 10),
    "header's salt": lambda data: flip(data / WAL, 17),
    "blank header": lambda data: blank(data / WAL, 0, HEADER),
    "a page": lambda data: flip(data / WAL, HEADER + 2000),
    "a frame's salt": lambda data: flip(data / WAL, HEADER + FRAME + 9),
    "blank frame": lambda data: blank(data / WAL, HEADER + FRAME, HEADER + 2 * FRAME),
}
LOST_FILES = {
    "empty": lambda data: ((data / FILE_NAME).write_bytes(b""), (data / WAL).unlink()),
    "empty beside a log": lambda data: (data / FILE_NAME).write_bytes(b""),
    "missing beside a log": lambda data: (data / FILE_NAME).unlink(),
}
DAMAGE = BAD_LOGS | LOST_FILES
NORMAL = {
    "killed": lambda data: None,
    "last frame cut short": lambda data: cut(data / WAL, 1000),
    "last frame torn": lambda data: flip(data / WAL, -1000),
    "log's header cut short": lambda data: (data / WAL).write_bytes(bytes(20)),
    "first start": shutil.rmtree,
}


def files(folder):
    return {
        name: (folder / name).read_bytes() for name in (FILE_NAME, WAL) if (folder / name).exists()
    }


def result(db):
    return [entry for entry in audit.entries(db) if entry.action == "database.damaged"]


@pytest.mark.parametrize("kind", DAMAGE)
def test_damage_is_kept_and_audited_once(box, kind):
    DAMAGE[kind](box.data)
    found = files(box.data)
    for _ in range(2):
        with box.db() as db, box.db():
            [entry], [damage] = result(db), salvage.on_record(box.data)
            assert entry.detail == {"finding": damage.finding, "kept": damage.kept.name}
            assert files(damage.kept) == found
            assert db.execute("PRAGMA integrity_check").fetchone()[0] == "ok"
            assert db.execute("PRAGMA journal_mode").fetchone()[0] == "wal"


@pytest.mark.parametrize("kind", BAD_LOGS)
@virtual
async def test_a_loop_is_restored_from_the_frames_beyond_the_damage(box, kind):
    BAD_LOGS[kind](box.data)
    assert box.site.plc.read("RUNNING.Manual")
    async with box.site.running():
        assert not box.site.plc.read("RUNNING.Manual")


def test_whichever_frame_is_damaged_the_database_opens_sound(box, tmp_path):
    frames = (box.data / WAL).stat().st_size // FRAME
    for frame in range(frames - 1):
        crash(box.data, folder := tmp_path / str(frame))
        flip(folder / WAL, HEADER + frame * FRAME + 2000)
        with closing(connect(folder)) as db:
            note(db)
            assert len(result(db)) == 1, frame
            assert db.execute("PRAGMA integrity_check").fetchone()[0] == "ok"


@pytest.mark.parametrize("kind", NORMAL)
def test_what_a_crash_or_a_first_start_leaves_is_no_damage(box, kind):
    NORMAL[kind](box.data)
    with box.db() as db:
        note(db)
        with box.db():
            assert (result(db), salvage.on_record(box.data)) == ([], [])


def test_a_log_that_has_started_again_or_holds_a_rollback_is_no_damage(tmp_path):
    with closing(connect(tmp_path)) as db:
        note(db, "x" * 100_000)
        db.execute("PRAGMA wal_checkpoint(RESTART)")
        note(db)
        db.executescript("PRAGMA cache_size = 1; BEGIN")
        audit.append(db, audit.Event("ann", "note", detail={"text": "x" * 200_000}))
        db.rollback()
        note(db)
        assert salvage.find(tmp_path / FILE_NAME) is None


def test_a_database_in_use_is_never_replaced(tmp_path):
    with closing(connect(tmp_path)) as db:
        note(db)
        flip(tmp_path / WAL, 0)
        size = (tmp_path / WAL).stat().st_size
        assert salvage.salvage(tmp_path / FILE_NAME)
        assert (tmp_path / WAL).stat().st_size == size


async def test_damage_is_reported_though_no_copy_can_be_kept(box, monkeypatch):
    def full(**_):
        raise OSError("the disk is full")

    monkeypatch.setattr(salvage, "mkdtemp", full)
    BAD_LOGS["a page"](box.data)
    with closing(Database(box.data)) as database:
        [damage] = await database.damage()
        assert "No copy could be kept" in str(damage)


@asynccontextmanager
async def client(data):
    config = parse_config({"service": {"listen": "127.0.0.1:0", "data_dir": str(data)}}, data)
    async with running(config) as server:
        add = lambda db: users.add(db, "watcher", users.Role.VIEWER, "test")  # noqa: E731
        headers = {"Authorization": f"Bearer {await server.service.store.database.write(add)}"}
        async with httpx.AsyncClient(
            base_url=server.url, headers=headers, trust_env=False, timeout=60
        ) as http:
            yield http


@pytest.mark.parametrize("tools_first", [False, True])
@pytest.mark.parametrize("kind", ["a page", "empty beside a log"])
async def test_the_service_says_it_until_the_copy_is_moved(box, tmp_path, kind, tools_first):
    DAMAGE[kind](box.data)
    if tools_first:
        assert "database is damaged" in box.run("backup", tmp_path).output
        added = box.run("user", "add", "new", "--role=viewer", "--json")
        assert ("damaged-" in added.stderr, added.stdout[0]) == (True, "{")
        assert "damaged-" in box.result("backup", tmp_path)["warnings"][0]
    with capture_logs() as log:
        async with client(box.data) as http:
            health = (await http.get("/healthz?ready=true")).json()
            assert health == {"alive": True, "ready": True, "store_faults": ["damaged"]}
            assert 'edgetune_store_faults{kind="damaged"} 1.0' in (await http.get("/metrics")).text

            [damage] = salvage.on_record(box.data)
            damage.kept.rename(tmp_path / "seen")
            assert (await http.get("/healthz")).json() == {"alive": True, "ready": True}
            assert 'edgetune_store_faults{kind="damaged"} 0.0' in (await http.get("/metrics")).text
    assert {
        "event": "the database was found damaged",
        "log_level": "error",
        "reason": str(damage),
    } in log


async def test_unreadable_jobs_are_listed_and_shown(box):
    with box.db() as db:
        db.execute("DELETE FROM journal")
        db.execute("UPDATE jobs SET document = substr(document, 2)")
    async with client(box.data) as http:
        jobs = (await http.get("/api/v1/jobs")).raise_for_status().json()
        assert len(jobs) > 5
        for job in jobs:
            assert "cannot be read" in job["reason"]
            for part in ("", "/report", "/record.csv"):
                assert (await http.get(f"/api/v1/jobs/{job['id']}{part}")).status_code < 500


@pytest.mark.parametrize("kind", ["a page", "empty beside a log"])
def test_a_restore_over_damage_warns_and_keeps_the_files(box, tmp_path, kind):
    site_as_stored(tmp_path / "good")
    DAMAGE[kind](box.data)
    found = files(box.data)
    done = box.result("restore", tmp_path / "good" / FILE_NAME)
    assert "replaced database is damaged" in done["warnings"][0]
    assert files(box.data / done["kept"]) == found
