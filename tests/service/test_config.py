from pathlib import Path

import pytest

from edgetune.plc.config_issues import ConfigError
from edgetune.plc.controllers.controller_keys import Keys
from edgetune.service.config.loader import load_config
from edgetune.service.config.settings import LimitSettings, LoopSettings, ServiceSettings

GOOD = """
[service]
data_dir = "state"

[plcs.chiller]
url = "modbus+tcp://127.0.0.1:5020"
word_order = "low-first"

[loops.TIC-7]
plc = "chiller"
sample_time = 0.5
pv_range = [-20, 180]
op_range = [4, 20]
unit = "°C"
op_raises_pv = false

[loops.TIC-7.controller]
form = "ideal"
gain = "span"
integral = "s"

[loops.TIC-7.tags]
pv = { table = "input", address = 0, type = "int16", scale = 0.01 }
sp = { address = 0, type = "float32" }
op = { address = 2, type = "float32" }

[loops.TIC-7.limits]
pv = [60, 100]
op = [8, 16]
max_duration = 600
op_rate = 0.8
"""


def load(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "edgetune.toml"
    path.write_text(text, encoding=encoding)
    return load_config(path)


def faults(tmp_path, text, encoding="utf-8"):
    with pytest.raises(ConfigError) as caught:
        load(tmp_path, text, encoding)
    return {fault.key: fault.problem for fault in caught.value.faults}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_limits_become_percent_and_paths_follow_the_file(tmp_path, encoding):
    config = load(tmp_path, GOOD, encoding)
    loop = config.loops["TIC-7"]
    assert (loop.limits.pv, loop.limits.op, loop.limits.op_rate) == ((40, 60), (25, 75), 5)
    assert (loop.sign, loop.settings.unit) == (-1, "°C")
    assert config.service.data_dir == tmp_path / "state"


@pytest.mark.parametrize(
    ("keys", "label"),
    [("", "%"), ("op_range = [4, 20]", ""), ('op_range = [4, 20]\nop_unit = "mA"', "mA")],
)
def test_only_an_output_in_percent_is_labelled_so(tmp_path, keys, label):
    config = load(tmp_path, GOOD.replace("op_range = [4, 20]", keys))
    assert config.loops["TIC-7"].settings.op_unit == label


def test_every_fault_is_reported_at_once(tmp_path):
    text = GOOD + "\n[extra]\n"
    for good, bad in [
        ('data_dir = "state"', 'listen = "8750"'),
        ('"low-first"', '"little"'),
        ("sample_time", "sampletime"),
        ("op_raises_pv = false", 'op_raises_pv = "no"'),
        ('"ideal"', '"isa"'),
        ('"int16"', '"int12"'),
        ("pv = [60, 100]", "pv = [60, 300]"),
        ("op = [8, 16]", "op = [16, 8]"),
        ("max_duration = 600", ""),
    ]:
        text = text.replace(good, bad)
    found = faults(tmp_path, text)
    in_loop = "sample_time sampletime op_raises_pv controller.form tags.pv.type limits.pv limits.op"
    assert found.keys() == {
        "extra",
        "service.listen",
        "plcs.chiller.word_order",
        "loops.TIC-7.limits.max_duration",
        *(f"loops.TIC-7.{key}" for key in in_loop.split()),
    }
    assert "did you mean sample_time" in found["loops.TIC-7.sampletime"]
    assert "[-20, 180]" in found["loops.TIC-7.limits.pv"]
    assert "series" in found["loops.TIC-7.controller.form"]


def test_one_fault_does_not_hide_those_that_rest_on_its_table(tmp_path):
    text = GOOD.replace('data_dir = "state"', 'listen = "0.0.0.0:8750"\nmax_job = 3')
    text = text.replace('word_order = "low-first"', 'unit = "one"')
    text = text.replace('gain = "span"', 'gain = "span"\nfilter = 8\n"a.b" = 1')
    found = faults(tmp_path, text.replace("op_raises_pv = false", 'groups = "north"'))
    assert "allow_plain_http" in found["service"]
    assert "did you mean max_jobs" in found["service.max_job"]
    assert "32-bit" in found["loops.TIC-7.tags.sp.word_order"]
    assert "did you mean filter_n" in found["loops.TIC-7.controller.filter"]
    assert "expected true or false" in found["loops.TIC-7.op_raises_pv"]
    assert "expected a list" in found["loops.TIC-7.groups"]


def test_an_unknown_plc_is_named_with_the_known_ones(tmp_path):
    found = faults(tmp_path, GOOD.replace('plc = "chiller"', 'plc = "chiler"'))
    assert found == {"loops.TIC-7.plc": "expected one of chiller, not 'chiler'"}


def test_plain_http_off_loopback_must_be_asked_for(tmp_path):
    exposed = '[service]\nlisten = "0.0.0.0:8750"\n'
    assert "allow_plain_http" in faults(tmp_path, exposed)["service"]
    assert load(tmp_path, exposed + "allow_plain_http = true").service.listen == "0.0.0.0:8750"


@pytest.mark.parametrize(
    ("text", "encoding", "named"),
    [
        ("[service\n", "utf-8", "line 1"),
        (GOOD, "cp1252", "line 14 is not UTF-8"),
        (GOOD.replace("time = 0.5", "time =\u00a00.5"), "utf-8", "no-break space"),
        (GOOD.replace("0.5", "0,5"), "utf-8", "with a point"),
        (GOOD.replace("false", "False"), "utf-8", "lower case"),
        (GOOD.replace('"ideal"', "ideal"), "utf-8", "in quotes"),
        (GOOD.replace('"ideal"', "\u201cideal\u201d"), "utf-8", "curly quotes"),
        (GOOD.replace("state", "C:\\edgetune"), "utf-8", "single quotes"),
        ("a = " + "[" * 5000, "utf-8", "not valid TOML"),
    ],
)
def test_an_unreadable_file_is_explained(tmp_path, text, encoding, named):
    [problem] = faults(tmp_path, text, encoding).values()
    assert named in problem


@pytest.mark.parametrize(
    "text", ["loops = 3", "[loops]\nA = 3", "service = 1", "[loops.A]\nplc = []"]
)
def test_a_value_where_a_table_belongs_is_a_fault(tmp_path, text):
    assert faults(tmp_path, text)


@pytest.mark.parametrize("table", [ServiceSettings, LoopSettings, LimitSettings, Keys])
def test_the_manual_has_every_key(table):
    manual = (Path(__file__).parents[2] / "docs" / "configuration.md").read_text(encoding="utf-8")
    assert not [k for k in table.model_fields if f"`{k}`" not in manual and f".{k}]`" not in manual]
