"""Trend files that users send: spooled to disk, and read in a process of their own."""

import asyncio
import secrets
import shutil
from collections.abc import AsyncIterable, Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeVar, TypeVarTuple

from edgetune.plc.controllers.interface import Unusable
from edgetune.plc.links.link import LinkDown
from edgetune.service.acquisition.loop_reader import LoopReader, StaleReads
from edgetune.service.actions.profile_check import snapshot_of, standing_mismatch
from edgetune.service.analysis.proposal import TargetBlock, with_stored_study
from edgetune.service.analysis.trend_file import Attachment, Block, analyse_alone, by_hand
from edgetune.service.analysis.worker import AnalysisWorker, ProcessWorker
from edgetune.service.config.loop import Loop
from edgetune.service.config.settings import ServiceSettings
from edgetune.service.documents import BlockSnapshot, Job
from edgetune.service.errors import Conflict, Invalid, NotFound, Unavailable
from edgetune.service.jobs import upload_preview
from edgetune.service.jobs.proposing import Proposer
from edgetune.service.jobs.upload_preview import Upload
from edgetune.service.lifecycle import Event
from edgetune.service.runtime.tasks import now
from edgetune.service.storage import samples
from edgetune.service.storage.job_store import JobStore, audited
from edgetune.trends.selection import Selection

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

LIFETIME = 3600.0  # seconds for which an upload is kept after its last use
IDLE = 120.0  # seconds after which the worker gives its memory back
MOST_KEPT = 8  # uploads; the one unused for longest makes room
MOST_WAITING = 4
SPARE_DISK = 256 * 2**20  # bytes that stay free, since the journal shares the disk
UNCHECKED = (
    "A trend cannot show that it came from this loop, or that the block behaves as its profile "
    "says. Check both before approving."
)


