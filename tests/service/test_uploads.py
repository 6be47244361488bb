"""Keeping uploads: their lifetime, their number, their worker and their length."""

import asyncio

import numpy as np
import pytest

from edgetune.service.analysis.trend_file import Block
from edgetune.service.analysis.worker import InlineWorker
from edgetune.service.errors import NotFound, Unavailable
from edgetune.service.jobs import upload_preview, uploads
from edgetune.trends.selection import Selection
from tests.service.bench import Site, virtual
from tests.trends.files import OP, PV, TIME, table


class Watched(InlineWorker):
    closed = 0

    def close(self):
        self.closed += 1


async def body():
    yield table().encode()


@pytest.fixture(autouse=True)
def worker(monkeypatch):
    worker = Watched()
    monkeypatch.setattr(uploads, "ProcessWorker", lambda: worker)
    return worker


@virtual
async def test_an_unused_upload_expires_and_its_worker_rests(tmp_path, worker):
    (tmp_path / "uploads").mkdir()
    (tmp_path / "uploads" / "from-a-crash.upload").touch()
    async with Site(tmp_path, {"sample_time": 10.0}).running() as bench:
        upload = await bench.service.uploads.receive("a.csv", body())
        worker.closed = 0
        await asyncio.sleep(2 * uploads.IDLE)
        assert worker.closed
        assert [path.stem for path in (tmp_path / "uploads").iterdir()] == [upload.id]
        await asyncio.sleep(uploads.LIFETIME)
        assert not list((tmp_path / "uploads").iterdir())
        with pytest.raises(NotFound, match="expired"):
            await bench.service.uploads.preview(upload.id, Selection())


@virtual
async def test_the_oldest_upload_makes_room(tmp_path):
    async with Site(tmp_path).running() as bench:
        count = uploads.MOST_KEPT + 1
        ids = [(await bench.service.uploads.receive("a.csv", body())).id for _ in range(count)]
        assert {path.stem for path in (tmp_path / "uploads").iterdir()} == set(ids[1:])


@virtual
async def test_an_upload_never_fills_the_journals_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(uploads, "SPARE_DISK", 2**70)
    async with Site(tmp_path).running() as bench:
        with pytest.raises(Unavailable, match="too full"):
            await bench.service.uploads.receive("a.csv", body())
        assert not list((tmp_path / "uploads").iterdir())


@virtual
async def test_a_job_does_not_wait_for_a_file_that_is_being_read(tmp_path, worker):
    worker.LATENCY = 1000.0
    async with Site(tmp_path).running() as bench:
        reading = asyncio.create_task(bench.service.uploads.receive("a.csv", body()))
        await bench.proposed()
        assert not reading.done()
        assert (await reading).reading.samples == len(TIME)


def test_a_long_trend_is_thinned_with_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr(upload_preview, "MOST_SAMPLES", 50)
    (tmp_path / "a.csv").write_text(table(), encoding="utf-8")
    case = upload_preview.prepare(Selection(), Block(), tmp_path / "a.csv", "a.csv")
    np.testing.assert_array_equal([case.record.time, case.record.pv], [TIME[::3], PV[::3]])
    np.testing.assert_allclose(case.record.op, OP.reshape(-1, 3).mean(axis=1))
    assert "One sample in 3" in case.source.warnings[0]
