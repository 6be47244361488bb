"""Each kind of break is found and named, and additions pass."""

import tomllib
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Annotated, Literal, NamedTuple

import pytest
import tomli_w
import typer
from fastapi import FastAPI
from pydantic import Field, create_model

from tests.released import configuration
from tests.released.commands import describe_commands
from tests.released.libraries import describe_python
from tests.released.recorder import collect
from tests.released.schemas import describe_openapi
from tests.released.service import describe_metrics
from tests.released.surface import breaks, dumps, loads


def compare(before, after):
    return breaks(collect(before), collect(after))


def defined(source):
    """The things that a piece of Python defines."""
    known = {"Annotated": Annotated, "Literal": Literal, "NamedTuple": NamedTuple, "typer": typer}
    known |= {"dataclass": dataclass, "__name__": "builtins"}
    scope = dict(known)
    exec(source, scope)
    return {name: each for name, each in scope.items() if name[0] != "_" and name not in known}


def python(source):
    things = defined(source)
    return describe_python(SimpleNamespace(__all__=list(things), **things))


def function(signature):
    return python(f"def f{signature}: ...")


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ("(a, b=1)", "(a)", "b: removed or renamed"),
        ("(a=1)", "(b=1)", "a: removed or renamed"),
        ("(a=1)", "(a=2)", "a: default was 1, and is now 2"),
        ("(a=1)", "(a)", "a: now required"),
        ("(a)", "(a, b)", "b: new and required"),
        ("(a=1, b=1)", "(b=1, a=1)", "a: position was 0, and is now 1"),
        ("(a)", "(*, a)", "a: position was 0, and is gone"),
        ("(a)", "(a, /)", "a: keyword was True, and is gone"),
        ("(a: float)", "(a: int)", "a: accepts was ['float'], and is now ['int']"),
        ("(a: list[int])", "(a: list[str])", "a > []: accepts was ['int'], and is now ['str']"),
        ("(a: Literal['x', 'y'])", "(a: Literal['x'])", "a: has lost 'y'"),
        ("(a: str)", "(a: Literal['x'])", "a: now has choices ['x']"),
        ("() -> int", "() -> int | None", "->: gives was ['int'], and is now ['None', 'int']"),
    ],
)
def test_a_changed_signature_is_a_break(before, after, message):
    assert f"python > f > {message}" in compare(function(before), function(after))


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("(a)", "(a, b=1, *, c=2)"),
        ("(a)", "(a=1)"),
        ("(*, a)", "(a)"),
        ("(a: int)", "(a: float | None)"),
        ("(a: Literal['x'])", "(a: Literal['x', 'y'])"),
        ("(a: Literal['x'])", "(a: str)"),
        ("() -> int | None", "() -> int"),
    ],
)
def test_a_wider_signature_passes(before, after):
    assert compare(function(before), function(after)) == []


def test_a_name_may_be_added_and_not_removed():
    one, two = "def f(): ...", "def f(): ...\ndef g(a): ..."
    assert compare(python(one), python(two)) == []
    assert compare(python(two), python(one)) == ["python > g: removed or renamed"]


def test_a_result_keeps_its_fields_and_may_change_its_class():
    def result(name, fields):
        return python(f"class {name}(NamedTuple): {fields}\ndef f() -> {name}: ...")

    both = "kc: float; ti: float"
    assert compare(result("_A", both), result("_B", f"{both}; td: float")) == []
    assert compare(result("_A", both), result("_A", "ti: float")) == [
        "python > f > -> > .kc: removed or renamed",
        "python > f > -> > .ti: position was 1, and is now 0",
    ]


def test_an_exception_keeps_its_base_classes():
    found = compare(python("class E(ValueError): ..."), python("class E(KeyError): ..."))
    assert found == ["python > E: has lost 'ValueError'"]


def command(parameters, name="tune"):
    app = typer.Typer(add_completion=False)
    app.callback()(lambda: None)
    app.command(name)(defined(f"def f({parameters}): ...")["f"])
    return describe_commands(app)


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ("limit: int = 1", "most: int = 1", "--limit: removed or renamed"),
        ("limit: int = 1", "limit: int = 2", "--limit: default was 1, and is now 2"),
        ("aim: Literal['a', 'b'] = 'a'", "aim: Literal['a', 'c'] = 'a'", "--aim: has lost 'b'"),
        ("n: int = 1", "n: Annotated[int, typer.Option(max=5)] = 1", "--n: now has max 5"),
        ("", "loop: str", "argument 1: new and required"),
        ("a: list[str]", "a: str", "argument 1: repeats was True, and is gone"),
        ("", "n: Annotated[int, typer.Option()]", "--n: new and required"),
    ],
)
def test_a_changed_command_is_a_break(before, after, message):
    assert compare(command(before), command(after)) == [f"commands > edgetune > tune > {message}"]


def test_a_command_may_gain_inputs_and_must_keep_its_name():
    assert compare(command("file: str"), command("files: list[str], fast: bool = False")) == []
    found = compare(command(""), command("", "test"))
    assert found == ["commands > edgetune > tune: removed or renamed"]


