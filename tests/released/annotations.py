"""Describe Python functions and classes from their signatures and annotations.

Each function yields `(path, facts)`. A class that users cannot import by name, such as a result's,
is described by its attributes alone, so that it may be renamed or moved.
"""

import dataclasses
import inspect
import math
from enum import Enum
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

from pydantic import BaseModel


def describe_callable(path, function, named=()):
    """The parameters and the result. `named` holds the classes that are public by name."""
    is_class = inspect.isclass(function)
    hints = get_type_hints(function.__init__ if is_class else function)
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    yield path, {"async": inspect.iscoroutinefunction(function)}
    for position, parameter in enumerate(parameters):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            yield (*path, "*" if parameter.kind is parameter.VAR_POSITIONAL else "**"), {}
            continue
        facts = {}
        if parameter.kind is not parameter.KEYWORD_ONLY:
            facts["position"] = position
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            facts["keyword"] = True
        if parameter.default is parameter.empty:
            facts["required"] = True
        else:
            facts["default"] = plain(parameter.default)
        hint = hints.get(parameter.name, Any)
        yield from describe_type((*path, parameter.name), hint, "accepts", named, **facts)
    if not is_class and hints.get("return") is not NoneType:
        yield from describe_type((*path, "->"), hints.get("return", Any), "gives", named)


def describe_attributes(path, cls, named=()):
    """The fields and properties that a user can read from an instance."""
    if issubclass(cls, BaseModel):
        hints = {name: field.annotation for name, field in cls.model_fields.items()}
        yield (*path, ".model_dump"), {}
    else:
        hints = get_type_hints(cls)
    for name, member in vars(cls).items():
        if isinstance(member, property):
            hints[name] = get_type_hints(member.fget).get("return", Any)
    for name, hint in hints.items():
        if not name.startswith("_"):
            in_tuple = name in getattr(cls, "_fields", ())
            facts = {"position": cls._fields.index(name)} if in_tuple else {}
            yield from describe_type((*path, f".{name}"), hint, "gives", named, **facts)


def describe_type(path, hint, direction, named=(), **facts):
    """`direction` is "accepts" or "gives". A container's items are its child `[]`."""
    kinds, choices = set(), []
    for member in _alternatives(hint):
        cls, arguments = get_origin(member) or member, get_args(member)
        if cls is Literal or (inspect.isclass(cls) and issubclass(cls, Enum)):
            values = [plain(value) for value in arguments or cls]
            kinds |= {type(value).__name__ for value in values}
            choices += values
        elif cls not in named and _has_fields(cls):
            kinds.add("object")
            if direction == "gives":
                yield from describe_attributes(path, cls, named)
        else:
            kinds.add("None" if cls is NoneType else cls.__name__)
            for name, item in _items(cls, arguments):
                yield from describe_type((*path, name), item, direction, named)
    yield path, facts | {direction: sorted(kinds)} | ({"choices": choices} if choices else {})


def plain(value):
    """A value in a form that JSON can hold."""
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json", exclude_defaults=True)
    return value if isinstance(value, str | int | float | None) else str(value)


def _alternatives(hint):
    if get_origin(hint) is Annotated:
        return _alternatives(get_args(hint)[0])
    if get_origin(hint) in (Union, UnionType):
        return [each for member in get_args(hint) for each in _alternatives(member)]
    return [hint]


def _has_fields(cls):
    return dataclasses.is_dataclass(cls) or hasattr(cls, "_fields") or hasattr(cls, "model_fields")


def _items(cls, arguments):
    if not arguments or cls.__name__ in ("ndarray", "Callable"):
        return []
    if cls is tuple and arguments[-1] is not Ellipsis:
        return [(f"[{index}]", item) for index, item in enumerate(arguments)]
    return [("[]", arguments[0] if cls is tuple else arguments[-1])]
