import math
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgetune.plc.config_issues import ConfigError
from edgetune.plc.links.endpoints import (
    device_of,
    parse_endpoint,
    shared_line_delay,
    tag_checkers,
)
from edgetune.plc.links.modbus.line import SerialLine, TcpLine

OPCUA = {"url": "opc.tcp://127.0.0.1:4840", "security": "none"}
MODBUS = {"url": "modbus+tcp://127.0.0.1:5020"}


def endpoint(table):
    return parse_endpoint(table, Path("site"), Path("data"))


def parse_tag(protocol, spec):
    return tag_checkers({})[protocol](spec)


def faults(build, *arguments):
    with pytest.raises(ConfigError) as caught:
        build(*arguments)
    return {fault.key: fault.problem for fault in caught.value.faults}


def test_every_fault_of_a_table_is_reported_at_once():
    found = faults(endpoint, {"url": "opc.tcp://:1", "timeout": "2", "usr": "me", "unit": 1})
    assert found.keys() == {"url", "security", "timeout", "usr", "unit"}
    assert '"sign-and-encrypt"' in found["security"]
    assert "did you mean user?" in found["usr"]


def test_the_other_keys_are_checked_when_the_url_is_of_no_protocol():
    assert faults(endpoint, {"url": "tcp://plc", "unit": 300}).keys() == {"url", "unit"}
    assert faults(endpoint, {"security": "yes"}).keys() == {"url", "security"}
    assert list(tag_checkers({"url": "modbus+rtu://", "unit": 300})) == ["modbus"]


@pytest.mark.parametrize(
    ("table", "key"),
    [
        (OPCUA | {"url": "opc.tcp://me:hunter2@127.0.0.1"}, "url"),
        (OPCUA | {"url": "opc.tcp://me:hunter2/x@127.0.0.1"}, "url"),
        (OPCUA | {"url": "opc.tcp://me:[hunter2]@127.0.0.1"}, "url"),
        (OPCUA | {"url": "https://me:hunter2@127.0.0.1"}, "url"),
        (MODBUS | {"url": "modbus+tcp://me:[hunter2]@127.0.0.1"}, "url"),
        (OPCUA | {"user": "me", "password": "hunter2"}, "password"),
        (MODBUS | {"password": "hunter2"}, "password"),
    ],
)
def test_a_secret_in_the_configuration_is_refused_and_not_repeated(table, key):
    found = faults(endpoint, table)
    assert list(found) == [key]
    assert "hunter2" not in found[key]


@pytest.mark.parametrize(
    ("table", "key"),
    [
        (OPCUA | {"user": "me"}, "user"),
        (OPCUA | {"password_env": "P"}, "user"),
        (OPCUA | {"user": "me", "password_env": "P", "password_file": "p"}, "password_env"),
        (OPCUA | {"server_certificate": "plc.der"}, "server_certificate"),
        (OPCUA | {"security": "sign", "server_certificate": "sha256:abc"}, "server_certificate"),
        (OPCUA | {"timeout": math.nan}, "timeout"),
        (MODBUS | {"unit": True}, "unit"),
        ({"url": "modbus+tcp://127.0.0.1:99999"}, "url"),
        ({"url": "modbus+tcp://127.0.0.1/3"}, "url"),
        ({"url": "modbus+rtu:///dev/ttyS0", "unit": 0}, "unit"),
        ({"url": "modbus+rtu+tcp://127.0.0.1", "unit": 0}, "unit"),
        ({"url": "modbus+rtu:///dev/ttyS0?baudrate=9600"}, "url"),
        ({"url": "modbus+rtu:///dev/ttyS0?parity=X"}, "url"),
        ({"url": "modbus+rtu://dev/ttyS0"}, "url"),
    ],
)
def test_a_faulty_key_is_named(table, key):
    assert list(faults(endpoint, table)) == [key]


@pytest.mark.parametrize(
    ("url", "line"),
    [
        ("modbus+tcp://[::1]", TcpLine("::1", 502, rtu=False)),
        ("modbus+rtu+tcp://127.0.0.1:4001", TcpLine("127.0.0.1", 4001, rtu=True)),
        ("modbus+rtu:///dev/ttyUSB0", SerialLine("/dev/ttyUSB0", 19200, "E", 1)),
        ("modbus+rtu://COM3?baud=9600&parity=n&stop=2", SerialLine("COM3", 9600, "N", 2)),
    ],
)
def test_modbus_urls(url, line):
    assert endpoint({"url": url}).line == line


@pytest.mark.parametrize(
    ("table", "device"),
    [
        (OPCUA | {"url": "opc.tcp://Localhost/UA/"}, "opc.tcp://Localhost:4840/UA"),
        ({"url": "modbus+tcp://Localhost", "unit": 3}, "Modbus unit 3 at localhost:502"),
        ({"url": "modbus+rtu+tcp://[::1]:9"}, "Modbus unit 1 at ::1:9"),
        ({"url": "modbus+rtu:///dev/ttyS0?baud=9600"}, "Modbus unit 1 at /dev/ttyS0"),
    ],
)
def test_the_text_that_jobs_store_for_a_device_never_changes(table, device):
    assert device_of(endpoint(table)) == device


