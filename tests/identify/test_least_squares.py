import numpy as np
import pytest

from edgetune.control.record import Record
from edgetune.identify import dynamics as d
from edgetune.identify.fit import Hypothesis
from edgetune.identify.least_squares import Problem, regress
from edgetune.identify.nuisances import Nuisance
from edgetune.identify.search import STRUCTURES
from edgetune.identify.series import resample
from tests.identify.plants import TWO_LAGS, relay_record

VALUES = {
    "delay": 4.4,
    "rate": 0.03,
    "third": 0.3,
    "zero": -2.0,
    "colour": 0.5,
    "load_time": 90.3,
    "backlash": 0.05,
    "asymmetry": 0.1,
    "rest": 0.5,
}
NUISANCES = {
    "none": set(),
    "settling": {Nuisance.SETTLING},
    "all": set(Nuisance) - {Nuisance.STICTION},
}


@pytest.fixture(scope="module")
def series():
    """With gaps, and with noise on the resting output."""
    record = relay_record(TWO_LAGS)
    op = record.op + np.random.default_rng(1).normal(0, 0.02, len(record.op))
    return resample(Record(record.time, op, record.pv), np.arange(len(op)) % 37 == 20, 1)


@pytest.mark.parametrize("damping", [0.05, 0.6], ids=["resonant", "lags"])
@pytest.mark.parametrize("nuisances", NUISANCES)
@pytest.mark.parametrize("structure", STRUCTURES, ids=lambda structure: structure.kind)
def test_the_jacobian_is_that_of_finite_differences(series, structure, nuisances, damping):
    problem = Problem(series, Hypothesis(structure, frozenset(NUISANCES[nuisances])))
    fit = problem.evaluate(VALUES | {"damping": damping})
    assert "rest" in problem.names

    for name, row in zip(problem.names, problem.jacobian(fit), strict=True):
        moved = problem._solve({**fit.values, name: fit.values[name] + 1e-7})
        target = problem.whitened(series.pv, moved.values, moved.dynamics)
        change = target - fit.weights @ moved.basis - fit.innovations
        change -= regress(fit.basis, change) @ fit.basis
        place = problem.names.index(name)
        slope = change / (problem._point(moved.values)[place] - problem._point(fit.values)[place])
        assert np.abs(row - slope).max() < 2e-3 * np.abs(slope).max() + 1e-6, name


@pytest.mark.parametrize("rate", [1e-5, 1e-3, 15.0])
def test_a_long_response_is_precise_for_slow_and_fast_lags(rate):
    poles = np.array([-rate, -1.7 * rate, -3 * rate])
    time = np.maximum(np.arange(2000) - 2.3, 0)
    residues = [1 / np.prod([pole - other for other in poles if other != pole]) for pole in poles]
    exact = sum(r * np.expm1(p * time) / p for r, p in zip(residues, poles, strict=True))
    response = d.Dynamics(tuple(poles.tolist())).respond(np.ones(2000), 2.3)
    assert np.abs(response - exact).max() < 1e-5 * exact.max()
