"""The webhook, with a receiver that misbehaves in every way."""

import asyncio
import json
from contextlib import asynccontextmanager
from functools import partial
from unittest.mock import patch

import httpx
import pytest
from structlog.testing import capture_logs

from edgetune.service.documents import State, TuningOptions, new_job
from edgetune.service.runtime import webhook
from edgetune.service.runtime.metrics import Delivery, Metrics
from edgetune.service.runtime.tasks import now
from edgetune.service.runtime.webhook import Webhook
from tests.service.bench import LOOP, Site, virtual

URL = "http://127.0.0.1:9/hooks/SECRET"  # never reached: the transport is replaced


@asynccontextmanager
async def receiving(metrics, *answers):
    """Yields the webhook and what it has posted. The last answer is repeated; None is silence."""
    posted = []

    async def answer(request):
        posted.append(json.loads(request.content))
        match answers[min(len(posted), len(answers)) - 1]:
            case None:
                return await asyncio.sleep(1e6)
            case int(status):
                return httpx.Response(status, headers={"Location": "/elsewhere"})
            case error:
                raise error(f"cannot reach {request.url}")

    client = partial(httpx.AsyncClient, transport=httpx.MockTransport(answer))
    with patch.object(httpx, "AsyncClient", client):
        hook = Webhook(URL, metrics)
    async with hook:
        yield hook, posted


def job(state, loop=LOOP):
    return new_job(None, None, None, TuningOptions(), "ann").replace(
        loop=loop, state=state, reason="Why."
    )


def counts(metrics):
    value = partial(metrics.registry.get_sample_value, "edgetune_webhook_notices_total")
    return {str(kind): count for kind in Delivery if (count := value({"outcome": kind}))}


@virtual
async def test_only_waiting_proposals_and_loops_needing_attention_are_told():
    async with receiving(metrics := Metrics(), 204) as (hook, posted):
        hook.tell(job(State.PROPOSED, loop=None))  # from a file, whose owner is looking at it
        for state in State:
            hook.tell(job(state))
    assert [notice["event"] for notice in posted] == ["needs_attention", "proposal_waiting"]
    assert posted[0].keys() == {"event", "text", "host", "loop", "job", "reason", "at"}
    assert posted[0]["text"].endswith(f"{LOOP} needs attention. Why.")
    assert counts(metrics) == {"sent": 2}


@pytest.mark.parametrize(
    ("answers", "attempts", "outcome"),
    [
        ((503, 429, 200), 3, "sent"),
        ((None, httpx.ConnectError, 200), 3, "sent"),
        ((httpx.ConnectError,), 4, "failed"),
        ((RuntimeError,), 4, "failed"),
        ((404,), 1, "failed"),
        ((307,), 1, "failed"),
    ],
)
@virtual
async def test_only_what_may_pass_is_retried_and_the_url_is_never_logged(
    answers, attempts, outcome
):
    with capture_logs() as log:
        async with receiving(metrics := Metrics(), *answers) as (hook, posted):
            hook.tell(job(State.PROPOSED))
            await asyncio.sleep(600)
    assert (len(posted), counts(metrics)) == (attempts, {outcome: 1})
    assert "SECRET" not in str(log)


@virtual
async def test_no_alarm_waits_for_another_notice():
    async with receiving(metrics := Metrics(), None) as (hook, posted):
        for _ in range(20):
            hook.tell(job(State.PROPOSED))
        for _ in range(150):
            hook.tell(alarm := job(State.NEEDS_ATTENTION))
            await asyncio.sleep(0.01)
            assert alarm.id in [notice["job"] for notice in posted]
        proposals = [notice for notice in posted if notice["event"] == webhook.WAITING]
        assert len(proposals) == webhook.PROPOSALS_AT_ONCE
    assert counts(metrics) == {"dropped": 170}  # at the stop


@virtual
async def test_a_full_backlog_loses_proposals_before_alarms():
    async with receiving(metrics := Metrics(), 200) as (hook, posted):
        hook.tell(job(State.NEEDS_ATTENTION))
        for _ in range(webhook.BACKLOG + 9):
            hook.tell(job(State.PROPOSED))
    assert posted[0]["event"] == "needs_attention"
    assert counts(metrics) == {"sent": webhook.BACKLOG, "dropped": 10}


@virtual
async def test_a_silent_receiver_holds_up_neither_a_job_nor_a_stop(tmp_path):
    site = Site(tmp_path)
    async with site.running() as bench:
        async with receiving(bench.service.metrics, None) as (hook, posted):
            bench.service.store.listeners.append(hook.tell)
            proposed = await bench.proposed()
            began = now()
            await bench.approve(proposed)
            assert site.parameters()["p"] == proposed.proposal.writes.p
            assert [notice["job"] for notice in posted] == [proposed.id]
            assert now() - began < webhook.TIMEOUT / 2
            began = now()
        assert now() - began == pytest.approx(webhook.LAST_CHANCE)
