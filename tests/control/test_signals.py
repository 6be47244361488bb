import itertools
import statistics

import numpy as np
import pytest
from scipy.ndimage import median_filter

from edgetune.control import signals
from edgetune.control.valve import through_backlash, through_stiction


def test_the_despiker_gives_the_median_of_the_last_three_values():
    for values in itertools.product([1.0, 2.0, 4.0], repeat=4):
        despike = signals.Despiker()
        for count, value in enumerate(values, 1):
            assert despike(value) == statistics.median(values[:count][-3:])


def test_the_running_median_agrees_with_scipy():
    values = np.random.default_rng(0).normal(size=40)
    ours = signals.running_median(np.pad(values, 2, mode="reflect"), 5)
    assert ours.tolist() == median_filter(values, size=5, mode="mirror").tolist()


def test_noise_and_spikes_are_found_on_a_moving_signal():
    values = 5 * np.sin(np.arange(2000) / 80) + np.random.default_rng(0).normal(0, 0.1, 2000)
    values[[300, 1200]] += 3
    assert signals.white_noise(values) == pytest.approx(0.1, rel=0.1)
    assert np.flatnonzero(signals.find_spikes(values)).tolist() == [300, 1200]


def test_a_quantum_needs_repeated_levels_and_its_upper_bound_does_not():
    coarse = 0.5 * np.round(np.linspace(0, 10, 100))
    assert signals.quantum(coarse) == signals.largest_quantum(coarse) == 0.5
    few = np.array([0.0, 1.5, 2.0, 4.0])
    assert (signals.quantum(few), signals.largest_quantum(few)) == (0.0, 0.5)
    assert signals.quantum(np.ones(9)) == signals.largest_quantum(np.ones(9)) == 0.0


def test_backlash_loses_its_width_at_each_reversal():
    outputs = np.array([0.0, 0.5, 3, 3, 2, 0, 0, -4])
    assert through_backlash(outputs, 2.0).tolist() == [0, 0, 2, 2, 2, 1, 1, -3]


def test_a_sticky_valve_jumps_to_the_demand():
    outputs = np.array([0.5, 1, 1.5, 1.5, 1, 0, 0])
    assert through_stiction(outputs, 1.0).tolist() == [0, 0, 1.5, 1.5, 1.5, 0, 0]


@pytest.mark.parametrize("fault", [through_backlash, through_stiction])
def test_no_outputs_give_no_positions(fault):
    assert fault(np.empty(0), 1.0).shape == (0,)
