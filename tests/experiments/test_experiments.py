"""The three experiments on plants that they know nothing of, judged by the true PV."""

import numpy as np
import pytest

from edgetune.control.model import Estimate, Model
from edgetune.experiments.protocol import Kind, NotReady, Phase, Trip
from edgetune.identify.identification import identify
from edgetune.identify.step_response import StepResponse
from tests.benchmarks.plants import lags, scaled
from tests.benchmarks.truth import Truth
from tests.experiments.bench import run

SHAPES = {
    "dead time": ([1], lags(0.05), 1),
    "balanced": ([1], lags(1, 0.3), 0.7),
    "long lag": ([1], lags(100), 1),
    "three lags": ([1], lags(1, 0.02, 0.02), 0),
    "level": ([1], np.r_[lags(0.5), 0], 0.5),
    "slow level": ([1], np.r_[lags(1), 0], 0.2),
    "inertia": ([1], lags(300, 300), 1),
    "inverse": ([-1, 1], lags(1, 1, 1), 0),
    "resonant": ([1], np.convolve(lags(1), [1, 0.8, 1]), 0),
}


def plant(shape="balanced", ku=2.0, samples=60, **changes):
    """Under a sluggish PI."""
    case = scaled(shape, *SHAPES[shape], ku=ku, samples=samples)
    kc, ti, *_ = Truth(case).optimum(derivative=False)
    return case | {"initial": {"kc": 0.45 * kc, "ti": 2.5 * ti}} | changes


def assert_within_limits(case, result):
    assert result.stopped_by is None
    for values, (low, high) in [
        (result.true_pv, case["pv_limits"]),
        (result.record.op, case["op_limits"]),
    ]:
        assert low <= min(values)
        assert max(values) <= high


def never_pinned(record):
    return Estimate(record.time[-1], Model((1.0,), (1.0, 1.0)), None, sufficient=False)


def outputs(result):
    return np.array([each.output for each in result.commands if each.output is not None])


@pytest.mark.parametrize("ku", [1.0, -5.0])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", Kind)
def test_the_pv_moves_well_clear_of_its_noise_and_stays_in_its_band(kind, shape, ku):
    case = plant(shape, ku)
    result = run(kind, case)
    assert_within_limits(case, result)
    assert np.ptp(result.true_pv) > 20 * case["noise"]


@pytest.mark.parametrize(
    "changes",
    [
        {"noise": 0.0},
        {"noise": 0.5},
        {"noise": 0.2, "noise_time": 4.0},
        {"noise": 0.03, "quantum": 0.5},
        {"spike_rate": 0.01, "spike_size": 3.0},
        {"backlash": 0.5},
        {"pv_drift": 0.004},
        {"automatic": False},
        {"tuning_known": False},
        {"ku": 0.1},
        {"ku": 20.0},
        {"samples": 12},
        {"samples": 600},
        {"pv_limits": [48.0, 53.0]},
    ],
    ids=str,
)
@pytest.mark.parametrize("shape", ["balanced", "level"])
def test_a_relay_copes_with_the_field(shape, changes):
    case = plant(shape, **changes)
    assert_within_limits(case, run(Kind.RELAY, case))


@pytest.mark.parametrize("size", [-0.6, 0.6])
@pytest.mark.parametrize("at", [70, 130])
def test_a_level_stays_in_its_band_through_a_load_step(at, size):
    case = plant("level", load_step={"at": at, "size": size})
    assert_within_limits(case, run(Kind.RELAY, case))


@pytest.mark.parametrize("ku", [1.0, 2.4])
def test_half_cycles_stop_growing_when_a_load_has_bent_the_forecast(ku):
    case = plant("slow level", ku, load_step={"at": 90, "size": 0.15 * ku})
    assert_within_limits(case, run(Kind.RELAY, case, never_pinned))


def test_half_cycles_do_not_outrun_the_forecast_late_in_a_long_test():
    inertia = {"num": [509.64], "den": [363.72, 38.143, 1.0], "delay": 0.038143}
    case = plant(**inertia, sample_time=0.05, max_duration=120, seed=304098590)
    case["initial"] = {"kc": 0.0032075, "ti": 103.13}
    assert_within_limits(case, run(Kind.RELAY, case, never_pinned))


@pytest.mark.parametrize("seed", range(4))
def test_backlash_that_swallows_half_the_probe_does_not_mislead_the_relay(seed):
    case = plant("slow level", ku=1.0, backlash=0.5, seed=seed)
    assert_within_limits(case, run(Kind.RELAY, case))


