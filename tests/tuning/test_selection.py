import math
from dataclasses import replace

import numpy as np
import pytest

from edgetune.control.margins import margins
from edgetune.control.model import Model
from edgetune.control.pid import Target
from edgetune.tuning.rules import catalogue
from edgetune.tuning.rules.kinds import KINDS
from edgetune.tuning.rules.process import from_parameters
from edgetune.tuning.rules.reduction import reductions
from edgetune.tuning.rules.rule import Check
from edgetune.tuning.selection import rule_candidates

IDEAL = Target(scan_time=0.1)
SERIES = replace(IDEAL, series=True)
LAG = Model((2.0,), (20.0, 1.0), 4.95)  # 5 s of delay, with half a scan
PLANTS = {
    "lag": LAG,
    "no delay": Model((2.0,), (20.0, 1.0)),
    "four lags": Model((1.0,), (1.0, 4.0, 6.0, 4.0, 1.0)),
    "damped pair": Model((1.0,), (4.0, 2.0, 1.0), 1.0),
    "inverse response": Model((-2.0, 1.0), (10.0, 7.0, 1.0), 0.5),
    "lead": Model((2.0, 1.0), (40.0, 13.0, 1.0), 2.0),
    "integrator": Model((0.1,), (3.0, 1.0, 0.0), 1.0),
    "pure delay": Model((1.5,), (1.0,), 3.0),
    "unstable": Model((2.0,), (10.0, -1.0), 1.0),
}


def offers(model, derivative, target=IDEAL, rule_dirs=()):
    return {offer.id: offer for offer in rule_candidates(model, derivative, target, rule_dirs)}


def own(offer):
    return offer.setting.kc, offer.setting.ti, offer.setting.td


@pytest.mark.parametrize(
    ("kind", "times"),
    [
        ("fopdt", {"tau": 7}),
        ("fopdt_rhp_zero", {"tau": 7, "tau_zero": 2}),
        ("fopdt_lead", {"tau": 7, "tau_zero": 2}),
        ("ipd", {}),
        ("i2pd", {}),
        ("delay", {}),
        ("folipd", {"tau": 7}),
        ("sosipd", {"tau": 7}),
        ("sopdt", {"tau": 7, "tau2": 2}),
        ("sopdt", {"tau": 7, "tau2": 7}),
        ("sopdt", {"tau": 7, "zeta": 0.3}),
        ("sopdt_rhp_zero", {"tau": 7, "tau2": 3, "tau_zero": 2}),
        ("sopdt_lead", {"tau": 7, "zeta": 0.7, "tau_zero": 2}),
        ("third_order", {"tau": 7, "tau2": 3, "tau3": 1}),
        ("repeated_pole", {"tau": 7, "order": 4}),
        ("unstable_fopdt", {"tau": 7}),
        ("unstable_fopdt_rhp_zero", {"tau": 7, "tau_zero": 1}),
        ("unstable_sopdt", {"tau": 7, "tau2": 9}),
        ("unstable_sopdt_rhp_zero", {"tau": 7, "zeta": 0.4, "tau_zero": 1}),
        ("unstable2_sopdt", {"tau": 7, "tau2": 3}),
    ],
)
def test_a_model_of_a_class_reduces_to_itself(kind, times):
    process = from_parameters(KINDS[kind], -3.0, 0.8, **times)
    reduced = reductions(process.model)[kind]
    assert dict(reduced.given) == pytest.approx(dict(process.given), rel=1e-3)
    assert reduced.sign == -1


@pytest.mark.parametrize(
    ("kind", "half_rule"),
    [("fopdt", Model((1.0,), (1.5, 1.0), 2.5)), ("sopdt", Model((1.0,), (1.5, 2.5, 1.0), 1.5))],
)
def test_a_reduced_model_keeps_the_gain_and_fits_better_than_the_half_rule(kind, half_rule):
    plant = PLANTS["four lags"]
    reduced = reductions(plant)[kind]
    omega = np.linspace(0.1, 1, 10)  # up to the ultimate frequency

    def worst_error(model):
        return np.abs(model.response(omega) / plant.response(omega) - 1).max()

    assert reduced.value("K") == pytest.approx(1)
    assert worst_error(reduced.model) < worst_error(half_rule) / 2


def test_a_dominant_lag_is_also_an_integrator():
    reduced = reductions(Model((50.0,), (500.0, 1.0), 2.0))["ipd"]
    assert (reduced.value("K"), reduced.value("L")) == pytest.approx((0.1, 2), rel=0.01)
    assert "ipd" not in reductions(LAG)


