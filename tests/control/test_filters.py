import numpy as np
import pytest
from scipy.signal import cont2discrete, lfilter

from edgetune.control.filters import all_pole, low_pass
from edgetune.control.model import Model
from edgetune.control.sampled import undelayed_response

VALUES = np.random.default_rng(0).normal(size=300)


@pytest.mark.parametrize("count", [1, 2, 300])
@pytest.mark.parametrize("den", [[1, -0.9], [1, -1.6, 0.8], [1, -2.4, 1.91, -0.504]])
def test_a_recursion_agrees_with_scipy_and_leaves_its_input_alone(den, count):
    values = VALUES[:count].copy()
    assert all_pole(den, values) == pytest.approx(lfilter([1.0], den, values))
    assert values.tolist() == VALUES[:count].tolist()


def test_a_low_pass_halves_the_distance_with_a_share_of_one_half():
    assert low_pass(np.full(3, 8.0), 0.5).tolist() == [4, 6, 7]


@pytest.mark.parametrize("den", [(5.0, 1.0), (25.0, 10.0, 1.0), (64.0, 4.8, 1.0)])
def test_the_held_response_agrees_with_scipy(den):
    top, bottom, _ = cont2discrete(((2.0,), den), 0.5)
    response = undelayed_response(Model((2.0,), den, delay=3.0), 0.5, VALUES)
    assert response == pytest.approx(lfilter(top[0], bottom, VALUES))
