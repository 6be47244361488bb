"""Reads come from a cache while writes go straight through, seen from the PLC."""

import asyncio

import pytest

from edgetune.experiments.protocol import Kind
from edgetune.service.documents import TESTING, State
from tests.hil.cases import each_variant_of, outcomes, plant, until

READS = {
    "0.1_s_old": {"lag": 0.1},
    "1.5_s_old": {"lag": 1.5},
    "up_to_2_s_old": {"jitter": 2.0},
}


async def abort_at_the_switch_to_manual(case):
    await case.start()
    await until(lambda: case.plc.read(f"{case.name}.Manual"))
    await case.service.abort(case.job_id, "cy")
    await case.aborted("Aborted by cy")
    assert case.plc.read(f"{case.name}.ManualOP") == 0


async def abort_at_the_first_setpoint(case):
    await case.under_way(Kind.SETPOINT)
    await case.service.abort(case.job_id, "cy")
    await case.aborted("Aborted by cy")


async def approval_and_rollback(case):
    await case.propose()
    await case.approve()
    assert (await case.after(State.APPLYING)).state is State.PROBATION
    assert case.parameters == case.new
    await case.service.roll_back(case.job_id, "bob")
    assert (await case.after(State.APPLYING)).state is State.ROLLED_BACK
    assert case.parameters == case.old
    case.is_handed_back()


async def parameter_dropped(case):
    await case.propose()
    case.plc.fault_writes(f"{case.name}.Ki", "dropped")
    await case.approve()
    await case.after(State.APPLYING)
    await case.aborted("old values are confirmed")
    assert case.parameters == case.old


@plant(sp_tracking=True)
async def setpoint_that_tracks(case):
    await case.under_way()
    await until(lambda: abs(case.now.sp - 50) > 1)
    await asyncio.sleep(3)
    assert (job := await case.job()).state is State.RUNNING, job.reason
    await case.service.abort(case.job_id, "cy")
    await case.aborted("Aborted by cy")


async def operator_output(case):
    await case.under_way()
    case.loop.operate(output=36)
    job = await case.after(*TESTING)
    assert (job.state, "left the loop in manual" in job.reason) == (State.ABORTED, True), job.reason
    assert (case.now.manual, case.now.op) == (True, 36)


SCENARIOS = [
    abort_at_the_switch_to_manual,
    abort_at_the_first_setpoint,
    approval_and_rollback,
    parameter_dropped,
    setpoint_that_tracks,
    operator_output,
]


@pytest.fixture(scope="module", params=READS)
def played(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("lag")
    return outcomes(folder, SCENARIOS, reads=READS[request.param], probation=60)


@each_variant_of(SCENARIOS)
def test_with_old_reads(played, name):
    if played[name]:
        raise played[name]
