"""Every profile against a block that was written from the vendor's law, seen from the PLC."""

import itertools
import math
import pickle
from dataclasses import asdict, replace

import pytest

from edgetune.control.span import Span
from edgetune.diagnosis.profile_match import mismatch
from edgetune.plc.controllers.interface import Mode, Unusable
from edgetune.plc.controllers.profile import load_profiles
from tests.plc.profiles.bench import Bench
from tests.plc.profiles.pairs import FT_PID, PAIRS

LOOPS = [(name, sign) for name, pair in PAIRS.items() for sign in pair.signs]
WITH_MANUAL = [name for name in PAIRS if not load_profiles()[name].manual.barred]
UNITS = list(
    itertools.product(
        ("ideal", "series", "parallel"),
        ("span", "per-unit", "band-percent", "band-units"),
        ("s", "min", "ms", "per-s", "per-min"),
    )
)


def runs(bench, pid):
    return bench.loop.tuning == pytest.approx(asdict(pid), rel=1e-5)


def as_pi(bench):
    return {key: bench.loop.tuning[key] for key in ("kc", "ti", "td")}


def test_every_profile_is_paired_with_a_simulated_block():
    assert set(load_profiles()) == {*PAIRS, FT_PID.profile}


@pytest.mark.parametrize(("name", "sign"), LOOPS)
def test_a_new_tuning_runs_as_meant_without_a_bump_and_rolls_back(name, sign):
    bench = Bench(PAIRS[name], sign)
    controller, before, members = bench.controller, as_pi(bench), dict(bench.block.tags)
    old = controller.tuning(bench.full())
    present = controller.pid(old, bench.full())
    assert (present.kc, present.ti, present.td) == pytest.approx(tuple(before.values()))

    setting, tuning = bench.encoded(2.3, 17.0, 2.0)
    assert (setting.kc, setting.ti, setting.td) == pytest.approx((2.3 * sign, 17, 2), rel=1e-3)
    bench.retune(tuning)
    assert controller.tuning(bench.full()) == pytest.approx(tuning)
    assert runs(bench, setting.runs)
    assert controller.retune(tuning, ("p", "i", "d"), bench.full()) == ()

    bench.retune(old)
    assert as_pi(bench) == pytest.approx(before, rel=1e-6)
    assert all(bench.block.tags[m] == pytest.approx(members[m]) for m in bench.block.PARAMETERS)
    assert bench.status().mode == Mode.AUTO
    # A gain that scales the manual output is walked, here twice, within 0.5 % each time.
    stray = 1.0 if name == "iec-61131" else 0.01
    assert bench.outputs() == pytest.approx([40] * len(bench.outputs()), abs=stray)


@pytest.mark.parametrize("name", PAIRS)
def test_the_target_is_the_blocks_and_crosses_to_a_worker(name):
    bench = Bench(PAIRS[name])
    target = bench.controller.target(bench.full())
    terms = bench.block.terms
    assert (target.p_weight, target.d_weight) == pytest.approx((terms.p_weight, +terms.d_weight))
    assert target.scan_time == bench.spec.sample_time
    copy = pickle.loads(pickle.dumps(target))
    assert copy == target
    assert copy.stored(bench.sign * 1.234, 56.78, 3.21) == target.stored(
        bench.sign * 1.234, 56.78, 3.21
    )


@pytest.mark.parametrize("name", [name for name in PAIRS if "deltav" not in name])
def test_terms_switch_off(name):
    bench = Bench(PAIRS[name], initial={"kc": PAIRS[name].signs[0], "ti": 40, "td": 3})
    bench.retune(bench.encoded(2.0, math.inf)[1])
    assert bench.loop.tuning["ti"] > 1e8
    assert bench.loop.tuning["td"] == 0
    pid = bench.controller.pid(bench.controller.tuning(bench.full()), bench.full())
    assert (pid.ti, pid.td) == (math.inf, 0)


@pytest.mark.parametrize(("name", "sign"), [loop for loop in LOOPS if loop[0] in WITH_MANUAL])
def test_a_loop_is_taken_driven_and_handed_back_as_found(name, sign):
    bench = Bench(PAIRS[name], sign)
    found = bench.take()
    assert bench.block.mode == "manual"
    assert bench.status().mode == Mode.MANUAL
    assert bench.outputs() == pytest.approx([40] * len(bench.outputs()))

    for output in (47.3, 32.7):
        bench.run(bench.controller.drive(output, bench.full()))
        assert bench.block.output == pytest.approx(output)
        assert (bench.status().op, bench.status().manual_op) == pytest.approx((output, output))

    since = len(bench.outputs())
    bench.release(found)
    assert bench.block.mode == "auto"
    after = bench.outputs()[since:]
    assert after == pytest.approx([40] * len(after), abs=0.3)
    moving = {"pv", "op", "manual_op"} if bench.status().manual_op > 30 else {"pv", "op"}
    settled = {role: value for role, value in bench.full().items() if role not in moving}
    assert settled == pytest.approx({role: found[role] for role in settled})
    assert bench.controller.release(found, bench.full()) == ()


