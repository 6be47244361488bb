import math
import pickle
import re
from dataclasses import replace

import numpy as np
import pytest

from edgetune.control.margins import ultimate
from edgetune.control.model import Model
from edgetune.control.record import Record
from edgetune.identify.identification import identify
from tests.identify import plants
from tests.identify.plants import FIRST_ORDER, TWO_LAGS, pi_control, relay_record, simulate, steps


def assert_close(found, truth, within=0.04):
    """The frequency response, over the band that a PI or PID tuning depends on."""
    omega = math.tau / ultimate(truth, 1.0).tu * np.array([0.3, 0.6, 1.0])
    assert np.abs(found.model.response(omega) / truth.response(omega) - 1).max() < within


def warned(found, words):
    return any(words in warning for warning in found.warnings)


def figure(found, before):
    """The number that follows these words in a warning."""
    return float(re.search(rf"{before} ([-+.\d]+)", " ".join(found.warnings))[1])


@pytest.fixture(scope="module")
def record():
    return relay_record(TWO_LAGS)


@pytest.fixture(scope="module")
def found(record):
    return identify(record)


@pytest.mark.parametrize(
    ("truth", "kind"),
    [
        (FIRST_ORDER, "first-order"),
        (plants.RESONANT, "second-order"),
        (plants.INVERSE, "second-order-zero"),
        (plants.SIX_LAGS, "third-order"),
        (plants.INTEGRATOR, "integrating"),
        (plants.INTEGRATOR_LAG, "integrating-lag"),
    ],
)
def test_a_relay_test_gives_the_structure_and_the_response(truth, kind):
    found = identify(relay_record(truth))
    assert found.model.kind == kind
    assert_close(found, truth)


def test_a_clean_test_gives_honest_figures_and_no_warning(record, found):
    edge = ultimate(TWO_LAGS, 1.0)
    assert found.warnings == ()
    assert (found.rms, found.noise) == pytest.approx((0.1, 0.1), rel=0.1)
    assert np.std(record.pv - found.fitted) == pytest.approx(found.rms, rel=0.01)
    for name, truth in {"gain": -1.5, "delay": 5.5, "ku": edge.ku, "tu": edge.tu}.items():
        low, high = found.intervals[name]
        assert low < truth < high
        # A lag can stand in for part of the delay, which is therefore less sure than the rest.
        assert name == "delay" or high - low < 0.2 * abs(truth)


def test_the_describing_function_is_near_but_only_for_a_relay(found):
    assert found.describing_function.ku == pytest.approx(found.ultimate.ku, rel=0.3)
    assert found.describing_function.tu == pytest.approx(found.ultimate.tu, rel=0.3)
    planned = simulate(FIRST_ORDER, steps((25, 4), (125, -4), (225, 4), (325, -4)), 420)
    assert identify(planned).describing_function is None


def test_units_offsets_and_time_scale_change_nothing(record, found):
    other = identify(Record(1e9 + 60 * record.time, record.op / 50 - 7, 1e3 * record.pv + 1e6))
    assert other.model.kind == found.model.kind
    assert other.ultimate.ku * 5e4 == pytest.approx(found.ultimate.ku, rel=1e-3)
    assert other.ultimate.tu / 60 == pytest.approx(found.ultimate.tu, rel=1e-3)


def test_the_answer_repeats_pickles_and_does_not_need_the_sign(record, found):
    again = pickle.loads(pickle.dumps(identify(record, sign=-1)))
    assert again.model.den == pytest.approx(found.model.den, rel=1e-3)
    assert identify(record).plausible == found.plausible


def test_an_output_that_acts_before_it_is_polled_has_that_much_more_delay(record, found):
    early = identify(replace(record, op_lead=0.6))
    assert early.model.delay == pytest.approx(found.model.delay + 0.6, abs=0.05)


def test_more_noise_gives_wider_intervals(found):
    noisy = identify(simulate(TWO_LAGS, plants.relay(-1, band=1.2), 220, noise=0.4))
    assert np.ptp(noisy.intervals["ku"]) > 2 * np.ptp(found.intervals["ku"])


