"""The experiments when the other process is slow, or silent."""

import math
import pickle
import random
import subprocess
import sys

import numpy as np
import pytest

from edgetune.experiments.prediction import typical_work
from edgetune.experiments.prediction.sizing import Sizing
from edgetune.experiments.protocol import Kind, Phase
from edgetune.identify.identification import identify
from tests.experiments.bench import run
from tests.experiments.test_experiments import assert_within_limits, outputs, plant

SHAPES = ["long lag", "dead time", "level"]


def late_by(samples):
    """For the bench: by so many samples, or by a random number up to 20."""
    draw = random.Random(0)
    return lambda number: draw.randint(0, 20) if samples == "random" else samples


def requests_while_listening(result):
    first_move = next(
        time
        for time, command in zip(result.times, result.commands, strict=True)
        if command.phase is not Phase.LISTENING
    )
    return sum(time <= first_move for time, _ in result.requests)


def silent_after(count):
    return lambda number: 0 if number < count else math.inf


@pytest.mark.parametrize("samples", [1, 3, 20, "random"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", Kind)
def test_the_pv_still_moves_both_ways_and_stays_in_its_band(kind, shape, samples):
    case = plant(shape)
    result = run(kind, case, latency=late_by(samples))
    assert_within_limits(case, result)
    during = np.array(result.true_pv[: len(result.samples)]) - 50
    assert min(during.max(), -during.min()) > 10 * case["noise"]


@pytest.mark.parametrize("samples", [1, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_small_latency_costs_little_time_and_leaves_a_good_record(shape, samples):
    case = plant(shape)
    result = run(Kind.RELAY, case, latency=late_by(samples))
    assert result.duration < 1.3 * run(Kind.RELAY, case).duration
    model = identify(result.record, sign=1).model
    s = 2j * np.pi / case["truth"]["tu"] * np.array([0.3, 1.0])
    fitted = np.polyval(model.num, s) / np.polyval(model.den, s) * np.exp(-model.delay * s)
    true = np.polyval(case["num"], s) / np.polyval(case["den"], s) * np.exp(-case["delay"] * s)
    assert np.abs(fitted / true - 1).max() < 0.05


@pytest.mark.parametrize("samples", [1, 3, 20])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_steady_latency_does_not_interrupt_a_half_cycle(shape, samples):
    result = run(Kind.RELAY, plant(shape), latency=late_by(samples))
    rest = outputs(result)[-1]
    sides = np.sign([c.output - rest for c in result.commands if c.phase is Phase.TESTING])
    changes = sides[np.flatnonzero(np.diff(sides, prepend=2))]
    pushes = changes[changes != 0]
    assert len(pushes) >= 8
    assert np.all(pushes[1:] == -pushes[:-1])


@pytest.mark.parametrize("shape", SHAPES)
def test_a_latency_longer_than_the_period_does_not_starve_a_fast_loop(shape):
    case = plant(shape, samples=12)
    case["max_duration"] *= 3
    result = run(Kind.RELAY, case, latency=late_by(20))
    assert_within_limits(case, result)
    rest = outputs(result)[-1]
    sides = np.sign([c.output - rest for c in result.commands if c.phase is Phase.TESTING])
    assert np.count_nonzero(np.diff(sides[sides != 0])) >= 7


@pytest.mark.parametrize("shape", SHAPES)
def test_when_results_stop_the_output_rests_as_soon_as_the_last_has_expired(shape):
    case = plant(shape)
    prompt = run(Kind.RELAY, case)
    rest, first = outputs(prompt)[-1], requests_while_listening(prompt)
    for count in range(first, first + 12):
        result = run(Kind.RELAY, case, latency=silent_after(count))
        assert_within_limits(case, result)
        unanswered_at = result.requests[count][0]
        asked_at, work = result.requests[count - 1]
        last = pickle.loads(work)()
        expired_at = asked_at + last.lifetime if isinstance(last, Sizing) else unanswered_at
        given = zip(result.times, result.commands, strict=True)
        assert {c.output for time, c in given if time >= expired_at and time > unanswered_at} == {
            rest
        }


@pytest.mark.parametrize("kind", Kind)
def test_with_no_result_at_all_the_loop_is_left_alone(kind):
    result = run(kind, plant(), latency=silent_after(0))
    assert {command.phase for command in result.commands} == {Phase.LISTENING}


def test_a_result_that_is_too_old_is_not_used_and_is_asked_for_again():
    case = plant()
    prompt = run(Kind.RELAY, case)
    rest, first = outputs(prompt)[-1], requests_while_listening(prompt)
    result = run(Kind.RELAY, case, latency=lambda number: 0 if number < first else 50)
    (asked_at, _), (again_at, _) = result.requests[first : first + 2]
    assert again_at - asked_at == pytest.approx(50 * case["sample_time"])
    given = zip(result.times, result.commands, strict=True)
    moved_at = next(time for time, c in given if time > asked_at and c.output != rest)
    assert moved_at - again_at == pytest.approx(50 * case["sample_time"])


@pytest.mark.parametrize("samples", [1, 3, "random"])
def test_two_commands_in_one_sample_keep_to_the_rate_limit(samples):
    case = plant(op_rate=0.6, noise=0.05)
    result = run(Kind.RELAY, case, latency=late_by(samples))
    assert_within_limits(case, result)
    times = np.array(result.times[-len(outputs(result)) :])
    _, sample, commands = np.unique(times[1:], return_inverse=True, return_counts=True)
    travel = np.bincount(sample, np.abs(np.diff(outputs(result))))
    assert commands.max() == 2
    assert travel.max() == pytest.approx(0.6 * case["sample_time"])


def test_requests_stay_small_in_a_long_test():
    case = plant(samples=6000)
    result = run(Kind.RELAY, case)
    assert_within_limits(case, result)
    assert [command.phase for command in result.commands].count(Phase.LISTENING) > 500
    assert max(len(work) for _, work in result.requests) < 7000


def test_the_typical_work_needs_no_scipy_and_sizes_a_move():
    script = (
        "import pickle, sys; size = pickle.load(sys.stdin.buffer)().size;"
        "print(size > 0, 'scipy' in sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script],
        input=pickle.dumps(typical_work),
        capture_output=True,
        check=True,
    )
    assert done.stdout.split() == [b"True", b"False"]
