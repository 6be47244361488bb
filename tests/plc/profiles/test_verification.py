from dataclasses import replace

import numpy as np
import pytest

from edgetune.control.pid import Pid, Target
from edgetune.control.record import Record
from edgetune.control.span import Span
from edgetune.diagnosis.profile_match import mismatch
from tests.plc.profiles.trends import Traits, innocent, trend

PI, PID = Pid(2.0, 20.0), Pid(2.0, 20.0, 2.0, 0.2)
SPANS = Span(0, 400), Span(0, 100)
LISTENING = Traits(sp_step=0, samples=40)
ROUGH = Traits(scan=0.25, op_quantum=0.1, pv_quantum=0.01)


def verdict(runs, configured, traits):
    return mismatch(trend(runs, traits), configured, Target(traits.scan), *SPANS)


@pytest.mark.parametrize("traits", [Traits(), ROUGH, LISTENING], ids=["step", "rough", "listening"])
@pytest.mark.parametrize(
    ("configured", "cause"),
    [
        (replace(PI, ti=1200), "minutes for seconds"),
        (replace(PI, kc=50), "a band taken for a gain"),
        (replace(PI, kc=8), "wrong span"),
        (replace(PI, kc=0.5), "wrong span"),
        (replace(PI, kc=-2), "sign is wrong"),
    ],
)
def test_a_mismatch_is_named(configured, cause, traits):
    assert cause in verdict(PI, configured, traits)


@pytest.mark.parametrize(
    ("runs", "configured", "cause"),
    [
        (PI, replace(PI, ti=20 / 60), "minutes for seconds"),
        (PI, replace(PI, ti=20_000), "milliseconds for seconds"),
        (PI, replace(PI, ti=1 / 20), "a rate taken for a time"),
        (Pid(3.0, 20.0), Pid(3.0, 60.0), "parallel gains"),
        (PID, Pid(2.0, 1200.0, 120.0, 12.0), "minutes for seconds"),
        (PID, replace(PID, td=120, tf=12), "controller.derivative"),
    ],
)
def test_a_setpoint_test_tells_time_units_apart(runs, configured, cause):
    assert cause in verdict(runs, configured, Traits())


def test_a_mismatch_shows_through_saturation():
    record = trend(PI, Traits(headroom=7))
    assert np.sum(record.op == 57) > 3
    assert "wrong span" in mismatch(record, replace(PI, kc=0.5), Target(1.0), *SPANS)


@pytest.mark.parametrize("base", [Traits(), LISTENING], ids=["step", "listening"])
@pytest.mark.parametrize("pid", [PI, PID], ids=["pi", "pid"])
@pytest.mark.parametrize(
    "trait",
    [
        {},
        {"pv_filter": 4},
        {"sp_filter": 10},
        {"d_weight": 1},
        {"p_weight": 0},
        {"lag_scans": 1},
        {"scan": 0.1},
        {"scan": 2},
        {"pv_quantum": 0.25},
        {"op_quantum": 1},
        {"headroom": 3},
        {"dead_zone": 0.1},
    ],
    ids=str,
)
def test_an_innocent_trait_raises_no_alarm(base, pid, trait):
    assert verdict(pid, pid, replace(base, **trait)) is None


def test_no_mix_of_innocent_traits_raises_an_alarm():
    # The last few are records that a simpler check took for mismatches.
    for seed in (*range(60), 838, 863, 2285, 2989, 3238, 3884, 5097):
        record, pid, target, traits = innocent(seed)
        assert mismatch(record, pid, target, *SPANS) is None, traits


def test_too_little_information_gives_no_verdict():
    wrong, record = replace(PI, kc=-2), trend(PI, Traits())
    flat = np.full(len(record.time), 50.0)
    for poor in (
        trend(PI, replace(LISTENING, samples=12)),
        replace(record, sp=None),
        Record(record.time, flat, flat, flat),
        replace(record, op=flat),
        replace(record, op=np.random.default_rng(1).normal(50, 1, len(flat))),
    ):
        assert mismatch(poor, wrong, Target(1.0), *SPANS) is None
