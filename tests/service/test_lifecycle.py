"""The table of job states: it is whole, nothing goes round it, and the docs show it."""

from contextlib import closing
from pathlib import Path

import pytest

from edgetune.experiments.protocol import Phase
from edgetune.service.documents import OPEN, Pending, State, TuningOptions, new_job
from edgetune.service.lifecycle import (
    FLAGGED,
    TRANSITIONS,
    Event,
    IllegalTransition,
    Stage,
    advance,
    public_state,
    stage_of,
)
from edgetune.service.storage.database import Database
from edgetune.service.storage.job_store import JobStore
from tests.service.bench import virtual

ROOT = Path(__file__).parents[2]
NEW = new_job("A", None, None, TuningOptions(), "ann")
FROM_ANY_STAGE = {event for event, rows in TRANSITIONS.items() if len(rows) == len(Stage)}


def reached(without=()):
    """A job in each stage that events can lead to."""
    jobs, waiting = {}, [NEW]
    while waiting:
        if (stage := stage_of(job := waiting.pop())) not in jobs:
            jobs[stage] = job
            for event in TRANSITIONS.keys() - set(without):
                if stage in TRANSITIONS[event]:
                    phase = Phase.LISTENING if event is Event.VERIFY else None
                    waiting.append(advance(job, event, phase=phase))
                    assert stage_of(waiting[-1]) is TRANSITIONS[event][stage]
    return jobs


def test_every_event_has_a_row_and_every_stage_and_public_state_is_reached():
    assert TRANSITIONS.keys() == set(Event)
    assert reached().keys() == set(Stage)
    assert {job.state for job in reached().values()} == set(State)
    assert {reached()[stage].pending for stage in FLAGGED} == {*Pending, None}


def test_no_tuning_is_written_without_an_approval():
    stages = reached(without={Event.APPROVE, Event.ROLL_BACK, *FROM_ANY_STAGE})
    assert stages.keys().isdisjoint({Stage.APPLYING, Stage.PROBATION, Stage.APPLIED})


def test_a_restored_backup_settles_every_open_job():
    rows = TRANSITIONS[Event.BACKUP_RESTORED]
    assert rows.keys() == {stage for stage in Stage if public_state(stage) in OPEN}


@virtual
async def test_the_store_takes_no_other_change_of_state(tmp_path):
    with closing(Database(tmp_path)) as database:
        store = JobStore(database)
        job = await store.add(NEW)
        for change in ({"state": State.APPLIED}, {"pending": Pending.RESTORE}):
            with pytest.raises(IllegalTransition):
                store.update(job, **change)
        store.transition(job, Event.STOPPED)
        with pytest.raises(IllegalTransition, match="READY cannot happen to a job that is aborted"):
            store.transition(job, Event.READY)  # `job` is out of date
        assert (await store.job(job.id)).state is State.ABORTED
        await store.close()


def table_rows():
    for event, rows in TRANSITIONS.items():
        for target in dict.fromkeys(rows.values()):
            sources = [stage for stage in Stage if rows.get(stage) is target]
            text = "any" if event in FROM_ANY_STAGE else ", ".join(sources)
            text = text.replace(", ".join(FLAGGED), "any flagged")
            yield f"| `{event.name}` | {text} | {target} |"


def test_the_docs_show_the_table():
    lines = (ROOT / "docs/architecture.md").read_text(encoding="utf-8").splitlines()
    shown = [
        line for line in lines if line.startswith("| `") and line.split("`")[1] in Event.__members__
    ]
    assert [line[: line.rindex("|", 0, -1) + 1] for line in shown] == list(table_rows())