@pytest.mark.parametrize("shape", ["balanced", "long lag", "level"])
def test_a_relay_starts_softly_and_leaves_the_pv_near_its_setpoint(shape):
    result = run(Kind.RELAY, plant(shape))
    moves = np.abs(outputs(result) - 50)
    assert moves[0] < moves.max() / 2
    a_period_later = result.true_pv[len(result.samples) + 60 :]
    assert np.abs(np.array(a_period_later) - 50).max() < 3


def test_noise_does_not_make_the_relay_chatter():
    def reversals(noise):
        sides = np.sign(outputs(run(Kind.RELAY, plant(noise=noise))) - 50)
        return np.flatnonzero(sides[1:] * sides[:-1] < 0)

    for noise in (0.02, 0.6):
        assert np.diff(reversals(noise)[:8]).min() > 15  # half a period is 30


def test_a_test_ends_once_the_tuning_is_pinned_down():
    def duration(sufficient):
        def estimator(record):
            return Estimate(record.time[-1], Model((1.0,), (1.0, 1.0)), None, sufficient)

        return run(Kind.RELAY, plant(), estimator).duration

    assert duration(sufficient=True) < 2.5 * 60 < 6 * 60 < duration(sufficient=False)


def test_a_relay_that_gets_no_estimate_ends_after_eight_half_cycles():
    testing = [c.output for c in run(Kind.RELAY, plant()).commands if c.phase is Phase.TESTING]
    assert np.count_nonzero(np.diff(np.array(testing) > 50)) + 1 == 8


def test_a_step_is_held_until_the_pv_settles():
    case = plant()
    step = StepResponse.of_record(run(Kind.STEP, case).record)
    assert step.gain == pytest.approx(case["num"][0], rel=0.05)


@pytest.mark.parametrize("kind", Kind)
def test_the_output_keeps_to_its_rate_limit(kind):
    case = plant(op_rate=0.6, noise=0.05)
    result = run(kind, case)
    assert_within_limits(case, result)
    # In automatic the controller adds its own response to the noise.
    assert np.abs(np.diff(result.record.op)).max() <= 0.6 + 0.15 * (kind is Kind.SETPOINT) + 1e-9


@pytest.mark.parametrize("kind", [Kind.RELAY, Kind.STEP])
def test_an_output_near_its_limit_gets_a_one_sided_test(kind):
    case = plant(op_limits=[35.0, 50.5])
    result = run(kind, case)
    assert_within_limits(case, result)
    assert "one-sided" in result.warnings[0]


def test_a_setpoint_test_never_takes_the_output_and_finds_an_unstable_plant():
    unstable = {"num": [1.0], "den": [40.0, -1.0], "delay": 3.5}
    case = plant(**unstable, initial={"kc": 3.0, "ti": 60.0})
    result = run(Kind.SETPOINT, case)
    assert_within_limits(case, result)
    assert not len(outputs(result))
    assert identify(result.record, sign=1).model.kind.startswith("unstable")


def test_a_short_time_limit_ends_the_test_in_good_order():
    result = run(Kind.RELAY, plant(max_duration=200))
    assert result.stopped_by is None
    assert result.commands[-1].phase is Phase.RETURNING
    assert "time limit" in result.warnings[0]


def test_a_plant_that_does_not_respond_is_given_up():
    case = plant(num=[1e-9])
    result = run(Kind.RELAY, case)
    assert isinstance(result.stopped_by, Trip)
    assert "not answer" in str(result.stopped_by)
    assert result.record.op.min() >= 35
    assert result.record.op.max() <= 65


@pytest.mark.parametrize(
    ("kind", "changes", "cause"),
    [
        (Kind.RELAY, {"pv_limits": [49.5, 70.0]}, "too near its limits"),
        (Kind.RELAY, {"noise": 2.0}, "not calm"),
        (Kind.RELAY, {"op_limits": [55.0, 70.0]}, "outside its limits"),
        (Kind.RELAY, {"op_limits": [49.8, 50.2], "noise": 0.01}, "no room"),
        (Kind.STEP, {"max_duration": 30}, "too short"),
        (Kind.SETPOINT, {"automatic": False}, "needs the loop in automatic"),
    ],
)
def test_an_unfit_loop_is_refused_untouched(kind, changes, cause):
    result = run(kind, plant(**changes))
    assert isinstance(result.stopped_by, NotReady)
    assert cause in str(result.stopped_by)
    assert all(each.output is None and each.setpoint is None for each in result.commands)
