"""Any mix of habits reads true, and no damage to a file gets past as another kind of error."""

import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgetune.trends.numerals import number
from edgetune.trends.selection import TrendError
from tests.trends.files import assert_holds, read, stamps

STAMPS = ("%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%H:%M:%S")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("trends")


@st.composite
def exports(draw):
    """A file's bytes, and the time, output and PV that it means."""

    def either(*choices):
        return draw(st.sampled_from(choices))

    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    count, places = draw(st.integers(30, 60)), draw(st.integers(1, 4))
    time = np.arange(count) * either(1.0, 5.0, 30.0)
    op = np.repeat(rng.uniform(0, 100, 6), 10)[:count].round(places)
    pv = (either(0.0, -40.0, 1500.0) + rng.normal(0, 20, count)).round(places)
    mark, grouped = either(".", ","), either("", ",")

    def spelled(values):
        swap = str.maketrans(".,", ",." if mark == "," else ".,")
        return [f"{value:{grouped}.{places}f}".translate(swap) for value in values]

    start = f"{draw(st.dates().map(lambda d: d.replace(2024))):%Y-%m-%d} {either('11', '23')}:59:40"
    times = stamps(form, start, time) if (form := either(None, *STAMPS)) else spelled(time)
    columns = [("Time", "s", times), ("TIC1.OP", "%", spelled(op)), ("TIC1.PV", "°C", spelled(pv))]
    columns += [(f"FT{n}", "kg/h", spelled(rng.random(count))) for n in range(either(0, 1, 12))]
    columns += either([], [("Remark", "", ['the "B" pump; on, then off'] * count)])
    names, units, cells = zip(*draw(st.permutations(columns)), strict=True)
    rows = list(zip(*cells, strict=True))[:: either(1, -1)]
    if either(False, True):
        rows.insert(draw(st.integers(0, count)), ())
    above = either([], [["Trend export"], ["Made", "2024-01-05 08:00"], []])
    header = [[either(str, str.upper, str.lower)(name) for name in names], *either([], [units])]
    trailing, text = either([], [""]), io.StringIO()
    writer = csv.writer(
        text,
        delimiter=either(",", ";", "\t"),
        lineterminator=either("\n", "\r\n", "\r"),
        quoting=either(csv.QUOTE_MINIMAL, csv.QUOTE_ALL),
    )
    for row in (*above, *header, *rows, *either([], [["End of report"]])):
        writer.writerow([*row, *trailing])
    return text.getvalue().encode(either("utf-8", "utf-8-sig", "utf-16", "cp1252")), (time, op, pv)


@settings(max_examples=150)
@given(exports())
def test_any_mix_of_habits_reads_true_or_asks_for_the_decimal_mark(folder, export):
    content, meant = export
    try:
        trend = read(folder, content)
    except TrendError as question:
        if question.option != "decimal":
            raise
        first = meant[2][0]
        readings = [read(folder, content, decimal=mark) for mark in question.choices]
        [trend] = [each for each in readings if each.record.pv[0] == first][:1]
    assert_holds(trend, *meant)


@settings(max_examples=150)
@given(
    exports(), st.lists(st.tuples(st.integers(0, 3000), st.integers(0, 40), st.binary(max_size=8)))
)
def test_a_damaged_file_gives_a_sound_record_or_a_plain_error(folder, export, damage):
    content = bytearray(export[0])
    for at, length, patch in damage:
        content[at : at + length] = patch
    try:
        record = read(folder, bytes(content)).record
    except TrendError:
        return
    assert (np.diff(record.time) > 0).all()
    assert np.isfinite([record.time, record.op, record.pv]).all()


@given(st.floats(-1e12, 1e12), st.sampled_from([".,", ",.", ", ", ".'"]), st.integers(1, 6))
def test_a_spelled_number_reads_back(value, marks, places):
    cell = f"{value:,.{places}f}".translate(str.maketrans(".,", marks))
    assert number(cell, "point" if marks[0] == "." else "comma") == float(f"{value:.{places}f}")
