"""Narrow windows, each held open on purpose and judged by the machine's referee."""

import pytest

from edgetune.service.documents import State
from edgetune.service.errors import Conflict
from tests.machine.rig import BARE, GUARDED, Rig
from tests.machine.scenes import set_scene


@pytest.fixture
def rig():
    with Rig() as rig:
        yield rig
        rig.settle()
        rig.referee.check()


def is_latched(rig, job_id):
    return bool(rig.job(job_id).rollback_cause)


def test_a_neighbour_is_not_retuned_while_a_test_is_undone_after_a_crash(rig):
    proposed = set_scene(rig, GUARDED, "proposed")
    rig.start(BARE)
    assert rig.until(lambda: rig.catch_up(BARE).snapshot().manual)
    rig.fail_wire("refuse")
    rig.restart(crash=True)
    assert rig.until(rig.service.needing_attention)
    rig.fail_wire(None)
    while not rig.life.link.up:
        rig.wait(0.01)
    rig.wait(0.01)
    approval = rig.ask("approve", proposed)
    rig.until(approval.done)
    assert isinstance(approval.exception(), Conflict)
    assert "is being tested" in str(approval.exception())


@pytest.mark.parametrize("blow", ["crash", "link"])
def test_a_trip_during_a_persons_rollback_survives_its_interruption(rig, blow):
    job = set_scene(rig, GUARDED, "probation")
    rig.disk_delay = 2.0
    rig.ask("rollback", job)
    rig.upset(GUARDED, 1.5)
    assert rig.until(lambda: is_latched(rig, job))
    rig.disk_delay = 0.0
    assert rig.until(lambda: rig.catch_up().snapshot().heartbeat)
    if blow == "crash":
        rig.restart(crash=True)
    else:
        rig.fail_wire("refuse")
        assert rig.until(rig.service.needing_attention)
    rig.settle()
    assert rig.job(job).state is State.ROLLED_BACK


def test_a_trip_during_the_next_approval_is_not_called_off(rig):
    first = set_scene(rig, GUARDED, "paused")
    second = set_scene(rig, GUARDED, "proposed")
    rig.wait(15.0)
    rig.disk_delay = 3.0
    rig.operate(GUARDED, "auto")
    rig.ask("approve", second)
    rig.wait(0.6)
    rig.upset(GUARDED, 1.5)
    assert rig.until(lambda: is_latched(rig, first), 10)
    rig.settle()
    assert rig.job(first).state is State.ROLLED_BACK
    assert rig.job(second).state is State.REFUSED
