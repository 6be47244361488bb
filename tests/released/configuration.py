"""Describe the configuration by loading configuration.toml with one key changed at a time.

A key is required if the file does not load without it. Its value is the default if the file
loads to the same state without it. So nothing here depends on how the loader is built.
"""

import copy
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from enum import Enum
from functools import reduce
from operator import getitem
from pathlib import Path

import tomli_w

try:
    from edgetune.service.config.loader import load_config
except ModuleNotFoundError:  # the first release
    from edgetune.service.config import load_config

SAMPLE = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
_PASSED_ON = ("controller", "tags")  # tables that the loader may also keep as they were written
_ORDERS = ["high-first", "low-first"]
_NUMBERS = ["int16", "uint16", "int32", "uint32", "float32"]
VALUES = {
    "service.rule_dirs": [["folder"]],
    "service.profile_dirs": [["folder"]],
    "plcs.opcua.security": ["none", "sign-and-encrypt"],
    "plcs.opcua.server_certificate": ["sha256:" + "0" * 64],
    "plcs.modbus.unit": [0, 255],
    "plcs.modbus.word_order": _ORDERS,
    "plcs.modbus.byte_order": _ORDERS,
    "plcs.rtu.url": ["modbus+rtu://COM3", "modbus+rtu+tcp://127.0.0.1:502"],
    "loops.generic.sample_time": [0.001, 3600],
    "loops.generic.groups": [["boiler"]],
    "loops.generic.probation": [0],
    "loops.generic.controller.form": ["series", "parallel"],
    "loops.generic.controller.gain": ["per-unit", "band-percent", "band-units"],
    "loops.generic.controller.integral": ["min", "ms", "per-s", "per-min"],
    "loops.generic.controller.derivative": ["min", "ms"],
    "loops.generic.controller.filter_n": [0],
    "loops.generic.tags.pv.type": _NUMBERS,
    "loops.generic.tags.pv.table": ["input"],
    "loops.generic.tags.pv.word_order": _ORDERS,
    "loops.generic.tags.pv.byte_order": _ORDERS,
    "loops.generic.tags.sp.function": [6],
    "loops.generic.tags.permit.table": ["discrete"],
    "loops.vendor.tags.pv.type": [*_NUMBERS, "int8", "uint8", "int64", "uint64", "float64"],
    "loops.vendor.tags.sp": [
        "i=7",
        "ns=2;g=09087e75-8e5e-499b-954f-f2a9603db28a",
        "ns=2;b=YWJj",
    ],
}


def describe_configuration(folder, load=load_config):
    (folder / "file").touch()
    (folder / "folder").mkdir(exist_ok=True)
    file = folder / "sample.toml"

    def state(document):
        file.write_text(tomli_w.dumps(document), encoding="utf-8")
        as_written = [loop[key] for loop in document["loops"].values() for key in _PASSED_ON]
        return _state(load(file), as_written)

    def state_with(keys, value):
        with suppress(Exception):
            return state(_changed(keys, value))

    try:
        whole = state(SAMPLE)
    except Exception as error:  # whichever the loader raises; its message names the keys
        yield ("configuration",), {"error": str(error)}
        return
    for keys, value in _keys(SAMPLE):
        name = ".".join(keys)
        others = [each for each in VALUES.get(name, ()) if each != value]
        facts = {"choices": [value, *(each for each in others if state_with(keys, each))]}
        without = state_with(keys, None)
        if without is None:
            facts["required"] = True
        elif without == whole:
            facts["default"] = value
        yield ("configuration", *keys), facts | {"accepts": [type(value).__name__]}


def _keys(table, above=()):
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _keys(value, (*above, key))
        else:
            yield (*above, key), value


def _changed(keys, value):
    """The sample with another value for one key, or without the key if `value` is None."""
    document = copy.deepcopy(SAMPLE)
    table = reduce(getitem, keys[:-1], document)
    if value is None:
        del table[keys[-1]]
    else:
        table[keys[-1]] = value
    return document


def _state(thing, skip):
    """All that an object holds but the tables in `skip`, in a form that compares by value."""
    if isinstance(thing, Mapping):
        return None if thing in skip else {key: _state(each, skip) for key, each in thing.items()}
    if isinstance(thing, list | tuple):
        return [_state(each, skip) for each in thing]
    if not isinstance(thing, Enum) and type(thing).__module__.startswith("edgetune."):
        slots = {name: getattr(thing, name, None) for name in getattr(thing, "__slots__", ())}
        return _state(getattr(thing, "__dict__", slots), skip)
    return thing