@pytest.mark.parametrize("derivative", [False, True])
@pytest.mark.parametrize("plant", PLANTS.values(), ids=PLANTS)
def test_every_family_gets_offers_of_its_own_sign(plant, derivative):
    found = offers(plant, derivative)
    mirrored = offers(replace(plant, num=tuple(-c for c in plant.num)), derivative)
    assert len(found) >= 5
    assert all(
        0 < o.setting.ti < math.inf and bool(o.setting.td) <= derivative for o in found.values()
    )
    assert {name: (-o.setting.kc, o.setting.ti, o.setting.td) for name, o in mirrored.items()} == {
        name: pytest.approx(own(offer)) for name, offer in found.items()
    }
    if not (derivative and plant.den == (1.0,)):  # a derivative has no use on a pure delay
        assert any(margins(plant, o.setting.runs, 0.1).ms < 2.2 for o in found.values())


def test_offers_are_in_the_targets_own_form():
    assert own(offers(LAG, True, SERIES)["lambda-pid"]) == pytest.approx((20 / 45, 20, 2.5))
    assert own(offers(LAG, True)["lambda-pid"]) == pytest.approx((0.5, 22.5, 50 / 22.5))
    assert offers(LAG, True)["lambda-pid"].setting.runs.tf == pytest.approx(5 / 22.5)


def test_a_series_target_is_offered_no_complex_zeros():
    ideal, series = offers(LAG, True), offers(LAG, True, SERIES)
    complex_zeros = {name for name, o in ideal.items() if o.setting.ti < (4 - 1e-9) * o.setting.td}
    assert complex_zeros
    assert set(series) == set(ideal) - complex_zeros


def test_a_target_gets_only_what_its_tags_can_hold():
    def whole_numbers_up_to_two(kc, ti, td):
        return (round(kc), round(ti), round(td)) if kc <= 2 else None

    found = offers(LAG, False, replace(IDEAL, rounding=whole_numbers_up_to_two))
    assert {offer.setting.kc for offer in found.values()} == {1, 2}
    assert offers(LAG, True, replace(IDEAL, has_derivative=False)) == {}


@pytest.mark.parametrize(
    ("structure", "extra", "offered"),
    [
        ("pid-lag", 'with = { tf = "td/10" }', True),
        ("pid-lag", 'with = { tf = "td" }', False),
        ("pid-filtered", "with = { N = 2 }", False),
        ("pid-filter2", 'with = { af1 = "L", af2 = "L*L" }', False),
        ("non-interacting-6", "", True),
        ("classical-2", "", False),
        ("blending", "", False),
    ],
)
def test_a_site_rule_is_offered_if_the_target_can_run_it(tmp_path, structure, extra, offered):
    (tmp_path / "site.toml").write_text(
        f"""[[rule]]
        id = "site"
        authors = "Site"
        year = 2024
        model = "fopdt"
        structure = "{structure}"
        aim = "a test"
        kc = "1/K"
        ti = "T"
        td = "L/2"
        {extra}""",
        encoding="utf-8",
    )
    found = offers(LAG, True, rule_dirs=(tmp_path,))
    assert ("site" in found) == offered
    if offered:
        assert own(found["site"]) == pytest.approx((0.5, 20, 2.5))


def test_notes_carry_findings_and_what_the_target_leaves_out():
    assert "do not hold" in offers(PLANTS["integrator"], False)["t187-odwyer-2001"].note
    assert "setpoint" in offers(LAG, True)["amigo-pid"].note
    assert offers(LAG, True, replace(IDEAL, p_weight=0))["amigo-pid"].note is None


def test_a_rule_that_depends_on_units_is_never_offered():
    plant = Model((1.0,), (1.0, 1.0), 0.25)
    unscaled = {rule.id for rule in catalogue.load().rules if Check.SCALING in rule.fails}
    assert unscaled
    assert not unscaled & {*offers(plant, False), *offers(plant, True)}


def test_the_papers_methods_are_offered_and_allow_for_the_scan():
    found = offers(LAG, False, Target(scan_time=1.0))
    assert "magnitude-optimum-pi" in found
    expected = (19.5 / (2 * (4 - np.e + np.e * 4.95)), 19.5, 0)
    assert own(found["desired-model-pi"]) == pytest.approx(expected, rel=0.005)