@pytest.mark.parametrize("name", WITH_MANUAL)
def test_a_loop_found_in_manual_stays_there_at_its_output(name):
    bench = Bench(PAIRS[name], manual=True)
    found = bench.take()
    bench.run(bench.controller.drive(55, bench.full()))
    bench.retune(bench.encoded(2.3, 17.0)[1])
    bench.release(found)
    assert {scan.mode for scan in bench.loop.history} == {"manual"}
    assert bench.block.output == pytest.approx(40)


@pytest.mark.parametrize("name", WITH_MANUAL)
def test_a_release_mends_a_take_or_a_release_cut_short_anywhere(name):
    whole = Bench(PAIRS[name])
    found = whole.full()
    take = whole.controller.take(40, found)
    whole.run(take)
    steps = take + whole.controller.release(found, whole.full())
    for cut in range(len(steps)):
        bench = Bench(PAIRS[name])
        bench.run(steps[:cut])
        bench.release(found)
        bench.wait(3)
        assert bench.block.mode == "auto", cut
        assert bench.full() == pytest.approx(found, abs=0.01), cut
        assert bench.outputs() == pytest.approx([40] * len(bench.outputs())), cut


@pytest.mark.parametrize("name", WITH_MANUAL)
def test_a_block_that_refuses_to_leave_manual_keeps_its_output(name):
    bench = Bench(PAIRS[name])
    found = bench.take()
    outputs = {"manual_op", "manual_op_program"}
    plan = bench.controller.release(found, bench.full())
    bench.run([step for step in plan if getattr(step, "role", None) in outputs])
    assert bench.block.output == pytest.approx(40)


@pytest.mark.parametrize("name", PAIRS)
def test_a_setpoint_test_bears_out_the_profile(name):
    bench = Bench(PAIRS[name], noise=0.02)
    record = bench.record(150, sp_step=4)
    assert bench.block.tags[bench.block.SP] == pytest.approx(50 + 4 * 54)
    full = bench.full()
    pid = bench.controller.pid(bench.controller.tuning(full), full)
    rest = bench.controller.target(full), Span(50, 450), Span(0, 100)
    assert mismatch(record, pid, *rest) is None
    if not PAIRS[name].word_order:  # an instrument's rounded output can hide so small a move
        assert "minutes for seconds" in mismatch(record, replace(pid, ti=pid.ti * 60), *rest)
    if name in ("rockwell-pide-independent", "eurotherm-3200", "omron-e5cc"):
        assert "minutes for seconds" in mismatch(record, replace(pid, ti=pid.ti / 60), *rest)


@pytest.mark.parametrize(
    "name", [name for name in PAIRS if name != "generic" and "deltav" not in name]
)
def test_a_block_that_acts_against_the_configured_direction_is_refused(name):
    pair = PAIRS[name]
    bench = Bench(pair, loop={"op_raises_pv": pair.signs[0] < 0})
    with pytest.raises(Unusable, match="contradicts op_raises_pv"):
        bench.controller.target(bench.full())


@pytest.mark.parametrize("name", PAIRS)
def test_unreadable_tags_give_no_known_mode(name):
    controller = Bench(PAIRS[name]).controller
    assert controller.status(dict.fromkeys(controller.live, math.nan)).mode == Mode.OTHER


@pytest.mark.parametrize(("form", "gain", "integral"), UNITS)
def test_every_form_and_unit_of_the_generic_block(form, gain, integral):
    for sign, derivative in ((1, "s"), (-1, "min"), (1, "ms")):
        units = {"form": form, "gain": gain, "integral": integral, "derivative": derivative}
        bench = Bench(PAIRS["generic"], sign, op_range=(4, 20), filter_n=7, **units)
        setting, tuning = bench.encoded(2.3, 17.0, 2.0)
        assert (setting.kc, setting.ti, setting.td) == pytest.approx((2.3 * sign, 17, 2))
        assert min(tuning.values()) > 0
        bench.retune(tuning)
        assert runs(bench, setting.runs)
