"""What ends a test, and what must not, seen from the PLC."""

import asyncio
import math
from unittest import mock

import pytest

from edgetune.experiments.protocol import Kind
from edgetune.service.documents import State, TuningOptions
from edgetune.service.errors import Conflict
from edgetune.service.jobs.executor import ExperimentExecutor
from edgetune.service.storage.samples import PV, SampleBuffer
from tests.hil.cases import SAMPLE, each_variant_of, outcomes, plant, until


def is_back_within_three_samples(case, since):
    """`since` is the time by which a sample must show the fault, or the moment of the request."""
    taken, released = (write for write in case.writes("Manual") if "OP" not in write.tag)
    assert (taken.value, released.value) == (1, 0)
    assert released.time - since <= 3 * SAMPLE


async def abort(case):
    await case.under_way()
    asked = case.plc.time
    await case.service.abort(case.job_id, "cy")
    await case.aborted("Aborted by cy")
    is_back_within_three_samples(case, asked)


async def abort_of_a_setpoint_test(case):
    await case.under_way(Kind.SETPOINT)
    asked = case.plc.time
    await case.service.abort(case.job_id, "cy")
    await case.aborted("Aborted by cy")
    assert case.writes("SP")[-1].time - asked <= 3 * SAMPLE


async def exception_in_the_experiment(case):
    await case.under_way()
    struck = case.plc.time
    BUGGY.add(case.name)
    await case.aborted("ZeroDivisionError")
    is_back_within_three_samples(case, struck + SAMPLE)


def sensor_fault(name, naming, **fault):
    async def scenario(case):
        await case.under_way()
        case.loop.inject(**fault)
        scanned = case.now.time + SAMPLE
        await case.aborted(naming)
        is_back_within_three_samples(case, scanned + SAMPLE)

    scenario.__name__ = name
    return scenario


@plant(den=[40, 1])
async def pv_about_to_pass_a_limit(case):
    await case.under_way()
    case.loop.inject(load=math.copysign(70, case.now.op - 50))
    await case.aborted("about to pass")
    assert all(40 < scan.pv < 60 for scan in case.loop.history if scan.manual)


async def one_spike(case):
    await case.under_way()
    tape = await case.service.samples(case.job_id)

    def until_seen(sample, *rest):  # one sample long, wherever the PLC's scans fall
        SampleBuffer.append(tape, sample, *rest)
        if sample.pv == 90:
            case.loop.inject(pv=None)
            case.loop.block.set("PV", case.now.pv)

    case.loop.inject(pv=90)
    tape.append = until_seen
    seen = len(tape)
    await until(lambda: len(tape) > seen + 6 or case.job_id not in case.service.store.open)
    assert list(tape.rows()[:, PV]).count(90) == 1
    await case.service.abort(case.job_id, "cy")
    await case.aborted("Aborted by cy")


async def frozen_pv(case):
    await case.under_way()
    case.loop.inject(frozen=True)
    await case.aborted("frozen")


@plant(noise=0.01, quantum=0.5, delay=8.0)
async def coarse_and_quiet_pv(case):
    await case.under_way()
    await until(lambda: case.now.measured != 50)
    await case.service.abort(case.job_id, "cy")
    await case.aborted("Aborted by cy")


async def output_that_does_not_follow(case):
    case.loop.inject(stuck_output=True)
    await case.start()
    await case.aborted("output does not follow")
    assert all(35 <= write.value <= 65 for write in case.writes("ManualOP")[:-1])


@plant(den=[1, 1], delay=0.3)
async def wrong_sign(case):
    await case.start()
    await until(lambda: case.now.manual)
    case.loop.inject(gain=-1)
    await case.aborted("wrong sign")
    assert all(40 <= scan.pv <= 60 for scan in case.loop.history if scan.manual)


@plant(max_duration=32)
async def no_answer(case):
    case.loop.inject(gain=0)
    await case.start()
    await case.aborted("does not answer")


def operator(name, kind, naming, change, leaves):
    async def scenario(case):
        await case.under_way(kind)
        await case.at_next_sample(lambda: case.loop.operate(**change))
        job = await case.after()
        assert (job.state, naming in job.reason) == (State.ABORTED, True), job.reason
        assert {key: getattr(case.now, key) for key in leaves} == leaves
        assert case.now.heartbeat == 0

    scenario.__name__ = name
    return scenario


async def two_jobs_on_one_loop(case):
    starts = (
        case.service.start(case.name, Kind.RELAY, TuningOptions(), who) for who in ("ann", "bob")
    )
    first, second = await asyncio.gather(*starts, return_exceptions=True)
    assert isinstance(second, Conflict)
    await case.service.abort(first.id, "cy")


BUGGY = set()
SCENARIOS = [
    abort,
    abort_of_a_setpoint_test,
    exception_in_the_experiment,
    sensor_fault("pv_past_a_limit", "passed its lower limit", pv=39),
    pv_about_to_pass_a_limit,
    one_spike,
    sensor_fault("bad_quality", "is bad", quality="bad"),
    sensor_fault("pv_nan", "(nan)", pv=math.nan),
    sensor_fault("pv_out_of_range", "out of range", pv=250),
    frozen_pv,
    coarse_and_quiet_pv,
    output_that_does_not_follow,
    wrong_sign,
    no_answer,
    operator("operator_to_auto", Kind.RELAY, "mode", {"mode": "auto"}, {"mode": "auto"}),
    operator("operator_output", Kind.RELAY, "output", {"output": 44}, {"manual": True, "op": 44}),
    operator("operator_sp", Kind.RELAY, "setpoint", {"setpoint": 47}, {"mode": "auto", "sp": 47}),
    operator("operator_own_sp", Kind.SETPOINT, "setpoint", {"setpoint": 51}, {"sp": 51}),
    operator(
        "operator_to_manual", Kind.SETPOINT, "mode", {"mode": "manual"}, {"manual": True, "sp": 50}
    ),
    two_jobs_on_one_loop,
]


@pytest.fixture(scope="module")
def played(tmp_path_factory):
    run = ExperimentExecutor.run

    def with_bug(executor, begin):
        def experiment():
            real = begin()
            command = next(real)
            while executor._takeover.reader.loop.id not in BUGGY:
                command = real.send((yield command))
            raise ZeroDivisionError

        return run(
            executor, experiment if "exception" in executor._takeover.reader.loop.id else begin
        )

    with mock.patch.object(ExperimentExecutor, "run", with_bug):
        return outcomes(tmp_path_factory.mktemp("trips"), SCENARIOS)


@each_variant_of(SCENARIOS)
def test_during_a_test(played, name):
    if played[name]:
        raise played[name]