def test_a_step_with_one_sample_before_it():
    assert_close(identify(simulate(FIRST_ORDER, steps((1, 15.0)), 150)), FIRST_ORDER)


def test_a_record_without_noise():
    assert_close(identify(relay_record(TWO_LAGS, noise=0)), TWO_LAGS, within=1e-3)


def test_an_unstable_plant_from_setpoint_moves():
    law = pi_control(3.0, 60.0, steps((25, 3.0), (100, -3.0), (180, 0.0)))
    found = identify(simulate(plants.UNSTABLE, law, 900), sign=1)
    assert found.model.kind == "unstable"
    assert warned(found, "unstable")
    assert_close(found, plants.UNSTABLE)


def test_a_start_in_mid_oscillation():
    whole = relay_record(TWO_LAGS, 330)
    found = identify(Record(whole.time[90:], whole.op[90:], whole.pv[90:]))
    assert warned(found, "not at rest")
    assert_close(found, TWO_LAGS, within=0.08)


def test_drift_is_measured_and_allowed_for(record):
    found = identify(replace(record, pv=record.pv + 2 * record.time / record.time[-1]))
    assert figure(found, "drifted by") == pytest.approx(2, rel=0.1)
    assert_close(found, TWO_LAGS)


def test_a_load_step_is_found_and_allowed_for():
    found = identify(relay_record(TWO_LAGS, valve=lambda k, op: op + 2.0 * (k >= 120)))
    assert figure(found, "load step worth") == pytest.approx(2, rel=0.1)
    assert_close(found, TWO_LAGS)


def test_spikes_are_counted_and_left_out(record):
    pv = record.pv.copy()
    pv[[10, 70, 71, 150]] += [4, -5, -5, 30]
    found = identify(replace(record, pv=pv))
    assert warned(found, "4 spikes")
    assert found.rms < 0.11
    assert_close(found, TWO_LAGS)


def test_coloured_noise_is_measured():
    found = identify(relay_record(TWO_LAGS, 300, noise=0.2, colour=0.8))
    assert found.noise_time == pytest.approx(4.5, rel=0.5)
    assert_close(found, TWO_LAGS, within=0.08)


def test_a_coarse_pv(record):
    assert_close(identify(replace(record, pv=np.round(2 * record.pv) / 2)), TWO_LAGS)


@pytest.mark.parametrize("noise", [0, 0.02])
def test_a_clean_step_logged_in_whole_degrees(noise):
    slow = Model((1.5,), (40.0, 1.0), 8.0)
    record = simulate(slow, steps((60, 10.0)), 300, noise=noise)
    found = identify(replace(record, pv=np.round(record.pv)))
    low, high = found.intervals["ku"]
    assert low < ultimate(slow, 1.0).ku < high
    assert found.model.num[-1] == pytest.approx(1.5, rel=0.05)


def test_a_pv_of_a_few_levels_is_called_coarse():
    record = simulate(FIRST_ORDER, steps((25, 5.0), (125, -5.0), (225, 0.0)), 300)
    assert warned(identify(replace(record, pv=4 * np.round(record.pv / 4))), "coarse")


