"""The guard and the probation judge, on made-up samples."""

import math
from dataclasses import replace

import numpy as np
import pytest

from edgetune.control.pid import Pid, Target
from edgetune.control.record import Sample
from edgetune.diagnosis.probation import BadTuningCheck
from edgetune.experiments.guard import Guard
from edgetune.experiments.protocol import Command, Limits, Phase, Setup, Trip

H = 0.1
LIMITS = Limits((40, 60), (35, 65), 600)
SETUP = Setup(H, LIMITS, 1, Target(H), Pid(0.5, 5))


def noise(count, size=0.05, seed=0):
    return size * np.random.default_rng(seed).normal(size=count)


def guarded(pvs, outputs=None):
    """The sample at which the guard trips and why, or None. The output follows at once."""
    guard, op = Guard(SETUP), 50.0
    for k, pv in enumerate(pvs):
        try:
            guard.watch(Sample(k * H, float(pv), 50, op))
        except Trip as trip:
            return k, str(trip)
        if outputs is not None and k >= 30:
            op = guard.permit(Command(Phase.TESTING, output=float(outputs[k]))).output
    return None


def lagged(outputs, gain=1.0, delay=8):
    pvs, level = [], 0.0
    for k in range(len(outputs)):
        level += 0.1 * (gain * (outputs[k - delay] - 50 if k >= 30 + delay else 0) - level)
        pvs.append(50 + level)
    return np.array(pvs)


@pytest.mark.parametrize("size", [9.9, 15, 500, -500])
@pytest.mark.parametrize("deviation", [0, 0.05])
def test_isolated_spikes_do_not_trip(size, deviation):
    pvs = 50 + noise(2000, deviation)
    pvs[40::97] += size
    assert guarded(pvs) is None


def test_a_second_sample_past_a_limit_trips():
    assert guarded([50] * 30 + [61] * 5) == (31, "The PV passed its upper limit of 60 % of span.")


def test_a_ramp_trips_before_its_limit_and_a_curve_that_levels_off_does_not():
    ramp = 50 - 0.45 * np.arange(40)
    k, reason = guarded(ramp)
    assert "about to pass its lower limit" in reason
    assert 40 < ramp[k + 2] < 41
    assert guarded(59.5 - 9.5 * np.exp(-np.arange(100) / 5)) is None


def test_a_pv_that_had_noise_and_stops_is_frozen():
    k, reason = guarded([*(50 + noise(40)), *[50.02] * 40])
    assert ("frozen" in reason, k) == (True, 50)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("deviation", "quantum"), [(0.02, 0.5), (0.1, 0.5), (0.05, 0.1), (0, 1)])
def test_a_coarse_quiet_sensor_is_not_frozen(seed, deviation, quantum):
    wander = 3 * np.clip(2 * np.sin(np.arange(3000) / 150), -1, 1)
    pvs = quantum * np.round((50 + wander + noise(3000, deviation, seed)) / quantum)
    assert guarded(pvs) is None


def test_a_slowly_updated_pv_is_not_frozen():
    assert guarded(np.repeat(50 + noise(100), 25)) is None


def test_commands_are_held_to_the_limits_and_the_rate():
    guard = Guard(replace(SETUP, limits=replace(LIMITS, op_rate=40)))
    outputs = [50]
    for k in range(5):
        guard.watch(Sample(k * H, 50, 50, outputs[-1]))
        outputs.append(guard.permit(Command(Phase.TESTING, output=1e9)).output)
    assert outputs[1:] == pytest.approx([54, 58, 62, 65, 65])
    assert guard.permit(Command(Phase.TESTING, setpoint=0)).setpoint == 40
    with pytest.raises(Trip, match="not a number"):
        guard.permit(Command(Phase.TESTING, output=math.nan))


def test_the_commands_of_one_sample_share_its_travel():
    guard = Guard(replace(SETUP, limits=replace(LIMITS, op_rate=40)))

    def permitted(output, time=None):
        return guard.permit(Command(Phase.TESTING, output=output), time).output

    guard.watch(Sample(0, 50, 50, 50))
    assert [permitted(each) for each in (47, 60, 60)] == pytest.approx([47, 48, 48])
    # A sample that repeats an old read is not watched, but its time has passed.
    assert [permitted(60, H), permitted(60, H)] == pytest.approx([52, 52])


@pytest.mark.parametrize(("sent", "tripped_at"), [(0.0, 0.7), (1.0, 1.7)])
def test_the_output_has_until_some_time_after_the_write_to_follow(sent, tripped_at):
    guard, times = Guard(SETUP), []
    guard.watch(Sample(0, 50, 50, 50))
    guard.permit(Command(Phase.TESTING, output=55))
    guard.sent(sent + 0.01)

    def watch():
        for k in range(1, 30):
            times.append(k * H)
            guard.watch(Sample(k * H, 50, 50, 50))

    with pytest.raises(Trip, match="does not follow"):
        watch()
    assert times[-1] == pytest.approx(tripped_at)


def test_an_inverse_response_is_no_wrong_sign():
    outputs = np.full(400, 55.0)
    time = np.maximum(np.arange(400) - 35, 0) * H
    assert (
        guarded(50 + 5 * (1 - (1 + 3 * time / 2) * np.exp(-time / 2)) + noise(400), outputs) is None
    )
    assert "wrong sign" in guarded(lagged(outputs, -0.6) + noise(400), outputs)[1]


def test_a_valve_that_sticks_after_the_first_response_is_noticed():
    outputs = 50 + np.array([3] * 100 + ([-6] * 200 + [6] * 200) * 3)
    assert guarded(lagged(outputs) + noise(1300), outputs) is None
    stuck = np.where(np.arange(1300) < 200, outputs, 44)
    assert "does not answer any more" in guarded(lagged(stuck) + noise(1300), outputs)[1]


def judged(pvs, sps=None):
    judge = BadTuningCheck(LIMITS.pv, noise=0.05, period=4.0)
    for k, pv in enumerate(pvs + noise(len(pvs))):
        if fault := judge.watch(Sample(k * H, pv, 50 if sps is None else sps[k], 50)):
            return fault
    return "passed"


def test_probation_tells_a_bad_tuning_from_a_busy_loop():
    time = np.arange(600) * H
    wave = np.sin(2 * np.pi * time / 4)
    assert "growing" in judged(50 + 0.3 * np.exp(time / 20) * wave)
    assert "keeps oscillating" in judged(50 + 4 * wave)
    assert judged(50 + 8 * np.exp(-time / 6) * wave) == "passed"
    assert judged(50 + 4 * wave, sps=50 + 4 * np.sign(wave)) == "passed"
    assert judged(50 + 30 * (np.arange(600) % 50 == 25)) == "passed"
