"""A public surface, its text form, and what counts as a break.

A surface maps each public thing, such as `("python", "convert", "tf")`, to facts about it:

    accepts      the types of an input; they may widen
    gives        the types of an output; they may narrow
    choices      the allowed values; more may be added
    includes     names that belong to it, such as base classes or labels; more may be added
    min, max     the bounds of an input, also of its length (min_length, max_length); they may widen
    required     the input must be given; it may become optional
    error        it could not be described, which is always a break

Any other fact, such as `default` or `position`, must stay as it is.
"""

import json
import math

INDENT = "  "
_WIDER = {
    "int": {"float"},
    "integer": {"number"},
    "list": {"Sequence", "Iterable"},
    "tuple": {"Sequence", "Iterable"},
    "Sequence": {"Iterable"},
    "dict": {"Mapping"},
}
_LIMITS = ("choices", "min", "max", "min_length", "max_length", "required")


def dumps(surface):
    """One line for each thing, indented under its parent."""
    paths = {path[: depth + 1] for path in surface for depth in range(len(path))}
    lines = []
    for path in sorted(paths):
        facts = json.dumps(surface.get(path, {}), ensure_ascii=False, sort_keys=True)
        lines.append(f"{INDENT * (len(path) - 1)}{path[-1]} {facts}".removesuffix(" {}"))
    return "\n".join(lines) + "\n"


def loads(text):
    surface, path = {}, ()
    for line in text.splitlines():
        name, found, facts = line.lstrip().partition(' {"')
        depth = (len(line) - len(line.lstrip())) // len(INDENT)
        path = (*path[:depth], name)
        surface[path] = json.loads('{"' + facts) if found else {}
    return surface


def breaks(released, today):
    """One message for each way in which a program written for `released` could fail `today`."""
    released, today = loads(dumps(released)), loads(dumps(today))
    found = []
    for path in sorted(released.keys() | today.keys()):
        parent = path[:-1]
        if "error" in today.get(path, {}):
            problems = [today[path]["error"]]
        elif path not in today:
            reported = parent and (parent not in today or "error" in today[parent])
            problems = [] if reported else ["removed or renamed"]
        elif path in released:
            problems = _changes(released[path], today[path])
        else:
            needed = today[path].get("required") and _takes_input(released.get(parent))
            problems = ["new and required"] if needed else []
        found += [f"{' > '.join(path)}: {problem}" for problem in problems]
    return found


def _takes_input(facts):
    return facts is not None and ("accepts" in facts or "gives" not in facts)


def _changes(old, new):
    limits = [fact for fact in _LIMITS if fact in new and "accepts" in old]
    for fact in dict.fromkeys([*old, *limits]):
        before, now = old.get(fact), new.get(fact)
        if fact not in new:
            if fact not in _LIMITS:
                yield f"{fact} was {before!r}, and is gone"
        elif fact not in old:
            yield "now required" if fact == "required" else f"now has {fact} {now!r}"
        elif fact in ("choices", "includes"):
            if lost := [each for each in before if each not in now]:
                yield f"has lost {', '.join(map(repr, lost))}"
        elif not _compatible(fact, before, now):
            yield f"{fact} was {before!r}, and is now {now!r}"


def _compatible(fact, before, now):
    match fact:
        case "accepts":
            return _covers(now, before)
        case "gives":
            return _covers(before, now)
        case "min" | "min_length":
            return _bound(now, +math.inf) <= _bound(before, +math.inf)
        case "max" | "max_length":
            return _bound(now, -math.inf) >= _bound(before, -math.inf)
    return _same(before, now)


def _same(before, now):
    """Equal, except that a table may have gained keys, as a default does when its schema grows."""
    if before and isinstance(before, dict) and isinstance(now, dict):
        return all(key in now and _same(value, now[key]) for key, value in before.items())
    if isinstance(before, list) and isinstance(now, list):
        return len(before) == len(now) and all(map(_same, before, now))
    return before == now


def _covers(wide, narrow):
    return "Any" in wide or all({kind, *_WIDER.get(kind, ())} & set(wide) for kind in narrow)


def _bound(bound, inwards):
    """A bound as a number. An exclusive one is written as text, such as "> 0"."""
    return math.nextafter(float(bound[1:]), inwards) if isinstance(bound, str) else bound
