import itertools
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest

from edgetune.control.frequency import gains_of
from edgetune.control.margins import margins
from edgetune.control.model import Model
from edgetune.control.pid import Pid, Target
from edgetune.control.record import Record
from edgetune.control.responses import load_response, setpoint_response
from edgetune.identify.identification import Identification, identify
from edgetune.tuning.advice import NoTuning, advise, judge
from edgetune.tuning.assessment import Evaluator, assess
from edgetune.tuning.goal import PRESETS, Aim, Goal, Terms
from edgetune.tuning.sufficiency import estimate
from tests.identify import plants
from tests.identify.plants import FIRST_ORDER, INTEGRATOR, TWO_LAGS, relay_record

TARGET = Target(1.0)
PID = Goal(Terms.PID, max_op_noise=math.inf)


def known(model, *plausible, noise=0.1):
    return Identification(model, rms=noise, noise=noise, plausible=plausible)


def best(identification, goal=PID, target=TARGET):
    return advise(identification, goal, target, None).candidates[0]


def in_steps(kc, ti, td):
    """Tags that hold tenths of gain, and times in steps of 5 s."""
    held = round(kc, 1), 5.0 * round(ti / 5), 5.0 * round(td / 5)
    return held if held[0] and held[1] else None


@pytest.mark.parametrize("scan", [1.0, 0.002])
@pytest.mark.parametrize(
    ("model", "pid"), [(TWO_LAGS, Pid(-1.3, 12.0, 3.0, 0.3)), (INTEGRATOR, Pid(0.8, 70.0))]
)
def test_figures_agree_with_a_simulation(model, pid, scan):
    target = Target(scan, p_weight=0.8)
    load, setpoint = (f(model, pid, target, 800.0) for f in (load_response, setpoint_response))
    error = np.abs(1 - setpoint.pv)

    figures = assess(known(model), pid, target)

    assert figures.load_iae == pytest.approx(np.abs(load.pv).mean() * 800, rel=0.01)
    assert figures.setpoint_iae == pytest.approx(error.mean() * 800, rel=0.02)
    assert figures.overshoot == pytest.approx(100 * (setpoint.pv.max() - 1), abs=0.3)
    assert figures.settling_time == pytest.approx(setpoint.time[error > 0.02][-1], abs=2)


@pytest.mark.parametrize("colour", [0.0, 0.8])
def test_output_noise_agrees_with_a_simulation(colour):
    record = plants.simulate(FIRST_ORDER, plants.pi_control(0.5, 15.0), 4000, colour=colour)
    plant = replace(known(FIRST_ORDER), noise_time=-1 / math.log(colour) if colour else 0.0)
    assert assess(plant, Pid(0.5, 15.0), TARGET).op_noise == pytest.approx(
        record.op.std(), rel=0.07
    )


@pytest.mark.parametrize("model", [TWO_LAGS, plants.RESONANT, INTEGRATOR, plants.UNSTABLE])
def test_no_neighbour_within_the_bound_beats_the_optimiser(model):
    optimum = best(known(model))
    own = optimum.setting
    factors = itertools.product((0.7, 0.85, 0.95, 1.05, 1.2, 1.4), repeat=3)
    pids = [TARGET.pid(own.kc * p, own.ti * i, own.td * d) for p, i, d in factors]
    rivals = [f for f in Evaluator(known(model), TARGET).figures(pids) if f.margins.peak <= 1.6]

    assert optimum.id == "optimiser"
    assert margins(model, own.runs, 1.0).peak <= 1.61
    assert optimum.figures.load_iae <= 1.005 * min(rival.load_iae for rival in rivals)


def test_presets_trade_robustness_for_load_rejection():
    figures = [best(known(FIRST_ORDER), Goal(ms=ms)).figures for ms in PRESETS.values()]
    assert [f.margins.peak for f in figures] == pytest.approx(list(PRESETS.values()), rel=0.01)
    assert figures[0].load_iae > figures[1].load_iae > figures[2].load_iae


