"""The parts of a forecast that have an exact reference."""

from array import array

import numpy as np
import pytest
from scipy.signal import lfilter

from edgetune.experiments.listening import MOST_VALUES, _thinned
from edgetune.experiments.prediction.history import MOST_TICKS, Recorder
from edgetune.experiments.prediction.return_plan import _reciprocal


@pytest.mark.parametrize("count", [1, 2, 7, 64, 181])
def test_the_reciprocal_of_a_series_is_the_impulse_response_of_its_inverse(count):
    series = np.r_[1.2, 0.2 * np.exp(-np.arange(count - 1) / 9) + 0.01]
    impulse = np.eye(count)[0]
    assert _reciprocal(series) == pytest.approx(lfilter([1], series, impulse), abs=1e-12)


def test_a_long_record_is_reduced_to_its_means():
    times = 0.1 * np.arange(1, 120_001)
    pv, offsets = np.sin(times / 700), np.sign(np.cos(times / 700))
    recorder = Recorder(0.1, 0.0)
    for row in zip(times.tolist(), offsets.tolist(), pv.tolist(), strict=True):
        recorder.add(*row)
    mean_offsets, mean_pv = recorder.history().means()
    assert mean_pv == pytest.approx(pv.reshape(MOST_TICKS, -1).mean(axis=1), abs=1e-3)
    assert mean_offsets == pytest.approx(offsets.reshape(MOST_TICKS, -1).mean(axis=1), abs=0.04)


@pytest.mark.parametrize("count", [401, 600, 777, 20_000])
def test_a_long_listen_is_measured_on_pairs_of_neighbours_from_all_of_it(count):
    kept = np.frombuffer(_thinned(array("d", range(20_000)), count))
    assert MOST_VALUES / 2 < len(kept) <= MOST_VALUES
    assert set(kept[1::2] - kept[::2]) == {1}
    assert 20_000 - count <= kept[0] < 20_000 - 0.99 * count
    assert kept[-1] == 19_999
