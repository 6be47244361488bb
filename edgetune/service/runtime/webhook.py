"""Telling another system that a proposal is waiting, or that a loop needs attention."""

import asyncio
import logging
import socket
import ssl
from contextlib import nullcontext
from typing import Self

import httpx
import structlog

from edgetune.service.documents import Document, Job, State
from edgetune.service.runtime.metrics import Delivery, Metrics
from edgetune.service.runtime.tasks import Tasks

log = structlog.get_logger()

BACKLOG = 256  # notices; twice the tests that may run at once by default
PROPOSALS_AT_ONCE = 4  # attempts; those of alarms are bounded only by the backlog
TIMEOUT = 10.0  # seconds for one attempt, whole
RETRY_DELAYS = (2.0, 10.0, 60.0)  # seconds
LAST_CHANCE = 2.0  # seconds, when the service stops
WAITING, ATTENTION = "proposal_waiting", "needs_attention"


class Notice(Document):
    event: str
    text: str  # the key that chat systems show
    host: str
    loop: str
    job: str
    reason: str | None
    at: str


def notice_of(job: Job, host: str) -> Notice | None:
    if job.loop and job.state is State.PROPOSED:
        event, text = WAITING, f"a tuning for {job.loop} is waiting for approval."
    elif job.loop and job.state is State.NEEDS_ATTENTION:
        event, text = ATTENTION, f"{job.loop} needs attention. {job.reason or ''}".strip()
    else:
        return None
    return Notice(
        event=event,
        text=f"edgetune on {host}: {text}",
        host=host,
        loop=job.loop,
        job=job.id,
        reason=job.reason,
        at=job.updated_at.isoformat(timespec="seconds"),
    )


class Webhook:
    """Each notice is sent by a task of its own, so that an alarm waits for no other notice.

    The URL may hold a key, and is never shown.
    """

    def __init__(self, url: str, metrics: Metrics) -> None:
        self._url, self._metrics, self._host = url, metrics, socket.gethostname()
        self._backlog: dict[asyncio.Task[None], Notice] = {}  # oldest first
        self._proposal_turn = asyncio.Semaphore(PROPOSALS_AT_ONCE)
        self._tasks = Tasks()
        logging.getLogger("httpx").setLevel(logging.WARNING)  # below that, it logs each URL
        self._client = httpx.AsyncClient(
            verify=ssl.create_default_context(),  # the system's authorities, a site's among them
            trust_env=False,
            follow_redirects=False,
            timeout=None,
            limits=httpx.Limits(max_connections=None, max_keepalive_connections=0),
        )

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._backlog:
            await asyncio.wait(self._backlog, timeout=LAST_CHANCE)
        for task in list(self._backlog):
            self._drop(task, "the service is stopping")
        await self._tasks.cancel()
        await self._client.aclose()

    def tell(self, job: Job) -> None:
        if notice := notice_of(job, self._host):
            task = self._tasks.spawn(self._deliver(notice))
            self._backlog[task] = notice
            task.add_done_callback(lambda done: self._backlog.pop(done, None))
            if len(self._backlog) > BACKLOG:
                proposals = (each for each, told in self._backlog.items() if told.event == WAITING)
                oldest = next(proposals, next(iter(self._backlog)))
                self._drop(oldest, "too many notices are waiting")

    def _drop(self, task: "asyncio.Task[None]", reason: str) -> None:
        notice = self._backlog.pop(task)
        if task.cancel():
            self._lost(notice, Delivery.DROPPED, reason)

    async def _deliver(self, notice: Notice) -> None:
        if notice.event == WAITING:
            await asyncio.sleep(0)  # alarms of the same moment go first
        answer = await self._post(notice)
        for delay in RETRY_DELAYS:
            if not _worth_retrying(answer):
                break
            await asyncio.sleep(delay)
            answer = await self._post(notice)
        if isinstance(answer, str):
            self._lost(notice, Delivery.FAILED, answer)
        elif httpx.codes.is_success(answer):
            self._metrics.notices.labels(Delivery.SENT).inc()
        else:
            self._lost(notice, Delivery.FAILED, f"HTTP status {answer}")

    async def _post(self, notice: Notice) -> int | str:
        """The status, or the kind of failure. The answer's body is left unread."""
        try:
            async with (
                self._proposal_turn if notice.event == WAITING else nullcontext(),
                asyncio.timeout(TIMEOUT),
                self._client.stream("POST", self._url, json=notice.model_dump()) as response,
            ):
                return response.status_code
        except Exception as error:  # its message may quote the URL
            return type(error).__name__

    def _lost(self, notice: Notice, outcome: Delivery, reason: str) -> None:
        self._metrics.notices.labels(outcome).inc()
        log.warning("webhook not delivered", notice=notice.event, job=notice.job, reason=reason)


def _worth_retrying(answer: int | str) -> bool:
    return isinstance(answer, str) or answer >= 500 or answer in (408, 429)