def test_candidates_are_ranked_with_the_admissible_first():
    advice = pickle.loads(pickle.dumps(advise(known(FIRST_ORDER), Goal(), TARGET, None)))
    objected = [candidate.objection is not None for candidate in advice.candidates]
    errors = [c.figures.load_iae for c in advice.candidates if not c.objection]
    assert objected == sorted(objected)
    assert 5 < len(errors) < len(objected)
    assert errors[1:] == sorted(errors[1:])


def test_the_tuning_backs_off_for_a_plausible_model():
    slower = replace(FIRST_ORDER, delay=14.0)
    advice = advise(known(FIRST_ORDER, slower), Goal(), TARGET, None)
    assert margins(slower, advice.candidates[0].setting.runs, 1.0).peak == pytest.approx(1.76, 0.01)
    assert any("backed off" in warning for warning in advice.warnings)


def test_a_misfit_keeps_a_plant_with_no_delay_from_an_enormous_gain():
    lag = Model((1.0,), (150.0, 1.0))
    moves = plants.steps((25, 4.0), (200, 9.0), (400, 2.0), (600, 7.0))
    record = plants.simulate(lag, moves, 800, noise=0.02, valve=lambda k, op: op + 0.05 * op**2)
    assert best(known(lag, noise=0.02), Goal(max_op_noise=math.inf)).setting.kc > 80
    assert best(identify(record), Goal(max_op_noise=math.inf)).setting.kc < 40


def test_the_noise_limit_binds():
    advice = advise(known(TWO_LAGS), replace(PID, max_op_noise=0.2), TARGET, None)
    assert best(known(TWO_LAGS)).figures.op_noise > 0.4
    assert advice.candidates[0].figures.op_noise == pytest.approx(0.2, rel=0.01)
    assert any("noise limit" in warning for warning in advice.warnings)


@pytest.mark.parametrize("overshoot", [0.0, 5.0])
@pytest.mark.parametrize("terms", Terms)
def test_tracking_keeps_within_its_overshoot(terms, overshoot):
    goal = replace(PID, terms=terms, aim=Aim.SETPOINT, overshoot=overshoot)
    tracking = best(known(TWO_LAGS), goal)
    assert tracking.id == "optimiser"
    assert setpoint_response(TWO_LAGS, tracking.setting.runs, TARGET).pv.max() <= (
        1.003 + overshoot / 100
    )


def test_an_overshoot_that_cannot_be_met_is_said():
    runaway = known(plants.UNSTABLE)
    advice = advise(runaway, Goal(aim=Aim.SETPOINT, overshoot=1), TARGET, None)
    assert any("overshoot" in warning for warning in advice.warnings)


@pytest.mark.parametrize(
    ("model", "kc", "ti"),
    [(FIRST_ORDER, 20 / (2 * 68.8), 20), (INTEGRATOR, 130.9 / (0.05 * 70.9**2), 130.9)],
)
def test_lambda_gives_about_the_textbook_tuning(model, kc, ti):
    setting = best(known(model), Goal(aim=Aim.LAMBDA, closed_loop_time=60.0)).setting
    assert (setting.kc, setting.ti) == pytest.approx((kc, ti), rel=0.1)


def test_a_lambda_out_of_reach_is_said():
    advice = advise(known(FIRST_ORDER), Goal(aim=Aim.LAMBDA, closed_loop_time=0.5), TARGET, None)
    assert advice.candidates[0].figures.margins.peak <= 1.61
    assert any("out of reach" in warning for warning in advice.warnings)


def test_averaging_level_control_lets_the_level_take_the_surge():
    tank = Model((0.005,), (1.0, 0.0), 5.0)
    tight, averaging = (best(known(tank), Goal(aim=aim)).setting for aim in (Aim.LOAD, Aim.LEVEL))
    assert averaging.kc < tight.kc / 10
    assert load_response(tank, averaging.runs, TARGET).pv.max() == pytest.approx(2, rel=0.1)


def test_a_series_block_is_tuned_in_its_own_form():
    series = Target(1.0, series=True)
    setting = best(known(plants.SIX_LAGS), target=series).setting
    assert setting.runs == series.pid(setting.kc, setting.ti, setting.td)
    assert setting.td > 0
    assert margins(plants.SIX_LAGS, setting.runs, 1.0).peak == pytest.approx(1.6, abs=0.01)


