"""Describe the Python API of docs/python.md and the simulator's API of docs/simulator.md."""

import inspect
from contextlib import suppress
from functools import partial
from operator import attrgetter
from pkgutil import resolve_name

import edgetune
from tests.released.annotations import describe_attributes, describe_callable, describe_type
from tests.released.schemas import describe_schema

FORMS = ("ideal", "series", "parallel", "ideal-dfilter", "series-dfilter", "parallel-dfilter")

# What docs/simulator.md names. Add to these lists when that page grows.
SIMULATOR_CALLABLES = {
    "client:Simulator": "__enter__ __exit__ address config fail_link fault_writes heal_link "
    "history inject load operate read set snapshot status writes",
    "servers.rig:Rig": "__aenter__ __aexit__ config",
    "plc:SoftPlc": "advance_to fault_writes read schedule write",
    "cases:read_cases": "",
    "cases:Trial": "finish",
}
# Methods of what those give, by the name under which a user meets them.
SIMULATOR_METHODS = {
    "loop.inject": "loop:Loop.inject",
    "loop.operate": "loop:Loop.operate",
    "loop.snapshot": "loop:Loop.snapshot",
    "loop.block.set": "blocks.block:Block.set",
    "case.site": "cases:Case.site",
    "options of fail_link": "servers.wire:Wire.fail",
}
SIMULATOR_CLASSES = ("spec:LoopSpec", "servers.spec:RigSpec", "cases:Case", "client:Simulator")
LOOP_ATTRIBUTES = ("history", "tuning", "watchdog.trips", "block.eeprom_writes")
LOOP_FAULTS = {"quality": "bad", "pv": 1.0, "spike": 1.0, "gain": -1.0, "load": 1.0}
LOOP_FAULTS |= dict.fromkeys(("frozen", "stuck_output", "stuck_valve"), True)


def describe_python(package=edgetune):
    public = {name: getattr(package, name) for name in package.__all__}
    named = [each for each in public.values() if inspect.isclass(each)]
    for name, thing in public.items():
        path = ("python", name)
        if inspect.isclass(thing) and issubclass(thing, BaseException):
            bases = [base for base in thing.__mro__[1:-2] if base in named or _built_in(base)]
            yield path, {"includes": [base.__name__ for base in bases]}
            continue
        yield from describe_callable(path, thing, named)
        if inspect.isclass(thing):
            yield from describe_attributes(path, thing, named)


def describe_names():
    """The names that the Python API takes as text: controller forms and rule ids."""
    for form in FORMS:
        with suppress(ValueError):
            edgetune.convert(3, 12, 1, source=form, target=form, tf=0.1)
            yield ("forms", form), {}
    for rule in edgetune.list_rules():
        yield ("rules", rule.id), {}


def describe_simulator(simulator):
    """`simulator` is a running `Simulator` with the loop TIC101."""
    parts = {name: partial(_callable, name, rest) for name, rest in SIMULATOR_CALLABLES.items()}
    parts |= {name: partial(_callable, home, "") for name, home in SIMULATOR_METHODS.items()}
    parts |= {"rig file": _rig_file, "instances": partial(_instances, simulator)}
    for name, describe in parts.items():
        try:
            yield from list(describe(("simulator", name)))
        except (ImportError, AttributeError, ValueError) as error:
            yield ("simulator", name), {"error": str(error)}


def _built_in(cls):
    return cls.__module__ == "builtins"


def _find(name):
    return resolve_name(f"edgetune_sim.{name}")


def _callable(name, methods, path):
    thing, named = _find(name), [_find(each) for each in SIMULATOR_CLASSES]
    yield from describe_callable(path, thing, named)
    for method in methods.split():
        if method.startswith("__"):
            yield (*path, f".{getattr(thing, method).__name__}"), {}
        else:
            yield from describe_callable((*path, f".{method}"), getattr(thing, method), named)


def _rig_file(path):
    schema = _find("servers.spec:RigSpec").model_json_schema()
    yield from describe_schema((*path, "RigSpec"), schema, ["accepts"])
    for name, table in schema["$defs"].items():
        yield from describe_schema((*path, name), table, ["accepts"])
    yield (*path, "LoopSpec", "block"), {"includes": list(_find("blocks.catalogue:BLOCKS"))}


def _instances(simulator, path):
    """What no signature shows: attributes, dictionary keys and keywords taken by `**`."""
    plc = _find("plc:SoftPlc")([_find("spec:LoopSpec")(name="TIC101")])
    loop = plc.loops["TIC101"]
    yield (*path, "plc.tags"), {"includes": sorted(plc.tags)}
    plc.write("TIC101.SP", 55)
    yield from describe_type((*path, "plc.writes[]"), type(plc.writes[0]), "gives")
    for name in LOOP_ATTRIBUTES:
        yield (*path, f"loop.{name}"), {"gives": [type(attrgetter(name)(loop)).__name__]}
    for fault, value in LOOP_FAULTS.items():
        loop.inject(**{fault: value})
    yield (*path, "faults of inject"), {"includes": list(LOOP_FAULTS)}
    trial = _find("cases:Trial")(_find("cases:Case")("case", _find("spec:LoopSpec")(name="LOOP")))
    yield (*path, "trial.plc"), {"gives": [type(trial.plc).__name__]}
    dictionaries = {
        "loop.tuning": loop.tuning,
        "sim.certificates": simulator.certificates,
        "sim.config()": simulator.config(),
        "sim.load()": simulator.load(),
        "sim.status()": simulator.status("TIC101"),
    }
    for name, dictionary in dictionaries.items():
        yield (*path, name), {"includes": sorted(dictionary)}