def test_only_the_others_on_an_rtu_line_can_delay_a_plc():
    line = {"url": "modbus+rtu+tcp://127.0.0.1"}
    tables = {
        "a": line | {"timeout": 1},
        "b": line | {"unit": 2, "timeout": 3},
        "alone": {"url": "modbus+rtu+tcp://127.0.0.1:9", "timeout": 9},
        "c": MODBUS,
        "d": MODBUS | {"unit": 2},
        "e": OPCUA,
    }
    plcs = {name: endpoint(table) for name, table in tables.items()}
    assert [shared_line_delay(name, plcs) for name in plcs] == [6, 2, 0, 0, 0, 0]


def test_an_opcua_url_gets_the_standard_port():
    assert endpoint(OPCUA | {"url": "opc.tcp://[::1]/UA"}).url == "opc.tcp://[::1]:4840/UA"


@pytest.mark.parametrize(
    ("spec", "keys"),
    [
        ("40001", {""}),
        ({}, {"address", "type"}),
        ({"address": 0, "type": "float32"}, {"word_order"}),
        ({"address": 65535, "type": "int32", "word_order": "low-first"}, {"address"}),
        ({"address": 0, "type": "int32", "word_order": "low-first", "function": 6}, {"function"}),
        ({"address": -1, "type": "real", "scale": 0, "x": 1}, {"address", "type", "scale", "x"}),
        ({"table": "coil", "address": 0, "type": "int16", "bit": 1}, {"type", "bit"}),
        ({"table": "input", "address": 0, "type": "int16", "write_only": True}, {"write_only"}),
        ({"address": 0, "bit": 16, "scale": 2}, {"bit", "scale"}),
    ],
)
def test_faulty_modbus_tags(spec, keys):
    assert faults(endpoint(MODBUS).tag, spec).keys() == keys


@pytest.mark.parametrize(
    "spec", ["TIC101.PV", "ns=x;s=A", "ns=70000;i=1", "i=-1", "g=1", "b=!", "s=", 7]
)
def test_faulty_node_ids(spec):
    assert "expected a node id" in faults(parse_tag, "opcua", spec)[""]


@pytest.mark.parametrize(
    "node",
    [
        "nsu=urn:a%3Bb;s=x;y=z",
        'ns=3;s="DB1"."PV"',
        "i=2258",
        "ns=1;g=09087e75-8e5e-499b-954f-f2a9603db28a",
        "ns=1;b=AAE=",
    ],
)
def test_a_node_id_prints_as_given_and_survives_pickling(node):
    tag = parse_tag("opcua", node)
    assert str(tag) == node
    assert {pickle.loads(pickle.dumps(tag))} == {tag}


def test_tags_that_give_other_meanings_to_one_address_print_differently():
    spec = {"address": 4, "type": "int32"}
    changes = [{}, {"scale": 0.1}, {"word_order": "low-first"}, {"byte_order": "low-first"}]
    tags = [parse_tag("modbus", spec | change) for change in changes]
    assert len({str(tag) for tag in tags}) == len(changes)
    assert pickle.loads(pickle.dumps(tags)) == tags


@pytest.mark.parametrize(
    ("spec", "value", "stored"),
    [
        ({}, 0.1, 0.10000000149011612),
        ({}, 1e39, None),
        ({}, math.nan, None),
        ({"type": "float64"}, 0.1, 0.1),
        ({"type": "int16", "scale": 0.1}, 0.31, 0.3),
        ({"type": "int16", "scale": 0.1}, 3276.8, None),
        ({"type": "uint16"}, -1, None),
        ({"type": "int32", "scale": 2.5}, 6, 5),
        ({"type": "bool"}, 1, 1),
        ({"type": "bool"}, 2, None),
    ],
)
def test_stored_rounds_as_the_type_does(spec, value, stored):
    assert parse_tag("opcua", {"node": "i=1", **spec}).stored(value) == stored


def test_a_wrong_word_order_shows():
    tag = parse_tag("modbus", {"address": 0, "type": "float32"})
    mirrored = tag.in_other_word_order(42.5)
    assert mirrored == pytest.approx(2.4e-41, rel=0.02, abs=0)
    assert "wrong word order" in tag.decoding_advice(mirrored, 0, 100)
    assert not any(tag.decoding_advice(value, 0, 100) for value in (0, 42.5, 42.123))


KEYS = "url security unit timeout user table address type scale bit function node word_order"
VALUES = st.sampled_from([*OPCUA.values(), *MODBUS.values(), "coil", "int32", [], {}, 10**400])


@given(
    st.dictionaries(
        st.sampled_from(KEYS.split()), VALUES | st.floats() | st.integers() | st.text(max_size=9)
    )
)
def test_any_table_is_parsed_or_faulted(table):
    for parse in (endpoint, endpoint(OPCUA).tag, endpoint(MODBUS).tag):
        try:
            assert str(parse(table))
        except ConfigError as error:
            assert error.faults  # noqa: PT017


def test_parsing_loads_no_protocol_library():
    check = "import sys, edgetune.plc.links.endpoints; sys.exit(bool({'asyncua', 'pymodbus'} & {*sys.modules}))"  # noqa: E501
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0