def test_a_block_without_derivative_gets_a_pi():
    advice = advise(known(TWO_LAGS), PID, Target(1.0, has_derivative=False), None)
    assert not any(candidate.setting.td for candidate in advice.candidates)
    assert any("is a PI" in warning for warning in advice.warnings)


def test_coarse_tags_get_the_best_setting_that_they_can_hold():
    coarse = Target(1.0, rounding=in_steps)
    every = itertools.product(np.arange(1, 25) / -10, range(5, 45, 5), (0, 5, 10))
    pids = [coarse.pid(*own) for own in every]
    evaluator = Evaluator(known(TWO_LAGS), coarse)
    peaks = evaluator.loops.peaks(gains_of(pids))[:, 0]
    allowed = evaluator.figures([pid for pid, peak in zip(pids, peaks, strict=True) if peak <= 1.6])

    chosen = best(known(TWO_LAGS), target=coarse)

    own = (chosen.setting.kc, chosen.setting.ti, chosen.setting.td)
    assert in_steps(*own) == own
    assert chosen.figures.load_iae <= 1.01 * min(figures.load_iae for figures in allowed)


def test_tags_that_hold_nothing_useful():
    with pytest.raises(NoTuning, match="can hold"):
        best(known(TWO_LAGS), target=Target(1.0, rounding=lambda kc, ti, td: None))


def test_a_bound_that_no_tuning_can_keep_names_the_nearest():
    with pytest.raises(NoTuning, match=r"peak sensitivity is 2\.\d+, above the bound of 1.6"):
        best(known(Model((1.0,), (10.0, -1.0), 2.0)), Goal())


@pytest.mark.parametrize(
    ("factor", "worthwhile"), [(0.97, False), (0.5, True), (2, True), (9, True)]
)
def test_whether_a_change_is_worth_making(factor, worthwhile):
    optimum = best(known(FIRST_ORDER), Goal()).setting
    present = Pid(factor * optimum.kc, optimum.ti)
    advice = advise(known(FIRST_ORDER), Goal(), TARGET, present)
    assert advice.worthwhile is worthwhile
    assert advice.present == assess(known(FIRST_ORDER), present, TARGET)


@pytest.mark.parametrize(
    ("own", "objection"),
    [
        ((-0.3, 20.0, 0.0), "would be unstable"),
        ((1.2, 20.0, 0.0), "above the bound"),
        ((0.5, 20.0, 0.0), "does not rule out"),
        ((0.25, 20.0, 4.0), "output noise"),
    ],
)
def test_typed_values_face_the_same_checks(own, objection):
    doubtful = known(FIRST_ORDER, replace(FIRST_ORDER, delay=16.0))
    goal = Goal(max_op_noise=0.05)
    assert objection in judge(doubtful, goal, TARGET, TARGET.stored(*own)).objection
    assert judge(doubtful, goal, TARGET, TARGET.stored(0.25, 20.0, 0.0)).objection is None


@pytest.mark.parametrize("own", [(0.0, 5.0, 0.0), (1.0, 0.0, 0.0), (math.nan, 5.0, 0.0)])
def test_typed_nonsense_is_rejected(own):
    with pytest.raises(ValueError, match="must be"):
        judge(known(FIRST_ORDER), Goal(), TARGET, TARGET.stored(*own))


@pytest.mark.parametrize(
    "fault",
    [
        {"ms": 1.0},
        {"ms": math.nan},
        {"overshoot": -1},
        {"closed_loop_time": 0},
        {"max_op_noise": 0},
    ],
)
def test_a_senseless_goal_is_rejected(fault):
    with pytest.raises(ValueError, match="must be"):
        Goal(**fault)


def test_an_estimate_is_pinned_only_once_the_record_says_enough():
    record = relay_record(FIRST_ORDER)

    def after(count):
        early = Record(record.time[:count], record.op[:count], record.pv[:count])
        return estimate(early, 1, Goal(), TARGET)

    assert after(32) is None
    assert not after(60).sufficient
    assert after(220).sufficient
    assert after(220).as_of == 219


def test_a_faint_test_is_not_pinned():
    faint = plants.simulate(TWO_LAGS, plants.relay(-1, 2.0, 2.0), 300, noise=0.3)
    assert not estimate(faint, -1, Goal(), TARGET).sufficient
