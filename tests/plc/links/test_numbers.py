"""The short cut through a poll's answer agrees with asyncua, or leaves the answer to it."""

from datetime import UTC, datetime

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import struct_from_binary, struct_to_binary
from hypothesis import given
from hypothesis import strategies as st

from edgetune.plc.links.opcua.link import reading_of
from edgetune.plc.links.opcua.numbers import good_numbers

TYPE = ua.VariantType
INTEGERS = {"SByte": 8, "Int16": 16, "Int32": 32, "Int64": 64}
NATURALS = {"Byte": 8, "UInt16": 16, "UInt32": 32, "UInt64": 64}
FINITE = {"allow_nan": False, "allow_infinity": False}


def variants(values, name):
    return values.map(lambda value: ua.Variant(value, TYPE[name]))


def results(values, *statuses):
    stamp, picoseconds = st.sampled_from([None, datetime(2020, 1, 1, tzinfo=UTC)]), (None, 7)
    return st.builds(
        ua.DataValue,
        Value=values,
        StatusCode=st.sampled_from([code and ua.StatusCode(code) for code in statuses]),
        SourceTimestamp=stamp,
        ServerTimestamp=stamp,
        SourcePicoseconds=st.sampled_from(picoseconds),
        ServerPicoseconds=st.sampled_from(picoseconds),
    )


NUMBERS = st.one_of(
    variants(st.booleans(), "Boolean"),
    variants(st.floats(width=32, **FINITE), "Float"),
    variants(st.floats(**FINITE), "Double"),
    *(variants(st.integers(-(2 ** (n - 1)), 2 ** (n - 1) - 1), k) for k, n in INTEGERS.items()),
    *(variants(st.integers(0, 2**bits - 1), kind) for kind, bits in NATURALS.items()),
)
OTHERS = st.sampled_from([None, "12", [1.0, 2.0], float("nan"), float("inf")]).map(ua.Variant)
GOOD = st.lists(results(NUMBERS, None, ua.StatusCodes.GoodLocalOverride), min_size=1, max_size=6)
FAULTY = results(OTHERS, None) | results(
    NUMBERS, ua.StatusCodes.BadSensorFailure, ua.StatusCodes.UncertainLastUsableValue
)


def answer(*values):
    return struct_to_binary(ua.ReadResponse(Results=list(values)))


@given(GOOD)
def test_good_numbers_read_as_asyncua_reads_them(values):
    quick = good_numbers(data := Buffer(answer(*values)))
    slow = struct_from_binary(ua.ReadResponse, data)
    assert quick.Results == [reading_of(result).value for result in slow.Results]
    assert quick.ResponseHeader == slow.ResponseHeader


@given(GOOD, FAULTY, GOOD)
def test_one_fault_leaves_the_whole_answer_to_asyncua(before, faulty, after):
    assert good_numbers(Buffer(answer(*before, faulty, *after))) is None


@given(GOOD, st.integers(1, 8))
def test_so_does_an_answer_that_is_cut_short(values, lost):
    assert good_numbers(Buffer(answer(*values)[:-lost])) is None