def api(path="/jobs", query="", names=("Start", "Job"), sent=None, got=None, **route):
    sent = {"ms": (float, Field(1.6, gt=1, le=2))} if sent is None else sent
    got = {"state": (Literal["running", "applied"], ...)} if got is None else got
    start = defined(f"def start(body, {query}): ...")["start"]
    start.__annotations__ |= {
        "body": create_model(names[0], **sent),
        "return": create_model(names[1], **got),
    }
    app = FastAPI()
    app.post(path, **{"operation_id": "start"} | route)(start)
    return describe_openapi(app.openapi())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"path": "/tests"}, "routes > POST /jobs: removed or renamed"),
        ({"operation_id": "go"}, "routes > POST /jobs: operation was 'start', and is now 'go'"),
        ({"status_code": 201}, "routes > POST /jobs: has lost '200'"),
        ({"query": "loop: str"}, "routes > POST /jobs > query loop: new and required"),
        ({"names": ("Begin", "Job")}, "schemas > Start: removed or renamed"),
        ({"sent": {}}, "schemas > Start > ms: removed or renamed"),
        ({"sent": {"aim": (str, ...)}}, "schemas > Start > aim: new and required"),
        ({"sent": {"ms": (float, 1.4)}}, "schemas > Start > ms: default was 1.6, and is now 1.4"),
        ({"sent": {"ms": (float, Field(1.6, le=1.8))}}, "ms: max was 2.0, and is now 1.8"),
        ({"sent": {"ms": (float, Field(1.6, lt=2))}}, "ms: max was 2.0, and is now '< 2.0'"),
        ({"sent": {"ms": (float, Field(1.6, ge=1.1))}}, "ms: min was '> 1.0', and is now 1.1"),
        ({"got": {"state": (Literal["running"], ...)}}, "Job > state: has lost 'applied'"),
        ({"got": {"state": (int, ...)}}, "state: gives was ['string'], and is now ['integer']"),
        ({"got": {"state": (str, "")}}, "Job > state: always was True, and is gone"),
    ],
)
def test_a_changed_route_or_schema_is_a_break(change, message):
    found = compare(api(), api(**change))
    assert any(each.endswith(message) for each in found), found


def test_a_route_may_take_more_and_give_more():
    sent = {"ms": (float, Field(1.6, ge=1, le=3)), "aim": (str, "load")}
    got = {"state": (Literal["running", "applied", "paused"], ...), "phase": (str, ...)}
    assert compare(api(), api(query="loop: str = ''", sent=sent, got=got)) == []


@pytest.mark.parametrize(
    ("name", "kind", "labels", "expected"),
    [
        ("up", "gauge", 'plc="a",unit="1"', []),
        ("ready", "gauge", 'plc="a"', ["metrics > edgetune_up: removed or renamed"]),
        ("up", "gauge", 'link="a"', ["metrics > edgetune_up > plc: removed or renamed"]),
        ("up", "gauge", 'plc="b"', ["metrics > edgetune_up > plc: has lost 'a'"]),
        (
            "up",
            "counter",
            'plc="a"',
            ["metrics > edgetune_up: type was 'gauge', and is now 'counter'"],
        ),
    ],
)
def test_a_metric_keeps_its_name_type_and_labels(name, kind, labels, expected):
    def metric(name, kind, labels):
        return describe_metrics(f"# TYPE edgetune_{name} {kind}\nedgetune_{name}{{{labels}}} 1\n")

    assert compare(metric("up", "gauge", 'plc="a"'), metric(name, kind, labels)) == expected


def loader(change):
    """The real loader, as if it had been altered: `change` edits the document that it reads."""

    def load(file):
        document = tomllib.loads(file.read_text(encoding="utf-8"))
        change(document)
        file.write_text(tomli_w.dumps(document), encoding="utf-8")
        return configuration.load_config(file)

    return load


def test_a_configuration_key_keeps_its_default_and_values_and_stays_optional(tmp_path):
    def change(document):
        document["plcs"]["modbus"].setdefault("max_read", 100)
        controller = document["loops"]["generic"]["controller"]
        controller.setdefault("filter_n", 8)
        controller.update({"form": "gone"} if controller.get("form") == "series" else {})
        document["service"].setdefault("webhook", "missing")

    before = configuration.describe_configuration(tmp_path)
    after = configuration.describe_configuration(tmp_path, loader(change))
    assert [each.removeprefix("configuration > ") for each in compare(before, after)] == [
        "loops > generic > controller > filter_n: default was 10, and is gone",
        "loops > generic > controller > form: has lost 'series'",
        "plcs > modbus > max_read: default was 125, and is gone",
        "service > webhook: now required",
    ]


def test_a_refused_configuration_key_is_named(tmp_path):
    def change(document):
        document["service"]["four_eyes"] = "now a text"

    today = collect(configuration.describe_configuration(tmp_path, loader(change)))
    [message] = breaks({("configuration", "service", "four_eyes"): {}}, today)
    assert "service.four_eyes" in message


def test_a_table_in_a_default_may_gain_keys_and_keeps_its_values():
    def loops(**keys):
        return {("loops",): {"default": [keys]}}

    assert breaks(loops(delay=1), loops(delay=1, noise=0)) == []
    assert breaks(loops(delay=1), loops(delay=2))
    assert breaks(loops(delay=1), loops(noise=0))


def test_a_surface_survives_its_text_form():
    surface = {("routes",): {}, ("routes", "GET /jobs/{id}"): {"role": "viewer", "default": ' {"'}}
    assert loads(dumps(surface)) == surface