class OnDemand:
    """A worker whose process exists only while there is work for it."""

    def __init__(self, worker: AnalysisWorker) -> None:
        self._worker = worker
        self._last_used = 0.0

    @property
    def waiting(self) -> int:
        return self._worker.waiting

    def start(self) -> None:
        pass

    async def run(self, work: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        if self.waiting >= MOST_WAITING:
            raise Unavailable("other trend files are waiting to be read; try again shortly")
        try:
            return await self._worker.run(work, *arguments)
        finally:
            self._last_used = now()

    def rest(self) -> None:
        if not self.waiting and now() - self._last_used > IDLE:
            self.close()

    def close(self) -> None:
        self._worker.close()


@dataclass
class _Spooled:
    id: str
    name: str
    path: Path
    used: float
    readers: int = 0


class Uploads:
    """Each method raises a ServiceError for what it will not do."""

    def __init__(
        self, settings: Callable[[], ServiceSettings], store: JobStore, publisher: Proposer
    ) -> None:
        self.worker = OnDemand(ProcessWorker())
        self.proposer = Proposer(settings, store, self.worker)  # only ever asked to analyse
        self._settings, self._store, self._publisher = settings, store, publisher
        self._folder = store.database.folder / "uploads"
        self._kept: dict[str, _Spooled] = {}

    async def keep_tidy(self) -> None:
        """Runs for as long as the service does."""
        try:
            while True:
                await asyncio.sleep(IDLE / 4)
                await self.tidy()
        finally:
            self.worker.close()
            for upload in self._kept.values():
                _delete(upload.path)

    async def tidy(self) -> None:
        self.worker.rest()
        for upload in list(self._kept.values()):
            if not upload.readers and now() - upload.used > LIFETIME:
                await self._forget(upload)
        for path in await asyncio.to_thread(lambda: list(self._folder.glob("*.upload"))):
            if path.stem not in self._kept:  # left by a crash
                await asyncio.to_thread(_delete, path)

    async def receive(self, name: str, body: AsyncIterable[bytes]) -> Upload:
        if len(self._kept) >= MOST_KEPT:
            unused = [upload for upload in self._kept.values() if not upload.readers]
            if not unused:
                raise Unavailable(f"{MOST_KEPT} trend files are being read; try again shortly")
            await self._forget(min(unused, key=lambda upload: upload.used))
        upload_id = secrets.token_hex(8)
        path = self._folder / f"{upload_id}.upload"
        upload = self._kept[upload_id] = _Spooled(upload_id, name, path, now(), readers=1)
        try:
            await self._spool(upload.path, body)
            seen = await self.preview(upload_id, Selection())
            if seen.question and not (seen.columns or seen.question.option):
                raise Invalid(seen.question.message)
        except BaseException:
            await self._forget(upload)
            raise
        upload.readers -= 1
        return seen

    async def _spool(self, path: Path, body: AsyncIterable[bytes]) -> None:
        try:
            await asyncio.to_thread(partial(path.parent.mkdir, parents=True, exist_ok=True))
            with await asyncio.to_thread(path.open, "wb") as file:
                async for piece in body:
                    await asyncio.to_thread(_append, file.write, piece, path.parent)
        except OSError as error:
            raise Unavailable(f"the file cannot be stored: {error.strerror}") from error

    async def preview(
        self,
        upload_id: str,
        selection: Selection,
        where: LoopReader | Block | None = None,
        confirmed: bool = False,
    ) -> Upload:
        """The trend as `analyse` would take it, given the same arguments."""
        known = self._described(where or Block(), confirmed)
        return await self._read(
            upload_id, partial(upload_preview.look, upload_id, selection, known)
        )

    def _described(self, where: LoopReader | Block, confirmed: bool) -> Attachment | Block:
        if isinstance(where, Block):
            return replace(where, profile_dirs=self._settings().profile_dirs)
        return Attachment(where.loop.site, confirmed)

    async def discard(self, upload_id: str) -> None:
        if (upload := self._find(upload_id)).readers:
            raise Conflict("the file is being read; try again when that has ended")
        await self._forget(upload)

    async def analyse(
        self,
        upload_id: str,
        selection: Selection,
        job: Job,
        where: LoopReader | Block,
        confirmed: bool = False,
    ) -> Job:
        """Take a new job to `proposed` or `refused`. Bad input leaves no job behind."""
        settings, known = self._settings(), self._described(where, confirmed)
        case = await self._read(upload_id, partial(upload_preview.prepare, selection, known))
        if isinstance(where, Block):
            folders = (settings.rule_dirs, settings.profile_dirs)
            source, result = await self.worker.run(analyse_alone, case, job.wishes, *folders)
            basis = BlockSnapshot(addresses={}, values={}, tuning={})
            block = by_hand(case.site, source, settings.profile_dirs)
            result = await self.worker.run(with_stored_study, result, block)
            warnings = source.warnings
        else:
            source, basis = case.source, await _snapshot(self._store, where)
            block = _target_block(where.loop, basis)
            result = await self.proposer.analyse(job, case.record, block, job.wishes)
            warnings = (*source.warnings, UNCHECKED)
        job = await self._store.transition_durably(
            job,
            Event.RECORDED,
            audited(job.started_by, "job.uploaded", job, file=source.name, columns=source.columns),
            partial(
                samples.save, job=job.id, first=0, raw=upload_preview.as_stored_samples(case.record)
            ),
            site=case.site,
            source=source,
            basis=basis.replace(op_lead=case.record.op_lead),
            warnings=warnings,
        )
        return self._publisher.publish(job, result, block, job.wishes, job.started_by)

    async def _read(self, upload_id: str, work: Callable[[Path, str], T]) -> T:
        upload = self._find(upload_id)
        upload.readers += 1
        try:
            return await self.worker.run(work, upload.path, upload.name)
        finally:
            upload.readers -= 1
            upload.used = now()

    def _find(self, upload_id: str) -> _Spooled:
        if upload_id not in self._kept:
            raise NotFound(f"there is no upload {upload_id!r}, or it has expired; send it again")
        return self._kept[upload_id]

    async def _forget(self, upload: _Spooled) -> None:
        self._kept.pop(upload.id, None)
        await asyncio.to_thread(_delete, upload.path)


def _append(write: Callable[[bytes], int], piece: bytes, folder: Path) -> None:
    if shutil.disk_usage(folder).free < SPARE_DISK:
        raise Unavailable("the service's disk is too full to take the file")
    write(piece)


def _delete(path: Path) -> None:
    with suppress(OSError):  # Windows will not delete an open file; the next tidying does
        path.unlink()


async def _snapshot(store: JobStore, reader: LoopReader) -> BlockSnapshot:
    try:
        poll = await reader.read()
    except (LinkDown, StaleReads) as error:
        raise Unavailable(f"the loop's present tuning cannot be read: {error}") from error
    if fault := reader.faults(poll):
        raise Conflict(fault)
    return snapshot_of(reader.loop, poll).replace(
        mismatch=await standing_mismatch(store, reader.loop)
    )


def _target_block(loop: Loop, basis: BlockSnapshot) -> TargetBlock:
    try:
        loop.controller.target(basis.values)
        return TargetBlock.of(loop, basis)
    except Unusable as error:
        raise Conflict(str(error)) from error
