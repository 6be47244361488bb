"""Whole relay tests that stop by themselves, with the tuning judged on the true plant."""

import math

import pytest

from edgetune.control.pid import Target
from edgetune.experiments.protocol import Kind
from edgetune.identify.identification import identify
from edgetune.tuning.advice import advise
from edgetune.tuning.goal import Goal
from edgetune.tuning.sufficiency import estimate
from tests.benchmarks.plants import field
from tests.benchmarks.yardstick import grade
from tests.experiments.bench import run, setup_of

GOAL = Goal(max_op_noise=math.inf)


@pytest.fixture(scope="module")
def plants():
    return {case["name"]: case for case in field(seed=2)}


def verdict(case):
    sign = setup_of(case).sign
    target = Target(case["sample_time"])
    record = run(Kind.RELAY, case, lambda record: estimate(record, sign, GOAL, target)).record
    pid = advise(identify(record, sign), GOAL, target, None).candidates[0].setting.runs
    return grade(case, (pid.kc, pid.ti, pid.td, pid.tf), derivative=False)["verdict"]


def test_a_load_step_is_not_put_in_the_wrong_half_cycle(plants):
    assert verdict(plants["column-53-load"]) == "good"


def test_a_test_goes_on_while_a_load_on_a_level_could_pass_for_a_lag(plants):
    assert verdict(plants["level-74-load"]) == "good"
