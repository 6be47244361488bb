"""The OPC UA link's own encoding agrees with asyncua's, or leaves the response to it."""

import math
from datetime import UTC, datetime

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import struct_from_binary, struct_to_binary
from hypothesis import given
from hypothesis import strategies as st

from edgetune.plc.links.link import Readings
from edgetune.plc.links.opcua import encoding
from edgetune.plc.links.opcua.encoding import ResponseLayout
from edgetune.plc.links.opcua.results import reading_of, status_fault, type_of

TYPE = ua.VariantType
INTEGERS = {"SByte": 8, "Int16": 16, "Int32": 32, "Int64": 64}
NATURALS = {"Byte": 8, "UInt16": 16, "UInt32": 32, "UInt64": 64}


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
    variants(st.floats(width=32, allow_nan=False), "Float"),
    variants(st.floats(allow_nan=False), "Double"),
    *(variants(st.integers(-(2 ** (n - 1)), 2 ** (n - 1) - 1), k) for k, n in INTEGERS.items()),
    *(variants(st.integers(0, 2**bits - 1), kind) for kind, bits in NATURALS.items()),
)
GOOD = results(NUMBERS | st.just(ua.Variant(math.nan)), None, ua.StatusCodes.GoodLocalOverride)
BAD = results(
    NUMBERS | st.just(ua.Variant()),
    ua.StatusCodes.BadSensorFailure,
    ua.StatusCodes.UncertainLastUsableValue,
)
USUAL = st.lists(GOOD | BAD, min_size=1, max_size=6)
UNUSUAL = results(st.sampled_from([None, "12", [1.0, 2.0]]).map(ua.Variant), None)
NODES = st.tuples(
    st.integers(0, 0xFFFF),
    st.text(min_size=1) | st.integers(0, 2**32 - 1) | st.uuids() | st.binary(min_size=1),
)


def response(*values, **more):
    return struct_to_binary(ua.ReadResponse(Results=list(values), **more))


def assert_agrees(layout, data):
    faults = {index: status_fault(code) for index, code in layout.bad_statuses.items()}
    ours = Readings(layout.values(data), faults)
    theirs = struct_from_binary(ua.ReadResponse, Buffer(data)).Results
    assert repr(list(ours)) == repr([reading_of(result) for result in theirs])
    assert layout.types == [None if i in faults else type_of(r) for i, r in enumerate(theirs)]


@given(USUAL)
def test_numbers_and_bad_statuses_read_as_asyncua_reads_them(values):
    assert_agrees(ResponseLayout.of(data := response(*values)), data)


@given(USUAL, GOOD | BAD | UNUSUAL, st.data())
def test_an_earlier_layout_is_used_only_if_it_still_holds(values, other, data):
    layout = ResponseLayout.of(response(*values))
    assert layout.values(response(*values, other)) is None
    values[data.draw(st.integers(0, len(values) - 1))] = other
    if layout.values(changed := response(*values)) is not None:
        assert_agrees(layout, changed)


def test_a_layout_serves_new_values_but_no_new_status_or_type():
    def one(value, kind="Float", status="Good"):
        status = ua.StatusCode(getattr(ua.StatusCodes, status))
        return response(ua.DataValue(ua.Variant(value, TYPE[kind]), status))

    layout = ResponseLayout.of(one(1.0))
    assert layout.values(one(2.5)) == [2.5]
    assert layout.values(one(1.0, status="BadSensorFailure")) is None
    assert layout.values(one(1, "Int32")) is None


@given(USUAL, UNUSUAL, USUAL)
def test_a_value_that_is_no_number_leaves_the_response_to_asyncua(before, unusual, after):
    assert ResponseLayout.of(response(*before, unusual, *after)) is None


@given(USUAL, st.integers(1, 40))
def test_so_does_a_response_that_is_cut_short(values, lost):
    data = response(*values)
    assert ResponseLayout.of(data[:-lost]) is None
    assert ResponseLayout.of(data).values(data[:-lost]) is None


@given(USUAL)
def test_so_does_a_bad_service_result(values):
    header = ua.ResponseHeader(ServiceResult=ua.StatusCode(ua.StatusCodes.BadSessionClosed))
    failed = response(*values, ResponseHeader=header)
    assert ResponseLayout.of(failed) is None
    assert ResponseLayout.of(response(*values)).values(failed) is None
    assert (
        encoding.write_statuses(struct_to_binary(ua.WriteResponse(ResponseHeader=header))) is None
    )


@given(st.lists(st.integers(0, 2**32 - 1), max_size=4))
def test_the_statuses_of_writes_read_as_asyncua_wrote_them(codes):
    data = struct_to_binary(ua.WriteResponse(Results=[*map(ua.StatusCode, codes)]))
    assert encoding.write_statuses(data) == codes
    assert encoding.write_statuses(data[:-1]) is None


@given(st.lists(st.tuples(NODES, NUMBERS), min_size=1, max_size=4))
def test_asyncua_decodes_the_requests_as_meant(items):
    nodes = [node for node, _ in items]
    writes = [(node, encoding.DATA_TYPES[v.VariantType.value], v.Value) for node, v in items]

    read = struct_from_binary(ua.ReadParameters, Buffer(encoding.read_parameters(nodes)))
    write = struct_from_binary(ua.WriteParameters, Buffer(encoding.write_parameters(writes)))

    for asked in (read.NodesToRead, write.NodesToWrite):
        assert [(item.NodeId.NamespaceIndex, item.NodeId.Identifier) for item in asked] == nodes
        assert {item.AttributeId for item in asked} == {ua.AttributeIds.Value}
    assert [item.Value.Value for item in write.NodesToWrite] == [variant for _, variant in items]
    assert (read.MaxAge, read.TimestampsToReturn) == (0, ua.TimestampsToReturn.Neither)