def test_jitter_and_missed_samples():
    random = np.random.default_rng(0)
    polls = (10 * np.arange(220) + random.integers(0, 5, 220))[random.random(220) > 0.15]
    relay, polled, op = plants.relay(-1), set(polls), 0.0

    def law(tenth, pv):
        nonlocal op
        op = relay(tenth // 10, pv) if tenth in polled else op
        return op

    fine = simulate(Model((-1.5,), (12_000.0, 260.0, 1.0), 55.0), law, 2200)  # in tenths
    found = identify(Record(polls / 10, fine.op[polls], fine.pv[polls]))
    assert len(found.fitted) == len(polls)
    assert_close(found, TWO_LAGS)


def test_polls_on_the_edge_of_a_scan_are_named_and_nothing_else_is_blamed(record):
    stale = np.random.default_rng(0).random(220) < 0.4
    seen = np.maximum(np.arange(220) - stale, 0)
    found = identify(Record(record.time, record.op[seen], record.pv[seen]))
    assert warned(found, "repeat the one before")
    assert not any(warned(found, words) for words in ("valve seems", "load step", "unequal"))
    assert found.ultimate.ku == pytest.approx(ultimate(TWO_LAGS, 1.0).ku, rel=0.1)


def test_a_stray_reading_at_the_very_end_is_not_called_a_load(record):
    pv = record.pv.copy()
    pv[-4:] += 0.1 * np.ptp(pv) * np.linspace(0.25, 1, 4)
    found = identify(replace(record, pv=pv))
    assert not warned(found, "load step")
    assert_close(found, TWO_LAGS)


def test_backlash_is_measured_and_allowed_for():
    position = 0.0

    def valve(k, op):
        nonlocal position
        position = min(max(position, op - 0.75), op + 0.75)
        return position

    found = identify(relay_record(FIRST_ORDER, valve=valve))
    assert figure(found, "backlash or stiction: it loses about") == pytest.approx(1.5, rel=0.2)
    assert_close(found, FIRST_ORDER)


def test_stiction_is_noticed():
    position = 0.0

    def valve(k, op):
        nonlocal position
        position = op if abs(op - position) > 1.5 else position
        return position

    law = pi_control(0.5, 15.0, steps((25, 5.0), (150, -3.0), (280, 0.0)))
    assert warned(identify(simulate(FIRST_ORDER, law, 400, valve=valve)), "stiction")


def test_both_of_two_unequal_gains_are_plausible():
    found = identify(relay_record(FIRST_ORDER, valve=lambda k, op: op * (1.4 if op > 0 else 0.7)))
    assert warned(found, "gain is unequal")
    assert found.intervals["gain"] == pytest.approx((1.4, 2.8), rel=0.05)


@pytest.mark.parametrize(("limit", "saturates"), [(4.5, True), (np.inf, False)])
def test_saturation_of_the_output(limit, saturates):
    law = pi_control(0.8, 15.0, steps((25, 8.0), (150, -3.0), (280, 0.0)), limit)
    assert warned(identify(simulate(FIRST_ORDER, law, 400)), "saturation") is saturates


def test_too_slow_a_sample_rate():
    quick = Model((1.0,), (0.8, 1.0), 0.3)
    found = identify(simulate(quick, steps((25, 5.0), (50, -3.0), (80, 0.0)), 100))
    assert warned(found, "too slow a sample rate")
    assert found.intervals["delay"][1] >= 1


def test_a_short_test_of_a_long_lag_claims_no_gain():
    found = identify(relay_record(Model((500.0,), (10_000.0, 1.0), 10.0)))
    assert warned(found, "long lag from an integrator")
    assert found.intervals["gain"][1] == math.inf


@pytest.mark.parametrize(
    ("truth", "hold"),
    [(Model((2.0,), (120.0, 26.0, 1.0), 5.0), 30), (Model((2.0,), (4000.0, 1.0), 900.0), 10_000)],
    ids=["fast", "oversampled"],
)
def test_a_hundred_thousand_samples(truth, hold):
    random = np.random.default_rng(0)
    op = np.repeat(np.r_[0, random.choice([-3.0, 3.0], 100_000 // hold - 1)], hold)
    pv = plants.held_response(truth, op) + random.normal(0, 0.1, len(op))
    found = identify(Record(np.arange(len(op), dtype=float), op, pv))
    assert found.rms == pytest.approx(0.1, rel=0.1)
    assert_close(found, truth)


def rings(model):
    return any(0 < -pole.real < 0.3 * abs(pole) for pole in np.roots(model.den))


@pytest.mark.parametrize("seed", [20, 39, 63])
def test_no_model_rings_to_match_the_noise(seed):
    found = identify(relay_record(FIRST_ORDER, 110, seed=seed), 1)
    assert not any(map(rings, (found.model, *found.plausible)))


def test_a_plant_that_does_ring_is_found_to():
    truth = Model((1.0,), (64.0, 1.6, 1.0), 4.2)
    found = identify(simulate(truth, steps((25, 2.0), (70, -2.0), (130, 0.0)), 200))
    assert rings(found.model)
    assert_close(found, truth)
